"""Arithmetic on vectors of states. Few states are unrolled: tiny products are slow on a CPU."""

from functools import reduce
from itertools import accumulate

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

FEW_STATES = 8


def total(vector: Float[Array, "state ..."]) -> Float[Array, "..."]:
    return reduce(jnp.add, jnp.unstack(vector)) if len(vector) <= FEW_STATES else vector.sum(axis=0)


def push(vector: Float[Array, " from"], matrix: Float[Array, "from to"]) -> Float[Array, " to"]:
    """`vector @ matrix`."""
    return total(vector[:, None] * matrix) if len(vector) <= FEW_STATES else vector @ matrix


def choose(weights: Float[Array, " option"], uniform: Float[Array, ""]) -> Int[Array, ""]:
    """An option in proportion to its weight, given a draw from [0, 1). Never one of weight 0."""
    if len(weights) > FEW_STATES:
        sums = jnp.cumsum(weights)
        reached = (sums >= uniform * jnp.max(jnp.where(weights > 0, sums, 0))) & (weights > 0)
        return jnp.argmax(reached).astype(jnp.int32)
    *partial, whole = accumulate(list(weights))
    passed = [((part <= uniform * whole) & (part < whole)).astype(jnp.int32) for part in partial]
    return reduce(jnp.add, passed, jnp.int32(0))
