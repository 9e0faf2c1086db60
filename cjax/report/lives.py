"""Plots of one animal."""

from collections.abc import Hashable

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..fitness import Decoding
from ..fitness.distribution import offspring_counts
from .style import BLUE, GREY, ORANGE, panels, plain


def plot_life(decoding: Decoding, id: Hashable) -> Figure:
    """An animal's reconstructed life: each state's probability, its best path, and its events."""
    data, lives, states = decoding._data, decoding._lives, decoding._design.model._all_states
    row = data._row(id)
    t = np.flatnonzero(decoding._followed[row])
    # A long run of certain death says nothing more.
    t = t[: np.flatnonzero(decoding._states[row, t, -1] < 0.999)[-1] + 3]
    width, height = (
        np.clip(2.5 + 0.42 * len(t), 5.5, 16),
        np.clip(1.6 + 0.42 * len(states), 2.6, 12),
    )
    figure, (axes,) = panels(1, float(width), float(height))
    edges = np.append(t, t[-1] + 1) - 0.5, np.arange(len(states) + 1) - 0.5
    mesh = axes.pcolormesh(
        *edges, decoding._states[row, t].T, cmap="Blues", vmin=0, vmax=1, ec="white", lw=0.5
    )
    chance = f"Best path (probability {lives.path_probability[row]:.2g})"
    axes.plot(t, lives.path[row, t], "o-", color=ORANGE, mec="white", label=chance)
    shown = t[:: 1 + len(t) // 40]
    axes.set_xticks(
        shown,
        [plain(data.occasions[k]) for k in shown],
        rotation=90 if len(str(data.occasions[-1])) > 2 else 0,
    )
    axes.set_yticks(range(len(states)), map(plain, states))
    axes.set(xlabel="Occasion", ylabel="State", ylim=(len(states) - 0.5, -0.5))
    events = axes.secondary_xaxis("top")
    codes = np.array([".", "0", *data.codes])[data.events[row, shown] + 1]
    events.set_xticks(shown, map(plain, codes))
    events.set_xlabel(f"Events recorded for animal {plain(id)}")
    figure.colorbar(mesh, label="Probability", pad=0.02)
    figure.legend(loc="outside lower left", frameon=False)
    return figure


def plot_lrs(decoding: Decoding, id: Hashable) -> Figure:
    """The exact distribution of an animal's lifetime reproductive success."""
    row, litters = decoding._data._row(id), decoding._offspring("plot_lrs")
    chances = offspring_counts(litters, decoding._thetas, np.full(1, row))[0][0]
    counts, seen = np.arange(len(chances)), litters.seen()[row]
    figure, (axes,) = panels(1, 5.2, 3.4, title=f"Animal {id}")
    axes.bar(counts, chances, color=BLUE)
    axes.axvline(seen, color=GREY, linestyle=":", linewidth=2, label=f"Offspring seen: {seen:g}")
    axes.axvline(counts @ chances, color=ORANGE, label=f"Mean: {counts @ chances:.2f}")
    last = int(np.searchsorted(np.cumsum(chances), 0.999))
    axes.set(
        xlabel="Lifetime reproductive success", ylabel="Probability", xlim=(seen - 1.6, last + 1.6)
    )
    axes.set_xticks(
        [
            k
            for k in MaxNLocator(8, integer=True).tick_values(seen, last + 1)
            if seen - 1 <= k <= last + 1 and k >= 0
        ]
    )
    axes.legend(frameon=False)
    return figure
