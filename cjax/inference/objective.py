"""The function that optimisers minimise, in standardised coordinates."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._compile import outermost
from .._errors import DataError, ModelError
from .._tables import pad
from ..hmm.filtering import forward
from ..likelihood.integrated import Fused
from ..likelihood.laplace import Conditional, Laplace
from ..likelihood.plan import Plan
from ..likelihood.summed import Summed
from ..likelihood.surface import Surface, Theta, curvature, per_history, value_and_gradient
from ..models.arrays import Animals
from ..models.chains import Chains
from ..models.design import Design
from ..models.priors import Prior
from .journal import recorded

Vector = Float[np.ndarray, " coefficient"]
Matrix = Float[np.ndarray, "coefficient coefficient"]

# Past this many steps, an exact Hessian takes seconds.
_COSTLY = 200_000


def _prior(prior: Prior, theta: Theta) -> tuple[Array, Theta]:
    return jax.value_and_grad(prior)(theta)


def precision() -> float:
    """The relative rounding error of compiled code."""
    return float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps)


@dataclass(frozen=True)
class Objective:
    """Minus the log-likelihood at `theta = basis @ u`, less any prior, plus two penalties.

    Attributes:
        centre, spread: Where searches start, and how widely.
        penalty: The model's own, which adds `penalty * u**2 / 2`.
        ridge: A search's, which pulls towards the centre in the same way.
    """

    surface: Surface
    basis: Float[np.ndarray, "padded coefficient"]
    centre: Vector
    spread: Vector
    penalty: Vector
    prior: Prior | None = None
    ridge: Vector | float = 0.0
    # Searches often come back to the point that they have just tried.
    _recent: dict[bytes, Any] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, plan: Plan, joint: bool = False) -> "Objective":
        """If `joint`, `u` ends with the shared effects' normals, and any others are zero."""
        design, n = plan.design, len(plan.design.names)
        surface, size = (plan.joint(), design.size) if joint else (plan.marginal(), n)
        basis = np.eye(design.length + getattr(surface, "n_normals", 0), size)
        basis[:n, :n], penalty = design.basis, np.zeros(size)
        for step in () if joint else design.steps:
            penalty[step.span] = step.step.rate.penalty
        centre, spread = (
            pad(design.whiten(design.start), size, 0, 0),
            pad(design.spread, size, 0, 0.3),
        )
        return cls(surface, basis, centre, spread, penalty)

    @property
    def roundoff(self) -> float:
        return 2000 if isinstance(self.surface, Laplace) else 20

    def on(self, surface: Surface) -> "Objective":
        return replace(self, surface=surface)

    def __call__(self, u: Vector) -> tuple[float, Vector]:
        value, gradient = self.at_theta(self.basis @ u)
        own, pull = self.penalty * u, self.ridge * (u - self.centre)
        value += float(own @ u + pull @ (u - self.centre)) / 2
        return value, gradient @ self.basis + own + pull

    def value(self, u: Vector) -> float:
        """For a single use, without prior or ridge."""
        if not isinstance(self.surface, Fused):
            return self(u)[0]
        # Its gradient would compile anew for each number of nodes, and its value does so faster.
        found = outermost(Fused.value, True)(self.surface, self.basis @ u)
        return float(self.penalty @ u**2 / 2 - found)

    def at_theta(self, theta: Vector) -> tuple[float, Vector]:
        """The value and gradient. Wherever either is not finite, the value is infinite."""
        value, gradient = map(np.asarray, self._evaluated(theta)[:2])
        if self.prior is not None:
            density, slope = map(np.asarray, outermost(_prior, True)(self.prior, theta))
            value, gradient = value + density, gradient + slope
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return np.inf, np.zeros_like(theta)
        return -float(value), -gradient.astype(float)

    def _compiled(self, function: Any) -> Any:
        if isinstance(self.surface, Summed):
            return getattr(Summed, function.__name__)
        return outermost(function, self.surface.is_small)

    def _evaluated(self, theta: Vector) -> Any:
        function = Laplace.everything if isinstance(self.surface, Laplace) else value_and_gradient
        if (found := self._recent.get(key := theta.tobytes())) is None:
            compiled = self._compiled(function)
            found = recorded(lambda: jax.tree.leaves(compiled(self.surface, theta)), theta)
            self._recent[key] = found
            if len(self._recent) > 64:
                del self._recent[next(iter(self._recent))]
        return found

    def conditional(self, u: Vector) -> Conditional:
        """The shared effects' normals, given the coefficients."""
        if not isinstance(self.surface, Laplace):
            return no_shared_effects(len(u))
        found = Conditional(*jax.device_get(self._evaluated(self.basis @ u)[2:]))
        return found._replace(slopes=found.slopes[:, : len(u)])

    def hessian(self, u: Vector) -> Matrix:
        """Without prior or ridge. It is exact, unless differences are far cheaper and as good."""
        if isinstance(self.surface, Laplace):
            h = precision() ** (1 / 4)
            return (self.differenced(u, h) + self.differenced(u, -h)) / 2
        # Raw years and their squares cancel in the predictor, which differences would magnify.
        square = self.basis[: len(u)]
        is_clean = (np.abs(np.linalg.inv(square)) @ np.abs(square)).max(initial=0) < 1e3
        if is_clean and self.surface.size > _COSTLY:
            # Only a direction that is nearly flat needs more digits than these.
            values = np.linalg.eigvalsh(matrix := self.differenced(u, 4 * precision() ** 0.5))
            if (values > 1e3 * precision() ** 0.5 * abs(self(u)[0])).all():
                return matrix
        elif is_clean and precision() < 1e-10:
            # Central differences have ten digits, and save compiling second derivatives.
            h = precision() ** (1 / 3)
            values = np.linalg.eigvalsh(
                matrix := (self.differenced(u, h) + self.differenced(u, -h)) / 2
            )
            if (values > 1e-4 * max(abs(self(u)[0]), values.max(initial=0))).all():
                return matrix
        theta, times = self.basis @ u, self._compiled(curvature)
        matrix = self._assembled([-np.asarray(times(self.surface, theta, x)) for x in self.basis.T])
        # Second derivatives overflow sooner than first ones, at an extreme node.
        return matrix if np.isfinite(matrix).all() else self.differenced(u, precision() ** 0.4)

    def differenced(self, u: Vector, h: float) -> Matrix:
        theta = self.basis @ u
        here = self.at_theta(theta)[1]
        return self._assembled([(self.at_theta(theta + h * x)[1] - here) / h for x in self.basis.T])

    def _assembled(self, columns: list[np.ndarray]) -> Matrix:
        matrix = np.reshape(columns, self.basis.T.shape) @ self.basis
        return (matrix + matrix.T) / 2 + np.diag(self.penalty)


def no_shared_effects(n: int) -> Conditional:
    return Conditional(np.zeros(0), np.zeros((0, n)), np.zeros((0, 0)))  # type: ignore[arg-type]


def require_information(design: Design) -> None:
    data = design.data
    if not design.names and (data.first == data._end).all():
        raise DataError(
            "Every animal was first caught on the last occasion, or removed at first capture, so "
            "the data say nothing of any rate. Give histories of animals that were released."
        )


def require_possible(plan: Plan, objective: Objective) -> None:
    """Name a history that no coefficients can make possible."""
    design, start = plan.design, objective.basis @ objective.centre
    if np.isfinite(objective(objective.centre)[0]):
        return
    values = np.asarray(per_history(plan.joint(), plan.totals, start))
    rows = np.flatnonzero(np.isneginf(values) & (design.data.counts > 0))
    if not len(rows):
        raise ModelError(
            "The likelihood or the prior is not finite at the starting values. Check the "
            "fixed values, the priors, any function, and the covariates for extreme numbers."
        )
    typical = jnp.zeros((1, len(design.effects.dimensions)))
    arrays = Chains.of(design).arrays(Animals.personal(design, rows[:1]), start, typical)
    occasion = int(np.argmin(forward(*(array[0] for array in arrays)).scales > 0))
    others = f" So are {len(rows) - 1} more." if len(rows) > 1 else ""
    raise DataError(
        f"{design.data._place(rows[0], occasion)}: the history "
        f"{design.data[rows[:1]].to_strings()[0]} is impossible under this model from here on."
        f"{others} Correct the history, or free the fixed rate that rules it out."
    )
