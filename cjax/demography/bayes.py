"""A regression's posterior, by the sampler of capture-recapture models."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from .._compile import outermost
from .._progress import progress_bar
from ..inference import nuts
from ..inference.chains import PHASES, Runner, Start, statistics_of
from ..inference.coordinates import Coordinates
from ..inference.descent import lbfgs
from ..inference.objective import Vector
from .maximum import Deviance, effects_at
from .mixed import Mixed
from .problem import Problem

PRIORS = (
    "Normal(0, 2.5) on orthonormal columns and on the log SD, and half-Normal(0, 2.5) on each "
    "group's SD, with a Gaussian response standardised"
)
_SD = 2.5


class _Target(eqx.Module):
    """Minus the log posterior. A Gaussian response's effects are integrated out exactly.

    Otherwise the narrow groups' normals follow the parameters, under the dense metric, and the
    wide group's come last.
    """

    surface: Mixed
    embedding: Float[Array, "padded parameter"]
    prior_mean: Float[Array, " dense"]
    prior_sd: Float[Array, " dense"]
    coordinates: Coordinates
    n_wide: int = eqx.field(static=True)

    def __call__(self, z: Float[Array, " coordinate"]) -> Float[Array, ""]:
        def log_posterior(x: Array) -> Array:
            dense, mixed = x[: len(self.prior_sd)], self.surface
            theta, normals = self.embedding @ x[: self.embedding.shape[1]], self.normals(x)
            linear = mixed.family.name == "gaussian"
            value = mixed.marginal(theta, normals)[0] if linear else mixed.given(theta, normals)
            return value - jnp.sum(((dense - self.prior_mean) / self.prior_sd) ** 2) / 2

        return -self.coordinates.log_density(log_posterior, z)

    def normals(self, x: Array) -> Float[Array, "*draw level"]:
        n, mixed = len(self.prior_sd), self.surface
        narrow, wide = x[..., self.embedding.shape[1] : n], x[..., n:]
        normals = jnp.zeros((*x.shape[:-1], len(mixed.group_of))).at[..., : self.n_wide].set(wide)
        return normals.at[..., mixed.n_wide : mixed.n_wide + narrow.shape[-1]].set(narrow)


def _energy(target: _Target, z: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(target.__call__)(z)


def _prior(problem: Problem) -> tuple[Vector, Vector]:
    (p, r, k), y = problem.sizes, problem.y - problem.offset
    if problem.family.name != "gaussian":
        return np.zeros(p + k), np.full(p + k, _SD)
    flat = np.append(problem.least_squares(np.full(len(y), y.mean())), problem.centre[p:])
    wide = _SD * max(1.0, y.std() / problem.unit)
    return np.linalg.solve(problem.basis, flat - problem.centre), np.repeat(
        [wide, _SD, wide], [p, r, k]
    )


def _target(problem: Problem) -> _Target:
    """Centred on the mode of the Laplace posterior, and scaled by its curvature."""
    (mean, sd), (p, r, k) = _prior(problem), problem.sizes

    class Penalised(Deviance):
        def __call__(self, u: Vector) -> tuple[float, Vector]:
            value, gradient = super().__call__(u)
            return value + np.sum(((u - mean) / sd) ** 2) / 2, gradient + (u - mean) / sd**2

    objective = Penalised(problem.mixed, problem.embedding)
    mode = lbfgs(objective, np.repeat([0.0, 0.5], [p + r, k]), 1e-4).u
    values, vectors = np.linalg.eigh(objective.hessian(mode))
    root = vectors / np.sqrt(np.abs(values).clip(1 / sd.max() ** 2)) @ vectors.T
    counts = np.zeros(2, int)
    for group, slot in zip(problem.groups, problem.layout[0], strict=True):
        counts[min(slot, 1)] += len(group.labels) * (problem.family.name != "gaussian")
    n_wide, zeros = int(counts[0]), np.zeros(counts[1])
    metric = scipy.linalg.block_diag(root, np.eye(len(zeros)) / 2)
    n = len(metric)
    coordinates = Coordinates(np.eye(n), np.zeros(n), np.append(mode, zeros), metric)  # type: ignore[arg-type]
    prior = np.append(mean, zeros), np.append(sd, zeros + 1)
    return _Target(problem.mixed, problem.embedding, *prior, coordinates, n_wide)  # type: ignore[arg-type]


def draw(
    problem: Problem,
    settings: nuts.Settings,
    chains: int,
    draws: int,
    random: np.random.Generator,
    progress: bool | None,
) -> tuple[Float[np.ndarray, "chain draw parameter"], np.ndarray, dict[str, np.ndarray]]:
    """The parameters, the padded levels' effects in each draw, and the sampler's statistics."""
    target, (p, r, k) = _target(problem), problem.sizes
    size, starts = len(target.prior_sd) + target.n_wide, []
    for z in random.standard_normal((chains, size)):
        energy, slope = map(np.asarray, outermost(_energy, True)(target, z))
        key = random.integers(2**32, size=2, dtype=np.uint32)
        starts.append(Start(z, energy, slope, key, np.array(0.1)))
    with progress_bar("Sampling", progress, chains * (PHASES * settings.warmup + draws)) as bar:
        found, rows = Runner.compile(settings, target, size).run(target, starts, draws, bar.update)
    x = found.coordinates.theta(rows[..., :size])[0]
    u = x[..., : p + r + k].reshape(-1, p + r + k)
    if problem.family.name == "gaussian" and k:
        # Each level's own spread is right, which is all that summaries of one level need.
        modes, variances = map(np.array, zip(*(effects_at(problem, one) for one in u), strict=True))
        effects = modes + np.sqrt(variances) * random.standard_normal(modes.shape)
    else:
        sds = (u @ problem.embedding.T)[:, -problem.mixed.level.shape[1] :]
        normals = np.asarray(target.normals(x.reshape(len(u), -1)))
        effects = sds[:, np.asarray(problem.mixed.group_of)] * normals
    u[:, p + r :] = np.abs(u[:, p + r :])
    thetas = (problem.centre + u @ problem.basis.T).reshape(chains, draws, -1)
    return thetas, effects, statistics_of(rows[..., size:], settings)
