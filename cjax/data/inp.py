"""MARK's `.inp` format."""

import json
import re
from dataclasses import replace
from itertools import islice
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from .._errors import DataError
from .limits import MOST_COLUMNS, MOST_ROWS, require_within
from .records import Origin, Records
from .text import HEAD, Table, first_lines, regular
from .titles import Row, is_prose, skipped

# The comment with which cjax starts a file, to say what the format does not.
LAYOUT = "cjax layout: "

_RECORD = re.compile(r"\s*[\w.]+(\s+[-+.,\deE]+)+\s*;")
_OTHER_DATA = re.compile(r"nest\s+survival|recovery\s+matrix|known\s+fate", re.IGNORECASE)
_LAID_OUT = {
    "groups": dict,
    "covariates": list,
    "age": str,
    "occasions": list,
    "intervals": list,
    "live_dead": bool,
}


def looks_like_inp(text: str, named_so: bool) -> bool:
    start = re.sub(r"/\*.*?(\*/|\Z)", " ", text[:100_000], flags=re.DOTALL)
    lines = [line[:6000] for line in first_lines(start, 30)]
    if text[:1000].lstrip().startswith("/*"):
        return True
    if any(re.search(r"(?i)(^|[\s,;\"])ch($|[\s,;\"])", line) for line in lines):
        return False
    ended = sum(line.rstrip().endswith(";") and bool(_RECORD.match(line)) for line in lines)
    whole = _RECORD.match(start[:6000]) and start[:6000].split(";", 1)[-1][:1].isspace()
    return named_so or bool(whole) or 2 * ended > len(lines)


def layout_of(text: str, file: str) -> dict[str, Any]:
    """The options that cjax wrote at the top."""
    if not text.startswith(f"/* {LAYOUT}"):
        return {}
    try:
        layout = json.loads(unquote(text[3 + len(LAYOUT) : text.index("*/")]))
        layout = {name: value for name, value in layout.items() if value is not None}
        lists = [
            *layout.get("groups", {}).values(),
            *(x for x in layout.values() if type(x) is list),
        ]
        if all(isinstance(value, _LAID_OUT[name]) for name, value in layout.items()) and all(
            isinstance(x, str | int | float) for values in lists for x in values
        ):
            return layout
    except (ValueError, AttributeError, KeyError, TypeError, RecursionError):
        pass
    raise DataError(f"{file}, line 1: the comment on the layout is damaged. Delete it.")


def without_comments(text: str, file: str) -> tuple[str, dict[int, str]]:
    """The text with its lines where they were, and the comments that fit on one line."""
    parts, comments, line, at = [], {}, 1, 0
    while (start := text.find("/*", at)) >= 0 and (stop := text.find("*/", start + 2)) >= 0:
        line += text.count("\n", at, start)
        if not (spanned := text.count("\n", start, stop)):
            comments[line] = text[start + 2 : stop].strip()
        parts += [text[at:start], " " + "\n" * spanned]
        line, at = line + spanned, stop + 2
    bare = "".join([*parts, text[at:]])
    if "*" in bare and (stray := re.search(r"/\*|\*/", bare)):
        line = bare.count("\n", 0, stray.start()) + 1
        raise DataError(f"{file}, line {line}: {stray[0]} has no partner. Complete the comment.")
    return bare, comments


def parse_inp(
    text: str, file: str, n_occasions: int | None, notes: list[str]
) -> tuple[Records, pd.DataFrame]:
    """The histories, and the cells that follow each."""
    bare, comments = without_comments(text, file)
    if other := _OTHER_DATA.search(bare[:100_000]):
        raise DataError(
            f"{file} holds {other[0].lower()} data, which cjax does not read. "
            "Give encounter histories."
        )
    require_within(file, bare.count(";"), MOST_ROWS, "rows")
    bare = _without_titles(bare, notes)
    cells, lines = _one_to_a_line(bare, file) or _split_records(bare, file)
    origin = Origin.of(len(cells), file, lines)
    records = Records.of_strings(cells[0].to_numpy(object), n_occasions, origin)
    ids = (
        [comments.get(line, "") for line in lines.tolist()] if len(comments) >= len(lines) else [""]
    )
    if text.startswith(f"/* {LAYOUT}") and all(ids):
        records = replace(records, ids=[unquote(id) for id in ids])
    elif all(ids) and len(set(ids)) == len(ids) > 1:
        records = replace(records, ids=ids)
    return records, cells.iloc[:, 1:]


def _head(text: str) -> list[Row]:
    lines = enumerate(islice(re.finditer(r"[^\n]*\n|[^\n]+", text), 20 * HEAD), 1)
    rows = (Row(found[0].split(None, MOST_COLUMNS), k) for k, found in lines)
    return list(islice((row for row in rows if row.cells), HEAD + 1))


def _without_titles(text: str, notes: list[str]) -> str:
    head = _head(text)
    for k, row in enumerate(head[: min(10, len(head) - 1)]):
        body = head[max(k + 1, len(head) // 2) :]
        if _RECORD.match(" ".join(row.cells)[:6000]) or not is_prose(row, body):
            break
        notes.append(skipped(row, "title"))
        text = "\n" * row.line + text.split("\n", row.line)[-1]
    return text


def _one_to_a_line(text: str, file: str) -> Table | None:
    """The usual layout of a long file, which pandas can parse."""
    if '"' in text or re.search(r";[ \t]*[^ \t\n]", text):
        return None
    head = _head(spaced := text.replace(";", " "))
    table = regular(spaced, " ", head, file) if len(head) > HEAD else None
    return table if table is not None and text.count(";") in (0, len(table.lines)) else None


def _split_records(text: str, file: str) -> Table:
    end = ";" if ";" in text else "\n"
    rows, lines, line = [], [], 1
    for record in text.split(end):
        if fields := record.split(None, MOST_COLUMNS):
            require_within(file, len(fields), MOST_COLUMNS, "columns")
            rows.append(fields)
            lines.append(line + record.count("\n", 0, record.index(fields[0])))
        line += record.count("\n") + (end == "\n")
    if end == ";" and fields:
        raise DataError(f"{file}, line {lines[-1]}: the record has no semicolon. End it with ;")
    origin = Origin.of(len(rows), file, np.array(lines))
    sizes = np.array([len(row) for row in rows])
    usual = sizes[np.argmax(np.bincount(sizes)[sizes] - sizes / (sizes.max() + 1))]
    if (sizes != usual).any():
        row = int(np.argmax(sizes != usual))
        remedy = "Is its semicolon missing?" if sizes[row] > usual else "Is a count missing?"
        raise DataError(
            f"{origin.place(row)}: the record has {sizes[row]} fields, but others have {usual}. "
            f"{remedy} Write a history, its counts, any covariates, then ;"
        )
    return Table(pd.DataFrame(rows, dtype=object), np.array(lines))
