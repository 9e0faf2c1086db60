"""`model_average`: estimates that allow for not knowing which model is right."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri

from .._errors import ModelError, whole_number
from ..fitness import Fitness, individual_fitness
from ..fitness.offspring import OffspringByState
from ..fitness.paths import Herd
from ..inference import Fit, Posterior
from ..inference.results import COLUMNS, Result, tails
from ..inference.rows import New
from ..inference.summaries import as_text
from .comparison import compare, overdispersed

# If models with more weight than this have no error for a cell, neither has their average.
_UNKNOWN = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class ModelAverage:
    """Results, weighted as `compare` weights them."""

    weights: pd.Series
    _results: Mapping[str, Result]

    def predict(
        self, rate: str, new: New = None, *, level: float = 0.95, average: bool = False
    ) -> pd.DataFrame:
        """As a result's. The error includes the spread between models (Burnham & Anderson 2004).

        `new` needs the variables of every model. An interval is symmetric on the logit scale.
        """
        frames = [
            self._results[name].predict(rate, new, average=average) for name in self.weights.index
        ]
        weights = self.weights.to_numpy()
        values, errors = (np.array([frame[name] for frame in frames]) for name in COLUMNS[:2])
        mean = weights @ values
        error = np.sqrt(weights @ (np.nan_to_num(errors) ** 2 + (values - mean) ** 2))
        error = np.where(weights @ np.isnan(errors) > _UNKNOWN, np.nan, error)
        steps = np.outer(ndtri(tails(level)), error)
        with np.errstate(all="ignore"):
            limits = np.where(error < 1e-12, mean, expit(logit(mean) + steps / (mean * (1 - mean))))
        if next(iter(self._results.values())).model._step(rate).midpoints:
            limits = mean + steps
        return frames[0].assign(**dict(zip(COLUMNS, (mean, error, *limits), strict=True)))

    def fitness(
        self,
        offspring: OffspringByState,
        *,
        draws: int = 1000,
        level: float = 0.95,
        seed: int = 0,
        **options: Any,
    ) -> Fitness:
        """As `individual_fitness`, with each model giving its share of the draws.

        A fit gives draws from its normal approximation. The models must share their rows.
        """
        n, parts, notes = whole_number("draws", draws), [], ["Averaged over models."]
        sizes = np.diff(np.round(n * self.weights.cumsum()).astype(int), prepend=0).tolist()
        for k, (name, size) in enumerate(zip(self.weights.index, sizes, strict=True)):
            if size:
                result, own = self._results[name], len(sizes) * seed + k
                drawn = (
                    result.normal_draws(max(size, 2), seed=own)
                    if isinstance(result, Fit)
                    else result
                )
                parts.append(
                    (size, individual_fitness(drawn, offspring, draws=size, seed=own, **options))
                )
        first = parts[0][1]
        if not all(np.array_equal(part._data.events, first._data.events) for _, part in parts):
            raise ModelError("The models' data have different rows. Fit all to the same Histories.")
        orders = [np.argsort(part._herd.rows, stable=True) for _, part in parts]
        herd = Herd(first._herd.rows[orders[0]], first._herd.weights[orders[0]])
        values = {
            name: np.vstack(
                [
                    part._values[name][:, order]
                    for (_, part), order in zip(parts, orders, strict=True)
                ]
            )
            for name in first._values
        }
        alive: Any = sum(size * part.table["alive_at_end"].to_numpy() for size, part in parts) / n
        notes += dict.fromkeys(note for _, part in parts for note in part.notes)
        seen = first.table["offspring_seen"].to_numpy()
        return Fitness.of(
            first._data, herd, values, seen, alive[herd.rows], tails(level), tuple(notes)
        )

    def __repr__(self) -> str:
        return f"An average of {len(self.weights)} models\n{as_text(self.weights.reset_index())}"


def model_average(
    results: Mapping[str, Fit] | Mapping[str, Posterior],
    *,
    c_hat: float | None = None,
    criterion: str | None = None,
) -> ModelAverage:
    """The arguments are those of `compare`. `c_hat` widens each model's errors too."""
    weights = compare(results, c_hat=c_hat, criterion=criterion)["weight"]
    return ModelAverage(weights, results if c_hat is None else overdispersed(results, c_hat))  # type: ignore[arg-type]
