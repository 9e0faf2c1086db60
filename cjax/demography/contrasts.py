"""Comparisons between populations: side by side, perturbed, and split among the vital rates."""

from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import scipy.special

from .._errors import ModelError, warn, whole_number
from .cycles import require_known
from .projection import Projection, outputs_of, slopes_of

_QUARTILE = float(scipy.special.ndtri(0.75))


def summarise(models: Mapping[str, Projection]) -> pd.DataFrame:
    """One row for each model, with its `summary`."""
    rows = {name: model.summary() for name, model in models.items()}
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="model"))


def perturbations(
    model: Projection,
    *,
    quality: Mapping[str, float] | None = None,
    year: Mapping[str, float] | None = None,
    population: int = 250,
    groups: tuple[str, str] = ("id", "year"),
    outputs: Sequence[str] = (
        "growth_rate",
        "net_reproductive_rate",
        "replacement_time",
        "mean_recruitment",
    ),
) -> pd.DataFrame:
    """The perturbations of Plard et al. (2015): each rate alone, and then "all", down and up.

    A year shifts an intercept by a quartile of the years' distribution. Quality shifts it by a
    quartile of the mean of `population` animals. The first row is the model itself.

    Args:
        quality: Supposed SDs between animals, for rates or parameters. They add to, or override,
            those that the regressions found.
        year: The same, between years.
        groups: What the regressions call the animal and the year.
    """
    require_known(outputs, model._scalars, "output")
    scales = _QUARTILE / whole_number("population", population) ** 0.5, _QUARTILE
    cases: dict[tuple[str, str, str], dict[str, float]] = {("none", "none", "median"): {}}
    for source, group, sd, scale in zip(
        ("quality", "year"), groups, (quality, year), scales, strict=True
    ):
        if not sd and not any(model._cycle.deviations(group).values()):
            continue
        sds = model._deviations(group, sd)
        for rate, moved in [*((k, {k: x}) for k, x in sds.items()), ("all", sds)][
            : len(sds) + (len(sds) > 1)
        ]:
            for level, sign in (("low", -1), ("high", 1)):
                cases[source, rate, level] = {k: sign * scale * x for k, x in moved.items()}
    if len(cases) == 1:
        model._deviations(groups[1], None)
    # Every case shifts every rate, if only by zero, so that all share compiled code.
    zeros = {name: 0.0 for shifts in cases.values() for name in shifts}
    rows = []
    for (_, rate, _), shifts in cases.items():
        shifted = model.shifted(zeros | shifts)
        values = np.array(outputs_of(shifted._vitals(), tuple(outputs)))
        shifted._require_finite("perturbed output", values)
        rows.append([shifts.get(rate, np.nan), *values])
    index = pd.MultiIndex.from_tuples(list(cases), names=["source", "rate", "level"])
    return pd.DataFrame(rows, index, ["shift", *outputs])


def decompose(
    first: Projection, second: Projection, of: str = "growth_rate", *, by_age: bool = False
) -> pd.Series | pd.DataFrame:
    """Each vital rate's part in the second population's output less the first's.

    This is a life-table response experiment (Caswell 1989). Sensitivities are integrated along the
    straight line between the two sets of rates, so the parts sum to the whole difference.
    """
    require_known([of], first._scalars, "output")
    a, b = first._vitals(), second._vitals()
    axes = ("ages", "sizes", "stages", "_mixing")
    same = all(np.array_equal(getattr(first, x), getattr(second, x)) for x in axes)
    if not same or len({jax.tree.structure(a), jax.tree.structure(b)}) > 1:
        raise ModelError(
            "The two models differ in their ages, sizes, stages, classes, eviction or parts of "
            "recruitment. Build them alike, with only the rates different."
        )
    ends = {}
    for name in a.rates:
        shape = np.broadcast_shapes(a.rates[name].shape, b.rates[name].shape)
        ends[name] = [
            np.broadcast_to(x.rates[name], (shape[0], a.shape[1], *shape[2:])) for x in (a, b)
        ]
    whole = float(second._output(of) - first._output(of))
    for n in (6, 24, 96):
        parts = dict.fromkeys(ends, np.zeros(a.shape[1]))
        for node, weight in zip(*scipy.special.roots_sh_legendre(n), strict=True):
            rates = {name: x + node * (y - x) for name, (x, y) in ends.items()}
            slopes = jax.device_get(slopes_of(eqx.tree_at(lambda v: v.rates, a, rates), of)[1])
            for name, (x, y) in ends.items():
                parts[name] = parts[name] + weight * np.einsum(
                    "qaj->a", (slopes[name] * (y - x)).reshape(*x.shape[:2], -1)
                )
        table = pd.DataFrame(parts, pd.Index([0] if first.ages is None else first.ages, name="age"))
        first._require_finite("decomposition", table.to_numpy())
        if (gap := abs(table.sum().sum() - whole)) <= 1e-6 * table.abs().sum().sum() + 1e-12:
            break
    else:
        warn(f"The parts miss the whole by {gap:.2g}: the output is not smooth between the two.")
    return table if by_age else table.sum().rename("contribution").rename_axis("rate")
