"""The likelihood of a regression with crossed random intercepts, by Laplace's method.

The group with most levels is "wide": its block of the Hessian is diagonal, so only the "narrow"
groups' Schur complement is factorised. For a Gaussian response the method is exact.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .families import Family

Normals = Float[Array, " level"]
Rows = Float[Array, " row"]
Padded = Float[Array, " padded"]


class Hessian(NamedTuple):
    """Of minus the joint log-density in the normals, factorised."""

    diagonal: Float[Array, " wide"]
    cross: Float[Array, "wide narrow"]  # Already divided by the diagonal.
    root: Float[Array, "narrow narrow"]

    def solve(self, right: Float[Array, "level column"]) -> Float[Array, "level column"]:
        wide, narrow = jnp.split(right, [len(self.diagonal)])
        narrow = jax.scipy.linalg.cho_solve((self.root, True), narrow - self.cross.T @ wide)
        return jnp.concatenate([wide / self.diagonal[:, None] - self.cross @ narrow, narrow])

    def log_determinant(self) -> Float[Array, ""]:
        return jnp.log(self.diagonal).sum() + 2 * jnp.log(jnp.diag(self.root)).sum()

    def variances(self) -> Normals:
        inverse = jax.scipy.linalg.cho_solve((self.root, True), jnp.eye(len(self.root)))
        wide = 1 / self.diagonal + ((self.cross @ inverse) * self.cross).sum(axis=1)
        return jnp.concatenate([wide, jnp.diag(inverse)])


class Mixed(eqx.Module):
    """Standardised and padded data. A padded row has weight zero.

    A parameter vector holds the coefficients of `columns`, those of the log SD in `spread`, and
    each group's signed SD. `level` numbers the wide group's levels first.
    """

    y: Rows
    weight: Rows
    offset: Rows
    columns: Float[Array, "row coefficient"]
    spread: Float[Array, "row spread"]
    level: Int[Array, "row group"]
    group_of: Int[Array, " level"]
    n_wide: int = eqx.field(static=True)
    family: Family = eqx.field(static=True)
    restricted: bool = eqx.field(static=True)

    @property
    def is_small(self) -> bool:
        return len(self.y) < 50_000

    def parts(self, theta: Padded) -> tuple[Rows, Rows, Normals]:
        """Each row's fixed predictor and log SD, and each level's SD."""
        p, r = self.columns.shape[1], self.spread.shape[1]
        beta, gamma, sds = jnp.split(theta, [p, p + r])
        return self.offset + self.columns @ beta, self.spread @ gamma, sds[self.group_of]

    def given(self, theta: Padded, normals: Normals) -> Float[Array, ""]:
        """The log-likelihood, were the normals known."""
        fixed, log_sd, sds = self.parts(theta)
        return self._density(self._predictor(fixed, sds, normals), log_sd)

    def marginal(self, theta: Padded, start: Normals) -> tuple[Float[Array, ""], Normals]:
        """The log-likelihood and the normals' mode. Its first derivative is exact."""
        fixed, log_sd, sds = parts = self.parts(theta)
        linear = self.family.name == "gaussian"
        mode = 0 * start if linear else self._mode(jax.lax.stop_gradient(parts), start)
        # At the mode a Newton step is zero, and its derivative is the mode's.
        step, hessian = self._newton(parts, mode)
        mode += step
        eta = self._predictor(fixed, sds, mode)
        hessian = hessian if linear else self._hessian(self._weights(eta, log_sd), sds)
        value = self._density(eta, log_sd) - (mode @ mode + hessian.log_determinant()) / 2
        if self.restricted:
            value -= self._log_information(hessian, self._weights(eta, log_sd), sds) / 2
        return value, mode

    def effects(self, theta: Padded, start: Normals) -> tuple[Normals, Normals]:
        """Each level's effect at its mode, and its conditional variance."""
        parts, mode = self.parts(theta), self.marginal(theta, start)[1]
        return parts[2] * mode, parts[2] ** 2 * self._newton(parts, mode)[1].variances()

    def _predictor(self, fixed: Rows, sds: Normals, normals: Normals) -> Rows:
        return fixed + (sds * normals)[self.level].sum(axis=1)

    def _density(self, eta: Rows, log_sd: Rows) -> Float[Array, ""]:
        if self.family.name == "gaussian":
            return -self.weight @ (((self.y - eta) * jnp.exp(-log_sd)) ** 2 / 2 + log_sd)
        return self.weight @ (self.y * eta - self.family.cumulant(eta))

    def _weights(self, eta: Rows, log_sd: Rows) -> Rows:
        return self.weight * jnp.exp(-2 * log_sd) * self.family.variance(eta)

    def _by_level(self, values: Float[Array, "row column"], sds: Normals) -> Array:
        totals = jnp.zeros((len(sds), values.shape[1])).at[self.level].add(values[:, None])
        return sds[:, None] * totals

    def _hessian(self, weights: Rows, sds: Normals) -> Hessian:
        n, narrow = self.n_wide, self.level[:, 1:] - self.n_wide
        pairs = jnp.zeros((len(sds), len(sds) - n))
        pairs = pairs.at[self.level[:, :, None], narrow[:, None]].add(weights[:, None, None])
        pairs *= jnp.outer(sds, sds[n:])
        diagonal = 1 + sds[:n] ** 2 * jnp.zeros(n).at[self.level[:, 0]].add(weights)
        cross = pairs[:n] / diagonal[:, None]
        schur = jnp.eye(len(sds) - n) + pairs[n:] - pairs[:n].T @ cross
        return Hessian(diagonal, cross, jnp.linalg.cholesky(schur))

    def _newton(self, parts: Any, normals: Normals) -> tuple[Normals, Hessian]:
        fixed, log_sd, sds = parts
        eta = self._predictor(fixed, sds, normals)
        scores = self.weight * jnp.exp(-2 * log_sd) * (self.y - self.family.mean(eta))
        hessian = self._hessian(self._weights(eta, log_sd), sds)
        return hessian.solve(self._by_level(scores[:, None], sds) - normals[:, None])[:, 0], hessian

    def _mode(self, parts: Any, start: Normals) -> Normals:
        fixed, log_sd, sds = parts
        tolerance = jnp.finfo(start.dtype).eps ** 0.4

        def joint(normals: Normals) -> Array:
            eta = self._predictor(fixed, sds, normals)
            return self._density(eta, log_sd) - normals @ normals / 2

        def improve(carry: Any) -> Any:
            k, normals, _ = carry
            step, value = self._newton(parts, normals)[0], joint(normals)
            floor = value - tolerance * (1 + jnp.abs(value))
            length = jax.lax.while_loop(
                lambda x: ~(joint(normals + x * step) >= floor) & (x > 1e-9), lambda x: x / 2, 1.0
            )
            return k + 1, normals + length * step, jnp.abs(step).max()

        carry = (0, start, jnp.full((), jnp.inf, start.dtype))
        _, mode, moved = jax.lax.while_loop(
            lambda c: (c[0] < 200) & (c[2] > tolerance), improve, carry
        )
        return jnp.where(moved <= tolerance, mode, jnp.nan)

    def _log_information(self, hessian: Hessian, weights: Rows, sds: Normals) -> Float[Array, ""]:
        """REML integrates over the fixed coefficients too, which costs this log-determinant."""
        weighted = weights[:, None] * self.columns
        shared = self._by_level(weighted, sds)
        unused = jnp.diag(1.0 * (self.columns == 0).all(axis=0))
        information = self.columns.T @ weighted - shared.T @ hessian.solve(shared) + unused
        return 2 * jnp.log(jnp.diag(jnp.linalg.cholesky(information))).sum()
