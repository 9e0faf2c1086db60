"""Intervals for a projection model's outputs, one draw of the parameters at a time."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from .._errors import ModelError, warn, whole_number
from .._progress import progress_bar
from .._threads import in_threads
from ..inference.results import COLUMNS, summarise_draws, tails
from ..sensitivity.of_rates import flattened
from .cycles import Parameters, require_known

if TYPE_CHECKING:
    from .projection import Projection


def intervals(
    model: "Projection",
    of: Any,
    draws: Any,
    supposed: Mapping[str, Any],
    level: float,
    seed: int,
    progress: bool | None,
) -> pd.DataFrame:
    ends, labels, function = tails(level), *_function(model, of)
    random = np.random.default_rng(whole_number("seed", seed, 0))
    drawn = _drawn(model, draws, supposed, random)
    estimates = np.asarray(function(model.parameters))
    for name, value in zip(labels, estimates, strict=True):
        model._require_finite(name, value)

    def one(k: int) -> np.ndarray:
        return np.asarray(function(model.parameters | {name: x[k] for name, x in drawn.items()}))

    n = len(next(iter(drawn.values())))
    values = np.array(list(in_threads(one, progress_bar("Projecting", progress, range(n)))))
    if (failed := ~np.isfinite(values).all(axis=1)).any():
        message = (
            f"In {failed.sum():,} of {n:,} draws a rate is out of range, an animal never dies, or "
            "the iteration does not converge."
        )
        if failed.mean() > min(ends):
            raise ModelError(
                f"{message} Put the parameters on link scales, or ask for fewer outputs."
            )
        warn(f"{message} The intervals are of the rest.")
    columns = (estimates, *summarise_draws(values[~failed], ends)[1:])
    return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)), pd.Index(labels, name="output"))


def _function(model: "Projection", of: Any) -> tuple[list[Any], Callable[[Parameters], Any]]:
    from .projection import outputs_of

    if callable(of):
        labels: list[Any] = []

        def vector(parameters: Parameters) -> Any:
            labels[:], values = flattened(of(model._replaced(parameters=parameters)))
            return values

        jax.eval_shape(vector, model.parameters)
        return list(labels), jax.jit(vector)
    names = model._scalars if of is None else (of,) if isinstance(of, str) else tuple(of)
    require_known(names, model._scalars, "output")
    return list(names), lambda p: outputs_of(model._replaced(parameters=p)._vitals(), names)


def _drawn(
    model: "Projection", draws: Any, supposed: Mapping[str, Any], random: np.random.Generator
) -> dict[str, np.ndarray]:
    if hasattr(draws, "items"):
        found = {name: np.asarray(values, float) for name, values in draws.items()}
        n = min((len(np.atleast_1d(values)) for values in found.values()), default=0)
    else:
        found = model._cycle.draws(n := whole_number("draws", draws, 2), random)
        # A parameter that was changed keeps its spread about the new value.
        centres = model._cycle.estimates
        found = {k: x + (np.asarray(model.parameters[k]) - centres[k]) for k, x in found.items()}
    found |= {name: np.asarray(draw(random, n), float) for name, draw in supposed.items()}
    if not found:
        raise ModelError(
            "No parameter of this model was estimated, so none has an error. Give draws by "
            "parameter, as in draws={'s0': [...]}."
        )
    require_known(found, model.parameters, "parameter")
    for name, values in found.items():
        if n < 2 or values.shape != (n, *np.shape(model.parameters[name])):
            raise ModelError(
                f"The draws of {name} have shape {values.shape}. Give as many of each, at least 2."
            )
    return found
