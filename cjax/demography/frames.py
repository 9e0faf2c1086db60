"""A regression's formula and frame become arrays."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .._errors import DataError, ModelError, choices
from .._tables import distinct, label
from ..formulas import Coding, Expression, Formula, Grid, Levels, as_variable, tabulate
from ..formulas.coding import require_present
from ..formulas.functions import number
from ..formulas.terms import RandomTerm
from ..formulas.variables import as_column, is_missing, rearrange


def grid_of(frame: pd.DataFrame, names: Iterable[str], owner: str, source: str) -> Grid:
    """The named columns, none of which may have a gap."""

    def place(row: int, _: int = 0) -> str:
        return f"Row {row + 1} of {source}"

    variables = {}
    for name in names:
        if name not in frame:
            raise ModelError(
                f"{owner} needs {name!r}, which {source} lacks. {choices(name, frame)}"
            )
        if isinstance(frame[name], pd.DataFrame):
            raise DataError(f"There are two columns called {name!r} in {source}. Rename one.")
        variable = as_variable(frame[name], name)
        if (gaps := is_missing(variable)).any():
            raise DataError(
                f"{place(int(gaps.argmax()))}: {name!r} is missing or infinite, as in "
                f"{gaps.sum():,} rows in all. Fill them in, or leave them out with "
                f"frame.dropna(subset={name!r})."
            )
        variables[name] = rearrange(variable, lambda x: x[:, None, None, None])
    ones = np.ones(len(frame))
    return Grid(owner, variables, ones[:, None], ones, np.ones((1, 1, 1, 1), bool), place)


def numbers(text: str, frame: pd.DataFrame, owner: str) -> Float[np.ndarray, " row"]:
    """A column, or arithmetic on columns."""
    expression = Expression.of_name(text) if text in frame else Expression.parse(text, owner)
    grid = grid_of(frame, expression.variables, owner, "the frame")
    require_present(expression, value := expression.evaluate(grid, {}), grid)
    try:
        return np.broadcast_to(number(value).ravel(), len(frame))
    except ValueError:
        raise DataError(f"{owner}: {text} is not numeric. Give numbers or booleans.") from None


@dataclass(frozen=True)
class Columns:
    """The fixed part of a formula, with what it learnt from the data."""

    formula: Formula
    coding: Coding
    owner: str

    @classmethod
    def learn(
        cls, formula: Formula, frame: pd.DataFrame, owner: str
    ) -> tuple["Columns", Float[np.ndarray, "row coefficient"]]:
        fixed = replace(formula, random=())
        coding, matrix = _tabulated(
            fixed, grid_of(frame, fixed.variables, owner, "the frame"), None
        )
        return cls(fixed, coding, owner), matrix

    def at(self, frame: pd.DataFrame, source: str) -> Float[np.ndarray, "row coefficient"]:
        grid = grid_of(frame, self.formula.variables, self.owner, source)
        # A factor's levels may be given as the numbers that they look like.
        plain = {f.text for f in self.coding.levels if f.is_name}
        variables = {
            name: Expression.of_name(name).as_classes().evaluate(grid, {}) if name in plain else x
            for name, x in grid.variables.items()
        }
        return _tabulated(self.formula, replace(grid, variables=variables), self.coding)[1]


def _tabulated(formula: Formula, grid: Grid, like: Coding | None) -> tuple[Coding, np.ndarray]:
    table, n = tabulate(formula, grid, like=like), len(grid.weights)
    context = np.broadcast_to(table.context[:, 0], n)
    matrix = table.matrix[context, 0, 0, 0]
    for k in range(table.features.shape[-1]):
        matrix += table.features[:, :, k] * table.matrix[context, k + 1, 0, 0]
    return table.coding, matrix


@dataclass(frozen=True)
class Group:
    """The levels of a random intercept."""

    name: str
    factors: tuple[Expression, ...]
    labels: tuple[Any, ...]
    level: Int[np.ndarray, " row"]

    @classmethod
    def learn(cls, term: RandomTerm, frame: pd.DataFrame, owner: str) -> "Group":
        if term.kind in ("smooth", "latent") or term.terms != ((),):
            raise ModelError(
                f"{owner}: the random term of {term.name} is not an intercept. A regression takes "
                "terms such as (1|id); for a curve, write bs(x, df=4)."
            )
        factors = term.group or (Expression.of_name(term.name).as_classes(),)
        labels, level = _levels(factors, frame, owner, "the frame")
        if len(labels) < 2:
            raise DataError(f"{owner}: {term.name} has one level, so no variance. Drop its term.")
        return cls(term.name, factors, labels, level)

    def at(self, frame: pd.DataFrame, owner: str) -> Int[np.ndarray, " row"] | None:
        """The level of each row of `new`, or None if it does not name this group."""
        if not all(name in frame for factor in self.factors for name in factor.variables):
            return None
        labels, level = _levels(self.factors, frame, owner, "new")
        known = Levels.matching(labels, self.labels).codes
        if (known < 0).any():
            raise ModelError(
                f"{owner} was not estimated where {self.name} is {labels[known.argmin()]!r}. "
                f"Name a level that the data hold, or leave {self.name} out for a typical one."
            )
        return known[level]


def _levels(
    factors: tuple[Expression, ...], frame: pd.DataFrame, owner: str, source: str
) -> tuple[tuple[Any, ...], np.ndarray]:
    grid = grid_of(frame, [name for f in factors for name in f.variables], owner, source)
    values: list[Any] = [factor.evaluate(grid, {}) for factor in factors]
    level, first = distinct(*(value.codes.ravel() for value in values))
    parts = zip(*(as_column(value).ravel()[first] for value in values), strict=True)
    return tuple(x[0] if len(x) == 1 else ":".join(map(label, x)) for x in parts), level


def as_table(frame: pd.DataFrame | Mapping[str, Any]) -> pd.DataFrame:
    try:
        table = frame if isinstance(frame, pd.DataFrame) else pd.DataFrame(dict(frame))
    except (TypeError, ValueError):
        raise DataError("Give the data as a frame, or as columns of one length by name.") from None
    if not len(table):
        raise DataError("The frame has no rows. Give at least a few.")
    return table
