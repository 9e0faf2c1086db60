"""Paths by forward filtering and backward sampling."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._vectors import choose
from .filtering import forward
from .shapes import Emission, Initial, Transition, checked


@jax.jit
def path_from_uniforms(
    initial: Initial,
    transition: Transition,
    emission: Emission,
    uniforms: Float[Array, " occasion"],
) -> Int[Array, " occasion"]:
    filtered = forward(initial, transition, emission)

    def step(later: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        states, moves, uniform = inputs
        return choose(states * moves[:, later], uniform), later

    last = choose(filtered.states[-1], uniforms[-1])
    inputs = (filtered.states[:-1], transition, uniforms[:-1])
    first, rest = jax.lax.scan(step, last, inputs, reverse=True)
    return jnp.where(filtered.possible, jnp.append(first, rest), -1)


def sample_path(
    initial: Initial, transition: Transition, emission: Emission, key: PRNGKeyArray
) -> Int[Array, " occasion"]:
    """One path of states, drawn given the history. It is all -1 if the history is impossible."""
    initial, transition, emission = checked(initial, transition, emission)
    uniforms = jax.random.uniform(key, (len(emission),), emission.dtype)
    return path_from_uniforms(initial, transition, emission, uniforms)
