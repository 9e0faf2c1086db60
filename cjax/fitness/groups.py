"""Summaries of sampled fitness across animals. Each is computed in every draw, then summarised."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse
from jaxtyping import Float

from .._errors import DataError, ModelError, choices, listing
from ..data import Histories
from ..inference.results import COLUMNS, summarise_draws
from .paths import Herd

SUFFIXES = ("", "_sd", "_lower", "_upper")
Traits: TypeAlias = str | Sequence[str] | Mapping[str, Any] | pd.DataFrame


def columns_of(data: Histories, wanted: Traits) -> pd.DataFrame:
    """Covariates of individuals by name, "cohort", or the user's own columns."""
    known = {"cohort": pd.Categorical.from_codes(data.first, data.occasions)} | dict(
        data.covariates.items()
    )
    if isinstance(wanted, Mapping | pd.DataFrame):
        columns = dict(wanted.items())
    else:
        names = [wanted] if isinstance(wanted, str) else list(wanted)
        for name in names:
            if not isinstance(name, str) or name not in known:
                raise ModelError(
                    f"No covariate fixed for life is named {name!r}. {choices(name, known)} "
                    "Or give a mapping from a name to one value for each row."
                )
        columns = {name: known[name] for name in names}
    for name, values in columns.items():
        if np.shape(values) != (len(data),):
            raise DataError(f"{name!r} has shape {np.shape(values)}. Give one value for each row.")
    columns = {name: pd.Series(values).reset_index(drop=True) for name, values in columns.items()}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(data)))


def group_means(
    groups: pd.DataFrame, herd: Herd, values: Mapping[str, np.ndarray], ends: tuple[float, float]
) -> pd.DataFrame:
    """A missing value is a group of its own."""
    groups = groups if groups.shape[1] else groups.assign(group="all")
    grouped = groups.groupby(list(groups), dropna=False, observed=True)
    group, index = grouped.ngroup().to_numpy()[herd.rows], grouped.size().index
    sizes = np.bincount(group, herd.weights, len(index))
    shares = herd.weights / np.where(sizes > 0, sizes, np.nan)[group]
    average = scipy.sparse.csr_array((shares, (group, np.arange(len(group)))))
    columns = {"count": sizes}
    for name, draws in values.items():
        parts = summarise_draws(np.stack([average @ draw for draw in draws]), ends)
        columns |= {name + suffix: part for suffix, part in zip(SUFFIXES, parts, strict=True)}
    return pd.DataFrame(columns, index)


def selection_gradient(
    data: Histories,
    traits: pd.DataFrame,
    herd: Herd,
    draws: Float[np.ndarray, "draw animal"],
    relative: bool,
    standardise: bool,
    ends: tuple[float, float],
) -> pd.DataFrame:
    x = np.zeros((len(data), traits.shape[1]))
    for k, name in enumerate(traits):
        x[:, k] = pd.to_numeric(traits[name], errors="coerce").to_numpy(float, na_value=np.nan)
        if not np.isfinite(x[:, k]).all():
            row = int(np.argmin(np.isfinite(x[:, k])))
            raise DataError(
                f"{data._place(row)}: the trait {name!r} is {traits[name][row]}. Give a number for "
                "every animal."
            )
    weights, n = herd.weights, herd.weights.sum()
    x = x[herd.rows] - np.average(x, axis=0, weights=data.counts)
    spread = np.sqrt(weights @ x**2 / max(n - 1, 1))
    x = x / np.where(spread > 0, spread, 1)
    products = x.T @ (x * weights[:, None])
    if not x.shape[1] or n <= x.shape[1] + 1 or np.linalg.eigvalsh(products)[0] < 1e-10 * n:
        raise ModelError(
            f"The traits ({listing(traits)}) are constant, collinear or too many. Give traits that "
            "vary apart among the animals."
        )
    leverage = x @ np.linalg.inv(products)
    slopes, within = np.empty((2, len(draws), x.shape[1]))
    for k, fitness in enumerate(draws):
        mean = weights @ fitness / n
        if relative and not mean > 1e-9 * np.abs(fitness).max():
            raise ModelError("Mean fitness is not positive in every draw. Give relative=False.")
        centred = (fitness - mean) / (mean if relative else 1)
        slopes[k] = (weights * centred) @ leverage
        # The sandwich estimator, because fitness is far from normal.
        within[k] = (weights * (centred - x @ slopes[k]) ** 2) @ leverage**2
    scale = 1 if standardise else spread
    table = dict(zip(COLUMNS, summarise_draws(slopes / scale, ends), strict=True))
    table["se_total"] = np.sqrt(table["se"] ** 2 + within.mean(axis=0) / scale**2)
    return pd.DataFrame(table, pd.Index(list(traits), name="trait"))
