"""Penalised splines (Eilers & Marx 1996), written as columns with independent coefficients."""

from typing import Any

import numpy as np
import scipy  # Its slow submodules load on first use.
from jaxtyping import Float

from .grid import Grid


def smooth_columns(
    memory: dict[str, Any], grid: Grid, values: np.ndarray, k: int
) -> Float[np.ndarray, "#profile #occasion #row #cell column"]:
    """The curved part of a cubic spline with `k` coefficients and a second-difference penalty.

    Standard normal coefficients give curves with a mean square of one about their straight line.
    Past the data, a curve goes on straight.
    """
    known = np.isfinite(values) & grid.used(values.shape)
    points, which = np.unique(values[known], return_inverse=True)
    if not memory:
        if not isinstance(k, int) or not 4 <= k <= 100:
            raise ValueError("k is the size of the basis. Give a whole number from 4 to 100")
        if len(points) < 3:
            raise ValueError("a smooth needs three different values. Use the variable itself")
        memory["spline"], memory["range"] = _learn(points, k), (points[0], points[-1])
    spline, inside = memory["spline"], np.clip(points, *memory["range"])
    result = np.full((*values.shape, spline.c.shape[1]), np.nan)
    result[known] = (spline(inside) + (points - inside)[:, None] * spline(inside, 1))[which]
    return result


def _learn(points: np.ndarray, k: int) -> "scipy.interpolate.BSpline":
    knots = points[0] + np.ptp(points) / (k - 3) * np.arange(-3, k + 1)
    curved = np.linalg.pinv(np.diff(np.eye(k), 2, axis=0))
    basis = scipy.interpolate.BSpline(knots, np.eye(k), 3)(points)
    lines = np.vander(np.arange(k), 2)
    curved -= lines @ np.linalg.lstsq(basis @ lines, basis @ curved)[0]
    return scipy.interpolate.BSpline(
        knots, curved / np.sqrt(((basis @ curved) ** 2).sum(axis=1).mean()), 3
    )
