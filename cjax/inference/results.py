"""The questions that every result answers, and `Fit`."""

import abc
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.special
from jaxtyping import Float

from .._errors import ModelError, listing, warn, whole_number
from ..data import Histories
from ..models import Model, Simulation
from ..models.design import Design
from ..models.simulation import simulate, template
from . import resampling, summaries
from .cells import Cells, New, as_frame, cells_at
from .descent import Curvature
from .diagnosis import flat_part
from .listing import distinct_cells

if TYPE_CHECKING:
    from .drawn import Draws

COLUMNS = ("estimate", "se", "lower", "upper")


def tails(level: float) -> tuple[float, float]:
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ModelError(f"level={level!r} is not valid. Give a probability, such as 0.95.")
    return (1 - level) / 2, (1 + level) / 2


@dataclass(frozen=True, eq=False, repr=False)
class Result(abc.ABC):
    """What both kinds of result have. `theta` is the estimate, or the posterior mean."""

    _design: Design
    theta: Float[np.ndarray, " coefficient"]

    @property
    def model(self) -> Model:
        return self._design.model

    @property
    def data(self) -> Histories:
        return self._design.data

    @property
    def names(self) -> tuple[str, ...]:
        """The coefficients' names, as in `Likelihood`."""
        return self._design.names

    @property
    def n_parameters(self) -> int:
        return len(self.names)

    @property
    def coefficients(self) -> pd.DataFrame:
        """The coefficients on the link scale, with 95% intervals."""
        index = pd.Index(self.names, name="coefficient")
        return pd.DataFrame(dict(zip(COLUMNS, self._coefficients(), strict=True)), index=index)

    def predict(self, rate: str, new: New = None, *, level: float = 0.95) -> pd.DataFrame:
        """A rate at each row of `new`, with `estimate`, `se`, `lower` and `upper`.

        `new` needs the variables that the rate uses; `state` and `time` bring their covariates
        along. Where rows sum to one it also names the cell. Survival is for one unit of time.
        """
        frame = as_frame(new)
        values = self._summarise(cells_at(self._design, rate, frame), tails(level))
        return frame.assign(**dict(zip(COLUMNS, values, strict=True)))

    def estimates(self, rate: str, *, level: float = 0.95) -> pd.DataFrame:
        """As `predict`, for each distinct cell. A continuous covariate is held at its mean."""
        new, shown = distinct_cells(self._design.step(rate))
        if not len(new):
            return shown.assign(**{name: np.zeros(0) for name in COLUMNS})
        return shown.join(self.predict(rate, new, level=level)[list(COLUMNS)])

    def simulate(self, releases: Any = None, *, seed: int = 0, **options: Any) -> Simulation:
        """Simulate from the estimates, or from one posterior draw; by default, the same releases.

        The arguments are those of the model's `simulate`.
        """
        releases = template(self.model, self.data if releases is None else releases, options)
        return simulate(self.model, releases, self._one_theta(seed), seed, self._design)

    @property
    @abc.abstractmethod
    def warnings(self) -> tuple[str, ...]:
        """What a reader of the estimates must know, in plain words."""

    @abc.abstractmethod
    def _coefficients(self) -> tuple[np.ndarray, ...]: ...

    @abc.abstractmethod
    def _summarise(self, cells: Cells, ends: tuple[float, float]) -> tuple[np.ndarray, ...]: ...

    def _one_theta(self, seed: int) -> np.ndarray:
        return self.theta


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """A maximum-likelihood fit.

    A standard error or interval is NaN where the estimate is on a boundary or confounded.

    Attributes:
        rank: The parameters that these data can separate, and the count in AIC.
        boundaries: The cells that are estimated at the edge of their range, and where.
        confounded: Sets of cells that the data cannot separate.
        optima: The best optima found, and how many starts reached each.
    """

    log_likelihood: float
    rank: int
    converged: bool
    boundaries: Mapping[str, float]
    confounded: tuple[tuple[str, ...], ...]
    optima: pd.DataFrame
    _n_starts: int
    _curvature: Curvature

    @property
    def aic(self) -> float:
        return -2 * self.log_likelihood + 2 * self.rank

    @property
    def effective_sample_size(self) -> float:
        """The number of releases before the last occasion, as in MARK."""
        data = self.data
        taken = data.removed & (data.last < data.n_occasions - 1)
        return float(data.counts @ ((data.events[:, :-1] > 0).sum(axis=1) - taken))

    @property
    def aicc(self) -> float:
        spare = self.effective_sample_size - self.rank - 1
        return self.aic + 2 * self.rank * (self.rank + 1) / spare if spare > 0 else np.inf

    @property
    def covariance(self) -> pd.DataFrame:
        """Of the coefficients, from the exact Hessian."""
        root = self._design.basis @ self._curvature.root
        root[flat_part(self._design.basis, self._curvature)[1]] = np.nan
        known = np.where(np.isnan(self._coefficients()[1]), np.nan, 1)
        return pd.DataFrame(root @ root.T * np.outer(known, known), self.names, self.names)

    @property
    def warnings(self) -> tuple[str, ...]:
        messages = []
        if not self.converged:
            messages.append(
                "The fit did not converge, so do not use these estimates. Try more starts, a "
                "simpler model, or cjax.sample."
            )
        if self.boundaries:
            cells = listing([f"{name} at {value:g}" for name, value in self.boundaries.items()], 8)
            messages.append(
                f"The maximum is on the boundary: {cells}. Such estimates have no standard "
                "error, and the others' errors take them as known. cjax.sample gives intervals."
            )
        for cells_in_set in self.confounded:
            what = "do not determine" if len(cells_in_set) == 1 else "cannot separate"
            messages.append(
                f"These data {what} {listing(cells_in_set, 8)}. Confounded estimates are "
                "arbitrary and have no standard error. Constrain or fix them, or do not use them."
            )
        if self._curvature.flat.any() and not self.boundaries and not self.confounded:
            unknown = self.coefficients.index[self.coefficients["se"].isna()]
            messages.append(
                f"These data do not determine {listing(unknown, 8)}: they are confounded, or run "
                "to a boundary. Simplify the formula, or use cjax.sample."
            )
        if (self.optima["log_likelihood"][1:] > self.log_likelihood - 1e-3).any():
            messages.append(
                "Other estimates fit exactly as well, as when states that the events do not tell "
                "apart swap their labels. Constrain the model so that each state has one meaning."
            )
        return tuple(messages)

    def normal_draws(self, n: int = 1000, *, seed: int = 0) -> "Draws":
        """Draws from the normal approximation. Boundaries and confounded sets stay as fitted."""
        random = np.random.default_rng(whole_number("seed", seed, 0))
        thetas = resampling.normal_draws(self, whole_number("n", n, 2), random)
        return self._drawn(thetas, "normal approximation", 0)

    def bootstrap(self, n: int = 200, *, seed: int = 0, progress: bool | None = None) -> "Draws":
        """Refits to animals drawn with replacement, each started from this fit."""
        random = np.random.default_rng(whole_number("seed", seed, 0))
        thetas, failures = resampling.bootstrap_draws(
            self, whole_number("n", n, 2), random, progress
        )
        return self._drawn(thetas, "bootstrap", failures)

    def _drawn(self, thetas: np.ndarray, method: str, failures: int) -> "Draws":
        from .drawn import Draws

        draws = Draws(self._design, self.theta, thetas, self, method, failures)
        for message in draws.warnings:
            warn(message)
        return draws

    def _errors(self, slopes: Float[np.ndarray, "quantity coefficient"]) -> np.ndarray:
        """Standard errors by the delta method."""
        slopes = slopes @ self._design.basis
        errors = np.linalg.norm(slopes @ self._curvature.root, axis=1)
        return np.where(flat_part(slopes, self._curvature)[1], np.nan, errors)

    def _coefficients(self) -> tuple[np.ndarray, ...]:
        errors = self._errors(np.eye(self.n_parameters))
        return (
            self.theta,
            errors,
            *(self.theta + z * errors for z in scipy.special.ndtri(tails(0.95))),
        )

    def _summarise(self, cells: Cells, ends: tuple[float, float]) -> tuple[np.ndarray, ...]:
        scores, errors = cells.scores(self.theta), self._errors(cells.slopes(self.theta))
        shifts = np.array([0, *scipy.special.ndtri(ends)])[:, None] * np.nan_to_num(errors)
        values, slopes = cells.probabilities(scores + shifts)
        return values[0], slopes[0] * errors, *np.where(np.isnan(errors), np.nan, values[1:])

    def __repr__(self) -> str:
        return summaries.of_fit(self)


def summarise_draws(
    draws: Float[np.ndarray, "draw quantity"], ends: tuple[float, float]
) -> tuple[np.ndarray, ...]:
    # Measured from one draw, so that a constant has exactly its value and no spread.
    shifted = draws - draws[0]
    spread = shifted.std(axis=0, ddof=min(1, len(draws) - 1))
    return draws[0] + shifted.mean(axis=0), spread, *np.quantile(draws, ends, axis=0)
