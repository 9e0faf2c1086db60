"""A regression's residuals and predicted effects."""

import numpy as np
import scipy.special
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..demography import Regression
from .style import BLUE, GREY, panels, plain


def plot_residuals(regression: Regression, *, seed: int = 0, title: str | None = None) -> Figure:
    """Quantile residuals against the fitted values, and normal plots of them and of each effect."""
    residuals, effects = regression.residuals("quantile", seed=seed), regression.predicted_effects
    groups = list(effects.groupby("group", sort=False)["estimate"])
    figure, row = panels(2 + len(groups), 3.2, 3.0, title)
    row[0].scatter(regression.fitted, residuals, 6, BLUE, alpha=0.4, linewidths=0)
    row[0].axhline(0, color=GREY)
    row[0].set(xlabel="Fitted", ylabel="Quantile residual")
    _normal_plot(row[1], residuals.to_numpy(), "Quantile residual")
    for axes, (name, values) in zip(row[2:], groups, strict=True):
        _normal_plot(axes, values.to_numpy(), f"Effect of {plain(name)}")
    return figure


def _normal_plot(axes: Axes, values: np.ndarray, label: str) -> None:
    expected = scipy.special.ndtri((np.arange(len(values)) + 0.5) / len(values))
    axes.plot(expected, values.mean() + values.std() * expected, color=GREY)
    axes.scatter(expected, np.sort(values), 8, BLUE, linewidths=0, zorder=3)
    axes.set(xlabel="Normal quantile", ylabel=label)
