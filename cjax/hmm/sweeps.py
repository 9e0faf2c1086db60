"""Forward and backward sweeps over any linear step, for callers that never form its matrix.

The states are a vector, or a tuple with one scalar for each: under `vmap`, the tuple lays
histories along the vector lanes of the processor.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._vectors import total

States = Float[Array, " state"] | tuple[Float[Array, ""], ...]
Advance = Callable[[Any, PyTree], Any]


def mass(states: States) -> Float[Array, ""]:
    return reduce(jnp.add, states) if isinstance(states, tuple) else total(states)


def sweep_forward(
    advance: Advance, start: States, inputs: PyTree
) -> tuple[States, Float[Array, " step"]]:
    """The states before each step, which sum to one, and the factor by which it scales them.

    After an impossible step the sweep restarts, so later histories in the lane are unharmed.
    """

    def step(carry: tuple[States, Array], x: PyTree) -> tuple[Any, tuple[States, Array]]:
        # Rescaling waits until here, so that each new state is one short loop over the lanes.
        states, scale = carry
        restart = jnp.where(scale == 0, 1 / len(states), 0).astype(scale.dtype)
        inverse = 1 / jnp.where(scale == 0, 1, scale)
        before = jax.tree.map(lambda a: a * inverse + restart, states)
        moved = advance(before, x)
        return (moved, mass(moved)), (before, mass(moved))

    return jax.lax.scan(step, (start, mass(start)), inputs)[1]


def sweep_backward(
    advance: Advance, before: States, scales: Float[Array, " step"], inputs: PyTree
) -> States:
    """For each step, the derivative of the summed log scales in what `advance` returned."""

    def step(later: States, x: tuple[States, Array, PyTree]) -> tuple[States, States]:
        states, scale, given = x
        inverse = (scale != 0).astype(scale.dtype) / jnp.where(scale == 0, 1, scale)
        slope = jax.tree.map(lambda a: a * inverse, later)
        (earlier,) = jax.vjp(lambda a: advance(a, given), states)[1](slope)
        # A state that cannot be reached may have a slope that overflows, and it is never used.
        earlier = jax.tree.map(
            lambda a, b: jnp.where(scale == 0, 1, jnp.where(a > 0, b, 0)), states, earlier
        )
        return earlier, slope

    ones = jax.tree.map(lambda a: jnp.ones_like(a[0]), before)
    return jax.lax.scan(step, ones, (before, scales, inputs), reverse=True)[1]
