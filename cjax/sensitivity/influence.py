"""`influence`: how far each animal moves an estimate, without refitting."""

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from .._compile import outermost
from .._errors import ModelError, warn
from ..inference import Fit
from ..inference.diagnosis import flat_part
from ..likelihood.plan import Plan
from ..likelihood.surface import Surface, Theta, per_history
from ..likelihood.totals import Totals
from .derived import QuantityLike, derivatives_at, evaluator_of


def influence(fit: Fit, quantity: QuantityLike | None = None) -> pd.DataFrame:
    """For each row, the change in each estimate if one of its animals were left out.

    At the maximum the scores sum to zero. Differentiating that in an animal's weight gives the
    covariance times its score, which is the change to first order. An estimate on a boundary, or
    confounded, has NaN.

    Args:
        quantity: As for `derive`, with one column for each entry. By default, the coefficients.
    """
    if not isinstance(fit, Fit):
        raise ModelError(
            f"influence differentiates through a maximum, and this is a {type(fit).__name__}. "
            "Give what cjax.fit returns."
        )
    if fit._design.effects.n_shared:
        raise ModelError(
            "Shared effects and smooths tie the animals together, so an animal has no score of its "
            "own. Use fixed effects in their place, or refit without the animal."
        )
    if not fit.converged:
        warn("This fit did not converge, so its influences cannot be trusted. Mend that first.")
    design, slopes = fit._design, np.eye(fit.n_parameters)
    columns = pd.Index(fit.names, name="coefficient")
    if quantity is not None:
        evaluator = evaluator_of(fit, quantity)
        slopes, columns = np.asarray(derivatives_at(fit, evaluator, None)[1].theta), evaluator.index
    root = design.basis @ fit._curvature._replace(inflation=1.0).root
    loadings = slopes @ root
    # One pass over the data for each estimate, or for each coefficient if those are fewer.
    direct = len(slopes) <= root.shape[1]
    directions = loadings @ root.T if direct else root.T
    plan = Plan.of(design)
    surface, compiled = plan.marginal(), outermost(_scores, plan.is_small)
    scores = [
        compiled(surface, plan.totals, design.padded(fit.theta), x)
        for x in design.padded(directions)
    ]
    changes = -np.reshape(scores, (len(directions), len(design.data)))
    changes = changes if direct else loadings @ changes
    changes[flat_part(slopes @ design.basis, fit._curvature)[1]] = np.nan
    return pd.DataFrame(changes.T + 0.0, design.data.ids, columns)


def _scores(
    surface: Surface, totals: Totals, theta: Theta, direction: Theta
) -> Float[Array, " row"]:
    return jax.jvp(lambda x: per_history(surface, totals, x), (theta,), (direction,))[1]
