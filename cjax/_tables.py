"""NumPy helpers for finding equal rows and for padding to a few sizes."""

import numpy as np
import pandas as pd
from jaxtyping import Int, Shaped


def distinct(
    *columns: Shaped[np.ndarray, "row ..."],
) -> tuple[Int[np.ndarray, " row"], Int[np.ndarray, " group"]]:
    """Number the distinct rows of arrays laid side by side.

    Returns each row's group and each group's first row. Groups are in sorted order, so their
    numbers do not depend on the order of the rows. NaN equals NaN.
    """
    n = len(columns[0])
    key, size = np.zeros(n, np.int64), 1
    if n == 0:
        return key, key
    for block in columns:
        for column in block.reshape(n, -1).T:
            codes, width = _small_integers(column)
            if size * width >= 2**62:
                key, size = _ranks(key)
            key, size = key * width + codes, size * width
    group, size = _ranks(key)
    first = np.empty(size, np.int64)
    first[group[::-1]] = np.arange(n - 1, -1, -1)
    return group, first


def _small_integers(column: np.ndarray) -> tuple[np.ndarray, int]:
    if column.dtype.kind in "biu":
        low, high = int(column.min()), int(column.max())
        if high - low < 2**30:
            return column.astype(np.int64) - low, high - low + 1
    return _ranks(column)


def _ranks(column: np.ndarray) -> tuple[np.ndarray, int]:
    codes, values = pd.factorize(column, sort=True, use_na_sentinel=False)
    return codes.astype(np.int64, copy=False), len(values)


def padded_size(n: int, least: int = 1, per_doubling: int = 1) -> int:
    """Round up to one of a few sizes, so that similar data share compiled code."""
    if n <= least:
        return least
    unit = max(1, 2 ** (int(n - 1).bit_length() - 1) // per_doubling)
    return -(-int(n) // unit) * unit


def pad(array: np.ndarray, size: int, axis: int = 0, fill: float | None = None) -> np.ndarray:
    """Lengthen one axis with `fill`, or with copies of the last entry."""
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, size - array.shape[axis])
    if fill is None:
        return np.pad(array, widths, mode="edge")
    return np.pad(array, widths, constant_values=fill)


def label(value: object) -> str:
    """The text by which a level or code is matched, so that 3, 3.0 and "3" agree."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)
