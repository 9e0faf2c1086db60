"""The forward algorithm and smoothing, on the probability scale with rescaling."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._vectors import push, total
from .shapes import Emission, Initial, Transition, checked

# Over a long gap, the dead state can take all the mass while the live ones underflow, although the
# animal is seen again. Shorter histories cannot get there, and skip the guard.
_LONG = 48


class Filtered(NamedTuple):
    """The forward pass.

    Attributes:
        states: The probability of each state, given the events so far.
        scales: Factors whose product is the likelihood.
        weights: The emission over the scale: what turns a prediction into `states`.
    """

    states: Float[Array, "occasion state"]
    scales: Float[Array, " occasion"]
    weights: Float[Array, "occasion state"]

    @property
    def possible(self) -> Bool[Array, ""]:
        return jnp.all(self.scales > 0)


def forward(initial: Initial, transition: Transition, emission: Emission) -> Filtered:
    feasible = _feasible(transition, emission) if len(emission) > _LONG else None
    negligible = float(jnp.finfo(emission.dtype).tiny) ** (1 / 3)

    def observe(predicted: Array, seen: Array, can_finish: Array | None) -> Filtered:
        if can_finish is not None:
            # Only when it matters, so that derivatives at structural zeros stay exact otherwise.
            useful = jnp.where(can_finish, seen, 0)
            faint = total(predicted * useful) < negligible * total(predicted * seen)
            seen = jnp.where(faint, useful, seen)
        scale = total(predicted * seen)
        weights = seen / jnp.where(scale > 0, scale, 1)
        return Filtered(predicted * weights, scale, weights)

    def step(states: Array, inputs: tuple[Array, Array, Array | None]) -> tuple[Array, Filtered]:
        result = observe(push(states, inputs[0]), *inputs[1:])
        return result.states, result

    first = observe(initial, emission[0], None if feasible is None else feasible[0])
    inputs = (transition, emission[1:], None if feasible is None else feasible[1:])
    rest = jax.lax.scan(step, first.states, inputs)[1]
    return jax.tree.map(lambda head, tail: jnp.concatenate([head[None], tail]), first, rest)


def _feasible(transition: Transition, emission: Emission) -> Bool[Array, "occasion state"]:
    """The states from which the later events can happen."""

    def step(later: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.any(inputs[0] & (inputs[1] & later)[None], axis=1), later

    last = jnp.ones(emission.shape[1], bool)
    first, rest = jax.lax.scan(step, last, (transition > 0, emission[1:] > 0), reverse=True)
    return jnp.concatenate([first[None], rest])


def log_of_scales(scales: Float[Array, "..."]) -> Float[Array, "..."]:
    """Minus infinity at an impossible step, with a derivative that stays finite."""
    return jnp.where(scales == 0, -jnp.inf, jnp.log(jnp.where(scales == 0, 1, scales)))


@jax.jit
def _log_likelihood(initial: Initial, transition: Transition, emission: Emission) -> Array:
    return log_of_scales(forward(initial, transition, emission).scales).sum()


def log_likelihood(
    initial: Initial, transition: Transition, emission: Emission
) -> Float[Array, ""]:
    """The log probability of one history; minus infinity if it is impossible.

    Args:
        initial: P(state at the first occasion).
        transition: `transition[t, i, j]` is P(state j at t + 1 | state i at t).
        emission: `emission[t, i]` is P(the event seen at t | state i at t).
    """
    return _log_likelihood(*checked(initial, transition, emission))


def smooth_pairs(
    initial: Initial, transition: Transition, emission: Emission
) -> tuple[Initial, Float[Array, "interval state state"]]:
    """Given the history: the probability of each first state, and of each successive pair."""
    filtered = forward(initial, transition, emission)

    def step(later: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        joint = inputs[0][:, None] * inputs[1]
        predicted = total(joint)
        pairs = joint / jnp.where(predicted > 0, predicted, 1)[None] * later[None]
        return total(pairs.T), pairs

    inputs = (filtered.states[:-1], transition)
    found = jax.lax.scan(step, filtered.states[-1], inputs, reverse=True)
    return jax.tree.map(lambda x: jnp.where(filtered.possible, x, jnp.nan), found)


@jax.jit
def _smooth(initial: Initial, transition: Transition, emission: Emission) -> Array:
    start, pairs = smooth_pairs(initial, transition, emission)
    return jnp.concatenate([start[None], pairs.sum(axis=1)])


def smooth(
    initial: Initial, transition: Transition, emission: Emission
) -> Float[Array, "occasion state"]:
    """The probability of each state at each occasion, given the whole history.

    It is NaN if the history is impossible.
    """
    return _smooth(*checked(initial, transition, emission))
