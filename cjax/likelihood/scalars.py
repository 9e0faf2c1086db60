"""A step at one position as a few scalars, which animals of one kind share."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..models.design import StepDesign
from ..models.links import binary, over_interval
from ..models.steps import Chain, Pattern
from ..models.tables import StepTable
from .surface import Theta

# Past this an exponential overflows.
_EXTREME = {4: 80.0, 8: 700.0}


class Numbers(NamedTuple):
    """Nested lists with one entry for each scalar. Only `free` depends on the coefficients."""

    free: Any
    fixed: Any


@dataclass(frozen=True)
class Form:
    """What compiled code unrolls of a step.

    Attributes:
        groups: For an additive logit, each row's factor. Its odds are then the position's times the
            animal's, which takes the exponential out of the loop.
    """

    chain: Chain
    pattern: Pattern
    link: str
    has_features: bool
    groups: tuple[int, ...] | None

    @staticmethod
    def factors(given: tuple[Any, Any], features: Sequence[Array]) -> list[Array]:
        """From the slopes and the features' centres, which keep either odds from overflowing."""
        centred = [x - centre for x, centre in zip(features, given[1], strict=True)]
        return [_odds(_dot(row, centred)) for row in given[0]]

    def cells(self, free: Any, fixed: Any, own: Sequence[Array]) -> list[Sequence[Array]]:
        """One animal's probabilities. `own` holds its factors, or else its features."""
        if not self.has_features:
            return free or fixed
        rows, fixed = list[Sequence[Array]](), fixed or {}
        for k, row in enumerate(free):
            shares: Sequence[Array]
            if self.groups is not None:
                shares = over_interval(*_shares(row, own[self.groups[k]]), fixed.get("interval"))
            elif len(scores := [terms[0] + _dot(terms[1:], own) for terms in row]) == 1:
                shares = binary(scores[0], self.link, fixed.get("interval"))
            else:
                shares = _softmax([*scores, jnp.zeros_like(scores[0])], fixed["open"][k])
            if "given" in fixed:
                parts = zip(fixed["given"][k], fixed["left"][k], shares, strict=True)
                shares = [given + left * share for given, left, share in parts]
            rows.append(shares)
        return rows


class Scalars(eqx.Module):
    """Turns one step into numbers at each position."""

    table: StepTable
    design_of_slopes: Float[Array, "group feature coefficient"] | None
    centre: Float[Array, " feature"] | None
    form: Form = eqx.field(static=True)
    is_constant: bool = eqx.field(static=True)
    has_fixed: bool = eqx.field(static=True)

    @classmethod
    def of(cls, table: StepTable, design: StepDesign) -> "Scalars":
        slopes, groups = _shared_slopes(table, design) or (None, None)
        centre = None if groups is None else np.median(design.table.features[:, 0], axis=0)
        form = Form(table.chain, table.pattern, table.link, table.n_features > 0, groups)
        constant = table.inputs is None and not np.any(table.design)
        fixed = bool(np.any(table.given) or (np.asarray(table.left) != 1).any())
        return cls(table, slopes, centre, form, constant, fixed)  # type: ignore[arg-type]

    def slopes(self, theta: Theta) -> Numbers:
        if self.design_of_slopes is None or self.centre is None:
            return Numbers(None, None)
        return Numbers(_lists(self.design_of_slopes @ theta, 0), _lists(self.centre, 0))

    def numbers(self, theta: Theta, context: Int[Array, "*position"]) -> Numbers:
        table, rows = self.table, slice(None, None, self.table.pattern.repeats)
        linear = table.predictors(theta).linear

        def scalars(array: Array) -> Any:
            return _lists(array[:, rows][context], context.ndim)

        if not table.n_features:
            cells = scalars(table.probabilities(linear[:, 0]))
            return Numbers(None, cells) if self.is_constant else Numbers(cells, None)
        fixed = {"given": table.given, "left": table.left} if self.has_fixed else {}
        fixed |= {"open": table.is_open.astype(theta.dtype)} if linear.shape[3] > 1 else {}
        known = {name: scalars(x) for name, x in fixed.items()}
        known |= {} if table.intervals is None else {"interval": table.intervals[context]}
        if self.centre is None:
            return Numbers(scalars(jnp.moveaxis(linear, 1, -1)), known)
        centred = jnp.einsum("cfr,f->cr", linear[..., 0], jnp.append(1, self.centre))
        return Numbers(scalars(_odds(centred)), known)


def _shared_slopes(
    table: StepTable, design: StepDesign
) -> tuple[np.ndarray, tuple[int, ...]] | None:
    """The distinct slopes and each row's, if the step is a logit whose slopes never change."""
    if not table.n_features or design.table.features.shape[1] > 1 or table.link != "logit":
        return None
    slopes, free, rows = np.asarray(table.design)[: len(design.free), 1:], design.free, []
    if slopes.shape[3] > 1:
        return None
    for k in range(0, slopes.shape[2], table.pattern.repeats):
        used = slopes[free[:, k, 0], :, k, 0]
        if (used != used[:1]).any():
            return None
        rows.append(used[0] if len(used) else 0 * slopes[0, :, k, 0])
    distinct, groups = np.unique(rows, axis=0, return_inverse=True)
    return distinct, tuple(groups.ravel().tolist())


def _lists(array: Array, batch: int) -> Any:
    return (
        array if array.ndim == batch else [_lists(x, batch) for x in jnp.unstack(array, axis=batch)]
    )


def _dot(slopes: Sequence[Array], features: Sequence[Array]) -> Array:
    return reduce(jnp.add, [a * x for a, x in zip(slopes, features, strict=True)])


def _odds(predictor: Array) -> Array:
    """Against the event."""
    extreme = _EXTREME[predictor.dtype.itemsize]
    return jnp.exp(-jnp.clip(predictor, -extreme, extreme))


@jax.custom_jvp
def _shares(odds: Array, factor: Array) -> tuple[Array, Array]:
    product, most = odds * factor, np.exp(_EXTREME[odds.dtype.itemsize]).item()
    against = jnp.where(product < most, product, most)
    chance = 1 / (1 + against)
    return chance, against * chance


@_shares.defjvp
def _shares_jvp(primals: Any, tangents: Any) -> Any:
    (odds, factor), (p, q) = primals, _shares(*primals)
    change = p * ((p * factor) * tangents[0] + (p * odds) * tangents[1])
    return (p, q), (-change, change)


def _softmax(scores: Sequence[Array], is_open: Sequence[Array]) -> list[Array]:
    scores = [jnp.where(kept > 0, x, -jnp.inf) for x, kept in zip(scores, is_open, strict=True)]
    top = jax.lax.stop_gradient(reduce(jnp.maximum, scores))
    weights = [jnp.exp(x - top) for x in scores]
    inverse = 1 / reduce(jnp.add, weights)
    return [x * inverse for x in weights]
