"""Cells whose probability is given, not estimated."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from .._errors import ModelError, choices
from .._tables import label
from ..formulas import Expression, Grid, Levels
from ..formulas.coding import require_present
from ..formulas.grid import pick
from ..formulas.variables import as_column, is_truth
from .rates import Rate

if TYPE_CHECKING:
    from .steps import BuiltStep

Conditions = tuple[tuple[Expression, float], ...]

_ROUNDING = 1e-9


def conditions_of(
    rate: Rate,
    name: str,
    keys: Sequence[str | None],
    states: Sequence[Hashable],
    numbers: Sequence[tuple[str, float]],
) -> Conditions:
    """Every way of fixing a cell, as a condition and a value."""
    entries: list[tuple[str, object]] = []
    if not isinstance(rate.formula, str):
        entries.append(("1 == 1", rate.formula))
    if isinstance(rate.fixed, Mapping):
        named = [key for key in keys if key]
        entries += [(_condition(k, name, named, states), v) for k, v in rate.fixed.items()]
    elif rate.fixed is not None:
        entries.append(("1 == 1", rate.fixed))
    conditions = []
    for text, value in [*entries, *numbers]:
        if not isinstance(value, Real) or not 0 <= float(value) <= 1:
            raise ModelError(f"{name} is fixed at {value!r}. Give a probability, from 0 to 1.")
        conditions.append((Expression.parse(text, name), float(value)))
    return tuple(conditions)


def _condition(key: Hashable, name: str, keys: Sequence[str], states: Sequence[Hashable]) -> str:
    if isinstance(key, tuple):
        if len(key) != len(keys):
            raise ModelError(
                f"{name}: the fixed cell {key} is not valid. Name it by {' and '.join(keys)}, "
                "or by a condition such as 'time == 3'."
            )
        return " and ".join(f"{k} == {label(v)!r}" for k, v in zip(keys, key, strict=True))
    if label(key) in states:
        return f"state == {label(key)!r}"
    if not isinstance(key, str) or key.isdecimal():
        raise ModelError(
            f"{name}: the fixed cell {key!r} is not a state. {choices(key, states)} For an "
            f"occasion, write 'time == {key}'."
        )
    return key


def constant_cells(step: "BuiltStep") -> Float[np.ndarray, "row cell"]:
    """The value of each cell that is fixed alike for every animal and occasion; else NaN."""
    variables, valid = step.own_variables, step.valid[None, None]
    grid = Grid(step.name, variables, np.ones((1, 1)), np.ones(1), valid, lambda *_: "The model")
    fixed = np.full(valid.shape, np.nan)
    for condition, value in step.conditions:
        if set(condition.variables) <= set(variables):
            fixed = np.where(_applies(condition, step, grid, step.reference), value, fixed)
        else:
            fixed[fixed != value] = np.nan
    return fixed[0, 0]


def _applies(
    condition: Expression, step: "BuiltStep", grid: Grid, reference: np.ndarray
) -> np.ndarray:
    truth = condition.evaluate(grid, {})
    if not isinstance(truth, Levels) or not is_truth(truth.labels):
        raise ModelError(
            f"{step.name}: the fixed cell {condition.text!r} is not a state or a condition. "
            "Write a comparison, as in 'time == 3'."
        )
    require_present(condition, truth, grid)
    holds = truth.lookup(truth.labels, False)
    return holds if set(condition.variables) & set(step.of_cells) else holds & ~reference


def fix_cells(
    step: "BuiltStep", grid: Grid, reference: Bool[np.ndarray, "*#position row cell"]
) -> tuple[Float[np.ndarray, "#profile #occasion row cell"], Grid]:
    """Each cell's fixed value, NaN if it is open, and the grid with its free cells.

    The grid comes with every real cell marked free. Of a row's open cells, the last is the
    reference and the rest are free; a lone open cell takes what is left.
    """
    fixed = np.where(grid.free, np.nan, 0.0)
    for condition, value in step.conditions:
        fixed = np.where(_applies(condition, step, grid, reference) & grid.free, value, fixed)
    is_open = np.isnan(fixed)
    n_open = is_open.sum(axis=-1, keepdims=True)
    rest = 1 - np.nansum(fixed, axis=-1, keepdims=True)
    wrong = (rest < -_ROUNDING) | ((n_open == 0) & (rest > _ROUNDING))
    if (wrong & grid.used(wrong.shape)).any():
        index = grid.locate(wrong)
        key = step.keys[0]
        row = f" for {key} {pick(as_column(grid.variables[key]), *index)}" if key else ""
        raise ModelError(
            f"{step.name}: the fixed cells{row} sum to {1 - pick(rest, *index):.6g}. A row sums "
            "to 1, so fix less than that and leave a cell free, or fix values that sum to 1."
        )
    rest = np.where(rest > 1e-14, rest, 0.0)
    fixed = np.where(is_open & ((n_open == 1) | (rest == 0)), rest, fixed)
    is_open = np.isnan(fixed)
    later = np.cumsum(is_open[..., ::-1], axis=-1)[..., ::-1]
    return fixed, replace(grid, free=is_open & (later > 1))


def split_rows(
    fixed: Float[np.ndarray, "*row cell"],
) -> tuple[Float[np.ndarray, "*row cell"], Float[np.ndarray, "*row cell"], np.ndarray]:
    """`given`, `left` and `is_open`, such that a row is `given + left * shares(is_open)`."""
    is_open, given = np.isnan(fixed), np.nan_to_num(fixed)
    left = is_open * (1 - given.sum(axis=-1, keepdims=True))
    # A row with nothing to share still needs finite shares.
    is_open[..., -1] |= ~is_open.any(axis=-1)
    return given, left, is_open
