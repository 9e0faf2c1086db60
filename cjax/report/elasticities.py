"""A ranked chart of elasticities."""

from collections.abc import Hashable

import numpy as np
from matplotlib.figure import Figure

from .._errors import ModelError, choices, whole_number
from ..sensitivity import Sensitivities
from .style import BLUE, ORANGE, panels, plain

_KINDS = ("rates", "coefficients", "covariates")


def plot_elasticities(
    sensitivities: Sensitivities,
    of: str = "rates",
    *,
    entry: Hashable = None,
    top: int = 20,
    title: str | None = None,
) -> Figure:
    """The `top` largest elasticities to "rates", "coefficients" or "covariates".

    For a quantity with several entries, `entry` names one, such as an animal's id.
    """
    if of not in _KINDS:
        raise ModelError(f"There are no elasticities to {of!r}. {choices(of, _KINDS)}")
    values = getattr(sensitivities, of)["elasticity"]
    if len(values) and values.index.nlevels > 1:
        entries = values.index.unique(0)
        if entry not in entries:
            raise ModelError(f"entry={entry!r} names no entry. {choices(entry, entries)}")
        values = values.xs(entry)
    if values.isna().all():
        raise ModelError(f"This quantity has no elasticities to {of}. Plot another kind.")
    shown = values.dropna().sort_values(key=abs, ascending=False, kind="stable")
    shown = shown.head(whole_number("top", top))
    width = 5 + 0.075 * max(map(len, shown.index))
    figure, (axes,) = panels(1, min(width, 14), 1.2 + 0.28 * len(shown), title)
    bars = axes.barh(range(len(shown)), shown, color=np.where(shown < 0, ORANGE, BLUE))
    axes.bar_label(bars, fmt="{:.2g}", padding=3, fontsize=8)
    axes.set_yticks(range(len(shown)), map(plain, shown.index), fontsize=9)
    axes.axvline(0, color="black", linewidth=0.8)
    rest = f" (the largest {len(shown)} of {len(values)})" if len(shown) < len(values) else ""
    axes.set(xlabel=f"Elasticity{rest}", ylim=(len(shown) - 0.4, -0.6))
    axes.use_sticky_edges = False
    axes.margins(x=0.15)
    return figure
