"""A step's design as arrays for compiled code, and the probabilities that it gives."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._tables import pad, padded_size
from .._vectors import FEW_STATES
from .design import Design, StepDesign
from .fixed import split_rows
from .functions import Function
from .links import normal_shares, row_shares
from .steps import Chain, Pattern


class Inputs(eqx.Module):
    """The columns that a function takes.

    Positions that no animal needs hold zeros, on which it could fail, so `limits` bound them.
    """

    design: Float[Array, "context one_plus_feature row cell-1 input"]
    free: Bool[Array, "context row cell-1"]
    limits: Float[Array, "2 input"]
    function: Function = eqx.field(static=True)
    offset: int = eqx.field(static=True)

    def __call__(
        self, theta: Array, context: Any, features: Array
    ) -> Float[Array, "*position row cell-1"]:
        table = self.design[context]
        flat = add_features(table.reshape(*table.shape[:-2], -1), features)
        inputs = flat.reshape(*flat.shape[:-1], *table.shape[-2:])
        inputs = jnp.clip(inputs, *(jnp.broadcast_to(x, inputs.shape) for x in self.limits))
        weights = theta[self.offset : self.offset + len(self.function.names)]
        return jnp.where(self.free[context], self.function(weights, inputs), 0)


class Predictors(NamedTuple):
    """`theta` is kept only for a function that awaits its features."""

    linear: Float[Array, "context one_plus_feature row cell-1"]
    theta: Float[Array, " coefficient"] | None


class StepTable(eqx.Module):
    """In each context, a row's probabilities are `given + left * shares(predictor)`.

    Attributes:
        midpoints: If given, a row's two predictors are the mean and log SD of a normal at these.
        own: The animal's own effects that come as features, after the others.
    """

    design: Float[Array, "context one_plus_feature row cell-1 coefficient"]
    given: Float[Array, "context row cell"]
    left: Float[Array, "context row cell"]
    is_open: Bool[Array, "context row cell"]
    intervals: Float[Array, " context"] | None
    inputs: Inputs | None
    pattern: Pattern = eqx.field(static=True)
    link: str = eqx.field(static=True)
    chain: Chain = eqx.field(static=True)
    midpoints: tuple[float, ...] | None = eqx.field(static=True)
    own: tuple[int, ...] = eqx.field(static=True)

    @property
    def n_features(self) -> int:
        return self.design.shape[1] - 1

    def predictors(self, theta: Float[Array, " coefficient"]) -> Predictors:
        linear = self.design @ theta
        if self.inputs is None or self.n_features:
            return Predictors(linear, None if self.inputs is None else theta)
        found = self.inputs(theta, slice(None), jnp.zeros((1, 0), theta.dtype))
        return Predictors(linear + found[:, None], None)

    def predictor(
        self,
        predictors: Predictors,
        context: Int[Array, "*position"],
        features: Float[Array, "*#position feature"],
    ) -> Float[Array, "*position row cell-1"]:
        linear = add_features(predictors.linear[context], features)
        if self.inputs is None or predictors.theta is None:
            return linear
        plain = features[..., : self.inputs.design.shape[1] - 1]
        return linear + self.inputs(predictors.theta, context, plain)

    def probabilities(
        self,
        predictor: Float[Array, "*position row cell-1"],
        context: Int[Array, "*position"] | slice = slice(None),
    ) -> Float[Array, "*position row cell"]:
        if self.midpoints is not None:
            return normal_shares(predictor, self.midpoints)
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
        predictors = self.predictors(theta)
        if not self.n_features:
            return self.probabilities(predictors.linear[:, 0])[context]
        return self.probabilities(self.predictor(predictors, context, features), context)

    def with_own(self, features: Sequence[Array], effects: Sequence[Array]) -> list[Array]:
        """The features, then each own effect alone and times each of them."""
        scaled = [[effects[j], *(effects[j] * x for x in features)] for j in self.own]
        return [*features, *(x for products in scaled for x in products)]

    def matrix(self, cells: Float[Array, "*batch row cell"]) -> Float[Array, "*batch from to"]:
        """The step's whole matrix."""
        return whole_matrix(self.pattern, cells)


def whole_matrix(
    pattern: Pattern, cells: Float[Array, "*batch row cell"]
) -> Float[Array, "*batch from to"]:
    sources, batch = pattern.sources, cells.shape[:-2]
    flat = cells.reshape(*batch, -1)
    if max(sources.shape) <= FEW_STATES:
        # Stacked, because the gradient of a gather is a slow scatter.
        entries = [*jnp.unstack(flat, axis=-1), *(jnp.full(batch, k, flat.dtype) for k in (0, 1))]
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


def tables_of(design: Design, personal: bool = False) -> tuple[StepTable, ...]:
    """In `personal` tables each animal brings its own effects, in place of their coefficients."""
    return tuple(_table(design, step, personal) for step in design.steps)


def _table(whole: Design, design: StepDesign, personal: bool) -> StepTable:
    step, fixed, intervals = design.step, design.fixed, design.intervals
    if intervals is not None:
        survival = fixed[..., 0] ** intervals[:, None]
        fixed = np.stack([survival, 1 - survival], axis=-1)
    if step.capture:
        sure = np.broadcast_to(np.eye(2)[:, None], (2, *fixed.shape[1:]))
        fixed = np.concatenate([fixed, sure])
    size = padded_size(max(len(fixed), whole.room), least=8)
    columns, effects = design.table.matrix[:, :, :, :-1], whole.effects.of_rate(step.name)
    own = [effect for effect in effects if personal and effect.term.of_individuals]
    n, slots, rows, cells, width = columns.shape
    matrix = np.zeros((size, 1 + len(own), slots, rows, cells + bool(step.midpoints), whole.length))
    if step.rate._function is None:
        matrix[:n, 0, :, :, :cells, design.offset : design.offset + width] = columns
    if step.midpoints:
        matrix[:, 0, 0, :, 1, design.span.stop - 1] = 1
    for effect in effects:
        part = matrix[:n, own.index(effect) + 1 if effect in own else 0, :, :, :cells]
        part[..., effect.places] = effect.columns_in(design.table)[:, :, :, :-1]
    arrays = (
        matrix.reshape(size, -1, *matrix.shape[3:]),
        *split_rows(pad(fixed, size)),
        None if intervals is None else pad(intervals, size),
        _inputs(design, size),
    )
    places = tuple(whole.effects.own.index(effect) for effect in own)
    return StepTable(*arrays, step.pattern, step.rate.link, step.chain, step.midpoints, places)  # type: ignore[arg-type]


def _inputs(design: StepDesign, size: int) -> Inputs | None:
    function, table, free = design.step.rate._function, design.table, design.free
    if function is None:
        return None
    used = design.grid.used((*table.features.shape[:2], 1, 1))[:, :, 0, 0]
    features = np.pad(table.features[used], ((0, 0), (1, 0)), constant_values=1)
    entries = np.moveaxis(table.matrix, 1, -2)[free]
    limits = np.ones((2, entries.shape[-1]))
    if len(entries) and len(features):
        corners = [
            (of_entries(entries, axis=0) * of_features(features, axis=0)[:, None]).sum(axis=0)
            for of_entries in (np.min, np.max)
            for of_features in (np.min, np.max)
        ]
        limits = np.stack([np.min(corners, axis=0), np.max(corners, axis=0)])
    arrays = pad(table.matrix[:, :, :, :-1], size), pad(free[..., :-1], size), limits
    return Inputs(*arrays, function, design.offset)  # type: ignore[arg-type]
