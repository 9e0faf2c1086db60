"""A step's design as arrays for compiled code, and the probabilities that it gives."""

from collections.abc import Sequence
from functools import reduce

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._tables import pad, padded_size
from .._vectors import FEW_STATES
from .design import Design, StepDesign
from .fixed import split_rows
from .links import row_shares
from .steps import Chain, Pattern


def padded_length(n_coefficients: int) -> int:
    """Compiled code sees a vector of this length, so that similar models share it."""
    return padded_size(n_coefficients, least=16, per_doubling=4)


class StepTable(eqx.Module):
    """In each context, a row's probabilities are `given + left * shares(predictor)`."""

    design: Float[Array, "context one_plus_feature row cell-1 coefficient"]
    given: Float[Array, "context row cell"]
    left: Float[Array, "context row cell"]
    is_open: Bool[Array, "context row cell"]
    intervals: Float[Array, " context"] | None
    pattern: Pattern = eqx.field(static=True)
    link: str = eqx.field(static=True)
    chain: Chain = eqx.field(static=True)

    @property
    def n_features(self) -> int:
        return self.design.shape[1] - 1

    def predictors(
        self, theta: Float[Array, " coefficient"]
    ) -> Float[Array, "context one_plus_feature row cell-1"]:
        return self.design @ theta

    def probabilities(
        self,
        predictor: Float[Array, "*position row cell-1"],
        context: Int[Array, "*position"] | slice = slice(None),
    ) -> Float[Array, "*position row cell"]:
        interval = None if self.intervals is None else self.intervals[context][..., None]
        shares = row_shares(predictor, self.is_open[context], self.link, interval)
        return self.given[context] + self.left[context] * shares

    def at(
        self,
        theta: Float[Array, " coefficient"],
        context: Int[Array, "*position"],
        features: Float[Array, "*#position feature"],
    ) -> Float[Array, "*position row cell"]:
        """The probabilities at positions. Without features, links run once for each context."""
        table = self.predictors(theta)
        if not self.n_features:
            return self.probabilities(table[:, 0])[context]
        return self.probabilities(add_features(table[context], features), context)

    def matrix(self, cells: Float[Array, "*batch row cell"]) -> Float[Array, "*batch from to"]:
        """The step's whole matrix."""
        sources, batch = self.pattern.sources, cells.shape[:-2]
        flat = cells.reshape(*batch, -1)
        if max(sources.shape) <= FEW_STATES:
            # Stacked, because the gradient of a gather is a slow scatter.
            entries = [
                *jnp.unstack(flat, axis=-1),
                *(jnp.full(batch, k, flat.dtype) for k in (0, 1)),
            ]
            placed = jnp.stack([entries[k] for k in sources.ravel()], axis=-1)
            return placed.reshape(*batch, *sources.shape)
        ends = jnp.broadcast_to(jnp.arange(2, dtype=cells.dtype), (*batch, 2))
        return jnp.concatenate([flat, ends], axis=-1)[..., sources]


def add_features(
    table: Float[Array, "*position one_plus_feature row cell"],
    features: Float[Array, "*#position feature"],
) -> Float[Array, "*position row cell"]:
    slopes = table[..., 1:, :, :] * features[..., None, None]
    return table[..., 0, :, :] + slopes.sum(axis=-3)


def multiply(matrices: Sequence[Float[Array, "*batch _ _"]]) -> Float[Array, "*batch from to"]:
    def times(a: Array, b: Array) -> Array:
        if a.shape[-1] > FEW_STATES:
            return a @ b
        return reduce(jnp.add, [a[..., k, None] * b[..., None, k, :] for k in range(a.shape[-1])])

    return reduce(times, matrices)


def tables_of(design: Design) -> tuple[StepTable, ...]:
    return tuple(_table(step, padded_length(len(design.names))) for step in design.steps)


def _table(design: StepDesign, length: int) -> StepTable:
    step, fixed, intervals = design.step, design.fixed, design.intervals
    if intervals is not None:
        survival = fixed[..., 0] ** intervals[:, None]
        fixed = np.stack([survival, 1 - survival], axis=-1)
    if step.certain_at_first:
        certain = np.zeros_like(fixed[:1])
        certain[..., 0] = 1
        fixed = np.concatenate([fixed, certain])
    size = padded_size(len(fixed), least=8)
    own = design.table.matrix[:, :, :, :-1]
    matrix = np.zeros((size, *own.shape[1:-1], length))
    matrix[: len(own), ..., design.span] = own
    given, left, is_open = split_rows(pad(fixed, size))
    intervals = None if intervals is None else pad(intervals, size)
    arrays = (matrix, given, left, is_open, intervals)
    return StepTable(*arrays, step.pattern, step.rate.link, step.chain)  # type: ignore[arg-type]
