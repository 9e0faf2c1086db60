"""Event codes: from text or numbers to a matrix of small integers."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from .._errors import DataError
from .._tables import label

MISSED = 0
UNSAMPLED = -1
_CODE = re.compile(r"\w+")

Place = Callable[[int], str]


class Events(NamedTuple):
    """Entry k > 0 of `matrix` is a sighting with code `codes[k - 1]`."""

    matrix: Int[np.ndarray, "history occasion"]
    codes: tuple[str, ...]


def is_code(text: str) -> bool:
    """Whether this text can stand for a sighting."""
    return _CODE.fullmatch(text) is not None and text != "0"


def natural_order(text: str) -> tuple[int, int, str]:
    return (0, int(text), text) if text.isdecimal() else (1, 0, text)


def from_cells(cells: np.ndarray, place: Place) -> Events:
    """Read a matrix that has one cell for each occasion."""
    index, values = pd.factorize(cells.ravel(), use_na_sentinel=False)
    index = index.reshape(cells.shape)
    texts = [_cell_text(value) for value in values]
    for k, text in enumerate(texts):
        if text not in ("0", ".") and not is_code(text):
            row, occasion = np.argwhere(index == k)[0]
            found = f"{text!r} is not an event code" if text else "the cell is empty"
            raise DataError(
                f"{place(row)}, occasion {occasion + 1}: {found}. Write letters or digits for a "
                "sighting, 0 for not seen, or . for not sampled."
            )
    return relabel(index, texts)


def relabel(index: Int[np.ndarray, "history occasion"], texts: Sequence[str]) -> Events:
    """The events whose text is `texts[index]`."""
    codes = tuple(sorted(set(texts) - {"0", "."}, key=natural_order))
    number = {"0": MISSED, ".": UNSAMPLED} | {code: k + 1 for k, code in enumerate(codes)}
    dtype = np.int16 if len(codes) < 2**15 else np.int32
    return Events(np.array([number[text] for text in texts], dtype)[index], codes)


def _cell_text(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    return "" if pd.isna(value) else label(value).strip()


def from_strings(strings: np.ndarray, place: Place) -> Events:
    """Read histories such as "1021", or "A1,0,B2" where codes have several characters."""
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
    texts = [_cell_text(value) for value in strings]
    return np.array([t.zfill(n_occasions) if t.isdecimal() else t for t in texts], object)
