"""E-SURGE's headed format, whose first line gives each column's type."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from .._errors import DataError, warn
from .covariates import numbers, typed
from .groups import Groups, attach_columns
from .inp import without_comments
from .records import Origin, Records
from .text import Table, first_lines, split_cells

_TAGS = ("H", "S", "RC", "COV", "$COV")
_HEADER = re.compile(
    r'(?im)^[ \t,;]*(?:"?[$\w]+:[^\s,;]*[ \t,;]+)*"?H:[^\s,;]*(?=[ \t,;]*$|[ \t,;]+"?[$\w]+:)'
)


def looks_like_esurge(text: str) -> bool:
    return any(_HEADER.match(line[:200]) for line in first_lines(text, 30))


def is_headed(table: Table) -> bool:
    return any(str(cell).upper().startswith("H:") for cell in table.cells.iloc[0])


def split_headed(text: str, file: str, separator: str | None, notes: list[str]) -> Table:
    text = without_comments(text, file)[0]
    if found := _HEADER.search(text):
        if title := text[: found.start()].strip(" \t\n,;"):
            notes.append(f"Skipped the title {title[:60]!r}.")
        line = text[found.start() :].split("\n", 1)[0].strip()
        separator = separator or next((mark for mark in ";," if mark in line), " ")
        text = "\n" * text.count("\n", 0, found.start()) + text[found.start() :]
    return split_cells(text, file, separator, notes)


def parse_headed(
    table: Table, file: str, groups: Groups | None, n_occasions: int | None
) -> Records:
    columns: dict[str, list[tuple[str, pd.Series]]] = {tag: [] for tag in _TAGS}
    cells, lines = table.rows(slice(1, None))
    for k, heading in enumerate(table.cells.iloc[0]):
        tag, colon, name = heading.partition(":")
        if not colon or tag.upper() not in _TAGS:
            raise DataError(
                f"{file}, line {table.lines[0]}: the tag {heading!r} is not understood. Use H:, "
                "S:, RC:, COV:name or $COV:name."
            )
        columns[tag.upper()].append((name, cells[k]))
    origin = Origin.of(len(cells), file, lines)
    if not columns["H"] or len(columns["RC"]) > 1:
        raise DataError(f"{file}: the header needs an H: column, and at most one RC:. Correct it.")
    labels, histories = zip(*columns["H"], strict=True)
    if len(histories) == 1:
        records = Records.of_strings(histories[0].to_numpy(object), n_occasions, origin)
    else:
        records = Records.of_cells(pd.concat(histories, axis=1), origin)
    records = replace(records, occasions=_occasions(labels))

    names, counts = [name for name, _ in columns["S"]], [column for _, column in columns["S"]]
    if groups is None and len(names) > 1:
        own = all(names) and len(set(names)) == len(names)
        groups = {"group": names if own else [str(k + 1) for k in range(len(names))]}
    counts = counts or [pd.Series(["1"] * len(cells))]
    signs = _signs(columns["RC"][0][1], origin, records.notes) if columns["RC"] else None
    if signs is not None:
        values = [numbers(column, len(cells), "count", origin.place) for column in counts]
        counts = [pd.Series(np.where(signs, -abs(x), x)) for x in values]
    records = attach_columns(records, pd.concat(counts, axis=1), groups, [])
    row, found = records.origin.numbers - 1, pd.DataFrame(records.covariates)
    for k, (name, column) in enumerate([*columns["$COV"], *columns["COV"]]):
        name = name or f"covariate{k + 1}"
        read = typed(column.rename(name), origin.place, text=k < len(columns["$COV"]))
        if k >= len(columns["$COV"]) and read.dtype.kind not in "iuf":
            raise DataError(f"{file}: COV:{name} does not hold numbers. Tag it as $COV:{name}.")
        found = pd.concat([found, read.iloc[row].reset_index(drop=True)], axis=1)
    return replace(records, covariates=found)


def _occasions(labels: tuple[str, ...]) -> list[int] | list[str] | None:
    if len(labels) < 2 or not all(labels) or len(set(labels)) < len(labels):
        return None
    if all(re.fullmatch(r"[0-9]{1,9}", label) for label in labels):
        return [int(label) for label in labels]
    return list(labels)


def _signs(column: pd.Series, origin: Origin, notes: list[str]) -> np.ndarray:
    """Whether each row is censored."""
    values = numbers(column, len(column), "right censoring", origin.place)
    if not any(np.isin(values, (0, mark)).all() for mark in (-1, 1)):
        row = int(np.argmax(~np.isin(values, (0, -1))))
        raise DataError(
            f"{origin.place(row)}: RC: is {values[row]:g}. Write -1 for an animal that was removed "
            "at its last capture, and 0 for the others."
        )
    notes.append("Where RC: is not 0, the animal was taken as removed at its last capture.")
    if (values == 1).any():
        warn(notes[-1])
    return values != 0
