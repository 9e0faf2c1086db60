"""MARK's `.inp` format."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from .._errors import DataError, warn
from .records import Origin, Records

_COMMENT = re.compile(r"/\*(.*?)\*/", re.DOTALL)
_TOKEN = re.compile(r"/\*.*?\*/|;|\n|(?:(?!/\*)[^\s;])+", re.DOTALL)
_RECORD = re.compile(r"\s*[\w.]+(\s+[-+.\deE]+)+\s*;")
_OTHER_DATA = re.compile(r"nest\s+survival|recovery\s+matrix|known\s+fate", re.IGNORECASE)


def looks_like_inp(text: str) -> bool:
    start = text[:100_000].lstrip()
    return start.startswith("/*") or _RECORD.match(_COMMENT.sub(" ", start)) is not None


def parse_inp(text: str, file: str, n_occasions: int | None) -> tuple[Records, pd.DataFrame]:
    """The histories, and the cells that follow each."""
    bare = _COMMENT.sub(lambda comment: " " + "\n" * comment[0].count("\n"), text)
    if stray := re.search(r"/\*|\*/", bare):
        line = bare.count("\n", 0, stray.start()) + 1
        raise DataError(f"{file}, line {line}: {stray[0]} has no partner. Complete the comment.")
    if other := _OTHER_DATA.search(bare):
        raise DataError(
            f"{file} holds {other[0].lower()} data, which cjax does not read. "
            "Give encounter histories."
        )
    rows, lines, comments = _split_records(text, ";" if ";" in bare else "\n", file)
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
    cells = pd.DataFrame(rows, dtype=object)
    records = Records.of_strings(cells[0].to_numpy(object), n_occasions, origin)
    notes = _live_dead_note(records.events.matrix, file)
    return replace(records, ids=_ids(comments, lines), notes=notes), cells.iloc[:, 1:]


def _split_records(
    text: str, end: str, file: str
) -> tuple[list[list[str]], list[int], dict[int, str]]:
    rows: list[list[str]] = []
    lines, comments, line, closed = [], {}, 1, True
    for token in _TOKEN.findall(text):
        if token.startswith("/*"):
            if "\n" not in token:
                comments[line] = token[2:-2].strip()
        elif token == end:
            closed = True
        elif token != "\n":
            if closed:
                rows.append([])
                lines.append(line)
            rows[-1].append(token)
            closed = False
        line += token.count("\n")
    if not closed and end == ";":
        raise DataError(f"{file}, line {lines[-1]}: the record has no semicolon. End it with ;")
    return rows, lines, comments


def _ids(comments: dict[int, str], lines: list[int]) -> list[str] | None:
    """Comments are ids if every record has its own."""
    ids = [comments.get(line, "") for line in lines]
    return ids if all(ids) and len(set(ids)) == len(ids) > 1 else None


def _live_dead_note(matrix: np.ndarray, file: str) -> list[str]:
    """Warn if the characters could be live-dead pairs, which the format does not mark."""
    if matrix.shape[1] % 2:
        return []
    seen = matrix > 0
    dead = seen[:, 1::2].any(axis=1)
    last = seen.shape[1] - 1 - np.argmax(seen[:, ::-1], axis=1)
    dies_once_and_last = (seen[:, 1::2].sum(axis=1) == 1) & (last % 2 == 1)
    starts_alive = np.argmax(seen, axis=1) % 2 == 0
    if (
        len(np.unique(matrix[dead], axis=0)) < 4
        or not (dies_once_and_last & starts_alive)[dead].all()
    ):
        return []
    note = (
        f"{file} looks like live-dead pairs, but each character was read as an occasion. "
        "If they are pairs, these histories do not suit a model of live recaptures."
    )
    warn(note)
    return [note]
