"""Plots of a result's rates and chains."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._errors import ModelError
from ..inference import Posterior
from ..inference.results import COLUMNS, Result
from .style import BLUE, GREY, SERIES, panels, plain

MOST_CELLS = 40


def plot_estimates(result: Result, rate: str) -> Figure:
    """A rate's estimates and 95% intervals: along time, age or a covariate, or cell by cell.

    An open circle has no interval, because it is on a boundary or confounded.
    """
    table, along = _curves(result, rate)
    keys = [name for name in table if name not in (*COLUMNS, along)]
    if along is not None and (
        not keys or table.groupby(keys, observed=True).ngroups <= len(SERIES)
    ):
        figure, (axes,) = panels(1, 6.4, 3.0)
        _lines(axes, table, along, keys)
        axes.set(ylabel=plain(rate.capitalize()), xlabel=plain(along))
        if keys:
            figure.legend(frameon=False, loc="outside upper center", ncols=2, fontsize="small")
        limit = "ylim"
    else:
        shown = table.head(MOST_CELLS)
        figure, (axes,) = panels(1, 6.4, 0.8 + 0.27 * len(shown))
        keys = [name for name in table if name not in COLUMNS]
        names = [_words(keys, row) or "all" for row in shown[keys].to_numpy(object)]
        axes.hlines(range(len(shown)), shown["lower"], shown["upper"], BLUE)
        faces = [BLUE if known else "white" for known in shown["se"].notna()]
        axes.scatter(shown["estimate"], range(len(shown)), c=faces, edgecolors=BLUE, zorder=3)
        axes.set_yticks(range(len(shown)), names)
        more = f" (first {MOST_CELLS} of {len(table):,})" * (len(table) > MOST_CELLS)
        axes.set(xlabel=plain(rate.capitalize()) + more, ylim=(len(shown) - 0.4, -0.6))
        limit = "xlim"
    if not result.model._step(rate).midpoints:
        axes.set(**{limit: (-0.02, 1.02)})
    return figure


def _curves(result: Result, rate: str) -> tuple[pd.DataFrame, str | None]:
    table = result.estimates(rate)
    ordered = [name for name in ("time", "age", "trend", "cohort") if name in table]
    if ordered:
        return table, ordered[0]
    for name, values in result.data.covariates.items():
        if name in table and values.dtype.kind in "iuf" and table[name].nunique() == 1:
            grid = pd.DataFrame({name: np.linspace(values.min(), values.max(), 60)})
            new = table.drop(columns=[name, *COLUMNS]).merge(grid, how="cross")
            try:
                return result.predict(rate, new), name
            except ValueError:  # A cell is described by a comparison, which is no variable.
                break
    return table, None


def _words(keys: list[str], values: object) -> str:
    def one(key: str, value: object) -> str:
        if isinstance(value, bool | np.bool_):
            return "not " * (not value) + (key[2:-1] if key.startswith("I(") else key)
        return f"{key} {value:.4g}" if isinstance(value, float) else f"{key} {str(value)[:24]}"

    return plain(", ".join(map(one, keys, np.ravel(np.array(values, object)))))


def _lines(axes: Axes, table: pd.DataFrame, along: str, keys: list[str]) -> None:
    numeric = table[along].dtype.kind in "iuf"
    place, labels = pd.factorize(
        table[along], sort=isinstance(table[along].dtype, pd.CategoricalDtype)
    )
    x = table[along].to_numpy(float) if numeric else place.astype(float)
    groups = (
        list(table.assign(_x=x).groupby(keys, observed=True, sort=False))
        if keys
        else [((), table.assign(_x=x))]
    )
    for k, (values, rows) in enumerate(groups):
        rows, colour, label = rows.sort_values("_x"), SERIES[k], _words(keys, values)
        if len(rows) >= 50:
            axes.fill_between(
                rows["_x"], rows["lower"], rows["upper"], color=colour, alpha=0.15, lw=0
            )
            axes.plot(rows["_x"], rows["estimate"], color=colour, label=label)
            continue
        at = rows["_x"] + (k - (len(groups) - 1) / 2) * np.ptp(x) / max(len(labels), 8) / (
            2 * len(groups)
        )
        axes.vlines(at, rows["lower"], rows["upper"], colour, alpha=0.6)
        axes.plot(at, rows["estimate"], color=colour, label=label, linewidth=1)
        faces = [colour if known else "white" for known in rows["se"].notna()]
        axes.scatter(at, rows["estimate"], 18, faces, edgecolors=colour, zorder=3)
    if not numeric:
        step = -(-len(labels) * (2 + max(len(str(x)) for x in labels)) // 60)
        axes.set_xticks(range(0, len(labels), step), [plain(x) for x in labels[::step]])
    elif not (x % 1).any():
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def plot_chains(posterior: Posterior, n: int = 4) -> Figure:
    """The traces of the `n` coefficients that have the fewest effective draws."""
    if not isinstance(posterior, Posterior):
        raise ModelError("Only a posterior has chains. Give the result of cjax.sample.")
    worst = np.argsort(posterior.diagnostics["ess_bulk"].to_numpy())[:n]
    figure, grid = panels(len(worst), 3.2, 1.8, columns=2)
    for axes, k in zip(grid, worst, strict=True):
        for chain, colour in zip(
            posterior.draws, [*SERIES, *[GREY] * len(posterior.draws)], strict=False
        ):
            axes.plot(chain[:, k], color=colour, linewidth=0.4, alpha=0.7)
        axes.set_title(plain(posterior.names[k][:48]), fontsize="small", loc="left")
    return figure
