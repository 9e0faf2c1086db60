"""Which columns of a table hold the history, the count, the id and the covariates."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from .._errors import DataError, choices, listing

_NUMBERED = re.compile(r"(\D*)(\d+)")


class Roles(NamedTuple):
    history: list[str]
    occasions: list[int] | None
    counts: str | None
    id: str | None
    varying: dict[str, list[str]]
    covariates: list[str]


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
        if str(name) not in names:
            raise DataError(f"{source}: {option}= names no column {name!r}. {choices(name, names)}")
        return str(name)

    def usual(default: str) -> str | None:
        return next((name for name in names if name.lower() == default), None)

    varying = {
        name: [named(column, "time_varying") for column in columns]
        for name, columns in (time_varying or {}).items()
    }
    count = usual("freq") if count is None else None if count is False else named(count, "count")
    id = usual("id") if id is None else named(id, "id")
    taken = {count, id, *(column for columns in varying.values() for column in columns)}
    free = [name for name in names if name not in taken]

    history = usual("ch") if history is None else history
    if history is None:
        columns = _numbered_run(free, source)
    else:
        given = [history] if isinstance(history, str) else history
        columns = [named(name, "history") for name in given]
    others = [name for name in free if name not in columns]
    return Roles(columns, _occasion_numbers(columns), count, id, varying, others)


def _numbered_run(names: list[str], source: str) -> list[str]:
    """The one set of columns named by years, or by a prefix and a number."""
    runs: dict[str, list[str]] = {}
    for name in names:
        if match := _NUMBERED.fullmatch(name):
            runs.setdefault(match[1].lower(), []).append(name)
    found = [run for run in runs.values() if len(run) > 1]
    if not found:
        raise DataError(
            f"{source}: no history found among the columns {listing(names)}. Call it 'ch', or "
            "name its column or columns with history=."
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


def _occasion_numbers(columns: list[str]) -> list[int] | None:
    matches = [_NUMBERED.fullmatch(name) for name in columns]
    numbers = [int(match[2]) for match in matches if match]
    in_order = len(numbers) == len(columns) > 1 and numbers == sorted(set(numbers))
    return numbers if in_order else None
