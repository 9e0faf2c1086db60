"""The rows of a rate at values of its variables that a user asks for."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from .._errors import ModelError, choices, listing
from .._tables import distinct
from ..formulas import Grid, Levels, Variable, tabulate
from ..formulas.grid import pick
from ..formulas.variables import raw, rearrange
from ..models.design import Design, StepDesign
from ..models.fixed import fix_cells, split_rows
from ..models.steps import BuiltStep
from ..models.variables import of_occasions
from .predictors import Predictors

New: TypeAlias = pd.DataFrame | Mapping[str, Any] | None


def as_frame(new: New) -> pd.DataFrame:
    """The rows asked for. A lone value stands for every row."""
    if isinstance(new, pd.DataFrame):
        frame = new
    elif new is None or isinstance(new, Mapping):
        columns = dict(new or {})
        lengths = {len(values) for values in columns.values() if np.ndim(values)}
        if len(lengths) > 1 or any(np.ndim(values) > 1 for values in columns.values()):
            raise ModelError("The columns of new differ in length. Give each one value a row.")
        frame = pd.DataFrame(columns, index=None if lengths else [0])
    else:
        raise ModelError(f"new is a {type(new).__name__}. Give a frame, or a mapping of columns.")
    if not len(frame):
        raise ModelError("new has no rows. Give at least one, or {} for a constant rate.")
    return frame


@dataclass(frozen=True)
class Rows:
    """The whole row of each cell asked for. `named` marks the cell, unless it is forbidden."""

    fitted: StepDesign
    grid: Grid
    predictors: Predictors
    given: Float[np.ndarray, "new cell"]
    left: Float[np.ndarray, "new cell"]
    is_open: Bool[np.ndarray, "new cell"]
    valid: Bool[np.ndarray, "new cell"]
    named: Bool[np.ndarray, "new cell"]
    typical: set[str]


def rows_at(design: Design, rate: str, new: pd.DataFrame, whole: bool) -> Rows:
    """Unless `whole`, a row whose named cell is fixed need not have been estimated."""
    fitted = design.step(rate)
    step, n, cell_key = fitted.step, len(new), fitted.step.keys[1]
    if step.column_key in new and step.keys[0] in new:
        cell_key = step.column_key
    if cell_key and (absent := [key for key in step.keys if key and key not in new]):
        raise ModelError(f"{rate} needs {listing(absent)} in new, to name the cell. Add it.")

    row, variables = _implied(step, new, bool(cell_key))
    valid = step.valid[row]
    named = np.broadcast_to(np.arange(valid.shape[1]) == 0, valid.shape)
    if cell_key:
        wanted = raw(_column(new, cell_key, step.of_cells[cell_key]))
        named = valid & (raw(variables[cell_key]) == wanted[:, None])
    which = named.argmax(axis=1)
    for name in set(variables) & set(new) - set(step.keys):
        implied = pick(raw(variables[name]), np.arange(n), which)
        if (named.any(axis=1) & (raw(_column(new, name, variables[name])) != implied)).any():
            raise ModelError(f"In new, {name!r} disagrees with the state. Leave out one of them.")
    in_conditions = [name for condition, _ in step.conditions for name in condition.variables]
    typical = set(step.formula.only_grouping()) - {*variables, *new, *in_conditions}
    for name in step.variables:
        if name not in variables:
            given = (
                _any_level(fitted, name)
                if name in typical
                else _supplied(design, fitted, new, name)
            )
            variables[name] = rearrange(given, lambda x: x[:, None])

    variables = {k: rearrange(v, lambda x: x[:, None, None]) for k, v in variables.items()}
    weights, cells = named.sum(axis=1, keepdims=True) * 1.0, valid[:, None, None]
    grid = Grid(rate, variables, weights, np.ones(n), cells, lambda k, _: f"Row {k + 1} of new")
    fixed, grid = fix_cells(step, grid, step.reference[row][:, None, None])
    given, left, is_open = split_rows(fixed[:, 0, 0])
    if not whole:
        grid = replace(grid, weights=1.0 * ((left * named).sum(axis=1, keepdims=True) > 0))
    table = tabulate(step.formula, grid, [fixed], fitted.table.coding, bool(step.rate._function))
    free = grid.free[:, 0, 0] & (grid.weights > 0)
    predictors = Predictors.of(design, fitted, table, free, typical)
    return Rows(fitted, grid, predictors, given, left, is_open, valid, named, typical)


def _implied(
    step: BuiltStep, new: pd.DataFrame, any_cell: bool
) -> tuple[np.ndarray, dict[str, Variable]]:
    """For each row of `new`, a row of the step that fits; and the variables thereby settled."""
    keys = [key for key in step.row_keys if key in new and isinstance(step.of_rows[key], Levels)]
    asked = [raw(_column(new, key, step.of_rows[key])) for key in keys]
    which, examples = distinct(np.zeros(len(new), int), *asked)
    fits = np.ones((len(examples), len(step.valid)), bool)
    for key, values in zip(keys, asked, strict=True):
        fits &= raw(step.of_rows[key]) == values[examples, None]
    if not fits.any(axis=1).all():
        k = examples[np.argmin(fits.any(axis=1))]
        raise ModelError(f"Row {k + 1} of new: {step.name} has no such row. Name a live state.")
    first, (kind, other) = fits.argmax(axis=1), np.nonzero(fits)
    own = {k: rearrange(v, lambda x: x[:, None]) for k, v in step.of_rows.items()}
    variables = {}
    for name, variable in (own | dict(step.of_cells)).items():
        values = raw(variable)[:, : None if any_cell else 1]
        if np.array_equal(values[other], values[first[kind]], equal_nan=True):
            variables[name] = rearrange(variable, lambda x: x[first[which]])
    return first[which], variables


def _any_level(fitted: StepDesign, name: str) -> Variable:
    index = fitted.grid.locate(np.ones((1, 1, 1, 1), bool))
    return rearrange(fitted.grid.variables[name], lambda x: pick(x, *index)[None])


def _supplied(design: Design, fitted: StepDesign, new: pd.DataFrame, name: str) -> Variable:
    if name in new:
        return _column(new, name, fitted.grid.variables[name])
    by_time = of_occasions(design.data, [name, "time"])
    if name in by_time and "time" in new:
        occasion = raw(_column(new, "time", by_time["time"]))
        return rearrange(by_time[name], lambda x: x[occasion])
    of_state = name in fitted.step.own_variables and name not in fitted.step.extra_keys
    other = "state" if of_state else "time" if name in by_time else name
    either = repr(name) if other == name else f"{name!r} or {other!r}"
    raise ModelError(f"{fitted.step.name} depends on {name!r}, which new lacks. Add {either}.")


def _column(new: pd.DataFrame, name: str, like: Variable) -> Variable:
    """A column of `new`, read as the same kind of variable as was fitted."""
    if isinstance(like, Levels):
        values: Variable = Levels.matching(new[name].tolist(), like.labels)
        bad = raw(values) < 0
    else:
        values = pd.to_numeric(new[name], errors="coerce").to_numpy(float, na_value=np.nan)
        bad = ~np.isfinite(raw(values))
    if bad.any():
        found = new[name].tolist()[np.argmax(bad)]
        remedy = choices(found, like.labels) if isinstance(like, Levels) else "Give a number."
        raise ModelError(f"Row {np.argmax(bad) + 1} of new: {name} cannot be {found!r}. {remedy}")
    return values
