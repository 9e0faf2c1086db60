"""`study_design`: the precision and power that a study can expect."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats

from .._errors import ModelError
from ..data import Histories
from ..inference import Fit
from ..inference.fitting import maximise
from ..inference.results import tails
from ..inference.rows import New
from ..inference.summaries import as_text, paragraphs
from ..models import Model
from ..models.design import Design
from ..models.simulation import simulate, template

# The study is simulated over and over, to about this many animals in all.
_ANIMALS = 100_000


@dataclass(frozen=True, eq=False, repr=False)
class StudyDesign:
    """What a study would give on average, by large-sample theory. Small ones do worse."""

    _fit: Fit
    _maximum: float
    _copies: int

    @property
    def coefficients(self) -> pd.DataFrame:
        """Each true `value`, its expected `se`, and the `power` of a 5% test that it is zero."""
        table = self._fit.coefficients.rename(columns={"estimate": "value"})[["value", "se"]]
        return table.assign(power=_power((table["value"] / table["se"]) ** 2, 1, 0.95))

    def predict(self, rate: str, new: New = None, *, level: float = 0.95) -> pd.DataFrame:
        """As a result's: the true rate, with its expected error and interval."""
        return self._fit.predict(rate, new, level=level)

    def estimates(self, rate: str, *, level: float = 0.95) -> pd.DataFrame:
        return self._fit.estimates(rate, level=level)

    def power(self, smaller: Model, *, level: float = 0.95) -> float:
        """The chance that a likelihood-ratio test rejects a model that the true one contains."""
        fit = maximise(Design.of(smaller, self._fit.data))
        if (df := self._fit.rank - fit.rank) < 1:
            raise ModelError(
                "This model is no smaller than the true one. Give one that it contains."
            )
        tails(level)
        gain = 2 * (self._maximum - fit.log_likelihood) - df / self._copies
        return float(_power(max(gain, 0), df, level))

    def __repr__(self) -> str:
        data = self._fit.data
        heading = f"A study of {data.n_individuals:,.0f} animals on {data.n_occasions} occasions"
        return "\n\n".join(
            [
                f"{heading}\n{as_text(self.coefficients.reset_index())}",
                *paragraphs(self._fit.warnings),
            ]
        )


def _power(noncentrality: Any, df: int, level: float) -> Any:
    return scipy.stats.ncx2.sf(scipy.stats.chi2.ppf(level, df), df, noncentrality)


def study_design(
    model: Model,
    releases: Histories | Sequence[int] | Any,
    coefficients: Mapping[str, float] | Any,
    *,
    seed: int = 0,
    **options: Any,
) -> StudyDesign:
    """Analyse the data that a study expects, as Burnham et al. (1987) propose.

    The arguments are those of the model's `simulate`: the animals marked on each occasion, and the
    true coefficients, detection's among them.
    """
    planned = template(model, releases, options)
    design = Design.of(model, planned, whole=True)
    if design.effects.n_shared or design.explicit:
        raise ModelError(
            "Shared and inherited effects do not average out. Simulate and fit such a study."
        )
    truth = design.vector(coefficients, "coefficients")
    copies = int(np.ceil(_ANIMALS / planned.counts.sum()))
    data = simulate(
        model, replace(planned, counts=planned.counts * copies), truth, seed, design
    ).data
    fit = maximise(
        Design.of(model, replace(data, counts=data.counts / copies), design), start=truth
    )
    return StudyDesign(replace(fit, theta=truth), fit.log_likelihood, copies)
