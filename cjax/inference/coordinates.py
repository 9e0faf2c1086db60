"""The coordinates in which NUTS moves.

A probability that the data leave near 0 or 1 has a long tail on the logit scale, which costs long
trajectories. Where each cell has its own value, its logit is therefore a cubic in the sampled
coordinate, which draws both tails in. The Jacobian keeps the posterior the same.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._tables import pad
from ..models.design import Design
from ..models.priors import own_cells
from ..models.tables import padded_length

Vector = Float[np.ndarray, " coefficient"]

_CUBIC = 0.1


class Coordinates(eqx.Module):
    """`theta = cells @ (v + cubic * v**3)`, where `v = centre + metric @ z`."""

    cells: Float[Array, "padded coefficient"]
    cubic: Float[Array, " coefficient"]
    centre: Float[Array, " coefficient"]
    metric: Float[Array, "coefficient coefficient"]

    @classmethod
    def of(cls, design: Design) -> "Coordinates":
        n = len(design.names)
        cells, cubic = design.basis.copy(), np.zeros(n)
        for step in design.steps:
            if step.step.rate.link == "logit" and (found := own_cells(step)) is not None:
                cells[step.span, step.span], cubic[step.span] = np.linalg.inv(found[0]), _CUBIC
        return cls(pad(cells, padded_length(n), 0, 0), cubic, np.zeros(n), np.eye(n))  # type: ignore[arg-type]

    def theta(self, z: Any) -> tuple[Any, Any]:
        """The coefficients, and the slope of each cubic. It takes NumPy or JAX arrays."""
        v = self.centre + z @ self.metric.T
        return (v + self.cubic * v**3) @ self.cells.T, 1 + 3 * self.cubic * v**2

    def log_density(self, of_theta: Callable[[Array], Array], z: Array) -> Float[Array, ""]:
        theta, slopes = self.theta(z)
        return of_theta(theta) + jnp.log(slopes).sum()

    def inverse(self, theta: Vector) -> Vector:
        n, cubic = len(self.cubic), np.asarray(self.cubic)
        v = value = np.linalg.solve(np.asarray(self.cells)[:n], theta[:n])
        for _ in range(50):
            v = v - (v + cubic * v**3 - value) / (1 + 3 * cubic * v**2)
        return np.linalg.solve(self.metric, v - self.centre)

    def energy(
        self, z: Vector, of_theta: Callable[[Vector], tuple[float, Vector]]
    ) -> tuple[float, Vector]:
        """Minus `log_density` and its gradient, from those of the coefficients."""
        theta, slopes = self.theta(z)
        value, gradient = of_theta(theta)
        bend = 6 * self.cubic * (self.centre + self.metric @ z) / slopes
        return value - np.log(slopes).sum(), (gradient @ self.cells * slopes - bend) @ self.metric
