"""Titles above a table and footnotes below it. A row that could be data is never taken for one."""

import re
from collections import Counter
from typing import NamedTuple

from .._errors import warn

_WORD = re.compile(r"[^\W\d_]{3}|[^\x00-\u2e7f]")
_YEAR = re.compile(r"(1[89]|2[01])\d\d")
_MOST = 30


class Row(NamedTuple):
    cells: list[str]
    line: int

    @property
    def extent(self) -> int:
        """The columns up to the last that is filled."""
        n = len(self.cells)
        while n and not self.cells[n - 1]:
            n -= 1
        return n

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


def names_a_history(cells: list[str]) -> bool:
    numbered = [found[1] for cell in cells if (found := re.fullmatch(r"(\D*)\d+", cell.lower()))]
    run = max(Counter(numbered).values(), default=0)
    return "ch" in map(str.lower, cells) or run > max(2, len(cells) / 2)


def is_prose(row: Row, body: list[Row]) -> bool:
    """Whether it has words, and starts unlike the rows of the body."""
    first, tokens = row.filled[0], " ".join(row.filled).split()
    starts = [other.filled[0] for other in body if other is not row]
    if first.startswith("#") and not any(start.startswith("#") for start in starts):
        return True
    if names_a_history(row.cells) or not any(map(_WORD.search, tokens)):
        return False
    alike = len(first) in set(map(len, starts)) and set(first) <= set("".join(starts))
    codes = [
        x for x in tokens if re.fullmatch(r"0[\dA-Z.]*|[01]{2,}", x) and not _YEAR.fullmatch(x)
    ]
    return not alike and not (codes and 2 * sum(map(str.isalpha, tokens)) <= len(tokens))


def without_titles(rows: list[Row], file: str, notes: list[str], ends: bool) -> list[Row]:
    """With `ends`, the rows are the whole file, so footnotes go too."""
    if len(rows) < 2:
        return rows
    middle = min(len(rows) // 2, _MOST)
    body = rows[middle : middle + 100]
    width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    filled = max(len(row.filled) for row in body)
    header = next((k for k, row in enumerate(rows[:_MOST]) if "ch" in map(str.lower, row.cells)), 0)

    def is_aside(row: Row) -> bool:
        sparse = len(row.filled) < filled and len(row.filled) <= max(1, filled / 3)
        return (sparse or len(row.cells) != width) and is_prose(row, body)

    start, stop = 0, len(rows)
    while start < min(stop - 1, _MOST) and (
        is_aside(rows[start]) or (start < header and is_prose(rows[start], body))
    ):
        notes.append(skipped(rows[start], "title"))
        start += 1
    while ends and stop > max(start + 2, len(rows) - 5) and _is_footnote(rows[stop - 1], body):
        notes.append(f"{file}: {skipped(rows[stop - 1], 'footnote')}")
        warn(notes[-1])
        stop -= 1
    return rows[start:stop]


def _is_footnote(row: Row, body: list[Row]) -> bool:
    words = " ".join(row.filled).split()
    unlike = len(row.filled) == 1 or len(row.cells) != len(body[0].cells)
    return unlike and len(words) > 1 and sum(map(str.isalpha, words)) > 1 and is_prose(row, body)


def skipped(row: Row, what: str) -> str:
    return f"Line {row.line} was skipped as a {what}: {' '.join(row.filled)[:60]!r}."
