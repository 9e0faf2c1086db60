"""Labels that differ only in letter case."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._errors import warn


def spellings(
    labels: Sequence[object],
    tally: np.ndarray,
    ignore_case: bool | None,
    where: str,
    notes: list[str],
    merge_words: bool = True,
) -> list[object]:
    """Each label, or the commonest of its spellings.

    By default "Male" and "male" are one. "Aa" and "aa" may be genotypes, so they are left apart.
    """
    variants: dict[str, list[int]] = {}
    for k, text in enumerate(labels):
        if isinstance(text, str):
            variants.setdefault(text.casefold(), []).append(k)
    result, reported = list(labels), set()
    for key, members in variants.items():
        if len(members) == 1 or ignore_case is False:
            continue
        forms = [str(labels[k]) for k in members]
        is_word = len(set(key)) > 2 or key in ("m", "f", "no")
        plain = all(form in (key, key.upper(), key.title(), key.capitalize()) for form in forms)
        merged = bool(ignore_case or (merge_words and is_word and plain))
        for k in members if merged else ():
            result[k] = min((-tally[j], labels[j]) for j in members)[1]
        if merged not in reported:
            reported.add(merged)
            did = "read as one" if merged else "kept apart"
            notes.append(
                f"In {where}, labels such as {forms[0]!r} and {forms[1]!r} were {did}; "
                f"ignore_case={not merged} changes that."
            )
            if ignore_case is None:
                warn(notes[-1])
    return result


def unified(
    column: pd.Series, ignore_case: bool | None, notes: list[str], merge_words: bool = True
) -> pd.Series:
    if column.dtype.kind != "O":
        return column
    index, values = pd.factorize(column, use_na_sentinel=False)
    old, where = list(values), f"the column {column.name!r}"
    new = spellings(old, np.bincount(index), ignore_case, where, notes, merge_words)
    if all(a is b for a, b in zip(old, new, strict=True)):
        return column
    return pd.Series(np.array(new, object)[index], column.index, name=column.name)
