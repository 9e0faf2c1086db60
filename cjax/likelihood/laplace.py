"""Laplace's approximation to the integral over the effects that animals share."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from .surface import Surface, Theta, curvature, value_and_gradient
from .totals import Totals


class Mode(NamedTuple):
    """The most probable normals given theta, and the joint likelihood's derivatives there."""

    normals: Float[Array, " shared"]
    height: Float[Array, ""]
    gradient: Theta
    hessian: Float[Array, "shared coefficient"]


class Conditional(NamedTuple):
    """Given theta + d, the normals are about `mode + slopes @ d + root @ standard normal`."""

    mode: Float[Any, " shared"]
    slopes: Float[Any, "shared coefficient"]
    root: Float[Any, "shared shared"]


class Laplace(Surface):
    """The normals are those of the `joint` likelihood's parameters that follow the first `n`."""

    joint: Surface
    n: int = eqx.field(static=True)
    n_shared: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.joint.size

    @property
    def _own(self) -> slice:
        return slice(self.n, self.n + self.n_shared)

    def _placed(self, theta: Theta, normals: Array) -> Theta:
        return theta.at[self._own].set(normals)

    def _precision(self, mode: Mode) -> Float[Array, "shared shared"]:
        return jnp.eye(self.n_shared, dtype=mode.hessian.dtype) - mode.hessian[:, self._own]

    def _mode(self, theta: Theta) -> Mode:
        """Newton's method, which halves a step that does not climb."""
        axes = jnp.eye(len(theta), dtype=theta.dtype)[self._own]
        eps = float(jnp.finfo(theta.dtype).eps)

        def at(normals: Array) -> Mode:
            point = self._placed(theta, normals)

            def along(axis: Theta) -> tuple[Array, Theta, Theta]:
                found, slopes = jax.jvp(
                    lambda x: value_and_gradient(self.joint, x), (point,), (axis,)
                )
                return *found, slopes[1]

            values, gradients, hessian = jax.lax.map(along, axes)
            return Mode(normals, values[0] - normals @ normals / 2, gradients[0], hessian)

        def newton(mode: Mode) -> Array:
            precision, slope = self._precision(mode), mode.gradient[self._own] - mode.normals
            root = jnp.linalg.cholesky(precision)
            # Where the surface is not concave, each row's size bounds its curvature.
            safe = slope / jnp.maximum(jnp.abs(precision).sum(axis=1), 1)
            step = jnp.where(jnp.isfinite(root).all(), cho_solve((root, True), slope), safe)
            return step / jnp.maximum(1, jnp.abs(step).max() / 3)

        def climb(carry: tuple[Mode, Array, Array]) -> tuple[Mode, Array, Array]:
            best, step, k = carry
            trial = at(best.normals + step)
            better = (k == 0) | (trial.height >= best.height - 100 * eps * jnp.abs(best.height))
            best = jax.tree.map(lambda a, b: jnp.where(better, a, b), trial, best)
            return best, jnp.where(better, newton(trial), step / 2), k + 1

        def unsettled(carry: tuple[Mode, Array, Array]) -> Array:
            return (carry[2] == 0) | ((jnp.abs(carry[1]).max() > eps**0.68) & (carry[2] < 200))

        zero = jnp.zeros(self.n_shared, theta.dtype)
        start = Mode(zero, jnp.zeros((), theta.dtype), jnp.zeros_like(theta), jnp.zeros_like(axes))
        best, step, _ = jax.lax.while_loop(unsettled, climb, (start, zero, jnp.zeros((), int)))
        return best._replace(height=jnp.where(jnp.abs(step).max() < eps**0.4, best.height, jnp.nan))

    def _approximation(self, theta: Theta) -> tuple[Float[Array, ""], Mode, Conditional]:
        mode = self._mode(theta)
        lower = jnp.linalg.cholesky(self._precision(mode))
        root = solve_triangular(lower, jnp.eye(self.n_shared, dtype=lower.dtype), lower=True).T
        slopes = (root @ root.T @ mode.hessian).at[:, self._own].set(0)
        value = mode.height - jnp.log(jnp.diag(lower)).sum()
        return value, mode, Conditional(mode.normals, slopes, root)

    def value(self, theta: Theta) -> Float[Array, ""]:
        return self._approximation(theta)[0]

    def value_and_gradient(self, theta: Theta) -> tuple[Float[Array, ""], Theta]:
        return self.everything(theta)[:2]

    def everything(self, theta: Theta) -> tuple[Float[Array, ""], Theta, Conditional]:
        value, mode, given = self._approximation(theta)
        point, h = self._placed(theta, mode.normals), float(jnp.finfo(theta.dtype).eps) ** (1 / 4)

        # The log determinant's gradient sums third derivatives along the root's columns. Each is
        # a central difference of exact second ones, which compiles several times faster.
        def bend(column: Array) -> Theta:
            direction = self._placed(jnp.zeros_like(theta), column)
            return curvature(self.joint, point + h * direction, direction)

        bends = jax.lax.map(bend, jnp.concatenate([given.root.T, -given.root.T]))
        of_determinant = bends.sum(axis=0) / (4 * h)
        gradient = mode.gradient + of_determinant + of_determinant[self._own] @ given.slopes
        return value, gradient.at[self._own].set(0), given

    def histories(self, totals: Totals, theta: Theta) -> Float[Array, " history"]:
        """Given the most probable shared effects."""
        given = self._approximation(jax.lax.stop_gradient(theta))[2]
        normals = given.mode + given.slopes @ (theta - jax.lax.stop_gradient(theta))
        return self.joint.histories(totals, self._placed(theta, normals))
