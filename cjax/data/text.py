"""Lines of text become a table of cells, without titles or blank rows."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from .._errors import DataError
from .._files import without_guard
from .limits import MOST_CELLS, MOST_COLUMNS, MOST_ROWS, require_within
from .records import Origin
from .titles import Row, without_titles

# The rows from which a file's layout is judged.
HEAD = 200


class Table(NamedTuple):
    """Cells of text, and the line that each row starts on."""

    cells: pd.DataFrame
    lines: Int[np.ndarray, " row"]

    def rows(self, which: slice | np.ndarray) -> "Table":
        return Table(self.cells.iloc[which].reset_index(drop=True), self.lines[which])


def first_lines(text: str, n: int = HEAD) -> list[str]:
    """Those that are not blank."""
    return [found[0] for found in islice(re.finditer(r"[^\n]+", text), 10 * n) if found[0].strip()][
        :n
    ]


def split_cells(text: str, file: str, separator: str | None, notes: list[str]) -> Table:
    if hint := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        separator, text = separator or hint[1], text[hint.end() - 1 :]
    separator = {"tab": "\t", "space": " "}.get(str(separator), separator) or separator_of(text)
    if not isinstance(separator, str) or len(separator) != 1 or separator in '"\n\r':
        raise DataError(f"separator={separator!r} is not valid. Give one character, or 'tab'.")
    head = list(islice(_rows(text, separator, file), HEAD + 1))
    if len(head) > HEAD:
        kept = without_titles(head, file, found := list[str](), ends=False)
        if (table := regular(text, separator, kept, file)) is not None:
            notes += found
            return table
    return table_of(_rows(text, separator, file), file, notes)


def separator_of(text: str) -> str:
    """The first of the usual ones that most lines have outside quotes."""
    lines = ["".join(line[:5000].split('"')[::2]).strip() for line in first_lines(text, 40)]
    named = [line for line in lines if re.search(r"(?i)(^|[\s,;|])ch($|[\s,;|])", line)]
    lines = named[-1:] or lines[min(len(lines) // 2, 10) :]
    for mark in "\t;|,":
        if 2 * sum(mark in line for line in lines) > len(lines):
            decimals = mark == "," and all(
                re.fullmatch(r"[\dA-Z.]+( +[^\s,]+(,\d+)?)+", line) for line in lines
            )
            return " " if decimals else mark
    return " "


def _rows(text: str, separator: str, file: str) -> Iterator[Row]:
    lines: Iterable[str] = (found[0] for found in re.finditer(r"[^\n]*\n|[^\n]+", text))
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    line = 1

    def bounded(one: str) -> str:
        if len(one) > MOST_COLUMNS:
            columns = (
                len(one.split(None, MOST_COLUMNS)) if separator == " " else one.count(separator)
            )
            require_within(f"{file}, line {line},", columns, MOST_COLUMNS, "columns")
        return one

    options = {"delimiter": separator, "skipinitialspace": True, "strict": True}
    reader = csv.reader(map(bounded, lines), **options)  # type: ignore[arg-type]
    try:
        for cells in reader:
            if "".join(cells).strip():
                yield Row([cell.strip() for cell in cells], line)
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"{file}, line {line}: {error}. Check the quotes on that line.") from None


def table_of(found: Iterable[Row], file: str, notes: list[str]) -> Table:
    rows = without_titles(list(found), file, notes, ends=True)
    Origin.of(len(rows), file)
    require_within(file, len(rows) - 1, MOST_ROWS, "rows")
    width = Counter(len(row.cells) for row in rows[::-1]).most_common(1)[0][0]
    if len(rows[0].cells) == width - 1 and "ch" in map(str.lower, rows[0].cells):
        rows[0].cells.insert(0, "")  # R leaves its row names without a heading.
    used = min(width, max(row.extent for row in rows))
    for row in rows:
        if len(row.cells) < used or row.extent > width:
            raise DataError(
                f"{file}, line {row.line}: {len(row.cells)} columns, but other lines have {width}. "
                "Give every row the same columns, and remove any footnote."
            )
    cells = pd.DataFrame([row.cells[:used] for row in rows], dtype=object)
    return Table(_tidied(cells, True), np.array([row.line for row in rows]))


def regular(text: str, separator: str, head: list[Row], file: str) -> Table | None:
    """By pandas' parser, for speed, if every line from `head` on is one whole row."""
    width, spaced = len(head[0].cells), separator == " "
    if any(len(row.cells) != width for row in head) or not separator.isascii():
        return None
    body = text.split("\n", head[0].line - 1)[-1]
    raw = body.encode()
    n = _count(raw, "\n") + 1
    require_within(file, n * width, MOST_CELLS, "cells")
    if not spaced and _count(raw, separator) != n * (width - 1):
        return None
    # Short cells are parsed as bytes, which saves making a string of each.
    short = [all(len(row.cells[k]) < 3 for row in head[1:]) for k in range(width)]
    kinds = {
        k: "S8" if short[k] and len(head[0].cells[k].encode()) < 8 else object for k in range(width)
    }
    try:
        cells = pd.read_csv(
            io.BytesIO(raw),
            sep=r"\s+" if spaced else separator,
            header=None,
            dtype=kinds,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=not spaced,
        )
    except ValueError:
        return None
    if cells.shape != (n, width):
        return None
    columns = {k: _as_text(column) for k, column in cells.items()}
    if any(column is None for column in columns.values()):
        return None
    cells = pd.DataFrame(columns, copy=False)
    blank = np.array(cells[width - 1].to_numpy() == "")
    if blank.any():
        cut = blank.copy()
        blank[blank] = (cells[blank] == "").all(axis=1)
        # A last row that is nearly empty may be a footnote.
        if (cut & ~blank)[slice(None) if spaced else -1].any():
            return None
    table = Table(cells, head[0].line + np.arange(n))
    table = table.rows(np.flatnonzero(~blank)) if blank.any() else table
    require_within(file, len(table.lines) - 1, MOST_ROWS, "rows")
    untidy = "'" in body or (not spaced and (" " in body or (separator != "\t" and "\t" in body)))
    return table._replace(cells=_tidied(table.cells, untidy))


def _count(raw: bytes, character: str) -> int:
    """Several times faster than `count`, where the character is common."""
    codes, size = np.frombuffer(raw, np.uint8), 2**18
    pieces = (codes[k : k + size] for k in range(0, len(codes), size))
    return sum(int(np.count_nonzero(x == ord(character))) for x in pieces)


def _as_text(column: pd.Series) -> pd.Series | None:
    """None if a cell filled its bytes, and so may have been cut."""
    if column.empty or not isinstance(column.iloc[0], bytes):
        return column
    index, values = pd.factorize(np.ascontiguousarray(column, "S8").view(np.uint64), size_hint=64)
    if any(len(value) == 8 for value in values.view("S8")):
        return None
    texts = pd.Index([value.decode() for value in values.view("S8")], dtype=object)
    return pd.Series(pd.Categorical.from_codes(index, texts, validate=False))


def _tidied(cells: pd.DataFrame, trim: bool) -> pd.DataFrame:
    """Without empty columns, or the guards that keep a spreadsheet from changing text."""
    columns = []
    for _, column in cells.items():
        if trim:
            index, values = pd.factorize(column)
            texts = np.array([_bare(text.strip()) for text in values], object)
            column = pd.Series(texts[index], dtype=object)
        if column.iloc[0] != "" or (column.to_numpy() != "").any():
            columns.append(column)
    return pd.DataFrame(dict(enumerate(columns)), copy=False)


def _bare(text: str) -> str:
    if text[:1] not in ("'", "="):
        return text
    quoted = re.fullmatch(r"'([\d.]+)|=\"([\w.]+)\"", text)
    return quoted[1] or quoted[2] if quoted else without_guard(text)
