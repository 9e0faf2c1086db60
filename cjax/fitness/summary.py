"""`Fitness`: the sampled metrics, and their summaries."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._errors import ModelError, choices
from .._html import notebook
from ..data import Histories
from ..inference.results import tails
from ..inference.summaries import as_text, paragraphs
from .groups import SUFFIXES, Traits, columns_of, group_means, selection_gradient
from .paths import Herd


@dataclass(frozen=True, eq=False, repr=False)
class Fitness:
    """Each animal's fitness.

    Attributes:
        table: One row for each row of the data, describing one of its `count` animals. Each
            metric has its mean, `_sd`, `_lower` and `_upper`. `offspring_seen` is the least LRS
            that the sightings allow. `alive_at_end` is the probability that the animal outlived
            the study, in which case its metrics are totals so far.
        notes: What a reader of the table must know.
    """

    table: pd.DataFrame
    notes: tuple[str, ...]
    _data: Histories
    _herd: Herd
    _values: Mapping[str, Float[np.ndarray, "draw animal"]]

    @classmethod
    def of(
        cls,
        data: Histories,
        herd: Herd,
        values: Mapping[str, np.ndarray],
        seen: np.ndarray,
        alive: np.ndarray,
        ends: tuple[float, float],
        notes: tuple[str, ...],
    ) -> "Fitness":
        columns = {"count": data.counts, "offspring_seen": seen}
        for name, draws in values.items():
            parts = _by_row(draws, herd, ends)
            columns |= {name + k: v for k, v in zip(SUFFIXES, parts, strict=True)}
        columns["alive_at_end"] = np.bincount(herd.rows, alive) / np.bincount(herd.rows)
        return cls(pd.DataFrame(columns, index=data.ids), notes, data, herd, values)

    def draws(self, metric: str) -> Float[np.ndarray, "draw history"]:
        """A metric in every draw, for one animal of each row."""
        return self._metric(metric)[:, np.unique(self._herd.rows, return_index=True)[1]]

    def by(self, groups: Traits = (), *, level: float = 0.95) -> pd.DataFrame:
        """Each metric's mean over the animals of each group, with its uncertainty over draws.

        `groups` names covariates or "cohort", or maps a name to one value for each row. With none,
        all animals are one group.
        """
        return group_means(columns_of(self._data, groups), self._herd, self._values, tails(level))

    def selection_gradient(
        self,
        metric: str,
        traits: Traits,
        *,
        relative: bool | None = None,
        standardise: bool = True,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The slopes of fitness on traits (Lande & Arnold 1983), fitted in every draw.

        `se`, `lower` and `upper` are the uncertainty of paths and parameters for these animals.
        `se_total` adds the regression's sampling error, for inference to their population.

        Args:
            traits: As `groups` in `by`.
            relative: Divide fitness by its mean. By default yes, but for "lic", whose mean is 0.
            standardise: Give slopes for one SD of each trait.
        """
        relative = metric != "lic" if relative is None else relative
        given = columns_of(self._data, traits), self._herd, self._metric(metric)
        return selection_gradient(self._data, *given, relative, standardise, tails(level))

    def _metric(self, name: str) -> np.ndarray:
        if name not in self._values:
            raise ModelError(f"There is no metric {name!r}. {choices(name, self._values)}")
        return self._values[name]

    def _heading(self) -> str:
        table, n = self.table, max(map(len, self._values.values()), default=0)
        names = ["offspring_seen", *self._values]
        means = [
            f"{k} {round(np.average(table[k], weights=table['count']), 3) + 0:.3f}" for k in names
        ]
        heading = f"Fitness of {self._data.n_individuals:,.10g} animals, from {n:,} paths each"
        return f"{heading}\nMeans: {', '.join(means)}"

    def _repr_html_(self) -> str:
        return notebook(self._heading(), self.notes, {"Animals": self.table.reset_index()})

    def __repr__(self) -> str:
        hidden = [name + suffix for name in self._values for suffix in ("_lower", "_upper")]
        shown = as_text(self.table.drop(columns=hidden).reset_index(), rows=10)
        return "\n\n".join([self._heading(), *paragraphs(self.notes), shown])


def _by_row(
    draws: Float[np.ndarray, "draw animal"], herd: Herd, ends: tuple[float, float]
) -> Float[np.ndarray, "4 history"]:
    """Mean, SD and limits. The animals of a row are alike, so their draws are pooled."""
    copies = np.bincount(herd.rows)
    starts, result = np.unique(herd.rows, return_index=True)[1], np.empty((4, len(copies)))
    for size in np.unique(copies):
        rows = np.flatnonzero(copies == size)
        for part in np.array_split(
            rows, min(len(rows), 1 + len(draws) * len(rows) * size // 2**21)
        ):
            pooled = draws.T[starts[part, None] + np.arange(size)].reshape(len(part), -1)
            shifted = pooled - pooled[:, :1]
            result[0, part] = pooled[:, 0] + shifted.mean(axis=1)
            result[1, part] = shifted.std(axis=1, ddof=min(1, pooled.shape[1] - 1))
            # Limits are values that occur, so those of a count are whole.
            result[2:, part] = np.quantile(pooled, ends, axis=1, method="inverted_cdf")
    return result
