"""Independent draws from a prior."""

import jax
import numpy as np
import scipy.special
from jaxtyping import Float

from .priors import Dirichlet, Given, Powers, Prior

_INVERSES = {
    "probit": scipy.special.ndtri,
    "cloglog": lambda p: np.log(-np.log1p(-p)),
    "loglog": lambda p: -np.log(-np.log(p)),
}


def draw_prior(
    prior: Prior, n: int, random: np.random.Generator
) -> Float[np.ndarray, "draw padded"]:
    root = np.asarray(prior.root)
    normal, draws = np.flatnonzero(np.diag(root)), np.tile(prior.centre, (n, 1))
    noise = random.standard_normal((len(normal), n))
    draws[:, normal] += np.linalg.solve(root[np.ix_(normal, normal)], noise).T
    for part in prior.parts:
        if isinstance(part, Powers):
            squares = random.chisquare(part.powers + 1, (n, len(part.places)))
            draws[:, part.places] = np.sqrt(squares) / np.diag(root)[part.places]
        elif isinstance(part, Given):
            shape = (n,) if part.distribution.shape() else (n, part.stop - part.start)
            key = jax.random.key(random.integers(2**31))
            draws[:, part.start : part.stop] = part.distribution.sample(key, shape)
        else:
            draws += _dirichlet(part, n, random)
    return draws


def _dirichlet(rows: Dirichlet, n: int, random: np.random.Generator) -> np.ndarray:
    design, concentration = np.asarray(rows.design), np.asarray(rows.concentration)
    weights = np.maximum(random.gamma(concentration, size=(n, *concentration.shape)), 1e-300)
    free = design.any(axis=-1)
    reference = (weights * (~free & (concentration > 0))).sum(axis=-1, keepdims=True)
    predictors = np.log(weights / reference) - np.asarray(rows.offset)
    if rows.link != "logit":
        predictors = _INVERSES[rows.link](
            np.clip(weights / (weights + reference), 1e-15, 1 - 1e-15)
        )
    return np.linalg.lstsq(design[free], predictors[:, free].T)[0].T
