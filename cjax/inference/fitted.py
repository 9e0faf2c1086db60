"""`Fit`: the result of maximum likelihood."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy.special
from jaxtyping import Float

from .._errors import ModelError, listing, warn, whole_number
from .._tables import pad
from ..likelihood.laplace import Conditional
from ..models.relabelling import canonical
from . import resampling, summaries, variances
from .adequacy import grid_complaints, node_complaints, search_complaints
from .cells import Cells
from .descent import Curvature
from .diagnosis import flat_part
from .objective import no_shared_effects
from .results import Result, tails
from .variances import Quantities

if TYPE_CHECKING:
    from .drawn import Draws


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """A maximum-likelihood fit.

    A standard error or interval is NaN where the estimate is on a boundary or confounded.

    Attributes:
        rank: The parameters that these data can separate, and the count in AIC.
        boundaries: The cells that are estimated at the edge of their range, and where.
        confounded: Sets of cells that the data cannot separate.
        optima: The best optima found, and how many starts reached each.
        quadrature_error: How much half as many nodes again change the log-likelihood.
    """

    log_likelihood: float
    rank: int
    converged: bool
    boundaries: Mapping[str, float]
    confounded: tuple[tuple[str, ...], ...]
    optima: pd.DataFrame
    _n_starts: int
    _curvature: Curvature
    _conditional: Conditional | None = field(default=None, kw_only=True)
    quadrature_error: float = field(default=0.0, kw_only=True)

    @property
    def aic(self) -> float:
        return -2 * self.log_likelihood + 2 * self.rank

    @property
    def c_hat(self) -> float:
        """The overdispersion by which variances are multiplied; 1 unless given."""
        return self._curvature.inflation

    def with_overdispersion(self, c_hat: float) -> "Fit":
        """A copy whose intervals and tests allow for `c_hat`, which `compare` then uses too."""
        if not isinstance(c_hat, Real) or not 1 <= c_hat < np.inf:
            raise ModelError(f"c_hat={c_hat!r} is not valid. Give 1 or more; for less, use 1.")
        return replace(self, _curvature=self._curvature._replace(inflation=float(c_hat)))

    @property
    def effective_sample_size(self) -> float:
        """The number of releases before the last occasion, as in MARK."""
        return self._design.releases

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
        if (abs(self.optima["log_likelihood"][1:] - self.log_likelihood) < 1e-3).any():
            messages.append(
                "Other estimates fit exactly as well, as when states that the events do not tell "
                "apart swap their labels. Constrain the model so that each state has one meaning."
            )
        messages += node_complaints(self._design, self.quadrature_error)
        return (
            *messages,
            *search_complaints(self._design),
            *grid_complaints(self._design, self.theta),
        )

    def normal_draws(self, n: int = 1000, *, seed: int = 0) -> "Draws":
        """Draws from the normal approximation. Boundaries and confounded sets stay as fitted."""
        random = np.random.default_rng(whole_number("seed", seed, 0))
        thetas = resampling.normal_draws(self, whole_number("n", n, 2), random)
        return self._drawn(thetas, "normal approximation", 0, seed)

    def bootstrap(self, n: int = 200, *, seed: int = 0, progress: bool | None = None) -> "Draws":
        """Refits to animals drawn with replacement, each started from this fit."""
        random = np.random.default_rng(whole_number("seed", seed, 0))
        thetas, failures = resampling.bootstrap_draws(
            self, whole_number("n", n, 2), random, progress
        )
        return self._drawn(thetas, "bootstrap", failures, seed)

    def _drawn(self, thetas: np.ndarray, method: str, failures: int, seed: int) -> "Draws":
        from .drawn import Draws

        theta, shared = np.split(canonical(self._design)(thetas), [self.n_parameters], axis=1)
        draws = Draws(
            self._design, self.theta, theta, self, method, failures, _latent=shared, seed=int(seed)
        )
        for message in draws.warnings:
            warn(message)
        return draws

    @property
    def _given(self) -> Conditional:
        return self._conditional or no_shared_effects(self.n_parameters)

    @property
    def _point(self) -> np.ndarray:
        return np.append(self.theta, self._given.mode)

    def _errors(self, slopes: Float[np.ndarray, "quantity parameter"]) -> np.ndarray:
        """Standard errors by the delta method, with the uncertainty of any shared effects."""
        own, shared = np.split(pad(slopes, len(self._point), 1, 0), [self.n_parameters], axis=1)
        slopes = (own + shared @ self._given.slopes) @ self._design.basis
        parts = [slopes @ self._curvature.root, shared @ self._given.root]
        errors = np.linalg.norm(np.concatenate(parts, axis=1), axis=1)
        return np.where(flat_part(slopes, self._curvature)[1], np.nan, errors)

    def _coefficients(self) -> tuple[np.ndarray, ...]:
        errors = self._errors(np.eye(self.n_parameters))
        errors[variances.zero_loadings(self._design, self.theta)] = np.nan
        return (
            self.theta,
            errors,
            *(self.theta + z * errors for z in scipy.special.ndtri(tails(0.95))),
        )

    def _summarise(self, cells: Cells, ends: tuple[float, float]) -> tuple[np.ndarray, ...]:
        scores, errors = cells.scores(self._point), self._errors(cells.slopes(self._point))
        shifts = np.array([0, *scipy.special.ndtri(ends)])[:, None] * np.nan_to_num(errors)
        values, slopes = cells.probabilities(scores + shifts)
        return values[0], slopes[0] * errors, *np.where(np.isnan(errors), np.nan, values[1:])

    def _delta(self, function: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The values and errors of a function that is smooth enough for a complex step."""
        stepped = function(self._point + 1e-30j * np.eye(len(self._point)))
        return function(self._point), self._errors(stepped.imag.T * 1e30)

    def _shared(self) -> tuple[np.ndarray, np.ndarray]:
        return self._delta(self._design.effects.map)

    def _derived(self, quantities: Quantities) -> tuple[np.ndarray, ...]:
        scale, ends = quantities.scale, scipy.special.ndtri(tails(0.95))
        with np.errstate(all="ignore"):
            values, errors = self._delta(quantities.values)
            errors = np.where(quantities.at_edge(self.theta), np.nan, errors)
            limits = [scale.link(values) + z * scale.slope(values) * errors for z in ends]
            return values, errors, *map(scale.inverse, limits)

    def _summary(self) -> summaries.Summary:
        return summaries.of_fit(self)
