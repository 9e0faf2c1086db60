"""Tables with no header: one column for each occasion, or a packed history first."""

import re
from dataclasses import replace

import pandas as pd

from .._errors import DataError, warn
from .columns import has_history
from .covariates import loosely
from .records import Origin, Records

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_PACKED = re.compile(r"[0-9A-Za-z.]{2,}|[\w.+-]+(,[\w.+-]+){2,}")


def has_header(cells: pd.DataFrame) -> bool:
    """Whether the first row names the columns."""
    first = [str(cell) for cell in cells.iloc[0]]
    if "ch" in map(str.lower, first):
        return True
    if sum(re.fullmatch(r"(1[89]|2[01])\d\d(/\d+)?", cell) is not None for cell in first) > 2:
        return True
    body = set(pd.unique(cells.iloc[1:1000].to_numpy().ravel()))
    if (first[0] == "" and first.count("") == 1 and "0" not in first) and has_history(first):
        return True
    if "0" in first or len(cells) == 1 or len(set(first)) < len(first):
        return False
    # Occasions numbered 1, 2, 3... above codes that do not go that high.
    if first == [str(k + 1) for k in range(len(first))]:
        return not set(first[:-1]) <= body and len(first) > 3
    words = [cell for cell in first if len(cell) > 1 and cell not in body]
    words = [cell for cell in words if not _NUMBER.fullmatch(cell)]
    return len(words) > 1 or (
        len(first) <= 2 and any(word.isalpha() and word.islower() for word in words)
    )


def parse_matrix(
    cells: pd.DataFrame,
    origin: Origin,
    count: str | bool | None,
    n_after: int | None,
    n_occasions: int | None,
    blank: str | None,
) -> tuple[Records, pd.DataFrame]:
    """The histories, and the cells that follow each. `n_after` is their number, if known."""
    if isinstance(count, str):
        raise DataError(
            f"{origin.file} has no header, so count={count!r} names nothing. Say count=True if the "
            "last column holds counts, or count=False."
        )
    if _is_packed(cells, n_occasions):
        records = Records.of_strings(cells[0].to_numpy(object), n_occasions, origin)
        return records, cells.iloc[:, 1:]

    notes: list[str] = []
    ids = None
    if _starts_with_ids(cells):
        ids, cells = cells[0].astype(object), cells.iloc[:, 1:]
        notes.append("The first column was read as ids.")
    if n_occasions is not None:
        n_after = cells.shape[1] - n_occasions
    elif n_after is None:
        n_after = int(_ends_in_counts(cells, origin, notes) if count is None else count)
    width = cells.shape[1] - n_after
    if not 0 < width <= cells.shape[1]:
        raise DataError(
            f"{origin.file} has {cells.shape[1]} columns, too few for the options given. "
            "Check n_occasions=, groups= and covariates=."
        )
    records = Records.of_cells(cells.iloc[:, :width], origin, blank)
    return replace(records, ids=ids, notes=notes), cells.iloc[:, width:]


def _values(cells: pd.DataFrame) -> set[str]:
    return {value for _, column in cells.items() for value in column.unique()}


def _starts_with_ids(cells: pd.DataFrame) -> bool:
    if not cells[0].is_unique:
        return False
    return (~cells[0].isin(_values(cells.iloc[:, 1:-1]) | {"0"})).sum() > max(2, len(cells) / 2)


def _is_packed(cells: pd.DataFrame, n_occasions: int | None) -> bool:
    if cells.shape[1] == 1 or (n_occasions or 0) > cells.shape[1]:
        return True
    cells = cells.iloc[:1000].astype(object)
    first = cells[0].astype(str)
    if first.str.fullmatch(_PACKED).mean() < 0.9:
        return False
    # Ids are as long as histories, but have many characters and stand before columns of codes.
    zeros = cells.iloc[:, 1:] == "0"
    zeros = zeros.iloc[:, 0].any() or (
        zeros.any(axis=None) and first.str[0].ne("0").all() and len(set("".join(first))) > 6
    )
    second_is_code = cells[1].astype(str).str.len().max() == 1 and zeros
    if first.is_unique and second_is_code and cells.shape[1] > 3:
        return False
    return not (first == "0").any()


def _ends_in_counts(cells: pd.DataFrame, origin: Origin, notes: list[str]) -> bool:
    last = cells.iloc[:, -1]
    values = pd.Series(loosely(last))
    codes = _values(cells.iloc[:, :-1]) | {"0", ".", ""}
    new = ~last.isin(codes)
    if values.isna().all() and new.all():
        raise DataError(
            f"{origin.place(0)}: the last column holds {last.iloc[0]!r}, unlike the others. "
            "Name the columns after the history with covariates=, or add a header."
        )
    if values.isna().any():
        return False
    impossible = ((values < 0) | (values % 1 != 0)).any()
    if impossible or ((values != 0).all() and new.any()):
        notes.append("The last column was read as counts; count=False reads it as an occasion.")
        return True
    if (
        (values != 0).all()
        or last[new].nunique() > 1
        or any(len(x) > 1 for x in last[new].unique())
    ):
        raise DataError(
            f"{origin.file}: the last column could be counts or the last occasion. "
            "Say count=True or count=False."
        )
    if new.any():
        notes.append(
            f"{origin.file}: only the last column has the code {last[new].iloc[0]}. It was read as "
            "an occasion; settle this with count=False or count=True."
        )
        warn(notes[-1])
    return False
