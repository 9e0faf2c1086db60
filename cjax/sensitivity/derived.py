"""`derive`: an estimate and interval for any function of the rates."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import scipy.special

from .._errors import ModelError, warn
from ..fitness.parameters import parameter_draws, require_result
from ..inference import Fit
from ..inference.results import COLUMNS, Result, summarise_draws, tails
from ..inference.variances import SCALES
from .newcomer import expected_lrs, life_expectancy, lrs_variance
from .of_animals import individual_growth_rate, individual_lrs
from .of_rates import OfRates, Rates
from .shifts import Evaluator, Inputs, Quantity, Shifts

QuantityLike = Quantity | Callable[[Rates], Any]


def derive(
    result: Result,
    quantity: QuantityLike,
    *,
    level: float = 0.95,
    scale: str = "identity",
    draws: int | None = None,
) -> pd.DataFrame:
    """A quantity's `estimate`, `se`, `lower` and `upper`.

    From a `Fit` they come by the delta method, and otherwise from the draws.

    Args:
        quantity: One of `cjax.quantities`, or a JAX function of `Rates` that returns a number, a
            vector, or a mapping from names to these.
        scale: Where a `Fit`'s interval is symmetric: "identity", "log" or "logit".
        draws: How many evenly spaced draws to use; by default all, or up to 1,000 for a quantity
            of each animal.
    """
    evaluator, ends = evaluator_of(result, quantity), tails(level)
    if scale not in SCALES:
        raise ModelError(f"There is no scale {scale!r}. Use one of: {', '.join(SCALES)}.")
    if not isinstance(result, Fit):
        values = evaluator.values(parameter_draws(result, draws, evaluator.affordable_draws)[0])
        require_finite(values, evaluator)
        return pd.DataFrame(
            dict(zip(COLUMNS, summarise_draws(values, ends), strict=True)), evaluator.index
        )

    estimates, slopes = derivatives_at(result, evaluator, None)
    errors = result._errors(np.asarray(slopes.theta))
    if result.boundaries:
        warn(
            "This fit is on the boundary, and the delta method takes those rates as known, so the "
            "intervals may be too narrow. With survival at 1, a lifetime has no finite estimate. "
            "Use cjax.sample."
        )
    link, slope, inverse = SCALES[scale]
    with np.errstate(all="ignore"):
        centres, widths = link(estimates), slope(estimates) * errors
        if (wrong := ~np.isfinite(centres) & (errors > 0)).any():
            value = estimates[wrong][0]
            raise ModelError(f"The estimate {value:g} has no {scale}. Use scale='identity'.")
        limits = [inverse(centres + z * widths) for z in scipy.special.ndtri(ends)]
    columns = (estimates, errors, *np.where(errors == 0, estimates, limits))
    return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)), evaluator.index)


def evaluator_of(result: Result, quantity: QuantityLike) -> Evaluator:
    require_result(result)
    if isinstance(quantity, Quantity):
        return quantity.on(result._design)
    uncalled = (life_expectancy, expected_lrs, lrs_variance, individual_lrs, individual_growth_rate)
    if not callable(quantity) or quantity in uncalled:
        raise ModelError(
            f"{getattr(quantity, '__name__', quantity)!r} is not a quantity. Give a function of "
            "the rates, or call a built-in, as in cjax.quantities.life_expectancy()."
        )
    return OfRates(quantity, result._design)


def derivatives_at(
    result: Result, evaluator: Evaluator, inputs: Inputs | None
) -> tuple[np.ndarray, Shifts]:
    design = result._design
    values, slopes = evaluator.derivatives(design.padded(result._point), inputs)
    require_finite(values[None], evaluator)
    return values, slopes._replace(theta=slopes.theta[:, : design.size])


def require_finite(values: np.ndarray, evaluator: Evaluator) -> None:
    if (wrong := ~np.isfinite(values).all(axis=0)).any():
        which = "" if evaluator.is_scalar else f" for {evaluator.index[np.argmax(wrong)]}"
        raise ModelError(
            f"The quantity is not finite{which}. Check for a survival of 1, offspring at age 0, "
            "an impossible history, or a division by zero."
        )
