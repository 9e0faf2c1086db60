"""The distinct cells of a rate, as rows for `predict`."""

import numpy as np
import pandas as pd

from .._tables import distinct, label
from ..formulas import Grid, Levels, Variable
from ..formulas.grid import pick
from ..formulas.variables import as_column, raw, rearrange
from ..models.design import StepDesign

# A numeric covariate of individuals with more values than this is held at its mean.
_MOST_VALUES = 12


def distinct_cells(fitted: StepDesign) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The values that select each cell, and the columns that describe it to a reader.

    A comparison such as `I(age >= 8)` describes a cell better than one of its ages would.
    """
    step, grid = fitted.step, fitted.grid
    valid = step.valid & (True if step.keys[1] else np.arange(2) == 0)
    used = grid.weights[fitted.table.examples] > 0
    context, row, cell = np.nonzero(used[:, None, None] & valid)
    index = (*(example[context] for example in fitted.table.examples), row, cell)
    values, shown = _described(fitted, grid, index)
    for name in _continuous(fitted, shown):
        values[name] = shown[name] = np.full(len(row), _mean(fitted, name))
    examples = distinct(np.zeros(len(row), int), *map(raw, shown.values()))[1]
    return _frame(values, examples), _frame(shown, examples)


def cell_labels(
    fitted: StepDesign, grid: Grid, index: tuple[np.ndarray, ...]
) -> tuple[np.ndarray, list[str]]:
    """Which distinct cell each entry of a grid is, continuous covariates aside; and names."""
    shown = _described(fitted, grid, index)[1]
    for name in _continuous(fitted, shown):
        del shown[name]
    which, examples = distinct(np.zeros(len(index[0]), int), *map(raw, shown.values()))
    return which, cell_names(fitted.step.name, _frame(shown, examples))


def _described(
    fitted: StepDesign, grid: Grid, index: tuple[np.ndarray, ...]
) -> tuple[dict[str, Variable], dict[str, Variable]]:
    step = fitted.step

    def at_cells(variable: Variable) -> Variable:
        return rearrange(variable, lambda x: pick(x, *index))

    keys = [key for key in step.keys if key] if step.keys[1] else []
    names, classes = list(keys), {}
    # The levels of shared effects are left out, so that the typical one is described.
    expressions = [*step.formula.column_factors, *(condition for condition, _ in step.conditions)]
    for expression in expressions:
        is_class = (
            expression in fitted.table.coding.levels or expression not in step.formula.factors
        )
        of_states = set(expression.variables) <= {*step.of_rows, *step.of_cells}
        if not is_class or expression.is_name or of_states:
            names += expression.variables
        else:
            classes[expression] = at_cells(expression.evaluate(grid, fitted.table.coding.memory))
    if keys or "state" in names:
        kept = (*step.keys, *step.extra_keys)
        names = [n for n in names if n in kept or n not in step.own_variables]

    wanted = dict.fromkeys([*names, *(name for e in classes for name in e.variables)])
    values = {name: at_cells(grid.variables[name]) for name in wanted}
    return values, {name: values[name] for name in names} | {e.text: v for e, v in classes.items()}


def _continuous(fitted: StepDesign, shown: dict[str, Variable]) -> list[str]:
    """The variables to hold at their mean. One that also defines a class cannot be."""
    step = fitted.step
    classes = [*fitted.table.coding.levels, *(condition for condition, _ in step.conditions)]
    free = set(step.variables) - {name for expression in classes for name in expression.variables}
    return [name for name in shown if name in free and _is_continuous(fitted, name)]


def _frame(variables: dict[str, Variable], rows: np.ndarray) -> pd.DataFrame:
    columns = {name: as_column(variable)[rows] for name, variable in variables.items()}
    return pd.DataFrame(columns, index=range(len(rows))).infer_objects()


def _is_continuous(fitted: StepDesign, name: str) -> bool:
    variable = fitted.grid.variables[name]
    if isinstance(variable, Levels) or len(variable) == 1:
        return False
    if name == "age" and name not in fitted.table.continuous:
        return False
    values = variable[fitted.grid.used(variable.shape)]
    return name in fitted.table.continuous or len(np.unique(values)) > _MOST_VALUES


def _mean(fitted: StepDesign, name: str) -> float:
    values, grid = raw(fitted.grid.variables[name])[:, :, 0, 0], fitted.grid
    weights = (grid.animals[:, None] if values.shape[1] == 1 else grid.weights) * np.isfinite(
        values
    )
    return float(np.average(np.where(weights > 0, values, 0), weights=weights))


def cell_names(rate: str, shown: pd.DataFrame) -> list[str]:
    """Each cell in words, as in "survival (sex=female, time=3)"."""

    def text(value: object) -> str:
        return f"{value:.10g}" if isinstance(value, float) else label(value)

    columns = {name: shown[name].tolist() for name in shown}
    parts = [", ".join(f"{n}={text(v[k])}" for n, v in columns.items()) for k in range(len(shown))]
    return [f"{rate} ({part})" if part else rate for part in parts]
