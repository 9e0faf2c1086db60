"""The counting algorithm for few states and small rewards, with animals along the vector lanes.

No matrix is formed. The animals of a block share their first capture, and its counts widen in
stages, since an animal followed for a few occasions can have only a few offspring.
"""

from collections.abc import Callable
from functools import partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._tables import pad, padded_size
from ..data import MISSED, UNSAMPLED
from ..hmm.sweeps import mass
from ..likelihood.stepper import GAP, Stepper
from ..models.design import Design

# Up to this many occasions the counts cannot underflow, and are not rescaled on the way.
_SHORT = 24

Row = Float[Array, "#count lane"]


def cohort_blocks(
    first: Int[np.ndarray, " history"], size: int
) -> list[Int[np.ndarray, "block lane"]]:
    """Positions in sorted `first`, one cohort to a block, and blocks for each compiled call.

    Padding repeats a position.
    """
    starts = np.flatnonzero(np.diff(first, prepend=-1))
    # With 128 lanes, a block's counts stay in the processor's nearest caches.
    width = min(128, padded_size(len(first) // (2 * len(starts)), least=8))
    cohorts = np.split(np.arange(len(first)), starts[1:])
    blocks = np.concatenate([pad(x, len(x) + -len(x) % width) for x in cohorts]).reshape(-1, width)
    n = min(padded_size(len(blocks), per_doubling=2), padded_size(2**17 // (size * width)))
    return [pad(blocks[k : k + n], n) for k in range(0, len(blocks), n)]


class Lanes(NamedTuple):
    """Blocks of animals. An axis has length one where nothing varies along it."""

    first: Int[Array, " block"]
    last: Int[Array, "block 1 lane"]
    end: Int[Array, "block 1 lane"]
    events: Int[Array, "block occasion lane"]
    contexts: tuple[Int[Array, "#block #occasion #lane"], ...]
    features: tuple[tuple[Float[Array, "#block #occasion #lane"], ...], ...]
    reward: Int[Array, "#block #occasion #lane"]

    @classmethod
    def of(cls, design: Design, rows: Int[np.ndarray, "block lane"], reward: np.ndarray) -> "Lanes":
        def blocks(array: np.ndarray) -> Any:
            shape = rows.shape if len(array) > 1 else (1, 1)
            return array.reshape(*shape, array.shape[1]).swapaxes(1, 2)

        data, steps, flat = design.data, design.steps, rows.ravel()
        return cls(
            data.first[rows[:, 0]],  # type: ignore[arg-type]
            blocks(data.last[flat, None].astype(np.int32)),
            blocks(data._end[flat, None].astype(np.int32)),
            blocks(design.events.take(flat, axis=0)),
            tuple(blocks(step.searched_contexts(flat)) for step in steps),
            tuple(tuple(map(blocks, np.moveaxis(s.features(flat), -1, 0))) for s in steps),
            blocks(reward),
        )


class Counter(eqx.Module):
    """Counts rewards in blocks of animals.

    Attributes:
        rewards: The chance of each reward; `support` lists those that each state can give.
        at_first: For each step, the context that replaces its own at first capture, if any.
        stages: The lengths of life at which the counts widen.
    """

    stepper: Stepper
    rewards: Float[Array, "context state reward"]
    support: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    at_first: tuple[int | None, ...] = eqx.field(static=True)
    stages: tuple[int, ...] = eqx.field(static=True)
    alive: tuple[bool, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, design: Design, stepper: Stepper, rewards: np.ndarray, large: bool) -> "Counter":
        # Context 0 gives nothing. It is needed only after a removal.
        used = rewards[0 if design.data.removed.any() else 1 :].any(axis=0)
        support = tuple(tuple(np.flatnonzero(row).tolist()) for row in np.asarray(used))
        at_first = tuple(len(s.fixed) if s.step.certain_at_first else None for s in design.steps)
        # Each stage compiles, which only large data repay.
        shares = (0.3, 0.6, 1) if large else (1,)
        stages = sorted({int(np.ceil(design.data.n_occasions * share)) for share in shares})
        alive = tuple(design.model._structure.alive.tolist())
        return cls(stepper, rewards, support, at_first, tuple(stages), alive)  # type: ignore[arg-type]

    def __call__(
        self, lanes: Lanes, thetas: Float[Array, "draw coefficient"]
    ) -> tuple[Float[Array, "block count lane"], Float[Array, "block lane"]]:
        """The distribution and the chance of being alive at the end, as means over the draws."""
        operands = jax.vmap(lambda theta: self.stepper.operands(theta, True))(thetas)

        def block(k: Array) -> tuple[Array, Array]:
            count = partial(self._count, _first(_at(lanes, k)))

            def add(sums: Any, draw: Any) -> tuple[Any, None]:
                return jax.tree.map(lambda a, b: a + b / len(thetas), sums, count(draw)), None

            if len(thetas) == 1:
                return count(_first(operands))
            zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(count, _first(operands)))
            return jax.lax.scan(add, zero, operands)[0]

        return jax.lax.map(block, jnp.arange(len(lanes.events)))

    def _count(self, block: Lanes, operands: Any) -> tuple[Row, Float[Array, " lane"]]:
        n_occasions = len(block.events)
        t = jnp.arange(n_occasions, dtype=jnp.int32)[:, None]
        followed = t <= block.end
        events = jnp.where((block.events == MISSED) & (t < block.last), GAP, block.events)
        contexts = [
            own if k is None else jnp.where(t == block.first, k, own)
            for own, k in zip(block.contexts, self.at_first, strict=True)
        ]
        look_up = _over_axis(_over_axis(partial(self.stepper.parts, operands)))
        parts = look_up(contexts, block.features, jnp.where(followed, events, UNSAMPLED))
        chances = [
            [self.rewards[block.reward, state, k] for k in rewards]
            for state, rewards in enumerate(self.support)
        ]

        def pay(counts: Any, k: Array) -> tuple[Row, ...]:
            now, paying = _at((chances, followed), k)
            return tuple(map(partial(_paid, paying), counts, self.support, now))

        def step(k: Array, counts: Any) -> tuple[Row, ...]:
            here = _at(parts, k)
            scale = mass(counts).sum(axis=0, keepdims=True) if n_occasions > _SHORT else 1
            moved = self.stepper.move(here, counts)
            return pay([x * (y / scale) for x, y in zip(moved, here["emission"], strict=True)], k)

        here, most = _at(parts, block.first), max(map(max, self.support))
        caught = zip(here["fresh"], here["emission"], strict=True)
        counts = pay([_shifted(x * y, 0, most + 1) for x, y in caught], block.first)
        for done, length in pairwise((1, *self.stages)):
            counts = tuple(_shifted(x, 0, most * length + 1) for x in counts)
            stop = jnp.minimum(block.first + length, n_occasions)
            counts = jax.lax.fori_loop(block.first + done, stop, step, counts)
        alive = mass(tuple(x for x, lives in zip(counts, self.alive, strict=True) if lives))
        inverse = 1 / mass(counts).sum(axis=0)
        return mass(counts) * inverse[None], jnp.where(followed[-1], alive.sum(axis=0) * inverse, 0)


def _paid(paying: Array, counts: Row, rewards: tuple[int, ...], chances: list[Row]) -> Row:
    if rewards == (0,):
        return counts
    if 0 in rewards:
        chances = [jnp.where(paying, x, k == 0) for k, x in zip(rewards, chances, strict=True)]
    terms = [_shifted(counts, k, len(counts)) * x for k, x in zip(rewards, chances, strict=True)]
    return reduce(jnp.add, terms)


def _shifted(counts: Row, by: int, size: int) -> Row:
    kept = counts[: size - by]
    return jnp.pad(kept, ((by, size - by - len(kept)), (0, 0)))


def _first(tree: Any) -> Any:
    return jax.tree.map(lambda x: x[0], tree)


def _at(tree: Any, k: Array) -> Any:
    def one(x: Array) -> Array:
        if len(x) == 1:
            return x
        return jax.lax.dynamic_slice_in_dim(x, k, 1, allow_negative_indices=False)

    return jax.tree.map(one, tree)


def _over_axis(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `vmap`, where an argument's axis of length one is shared."""

    def mapped(*arguments: Any) -> Any:
        axes = jax.tree.map(lambda x: 0 if len(x) > 1 else None, arguments)
        given = jax.tree.map(lambda x: x if len(x) > 1 else x[0], arguments)
        return jax.vmap(function, axes)(*given)

    return mapped
