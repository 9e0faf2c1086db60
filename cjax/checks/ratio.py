"""The likelihood-ratio test, with what heterogeneity does to its distribution."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.special
from jaxtyping import Float

from .._errors import ModelError, warn, whole_number
from .._progress import progress_bar
from ..data import Histories
from ..inference import Fit
from ..inference.resampling import refit
from ..inference.summaries import paragraphs
from ..models.design import Design
from ..models.simulation import simulate
from .comparable import OtherFit, require_comparable


@dataclass(frozen=True, eq=False, repr=False)
class LikelihoodRatio:
    """A test of a model against a larger one that contains it.

    Attributes:
        statistic: Twice the gain in log-likelihood.
        df: The gain in rank.
        method: The distribution that gave `p`, in words.
        replicates: The statistic in each data set of a bootstrap.
    """

    statistic: float
    df: int
    p: float
    method: str
    replicates: Float[np.ndarray, " replicate"] | None = None

    def __repr__(self) -> str:
        heading = f"Likelihood ratio {self.statistic:.4f} on {self.df} df, p = {self.p:.4g}"
        return "\n".join([heading, *paragraphs([f"The p-value is from {self.method}."])])


def likelihood_ratio(
    smaller: Fit,
    larger: Fit,
    *,
    bootstrap: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> LikelihoodRatio:
    """Test whether the larger model fits better. The smaller must be a special case of it.

    A variance of zero is on its boundary, for which the p-value is corrected (Self & Liang 1987;
    Stram & Lee 1994). More classes, and other cases with no known distribution, are bootstrapped.

    Args:
        bootstrap: How many data sets to simulate from the smaller model and refit. By default
            none where the distribution is known, and otherwise 199.
        seed: The same seed gives the same data sets.
        progress: Whether to show a bar on stderr; by default, on a terminal.
    """
    _require_nested(smaller, larger)
    statistic = max(0.0, 2 * (larger.log_likelihood - smaller.log_likelihood))
    df, boundaries = larger.rank - smaller.rank, None
    if not isinstance(larger, OtherFit):
        boundaries = _new_variances(smaller._design, larger._design)
    elif bootstrap is None:
        boundaries = len(larger._variances - smaller._variances)  # type: ignore[attr-defined]
    else:
        raise ModelError("A regression's test has a known distribution. Leave out bootstrap.")
    if bootstrap is None and boundaries is not None:
        p, method = chi_bar(statistic / larger.c_hat, max(df, boundaries), boundaries)
        method += f", with the statistic over c-hat {larger.c_hat:g}" * (larger.c_hat != 1)
        return LikelihoodRatio(statistic, df, p, method)

    n = 199 if bootstrap is None else whole_number("bootstrap", bootstrap)
    random, null = np.random.default_rng(whole_number("seed", seed, 0)), smaller._design
    replicates = np.empty(n)
    for k in progress_bar("Bootstrap", progress, range(n)):
        data = simulate(
            null.model, null.data, smaller.theta, int(random.integers(2**63)), null
        ).data
        replicates[k] = max(
            0, 2 * (_refitted(larger, data, random) - _refitted(smaller, data, random))
        )
    p = (1 + (replicates >= statistic / larger.c_hat - 1e-4).sum()) / (n + 1)
    method = f"{n:,} data sets simulated from the smaller model"
    return LikelihoodRatio(statistic, df, float(p), method, replicates)


def _require_nested(smaller: Fit, larger: Fit) -> None:
    if type(smaller) is not type(larger) or not isinstance(larger, Fit | OtherFit):
        raise ModelError("A likelihood ratio compares two maxima. Give what cjax.fit returns.")
    require_comparable({"The smaller model": smaller, "the larger": larger})
    if larger.n_parameters <= smaller.n_parameters:
        raise ModelError(
            f"The second model has {larger.n_parameters} coefficients and the first has "
            f"{smaller.n_parameters}, so it cannot contain it. Give the smaller first."
        )
    if larger.log_likelihood < smaller.log_likelihood - 1e-3 - larger.quadrature_error:
        raise ModelError(
            "The larger model fits worse, so it does not contain the smaller, or it missed its "
            "maximum. Compare them by AIC, or fit it with more starts."
        )
    if not (smaller.converged and larger.converged):
        warn("A fit did not converge, so the test cannot be trusted. Mend that first.")


def _new_variances(smaller: Design, larger: Design) -> int | None:
    """How many the larger model adds, or None if the statistic has no known distribution."""
    if larger.model.mixtures != smaller.model.mixtures or any(
        s.step.rate.penalty for s in larger.steps
    ):
        return None
    if ("switching" in larger.model.rates) != ("switching" in smaller.model.rates):
        return None
    old, added = {effect.name for effect in smaller.effects}, 0
    for block in larger.effects.blocks:
        new = sum(effect.name not in old for effect in block.effects)
        if block.term.kind == "latent" and new < len(block.effects):
            continue
        if new > 1:
            return None
        added += new
    return added


def chi_bar(statistic: float, df: int, boundaries: int) -> tuple[float, str]:
    """Each new variance is estimated at zero half the time."""
    free = df - np.arange(boundaries + 1)
    weights = scipy.special.binom(boundaries, df - free) / 2**boundaries
    chances = np.where(free > 0, scipy.special.chdtrc(np.maximum(free, 1), statistic), 0)
    p = float(weights @ chances) if statistic > 1e-6 else 1.0
    if not boundaries:
        return p, f"chi-square({df})"
    parts = " + ".join(f"{w:g} chi-square({k})" for w, k in zip(weights, free, strict=True))
    return p, f"{parts}, since a variance of zero is on its boundary"


def _refitted(fit: Fit, data: Histories, random: np.random.Generator) -> float:
    return refit(Design.of(fit.model, data, fit._design), fit.theta, random)


def analysis_of_deviance(constant: Fit, covariate: Fit, time: Fit) -> pd.Series:
    """Whether a covariate of time explains more than its share of the years' variation.

    This is Skalski's (1996) F test, which overdispersion does not bias. The fits differ in one
    rate: constant, by the covariate, and by `time`. The result has `F`, `df_covariate`,
    `df_residual`, `p`, and the share of the deviance `explained`.
    """
    _require_nested(constant, covariate)
    _require_nested(covariate, time)
    gains = np.maximum(np.diff([fit.log_likelihood for fit in (constant, covariate, time)]), 0)
    df = np.diff([fit.rank for fit in (constant, covariate, time)])
    if (df < 1).any():
        raise ModelError(
            "Each model must have a higher rank than the one before. Use fewer covariates."
        )
    with np.errstate(all="ignore"):
        ratio, share = np.divide(*(gains / df)), gains[0] / gains.sum()
    names = ["F", "df_covariate", "df_residual", "p", "explained"]
    return pd.Series([ratio, *df, scipy.special.fdtrc(*df, ratio), share], names)
