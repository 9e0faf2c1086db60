"""Covariates and other numbers that come with histories."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._errors import DataError
from .events import Place

Columns: TypeAlias = pd.DataFrame | Mapping[str, Any]

_MISSING = ("", ".", "NA", "N/A", "NaN", "nan", "#N/A", "n/a", "NAN", "NULL", "null")
_SPACES = " '\u202f\u2019"
_TRUTH = {"true": True, "false": False}


def numbers(values: Any, n: int, what: str, place: Place) -> Float[np.ndarray, " history"]:
    """One finite number for each history."""
    if isinstance(values, pd.Series) and values.dtype.kind == "O" and len(values) == n:
        index, distinct = pd.factorize(values, use_na_sentinel=False)
        if all(isinstance(x, str) for x in distinct):
            text = _with_points(pd.Series(distinct, dtype=object), index, f"the {what}", place)
            if np.isfinite(found := _parsed(text).to_numpy(float)).all():
                return found[index]
    given = np.asarray(values)
    if given.shape not in ((), (n,)):
        raise DataError(f"The {what} has shape {given.shape}. Give one for each of {n} histories.")
    given = np.broadcast_to(given, (n,))
    parsed = np.asarray(pd.to_numeric(given, errors="coerce"), float)
    if not np.isfinite(parsed).all():
        row = int(np.argmin(np.isfinite(parsed)))
        raise DataError(f"{place(row)}: the {what} is '{given[row]}'. Give a finite number.")
    return parsed.copy()


def _with_points(text: pd.Series, index: np.ndarray, what: str, place: Place) -> pd.Series:
    """Distinct values, with decimal commas as points and no marks between thousands."""
    if not any(mark in "".join(text) for mark in ", '\u202f\u2019"):
        return text
    given = text[~text.isin(_MISSING)]
    found = []
    for thousands, point in (("", "."), ("", ","), (",", "."), (".", ","), (_SPACES, ".,")):
        whole = rf"\d*|[1-9]\d{{0,2}}([{thousands}]\d{{3}})+" if thousands else r"\d*"
        if given.str.fullmatch(rf"[-+]?({whole})([{point}]\d+)?([eE][-+]?\d+)?").all():
            table = str.maketrans(point, "." * len(point), thousands)
            found.append(text.where(text.isin(_MISSING), text.str.translate(table)))
    if len(found) > 1 and (differs := np.asarray(found[0] != found[1])).any():
        row = int(np.argmax(differs[index]))
        raise DataError(
            f"{place(row)}: in {what}, the comma of {text[index[row]]!r} may mark decimals or "
            "thousands. Write decimals with a point, and no separator."
        )
    return found[0] if found else text


def _parsed(text: pd.Series) -> pd.Series:
    """NaN where it is not a number. Unlike pandas alone, it gives the nearest double."""
    parsed = pd.to_numeric(text, errors="coerce")
    if parsed.dtype.kind not in "iu":
        parsed = parsed.astype(float)
        with suppress(ValueError):
            parsed[parsed.notna()] = text[parsed.notna()].to_numpy(object).astype(float)
    return parsed


def loosely(column: pd.Series) -> Float[np.ndarray, " row"]:
    """Text as numbers, only to judge what a column is. NaN where it is not a finite one."""
    index, values = pd.factorize(column)
    text = pd.Series(np.asarray(values, object), dtype=object).str.replace(",", ".")
    found = pd.to_numeric(text, errors="coerce").to_numpy(float)
    return np.where(np.isfinite(found), found, np.nan)[index]


def typed(column: pd.Series, place: Place, text: bool = False) -> pd.Series:
    """Turn a column from a file into numbers, booleans or labels; with `text`, into labels."""
    if not text and column.dtype == object and "." in column.iloc[0]:
        # Measurements seldom repeat, so finding the distinct ones first would only cost time.
        with suppress(ValueError):
            cells = column.to_numpy()
            if np.isfinite(found := cells.astype(float)).all() and "_" not in "".join(cells):
                return pd.Series(found, name=column.name)
    index, values = pd.factorize(column)
    labels = pd.Series(np.asarray(values, object), dtype=object).str.strip()
    missing = labels.isin(_MISSING)
    if text:
        return pd.Series(labels.mask(missing).to_numpy()[index], name=column.name)
    parsed = _parsed(
        _with_points(labels, index, f"the column {column.name!r}", place).mask(missing)
    )
    words = parsed.isna() & ~missing
    if not words.any():
        result = parsed
    elif labels[~missing].str.lower().isin(list(_TRUTH)).all():
        result = labels.str.lower().map(_TRUTH)
    elif words.sum() * 4 <= parsed.notna().sum() or (
        parsed.notna().any() and labels[words].str.fullmatch(r"#.*[!?]|[-?]+").all()
    ):
        row = int(np.argmax(words.to_numpy()[index]))
        raise DataError(
            f"{place(row)}: the column {column.name!r} holds numbers, but here it has "
            f"{column.iloc[row]!r}. Correct the value, or leave it empty if it is missing."
        )
    else:
        result = labels.mask(missing)
    return pd.Series(result.to_numpy()[index], name=column.name)


def of_individuals(
    columns: Columns | None, n: int, n_occasions: int
) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """Split covariates into those fixed for life and those with a value at each occasion."""
    fixed, varying = {}, {}
    for name, values in items_of(columns, "covariates"):
        shape = _shape(name, values)
        if shape == (n,):
            fixed[name] = pd.Series(values).reset_index(drop=True)
        elif shape in ((n, n_occasions), (n, n_occasions - 1)):
            varying[name] = _to_last_occasion(_array(values), n_occasions)
        else:
            raise DataError(
                f"The covariate {name!r} has shape {shape}. Give {n} values, one for each history, "
                f"or a matrix of shape ({n}, {n_occasions}). A covariate of occasions goes in "
                "occasion_covariates=."
            )
    return pd.DataFrame(fixed, index=pd.RangeIndex(n)), varying


def of_occasions(columns: Columns | None, n_occasions: int) -> pd.DataFrame:
    """Covariates of occasions. One value short means one for each interval."""
    result = {}
    for name, values in items_of(columns, "occasion_covariates"):
        if _shape(name, values) not in ((n_occasions,), (n_occasions - 1,)):
            raise DataError(
                f"The occasion covariate {name!r} has shape {np.shape(values)}. Give {n_occasions} "
                f"values, one for each occasion, or {n_occasions - 1}, one for each interval."
            )
        result[name] = pd.Series(values).reset_index(drop=True).reindex(range(n_occasions))
    return pd.DataFrame(result, index=pd.RangeIndex(n_occasions))


def items_of(columns: Columns | None, option: str) -> list[tuple[str, Any]]:
    if columns is None:
        return []
    if not isinstance(columns, pd.DataFrame | Mapping):
        raise DataError(f"{option}= is a {type(columns).__name__}. Give a frame or a mapping.")
    items = [(str(name), values) for name, values in columns.items()]
    if len(dict(items)) < len(items):
        raise DataError(f"{option}= has two columns of the same name. Rename one.")
    return items


def _shape(name: str, values: Any) -> tuple[int, ...]:
    try:
        return np.shape(values)
    except ValueError:
        raise DataError(
            f"The rows of the covariate {name!r} differ in length. Give each one value for each "
            "occasion, with NaN where it is missing."
        ) from None


def _array(values: Any) -> np.ndarray:
    array = np.array(values)
    # NumPy would turn a NaN among labels into the label "nan".
    return np.array(values, object) if array.dtype.kind == "U" else array


def _to_last_occasion(values: np.ndarray, n_occasions: int) -> np.ndarray:
    if values.shape[1] == n_occasions:
        return values
    filler = np.full((len(values), 1), np.nan, float if values.dtype.kind in "iuf" else object)
    return np.concatenate([values, filler], axis=1)
