"""The unnamed columns after a history: a count for each group, then covariates."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, listing, warn
from .covariates import loosely, numbers, typed
from .events import Events
from .limits import MOST_COLUMNS, require_within
from .records import Records

Groups = Mapping[str, Sequence[Any]]


def attach_columns(
    records: Records, cells: pd.DataFrame, groups: Groups | None, names: Sequence[str] | None
) -> Records:
    """Give the records their counts and covariates, with a row for each record and group."""
    origin, notes = records.origin, list(records.notes)
    levels = None if groups is None else _combinations(groups)
    if isinstance(names, str | Mapping | pd.DataFrame):
        raise DataError(
            "covariates= lists the names of a file's columns, as in covariates=['mass']. "
            "To add values, call with_covariates on the result."
        )
    width = cells.shape[1]
    if levels is not None:
        n_groups = len(levels)
    elif names is not None:
        n_groups = max(width - len(names), 0)
    else:
        n_groups = _infer_groups(cells, str(origin.file), notes)
    if names is None:
        names = [f"covariate{k + 1}" for k in range(width - n_groups)]
        if names:
            notes.append(f"The columns after the counts are {listing(names)}; see covariates=.")
            if levels is not None:
                warn(f"{origin.file}: groups= names {n_groups} of {width} columns. {notes[-1]}")
    if n_groups + len(names) != width or len(set(names)) != len(names):
        raise DataError(
            f"{origin.place(0)}: {width} columns follow the history, but the options name "
            f"{n_groups} groups and the covariates {listing(names)}. Name each column once, with "
            "groups= and covariates=."
        )
    if levels is None and n_groups > 1:
        levels = _combinations({"group": [str(k + 1) for k in range(n_groups)]})
        notes.append(f"The {n_groups} columns of counts are the levels of 'group'; see groups=.")

    columns = {
        name: typed(cells.iloc[:, n_groups + k].rename(name), origin.place)
        for k, name in enumerate(names)
    }
    if n_groups == 0:
        return replace(records, covariates=columns, notes=notes)
    counts = np.column_stack(
        [numbers(cells.iloc[:, k], len(cells), "count", origin.place) for k in range(n_groups)]
    )
    present = counts != 0
    present[~present.any(axis=1), 0] = True  # A record with no animals keeps its row.
    row, group = np.nonzero(present)
    frame = pd.DataFrame(columns, index=range(len(cells))).iloc[row].reset_index(drop=True)
    if levels is not None:
        frame = pd.concat([levels.iloc[group].reset_index(drop=True), frame], axis=1)
    return Records(
        Events(records.events.matrix[row], records.events.codes),
        origin.select(row),
        counts[row, group],
        frame,
        None if records.ids is None else np.asarray(records.ids)[row],
        records.occasions,
        notes,
    )


def _combinations(groups: Groups) -> pd.DataFrame:
    """One row for each count column; the last factor changes fastest."""
    valid = isinstance(groups, Mapping) and all(
        not isinstance(levels, str) and 0 < len(set(levels)) == len(levels)
        for levels in groups.values()
    )
    if not valid or not groups:
        raise DataError(
            f"groups={groups!r} is not valid. Give each count column its own label, as in "
            "groups={'sex': ['male', 'female']}."
        )
    require_within("groups=", prod(map(len, groups.values())), MOST_COLUMNS, "columns")
    frame = pd.DataFrame(itertools.product(*groups.values()), columns=list(groups))
    return frame.astype({name: pd.CategoricalDtype(list(groups[name])) for name in groups})


def _infer_groups(cells: pd.DataFrame, file: str, notes: list[str]) -> int:
    """How many columns are counts, with a warning where the values leave it open."""
    if not cells.shape[1]:
        return 0
    columns: list[np.ndarray] = []
    for _, column in cells.items():
        # The first rows of a measurement are enough to rule it out, with all that follow.
        if columns and (loosely(column.iloc[:100]) % 1 != 0).any():
            break
        columns.append(loosely(column))
    values = np.column_stack(columns)
    if np.isnan(values[:, 0]).all():
        return 0
    whole = (np.isfinite(values) & (values == np.round(values))).all(axis=0)
    most = 1 + int(np.cumprod(whole[1:]).sum())
    # The fewest columns that give every record an animal.
    animals = np.abs(values[:, :most]).cumsum(axis=1)
    covered = (animals > 0).all(axis=0)
    fewest = int(np.argmax(covered)) + 1 if covered.any() else 1
    if fewest == most:
        return most
    n_groups = fewest if (animals[:, fewest - 1] == 1).all() else most
    notes.append(
        f"{file} does not say which columns are counts. Assumed {n_groups} of counts and "
        f"{cells.shape[1] - n_groups} of covariates; settle this with groups= and covariates=."
    )
    warn(notes[-1])
    return n_groups
