"""The arrays that every kernel takes."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._errors import ModelError

Initial = Float[Array, " state"]
Transition = Float[Array, "interval state state"]
Emission = Float[Array, "occasion state"]


def checked(
    initial: ArrayLike, transition: ArrayLike, emission: ArrayLike
) -> tuple[Initial, Transition, Emission]:
    a, b, c = (jnp.asarray(array) for array in (initial, transition, emission))
    if c.ndim != 2 or a.shape != c.shape[1:] or b.shape != (len(c) - 1, a.size, a.size):
        raise ModelError(
            f"The shapes are initial {a.shape}, transition {b.shape} and emission {c.shape}. For "
            "one history give (S,), (T - 1, S, S) and (T, S); map over histories with jax.vmap."
        )
    dtypes = [array.dtype for array in (a, b, c) if jnp.issubdtype(array.dtype, jnp.floating)]
    dtype = max(dtypes, key=lambda dtype: dtype.itemsize, default=float)
    return a.astype(dtype), b.astype(dtype), c.astype(dtype)
