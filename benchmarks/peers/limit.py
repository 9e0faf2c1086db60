"""Builds and calls `limit.c`. The chain rule from its rates to the coefficients is not timed."""

import ctypes
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .plain_jax import shared_rates


def rates(theta: jax.Array) -> jax.Array:
    own, (moves, detection, sure, initial) = theta[:-12], shared_rates(theta[-12:])
    odds = jnp.exp(-(own[0] + jnp.pad(own[3:-1], (1, 0))[:, None] + jnp.pad(own[1:3], (1, 0))))
    seen = [
        1 - detection,
        detection * sure,
        detection * (1 - sure),
        initial * sure,
        initial * (1 - sure),
    ]
    return jnp.concatenate([odds.ravel(), own[-1:], moves.ravel(), *seen])


def prepare(saved: Any, folder: Path) -> tuple[Callable[[], Any], Callable[[Any], Any]]:
    """The call to time, and what turns its result into a value and a gradient."""
    width = 8 if "avx512f" in Path("/proc/cpuinfo").read_text() else 4
    source, library = Path(__file__).with_suffix(".c"), folder / "limit.so"
    flags = f"-O3 -march=native -fno-math-errno -fno-strict-aliasing -shared -fPIC -DWIDTH={width}"
    subprocess.run(["gcc", *flags.split(), source, "-o", library, "-lm"], check=True)
    kernel = ctypes.CDLL(str(library)).gradient
    kernel.restype = ctypes.c_double

    events = saved["events"]
    first, quiet = (events > 0).argmax(axis=1), 20 - (events[:, ::-1] > 0).argmax(axis=1)
    cohorts = [np.flatnonzero(first == t) for t in np.unique(first)]
    cohorts = [x[np.argsort(quiet[x])] for x in cohorts]
    rows = np.concatenate([np.pad(x, (0, -len(x) % width), "edge") for x in cohorts]).reshape(
        -1, width
    )
    counts = np.concatenate([np.pad(np.ones(len(x)), (0, -len(x) % width)) for x in cohorts])
    given, pull_back = jax.vjp(rates, saved["theta"])
    out = np.zeros(len(given))
    arrays = [first[rows[:, 0]].astype(np.int32), quiet[rows[:, -1]].astype(np.int32)]
    arrays += [events[rows].swapaxes(1, 2).astype(np.int8, order="C"), saved["mass"][rows], counts]
    pointers = [x.ctypes.data_as(ctypes.c_void_p) for x in (*arrays, np.array(given), out)]
    return lambda: kernel(ctypes.c_long(len(rows)), *pointers), lambda value: (
        value,
        pull_back(out)[0],
    )
