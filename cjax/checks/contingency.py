"""Tests of contingency tables, with U-CARE's rules for pooling sparse ones."""

from typing import NamedTuple

import numpy as np
import scipy.stats
from jaxtyping import Float

Table = Float[np.ndarray, "row column"]

_SPARSE = 2


class Outcome(NamedTuple):
    """`sign` is that of the top left cell, less its expectation."""

    statistic: float = 0.0
    df: int = 0
    sign: float = 0.0
    method: str = "none"


def expected(table: Table) -> Table:
    return np.outer(table.sum(axis=1), table.sum(axis=0)) / (table.sum() or 1)


def independence(table: Table) -> Outcome:
    """Pearson's test; or if sparse, Fisher's, as the chi-square that has its p-value."""
    table = table[table.any(axis=1)][:, table.any(axis=0)]
    if min(table.shape) < 2:
        return Outcome()
    df, fitted = (table.shape[0] - 1) * (table.shape[1] - 1), expected(table)
    sign = float(np.sign(table[0, 0] - fitted[0, 0]))
    if fitted.min() >= _SPARSE:
        return Outcome(float(((table - fitted) ** 2 / fitted).sum()), df, sign, "Pearson")
    p = scipy.stats.fisher_exact(table.astype(np.int64)).pvalue
    return Outcome(float(scipy.stats.chi2.isf(np.clip(p, 1e-300, 1), df)), df, sign, "Fisher")


def pool_in_order(table: Table) -> Table:
    """Merge columns from the ends: first the late one, then whichever holds fewer animals."""
    while table.shape[1] > 2 and expected(table).min() < _SPARSE:
        table = np.column_stack([table[:, :-2], table[:, -2:].sum(axis=1)])
        table = table[:, ::-1] if table[:, 0].sum() < table[:, -1].sum() else table
    return table


def pool(table: Table, bases: int = 0) -> Table:
    """Merge the row or column of the sparsest cell. The last `bases` rows are never merged."""
    fewest_rows, fewest_columns = (bases + 1, bases + 1) if bases else (2, 2)
    while table.size:
        n = len(table) - bases
        rows_can, columns_can = len(table) > fewest_rows, table.shape[1] > fewest_columns
        fitted = expected(table)[: None if columns_can else n]
        column, row = np.unravel_index(fitted.T.argmin(), fitted.T.shape)
        if fitted[row, column] >= _SPARSE or not (rows_can or columns_can):
            break
        by_column = row >= n or not rows_can or table[row].mean() > table[:, column].mean()
        if by_column and columns_can:
            table = _merged(table.T, int(column), table.shape[1]).T
        else:
            table = _merged(table, int(row), n)
    return table


def _merged(table: Table, row: int, among: int) -> Table:
    partner = int(np.where(np.arange(among) == row, np.inf, table[:among].sum(axis=1)).argmin())
    table = table.copy()
    table[row] += table[partner]
    return np.delete(table, partner, axis=0)


def mixture(mixed: Table, bases: Table) -> Outcome:
    """Whether each mixed row is a weighted mean of the base rows (Pradel et al. 2003)."""
    bases = bases[bases.any(axis=1)]
    if not len(bases) or not mixed.any():
        return Outcome()
    table = pool(np.vstack([mixed, bases]), len(bases))
    table = table[table.any(axis=1)][:, table.any(axis=0)]
    n = len(table) - len(bases)
    if (df := n * (table.shape[1] - len(bases))) <= 0:
        return Outcome()
    fitted = _fitted_mixture(table[:n], table[n:]) * table.sum(axis=1, keepdims=True)
    counted = (table > 0) & (fitted >= 0.01)
    statistic = (table[counted] * (table[counted] / fitted[counted] - 1)).sum()
    return Outcome(max(float(statistic), 0.0), df, 0.0, "Pearson")


def _fitted_mixture(mixed: Table, bases: Table) -> Table:
    """The cell probabilities by EM, from several starts side by side."""

    def shares(array: np.ndarray) -> np.ndarray:
        return array / array.sum(axis=-1, keepdims=True)

    starts = np.random.default_rng(0).dirichlet(np.ones(len(bases)), (8, len(mixed)))
    weights, chances, best = starts, shares(bases + 0.5)[None], -np.inf
    for _ in range(400):
        for _ in range(25):
            ratio = mixed / np.maximum(weights @ chances, 1e-300)
            weights, chances = (
                shares(weights * (ratio @ chances.swapaxes(1, 2))),
                shares(bases + chances * (weights.swapaxes(1, 2) @ ratio)),
            )
        fitted = np.concatenate([weights @ chances, chances], axis=1)
        values = scipy.special.xlogy(np.vstack([mixed, bases]), fitted).sum(axis=(1, 2))
        if values.max() < best + 1e-6:
            break
        best = values.max()
    return fitted[values.argmax()]
