"""Leaving out each animal, by Pareto-smoothed importance sampling (Vehtari et al. 2024)."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy.special import logsumexp, softmax

from .._compile import outermost
from .._errors import ModelError
from ..inference import Posterior
from ..likelihood.plan import Plan
from ..likelihood.surface import Surface
from ..likelihood.totals import Totals

_MOST_ENTRIES = 20_000_000


class Pointwise(NamedTuple):
    """For one animal of each row: log predictive densities, and the shape of its weights' tail."""

    fitted: Float[np.ndarray, " row"]
    waic: Float[np.ndarray, " row"]
    loo: Float[np.ndarray, " row"]
    pareto_k: Float[np.ndarray, " row"]


def pointwise(posterior: Posterior) -> Pointwise:
    """An animal's own effects are integrated out, so it is predicted as a stranger would be."""
    design = posterior._design
    if design.explicit:
        raise ModelError(
            "This model draws each animal's effects, so leaving one out cannot be approximated. "
            "Judge its variances by their intervals instead."
        )
    plan = Plan.of(design)
    draws = design.padded(posterior._some(max(1000, _MOST_ENTRIES // plan.totals.n_histories)))
    logs = np.asarray(outermost(_each_draw, plan.is_small)(plan.joint(), plan.totals, draws))
    logs = logs[:, : len(plan.rows)]
    fitted = logsumexp(logs, axis=0) - np.log(len(logs))
    weights, shapes = zip(*(smoothed(-column) for column in logs.T), strict=True)
    loo = logsumexp(np.transpose(weights) + logs, axis=0)
    found = fitted, fitted - logs.var(axis=0, ddof=1), loo, np.array(shapes)
    return Pointwise(*(x[plan.merged] for x in found))


def _each_draw(surface: Surface, totals: Totals, draws: Array) -> Float[Array, "draw history"]:
    return jax.lax.map(lambda x: surface.histories(totals, x), draws)


def smoothed(log_weights: Float[np.ndarray, " draw"]) -> tuple[Float[np.ndarray, " draw"], float]:
    """Normalised log weights, whose largest are replaced by quantiles of a fitted Pareto tail."""
    logs, n = log_weights - log_weights.max(), len(log_weights)
    order, size = np.argsort(logs), int(np.ceil(min(n / 5, 3 * np.sqrt(n))))
    tail, cut = order[-size:], np.exp(logs[order[-size - 1]])
    excess = np.exp(logs[tail]) - cut
    shape = -np.inf if size >= 5 else np.inf
    if size >= 5 and excess[int(size / 4 + 0.5) - 1] > 1e-12:
        shape, scale = _pareto(excess)
        quantiles = scale * np.expm1(-shape * np.log1p(-(np.arange(size) + 0.5) / size)) / shape
        logs[tail] = np.minimum(np.log(cut + quantiles), 0)
    return logs - logsumexp(logs), shape


def _pareto(excess: Float[np.ndarray, " tail"]) -> tuple[float, float]:
    """Zhang & Stephens's (2009) estimate from sorted values, with its shape pulled to 0.5."""
    n, m = len(excess), 30 + int(np.sqrt(len(excess)))
    grid = 1 / excess[-1] + (1 - np.sqrt(m / (np.arange(m) + 0.5))) / (
        3 * excess[int(n / 4 + 0.5) - 1]
    )
    shapes = np.log1p(-np.outer(grid, excess)).mean(axis=1)
    best = softmax(n * (np.log(-grid / shapes) - shapes - 1)) @ grid
    shape = np.log1p(-best * excess).mean()
    return float((n * shape + 5) / (n + 10)), float(-shape / best)
