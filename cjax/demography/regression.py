"""The results of `regress`."""

import abc
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.special
from jaxtyping import Float

from .._errors import ModelError, listing, warn
from .._saving import Saveable
from ..checks.comparable import OtherFit
from ..checks.ratio import chi_bar
from ..inference import summaries
from ..inference.convergence import complaints, diagnose
from ..inference.results import COLUMNS, summarise_draws, tails
from ..inference.rows import New, as_frame
from ..inference.summaries import paragraphs
from ..inference.variances import SCALES
from .bayes import PRIORS
from .families import separated
from .maximum import Maximum, effects_at, maximise
from .problem import Problem

Summary = tuple[np.ndarray, ...]
Weights = Float[np.ndarray, "quantity parameter"]


@dataclass(frozen=True, eq=False, repr=False)
class Regression(Saveable, abc.ABC):
    """A fitted regression. Wherever a vital rate is asked for, one of these will do.

    `theta` holds the fixed coefficients, those of a Gaussian response's log SD, and each group's
    SD, in the order of `names`.
    """

    _problem: Problem
    theta: Float[np.ndarray, " parameter"]
    seed: int | None = field(default=None, kw_only=True)

    @property
    def formula(self) -> str:
        return self._problem.formula

    @property
    def family(self) -> str:
        return self._problem.family.name

    @property
    def names(self) -> tuple[str, ...]:
        return self._problem.names

    @property
    def n_parameters(self) -> int:
        return len(self.theta)

    @property
    def coefficients(self) -> pd.DataFrame:
        """The fixed coefficients on the link scale, with 95% intervals."""
        return self._part(0)

    @property
    def variance_coefficients(self) -> pd.DataFrame:
        """The coefficients of the logarithm of a Gaussian response's residual SD."""
        return self._part(1)

    @property
    def residual_sd(self) -> float:
        """The root of the residual variance on the link scale, averaged over the rows.

        For a binomial it is that of the logistic distribution, and for a Poisson the lognormal
        approximation of Nakagawa & Schielzeth (2010).
        """
        problem = self._problem
        if self.family == "gaussian":
            return float(np.sqrt(np.exp(2 * problem.spread @ problem.split(self.theta)[1]).mean()))
        variance = (
            np.pi**2 / 3
            if self.family == "binomial"
            else np.log1p(1 / max(problem.y.mean(), 1e-300))
        )
        return float(np.sqrt(variance))

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each group's `sd`, and its `share` of the variance that the fixed terms leave."""
        groups = [group.name for group in self._problem.groups]
        table = self._part(2, "log").rename(columns={"estimate": "sd"})
        table = table.set_axis(pd.Index(groups, name="effect", dtype=object))
        table.insert(0, "group", groups)
        return table.assign(
            share=table["sd"] ** 2 / ((table["sd"] ** 2).sum() + self.residual_sd**2)
        )

    @property
    def predicted_effects(self) -> pd.DataFrame:
        """Each group's effect at each `level`, with its `se`."""
        parts = zip(self._problem.groups, *map(self._problem.by_group, self._effects), strict=True)
        rows = [
            (group.name, *row)
            for group, mean, variance in parts
            for row in zip(group.labels, mean, np.sqrt(variance), strict=True)
        ]
        return pd.DataFrame(rows, columns=["group", "level", "estimate", "se"])

    @property
    def fitted(self) -> pd.Series:
        """Each row's mean, with its groups' effects; for a binomial, its probability."""
        problem = self._problem
        eta = problem.offset + problem.columns @ problem.split(self.theta)[0]
        for group, effects in zip(problem.groups, problem.by_group(self._effects[0]), strict=True):
            eta += effects[group.level]
        return pd.Series(
            SCALES[problem.family.link].inverse(eta), problem.frame.index, name="fitted"
        )

    def residuals(self, kind: str = "response", *, seed: int = 0) -> pd.Series:
        """The "response" less its mean, the same over its SD ("pearson"), or "quantile" residuals.

        The last are standard normal under the model, for counts too (Dunn & Smyth 1996).
        """
        import scipy.stats

        problem, mean = self._problem, self.fitted.to_numpy()
        if self.family == "gaussian":
            law = scipy.stats.norm(mean, np.exp(problem.spread @ problem.split(self.theta)[1]))
        elif self.family == "binomial":
            law = scipy.stats.binom(problem.trials, mean)
        else:
            law = scipy.stats.poisson(mean)
        if kind not in ("response", "pearson", "quantile"):
            raise ModelError(f"There are no {kind!r} residuals. Use response, pearson or quantile.")
        values = problem.y - law.mean()
        if kind == "quantile" and self.family != "gaussian":
            share = np.random.default_rng(seed).random(len(mean))
            below = law.cdf(problem.y - 1) + share * law.pmf(problem.y)
            values = scipy.special.ndtri(below.clip(1e-16, 1 - 1e-16))
        elif kind != "response":
            values = values / law.std().clip(1e-300)
        return pd.Series(values, problem.frame.index, name="residual")

    def predict(
        self, rate: str | New = None, new: New = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """The mean at each row of `new`, with `estimate`, `se`, `lower` and `upper`.

        Call it as `predict(new)`, or as `predict(response, new)` like any other result. Any offset
        is zero. A group's effect counts where `new` names its level, and is otherwise zero.
        """
        problem = self._problem
        if isinstance(rate, str) and rate != problem.response:
            raise ModelError(f"This regression predicts {problem.response!r}, not {rate!r}.")
        frame = as_frame(new if rate is None or isinstance(rate, str) else rate)
        weights = np.zeros((len(frame), self.n_parameters))
        weights[:, : problem.sizes[0]] = problem.mean.at(frame, "new")
        firsts = zip(problem.groups, problem.layout[1], strict=True)
        levels = [(g.at(frame, problem.response), first) for g, first in firsts]
        named = [found + first for found, first in levels if found is not None]
        values = self._predict(weights, named, tails(level))
        return frame.assign(**dict(zip(COLUMNS, values, strict=True)))

    @property
    @abc.abstractmethod
    def warnings(self) -> tuple[str, ...]:
        """What a reader of the estimates must know, in plain words."""

    @property
    @abc.abstractmethod
    def _effects(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of each padded level's effect."""

    @abc.abstractmethod
    def _summarise(self, scale: str) -> Summary:
        """Of `theta`. A maximum's interval is symmetric on `scale`."""

    @abc.abstractmethod
    def _predict(self, weights: Weights, levels: list[np.ndarray], ends: Any) -> Summary: ...

    @abc.abstractmethod
    def _draws(
        self, n: int, random: np.random.Generator
    ) -> Float[np.ndarray, "draw parameter"]: ...

    @abc.abstractmethod
    def _heading(self) -> list[str]: ...

    def _part(self, k: int, scale: str = "identity") -> pd.DataFrame:
        index = pd.Index(self.names, name="coefficient")
        table = pd.DataFrame(dict(zip(COLUMNS, self._summarise(scale), strict=True)), index)
        return table.iloc[self._problem.split(np.arange(len(index)))[k]]

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()

    def _summary(self) -> summaries.Summary:
        tables = {
            "Coefficients": self.coefficients.reset_index(),
            "Residual SD": self.variance_coefficients.reset_index(),
            "Random intercepts": self.random_effects,
        }
        tables = {title: table for title, table in tables.items() if len(table)}
        heading = f"{self.formula}: {self.family}, {len(self._problem.y):,} rows"
        return summaries.Summary("\n".join([heading, *self._heading()]), self.warnings, tables)


@dataclass(frozen=True, eq=False, repr=False)
class RegressionPosterior(Regression):
    """Draws of a regression. Estimates are means, `se` is the SD, and intervals are central."""

    draws: Float[np.ndarray, "chain draw parameter"]
    _levels: Float[np.ndarray, "draw level"]
    _statistics: Mapping[str, Float[np.ndarray, "chain draw"]]

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        return pd.DataFrame(diagnose(self.draws), pd.Index(self.names, name="coefficient"))

    @property
    def converged(self) -> bool:
        return not complaints(self.diagnostics, self._statistics)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        apart = _separation(self._problem, "The priors alone keep the coefficients finite.")
        return (*complaints(self.diagnostics, self._statistics), *apart)

    @property
    def _flat(self) -> Float[np.ndarray, "draw parameter"]:
        return self.draws.reshape(-1, self.n_parameters)

    @property
    def _effects(self) -> tuple[np.ndarray, np.ndarray]:
        return self._levels.mean(axis=0), self._levels.var(axis=0)

    def _summarise(self, scale: str) -> Summary:
        return summarise_draws(self._flat, tails(0.95))

    def _predict(self, weights: Weights, levels: list[np.ndarray], ends: Any) -> Summary:
        eta = self._flat @ weights.T + sum(self._levels[:, level] for level in levels)
        return summarise_draws(SCALES[self._problem.family.link].inverse(eta), ends)

    def _draws(self, n: int, random: np.random.Generator) -> np.ndarray:
        return random.choice(self._flat, n, replace=n > len(self._flat))

    def _heading(self) -> list[str]:
        found = self.diagnostics
        return [
            f"NUTS, {len(self.draws)} x {self.draws.shape[1]:,} draws   largest R-hat "
            f"{found['r_hat'].max():.3f}   least effective draws {found['ess_bulk'].min():,.0f}",
            *paragraphs([f"Priors: {PRIORS}"]),
        ]


@dataclass(frozen=True, eq=False, repr=False)
class RegressionFit(Regression, OtherFit):
    """A regression at its maximum. `cjax.compare` and `cjax.likelihood_ratio` take it."""

    _maximum: Maximum
    _limit: int

    @property
    def log_likelihood(self) -> float:
        """With every constant; under REML, the restricted one."""
        return self._maximum.log_likelihood

    @property
    def converged(self) -> bool:
        return self._maximum.converged

    @property
    def singular(self) -> bool:
        """Whether any group's SD is estimated at zero."""
        return bool(self.boundaries)

    @property
    def boundaries(self) -> dict[str, float]:
        sds = zip(self._problem.groups, self._problem.split(self.theta)[2], strict=True)
        return {f"the SD of {group.name}": 0.0 for group, sd in sds if sd == 0}

    @property
    def rank(self) -> int:
        return self.n_parameters

    @property
    def aic(self) -> float:
        return -2 * self.log_likelihood + 2 * self.rank

    @property
    def aicc(self) -> float:
        spare = len(self._problem.y) - self.rank - 1
        return self.aic + 2 * self.rank * (self.rank + 1) / spare if spare > 0 else np.inf

    @property
    def covariance(self) -> pd.DataFrame:
        root = self._root * np.where(np.isnan(self._summarise("identity")[1]), np.nan, 1)[:, None]
        return pd.DataFrame(root @ root.T, self.names, self.names)

    def test_effects(self) -> pd.DataFrame:
        """For each group, the likelihood-ratio `statistic` against a variance of zero, and `p`.

        Zero is on the boundary, so `p` is half the chi-square's (Self & Liang 1987).
        """
        rows, (p, r, _) = [], self._problem.sizes
        for k, group in enumerate(self._problem.groups):
            null = maximise(self._problem, self._limit, np.arange(self.n_parameters) != p + r + k)
            if not (null.converged and self.converged):
                warn(f"A fit did not converge, so the test of {group.name} cannot be trusted.")
            statistic = max(0.0, 2 * (self.log_likelihood - null.log_likelihood))
            rows.append((statistic, 1, chi_bar(statistic, 1, 1)[0]))
        return pd.DataFrame(rows, self.random_effects.index, ["statistic", "df", "p"])

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        problem, messages = self._problem, []
        eta = problem.offset + problem.columns @ problem.split(self.theta)[0]
        flat = self._maximum.curvature.flat.any()
        if flat or not self.converged or np.abs(eta).max() > 8:
            messages += _separation(
                problem,
                "Some coefficients have no finite estimate and no standard error. Pool levels, "
                "drop a term, or use method='nuts'.",
            )
        if not self.converged and not messages:
            messages.append(
                f"The regression of {problem.response} did not converge, so do not use it. Raise "
                "max_iterations, simplify the formula, or use method='nuts'."
            )
        unknown = np.array(self.names)[np.isnan(self._errors(np.eye(self.n_parameters)))]
        if len(unknown) and not messages:
            messages.append(
                f"These data do not determine {listing(unknown, 8)}. Simplify the formula."
            )
        if self.singular:
            messages.append(
                f"The fit of {problem.response} is singular: {listing(self.boundaries)} is zero, "
                "on its boundary. The other estimates are as they would be without that term."
            )
        return tuple(messages)

    @cached_property
    def _effects(self) -> tuple[np.ndarray, np.ndarray]:
        return effects_at(self._problem, self._maximum.u)

    @property
    def _root(self) -> Float[np.ndarray, "parameter direction"]:
        return self._problem.basis @ self._maximum.curvature.root

    def _errors(self, weights: Weights) -> np.ndarray:
        slopes, curvature = weights @ self._problem.basis, self._maximum.curvature
        along = np.linalg.norm(slopes @ curvature.vectors[:, curvature.flat], axis=1)
        errors = np.linalg.norm(slopes @ curvature.root, axis=1)
        return np.where(along > 1e-3 * np.linalg.norm(slopes, axis=1), np.nan, errors)

    def _summarise(self, scale: str) -> Summary:
        errors, (link, slope, inverse) = self._errors(np.eye(self.n_parameters)), SCALES[scale]
        sds, of_sds = self._problem.split(self.theta)[2], self._problem.split(errors)[2]
        of_sds[sds == 0] = np.nan
        with np.errstate(all="ignore"):
            centre, width = link(self.theta), slope(self.theta) * errors
            limits = [inverse(centre + z * width) for z in scipy.special.ndtri(tails(0.95))]
        return self.theta, errors, *limits

    def _predict(self, weights: Weights, levels: list[np.ndarray], ends: Any) -> Summary:
        eta, errors = weights @ self.theta, self._errors(weights)
        for level in levels:
            # An effect's error is taken as independent of the coefficients', which overstates it.
            eta, errors = (
                eta + self._effects[0][level],
                np.sqrt(errors**2 + self._effects[1][level]),
            )
        _, slope, inverse = SCALES[self._problem.family.link]
        with np.errstate(all="ignore"):
            limits = [inverse(eta + z * errors) for z in scipy.special.ndtri(ends)]
            return inverse(eta), errors / slope(inverse(eta)), *limits

    def _draws(self, n: int, random: np.random.Generator) -> np.ndarray:
        if self._maximum.curvature.flat.any() or not self.converged:
            warn(
                f"The regression of {self._problem.response} has coefficients with no standard "
                "error, which the draws hold fixed. Mend that fit, or use method='nuts'."
            )
        return self.theta + random.standard_normal((n, self._root.shape[1])) @ self._root.T

    def _heading(self) -> list[str]:
        laplace = self._problem.groups and self.family != "gaussian"
        method = "REML" if self._problem.restricted else "Laplace" if laplace else "ML"
        return [f"{method}   log L {self.log_likelihood:.4f}   AIC {self.aic:.2f}"]

    @property
    def _variances(self) -> set[str]:
        return {group.name for group in self._problem.groups}

    def _difference(self, other: Any) -> str | None:
        a, b = self._problem, other._problem
        same = np.array_equal(a.y, b.y) and np.array_equal(a.trials, b.trials)
        if not same or (a.family.name == "gaussian") != (b.family.name == "gaussian"):
            return "are fitted to different data. Fit both to the same rows and response"
        if (a.restricted or b.restricted) and not (
            a.restricted == b.restricted and np.array_equal(a.columns, b.columns)
        ):
            return "cannot be compared by REML, as their fixed terms differ. Use method='ml'"
        return None


def _separation(problem: Problem, consequence: str) -> list[str]:
    if problem.family.name == "gaussian":
        return []
    rows = separated(problem.family, problem.standard, problem.y / problem.trials)
    message = (
        f"There is perfect separation: the covariates predict {problem.response} exactly in "
        f"{rows.sum():,} rows, such as row {rows.argmax() + 1}. {consequence}"
    )
    return [message] if rows.any() else []
