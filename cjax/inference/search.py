"""The search for every optimum, from many starts."""

from dataclasses import dataclass, replace

import numpy as np

from ..likelihood.plan import Plan
from ..models.design import Design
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


def weak_ridge(design: Design) -> np.ndarray:
    """A pull to the centre that keeps a descent off the links' flat ends, where it would stall."""
    return (6 * design.spread) ** -2


def explore(
    plan: Plan,
    objective: Objective,
    random: np.random.Generator,
    starts: int | None = None,
    descend: Descent | None = None,
    iterations: int = 1000,
) -> list[Basin]:
    """Descend from random starts; by default, from more of them if they end in several places."""
    design = plan.design
    if descend is None and objective.prior is None:
        objective = replace(objective, ridge=weak_ridge(design))
    objective = objective.on(_sampled(plan, random).layout)
    basins: list[Basin] = []
    least = _FEW if len(design.model.states) == 1 else _SOME
    for k in range(starts or _MANY):
        if starts is None and k >= least and len(basins) == 1:
            break
        u = (1.5 if k else 0.1) * design.spread * random.standard_normal(len(design.names))
        point = descend(objective, u) if descend else lbfgs(objective, u, 1e-6, iterations)
        if np.isfinite(point.value):
            add_to(basins, Basin(point), 0.01, isolated=descend is None)
    return basins or [Basin(Point.at(objective, np.zeros(len(design.names))), 0)]


def _sampled(plan: Plan, random: np.random.Generator) -> Plan:
    if plan.layout.steps.weights.size <= _MOST_STEPS or len(plan.rows) < 2 * _SAMPLE:
        return plan
    drawn = random.multinomial(_SAMPLE, plan.counts / plan.counts.sum())
    counts = drawn[drawn > 0] * plan.counts.sum() / _SAMPLE
    return replace(plan, rows=plan.rows[drawn > 0], counts=counts)
