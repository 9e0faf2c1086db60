"""The distributions of a regression's response, each with its canonical link."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special
from jaxtyping import Array, Bool, Float

from .._errors import DataError


class Family(NamedTuple):
    """An exponential family: the log-density is `precision * (y * eta - cumulant(eta))` + constant.

    For a binomial, `y` is the share of successes and the precision is the number of trials.
    """

    name: str
    link: str
    cumulant: Callable[[Array], Array]
    mean: Callable[[Array], Array]
    variance: Callable[[Array], Array]


def _identity(eta: Array) -> Array:
    return eta


FAMILIES = {
    "gaussian": Family("gaussian", "identity", lambda x: x**2 / 2, _identity, jnp.ones_like),
    "binomial": Family(
        "binomial",
        "logit",
        jax.nn.softplus,
        jax.nn.sigmoid,
        lambda x: jax.nn.sigmoid(x) * jax.nn.sigmoid(-x),
    ),
    "poisson": Family("poisson", "log", jnp.exp, jnp.exp, jnp.exp),
}


def require_counts(family: Family, y: np.ndarray, trials: np.ndarray, response: str) -> None:
    if (bad := (trials < 1) | (trials % 1 > 0)).any():
        raise DataError(
            f"Row {bad.argmax() + 1} of the frame has {trials[bad][0]:g} trials. Give a whole "
            "number, at least 1."
        )
    most = trials if family.name == "binomial" else np.inf
    if family.name != "gaussian" and (bad := (y < 0) | (y % 1 > 0) | (y > most)).any():
        remedy = "0 or 1, or successes with trials=" if family.name == "binomial" else "counts"
        raise DataError(
            f"Row {bad.argmax() + 1} of the frame: {response} is {y[bad][0]:g}, which a "
            f"{family.name} response cannot be. Give {remedy}."
        )


def log_constant(family: Family, y: np.ndarray, trials: np.ndarray) -> float:
    """The part of the log-likelihood that no coefficient moves."""
    if family.name == "gaussian":
        return -len(y) * np.log(2 * np.pi) / 2
    terms = -scipy.special.gammaln(y + 1)
    if family.name == "binomial":
        terms += scipy.special.gammaln(trials + 1) - scipy.special.gammaln(trials - y + 1)
    return float(terms.sum())


def separated(
    family: Family, columns: Float[np.ndarray, "row coefficient"], y: Float[np.ndarray, " row"]
) -> Bool[np.ndarray, " row"]:
    """The rows that some direction predicts ever better, at no cost to the rest (Konis 2007)."""
    sign = ((y == 1) & (family.name == "binomial")) * 1.0 - (y == 0)
    toward, held = (sign[:, None] * columns)[sign != 0], columns[sign == 0]
    found = np.zeros(len(y), bool)
    while columns.shape[1] and (gain := (sign * ~found) @ columns).any():
        best = scipy.optimize.linprog(
            -gain, -toward, np.zeros(len(toward)), held, np.zeros(len(held)), bounds=(-1, 1)
        )
        if best.x is None or not (new := (sign * (columns @ best.x) > 1e-6) & ~found).any():
            break
        found |= new
    return found
