"""The counting algorithm of Rouan et al. (2009), with a reward for each state."""

from collections.abc import Callable
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._errors import ModelError, whole_number
from .._vectors import FEW_STATES, total
from .filtering import forward
from .shapes import Emission, Initial, Transition, checked

Counts = Float[Array, "state count"]


def count_distribution(
    initial: Initial,
    transition: Transition,
    emission: Emission,
    rewards: Int[ArrayLike, "*occasion state"],
    *,
    size: int | None = None,
) -> Float[Array, " count"]:
    """Entry n is the probability, given the history, that the rewards of the states sum to n.

    It is NaN if the history is impossible.

    Args:
        rewards: A whole number, 0 or more, for each state or for each occasion and state.
        size: How many entries to return; by default all that the rewards allow. Give it when
            `rewards` is traced by `jit` or `vmap`.
    """
    initial, transition, emission = checked(initial, transition, emission)
    if np.shape(rewards) not in (initial.shape, emission.shape):
        raise ModelError(
            f"rewards has shape {np.shape(rewards)}. Give {initial.shape} or {emission.shape}."
        )
    if not isinstance(rewards, jax.core.Tracer):
        given = np.broadcast_to(np.asarray(rewards, float), emission.shape)
        if not (np.isfinite(given).all() and (given >= 0).all() and (given % 1 == 0).all()):
            raise ModelError(f"rewards is {rewards}. Give whole numbers, 0 or more.")
        size = int(given.max(axis=1).sum()) + 1 if size is None else size
    elif size is None:
        raise ModelError(
            "rewards is traced, so the largest sum is unknown. Give size=, or close "
            "over the rewards as a NumPy array."
        )
    values = jnp.broadcast_to(jnp.asarray(rewards).astype(int), emission.shape)[..., None]
    chances = jnp.ones(values.shape, emission.dtype)
    return listed_counts(initial, transition, emission, values, chances, whole_number("size", size))


@partial(jax.jit, static_argnames="size")
def listed_counts(
    initial: Initial,
    transition: Transition,
    emission: Emission,
    values: Int[Array, "occasion state outcome"],
    chances: Float[Array, "occasion state outcome"],
    size: int,
) -> Float[Array, " count"]:
    """As `count_distribution`, where each reward is one of some values, by chance."""

    def add(counts: Counts, reward: tuple[Array, Array]) -> Counts:
        source = jnp.arange(size)[None, None] - reward[0][..., None]
        moved = jnp.take_along_axis(counts[:, None], jnp.clip(source, 0, size - 1), axis=2)
        return total(jnp.where(source >= 0, moved * reward[1][..., None], 0).swapaxes(0, 1))

    return _count(initial, transition, emission, (values, chances), add, size)


def convolved_counts(
    initial: Initial,
    transition: Transition,
    emission: Emission,
    rewards: Float[Array, "occasion state reward"],
    size: int,
) -> Float[Array, " count"]:
    """Faster for small rewards: `rewards[t, i, k]` is the probability of a reward of k."""

    most = rewards.shape[-1] - 1

    def shifted(counts: Float[Array, " count"], reward: Float[Array, " reward"]) -> Array:
        wide = jnp.pad(counts, (most, 0))
        return reduce(jnp.add, [reward[k] * wide[most - k :][:size] for k in range(most + 1)])

    return _count(initial, transition, emission, rewards, jax.vmap(shifted), size)


def _count(
    initial: Initial,
    transition: Transition,
    emission: Emission,
    rewards: PyTree,
    add: Callable[[Counts, PyTree], Counts],
    size: int,
) -> Float[Array, " count"]:
    filtered = forward(initial, transition, emission)

    def step(counts: Counts, inputs: tuple[Array, Array, Array]) -> tuple[Counts, None]:
        moves, weights, reward = inputs
        moves = moves * weights[None]
        few = len(moves) <= FEW_STATES
        moved = total(moves[:, :, None] * counts[:, None]) if few else moves.T @ counts
        return add(moved, reward), None

    first, rest = (jax.tree.map(lambda x, k=k: x[k], rewards) for k in (0, slice(1, None)))
    start = add(jnp.pad(filtered.states[0][:, None], ((0, 0), (0, size - 1))), first)
    counts = jax.lax.scan(step, start, (transition, filtered.weights[1:], rest))[0]
    return jnp.where(filtered.possible, total(counts), jnp.nan)
