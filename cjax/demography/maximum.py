"""A regression's maximum, by the optimisers that fit capture-recapture models."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._compile import outermost
from ..inference.descent import Curvature, lbfgs, newton
from ..inference.objective import precision
from .mixed import Mixed, Normals, Padded
from .problem import Problem, Vector

# A standardised SD this small is zero.
_ZERO = 1e-4


def _everything(mixed: Mixed, theta: Padded, start: Normals) -> Any:
    return jax.value_and_grad(mixed.marginal, has_aux=True)(theta, start)


@dataclass
class Deviance:
    """Minus the standardised log-likelihood. Each search for the mode starts from the last."""

    mixed: Mixed
    embedding: Float[np.ndarray, "padded parameter"]
    roundoff: float = 2000
    _mode: Any = field(default=None)

    def __call__(self, u: Vector) -> tuple[float, Vector]:
        start = np.zeros(len(self.mixed.group_of)) if self._mode is None else self._mode
        compiled = outermost(_everything, self.mixed.is_small)
        (value, mode), gradient = jax.device_get(compiled(self.mixed, self.embedding @ u, start))
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return np.inf, np.zeros_like(u)
        self._mode = mode
        return -float(value), -gradient @ self.embedding

    def hessian(self, u: Vector) -> Float[np.ndarray, "parameter parameter"]:
        h = precision() ** (1 / 4)
        rows = [self(u + x)[1] - self(u - x)[1] for x in h * np.eye(len(u))]
        matrix = np.reshape(rows, (len(u), len(u))) / (2 * h)
        return (matrix + matrix.T) / 2


class Maximum(NamedTuple):
    u: Vector
    log_likelihood: float
    curvature: Curvature
    converged: bool


def maximise(
    problem: Problem, limit: int, kept: Bool[np.ndarray, " parameter"] | None = None
) -> Maximum:
    """With the parameters that are not `kept` held at zero."""
    p, r, k = problem.sizes
    kept = np.ones(p + r + k, bool) if kept is None else kept
    objective = Deviance(problem.mixed, problem.embedding[:, kept])
    start = np.repeat([0.0, 0.5], [p + r, k])
    point = lbfgs(objective, start[kept], 1e-6, limit)
    point, curvature, converged = newton(objective, point, min(limit - 1, 60))
    u, signs = np.zeros(len(kept)), np.ones(len(kept))
    u[kept] = point.u
    signs[p + r :] = np.where(u[p + r :] < 0, -1, 1)
    u[p + r :] *= np.abs(u[p + r :]) > _ZERO
    hessian = (curvature.vectors * curvature.values) @ curvature.vectors.T
    if problem.family.name == "gaussian":
        # The mean and the variances are orthogonal in expectation, as in least squares.
        hessian[:p, p:] = hessian[p:, :p] = 0
    curvature = Curvature(*np.linalg.eigh(hessian * np.outer(signs[kept], signs[kept])))
    converged = converged and bool(np.isfinite(point.value))
    return Maximum(signs * u + 0.0, problem.constant - point.value, curvature, converged)


def effects_at(problem: Problem, u: Vector) -> tuple[np.ndarray, np.ndarray]:
    """Each padded level's effect and conditional variance, in the user's units."""
    mixed = problem.mixed
    compiled = outermost(Mixed.effects, mixed.is_small)
    mode, variance = compiled(mixed, problem.embedding @ u, np.zeros(len(mixed.group_of)))
    return problem.unit * np.asarray(mode), problem.unit**2 * np.asarray(variance)
