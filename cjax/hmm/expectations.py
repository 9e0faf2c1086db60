"""Exact expectations given a history. Their derivatives hold at structural zeros too."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._vectors import push, total
from .filtering import forward
from .shapes import Emission, Initial, Transition

Rewards = Float[Array, "occasion state"]


def expected_total(
    initial: Initial, transition: Transition, emission: Emission, rewards: Rewards
) -> Float[Array, ""]:
    """The mean of the summed rewards, in one forward pass."""
    filtered = forward(initial, transition, emission)
    gains = filtered.states * rewards

    def step(earned: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, None]:
        return push(earned, inputs[0]) * inputs[1] + inputs[2], None

    earned = jax.lax.scan(step, gains[0], (transition, filtered.weights[1:], gains[1:]))[0]
    return jnp.where(filtered.possible, total(earned), jnp.nan)


def expected_rewards(
    initial: Initial, transition: Transition, emission: Emission, rewards: Rewards
) -> Float[Array, " occasion"]:
    """The mean reward at each occasion."""
    filtered = forward(initial, transition, emission)
    # An unreachable state's term can grow without limit, and is only ever multiplied by zero.
    ceiling = float(jnp.finfo(emission.dtype).max) ** 0.4

    def step(later: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.minimum(push(later * inputs[1], inputs[0].T), ceiling), later

    inputs = (transition, filtered.weights[1:])
    first, rest = jax.lax.scan(step, jnp.ones_like(initial), inputs, reverse=True)
    states = filtered.states * jnp.concatenate([first[None], rest])
    return jnp.where(filtered.possible, (states * rewards).sum(axis=1), jnp.nan)


def first_passage(
    start: Initial, pairs: Float[Array, "interval state state"], hits: Rewards
) -> Float[Array, " occasion+1"]:
    """The probability that the first hit comes at each occasion; and last, that none does.

    Args:
        start, pairs: From `smooth_pairs`.
        hits: The probability of a hit at each occasion in each state.
    """

    def step(waiting: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        arrived = push(waiting, conditional_moves(inputs[0]))
        return arrived * (1 - inputs[1]), total(arrived * inputs[1])

    waiting, found = jax.lax.scan(step, start * (1 - hits[0]), (pairs, hits[1:]))
    return jnp.concatenate([total(start * hits[0])[None], found, total(waiting)[None]])


def conditional_moves(pairs: Float[Array, "... state state"]) -> Float[Array, "... state state"]:
    """Given its history, a path is again a Markov chain. These are its transitions."""
    leaving = pairs.sum(axis=-1, keepdims=True)
    return pairs / jnp.where(leaving > 0, leaving, 1)
