"""Event codes: from text or numbers to a matrix of small integers."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from .._errors import DataError
from .._tables import label
from .limits import MOST_OCCASIONS, require_within

MISSED = 0
UNSAMPLED = -1
NO_VALUE = ("NA", "na", "NaN", "nan", "N/A", "n/a", "#N/A")
_CODE = re.compile(r"\w+|[^\W\d][\w+-]*")

Place = Callable[[int], str]


class Events(NamedTuple):
    """Entry k > 0 of `matrix` is a sighting with code `codes[k - 1]`."""

    matrix: Int[np.ndarray, "history occasion"]
    codes: tuple[str, ...]


def is_code(text: str) -> bool:
    """Whether this text can stand for a sighting."""
    return _CODE.fullmatch(text) is not None and text != "0"


def natural_order(text: str) -> tuple[int, int, str]:
    return (0, int(text), text) if text.isdecimal() and len(text) < 99 else (1, 0, text)


def from_cells(cells: np.ndarray | pd.DataFrame, place: Place, blank: str | None = None) -> Events:
    """Read a matrix that has one cell for each occasion."""
    require_within(place(0), cells.shape[1], MOST_OCCASIONS, "occasions")
    if blank is not None and label(blank) not in ("0", "."):
        raise DataError(f"blank={blank!r} is not valid. Give '0' for not seen, or '.'.")
    columns = (x for _, x in cells.items()) if isinstance(cells, pd.DataFrame) else cells.T
    numbered, known = [], dict[str, int]()
    for column in columns:
        which, values = _distinct(column)
        read = [_cell_text(x) for x in values]
        if blank is not None:
            read = [label(blank) if x in ("", *NO_VALUE) else x for x in read]
        numbers = [known.setdefault(x, len(known)) for x in read]
        numbered.append((np.array(numbers, np.int32), which))
    texts = list(known)
    for k, text in enumerate(texts):
        if text not in ("0", ".") and not is_code(text):
            row, occasion = np.argwhere(np.stack([(x == k)[i] for x, i in numbered], axis=1))[0]
            found = f"{text!r} is not an event code" if text else "the cell is empty"
            raise DataError(
                f"{place(row)}, occasion {occasion + 1}: {found}. Write letters or digits for a "
                "sighting, 0 for not seen, or . for not sampled."
                + " In a file, blank='0' reads empty cells as not seen."
                * (not text)
            )
    entries, codes = relabel(np.arange(len(texts)), texts)
    return Events(
        np.ascontiguousarray(np.stack([entries[x].take(i) for x, i in numbered]).T), codes
    )


def relabel(
    index: Int[np.ndarray, "*cell"], texts: Sequence[str], present_only: bool = False
) -> Events:
    """The events whose text is `texts[index]`."""
    if present_only:
        texts = np.where(np.bincount(index.ravel(), minlength=len(texts)), texts, "0").tolist()
    codes = tuple(sorted(set(texts) - {"0", "."}, key=natural_order))
    number = {"0": MISSED, ".": UNSAMPLED} | {code: k + 1 for k, code in enumerate(codes)}
    dtype = np.int16 if len(codes) < 2**15 else np.int32
    matrix = np.array([number[text] for text in texts], dtype)[index]
    return Events(np.ascontiguousarray(matrix), codes)


def _distinct(column: np.ndarray | pd.Series) -> tuple[Int[np.ndarray, " history"], Any]:
    """Each cell's place among the column's values. Categories are numbered already."""
    cells = getattr(column, "array", None)
    if not isinstance(cells, pd.Categorical) or cells.codes.min(initial=0) < 0:
        which, values = pd.factorize(column, use_na_sentinel=False)
        return which.astype(np.min_scalar_type(len(values))), values
    # An unused category, such as the heading, must become neither a code nor an error.
    used = np.bincount(cells.codes, minlength=len(cells.categories))
    return cells.codes, [x if n else "0" for x, n in zip(cells.categories, used, strict=True)]


def _cell_text(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    text = "" if pd.isna(value) else unicodedata.normalize("NFKC", label(value)).strip()
    return whole[1] if (whole := re.fullmatch(r"(\d+)(?:[.,]0+|(?:\.0+)?[eE]\+00)", text)) else text


def _from_plain(strings: np.ndarray) -> Events | None:
    """The usual case, at the speed of bytes: equal lengths, and letters, digits or dots."""
    try:
        raw, width = ("\n".join(strings) + "\n").encode("ascii"), len(strings[0]) + 1
    except (TypeError, UnicodeError):
        return None
    if not 1 < width <= MOST_OCCASIONS + 1 or len(raw) != width * len(strings):
        return None
    characters = [chr(k) for k in range(128) if chr(k) not in "0\n." and k in raw]
    ends = raw[width - 1 :: width].count(b"\n")
    if not all(map(is_code, characters)) or not ends == raw.count(b"\n") == len(strings):
        return None
    codes = tuple(sorted(characters, key=natural_order))
    table = bytes.maketrans(f".0{''.join(codes)}".encode(), bytes([255, *range(len(codes) + 1)]))
    matrix = np.frombuffer(raw.translate(table), np.int8).reshape(-1, width)
    return Events(matrix[:, :-1].astype(np.int16), codes)


def from_strings(strings: np.ndarray, place: Place) -> Events:
    """Read histories such as "1021", or "A1,0,B2" where codes have several characters."""
    if (plain := _from_plain(strings)) is not None:
        return plain
    index, values = pd.factorize(strings, use_na_sentinel=False)

    def first_place(k: int) -> str:
        return place(int(np.argmax(index == k)))

    texts = []
    for k, value in enumerate(values):
        if not isinstance(value, str) and not pd.isna(value):
            raise DataError(
                f"{first_place(k)}: the history {value} is a number, which loses leading zeros. "
                "Give histories as text; with pandas, read them with dtype={'ch': str}."
            )
        texts.append(value.strip() if isinstance(value, str) else "")
        if not texts[-1]:
            raise DataError(f"{first_place(k)}: the history is empty. Fill it in or drop the row.")
        if re.fullmatch(r"\d([.,]\d+)?[eE]\+\d+", texts[-1]):
            raise DataError(
                f"{first_place(k)}: a spreadsheet has turned the history into the number "
                f"{texts[-1]}, and its digits are lost. Enter the column again, formatted as text."
            )
        size = texts[-1].count(",") + 1 if "," in texts[-1] else len(texts[-1])
        if size > MOST_OCCASIONS:
            require_within(first_place(k), size, MOST_OCCASIONS, "occasions")

    commas = any("," in text for text in texts)
    split: Sequence[Sequence[str]] = [text.split(",") for text in texts] if commas else texts
    _check_lengths(np.array([len(cells) for cells in split])[index], strings, place)
    if commas:
        events = from_cells(np.array(split, object), first_place)
    else:
        points = np.array(texts).view(np.uint32).reshape(len(texts), -1)
        characters, which = np.unique(points, return_inverse=True)
        cells = np.array([chr(point) for point in characters], object)[which]
        events = from_cells(cells.reshape(points.shape), first_place)
    return Events(events.matrix[index], events.codes)


def _check_lengths(lengths: Int[np.ndarray, " history"], strings: np.ndarray, place: Place) -> None:
    if (lengths == lengths[0]).all():
        return
    if all(text.strip().isdecimal() and text.strip()[0] != "0" for text in set(strings)):
        usual = lengths.max()
        remedy = (
            "No history starts with 0, so a spreadsheet may have eaten the leading zeros. If so, "
            f"give the number of occasions, as in n_occasions={usual}; if not, mend the row."
        )
    else:
        tally = np.bincount(lengths)
        usual = lengths[np.argmax(tally[lengths])]
        remedy = "Give every history the same length, with . for an occasion that was not sampled."
    row = int(np.argmax(lengths != usual))
    raise DataError(
        f"{place(row)}: the history {strings[row]!r} has {lengths[row]} occasions, "
        f"but others have {usual}. {remedy}"
    )


def restore_zeros(strings: np.ndarray, n_occasions: int) -> np.ndarray:
    """Put back the leading zeros of histories that were stored as numbers."""
    require_within("n_occasions=", n_occasions, MOST_OCCASIONS, "occasions")
    texts = [x.strip() if isinstance(x, str) else _cell_text(x) for x in strings]
    return np.array([t.zfill(n_occasions) if t.isdecimal() else t for t in texts], object)
