"""A logarithm that vectorises. XLA's own calls the C library for each 64-bit number."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_MANTISSA_BITS = 52
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


@jax.custom_jvp
def log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Accurate to two units in the last place."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # x = m * 2**exponent, with m between the roots of a half and of two.
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    m = jax.lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64)
    # log m = 2 atanh(s), and |s| < 0.172, so eleven terms of its series are enough.
    s, series = (m - 1) / (m + 1), jnp.zeros_like(x)
    for k in range(21, 0, -2):
        series = series * (s * s) + 2 / k
    value = exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + s * series
    return jnp.where(x > 0, jnp.where(x < jnp.inf, value, x), jnp.where(x == 0, -jnp.inf, jnp.nan))


log.defjvps(lambda tangent, _, x: tangent / x)
