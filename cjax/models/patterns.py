"""`Step`: one matrix of a model, written as a pattern."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from .._errors import ModelError
from .._tables import label
from ..formulas import Levels, Variable
from ..formulas.variables import rearrange
from .rates import RateLike, as_rate
from .states import destination
from .steps import BuiltStep, Chain, make_step, plain_step

REST, NEVER = "*", "-"


@dataclass(frozen=True, eq=False)
class Step:
    """An elementary step: a matrix whose rows sum to one, from rows to columns.

    Attributes:
        name: What `predict` and `estimates` call it.
        pattern: Rows, as lines of text or as lists. A cell is a name if it is estimated, a number
            if it is fixed, `-` if it cannot happen, and `*` for the rest of its row.
        rate: The formula or `Rate` of the named cells. By default those with one name are equal.
            It can use `state` for the row, `to` or `event` for the column, and `cell`.
        columns: Names for the columns, where they are neither the states nor the events.
        per_time: The probability is for one unit of time, as survival is.
        capture: The step is the catching of live animals. That is certain at first capture,
            impossible when nobody looked, and takes its variables from the occasion reached.
    """

    name: str
    pattern: str | Sequence[Any]
    rate: RateLike | None = None
    _: KW_ONLY
    columns: Sequence[Hashable] | None = None
    per_time: bool = False
    capture: bool = False
    _cells: np.ndarray = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.isidentifier():
            raise ModelError(
                f"A step cannot be named {self.name!r}. Give one word, as in 'survival'."
            )
        object.__setattr__(self, "_cells", _read(self.name, self.pattern))

    def __repr__(self) -> str:
        options = {"columns": self.columns, "per_time": self.per_time, "capture": self.capture}
        parts = [repr(self.name), repr([" ".join(row) for row in self._cells])]
        parts += [] if self.rate is None else [repr(self.rate)]
        return f"Step({', '.join(parts + [f'{k}={x!r}' for k, x in options.items() if x])})"


def _read(name: str, pattern: Any) -> np.ndarray:
    lines = pattern.replace(";", "\n").strip().splitlines() if isinstance(pattern, str) else pattern
    try:
        rows = [row.split() if isinstance(row, str) else list(map(str, row)) for row in lines]
    except TypeError:
        rows = []
    if not (rows := [row for row in rows if row]):
        raise ModelError(f"{name}: the pattern has no rows. Write it as in ['s *', '- *'].")
    for k, row in enumerate(rows, 1):
        place = f"{name}, row {k} ({' '.join(row)})"
        if len(row) != len(rows[0]):
            raise ModelError(
                f"{place}: it has {len(row)} cells, and row 1 has {len(rows[0])}. Put spaces "
                f"between cells, and {NEVER} where a move cannot happen."
            )
        if row.count(REST) != 1:
            raise ModelError(
                f"{place}: it has {row.count(REST) or 'no'} complement cells. Mark exactly one "
                f"cell with {REST}, to take what the others leave."
            )
        for cell in row:
            if cell not in (REST, NEVER) and not cell.isidentifier() and _number(cell) is None:
                raise ModelError(
                    f"{place}: cannot read the cell {cell!r}. Write a name, a probability, "
                    f"{NEVER} or {REST}."
                )
        if sum(_number(cell) or 0 for cell in row) > 1 + 1e-9:
            raise ModelError(f"{place}: the fixed cells sum to more than 1. Lower them.")
    return np.array([[NEVER if _number(x) == 0 else x for x in row] for row in rows], object)


def _number(cell: str) -> float | None:
    try:
        return float(cell) if 0 <= float(cell) <= 1 else None
    except ValueError:
        return None


def column_names(step: Step, rows: tuple[str, ...], chain: Chain) -> tuple[str, ...]:
    """As given; or the rows' if it is square among states; or that of the one row leading there."""
    n, open_cells = step._cells.shape[1], step._cells != NEVER
    if step.columns is not None:
        names = tuple(map(label, step.columns))
        if len(set(names)) != n or len(names) != n:
            raise ModelError(
                f"{step.name}: columns={list(names)} is not valid. Give {n} different names."
            )
        return names
    if n == len(rows) and chain != "event":
        return rows
    own = [rows[column.argmax()] if column.sum() == 1 else None for column in open_cells.T]
    return tuple(x if x and own.count(x) == 1 else f"#{k + 1}" for k, x in enumerate(own))


def build(
    step: Step,
    chain: Chain,
    labels: tuple[tuple[str, ...], tuple[str, ...]],
    variables: Mapping[str, Variable],
    cell_key: str,
    only_if_seen: bool,
) -> BuiltStep:
    """`variables` are those of the live states, which reach a row or column by its name."""
    cells, name = step._cells, step.name
    rest = (cells == REST).argmax(axis=1).tolist()
    others = [np.flatnonzero((row != REST) & (row != NEVER)).tolist() for row in cells]
    options = {i: [*columns, rest[i]] for i, columns in enumerate(others) if columns}
    certain = {i: rest[i] for i, columns in enumerate(others) if not columns}
    letters = tuple(dict.fromkeys(x for x in cells.ravel() if x.isidentifier()))
    if step.rate is not None and not letters:
        raise ModelError(f"{name}: the pattern has no cell to estimate. Name one, or give no rate.")
    if not options:
        return replace(
            plain_step(chain, cells.shape, list(certain.items())), name=name, labels=labels
        )
    wide = any(len(row) > 2 for row in options.values())
    if wide and (step.per_time or step.capture):
        raise ModelError(
            f"{name}: with per_time or capture, a row has one cell beside its {REST}. Split the "
            "step in two: whether it happens, then how."
        )

    rows = (
        _described([labels[0][i] for i in options], variables)
        if len(cells) > 1 or chain != "initial"
        else {}
    )
    columns = _described(labels[1], variables)
    if cell_key == "to":
        columns = {destination(key): variable for key, variable in columns.items()}
    elif cell_key == "event":
        columns = {"event": columns["state"]}
    keys = "state" if rows else None, cell_key if wide or not rows else None
    rate = as_rate(
        step.rate if step.rate is not None else "~ cell" if len(letters) > 1 else "~ 1", name
    )
    numbers = [
        ((f"state == {labels[0][i]!r} and " if rows else "") + f"{cell_key} == {labels[1][j]!r}", x)
        for (i, j), cell in np.ndenumerate(cells)
        if (x := _number(cell)) is not None
    ]
    named = Levels.matching(cells.ravel().tolist(), (*letters, REST)).codes.reshape(cells.shape)
    return make_step(
        name,
        chain,
        rate,
        cells.shape,
        options,
        certain=certain,
        of_rows=rows,
        of_targets=columns,
        of_entries={"cell": Levels(np.where(named < 0, len(letters), named), (*letters, REST))},
        keys=keys,
        states=labels[0] if rows else labels[1],
        numbers=numbers,
        column_key=cell_key,
        labels=labels,
        per_time=step.per_time,
        capture=step.capture,
        only_if_seen=only_if_seen,
    )


def _described(names: Sequence[str], variables: Mapping[str, Variable]) -> dict[str, Variable]:
    states: Any = variables["state"]
    place = Levels.matching(names, states.labels).codes

    def at_names(variable: Variable) -> Variable:
        missing = -1 if isinstance(variable, Levels) else np.nan
        return rearrange(variable, lambda x: np.append(x, missing)[place])

    found = {name: at_names(variable) for name, variable in variables.items()}
    return found | {"state": Levels(np.arange(len(names)), tuple(names))}
