"""`fit`: maximum likelihood."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import optax
import pandas as pd

from .._errors import ModelError, warn, whole_number
from ..data import Histories
from ..likelihood.plan import Plan
from ..models import Model
from ..models.design import Design
from .adequacy import refined
from .descent import Curvature, Point, lbfgs, newton, with_optimizer
from .diagnosis import Loose, separable
from .fitted import Fit
from .objective import Objective, require_information, require_possible
from .search import Basin, add_to, explore, has_isolated_optima, relabeller
from .variances import on_boundary

_MOST_OPTIMA = 6


def fit(
    model: Model,
    data: Histories,
    *,
    start: Mapping[str, float] | Any = None,
    starts: int | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_iterations: int = 2000,
    seed: int = 0,
    nodes: int | None = None,
) -> Fit:
    """Fit a model by maximum likelihood.

    It warns of estimates on a boundary, of confounded parameters, and if it did not converge.

    Args:
        start: Link-scale coefficients, by name or as a vector, to start from.
        starts: How many random starts. By default a few, and more if they end in different
            places; none if `start` is given.
        optimizer: Any optax optimiser, in place of L-BFGS. It sees standardised coefficients and
            the mean over animals. Newton's method finishes either way.
        max_iterations: The limit on each run of the optimiser.
        seed: Seeds the random starts.
        nodes: Gauss-Hermite nodes for each of an animal's own effects. By default, nodes are added
            until more change nothing.
    """
    random = np.random.default_rng(whole_number("seed", seed, 0))
    starts = None if starts is None else whole_number("starts", starts)
    limit = whole_number("max_iterations", max_iterations)
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise ModelError(
            f"optimizer={optimizer!r} is not valid. Give one such as optax.adam(0.05)."
        )
    plan = Plan.of(Design.of(model, data, nodes=nodes))
    design, objective = plan.design, Objective.of(plan)
    given = None if start is None else design.whiten(design.vector(start, "start"))
    require_information(design)
    require_possible(plan, objective)

    def descend(objective: Objective, u: np.ndarray) -> Point:
        return own(objective, u) if own else lbfgs(objective, u, 1e-10, limit)

    own = None
    if optimizer is not None and design.names:
        own = with_optimizer(optimizer, float(data.counts.sum()), limit)
    found = []
    if given is None or starts is not None:
        found = explore(plan, objective, random, starts, own, limit)
    n_starts = sum(basin.starts for basin in found) + (given is not None)
    origins = [(basin.point.u, basin.starts) for basin in found[:_MOST_OPTIMA]]
    basins: list[Basin] = []
    relabel, isolated = relabeller(design, objective), has_isolated_optima(design)
    for u, count in origins + ([] if given is None else [(given, 1)]):
        add_to(basins, Basin(relabel(descend(objective, u)), count), 1e-3, isolated)
    if not np.isfinite(basins[0].point.value):
        raise ModelError("The likelihood is zero at start. Give less extreme coefficients.")

    coarse, (plan, best, error) = plan, refined(plan, basins[0].point, descend)
    design, objective = plan.design, Objective.of(plan)
    point, curvature, loose, converged = finish(design, objective, best)
    optima = [Basin(point, basins[0].starts)]
    for basin in basins[1:]:
        # The user's optimiser may have stopped short, which is no optimum to report.
        again = own or plan is not coarse
        end = (
            relabeller(design, objective)(lbfgs(objective, basin.point.u, 1e-10, limit))
            if again
            else basin.point
        )
        add_to(optima, Basin(end, basin.starts), 1e-3, isolated and not curvature.flat.any())
    if optima[0].point.value < point.value - 1e-6:
        point, curvature, loose, converged = finish(design, objective, optima[0].point)
        optima[0].point = point
    table = [(objective.penalty @ b.point.u**2 / 2 - b.point.value, b.starts) for b in optima]
    # A penalised coefficient counts for less than one.
    shrunk = objective.penalty @ (curvature.root**2).sum(axis=1)
    result = Fit(
        _design=design,
        theta=design.basis @ point.u,
        log_likelihood=float(table[0][0]),
        rank=int(np.ceil(separable(plan, curvature, loose, random) - shrunk)),
        converged=converged,
        boundaries=loose.boundaries | on_boundary(design, design.basis @ point.u),
        confounded=loose.confounded,
        optima=pd.DataFrame(table, columns=["log_likelihood", "starts"]),
        _n_starts=n_starts,
        _curvature=curvature,
        _conditional=objective.conditional(point.u),
        quadrature_error=error,
    )
    for message in result.warnings:
        warn(message)
    return result


def finish(
    design: Design, objective: Objective, point: Point
) -> tuple[Point, Curvature, Loose, bool]:
    """Converge, accepting a boundary only if moving inward does not improve the fit."""
    relabel = relabeller(design, objective)
    for _ in range(20):
        point, curvature, converged = newton(objective, point)
        if (relabelled := relabel(point)) is not point:
            point, curvature, converged = newton(objective, relabelled)
        loose = Loose.of(design, point.u, curvature, objective.conditional(point.u).mode)
        if (better := loose.better_inside(objective, point)) is None:
            return point, curvature, loose, converged
        last, point = point, lbfgs(objective, better.u, 1e-10)
    return last, curvature, loose, False
