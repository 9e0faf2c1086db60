"""The functions that a formula may call."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS
from jaxtyping import Float

from .._tables import label
from .grid import Grid
from .smooths import smooth_columns
from .variables import Levels, Variable, is_truth

Memory = dict[str, Any]


def number(value: Any) -> np.ndarray:
    """The value as numbers; of the factors, only a boolean has them."""
    if isinstance(value, Levels):
        if not is_truth(value.labels):
            raise ValueError(
                "it does arithmetic on a factor. Use a numeric variable, such as trend for time"
            )
        return value.lookup([0.0, 1.0], np.nan)
    if isinstance(value, str | list):
        raise ValueError(f"{value!r} is not a number. Put a number or a variable there")
    array = np.asarray(value, float)
    if array.ndim > 4:
        raise ValueError("a basis of several columns is used as a number. Make it its own term")
    return array


def factor(value: Variable) -> Levels:
    if isinstance(value, Levels):
        return value
    values = number(value)
    levels = np.unique(values[np.isfinite(values)])
    codes = np.where(np.isfinite(values), np.searchsorted(levels, values), -1)
    return Levels(codes, tuple(int(v) if v.is_integer() else v for v in levels.tolist()))


def cut(value: Variable, breaks: list[float]) -> Levels:
    """Classes that each start at a break, with one more below the first."""
    values, edges = number(value), np.asarray(breaks, float)
    if edges.ndim != 1 or not len(edges) or (np.diff(edges) <= 0).any():
        raise ValueError("cut takes a list of rising numbers, as in cut(age, [2, 8])")
    names = [label(edge) for edge in edges]
    labels = (f"<{names[0]}", *(f"{a} to <{b}" for a, b in pairwise(names)), f"{names[-1]}+")
    codes = np.searchsorted(edges, values, side="right")
    return Levels(np.where(np.isnan(values), -1, codes), labels)


def where(condition: Variable, if_true: Variable, if_false: Variable) -> np.ndarray:
    truth = number(condition)
    chosen = np.where(truth != 0, number(if_true), number(if_false))
    return np.where(np.isnan(truth), np.nan, chosen)


def _numeric(function: Callable[..., np.ndarray], arity: int = 1) -> Callable[..., np.ndarray]:
    def apply(*values: Any) -> np.ndarray:
        # NumPy would take one more argument as the array to overwrite.
        if len(values) != arity:
            raise ValueError(f"{function.__name__} takes {arity} argument(s), not {len(values)}")
        return function(*map(number, values))

    return apply


_UNARY = ("abs", "cos", "exp", "floor", "log", "log10", "log1p", "sin", "sqrt")

DISCRETE = ("C", "factor", "cut", "floor")

PLAIN: dict[str, Callable[..., Any]] = {
    "I": lambda value: value,
    "C": factor,
    "factor": factor,
    "cut": cut,
    "where": where,
    "clip": _numeric(np.clip, 3),
    **{name: _numeric(np.minimum, 2) for name in ("min", "minimum")},
    **{name: _numeric(np.maximum, 2) for name in ("max", "maximum")},
    **{name: _numeric(getattr(np, name)) for name in _UNARY},
}


def _moments(values: np.ndarray, grid: Grid) -> tuple[float, float]:
    """Mean and SD: over animals, over the occasions used, or over their pairs that are used."""
    n_profiles, n_occasions = values.shape[:2]
    weights: np.ndarray = grid.used(values.shape)
    if n_profiles > 1 and n_occasions > 1:
        weights = weights * grid.weights[:, :, None, None]
    elif n_profiles > 1:
        weights = np.broadcast_to(grid.animals[:, None, None, None], values.shape)
    known = np.isfinite(values) & (weights > 0)
    x, w = values[known], weights[known].astype(float)
    if not len(x):
        return 0.0, 1.0
    mean = float(np.average(x, weights=w))
    variance = w @ (x - mean) ** 2 / (w.sum() - 1 if w.sum() > 1 else w.sum())
    return mean, float(np.sqrt(variance)) if np.ptp(x) else 1.0


def center(memory: Memory, grid: Grid, value: Variable) -> np.ndarray:
    if not memory:
        memory["mean"], memory["sd"] = _moments(number(value), grid)
    return number(value) - memory["mean"]


def scale(memory: Memory, grid: Grid, value: Variable) -> np.ndarray:
    return center(memory, grid, value) / memory["sd"]


def _basis(name: str) -> Callable[..., np.ndarray]:
    def apply(
        memory: Memory, grid: Grid, value: Variable, *args: Any, **options: Any
    ) -> Float[np.ndarray, "#profile #occasion #row #cell column"]:
        values = number(value)
        known = np.isfinite(values) & grid.used(values.shape)
        # Knots come from the distinct values, so merging or reordering rows changes nothing.
        points, which = np.unique(values[known], return_inverse=True)
        if not len(points):
            return np.full((*values.shape, memory.get("columns", 1)), np.nan)
        if grid.held is not None and name == "bs":
            options["extrapolation"] = "extend"  # A difference at the data's ends steps past them.
        low, high = memory.setdefault("range", (points[0], points[-1]))
        if (
            name == "bs"
            and "extrapolation" not in options
            and not low <= points[0] <= points[-1] <= high
        ):
            raise ValueError(
                f"the spline was fitted from {low:g} to {high:g}, and is asked for {points[0]:g} "
                f"to {points[-1]:g}. Stay in that range, or fit bs(..., extrapolation='clip')"
            )
        found = TRANSFORMS[name](points, *args, _state=memory.setdefault("state", {}), **options)
        found = getattr(found, "__wrapped__", found)
        columns = np.column_stack(list(found.values()) if isinstance(found, dict) else [found])
        memory["columns"] = columns.shape[1]
        result = np.full((*values.shape, columns.shape[1]), np.nan)
        result[known] = columns[which]
        return result

    return apply


def smooth(memory: Memory, grid: Grid, value: Variable, k: int = 10, **others: Any) -> np.ndarray:
    if others:
        raise ValueError("s takes only k. For a curve for each sex, write s(age):sex")
    return smooth_columns(memory, grid, number(value), k)


# These learn from the data that are fitted, and predictions reuse what they learnt.
LEARNING: dict[str, Callable[..., np.ndarray]] = {
    "center": center,
    "scale": scale,
    "s": smooth,
    **{name: _basis(name) for name in ("bs", "cr", "poly")},
}
