"""Which columns of a table hold the history, the count, the id and the covariates."""

import re
from collections.abc import Mapping, Sequence
from datetime import date
from typing import NamedTuple

import pandas as pd

from .._errors import DataError, choices, listing
from .dates import parse_date, readings

# A season such as 2011/12 is numbered by its first year.
_NUMBERED = re.compile(r"(\D*)(\d{4}(?=/)|\d{1,18})(?:(?<=\d{4})/\d{2,4})?")
_SYNONYMS = ("history", "histories", "capture history", "capture_history", "encounter history")


class Roles(NamedTuple):
    history: list[str]
    occasions: list[int] | list[date] | None
    counts: str | None
    id: str | None
    varying: dict[str, list[str]]
    covariates: list[str]


def find(name: object, names: list[str], option: str, source: str) -> str:
    """The column of this name, or else the one that differs from it only in letter case."""
    close = (
        [str(name)] if str(name) in names else [x for x in names if x.lower() == str(name).lower()]
    )
    if len(close) != 1:
        raise DataError(f"{source}: {option}= names no column {name!r}. {choices(name, names)}")
    return close[0]


def has_history(names: list[str]) -> bool:
    """Whether these headings show where the history is."""
    return any(name.lower() in ("ch", *_SYNONYMS) for name in names) or bool(_runs(names))


def assign_roles(
    frame: pd.DataFrame,
    source: str,
    history: str | Sequence[str] | None,
    count: str | bool | None,
    id: str | None,
    time_varying: Mapping[str, Sequence[str]] | None,
) -> Roles:
    names = list(frame.columns)
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise DataError(f"{source}: two columns are named {twice!r}. Rename one.")

    def named(name: object, option: str) -> str:
        return find(name, names, option, source)

    def usual(default: str) -> str | None:
        return next((name for name in names if name.lower() == default), None)

    varying = {
        name: [named(column, "time_varying") for column in columns]
        for name, columns in (time_varying or {}).items()
    }
    count = usual("freq") if count is None else None if count is False else named(count, "count")
    id = usual("id") if id is None else named(id, "id")
    if id is None and names[:1] == [""] and frame[""].is_unique:
        id = ""  # R's row names.
    taken = {count, id, *(column for columns in varying.values() for column in columns)}
    free = [name for name in names if name not in taken]

    history = usual("ch") if history is None else history
    if history is None and not _runs(free):
        history = next(filter(None, map(usual, _SYNONYMS)), None)
    if history is None:
        columns = _numbered_run(free, source)
    else:
        given = [history] if isinstance(history, str) else history
        columns = [named(name, "history") for name in given]
    others = [name for name in free if name not in columns]
    return Roles(columns, _occasion_numbers(columns), count, id, varying, others)


def _runs(names: list[str]) -> list[list[str]]:
    runs: dict[str, list[str]] = {}
    for name in names:
        if match := _NUMBERED.fullmatch(name):
            runs.setdefault(match[1].lower(), []).append(name)
    found = [run for run in runs.values() if len(run) > 1]
    dated = [] if found else [x for x in names if parse_date(x, True) or parse_date(x, False)]
    return found or [dated] * (len(dated) > 1)


def _numbered_run(names: list[str], source: str) -> list[str]:
    """The one set of columns named by years, by dates, or by a prefix and a number."""
    if not (found := _runs(names)):
        raise DataError(
            f"{source}: no history found among the columns {listing(names)}. Call it 'ch', or "
            "name its column or columns with history=. For one row a sighting, give id= and time=."
        )
    if len(found) > 1:
        spans = listing(f"{run[0]} to {run[-1]}" for run in found)
        raise DataError(
            f"{source}: the history could be any of {spans}. Name its columns with history=, "
            "or those of a changing covariate with time_varying=."
        )
    if _occasion_numbers(found[0]) is None:
        raise DataError(
            f"{source}: the columns {listing(found[0])} are not in increasing order. "
            "List them in order of time with history=."
        )
    return found[0]


def _occasion_numbers(columns: list[str]) -> list[int] | list[date] | None:
    if len(columns) > 1 and not any(map(_NUMBERED.fullmatch, columns)):
        rising = [x for x in readings(columns, None) if x.is_monotonic_increasing and x.is_unique]
        if len(rising) > 1 and not rising[0].equals(rising[1]):
            raise DataError(
                f"In the headings {listing(columns)}, the day may come first or the month. Write "
                "them as in 2020-03-25."
            )
        return [moment.date() for moment in rising[0]] if rising else None
    matches = [_NUMBERED.fullmatch(name) for name in columns]
    numbers = [int(match[2]) for match in matches if match]
    in_order = len(numbers) == len(columns) > 1 and numbers == sorted(set(numbers))
    return numbers if in_order else None
