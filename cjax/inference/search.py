"""The search for every optimum, from many starts."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..likelihood.plan import Plan
from ..likelihood.summed import PlanOfParts
from ..models.design import Design
from ..models.relabelling import canonical
from .descent import Descent, Point, lbfgs
from .objective import Objective

# Starts when every one agrees, and when they do not.
_FEW, _SOME, _MANY = 3, 12, 48
# Larger plans are searched on a sample of their histories.
_MOST_STEPS, _SAMPLE = 200_000, 4_000


@dataclass
class Basin:
    """The best point that some starts reached, and how many did."""

    point: Point
    starts: int = 1


def add_to(basins: list[Basin], found: Basin, tolerance: float, isolated: bool = False) -> None:
    """Keep the basins in order, best first.

    Points of equal value are one basin, unless optima are `isolated` and these lie apart.
    """
    for basin in basins:
        apart = isolated and np.abs(basin.point.u - found.point.u).max(initial=0) > 0.5
        if abs(basin.point.value - found.point.value) < tolerance and not apart:
            basin.point = min(basin.point, found.point, key=lambda point: point.value)
            basin.starts += found.starts
            break
    else:
        basins.append(found)
    basins.sort(key=lambda basin: basin.point.value)


def weak_ridge(objective: Objective) -> np.ndarray:
    """A pull to the centre that keeps a descent off the links' flat ends, where it would stall."""
    return (6 * objective.spread) ** -2


def relabeller(design: Design, objective: Objective) -> Callable[[Point], Point]:
    """Gives a point its canonical labels, so that mirror images are one optimum."""
    relabel, n, size = canonical(design), len(design.names), len(objective.centre)

    def apply(point: Point) -> Point:
        theta = (objective.basis @ point.u)[:size]
        found = relabel(theta[None])[0]
        if (found == theta).all():
            return point
        return Point.at(objective, np.append(design.whiten(found[:n]), found[n:]))

    return apply


def has_isolated_optima(design: Design) -> bool:
    """A network has many sets of weights for one curve."""
    return not any(step.step.rate.function is not None for step in design.steps)


def explore(
    design: Design,
    objective: Objective,
    random: np.random.Generator,
    starts: int | None = None,
    descend: Descent | None = None,
    iterations: int = 1000,
) -> list[Basin]:
    """Descend from random starts; by default, from more of them if they end in several places."""
    isolated = has_isolated_optima(design)
    if descend is None and objective.prior is None:
        objective = replace(objective, ridge=weak_ridge(objective))
    basins: list[Basin] = []
    relabel = relabeller(design, objective)
    least = _FEW if len(design.model.states) == design.model.mixtures == 1 else _SOME
    for k in range(starts or (_MANY if isolated else _SOME)):
        if starts is None and k >= least and len(basins) == 1:
            break
        noise = (1.5 if k else 0.1) * random.standard_normal(len(objective.centre))
        u = objective.centre + objective.spread * noise
        point = descend(objective, u) if descend else lbfgs(objective, u, 1e-6, iterations)
        if np.isfinite(point.value):
            add_to(basins, Basin(relabel(point)), 0.01, isolated=isolated and descend is None)
    return basins or [Basin(Point.at(objective, objective.centre), 0)]


def is_large(plan: Plan) -> bool:
    if isinstance(plan, PlanOfParts):
        return True
    return plan.size > _MOST_STEPS and len(plan.rows) >= 2 * _SAMPLE


def sampled(plan: Plan, random: np.random.Generator) -> Plan:
    """The plan itself, or if it is large, a sample of its histories with the same weight."""
    if isinstance(plan, PlanOfParts):
        return sampled(Plan.of(plan.design), random)
    if not is_large(plan):
        return plan
    drawn = random.multinomial(_SAMPLE, plan.counts / plan.counts.sum())
    counts = drawn[drawn > 0] * plan.counts.sum() / _SAMPLE
    return plan.some(drawn > 0, counts)
