"""`regress`: the regression of a vital rate."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import ModelError, choices, warn, whole_number
from ..inference.chains import settings_of
from .bayes import draw
from .families import FAMILIES
from .frames import as_table
from .maximum import maximise
from .problem import Problem
from .regression import RegressionFit, RegressionPosterior

_METHODS = ("ml", "laplace", "reml", "nuts")


def regress(
    formula: str,
    frame: pd.DataFrame | Mapping[str, Any],
    family: str = "gaussian",
    *,
    method: str = "ml",
    variance: str | None = None,
    trials: str | None = None,
    offset: str | None = None,
    max_iterations: int = 1000,
    seed: int = 0,
    chains: int = 4,
    warmup: int = 600,
    draws: int = 1000,
    target_accept: float = 0.85,
    max_tree_depth: int = 10,
    progress: bool | None = None,
) -> Any:
    """Fit a regression with crossed random intercepts, as in `"bred ~ z + (1|year) + (1|id)"`.

    It warns of a singular fit, of perfect separation, and if it did not converge. The result is a
    `RegressionFit`, or from NUTS a `RegressionPosterior`.

    Args:
        family: "gaussian", "binomial" (logit link) or "poisson" (log link).
        method: "ml" or "laplace", which are the same: exact for a Gaussian, and otherwise Laplace's
            approximation. "reml" for a Gaussian, or "nuts".
        variance: A formula for the logarithm of a Gaussian's residual SD, fitted with the mean.
        trials: The column of a binomial's trials, when the response counts successes.
        offset: A column, or arithmetic such as "log(effort)", added to the linear predictor.
        max_iterations: The limit on the optimiser.
        seed: With the remaining arguments, as in `cjax.sample`.
    """
    family, method = str(family).lower(), str(method).lower()
    for what, value, known in (("family", family, FAMILIES), ("method", method, _METHODS)):
        if value not in known:
            raise ModelError(f"There is no {what} {value!r}. {choices(value, known)}")
    if method == "reml" and family != "gaussian":
        raise ModelError(f"REML is for a Gaussian response. For a {family}, use method='laplace'.")
    table = as_table(frame).copy()
    problem = Problem.of(
        formula, table, FAMILIES[family], method == "reml", variance, trials, offset
    )
    result: RegressionFit | RegressionPosterior
    if method == "nuts":
        settings = settings_of(warmup, target_accept, max_tree_depth)
        sizes = whole_number("chains", chains), whole_number("draws", draws, 4)
        random = np.random.default_rng(whole_number("seed", seed, 0))
        thetas, levels, statistics = draw(problem, settings, *sizes, random, progress)
        result = RegressionPosterior(
            problem, thetas.mean(axis=(0, 1)), thetas, levels, statistics, seed=int(seed)
        )
    else:
        found = maximise(problem, limit := whole_number("max_iterations", max_iterations))
        result = RegressionFit(problem, problem.centre + problem.basis @ found.u, found, limit)
    for message in result.warnings:
        warn(message)
    return result
