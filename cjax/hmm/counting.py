"""The counting algorithm of Rouan et al. (2009), with a reward for each state."""

from collections.abc import Callable
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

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
        values = np.broadcast_to(np.asarray(rewards, float), emission.shape)
        if not (np.isfinite(values).all() and (values >= 0).all() and (values % 1 == 0).all()):
            raise ModelError(f"rewards is {rewards}. Give whole numbers, 0 or more.")
        size = int(values.max(axis=1).sum()) + 1 if size is None else size
    elif size is None:
        raise ModelError(
            "rewards is traced, so the largest sum is unknown. Give size=, or close "
            "over the rewards as a NumPy array."
        )
    steps = jnp.broadcast_to(jnp.asarray(rewards).astype(int), emission.shape)
    return _shifted(initial, transition, emission, steps, whole_number("size", size))


@partial(jax.jit, static_argnames="size")
def _shifted(
    initial: Initial, transition: Transition, emission: Emission, rewards: Array, size: int
) -> Float[Array, " count"]:
    def add(counts: Counts, reward: Int[Array, " state"]) -> Counts:
        source = jnp.arange(size)[None] - reward[:, None]
        moved = jnp.take_along_axis(counts, jnp.clip(source, 0, size - 1), axis=1)
        return jnp.where(source >= 0, moved, 0)

    return _count(initial, transition, emission, rewards, add, size)


def random_count_distribution(
    initial: Initial,
    transition: Transition,
    emission: Emission,
    rewards: Float[Array, "occasion state reward"],
    size: int,
) -> Float[Array, " count"]:
    """As `count_distribution`, where `rewards[t, i, k]` is the probability of a reward of k."""

    def add(counts: Counts, reward: Float[Array, "state reward"]) -> Counts:
        most = reward.shape[1] - 1
        wide = jnp.pad(counts, ((0, 0), (most, 0)))
        terms = [reward[:, k, None] * wide[:, most - k : most - k + size] for k in range(most + 1)]
        return reduce(jnp.add, terms)

    return _count(initial, transition, emission, rewards, add, size)


def _count(
    initial: Initial,
    transition: Transition,
    emission: Emission,
    rewards: Array,
    add: Callable[[Counts, Array], Counts],
    size: int,
) -> Float[Array, " count"]:
    filtered = forward(initial, transition, emission)

    def step(counts: Counts, inputs: tuple[Array, Array, Array]) -> tuple[Counts, None]:
        moves, weights, reward = inputs
        moves = moves * weights[None]
        few = len(moves) <= FEW_STATES
        moved = total(moves[:, :, None] * counts[:, None]) if few else moves.T @ counts
        return add(moved, reward), None

    start = add(jnp.pad(filtered.states[0][:, None], ((0, 0), (0, size - 1))), rewards[0])
    counts = jax.lax.scan(step, start, (transition, filtered.weights[1:], rewards[1:]))[0]
    return jnp.where(filtered.possible, total(counts), jnp.nan)
