"""The function that optimisers minimise, in standardised coordinates."""

from dataclasses import dataclass, replace

import jax
import numpy as np
from jaxtyping import Array, Float

from .._compile import outermost
from .._errors import DataError, ModelError
from .._tables import pad
from ..hmm.filtering import forward
from ..likelihood import kernel
from ..likelihood.kernel import Layout, Theta
from ..likelihood.likelihood import Totals, per_history
from ..likelihood.plan import Plan
from ..models.arrays import Animals
from ..models.design import Design
from ..models.priors import Prior
from ..models.tables import padded_length

Vector = Float[np.ndarray, " coefficient"]


def _prior(prior: Prior, theta: Theta) -> tuple[Array, Theta]:
    return jax.value_and_grad(prior)(theta)


def _curvature(layout: Layout, theta: Theta, direction: Theta) -> Float[Array, " coefficient"]:
    return jax.jvp(lambda x: kernel.value_and_gradient(layout, x)[1], (theta,), (direction,))[1]


@dataclass(frozen=True)
class Objective:
    """Minus the log-likelihood at `theta = basis @ u`, less any prior, plus `ridge * u**2 / 2`."""

    layout: Layout
    basis: Float[np.ndarray, "padded coefficient"]
    prior: Prior | None = None
    ridge: Vector | float = 0.0

    @classmethod
    def of(cls, plan: Plan) -> "Objective":
        basis = plan.design.basis
        return cls(plan.layout, pad(basis, padded_length(len(basis)), 0, 0))

    def on(self, layout: Layout) -> "Objective":
        return replace(self, layout=layout)

    def __call__(self, u: Vector) -> tuple[float, Vector]:
        value, gradient = self.at_theta(self.basis @ u)
        penalty = self.ridge * u
        return value + float(penalty @ u / 2), gradient @ self.basis + penalty

    def at_theta(self, theta: Vector) -> tuple[float, Vector]:
        """The value and gradient. Wherever either is not finite, the value is infinite."""
        compiled = outermost(kernel.value_and_gradient, self.layout.is_small)
        value, gradient = map(np.asarray, compiled(self.layout, theta))
        if self.prior is not None:
            density, slope = map(np.asarray, outermost(_prior, True)(self.prior, theta))
            value, gradient = value + density, gradient + slope
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return np.inf, np.zeros_like(theta)
        return -float(value), -gradient.astype(float)

    def hessian(self, u: Vector) -> Float[np.ndarray, "coefficient coefficient"]:
        """Of the likelihood's part alone; exact, and one column at a time to bound memory."""
        theta, times = self.basis @ u, outermost(_curvature, self.layout.is_small)
        columns = [np.asarray(times(self.layout, theta, column)) for column in self.basis.T]
        matrix = -np.reshape(columns, self.basis.T.shape) @ self.basis
        return (matrix + matrix.T) / 2


def require_information(design: Design) -> None:
    data = design.data
    if not design.names and (data.first == data._end).all():
        raise DataError(
            "Every animal was first caught on the last occasion, or removed at first capture, so "
            "the data say nothing of any rate. Give histories of animals that were released."
        )


def require_possible(plan: Plan, objective: Objective) -> None:
    """Name a history that no coefficients can make possible."""
    design, zero = plan.design, np.zeros(len(plan.design.names))
    if np.isfinite(objective(zero)[0]):
        return
    values = np.asarray(per_history(plan.layout, Totals.of(plan), zero))
    rows = np.flatnonzero(np.isneginf(values) & (design.data.counts > 0))
    if not len(rows):
        raise ModelError(
            "The likelihood or the prior is not finite with every coefficient at zero. Check the "
            "fixed values, the priors, and the covariates for extreme numbers."
        )
    arrays = Animals.of(design, rows[:1]).arrays(plan.layout.tables, objective.basis @ zero)
    occasion = int(np.argmin(forward(*(array[0] for array in arrays)).scales > 0))
    others = f" So are {len(rows) - 1} more." if len(rows) > 1 else ""
    raise DataError(
        f"{design.data._place(rows[0], occasion)}: the history "
        f"{design.data[rows[:1]].to_strings()[0]} is impossible under this model from here on."
        f"{others} Correct the history, or free the fixed rate that rules it out."
    )
