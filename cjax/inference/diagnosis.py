"""What the flat directions of a likelihood mean: boundaries, or parameters that are confounded."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse.csgraph
from jaxtyping import Bool, Float

from .._errors import DataError, ModelError
from ..likelihood.plan import Plan
from ..models.design import Design
from ..models.simulation import simulate
from .cells import cells_at
from .descent import Curvature, Point
from .listing import cell_names, distinct_cells
from .objective import Objective, Vector, precision

_EDGE = 1e-3


def flat_part(
    slopes: Float[np.ndarray, "quantity coefficient"], curvature: Curvature
) -> tuple[Float[np.ndarray, "quantity direction"], Bool[np.ndarray, " quantity"]]:
    """How quantities move along the flat directions, and which do so at all."""
    part = slopes @ curvature.vectors[:, curvature.flat]
    return part, np.linalg.norm(part, axis=1) > 1e-3 * np.linalg.norm(slopes, axis=1)


@dataclass(frozen=True)
class Loose:
    """The cells that can move without changing the likelihood."""

    names: list[str]
    scores: Float[np.ndarray, " cell"]
    at_edge: Bool[np.ndarray, " cell"]
    estimates: Float[np.ndarray, " cell"]
    directions: Float[np.ndarray, "cell coefficient"]

    @classmethod
    def of(cls, design: Design, u: Vector, curvature: Curvature, shared: Vector) -> "Loose":
        theta, names = np.append(design.basis @ u, shared), []
        parts = [(np.zeros(0), np.zeros(0, bool), np.zeros(0), np.zeros((0, len(u))))]
        for fitted in design.steps if curvature.flat.any() else ():
            if not fitted.coefficients.names:
                continue
            new, shown = distinct_cells(fitted)
            cells = cells_at(design, fitted.step.name, new)
            part, moves = flat_part(cells.slopes(theta)[:, : len(u)] @ design.basis, curvature)
            scores = cells.scores(theta)
            estimates = cells.probabilities(scores)[0]
            gap = np.minimum(estimates - cells.given, cells.given + cells.left - estimates)
            directions = part @ curvature.vectors[:, curvature.flat].T
            at_edge = (gap < _EDGE * cells.left) & (fitted.step.midpoints is None)
            found = (scores, at_edge, estimates, directions)
            parts.append(tuple(array[moves] for array in found))  # type: ignore[arg-type]
            names += cell_names(fitted.step.name, shown[moves])
        return cls(names, *map(np.concatenate, zip(*parts, strict=True)))

    @property
    def boundaries(self) -> dict[str, float]:
        return {self.names[k]: round(self.estimates[k], 3) for k in np.flatnonzero(self.at_edge)}

    @property
    def confounded(self) -> tuple[tuple[str, ...], ...]:
        """The cells inside their range, in sets that move together."""
        inside = np.flatnonzero(~self.at_edge)
        unit = self.directions[inside]
        unit = unit / np.linalg.norm(unit, axis=1, keepdims=True)
        n, sets = scipy.sparse.csgraph.connected_components(np.abs(unit @ unit.T) > 1e-3)
        return tuple(tuple(self.names[k] for k in inside[sets == j]) for j in range(n))

    def better_inside(self, objective: Objective, point: Point) -> Point | None:
        """A better point found by moving a cell in from its boundary, if there is one."""
        best = point
        for score, direction in zip(
            self.scores[self.at_edge], self.directions[self.at_edge], strict=True
        ):
            for target in (12.0, 8.0, 5.0, 3.0, 2.0, 1.0):
                if target < abs(score):
                    shift = np.copysign(target, score) - score
                    trial = Point.at(
                        objective, point.u + shift * direction / (direction @ direction)
                    )
                    best = min(best, trial, key=lambda found: found.value)
                    if trial.value > point.value + 1:
                        break
        return best if best.value < point.value - 1e-6 else None


def separable(plan: Plan, curvature: Curvature, loose: Loose, random: np.random.Generator) -> int:
    """How many parameters these data can separate, judged at interior points."""
    n = len(plan.design.names)
    if not curvature.flat.any():
        return n
    rank = Scores.of(plan, random).rank
    # When every animal is always seen, only survival x detection shows in the scores, yet both
    # are pinned at one. They count unless other histories would confound them too.
    if rank < n and not loose.confounded and loose.at_edge.any() and (fuller := fuller_plan(plan)):
        rank = max(rank, Scores.of(fuller, random).rank)
    return max(rank, int((~curvature.flat).sum()))


def fuller_plan(plan: Plan) -> Plan | None:
    """Ample data from the same releases, unless they need covariates or cells that these lack."""
    design = plan.design
    releases = replace(design.data, counts=np.ones(len(design.data)))[plan.rows]
    releases = replace(releases, counts=np.full(len(releases), 1.0 + 5000 // len(releases)))
    # Around even chances most animals die at once, so survival is raised to show late ages.
    theta = design.start
    for step in (
        step for step in design.steps if step.step.per_time and not step.step.rate.function
    ):
        rows = step.table.matrix[:, 0][step.free]
        theta[step.span] = np.linalg.lstsq(rows, np.full(len(rows), 1.5))[0]
    try:
        data = simulate(design.model, releases, theta, 0, design).data
        return Plan.of(Design.of(design.model, data, design))
    except (DataError, ModelError):
        return None


@dataclass(frozen=True)
class Scores:
    """The span of the histories' gradients at an interior point, from random sums of them."""

    u: Vector
    directions: Curvature

    @classmethod
    def of(cls, plan: Plan, random: np.random.Generator) -> "Scores":
        objective, n = Objective.of(plan, joint=True), len(plan.design.names)

        def anywhere() -> Scores:
            u = objective.centre + 0.5 * objective.spread * random.standard_normal(
                len(objective.centre)
            )
            weights = random.standard_normal((n + 8, len(plan.counts))) * (plan.counts > 0)
            scores = [objective.on(plan.joint(row))(u)[1][:n] for row in weights]
            _, values, vectors = np.linalg.svd(scores)
            spanned = values > precision() ** 0.7 * values.max(initial=1)
            return cls(u, Curvature(1.0 * spanned, vectors.T))

        found = anywhere()
        return found if found.rank == n else max(found, anywhere(), key=lambda x: x.rank)

    @property
    def rank(self) -> int:
        return int((~self.directions.flat).sum())

    def confounded(self, design: Design) -> tuple[tuple[str, ...], ...]:
        """Sets of cells, and then any coefficients of random effects, that can move unseen."""
        u, shared = np.split(self.u, [len(design.names)])
        loose = Loose.of(design, u, self.directions, shared)
        first = design.steps[-1].span.stop
        part, moves = flat_part(design.basis[first:], self.directions)
        directions = part[moves] @ self.directions.vectors[:, self.directions.flat].T
        names = loose.names + [x for x, own in zip(design.names[first:], moves, strict=True) if own]
        whole = np.vstack([loose.directions, directions])
        return replace(
            loose, names=names, at_edge=np.zeros(len(names), bool), directions=whole
        ).confounded
