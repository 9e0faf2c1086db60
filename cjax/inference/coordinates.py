"""The coordinates in which NUTS moves.

A probability that the data leave near 0 or 1 has an exponential tail on the logit scale, which
costs long trajectories. Where each cell has its own value, its logit therefore grows as the square
of the sampled coordinate far from zero, which makes that tail normal. The Jacobian keeps the
posterior the same.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._tables import pad
from ..models.design import Design
from ..models.effects import module_of
from ..models.priors import own_cells

Vector = Float[np.ndarray, " coefficient"]

_BEND = 1.0


class Coordinates(eqx.Module):
    """`theta = cells @ (v * sqrt(1 + bend * v**2))`, where `v = centre + metric @ z`.

    Any further entries of `z` are standard normals of single animals, and follow `theta` unchanged.
    """

    cells: Float[Array, "padded coefficient"]
    bend: Float[Array, " coefficient"]
    centre: Float[Array, " coefficient"]
    metric: Float[Array, "coefficient coefficient"]

    @classmethod
    def of(cls, design: Design) -> "Coordinates":
        n = design.size
        cells, bend = np.eye(n), np.zeros(n)
        cells[: len(design.names), : len(design.names)] = design.basis
        for step in design.steps:
            if step.step.rate.link == "logit" and (found := own_cells(step)) is not None:
                cells[step.span, step.span], bend[step.span] = np.linalg.inv(found[0]), _BEND
        return cls(pad(cells, design.length, 0, 0), bend, np.zeros(n), np.eye(n))  # type: ignore[arg-type]

    def theta(self, z: Any) -> tuple[Any, Any]:
        """The coefficients, and each cell's slope in `v`. It takes NumPy or JAX arrays."""
        n, xp = len(self.bend), module_of(z)
        v = self.centre + z[..., :n] @ self.metric.T
        stretch = (1 + self.bend * v**2) ** 0.5
        theta = xp.concatenate([(v * stretch) @ self.cells.T, z[..., n:]], axis=-1)
        return theta, 2 * stretch - 1 / stretch

    def log_density(self, of_theta: Callable[[Array], Array], z: Array) -> Float[Array, ""]:
        theta, slopes = self.theta(z)
        return of_theta(theta) + jnp.log(slopes).sum() - jnp.sum(z[len(slopes) :] ** 2) / 2

    def inverse(self, theta: Vector) -> Vector:
        n = len(self.bend)
        logits = np.linalg.solve(np.asarray(self.cells)[:n], theta[:n])
        v = logits * np.sqrt(2 / (1 + np.sqrt(1 + 4 * self.bend * logits**2)))
        return np.linalg.solve(self.metric, v - self.centre)

    def energy(
        self, z: Vector, of_theta: Callable[[Vector], tuple[float, Vector]]
    ) -> tuple[float, Vector]:
        """Minus `log_density` and its gradient, from those of the coefficients."""
        theta, slopes = self.theta(z)
        value, gradient = of_theta(theta)
        (head, normals), (gradient, of_normals) = (
            np.split(z, [len(slopes)]),
            np.split(gradient, [len(self.cells)]),
        )
        v = self.centre + self.metric @ head
        square = self.bend * v**2
        of_jacobian = self.bend * v * (4 / (1 + 2 * square) - 1 / (1 + square))
        along_v = gradient @ self.cells * slopes - of_jacobian
        energy = value - np.log(slopes).sum() + normals @ normals / 2
        return energy, np.append(along_v @ self.metric, of_normals + normals)
