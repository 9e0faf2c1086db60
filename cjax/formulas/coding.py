"""How a formula's terms become named columns."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np
from jaxtyping import Float, Int

from .._errors import DataError, ModelError, choices
from .expressions import Expression
from .functions import Memory
from .grid import Grid, pick
from .terms import Formula, Term
from .variables import Levels, Variable, as_column, is_missing

MAX_COLUMNS = 50_000

# For each factor of a term, the level or the column of its basis.
Column = tuple[tuple[Expression, int], ...]
FactorLevels = dict[Expression, tuple[Hashable, ...]]


@dataclass(frozen=True)
class Coding:
    """What a formula learnt from the data, and reuses on any other table.

    Attributes:
        levels: For each categorical factor, the levels that the data use.
        columns: Every column that the terms generate.
        kept: The positions of those that are neither empty nor aliased.
        relation: Gives every column from the kept ones, on the data.
        root: Upper triangular; `root.T @ root` is the kept columns' mean cross-product.
        term_sizes: For each kept column, how many its term kept.
        random: The coding of each random term's columns.
        groups: For a random term, the levels of its group's factors that the data use.
    """

    memory: Memory
    levels: FactorLevels
    columns: tuple[Column, ...]
    kept: Int[np.ndarray, " coefficient"]
    names: tuple[str, ...]
    relation: Float[np.ndarray, "coefficient column"]
    root: Float[np.ndarray, "coefficient coefficient"]
    term_sizes: Int[np.ndarray, " coefficient"]
    random: tuple["Coding", ...] = ()
    groups: Int[np.ndarray, "level factor"] | None = None


def evaluate_factors(
    formula: Formula, grid: Grid, memory: Memory, known: FactorLevels | None
) -> dict[Expression, Variable]:
    """Each factor's values, checked wherever they are needed. Numbers get an axis of columns."""
    values: dict[Expression, Variable] = {}
    for factor in formula.factors:
        value = factor.evaluate(grid, memory)
        require_present(factor, value, grid)
        if known is not None and isinstance(value, Levels) != (factor in known):
            kind = "a factor" if factor in known else "a number"
            raise ModelError(f"{grid.owner}: {factor.text} was fitted as {kind}. Give it as one.")
        if isinstance(value, Levels):
            values[factor] = _recode(factor, value, grid, None if known is None else known[factor])
        else:
            columns = value if value.ndim == 5 else value[..., None]
            values[factor] = np.where(np.isfinite(columns), columns, 0.0)
    return values


def require_present(factor: Expression, value: Variable, grid: Grid) -> None:
    missing = is_missing(value)
    missing = np.asarray(missing.any(axis=-1)) if missing.ndim == 5 else missing
    if not missing.any() or not (missing & grid.used(missing.shape)).any():
        return
    index = grid.locate(missing)
    place = grid.place(*index[:2])
    found = {name: pick(as_column(grid.variables[name]), *index) for name in factor.variables}
    for name, entry in found.items():
        if entry is None or entry != entry:
            raise DataError(
                f"{place}: the covariate {name!r} is missing, and {grid.owner} needs it. "
                "Fill it in, or leave out the row or the covariate. For one that is measured only "
                "at captures, see cjax.Changing."
            )
    inputs = ", ".join(f"{name} = {entry}" for name, entry in found.items())
    raise DataError(
        f"{place}: {factor.text} in {grid.owner} is not a finite number where {inputs}. "
        "Correct the value or the formula."
    )


def _recode(
    factor: Expression, value: Levels, grid: Grid, known: tuple[Hashable, ...] | None
) -> Levels:
    used = grid.used(value.shape)
    if known is None:
        known = tuple(value.labels[k] for k in np.unique(value.codes[used]))
    codes = value.lookup(Levels.matching(value.labels, known).codes, -1)
    if (used & (codes < 0)).any():
        index = grid.locate(codes < 0)
        level = pick(as_column(value), *index)
        raise ModelError(
            f"{grid.place(*index[:2])}: {grid.owner} was not estimated where {factor.text} is "
            f"{level!r}. {choices(level, known)}"
        )
    return Levels(codes, known)


def generate_columns(
    terms: Sequence[Term], values: Mapping[Expression, Variable], where: str
) -> tuple[Column, ...]:
    """Treatment coding: a factor loses its first level if the rest of its term is spanned."""
    numeric = {factor for factor, value in values.items() if not isinstance(value, Levels)}
    done: list[Term] = []
    columns: list[Column] = []
    drop_intercept = False

    def spanned(part: set[Expression]) -> bool:
        return any(part <= set(term) and not (set(term) - part) & numeric for term in done)

    for term in terms:
        ranges = []
        for factor in term:
            value = values[factor]
            if isinstance(value, Levels):
                ranges.append(range(int(spanned(set(term) - {factor})), len(value.labels)))
            else:
                ranges.append(range(value.shape[-1]))
        if len(columns) + prod(map(len, ranges)) > MAX_COLUMNS:
            raise ModelError(
                f"{where} makes more than {MAX_COLUMNS:,} columns. Check that "
                "no number was read as text, or use fewer interactions."
            )
        # In `~ state:to` the cells are easier to read than contrasts, so the intercept yields.
        if done == [()] and not set(term) & numeric and all(r.start == 0 for r in ranges):
            drop_intercept = True
        columns += [tuple(zip(term, picks, strict=True)) for picks in product(*ranges)]
        done.append(term)
    return tuple(columns[1:] if drop_intercept else columns)


def column_name(column: Column, values: Mapping[Expression, Variable]) -> str:
    parts = []
    for factor, k in column:
        value = values[factor]
        if isinstance(value, Levels):
            parts.append(f"{factor.text}[{value.labels[k]}]")
        else:
            parts.append(factor.text if value.shape[-1] == 1 else f"{factor.text}[{k + 1}]")
    return ":".join(parts) or "Intercept"
