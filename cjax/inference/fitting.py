"""`fit`: maximum likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import optax
import pandas as pd

from .._errors import ModelError, warn, whole_number
from .._files import PathLike
from ..data import Histories
from ..likelihood.plan import Plan
from ..likelihood.summed import Summed
from ..models import Model
from ..models.design import Design
from .adequacy import refined
from .descent import Curvature, Descent, Point, bfgs, lbfgs, newton, with_optimizer
from .diagnosis import Loose, separable
from .fitted import Fit
from .journal import checkpointed
from .objective import Objective, precision, require_information, require_possible
from .overall import Divided, estimated
from .search import Basin, add_to, explore, has_isolated_optima, is_large, relabeller, sampled
from .variances import on_boundary

_MOST_OPTIMA = 6


def fit(
    model: Model,
    data: Histories | Divided,
    *,
    start: Mapping[str, float] | Any = None,
    starts: int | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_iterations: int = 2000,
    seed: int = 0,
    nodes: int | None = None,
    checkpoint: PathLike | None = None,
) -> Fit:
    """Fit a model by maximum likelihood.

    It warns of estimates on a boundary, of confounded parameters, and if it did not converge.

    Args:
        start: Link-scale coefficients, by name or as a vector, to start from.
        starts: How many random starts. By default a few, and more if they end in different
            places; none if `start` is given.
        optimizer: Any optax optimiser, in place of L-BFGS. It sees standardised coefficients and
            the mean over animals. Newton's method finishes either way. With `Parts`, each of its
            steps sees one part, as a minibatch.
        max_iterations: The limit on each run of the optimiser.
        seed: Seeds the random starts.
        nodes: Gauss-Hermite nodes for each of an animal's own effects. By default, nodes are added
            until more change nothing.
        checkpoint: A file that records the work as it is done. The same call resumes from it.
    """

    def method(plan: Plan) -> Fit:
        with checkpointed(checkpoint, plan.design, "fit", seed):
            return maximise(plan, start, starts, optimizer, max_iterations, seed)

    result = estimated(model, data, nodes, method)
    for message in result.warnings:
        warn(message)
    return result


def maximise(
    design: Design | Plan,
    start: Any = None,
    starts: int | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_iterations: int = 2000,
    seed: int = 0,
) -> Fit:
    """As `fit`, with its warnings left unraised."""
    random = np.random.default_rng(whole_number("seed", seed, 0))
    starts = None if starts is None else whole_number("starts", starts)
    limit = whole_number("max_iterations", max_iterations)
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise ModelError(
            f"optimizer={optimizer!r} is not valid. Give one such as optax.adam(0.05)."
        )
    plan = design if isinstance(design, Plan) else Plan.of(design)
    data, nodes = plan.design.data, plan.design.nodes
    if nodes is None and plan.design.n_nodes and is_large(plan):
        # Here each node is dear, so start with few. The check adds any that are needed.
        plan = plan.with_nodes(plan.design.n_nodes // 2)
    design, objective = plan.design, Objective.of(plan)
    given = None if start is None else design.whiten(design.vector(start, "start"))
    require_information(design)
    require_possible(plan, objective)
    own = None
    if optimizer is not None and design.names:
        own = with_optimizer(optimizer, float(data.counts.sum()), limit)
    search = _Search(plan, own, limit, may_add_nodes=nodes is None)
    found = search.explore(random, starts) if given is None or starts is not None else []
    found += [] if given is None else [Basin(Point(given, np.inf, given))]
    optima, curvature, loose, converged, error = search.finish(found)

    design, point = search.plan.design, optima[0].point
    objective, theta = Objective.of(search.plan), design.basis @ point.u
    table = [(objective.penalty @ b.point.u**2 / 2 - b.point.value, b.starts) for b in optima]
    # A penalised coefficient counts for less than one.
    shrunk = objective.penalty @ (curvature.root**2).sum(axis=1)
    return Fit(
        _design=design,
        theta=theta,
        log_likelihood=float(table[0][0]),
        rank=int(np.ceil(separable(search.plan, curvature, loose, random) - shrunk)),
        converged=converged,
        boundaries=loose.boundaries | on_boundary(design, theta),
        confounded=loose.confounded,
        optima=pd.DataFrame(table, columns=["log_likelihood", "starts"]),
        _n_starts=search.n_starts + (given is not None),
        _curvature=curvature,
        _conditional=objective.conditional(point.u),
        quadrature_error=error,
        seed=int(seed),
    )


@dataclass
class _Search:
    """The plan gains nodes as the search finds that it needs them."""

    plan: Plan
    own: Descent | None
    limit: int
    may_add_nodes: bool
    n_starts: int = 0
    _sample: Objective | None = None

    def explore(self, random: np.random.Generator, starts: int | None) -> list[Basin]:
        sample = sampled(self.plan, random)
        objective = Objective.of(sample)
        found = explore(sample.design, objective, random, starts, self.own, self.limit)
        self._sample = None if sample is self.plan else objective
        self.n_starts = sum(basin.starts for basin in found)
        return found[:_MOST_OPTIMA]

    def _descend(self, objective: Objective, u: np.ndarray) -> Point:
        if self.own:
            point = self.own(objective, u)
            if not isinstance(objective.surface, Summed):
                return point
            u = point.u  # Batches leave noise, which exact steps remove.
        if self._sample is None:
            return lbfgs(objective, u, 1e-10, self.limit)
        return bfgs(objective, u, self._sample.differenced(u, precision() ** (1 / 3)), self.limit)

    def finish(self, found: list[Basin]) -> tuple[list[Basin], Curvature, Loose, bool, float]:
        """The optima, best first; and the best's curvature, loose cells, convergence and error."""
        coarse, objective = self.plan, Objective.of(self.plan)
        relabel, isolated = relabeller(coarse.design, objective), has_isolated_optima(coarse.design)
        basins: list[Basin] = []
        for basin in found:
            end = relabel(self._descend(objective, basin.point.u))
            add_to(basins, Basin(end, basin.starts), 1e-3, isolated)
        if not np.isfinite(basins[0].point.value):
            raise ModelError("The likelihood is zero at start. Give less extreme coefficients.")

        descend = self._descend if self.may_add_nodes else None
        self.plan, best, error = refined(coarse, basins[0].point, descend)
        design, objective = (
            self.plan.design,
            objective if self.plan is coarse else Objective.of(self.plan),
        )
        point, curvature, loose, converged = finish(design, objective, best)
        optima, relabel = [Basin(point, basins[0].starts)], relabeller(design, objective)
        for basin in basins[1:]:
            # The user's optimiser may have stopped short, which is no optimum to report.
            if self.own or self.plan is not coarse:
                basin.point = relabel(lbfgs(objective, basin.point.u, 1e-10, self.limit))
            add_to(optima, basin, 1e-3, isolated and not curvature.flat.any())
        if optima[0].point.value < point.value - 1e-6:
            optima[0].point, curvature, loose, converged = finish(
                design, objective, optima[0].point
            )
        else:
            optima[0].point = point
        return optima, curvature, loose, converged, error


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
