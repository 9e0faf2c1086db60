"""Plots of fitness."""

from string import ascii_lowercase

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._errors import ModelError
from ..fitness import Fitness
from .style import BLUE, panels, plain

_NAMES = {
    "lrs": "Lifetime reproductive success",
    "lambda_ind": "Individual growth rate",
    "lic": "Lifetime individual contribution",
}


def plot_fitness(fitness: Fitness, *, title: str | None = None) -> Figure:
    """The spread of each metric's mean across animals, as in Gimenez & Gaillard's Figure 1."""
    table, metrics = fitness.table, list(fitness._values)
    if not metrics:
        raise ModelError("This Fitness holds no metric to plot. Ask for one with metrics=.")
    figure, row = panels(len(metrics), title=title)
    for k, (axes, metric) in enumerate(zip(row, metrics, strict=True)):
        values = table[metric].dropna()
        whole = metric == "lrs" and 4 <= values.max() <= 40
        bins = np.arange(-0.5, values.max() + 1).tolist() if whole else 20
        weights = table["count"][table[metric].notna()]
        axes.hist(values, bins, weights=weights, color=BLUE, edgecolor="white", linewidth=0.6)
        axes.set(xlabel=plain(_NAMES.get(metric, metric)), ylabel="Animals")
        axes.set_title(ascii_lowercase[k % 26], loc="left", fontweight="bold")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=whole))
        axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    return figure
