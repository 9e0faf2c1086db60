"""`sample`: the posterior, by NUTS."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from .._errors import ModelError, warn, whole_number
from .._files import PathLike
from .._progress import progress_bar
from .._tables import pad
from ..data import Histories
from ..likelihood.explicit import Explicit
from ..likelihood.plan import Plan
from ..likelihood.summed import Summed
from ..likelihood.surface import Surface
from ..models import Model
from ..models.design import Design
from ..models.priors import prior_of
from ..models.relabelling import canonical
from . import nuts
from .adequacy import error_over_draws
from .chains import PHASES, Runner, Start, settings_of, statistics_of
from .coordinates import Coordinates
from .descent import Point, lbfgs
from .drawn import Posterior
from .journal import checkpointed, recorded
from .objective import Objective, Vector, precision, require_information, require_possible
from .overall import Divided, estimated
from .search import Basin, add_to, explore, has_isolated_optima, relabeller, sampled

# A mode this far below the best, in log density, is given no chain.
_NEGLIGIBLE = 8.0


def sample(
    model: Model,
    data: Histories | Divided,
    *,
    seed: int = 0,
    chains: int = 4,
    warmup: int = 400,
    draws: int = 1000,
    target_accept: float = 0.85,
    max_tree_depth: int = 10,
    progress: bool | None = None,
    nodes: int | None = None,
    checkpoint: PathLike | None = None,
) -> Posterior:
    """Draw from the posterior with NumPyro's NUTS. It warns if the diagnostics are bad.

    Args:
        seed: The same seed gives the same draws.
        chains: They run side by side, on as many cores as there are.
        warmup: Steps of adaptation in each chain, which are discarded.
        draws: Draws kept from each chain.
        target_accept: Nearer one means smaller steps and fewer divergences.
        max_tree_depth: A draw takes at most two to this power steps.
        progress: Whether to show a bar on stderr; by default, on a terminal.
        nodes: Gauss-Hermite nodes for each of an animal's own effects. The draws are checked
            against more.
        checkpoint: A file that records the work as it is done. The same call resumes from it, and
            gives the draws that an unbroken run would.
    """
    seed = whole_number("seed", seed, 0)
    chains, draws = whole_number("chains", chains), whole_number("draws", draws, 4)
    settings = settings_of(warmup, target_accept, max_tree_depth)
    options = settings, chains, draws, seed, progress, checkpoint
    result = estimated(model, data, nodes, lambda plan: _sample(plan, *options))
    for message in result.warnings:
        warn(message)
    return result


def _sample(
    plan: Plan,
    settings: nuts.Settings,
    chains: int,
    draws: int,
    seed: int,
    progress: bool | None,
    checkpoint: PathLike | None,
) -> Posterior:
    random = np.random.default_rng(seed)
    design, n = plan.design, len(plan.design.names)
    require_information(design)
    if not n:
        raise ModelError("Every rate is fixed, so there is nothing to sample. Use cjax.fit.")
    prior, priors = prior_of(design)
    objective = replace(Objective.of(plan, joint=True), prior=jax.device_put(prior))
    target = nuts.Target(objective.surface, objective.prior, Coordinates.of(design))  # type: ignore[arg-type]
    size = design.size + len(objective.basis) - design.length

    with (
        checkpointed(checkpoint, design, "sample", seed, chains, settings),
        progress_bar("Sampling", progress, chains * (PHASES * settings.warmup + draws)) as bar,
        ThreadPoolExecutor(1) as pool,
    ):
        # The sampler compiles while the modes are found.
        if isinstance(objective.surface, Summed):
            runner = pool.submit(Runner.uncompiled, settings, objective.at_theta)
        else:
            runner = pool.submit(Runner.compile, settings, target, size, plan.n_devices)
        require_possible(plan, objective)
        prepare = partial(_prepared, plan, objective, target.coordinates, chains, random)
        centre, metric, *parts = recorded(prepare, 0)
        centred = replace(target.coordinates, centre=centre, metric=metric)  # type: ignore[arg-type]
        target = replace(target, coordinates=centred)
        starts = [Start(*own) for own in zip(*parts, strict=True)]
        target, rows = runner.result().run(target, starts, draws, bar.update)

    statistics = statistics_of(rows[..., size:], settings)
    found = target.coordinates.theta(rows[..., :size].reshape(-1, size))[0]
    flat = canonical(design)(_with_normals(design, objective.surface, found))
    thetas, error = flat[:, :n].reshape(chains, draws, n), error_over_draws(plan, flat)
    extras: Any = {"_latent": flat[:, n:], "_quadrature_error": error, "seed": int(seed)}
    return Posterior(design, thetas.mean(axis=(0, 1)), thetas, priors, statistics, **extras)


def _prepared(
    plan: Plan, objective: Objective, plain: Coordinates, chains: int, random: np.random.Generator
) -> list[Any]:
    """The sampler's centre and metric, then each part of a `Start` for all chains."""
    modes = [objective.basis @ mode.u for mode in _modes(plan, objective, random)]
    centred = _centred(plain, objective, modes[0])
    starts = [_dispersed(centred, objective, modes[k % len(modes)], random) for k in range(chains)]
    return [centred.centre, centred.metric, *map(np.stack, zip(*starts, strict=True))]


def _with_normals(design: Design, surface: Surface, padded: np.ndarray) -> np.ndarray:
    """The parameters, then any normals of each row, from the draws as sampled."""
    if not isinstance(surface, Explicit):
        return padded[:, : design.size]
    normals = jax.jit(lambda s, x: jax.lax.map(s.normals, x))(surface, padded[:, design.length :])
    return np.hstack([padded[:, : design.size], np.reshape(normals, (len(padded), -1))])


def _modes(plan: Plan, objective: Objective, random: np.random.Generator) -> list[Point]:
    """The modes that matter, best first. A chain in each lets R-hat show that they differ."""
    basins: list[Basin] = []
    design, relabel = plan.design, relabeller(plan.design, objective)
    for basin in explore(design, objective.on(sampled(plan, random).joint()), random)[:4]:
        point = relabel(lbfgs(objective, basin.point.u, 1e-6))
        add_to(basins, Basin(point), 0.01, has_isolated_optima(design))
    return [b.point for b in basins if b.point.value < basins[0].point.value + _NEGLIGIBLE]


def _centred(coordinates: Coordinates, objective: Objective, mode: Vector) -> Coordinates:
    """Centred on a mode, and scaled by its curvature, for which differences are good enough."""
    coordinates = replace(coordinates, centre=coordinates.inverse(mode))  # type: ignore[arg-type]
    n, h = len(coordinates.centre), precision() ** (1 / 3)
    steps = pad(h * np.eye(n + 1, n), n + len(mode) - len(coordinates.cells), 1, 0)
    slopes = np.array([coordinates.energy(z, objective.at_theta)[1][:n] for z in steps])
    hessian = (slopes[:-1] - slopes[-1]) / h
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    # The symmetric root does not depend on the signs that the eigenvectors happen to have.
    return replace(coordinates, metric=vectors / np.sqrt(np.abs(values).clip(0.1)) @ vectors.T)


def _dispersed(
    coordinates: Coordinates, objective: Objective, mode: Vector, random: np.random.Generator
) -> Start:
    """A start wider than the posterior, but not so far out as to fall into another basin."""
    normals = random.standard_normal(len(mode) - len(coordinates.cells))
    centre = np.append(coordinates.inverse(mode), normals)
    ceiling = coordinates.energy(centre, objective.at_theta)[0] + 4 * len(coordinates.centre) + 8
    step = np.append(2 * random.standard_normal(len(coordinates.centre)), 0 * normals)
    while (found := coordinates.energy(centre + step, objective.at_theta))[0] > ceiling:
        step = 0.7 * step
    key = random.integers(2**32, size=2, dtype=np.uint32)
    return Start(centre + step, np.array(found[0]), found[1], key, np.array(0.3))
