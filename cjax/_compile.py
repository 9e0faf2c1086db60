"""Options for the functions that cjax compiles and calls itself. No global flag is set."""

from collections.abc import Callable
from typing import Any

import jax
import jaxlib

# In jaxlib 0.10 the older emitter compiles these many small kernels in half the time, and tiny
# products run faster outside the YNNPACK library. Other versions lack these options.
_OPTIONS = None
if jaxlib.__version__.startswith("0.10."):
    _OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_experimental_ynn_fusion_type": ""}


def outermost(function: Callable[..., Any], static: int | tuple[int, ...] = ()) -> Any:
    """`jax.jit`, for a function that is never called under another."""
    return jax.jit(function, static_argnums=static, compiler_options=_OPTIONS)
