"""A file's bytes become lines of text, and lines become cells."""

import codecs
import csv
import io
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from .._errors import DataError
from .records import Origin

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(path: Path, encoding: str | None) -> str:
    """The file's text, with every kind of line end as a newline."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise DataError(f"There is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise DataError(
            f"{path.name}, line {line}: not {encoding} text. Save the file as UTF-8 text, or name "
            "its encoding, as in encoding='cp1252'."
        ) from None
    if "\0" in text:
        raise DataError(
            f"{path.name} is not plain text. Save it as CSV in UTF-8, or name its encoding, as in "
            "encoding='utf-16-le'."
        )
    # Old files end in the DOS end-of-file byte.
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a \t\n")


def split_cells(text: str, file: str) -> tuple[pd.DataFrame, np.ndarray]:
    """Every row that is not blank, as cells of text, and the line that it starts on."""
    separator = _separator(text)
    if separator == " ":
        text = "\n".join(line.strip() for line in text.replace("\t", " ").split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    rows, lines, line = [], [], 1
    try:
        for cells in reader:
            if "".join(cells).strip():
                rows.append(cells)
                lines.append(line)
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"{file}, line {line}: {error}. Check the quotes on that line.") from None
    Origin.of(len(rows), file)

    width = Counter(map(len, rows)).most_common(1)[0][0]
    for cells, line in zip(rows, lines, strict=True):
        if len(cells) != width:
            raise DataError(
                f"{file}, line {line}: {len(cells)} columns, but other lines have {width}. "
                "Give every row the same columns, and remove any title or footnote."
            )
    frame = pd.DataFrame(rows, dtype=object).map(str.strip)
    return frame.loc[:, (frame != "").any()].T.reset_index(drop=True).T, np.array(lines)


def _separator(text: str) -> str:
    """The first separator that the first line has outside quotes."""
    first = text.lstrip().split("\n", 1)[0].strip()
    unquoted = "".join(first.split('"')[::2])
    return next((mark for mark in "\t;," if mark in unquoted), " ")
