"""The coefficients over which a result's fitness is averaged."""

import numpy as np
from jaxtyping import Float

from .._errors import ModelError, listing, warn, whole_number
from ..inference.drawn import Drawn, Draws
from ..inference.fitted import Fit
from ..inference.results import Result


def require_result(result: Result) -> None:
    if not isinstance(result, Result):
        raise ModelError(
            f"The result is a {type(result).__name__}. Give what cjax.sample or cjax.fit returns."
        )


def parameter_draws(
    result: Result, draws: int | None, default: int
) -> tuple[Float[np.ndarray, "draw padded"], tuple[str, ...]]:
    """Padded coefficients, and what a reader must know of them. A `Fit` gives its estimate alone.

    Other results give evenly spaced draws: at most `default`, unless the user asks for a number.
    """
    n = None if draws is None else whole_number("draws", draws)
    notes = list(caution(result))
    if isinstance(result, Drawn):
        flat = result._flat
        n = n or min(len(flat), default)
        thetas = flat[np.arange(n) * len(flat) // n]
    else:
        thetas = result._point[None]
        if result.n_parameters:
            notes.append(
                "The parameters are taken as known. To carry their uncertainty, give "
                "fit.normal_draws() or fit.bootstrap() in place of the fit, or use cjax.sample."
            )
    return result._design.padded(thetas), tuple(notes)


def caution(result: Result) -> tuple[str, ...]:
    """Warn where what follows from a fit can mislead. A posterior has warned already."""
    fit = result.fit if isinstance(result, Draws) else result
    if not isinstance(fit, Fit):
        return result.warnings
    for message in (messages := _cautions(fit)):
        warn(message)
    return tuple(messages)


def _cautions(fit: Fit) -> list[str]:
    messages = []
    if fit.boundaries:
        messages.append(
            f"This fit is on the boundary: {listing(fit.boundaries, 4)}. Results from it treat "
            "those rates as certain, so fitness can collapse to the offspring seen, with no "
            "uncertainty. Use cjax.sample."
        )
    if fit.confounded or (fit._curvature.flat.any() and not fit.boundaries):
        messages.append(
            "This fit has confounded parameters, and the result may depend on their arbitrary "
            "values. Constrain them, or use cjax.sample."
        )
    if not fit.converged:
        messages.append("This fit did not converge. Mend that first, or use cjax.sample.")
    return messages
