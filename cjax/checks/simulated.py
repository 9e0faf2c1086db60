"""Checks that compare the data with data simulated from a result."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._errors import ModelError, warn, whole_number
from .._progress import progress_bar
from .._tables import distinct
from ..data import Histories
from ..fitness.offspring import Offspring, OffspringByState
from ..fitness.parameters import require_result
from ..inference import Fit
from ..inference.resampling import refit
from ..inference.results import Result
from ..inference.summaries import as_text, paragraphs
from ..models.design import Design
from .statistics import Statistic, built_in


@dataclass(frozen=True, eq=False, repr=False)
class SimulationCheck:
    """Statistics of the data, beside those of simulated data.

    Attributes:
        table: Each one's `observed` value; its `expected` value with the central 95%; and `p`, the
            chance of a value at least as large. Values near 1 are as telling as those near 0.
        replicates: Each statistic in each simulated data set.
    """

    table: pd.DataFrame
    replicates: pd.DataFrame
    notes: tuple[str, ...]

    @classmethod
    def of(
        cls, observed: Mapping[str, float], rows: list[dict[str, float]], notes: list[str]
    ) -> "SimulationCheck":
        replicates, real = pd.DataFrame(rows), pd.Series(observed)
        p = (1 + (replicates >= real - 1e-12).sum()) / (1 + replicates.count())
        columns = {"observed": real, "expected": replicates.mean()}
        columns |= {"lower": replicates.quantile(0.025), "upper": replicates.quantile(0.975)}
        table = pd.DataFrame(columns | {"p": p.where(real.notna() & (replicates.count() > 0))})
        for name, n in replicates.isna().sum().loc[lambda x: x > 0].items():
            notes = [
                *notes,
                f"{name} has no value in {n} data sets, which are left out of its row.",
            ]
        return cls(table.rename_axis("statistic"), replicates, tuple(notes))

    @property
    def c_hat(self) -> float:
        """The overdispersion: the deviance over its mean in the refitted data sets."""
        if "deviance" not in self.table.index:
            raise ModelError("c_hat needs the deviance. Check a Fit, and leave refit as True.")
        return float(
            self.table.loc["deviance", "observed"] / self.table.loc["deviance", "expected"]
        )

    def __repr__(self) -> str:
        heading = f"The data against {len(self.replicates):,} simulated sets"
        return "\n\n".join(
            [f"{heading}\n{as_text(self.table.reset_index())}", *paragraphs(self.notes)]
        )


def simulation_check(
    result: Result,
    statistics: Mapping[str, Statistic] | None = None,
    *,
    n: int = 200,
    refit: bool = True,
    seed: int = 0,
    progress: bool | None = None,
) -> SimulationCheck:
    """A parametric bootstrap of a `Fit`, or a posterior predictive check, for any model.

    Each data set keeps the real first captures, covariates and unsampled occasions. Animals are
    removed on each occasion at its real rate.

    Args:
        statistics: Your own, by name: functions from `Histories` to a number. Weight rows by their
            `counts`. They are added to the built-in ones.
        n: How many data sets.
        refit: For a `Fit`, refit each one to add the `deviance`.
    """
    require_result(result)
    if not isinstance(statistics or {}, Mapping) or not all(
        map(callable, (statistics or {}).values())
    ):
        raise ModelError("Give your statistics by name, as in {'name': function}.")
    chosen, notes = built_in(result.data) | dict(statistics or {}), []
    observed = _measured(chosen, result.data)
    fit = result if refit and isinstance(result, Fit) else None
    if fit:
        observed["deviance"] = _deviance(fit._design, fit.log_likelihood)
        if any(step.n_features for step in fit._design.steps):
            notes.append(
                "With a continuous covariate of individuals, the deviance says little of fit."
            )
    rows, random = [], np.random.default_rng([whole_number("seed", seed, 0), 1])
    for data in _replicates(result, n, seed, progress):
        rows.append(_measured(chosen, data))
        if fit:
            rows[-1]["deviance"] = _refitted_deviance(fit, data, random)
    return SimulationCheck.of(observed, rows, notes)


def _refitted_deviance(fit: Fit, data: Histories, random: np.random.Generator) -> float:
    try:
        design = Design.of(fit.model, data, fit._design)
    except ModelError:
        return np.nan  # These data need a cell that the real ones did not determine.
    return _deviance(design, refit(design, fit.theta, random))


def _deviance(design: Design, log_likelihood: float) -> float:
    """Against the model that gives each history its share of the animals released alike."""
    data = design.data
    start = design.events[np.arange(len(data)), data.first] * design.model._structure.conditioned
    cohort = distinct(data.first, start, design.events < 0, *design.profiles)[0]
    history, rows = distinct(cohort, design.events, data.removed)
    counts, totals = (
        np.bincount(history, data.counts),
        np.bincount(cohort, data.counts)[cohort[rows]],
    )
    seen = counts > 0
    return float(2 * (counts[seen] @ np.log(counts[seen] / totals[seen]) - log_likelihood))


def _measured(statistics: Mapping[str, Statistic], data: Histories) -> dict[str, float]:
    found = {}
    for name, function in statistics.items():
        value = np.asarray(function(data))
        if value.ndim or value.dtype.kind not in "biuf":
            raise ModelError(f"The statistic {name!r} returned {value!r:.60}. Return one number.")
        found[name] = float(value)
    return found


def _replicates(result: Result, n: int, seed: int, progress: bool | None) -> Iterator[Histories]:
    random = np.random.default_rng(whole_number("seed", seed, 0))
    seeds = random.integers(2**63, size=whole_number("n", n, 2)).tolist()
    return (result.simulate(seed=k).data for k in progress_bar("Simulating", progress, seeds))


def neutral_check(
    result: Result,
    offspring: OffspringByState,
    *,
    n: int = 200,
    seed: int = 0,
    progress: bool | None = None,
) -> SimulationCheck:
    """Is the spread of LRS and of lifespan larger than chance gives among identical animals?

    Both are as recorded, in the real data and in the simulated: the offspring seen, and the time
    from the first live sighting to the last. `offspring` is as for `individual_fitness`.
    """
    require_result(result)
    design = result._design
    if design.model.mixtures > 1 or design.effects.own:
        warn(
            "This model's animals already differ, so the check asks whether that is enough. For "
            "chance alone, give a model with no classes or individual effects."
        )

    def spread(data: Histories) -> dict[str, float]:
        own = replace(design, data=data, events=design.model._events(data))
        last = data.n_occasions - 1 - own.caught_alive[:, ::-1].argmax(axis=1)
        values = {
            "LRS": Offspring.of(own, offspring).seen(),
            "lifespan": data._times[last] - data._times[data.first],
        }
        return {
            f"variance of {name}": float(np.cov(x, aweights=data.counts, ddof=0))
            for name, x in values.items()
        }

    caution = (
        "A small p says that animals differ by more than chance. A large one does not show that "
        "they are alike, because a neutral model fitted to unlike animals absorbs much of their "
        "spread (Gimenez, Cam & Gaillard 2017). Compare it with models of heterogeneity."
    )
    rows = list(map(spread, _replicates(result, n, seed, progress)))
    return SimulationCheck.of(spread(result.data), rows, [caution])
