"""Descent from one start: optax's L-BFGS or the user's optimiser, then Newton's method."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from .._compile import outermost
from .._errors import ModelError
from .._tables import pad, padded_size
from ..likelihood.summed import Summed
from ..likelihood.surface import Surface, log_likelihood
from .objective import Matrix, Objective, Vector, precision

# A longer step can land on the flat end of a link, where the gradient vanishes.
_LONGEST_STEP = 2.0
_FLAT_SLOPE = 1e-7

_LBFGS = optax.scale_by_lbfgs(memory_size=30)
_begin, _precondition = outermost(_LBFGS.init, True), outermost(_LBFGS.update, True)


class Smooth(Protocol):
    """What a descent needs. `roundoff` is the value's error, in units of the last place."""

    @property
    def roundoff(self) -> float: ...

    def __call__(self, u: Vector) -> tuple[float, Vector]: ...

    def hessian(self, u: Vector) -> Matrix: ...


class Point(NamedTuple):
    u: Vector
    value: float
    gradient: Vector

    @classmethod
    def at(cls, objective: Smooth, u: Vector) -> "Point":
        return cls(u, *objective(u))


Descent = Callable[[Objective, Vector], Point]


def rounding(objective: Smooth, value: float) -> float:
    """How far rounding alone can move the objective."""
    return objective.roundoff * precision() * max(1.0, abs(value))


def lbfgs(objective: Smooth, u: Vector, tolerance: float, iterations: int = 1000) -> Point:
    """Descend until a step would gain less than `tolerance`, twice running."""
    point, size = Point.at(objective, u), padded_size(len(u), least=32)
    state, small = None, 0
    for _ in range(iterations):
        if not point.gradient.any():
            break
        fresh = state is None
        here, gradient = (pad(x, size, 0, 0) for x in (point.u, point.gradient))
        step, state = _precondition(gradient, _begin(here) if fresh else state, here)
        step = -np.asarray(step, float)[: len(u)]
        gain = -point.gradient @ step
        small = small + 1 if 0 < gain < max(tolerance, rounding(objective, point.value)) else 0
        if small == 2:
            break
        following = _line_search(objective, point, step) if gain > 0 else None
        if following is None:
            if fresh or small:
                break
            state = None
            continue
        if (following.gradient - point.gradient) @ (following.u - point.u) <= 0:
            state = None
        point = following
    return point


def bfgs(objective: Smooth, u: Vector, hessian: Matrix, iterations: int) -> Point:
    """Descend from near an optimum, given a rough Hessian there. It takes a few gradients."""
    point = Point.at(objective, u)
    if not np.isfinite(point.value) or (np.linalg.eigvalsh(hessian) < 1).any():
        return lbfgs(objective, u, 1e-10, iterations)
    for _ in range(iterations):
        step = -np.linalg.solve(hessian, point.gradient)
        if -point.gradient @ step < 10 * rounding(objective, point.value):
            break
        if (following := _line_search(objective, point, step)) is None:
            return lbfgs(objective, point.u, 1e-10, iterations)
        moved, change = following.u - point.u, following.gradient - point.gradient
        if moved @ change > 0:
            pushed = hessian @ moved
            hessian = hessian + np.outer(change, change) / (moved @ change)
            hessian -= np.outer(pushed, pushed) / (moved @ pushed)
        point = following
    return point


def _line_search(objective: Smooth, start: Point, step: Vector) -> Point | None:
    """A point that meets the weak Wolfe conditions, or failing that the last that descends."""
    slope, longest = start.gradient @ step, _LONGEST_STEP / np.abs(step).max()
    low, high, length, found = 0.0, np.inf, min(1.0, longest), None
    for _ in range(25):
        trial = Point.at(objective, start.u + length * step)
        rise = trial.value - start.value
        if rise > 1e-4 * length * slope:
            high = length
            parabola = -slope * length**2 / (2 * (rise - slope * length))
            length = float(np.clip(parabola, low + (high - low) / 10, (low + high) / 2))
        elif trial.gradient @ step < 0.9 * slope and length < longest:
            low, found = length, trial
            length = min(3 * length, longest, (low + high) / 2)
        else:
            return trial
        if -slope * length < rounding(objective, start.value):
            break
    return found


def with_optimizer(optimizer: optax.GradientTransformation, scale: float, limit: int) -> Descent:
    """Descent by any optax optimiser, on the log-likelihood over `scale`, the number of animals."""
    solver = optax.with_extra_args_support(optimizer)

    @jax.jit
    def run(surface: Surface, basis: Array, penalty: Array, start: Array) -> Array:
        def loss(u: Array) -> Array:
            return (penalty @ u**2 / 2 - log_likelihood(surface, basis @ u)) / scale

        def step(carry: Any) -> Any:
            k, u, state, (best, lowest), _ = carry
            value, gradient = jax.value_and_grad(loss)(u)
            updates, state = solver.update(
                gradient, state, u, value=value, grad=gradient, value_fn=loss
            )
            record = jnp.where(value < lowest, u, best), jnp.fmin(value, lowest)
            return k + 1, u + updates, state, record, jnp.abs(gradient).max()

        endless = jnp.full((), jnp.inf, start.dtype)
        carry = (0, start, solver.init(start), (start, endless), endless)
        return jax.lax.while_loop(lambda c: (c[0] < limit) & (c[4] > 1e-7), step, carry)[3][0]

    def in_batches(objective: Objective, u: Any) -> Any:
        state, basis = solver.init(u), objective.basis
        for k in range(limit):
            slopes = objective.surface.mean_gradient(basis @ u, k) @ basis  # type: ignore[attr-defined]
            try:
                updates, state = solver.update(objective.penalty * u / scale - slopes, state, u)
            except TypeError:
                raise ModelError(
                    "This optimizer searches along a line, which minibatches do not allow. Give "
                    "one such as optax.adam(0.01), or none."
                ) from None
            u = u + np.asarray(updates) if np.isfinite(slopes).all() else u
        return u

    def descend(objective: Objective, u: Vector) -> Point:
        if isinstance(objective.surface, Summed):
            return Point.at(objective, in_batches(objective, u))
        found = run(objective.surface, objective.basis, objective.penalty, u)
        return Point.at(objective, np.asarray(found, float))

    return descend


class Curvature(NamedTuple):
    """The Hessian's eigenvalues and eigenvectors. Overdispersion inflates its covariance."""

    values: Vector
    vectors: Float[np.ndarray, "coefficient direction"]
    inflation: float = 1.0

    @property
    def threshold(self) -> float:
        return 1e-5 + 1e-11 * self.values.max(initial=0)

    @property
    def flat(self) -> np.ndarray:
        """The directions in which the data say nothing: boundaries and confounding."""
        return self.values < self.threshold

    @property
    def root(self) -> Float[np.ndarray, "coefficient direction"]:
        """`root @ root.T` is the covariance in the other directions."""
        return self.vectors[:, ~self.flat] / np.sqrt(self.values[~self.flat] / self.inflation)


def newton(objective: Smooth, point: Point, rounds: int = 60) -> tuple[Point, Curvature, bool]:
    """Converge tightly. Returns the point, its curvature, and whether it is a minimum."""
    for round_ in range(rounds + 1):
        curvature = Curvature(*np.linalg.eigh(objective.hessian(point.u)))
        start = point
        # A Hessian costs many gradients, so each serves for several steps.
        for _ in range(4 if round_ < rounds else 0):
            if (following := _newton_step(objective, point, curvature)) is None:
                break
            point = following
        if point is start and round_ < rounds:
            point = _leave_saddle(objective, point, curvature)
        moved = np.abs(point.u - start.u).max(initial=0)
        if moved == 0 or (moved < 1e-5 and curvature.values.min() > 1e3 * curvature.threshold):
            break
    along = point.gradient @ curvature.vectors
    remaining = np.where(
        curvature.flat, np.abs(along), along**2 / np.abs(curvature.values).clip(1e-300)
    )
    limit = max(1e-5, 100 * rounding(objective, point.value))
    is_minimum = remaining.sum() < limit and (curvature.values > -100 * curvature.threshold).all()
    return point, curvature, bool(is_minimum)


def _newton_step(objective: Smooth, point: Point, curvature: Curvature) -> Point | None:
    along, noise = point.gradient @ curvature.vectors, rounding(objective, point.value)
    along = np.where(curvature.flat & (np.abs(along) < _FLAT_SLOPE), 0, along)
    # With absolute eigenvalues the step descends even where the surface is not convex.
    lengths = np.clip(along / np.abs(curvature.values).clip(1e-9), -_LONGEST_STEP, _LONGEST_STEP)
    step, gain = -curvature.vectors @ lengths, along @ lengths
    if gain < 1e-18 or np.abs(step).max() < 1e-9:
        return None
    for length in 0.4 ** np.arange(12):
        trial = Point.at(objective, point.u + length * step)
        if trial.value < point.value - noise:
            return trial
        # Past the value's precision, only the gradient shows progress.
        steepness = np.linalg.norm(trial.gradient) / np.linalg.norm(point.gradient)
        if trial.value <= point.value + noise and steepness < 0.9:
            return trial
        if length * gain < noise:
            break
    return None


def _leave_saddle(objective: Smooth, point: Point, curvature: Curvature) -> Point:
    if not len(point.u) or curvature.values[0] > -curvature.threshold:
        return point
    lengths = (1.0, -1.0, 0.2, -0.2, 0.03, -0.03)
    trials = [Point.at(objective, point.u + k * curvature.vectors[:, 0]) for k in lengths]
    best = min(trials, key=lambda trial: trial.value)
    return best if best.value < point.value - rounding(objective, point.value) else point
