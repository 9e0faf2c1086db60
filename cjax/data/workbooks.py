"""A sheet of an `.xlsx` workbook becomes a table of text."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

from .._errors import DataError, choices, listing
from .limits import MOST_CELLS, MOST_UNPACKED, require_within
from .text import Table, table_of
from .titles import Row


def read_sheet(content: bytes, file: str, sheet: str | int | None, notes: list[str]) -> Table:
    import openpyxl

    try:
        # A member is never unpacked past the size that it declares.
        size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist())
        require_within(file, size, MOST_UNPACKED, "bytes when unpacked")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of styles and extensions that it does not keep.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = {page.title: page for page in book.worksheets}
            name = _chosen(sheets, sheet, file)
            rows = list(_rows(sheets[name], file))
    except DataError:
        raise
    except Exception as error:
        raise DataError(
            f"{file} cannot be read as a workbook ({type(error).__name__}). Save it again as .xlsx "
            "or CSV."
        ) from None
    if len(sheets) > 1:
        notes.append(f"Read the sheet {name!r}; see sheet=.")
    width = max((len(row.cells) for row in rows), default=0)
    require_within(file, width * len(rows), MOST_CELLS // 10, "cells")
    for row in rows:
        row.cells.extend([""] * (width - len(row.cells)))
    return table_of(rows, file, notes)


def _chosen(sheets: dict[str, Any], sheet: str | int | None, file: str) -> str:
    names = list(sheets)
    if sheet is not None:
        known = {str(k): name for k, name in enumerate(names, 1)}
        known |= {name.lower(): name for name in names}
        if str(sheet).lower() not in known:
            raise DataError(f"{file} has no sheet {sheet!r}. {choices(sheet, names)}")
        return known[str(sheet).lower()]

    def has_table(name: str) -> bool:
        rows = [row.filled for row in islice(_rows(sheets[name], file), 40)]
        return sum(any(" " not in cell and cell[0].isdigit() for cell in row) for row in rows) > 1

    found = list(filter(has_table, names)) or names
    if len(found) > 1:
        raise DataError(f"{file} has the sheets {listing(found)}. Name one with sheet=.")
    return found[0]


def _rows(sheet: Any, file: str) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some programs declare them wrongly.
    total = 0
    for line, cells in enumerate(sheet.iter_rows(), 1):
        total += len(cells) + 10
        require_within(file, total, MOST_CELLS // 10, "cells")
        if (row := Row([_text(cell) for cell in cells], line)).extent:
            yield Row(row.cells[: row.extent], line)


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value).strip()
    # A workbook keeps 15 digits, so a longer history is no longer whole.
    if abs(value) >= 1e15:
        return f"{value:.14e}"
    if value != int(value):
        return repr(value)
    padded = set(cell.number_format or "") == {"0"}
    return str(int(value)).zfill(len(cell.number_format) if padded else 0)
