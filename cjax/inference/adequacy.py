"""Whether nodes and grids are fine enough, and whether the last occasion was searched."""

from collections.abc import Callable

import numpy as np
import scipy.special
from jaxtyping import Float

from .._errors import ModelError
from ..formulas.grid import pick
from ..formulas.variables import raw
from ..likelihood.plan import Plan
from ..models.design import Design
from .descent import Point
from .objective import Objective
from .variances import unbounded

# An error in log-likelihood that could sway a comparison of models.
_SERIOUS = 0.05
_MOST_NODES = 200


def finer(plan: Plan) -> Plan:
    return plan.with_nodes(-(-3 * (plan.design.n_nodes or 0) // 2))


def refined(
    plan: Plan, point: Point, descend: Callable[[Objective, np.ndarray], Point] | None
) -> tuple[Plan, Point, float]:
    """Add nodes and descend again until more change nothing. Also give the error that is left."""
    design, error = plan.design, np.inf
    if design.rule is None:
        return plan, point, 0.0
    size = max(1, plan.counts.sum() / 1000) * 10 ** (len(design.effects.dimensions) - 1)
    while True:
        try:
            objective = Objective.of(better := finer(plan))
        except ModelError:
            return plan, point, error
        error = abs(objective.value(point.u) - point.value)
        enough = error < min(2e-4 * size, _SERIOUS / 2) or (better.design.nodes or 0) > _MOST_NODES
        if enough or descend is None or unbounded(design, design.basis @ point.u):
            return plan, point, error
        plan, point = better, descend(objective, point.u)


def error_over_draws(plan: Plan, draws: Float[np.ndarray, "draw parameter"]) -> float:
    """The error matters to a posterior where it differs between draws."""
    if plan.design.rule is None:
        return 0.0
    try:
        pair = [Objective.of(each, joint=True) for each in (plan, finer(plan))]
    except ModelError:
        return np.inf
    some = plan.design.padded(draws[:: max(1, len(draws) // 20)])
    return float(np.std([pair[0].at_theta(x)[0] - pair[1].at_theta(x)[0] for x in some]))


def node_complaints(design: Design, error: float) -> list[str]:
    if error < _SERIOUS:
        return []
    if np.isinf(error):
        return [f"{design.n_nodes} nodes are too many to check against more. Simplify the effects."]
    return [
        f"{design.n_nodes} quadrature nodes are too few: half as many again change the "
        f"log-likelihood by {error:.2g}. Give more, with nodes=, or simplify the effects."
    ]


def search_complaints(design: Design) -> list[str]:
    """Live-dead data that have been through a file no longer mark their added occasion."""
    living, last = design.caught_alive[:, -1], design.events[:, -1]
    if living.any() or not (last > 0).any():
        return []
    for step in (step for step in design.steps if step.step.capture):
        contexts = pick(step.table.context, np.flatnonzero(step.grid.weights[:, -1]), -1)
        if step.grid.weights[:, -1].any() and (step.fixed[contexts][..., 0] != 0).any():
            return [
                "The last occasion has recoveries but no live capture, which lowers the estimates "
                f"unless someone looked. If nobody did, fix {step.step.name} there, with "
                f"Rate(fixed={{'time == {design.data.occasions[-1]}': 0}})."
            ]
    return []


def grid_complaints(design: Design, theta: np.ndarray) -> list[str]:
    """Rounding to bins of half an SD adds 2% to a variance, and up to twice that to a change."""
    changing, messages = design.model._structure.changing, []
    if changing is None:
        return []
    (low, high, n), name = changing.grid, changing.name
    sds = {
        step: np.exp(theta[design.step(step).span.stop - 1]) for step in (name, f"initial_{name}")
    }
    if np.ptp(design.data.intervals):
        messages.append(
            f"The intervals differ in length, but {name} takes one step in each. Put their lengths "
            "in its formula as a covariate of occasions, or add unsampled occasions to even them."
        )
    if changing.width > min(sds.values()) / 2:
        wanted = int(np.ceil(2.2 * (high - low) / max(min(sds.values()), changing.width / 4)))
        messages.append(
            f"The grid of {name} is too coarse: its bins are {changing.width:.3g} wide, more than "
            f"half the SD of {min(sds.values()):.3g}. Give about {wanted} bins in place of {n}."
        )
    if (lost := max(_leak(design, step, theta, sd) for step, sd in sds.items())) > 0.005:
        messages.append(
            f"The grid of {name} is too narrow: {lost:.1%} of the values that the model expects "
            f"lie outside {low:g} to {high:g}. Widen it."
        )
    return messages


def _leak(design: Design, rate: str, theta: np.ndarray, sd: float) -> float:
    """For the typical animal, from where the measurements are."""
    fitted, changing = design.step(rate), design.model._structure.changing
    assert changing is not None
    values = changing.values(design.data)
    row, t = np.nonzero(np.isfinite(values))
    wanted = t < design.data._end[row] if fitted.step.at_start else t == design.data.first[row]
    row, t, table = row[wanted], t[wanted], fitted.table
    at = fitted.profile[row], t
    terms = (table.matrix[:, :, :, 0] @ theta[fitted.span][:-1])[pick(table.context, *at)]
    means = terms[:, 0] + np.einsum("nj,njr->nr", pick(table.features, *at), terms[:, 1:])
    near = np.ones(means.shape, bool)
    if changing.name in fitted.step.of_rows:
        gaps = np.abs(raw(fitted.step.of_rows[changing.name]) - values[row, t][:, None])
        near = gaps <= changing.width * 0.501
    outside = scipy.special.ndtr(
        np.stack([changing.grid[0] - means, means - changing.grid[1]]) / sd
    )
    return float(outside.sum(axis=0)[near].mean()) if near.any() else 0.0
