"""Coefficients drawn around a maximum-likelihood fit."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from .._progress import progress_bar
from ..likelihood.plan import Plan
from ..models.design import Design
from .descent import lbfgs
from .objective import Objective
from .search import explore, weak_ridge

if TYPE_CHECKING:
    from .fitted import Fit

Thetas = Float[np.ndarray, "draw coefficient"]


def normal_draws(fit: "Fit", n: int, random: np.random.Generator) -> Thetas:
    """Directions in which the likelihood is flat stay at the estimate."""
    root = fit._design.basis @ fit._curvature.root
    steps, given = random.standard_normal((n, root.shape[1])) @ root.T, fit._given
    noise = random.standard_normal((n, len(given.mode))) @ given.root.T
    # The data fix an effect better than its SD or its normal, so it is the effect that is normal.
    effects, change = fit._design.effects, np.hstack([steps, steps @ given.slopes.T + noise])
    moved = effects.map(fit._point + 1e-30j * change)[:, fit.n_parameters : fit._design.size]
    thetas = fit.theta + steps
    return np.hstack([thetas, effects.normals_for(thetas, moved.real + 1e30 * moved.imag)])


def refit(design: Design, near: np.ndarray, random: np.random.Generator) -> float:
    """The maximum log-likelihood on new data, sought from `near`, and for classes widely."""
    objective, start = Objective.of(Plan.of(design)), design.whiten(near)
    origins = [lbfgs(replace(objective, ridge=weak_ridge(objective)), start, 1e-4).u]
    if design.model.mixtures > 1:
        origins += [start, *(basin.point.u for basin in explore(design, objective, random, 4)[:2])]
    best = min((lbfgs(objective, u, 1e-7) for u in origins), key=lambda point: point.value)
    return float(objective.penalty @ best.u**2 / 2 - best.value)


def bootstrap_draws(
    fit: "Fit", n: int, random: np.random.Generator, progress: bool | None
) -> tuple[Thetas, int]:
    """Refits to animals drawn with replacement, and how many cannot be trusted.

    Only the plan's weights change, so nothing is planned or compiled again.
    """
    design, plan = fit._design, Plan.of(fit._design)
    objective, start = Objective.of(plan), design.whiten(fit.theta)
    total = plan.counts.sum()
    size = max(1, round(total))
    thetas, failures = np.empty((n, design.size)), 0
    for k in progress_bar("Bootstrap", progress, range(n)):
        counts = random.multinomial(size, plan.counts / total) * (total / size)
        resampled = objective.on(plan.marginal(counts))
        # The ridge frees an estimate from a boundary on which this replicate has no maximum.
        inside = lbfgs(replace(resampled, ridge=weak_ridge(objective)), start, 1e-6)
        point = lbfgs(resampled, inside.u, 1e-10)
        stalled = np.abs(point.gradient).max(initial=0) > 1e-2 * max(1, (total / 1000) ** 0.5)
        # Where the replicate lacks a group altogether, only the ridge sets its coefficient.
        empty = (np.abs(np.linalg.eigvalsh(resampled.hessian(inside.u))) < 1e-9).sum()
        failures += stalled or empty > (fit.n_parameters - fit.rank)
        thetas[k] = np.append(design.basis @ point.u, resampled.conditional(point.u).mode)
    return thetas, int(failures)
