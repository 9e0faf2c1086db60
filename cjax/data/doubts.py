"""Codes in a file that are more likely a spreadsheet's habits than states."""

import numpy as np

from .._errors import DataError, listing, warn
from .events import NO_VALUE, Events, Place, relabel

_TRUTH = {"true": "1", "false": "0", "yes": "1", "no": "0", "y": "1", "n": "0"}


def without_truth(found: Events, notes: list[str], letters: bool = True) -> Events:
    """TRUE and FALSE, or yes and no, as seen and not seen. Beside zeros, Y and N may be states."""
    words = [code.casefold() for code in found.codes]
    if not words or not set(words) <= set(_TRUTH) or set(words) <= {"y", "true", "yes"}:
        return found
    if {"y", "n"} & set(words) and not (letters and "y" in words and found.matrix.all()):
        return found
    notes.append(f"The cells {listing(found.codes)} were read as seen or not seen.")
    return relabel(found.matrix + 1, [".", "0", *(_TRUTH[word] for word in words)])


def check_codes(found: Events, place: Place, notes: list[str]) -> None:
    matrix, codes = found
    numbers = [k + 1 for k, code in enumerate(codes) if code.isdecimal() and len(code) > 1]
    if 3 <= len(numbers) >= len(codes) - 9 and len(matrix) > 2:
        rows = np.flatnonzero(np.isin(matrix, numbers).any(axis=1))
        if len(rows) == 1 or (len(codes[numbers[0] - 1]) == 4 and 10 * len(rows) < len(matrix)):
            raise DataError(
                f"{place(rows[0])}: the codes {listing((codes[k - 1] for k in numbers), 4)} are "
                "unlike those of the other rows. If this is a total or a heading, delete it."
            )
    for code in suspects(codes):
        remedy = (
            "If it means not seen, say blank='0'." if code in NO_VALUE else "Is it a mistyped 0?"
        )
        row = int(np.argmax((matrix == codes.index(code) + 1).any(axis=1)))
        notes.append(f"{place(row)}: {code} was read as a sighting, among numbers. {remedy}")
        warn(notes[-1])


def suspects(codes: tuple[str, ...]) -> list[str]:
    words = [code for code in codes if not code.isdecimal()]
    return words if len(words) < len(codes) and set(words) <= {*NO_VALUE, "O", "o"} else []
