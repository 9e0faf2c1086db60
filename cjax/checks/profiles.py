"""`profile`: the likelihood of one rate, with everything else at its best."""

from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.optimize
import scipy.special

from .._errors import ModelError, warn
from ..inference import Fit
from ..inference.cells import Cells, cells_at
from ..inference.descent import lbfgs
from ..inference.listing import cell_names
from ..inference.objective import Objective, Vector
from ..inference.results import tails
from ..inference.rows import New, as_frame
from ..inference.search import weak_ridge
from ..likelihood.plan import Plan
from ..models.relabelling import canonical

# Scores for which a share is as good as 0 or 1.
_ENDS = {
    "logit": (-14.0, 14.0),
    "probit": (-4.8, 4.8),
    "cloglog": (-14.0, 2.7),
    "loglog": (-2.7, 14.0),
}


@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """A profile likelihood, and the values that it does not reject.

    Attributes:
        intervals: Several, if a second optimum is nearly as good. `lower` and `upper` span them.
        table: Each `value`, its `log_likelihood`, and the `deviance` from the maximum over c-hat.
        cutoff: The deviance at the limits.
    """

    name: str
    estimate: float
    intervals: tuple[tuple[float, float], ...]
    table: pd.DataFrame
    cutoff: float

    @property
    def lower(self) -> float:
        return self.intervals[0][0]

    @property
    def upper(self) -> float:
        return self.intervals[-1][1]

    def __repr__(self) -> str:
        limits = " and ".join(f"{low:.4f} to {high:.4f}" for low, high in self.intervals)
        return f"{self.name}: {self.estimate:.4f}, profile interval {limits}"


def profile(fit: Fit, rate: str, new: New = None, *, level: float = 0.95, seed: int = 0) -> Profile:
    """The profile likelihood interval of one cell, which holds at a boundary too.

    `rate` and `new` are as for `predict`, with one row. `seed` seeds the search at each value.
    """
    if not isinstance(fit, Fit):
        raise ModelError("A profile needs a maximum. Give what cjax.fit returns.")
    design, frame = fit._design, as_frame(new)
    cells, step = cells_at(design, rate, frame), design.step(rate).step
    if len(cells) != 1 or not cells.left[0] or step.midpoints:
        raise ModelError(
            f"A profile is of one estimated probability. Name one free cell of {rate} in new."
        )
    if (
        (cells.predictors.places >= fit.n_parameters) & (cells.predictors.places < design.size)
    ).any():
        raise ModelError(
            f"This cell of {rate} holds a shared effect or a smooth. Use predict, or cjax.sample."
        )
    # The second cell of a pair is profiled through the first.
    low, high = _ENDS[cells.link] if cells.which[0] == 0 else -np.array(_ENDS[cells.link])[::-1]
    best = float(np.clip(cells.scores(fit._point)[0], low, high))
    error = np.nan_to_num(fit._errors(cells.slopes(fit._point))[0], nan=1.0)
    grid = np.concatenate(
        [
            scipy.special.logit(np.linspace(0.02, 0.98, 25)),
            best + error * np.linspace(-3, 3, 13),
            [low, high],
        ]
    )
    scores = np.unique(np.clip(grid, low, high).round(10))
    search = _Search(fit, cells, Objective.of(Plan.of(design)))
    search.sweep(scores, np.random.default_rng(seed))

    top = max(value for value, _ in search.found.values())
    if top > search.height(design.whiten(fit.theta)) + 1e-3:
        warn("The profile found a higher likelihood than the fit did. Refit with more starts.")
    cutoff = float(scipy.special.ndtri(tails(level)[1]) ** 2)

    def excess(score: float) -> float:
        return min(2 * (top - search.at(score)) / fit.c_hat - cutoff, 1e6)

    def value(score: Any) -> Any:
        return cells.probabilities(np.reshape(score, (-1, 1)))[0][:, 0]

    inside = np.array([excess(score) < 0 for score in scores])
    crossings = [
        scipy.optimize.brentq(excess, *scores[k : k + 2], xtol=1e-7)
        for k in np.flatnonzero(np.diff(inside))
    ]
    given, whole = float(cells.given[0]), float(cells.given[0] + cells.left[0])
    limits = [given] * int(inside[0]) + value(crossings).tolist() + [whole] * int(inside[-1])
    tried = np.array(sorted(search.found))
    heights = np.array([search.found[score][0] for score in tried])
    columns = {
        "value": value(tried),
        "log_likelihood": heights,
        "deviance": 2 * (top - heights) / fit.c_hat,
    }
    estimate = float(value(cells.scores(fit._point))[0])
    intervals = tuple(zip(limits[::2], limits[1::2], strict=True))
    return Profile(
        cell_names(rate, frame)[0],
        estimate,
        intervals,
        pd.DataFrame(columns)[np.isfinite(heights)],
        cutoff,
    )


@dataclass
class _Search:
    """The best point found so far at each score, in standardised coordinates."""

    fit: Fit
    cells: Cells
    objective: Objective
    found: dict[float, tuple[float, Vector]] = field(default_factory=dict)

    def height(self, u: Vector) -> float:
        return -self.objective(u)[0]

    def sweep(self, scores: np.ndarray, random: np.random.Generator) -> None:
        """Outwards from the fit, with a random start at each; then across, to spread the best."""
        objective, u = self.objective, self.fit._design.whiten(self.fit.theta)
        middle = int(np.abs(scores - self._score(u)[0]).argmin())
        for side in (scores[middle:], scores[middle::-1]):
            start = u
            for score in side:
                noise = 1.5 * objective.spread * random.standard_normal(len(u))
                self._try(score, objective.centre + noise, freed=True)
                start = self._try(score, start, freed=False)
        for order in (scores, scores[::-1]):
            for before, score in pairwise(order):
                self._try(score, self.found[before][1], freed=False)

    def at(self, score: float) -> float:
        if score not in self.found:
            for near in sorted(self.found, key=lambda x: abs(x - score))[:2]:
                self._try(score, self.found[near][1], freed=False)
        return self.found[score][0]

    def _score(self, u: Vector) -> tuple[float, Vector]:
        design = self.fit._design
        theta = np.append(design.basis @ u, np.zeros(design.effects.n_shared))
        return self.cells.scores(theta)[0], self.cells.slopes(theta)[0, : len(u)] @ design.basis

    def _try(self, score: float, start: Vector, freed: bool) -> Vector:
        design, u = self.fit._design, start
        # A ridge first keeps the other rates off the flat ends of their links.
        for objective in [replace(self.objective, ridge=weak_ridge(self.objective))] * freed + [
            self.objective
        ]:
            held = _Held(objective, self._score, score, u)
            u = held.place(lbfgs(held, np.zeros(len(u) - 1), 1e-9).u)[0]  # type: ignore[arg-type]
        # A point that meets the score only by swapping the classes is about another class.
        relabelled = design.whiten(self._relabel((design.basis @ u)[None])[0])
        height = self.height(u) if abs(self._score(relabelled)[0] - score) < 1e-5 else -np.inf
        if score not in self.found or height > self.found[score][0]:
            self.found[score] = height, u
        return self.found[score][1]

    def __post_init__(self) -> None:
        self._relabel = canonical(self.fit._design)


class _Held:
    """An objective on the points with one score: free across its slope, and solved along it."""

    @property
    def roundoff(self) -> float:
        return self._objective.roundoff

    def __init__(self, objective: Objective, score_of: Any, score: float, start: Vector) -> None:
        self.surface, self._objective = objective.surface, objective
        self._score_of, self._score, self._start = score_of, score, start
        slope = score_of(start)[1]
        self._along, self._across = (
            slope / (np.linalg.norm(slope) or 1),
            scipy.linalg.null_space(slope[None])[:, : len(slope) - 1],
        )

    def place(self, w: Vector) -> tuple[Vector, Vector | None]:
        u = self._start + self._across @ w
        for _ in range(50):
            score, slope = self._score_of(u)
            if abs(rise := slope @ self._along) < 1e-12:
                break
            if abs(score - self._score) < 1e-11:
                return u, slope
            u = u + self._along * (self._score - score) / rise
        return u, None

    def __call__(self, w: Vector) -> tuple[float, Vector]:
        u, slope = self.place(w)
        if slope is None:
            return np.inf, np.zeros_like(w)
        value, gradient = self._objective(u)
        return value, (
            gradient - slope * (gradient @ self._along) / (slope @ self._along)
        ) @ self._across
