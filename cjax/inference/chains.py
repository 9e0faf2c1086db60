"""Runs chains side by side, and learns one dense metric from all of them in warm-up."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Float

from .._compile import outermost
from .._errors import ModelError, whole_number
from .._threads import in_threads
from ..likelihood.devices import on_every
from . import nuts
from .journal import recorded

# Warm-up has this many equal phases. Each adapts the step size afresh.
PHASES = 4

Rows = Float[np.ndarray, "chain draw coefficient+statistic"]


def settings_of(warmup: int, target_accept: float, max_tree_depth: int) -> nuts.Settings:
    warmup, depth = whole_number("warmup", warmup), whole_number("max_tree_depth", max_tree_depth)
    if not isinstance(target_accept, Real) or not 0 < target_accept < 1:
        raise ModelError(f"target_accept={target_accept!r} is not valid. Give 0.8 to 0.99.")
    return nuts.Settings(-(-warmup // PHASES), float(target_accept), depth)


def statistics_of(rows: Rows, settings: nuts.Settings) -> dict[str, np.ndarray]:
    """From the columns that follow the draws."""
    found = dict(zip(nuts.STATISTICS, np.moveaxis(rows, -1, 0), strict=True))
    found["diverging"], found["n_steps"] = found["diverging"] > 0, found["n_steps"].astype(int)
    return found | {"reached_max_treedepth": found["n_steps"] >= 2**settings.max_tree_depth - 1}


class Start(NamedTuple):
    z: Float[np.ndarray, " coefficient"]
    energy: Float[np.ndarray, ""]
    slope: Float[np.ndarray, " coefficient"]
    key: np.ndarray
    step_size: Float[np.ndarray, ""]


@dataclass(frozen=True)
class Runner:
    """The two compiled functions of `nuts`."""

    settings: nuts.Settings
    begin: Callable[..., Any]
    advance: Callable[..., Any]
    side_by_side: bool = True

    @classmethod
    def compile(
        cls, settings: nuts.Settings, target: Any, size: int, n_devices: int = 1
    ) -> "Runner":
        z = np.zeros(size)
        start = Start(z, np.float64(0), z, np.zeros(2, np.uint32), np.float64(1))  # type: ignore[arg-type]
        begin = outermost(nuts.begin, True, 0).lower(settings, *start)
        advance = outermost(nuts.advance, target.surface.is_small, 0)
        if n_devices > 1:
            # Each chain uses every device, and two at once could wait for each other for ever.
            everywhere = on_every(n_devices)

            def shared(target: Any, state: Any, n: int) -> Any:
                return advance(settings, target, jax.device_put(state, everywhere), n)

            return cls(settings, begin.compile(), shared, False)
        lowered = advance.lower(settings, target, begin.out_info, 0)
        compiled_advance, compiled_begin = in_threads(lambda f: f.compile(), [lowered, begin])
        return cls(settings, compiled_begin, compiled_advance)

    @classmethod
    def uncompiled(cls, settings: nuts.Settings, of_theta: Callable[..., Any]) -> "Runner":
        """For an energy that Python computes. Each step then costs a few milliseconds more."""
        advance = partial(nuts.advance_in_python, settings, of_theta)
        return cls(settings, partial(outermost(nuts.begin, True, 0), settings), advance, False)

    def run(
        self, target: Any, starts: list[Start], draws: int, report: Callable[[int], Any]
    ) -> tuple[Any, Rows]:
        """The target in its final coordinates, and the draws after warm-up."""
        n, length = len(target.coordinates.centre), self.settings.warmup
        recent = np.zeros((len(starts), 0, n))
        for phase in range(PHASES):
            states = [self.begin(*start) for start in starts]
            states, rows = self._advance(target, states, length, report)
            # The first phase is half spent in getting there; the last only tunes the step size.
            recent = np.concatenate([recent, rows[:, 0 if phase else length // 2 :, :n]], axis=1)
            if phase < PHASES - 1:
                root = _covariance_root(recent)
                inverse = scipy.linalg.solve_triangular(root, np.eye(n), lower=True)
                metric = target.coordinates.metric @ root
                target = replace(target, coordinates=replace(target.coordinates, metric=metric))
                starts, recent = [_moved(s, root, inverse) for s in states], recent @ inverse.T
        return target, self._advance(target, states, draws, report)[1]

    def _advance(
        self, target: Any, states: list[Any], n: int, report: Callable[[int], Any]
    ) -> tuple[list[Any], Rows]:
        parts = []
        for done in range(0, n, nuts.STRETCH):
            size = min(nuts.STRETCH, n - done)

            def stretch(state: Any, size: int = size) -> tuple[Any, np.ndarray]:
                state, rows = self.advance(target, state, size)
                return state, np.asarray(rows, float)[:size]

            def every(stretch: Any = stretch, states: list[Any] = states) -> list[Any]:
                return jax.tree.leaves(
                    list((in_threads if self.side_by_side else map)(stretch, states))
                )

            shape = jax.tree.structure([(state, 0) for state in states])
            results = jax.tree.unflatten(shape, recorded(every, [done, size]))
            states = [state for state, _ in results]
            parts.append(np.stack([rows for _, rows in results]))
            report(size * len(states))
        return states, np.concatenate(parts, axis=1)


def _covariance_root(draws: Float[np.ndarray, "chain draw coefficient"]) -> np.ndarray:
    """Of the covariance within chains. With few draws, it stays near the metric in use."""
    n = draws.shape[-1]
    centred = (draws - draws.mean(axis=1, keepdims=True)).reshape(-1, n)
    size, products = len(centred) - len(draws), centred.T @ centred
    variances = (np.diag(products) + 10) / (size + 10)
    trust = size / (size + 2 * n)
    return np.linalg.cholesky(trust * products / max(size, 1) + (1 - trust) * np.diag(variances))


def _moved(state: Any, root: np.ndarray, inverse: np.ndarray) -> Start:
    z, slope, n = np.array(state.z), np.array(state.z_grad), len(root)
    z[:n], slope[:n] = inverse @ z[:n], slope[:n] @ root
    energy, key, step = jax.device_get(
        (state.potential_energy, state.rng_key, state.adapt_state.step_size)
    )
    return Start(z, energy, slope, key, step)
