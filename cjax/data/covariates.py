"""Covariates and other numbers that come with histories."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._errors import DataError
from .events import Place

Columns: TypeAlias = pd.DataFrame | Mapping[str, Any]

_MISSING = ("", ".", "NA", "N/A", "NaN", "nan", "#N/A")
_TRUTH = {"true": True, "false": False}


def numbers(values: Any, n: int, what: str, place: Place) -> Float[np.ndarray, " history"]:
    """One finite number for each history."""
    given = np.asarray(values)
    if given.shape not in ((), (n,)):
        raise DataError(f"The {what} has shape {given.shape}. Give one for each of {n} histories.")
    given = np.broadcast_to(given, (n,))
    parsed = np.asarray(pd.to_numeric(given, errors="coerce"), float)
    if not np.isfinite(parsed).all():
        row = int(np.argmin(np.isfinite(parsed)))
        raise DataError(f"{place(row)}: the {what} is '{given[row]}'. Give a finite number.")
    return parsed.copy()


def typed(column: pd.Series, place: Place) -> pd.Series:
    """Turn a column of text from a file into numbers, booleans or labels."""
    index, values = pd.factorize(column)
    text = pd.Series(values, dtype=object).str.strip()
    missing = text.isin(_MISSING)
    commas = text.str.fullmatch(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
    if commas.any() and (commas | missing | text.str.fullmatch(r"[-+]?\d+")).all():
        if text[commas].str.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}").all():
            row = int(np.argmax(commas.to_numpy()[index]))
            raise DataError(
                f"{place(row)}: in the column {column.name!r}, the comma of {column.iloc[row]!r} "
                "may mark decimals or thousands. Write decimals with a point, and no separator."
            )
        text = text.str.replace(",", ".")
    parsed = pd.to_numeric(text.mask(missing), errors="coerce")
    words = parsed.isna() & ~missing
    if not words.any():
        result = parsed
    elif text[~missing].str.lower().isin(list(_TRUTH)).all():
        result = text.str.lower().map(_TRUTH)
    elif words.sum() * 4 <= parsed.notna().sum():
        row = int(np.argmax(words.to_numpy()[index]))
        raise DataError(
            f"{place(row)}: the column {column.name!r} holds numbers, but here it has "
            f"{column.iloc[row]!r}. Correct the value, or leave it empty if it is missing."
        )
    else:
        result = text.mask(missing)
    return pd.Series(result.to_numpy()[index], name=column.name)


def of_individuals(
    columns: Columns | None, n: int, n_occasions: int
) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """Split covariates into those fixed for life and those with a value at each occasion."""
    fixed, varying = {}, {}
    for name, values in _items(columns, "covariates"):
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
    for name, values in _items(columns, "occasion_covariates"):
        if _shape(name, values) not in ((n_occasions,), (n_occasions - 1,)):
            raise DataError(
                f"The occasion covariate {name!r} has shape {np.shape(values)}. Give {n_occasions} "
                f"values, one for each occasion, or {n_occasions - 1}, one for each interval."
            )
        result[name] = pd.Series(values).reset_index(drop=True).reindex(range(n_occasions))
    return pd.DataFrame(result, index=pd.RangeIndex(n_occasions))


def _items(columns: Columns | None, option: str) -> list[tuple[str, Any]]:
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
