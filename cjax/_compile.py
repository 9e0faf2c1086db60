"""Options for the functions that cjax compiles and calls itself. No global flag is set."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jaxlib

# XLA refuses an option that it does not know, so each is given only where it has been tried.
_FAST_TO_RUN: dict[str, Any] = {}
_FAST_TO_COMPILE: dict[str, Any] = {}
if jaxlib.__version__.startswith(("0.10.", "0.12.")):
    _FAST_TO_RUN = {"xla_cpu_prefer_vector_width": 512}
if jaxlib.__version__.startswith("0.10."):
    # The older emitter compiles many small kernels in half the time, and tiny products run faster
    # outside the YNNPACK library. Later versions lack these options.
    _FAST_TO_COMPILE = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_experimental_ynn_fusion_type": "",
    }


@cache
def outermost(function: Callable[..., Any], small: bool, static: int | tuple[int, ...] = ()) -> Any:
    """`jax.jit`, for a function that is never called under another.

    On `small` work compiling is the cost, and on large work running is.
    """
    options = _FAST_TO_COMPILE if small else _FAST_TO_RUN
    return jax.jit(function, static_argnums=static, compiler_options=options or None)
