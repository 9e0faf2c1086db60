"""Gauss-Hermite rules for an animal's standard normal effects."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float

from .._errors import ModelError

MOST_DIMENSIONS = 3
# For one, two and three effects: the nodes on each axis, and the radius past which none counts.
_DEFAULT, _RADIUS = (32, 20, 12), (7.0, 6.0, 5.5)
_MOST_POINTS = 20_000


class Rule(NamedTuple):
    nodes: Float[np.ndarray, "node dimension"]
    log_weights: Float[np.ndarray, " node"]


def default_nodes(dimensions: int) -> int:
    return _DEFAULT[dimensions - 1] if 0 < dimensions <= MOST_DIMENSIONS else 5


def gauss_hermite(dimensions: int, n: int | None = None) -> Rule:
    """The product of `n` nodes on each axis, without the corners, whose weight is negligible."""
    n = n or default_nodes(dimensions)
    points, weights = scipy.special.roots_hermitenorm(min(n, 10_000))
    radius = _RADIUS[min(dimensions, MOST_DIMENSIONS) - 1]
    points, weights = points[abs(points) < radius], weights[abs(points) < radius]
    if len(points) ** dimensions > 2 * _MOST_POINTS or n > 10_000:
        raise ModelError(
            f"{n} nodes for each of {dimensions} individual effects are more than quadrature can "
            "bear. Give fewer nodes, or let rates share one effect, as latent(quality)."
        )
    index = np.array(list(itertools.product(range(len(points)), repeat=dimensions)), int)
    index = index[(points[index] ** 2).sum(axis=1) < radius**2]
    log_weights = np.log(weights)[index].sum(axis=1)
    return Rule(points[index], log_weights - scipy.special.logsumexp(log_weights))
