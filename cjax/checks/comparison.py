"""`compare`: models ranked by an information criterion; and `fit_all`, which fits many."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from .._errors import DataError, ModelError, choices, listing, warn
from .._progress import progress_bar
from ..data import Histories
from ..inference import Fit, Posterior
from ..inference.fitting import maximise
from ..models import Model, Rate
from ..models.design import Design
from .comparable import OtherFit, require_comparable
from .loo import pointwise

_PARETO_LIMIT = 0.7


def compare(
    results: Mapping[str, Fit] | Mapping[str, Posterior],
    *,
    c_hat: float | None = None,
    criterion: str | None = None,
) -> pd.DataFrame:
    """Rank models, best first, with each one's `delta` from the best and its `weight`.

    Args:
        results: By name: all fits, or all posteriors, of the same data.
        c_hat: The overdispersion. It turns AICc into QAICc, and AIC into QAIC.
        criterion: "aicc", the default, or "aic" for fits; "loo", the default, or "waic" for
            posteriors. All are on the scale of -2 log L.
    """
    kinds = {type(x) for x in results.values()} if isinstance(results, Mapping) else set()
    if len(kinds) == 1 and all(issubclass(k, OtherFit) for k in kinds) and c_hat is None:
        kinds = {Fit}
    if kinds not in ({Fit}, {Posterior}):
        raise ModelError(
            "Give results by name, as in {'plain': fit}: all from fit, or all from sample."
        )
    known = ("aicc", "aic") if kinds == {Fit} else ("loo", "waic")
    if (criterion := criterion or known[0]) not in known:
        raise ModelError(
            f"These results have no criterion {criterion!r}. {choices(criterion, known)}"
        )
    require_comparable(results, row_by_row=kinds == {Posterior})
    if kinds == {Fit}:
        table = _of_fits(overdispersed(results, c_hat), criterion)  # type: ignore[arg-type]
    elif c_hat is not None:
        raise ModelError("c_hat applies to fits alone. For a posterior, model the extra variation.")
    else:
        table = _of_posteriors(results, criterion)  # type: ignore[arg-type]
    if not np.isfinite(table.iloc[:, 0].min()):
        raise ModelError("Every model has more parameters than AICc allows. Use criterion='aic'.")
    delta = table.iloc[:, 0] - table.iloc[:, 0].min()
    table.insert(1, "delta", delta)
    table.insert(2, "weight", softmax(-delta.to_numpy() / 2))
    table["converged"] = [result.converged for result in results.values()]
    if not table["converged"].all():
        warn(f"{listing(table.index[~table['converged']])} did not converge, so may rank wrongly.")
    return table.rename_axis("model").sort_values("delta", kind="stable")


def overdispersed(fits: Mapping[str, Fit], c_hat: float | None) -> dict[str, Fit]:
    if c_hat is not None:
        return {name: fit.with_overdispersion(c_hat) for name, fit in fits.items()}
    if len({fit.c_hat for fit in fits.values()}) > 1:
        raise ModelError("These fits have different values of c_hat. Give one for all, as c_hat=.")
    return dict(fits)


def _of_fits(fits: Mapping[str, Fit], criterion: str) -> pd.DataFrame:
    rows = {}
    for name, fit in fits.items():
        value = getattr(fit, criterion) + 2 * fit.log_likelihood * (1 - 1 / fit.c_hat)
        own = {"q" * (fit.c_hat != 1) + criterion: value, "rank": fit.rank}
        rows[name] = own | {"n_parameters": fit.n_parameters, "log_likelihood": fit.log_likelihood}
    return pd.DataFrame.from_dict(rows, orient="index")


def _of_posteriors(posteriors: Mapping[str, Posterior], criterion: str) -> pd.DataFrame:
    counts = next(iter(posteriors.values())).data.counts
    used, rows = counts > 0, {}
    points = {name: pointwise(posterior) for name, posterior in posteriors.items()}
    scores = {name: -2 * getattr(found, criterion)[used] for name, found in points.items()}
    counts = counts[used]
    best = min(scores.values(), key=lambda x: counts @ x)

    def error(values: np.ndarray) -> float:
        return float(np.sqrt(counts.sum() * np.cov(values, aweights=counts, ddof=0)))

    for name, found in points.items():
        rows[name] = {
            criterion: counts @ scores[name],
            "se": error(scores[name]),
            "delta_se": error(scores[name] - best),
            "effective_parameters": counts @ (found.fitted[used] + scores[name] / 2),
            "pareto_k": found.pareto_k[used].max(),
        }
        if (doubtful := counts @ (found.pareto_k[used] > _PARETO_LIMIT)) > 0:
            warn(
                f"In {name}, {doubtful:g} animals sway the posterior too much for {criterion} to "
                "be trusted. Take more draws, or simplify the model."
            )
    return pd.DataFrame.from_dict(rows, orient="index")


class Fits(dict[str, Fit]):
    """Fits by name, as `compare` takes them. `failures` has the error of each that is missing."""

    failures: dict[str, str]

    def __repr__(self) -> str:
        lines = [compare(self).to_string(float_format="{:.3f}".format)] if self else []
        return "\n".join(
            [*lines, *(f"{name} failed: {why}" for name, why in self.failures.items())]
        )


def fit_all(
    make: Callable[..., Model],
    data: Histories,
    *,
    seed: int = 0,
    progress: bool | None = None,
    **arguments: Any,
) -> Fits:
    """Fit every combination of some formulas. The models share compiled code where they can.

    A model that fails is warned of and left out. Each fit keeps its own `warnings`, unraised.

    Args:
        make: A model's class, a recipe, or any function that returns a model.
        arguments: Its arguments. A list of formulas or `Rate`s, or a mapping from short names to
            them, is a choice; anything else is given to every model.
    """
    options = {key: found for key, x in arguments.items() if (found := _choices(x))}
    if not options:
        raise ModelError(
            "No argument is a list of formulas. Give one, as in survival=['~ 1', '~ time']."
        )
    fits, designs = Fits(), {}
    fits.failures = {}
    for picks in itertools.product(*(found.items() for found in options.values())):
        name = ", ".join(f"{key} {pick[0]}" for key, pick in zip(options, picks, strict=True))
        chosen = {key: pick[1] for key, pick in zip(options, picks, strict=True)}
        try:
            designs[name] = Design.of(make(**arguments | chosen), data)
        except (DataError, ModelError) as error:
            fits.failures[name] = str(error)
    # Small models are padded to the largest, which costs less than compiling for each.
    sizes = [max(d.size, *(len(step.fixed) + 2 for step in d.steps)) for d in designs.values()]
    room = max((size for size in sizes if size <= 64), default=0)
    for name, design in progress_bar("Fitting", progress, designs.items()):
        try:
            fits[name] = maximise(replace(design, room=room), seed=seed)
        except (ValueError, ArithmeticError) as error:
            fits.failures[name] = str(error)
    for name, why in fits.failures.items():
        warn(f"{name} was not fitted. {why}")
    return fits


def _choices(value: Any) -> dict[str, Any]:
    def is_rate(x: Any) -> bool:
        return isinstance(x, Rate | float) or (isinstance(x, str) and "~" in x)

    if isinstance(value, Mapping):
        return dict(value) if any(map(is_rate, value.values())) else {}
    if isinstance(value, Sequence) and not isinstance(value, str) and any(map(is_rate, value)):
        return {x if isinstance(x, str) else repr(x): x for x in value}
    return {}
