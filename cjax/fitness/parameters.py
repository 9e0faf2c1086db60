"""The coefficients over which a result's fitness is averaged."""

import numpy as np
from jaxtyping import Float

from .._errors import ModelError, listing, warn, whole_number
from .._tables import pad
from ..inference import Fit, Posterior
from ..inference.results import Result
from ..models.tables import padded_length


def require_result(result: Result) -> None:
    if not isinstance(result, Result):
        raise ModelError(
            f"The result is a {type(result).__name__}. Give what cjax.sample or cjax.fit returns."
        )


def parameter_draws(
    result: Result, draws: int | None, default: int
) -> tuple[Float[np.ndarray, "draw padded"], tuple[str, ...]]:
    """Padded coefficients, and what a reader must know of them. A `Fit` gives its estimate alone.

    A posterior gives evenly spaced draws: at most `default`, unless the user asks for a number.
    """
    n = None if draws is None else whole_number("draws", draws)
    notes: list[str] = []
    if isinstance(result, Posterior):
        flat = result._flat
        n = n or min(len(flat), default)
        thetas = flat[np.arange(n) * len(flat) // n]
        notes += result.warnings
    else:
        thetas = result.theta[None]
    if isinstance(result, Fit):
        for message in _cautions(result):
            warn(message)
            notes.append(message)
        if result.n_parameters:
            notes.append("The parameters are taken as known, so the uncertainty is understated.")
    return pad(thetas, padded_length(result.n_parameters), 1, 0), tuple(notes)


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
