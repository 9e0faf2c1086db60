"""Long tables, with one row for each sighting."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, choices, listing, warn
from .._tables import label
from . import events
from .columns import find
from .covariates import typed
from .dates import Period
from .doubts import without_truth
from .limits import MOST_CELLS, require_within
from .records import Options, Origin, Records
from .schedule import Schedule, schedule_of
from .spelling import unified

_DETECTED = "seen detected captured recaptured observed sighted resighted present"
_USUAL = {
    "id": "id ring band tag animal individual ind animalid individualid ringnumber tagid",
    "time": "occasion session year date capturedate datetime timestamp time",
    "state": f"state event {_DETECTED}",
}
_REPEATS = "repeats='first', 'last', or the states in order of priority, as in ['B', 'A']"


@dataclass(frozen=True)
class Rules:
    """How sightings become histories. `Histories.from_long` describes each."""

    id: str | None = None
    time: str | None = None
    state: str | bool | None = None
    period: Period | None = None
    repeats: str | Sequence[Hashable] | None = None
    day_first: bool | None = None
    ignore_case: bool | None = None

    def column(self, role: str, names: list[str], source: str) -> str | None:
        if (given := getattr(self, role)) is not None:
            return None if given is False else find(given, names, role, source)
        plain = {re.sub(r"[\W_]", "", name.lower()): name for name in reversed(names)}
        return next((plain[name] for name in _USUAL[role].split() if name in plain), None)


def is_long(frame: pd.DataFrame, rules: Rules, source: str) -> bool:
    """Whether it has times, and ids that come again."""
    names = list(frame.columns)
    if rules.time is not None:
        return True
    if "ch" in map(str.lower, names) or frame.columns.has_duplicates:
        return False
    id, time = (rules.column(role, names, source) for role in ("id", "time"))
    numbered = sum(name[-1:].isdigit() for name in names) > 1
    return bool(id and time) and not (numbered and len(frame) < 1.5 * frame[id].nunique())


def parse_long(
    frame: pd.DataFrame, rules: Rules, options: Options, origin: Origin, untyped: bool
) -> tuple[Records, Options]:
    """The records, and the options as they apply to them."""
    source, names, notes = origin.file or "The frame", list(frame.columns), list[str]()
    id, time, state = (rules.column(role, names, source) for role in _USUAL)
    if id is None or time is None or frame.columns.has_duplicates:
        raise DataError(
            f"{source} has the columns {listing(names)}. Give each its own name, and name those "
            "of the animal and of the date or occasion with id= and time=."
        )
    for name in filter(None, (id, time, state)):
        absent = ["", *(("?", "-", *events.NO_VALUE) if name == id else ())]
        if (empty := np.asarray(frame[name].isna() | frame[name].isin(absent))).any():
            raise DataError(
                f"{origin.place(int(np.argmax(empty)))}: {name!r} has no value. Fill it in, or "
                "leave out the row."
            )
    states = f"the state is {state!r}" if state else "no column gives a state (see state=)"
    notes.append(f"One row a sighting: the animal is {id!r}, the time is {time!r}, and {states}.")
    animal, ids = _animals(unified(frame[id], rules.ignore_case, notes, merge_words=False))
    when = schedule_of(frame[time], rules.period, rules.day_first, options, origin, notes)
    shape = len(ids), len(when.occasions)
    if shape[1] < 2:
        raise DataError(
            f"{source}: every row falls on the one occasion {when.occasions[0]}. Give shorter "
            "occasions, as in period='month', or another column with time=."
        )
    require_within(source, shape[0] * shape[1], MOST_CELLS, "cells")
    given = frame[state] if state else pd.Series(np.ones(len(frame), int))
    seen = events.from_cells(unified(given, rules.ignore_case, notes).to_frame(), origin.place)
    seen = without_truth(seen, notes, str(state).lower() in _DETECTED.split())
    cell, code = animal * shape[1] + when.occasion, seen.matrix[:, 0]
    chosen = _chosen(cell, code, seen.codes, when, rules.repeats, origin)
    matrix = np.zeros(shape, code.dtype)
    matrix.flat[cell[chosen]] = code[chosen]

    columns: dict[str, Any] = {}
    for name in (name for name in names if name not in (id, time, state)):
        column = typed(frame[name], origin.place) if untyped else frame[name]
        column = unified(column.reset_index(drop=True), rules.ignore_case, notes)
        if name == options.get("removed"):
            columns[name] = column.fillna(0).groupby(animal).max()
        elif (column.groupby(animal).nunique() <= 1).all() and name != options.get("age"):
            columns[name] = column.groupby(animal).first()
        else:
            require_within(source, 4 * matrix.size * (len(columns) + 1), MOST_CELLS, "cells")
            columns[name] = _by_occasion(column, cell, chosen, shape, notes)
            if (
                state is None
                and rules.state is None
                and 1 < column.nunique() <= min(4, len(frame) - 1)
            ):
                notes.append(
                    f"{name!r} was read as a covariate, and every row as a live sighting. If it "
                    f"says what was seen, give state={name!r}; if not, state=False."
                )
                warn(notes[-1])
    if isinstance(age := options.get("age"), str) and age in columns:
        columns[age] = columns[age][np.arange(shape[0]), np.argmax(matrix > 0, axis=1)]
    first = np.unique(animal, return_index=True)[1]
    present = events.relabel(matrix + 1, [".", "0", *seen.codes], present_only=True)
    records = Records(present, origin.select(first), None, columns, ids, None, notes)
    return records, {**options, "occasions": when.occasions, "unsampled": when.unsampled}


def _animals(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """In order of id, so that the order of the rows does not matter."""
    index, values = pd.factorize(column)
    order = sorted(range(len(values)), key=lambda k: events.natural_order(label(values[k])))
    return np.argsort(order)[index], pd.Index(np.asarray(values)[order])


def _chosen(
    cell: np.ndarray,
    code: np.ndarray,
    codes: tuple[str, ...],
    when: Schedule,
    repeats: str | Sequence[Hashable] | None,
    origin: Origin,
) -> np.ndarray:
    """Which rows stand for their occasion. Those of one cell agree on its state."""
    ranks = [np.zeros(len(cell))]
    if isinstance(repeats, str) and repeats in ("first", "last"):
        ranks = [moments * (1 if repeats == "first" else -1) for moments in when.moments]
    elif repeats is not None:
        order = [label(state) for state in np.ravel(np.array(repeats, object))]
        if absent := [name for name in codes if name not in order]:
            raise DataError(f"repeats= lacks {absent[0]!r}. Give {_REPEATS}. {choices('', codes)}")
        ranks = [np.array([0, *map(order.index, codes), 0], float)[code]]
    # Any sighting comes before a row that records a miss.
    keys = [pd.Series(np.where(code > 0, rank, np.inf)) for rank in ranks]
    best, *others = (np.asarray(key == key.groupby(cell).transform("min")) for key in keys)
    if any((other != best).any() for other in others):
        raise when.ambiguity
    rows = np.flatnonzero(best)
    one = pd.Series(rows).groupby(cell[rows]).transform("first").to_numpy()
    if (differs := code[rows] != code[one]).any():
        a, b, names = one[differs][0], rows[differs][0], ["0", *codes, "."]
        tied = " They have the same date, so only a priority will do." * (repeats is not None)
        raise DataError(
            f"{origin.place(b)}: the state is {names[code[b]]!r}, but row {origin.numbers[a]} has "
            f"{names[code[a]]!r} for the same animal on occasion "
            f"{when.occasions[when.occasion[b]]}. Correct one, or give {_REPEATS}.{tied}"
        )
    return best


def _by_occasion(
    column: pd.Series,
    cell: np.ndarray,
    chosen: np.ndarray,
    shape: tuple[int, int],
    notes: list[str],
) -> np.ndarray:
    """The value in the chosen rows, or else in the others. Where they disagree it is missing."""
    numeric = column.dtype.kind in "iuf"
    matrix, unclear = np.full(shape, np.nan, float if numeric else object), np.zeros(shape, bool)
    for rows in (~chosen, chosen):
        rows = rows & np.asarray(column.notna())
        groups = column[rows].groupby(cell[rows])
        values = groups.first()
        matrix.flat[values.index], unclear.flat[values.index] = values, groups.nunique() > 1
    if unclear.any():
        matrix[unclear] = np.nan
        notes.append(
            f"{column.name!r} has several values for one animal on one occasion, {unclear.sum():,} "
            "times, and was left missing there. With dates, repeats='first' or 'last' chooses one."
        )
        warn(notes[-1])
    return matrix
