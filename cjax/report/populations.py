"""Plots of projection models, after those of Plard et al. (2015)."""

from collections.abc import Mapping

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._errors import ModelError, choices
from ..demography import IPM, Lifetime, Projection
from .style import BLUE, GREY, ORANGE, panels, plain

_LINES = ("-", "--", ":", "-.")


def _title(name: str) -> str:
    return plain(name.replace("_", " ").capitalize())


def _whole(model: Projection, values: object) -> np.ndarray:
    """With all three axes: class, age, and size or stage."""
    return np.reshape(np.asarray(values), model._vitals().shape)


def _runs(rows: np.ndarray) -> list[np.ndarray]:
    """The ages, in runs whose rows are equal."""
    changes = (
        ~np.isclose(rows[1:], rows[:-1]).reshape(len(rows) - 1, -1).all(axis=1)
        if len(rows) > 1
        else []
    )
    return np.split(np.arange(len(rows)), np.flatnonzero(changes) + 1)


def _ages(model: Projection, run: np.ndarray) -> str:
    if model.ages is None:
        return "All"
    first, last = model.ages[run[[0, -1]]]
    end = "+" if last == model.ages[-1] else f" to {last:g}" * bool(last > first)
    return f"Age {first:g}{end}"


def _curves(
    axes: Axes, model: Projection, runs: list[np.ndarray], curves: list[np.ndarray], line: str = "-"
) -> None:
    colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.85, len(runs)))
    for k, (run, curve) in enumerate(zip(runs, curves, strict=True)):
        named = line == "-" and (k % -(-len(runs) // 6) == 0 or k == len(runs) - 1)
        label = _ages(model, run) if named else None
        axes.plot(np.asarray(model.sizes), curve, line, color=colours[k], label=label)


def _age_classes(model: Projection) -> list[np.ndarray]:
    rates = model.rates().values() if isinstance(model, IPM) else ()
    return _runs(np.stack([_whole(model, x)[0] for x in rates], axis=1))


def plot_rates(model: IPM, *, xlabel: str = "Size", title: str | None = None) -> Figure:
    """Each vital rate against size, with a curve for each age class; without sizes, against age.

    With classes of quality, it is their mean at birth.
    """
    if not isinstance(model, IPM):
        raise ModelError("Only an IPM has rates to plot. For this model, use plot_structure.")
    shares = np.asarray(model._start(None, model._vitals())).sum(axis=(1, 2))
    rates = {k: np.tensordot(shares, _whole(model, x), 1) for k, x in model.rates().items()}
    shown = [
        k
        for k, x in sorted(rates.items(), key=lambda item: item[0] != "survival")
        if not k.endswith("_sd") and (np.ptp(x) or k == "survival")
    ]
    figure, grid = panels(len(shown), 3.4, 2.9, title, columns=4)
    for axes, name in zip(grid, shown, strict=True):
        if model.sizes is None:
            axes.plot(
                [0] if model.ages is None else model.ages, rates[name][:, 0], "o-", color=BLUE
            )
        else:
            runs = _runs(rates[name])
            _curves(axes, model, runs, [rates[name][run[0]] for run in runs])
            axes.legend(frameon=False, fontsize=7)
        ylabel = f"{_title(name)}: mean next size" if f"{name}_sd" in rates else _title(name)
        axes.set(xlabel="Age" if model.sizes is None else plain(xlabel), ylabel=ylabel)
    return figure


def _bars(axes: Axes, model: Projection, parts: Mapping[str, np.ndarray], by_age: bool) -> None:
    labels = model.ages if by_age else model.stages
    assert labels is not None
    width = 0.8 / len(parts)
    for k, (name, values) in enumerate(parts.items()):
        places = np.arange(len(labels)) + (k - (len(parts) - 1) / 2) * width
        axes.bar(places, values, width, color=(BLUE, ORANGE, GREY, "black")[k % 4], label=name)
    step = -(-len(labels) // 12)
    axes.set_xticks(range(0, len(labels), step), [plain(x) for x in labels[::step]])
    axes.set_xlabel("Age" if by_age else "Stage")


def plot_structure(
    models: Projection | Mapping[str, Projection], *, xlabel: str = "Size", title: str | None = None
) -> Figure:
    """The stable structure and the reproductive value, of one model or of up to four by name."""
    named = dict(models) if isinstance(models, Mapping) else {"": models}
    if not 0 < len(named) <= len(_LINES) or len({x._cycle.shape for x in named.values()}) > 1:
        raise ModelError("Give one model, or up to four with the same ages and sizes by name.")
    figure, pair = panels(2, 4.4, 3.4, title)
    first, bars = next(iter(named.values())), (dict[str, np.ndarray](), dict[str, np.ndarray]())
    for (name, model), line in zip(named.items(), _LINES, strict=False):
        w = _whole(model, model.stable_structure()) + 1e-300
        total = w * _whole(model, model.reproductive_value())
        if model.sizes is None:
            others = (0, 1) if model.ages is None else (0, 2)
            bars[0][plain(name)], bars[1][plain(name)] = (
                w.sum(others),
                total.sum(others) / w.sum(others),
            )
            continue
        runs = _age_classes(first)
        shares = [w[:, run].sum(axis=(0, 1)) for run in runs]
        values = [total[:, run].sum(axis=(0, 1)) / x for run, x in zip(runs, shares, strict=True)]
        # Where nobody lives, a mean over the living is rounding error.
        values = [
            np.where(x > 1e-6 * x.max(), v, np.nan) for x, v in zip(shares, values, strict=True)
        ]
        _curves(pair[0], model, runs, [x / np.diff(model.sizes)[0] for x in shares], line)
        _curves(pair[1], model, runs, values, line)
        if name:
            pair[1].plot([], [], line, color="black", label=plain(name))
    for axes, parts, ylabel in zip(
        pair, bars, ("Stable structure", "Reproductive value"), strict=True
    ):
        axes.set(xlabel=plain(xlabel), ylabel=ylabel)
        if parts and (first.ages is not None or first.stages):
            _bars(axes, first, parts, first.ages is not None)
    if pair[1].get_legend_handles_labels()[0]:
        figure.legend(
            *pair[1].get_legend_handles_labels(),
            loc="outside right center",
            frameon=False,
            fontsize=8,
        )
    return figure


def plot_kernel_elasticities(
    model: Projection, *, xlabel: str = "Size", title: str | None = None
) -> Figure:
    """The growth rate's elasticities to survival and recruitment, by age and by size or stage."""
    axes_of = {"age": model.ages, "size": model.sizes, "stage": model.stages}
    kinds = [name for name, axis in axes_of.items() if axis is not None]
    if not kinds:
        raise ModelError("This model has one state. Print kernel_elasticities() instead.")
    figure, row = panels(len(kinds), 4.4, 3.2, title)
    for axes, by in zip(row, kinds, strict=True):
        found = model.kernel_elasticities(by)
        parts = {_title(k): np.asarray(found[k]) for k in ("survival", "recruitment")}
        if by == "size":
            assert model.sizes is not None
            for (name, values), colour in zip(parts.items(), (BLUE, ORANGE), strict=True):
                axes.plot(model.sizes, values / np.diff(model.sizes)[0], color=colour, label=name)
            axes.set(xlabel=plain(xlabel), ylabel="Elasticity for each unit of size")
        else:
            _bars(axes, model, parts, by == "age")
            axes.set_ylabel("Elasticity")
    row[0].legend(frameon=False)
    return figure


def plot_perturbations(
    table: pd.DataFrame, outputs: tuple[str, ...] | None = None, *, title: str | None = None
) -> Figure:
    """What `demography.perturbations` returns: low as an open circle, and high as a filled one."""
    known = list(table.columns[1:])
    for name in outputs or ():
        if name not in known:
            raise ModelError(f"The table has no output {name!r}. {choices(name, known)}")
    low, high = (table.xs(level, level="level") for level in ("low", "high"))
    figure, row = panels(len(outputs or known), 3.0, 1.2 + 0.26 * len(low), title)
    places, colours = (
        np.arange(len(low)),
        [BLUE if x == "quality" else ORANGE for x, _ in low.index],
    )
    for axes, name in zip(row, outputs or known, strict=True):
        axes.axvline(table[name].iloc[0], color=GREY, linewidth=0.8)
        axes.hlines(places, low[name], high[name], colours)  # type: ignore[arg-type]
        axes.scatter(low[name], places, facecolors="white", edgecolors=colours, zorder=3)
        axes.scatter(high[name], places, color=colours, zorder=3)
        labels = [
            plain(f"{source}: {rate.replace('_', ' ')}") * (axes is row[0])
            for source, rate in low.index
        ]
        axes.set_yticks(places, labels, fontsize=9)
        axes.set(xlabel=_title(name), ylim=(len(low) - 0.5, -0.5))
    key = [
        row[0].scatter([], [], facecolors=face, edgecolors="black") for face in ("white", "black")
    ]
    figure.legend(key, ["Low", "High"], loc="outside lower center", ncols=2, frameon=False)
    return figure


def plot_lifetime(
    lifetime: Lifetime, *, xlabel: str = "Lifetime offspring", title: str | None = None
) -> Figure:
    """The distribution of LRS or of lifespan, as far as its 99.9th percentile."""
    chances = lifetime.probabilities
    chances = chances.iloc[: np.searchsorted(chances.cumsum(), 0.999) + 1]
    figure, (axes,) = panels(1, 4.8, 3.2, title)
    axes.bar(chances.index, chances, color=BLUE)
    axes.axvline(lifetime.mean, color=ORANGE, label=f"Mean {lifetime.mean:.3g}")
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.set(xlabel=plain(xlabel), ylabel="Probability")
    axes.legend(frameon=False)
    return figure
