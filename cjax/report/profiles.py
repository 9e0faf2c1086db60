"""The plot of a profile likelihood."""

from matplotlib.figure import Figure

from ..checks.profiles import Profile
from .style import BLUE, GREY, ORANGE, panels, plain


def plot_profile(profile: Profile) -> Figure:
    """The deviance at each value, with the interval shaded. A second dip is a second optimum."""
    figure, (axes,) = panels(1, 5.2, 3.6)
    table, top = profile.table, 4 * profile.cutoff
    axes.plot(table["value"], table["deviance"], color=BLUE)
    axes.axhline(profile.cutoff, color=GREY, linestyle=":", label="Limit of the interval")
    axes.plot(profile.estimate, 0, "o", color=ORANGE, clip_on=False, zorder=3, label="Estimate")
    for low, high in profile.intervals:
        axes.axvspan(low, high, color=BLUE, alpha=0.12, lw=0)
    shown = table["value"][table["deviance"] < top]
    margin = 0.2 * (shown.max() - shown.min())
    limits = max(0, shown.min() - margin), min(1, shown.max() + margin)
    axes.set(
        xlabel=plain(profile.name), ylabel="Deviance from the maximum", xlim=limits, ylim=(0, top)
    )
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure
