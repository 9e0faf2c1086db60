"""One animal's most probable paths, and its fitness as a mean over them."""

from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd

from .._errors import ModelError
from .._tables import pad, padded_size
from ..hmm.viterbi import BestPaths
from ..inference.summaries import as_text
from ..models.design import Design
from .metrics import growth_rate
from .offspring import Offspring, ages, check_sex_ratio

_growth_rates = jax.jit(jax.vmap(growth_rate, (0, None)))


@dataclass(frozen=True, eq=False, repr=False)
class LikelyPaths:
    """Paths, best first.

    Attributes:
        states: Paths by occasions, from first capture to the end of follow-up.
        table: Each path's `probability` and, given offspring, its `lrs` and `lambda_ind`. A state
            whose offspring vary counts their mean. With offspring at age 0, `lambda_ind` is NaN.
        capped: Whether the limit on the number of paths was reached first.
    """

    states: pd.DataFrame
    table: pd.DataFrame
    capped: bool
    _live: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, design: Design, row: int, found: BestPaths, litters: Offspring | None, sex_ratio: float
    ) -> "LikelyPaths":
        data, n = design.data, len(found.paths)
        span, index = (
            slice(data.first[row], data._end[row] + 1),
            pd.RangeIndex(1, n + 1, name="rank"),
        )
        names = np.array(design.model._all_states, object)[found.paths[:, span]]
        table = pd.DataFrame({"probability": found.probabilities}, index)
        if litters is not None:
            hidden = np.searchsorted(design.model._structure.shown, found.paths)
            young = litters.means[litters.contexts(np.full(1, row)), hidden]
            daughters = pad(check_sex_ratio(sex_ratio) * young, padded_size(n, 64))
            rates = np.asarray(_growth_rates(daughters, ages(data, np.full(1, row))[0]))[:n]
            table = table.assign(lrs=young.sum(axis=1), lambda_ind=rates)
        return cls(
            pd.DataFrame(names, index, data.occasions[span]),
            table,
            found.capped,
            design.model.states,
        )

    @property
    def mass(self) -> float:
        """The probability that the paths cover."""
        return float(self.table["probability"].sum())

    @property
    def lrs(self) -> float:
        """The mean over these paths, weighted by their probabilities."""
        return self._mean("lrs")

    @property
    def lambda_ind(self) -> float:
        """The mean over these paths, weighted by their probabilities."""
        return self._mean("lambda_ind")

    def _mean(self, name: str) -> float:
        if name not in self.table:
            raise ModelError(f"{name} needs each state's offspring. Give decode offspring=.")
        return float(np.average(self.table[name], weights=self.table["probability"]))

    def __repr__(self) -> str:
        cap = ", where the limit on their number was reached" if self.capped else ""
        heading = f"{len(self.table):,} paths cover {self.mass:.4f} of the probability{cap}"
        if "lrs" in self.table:
            heading += f"\nWeighted means: lrs {self.lrs:.3f}, lambda_ind {self.lambda_ind:.3f}"
        paths = [
            " ".join(path[: np.isin(path, self._live).sum() + 1])
            for path in self.states.head(10).to_numpy()
        ]
        return f"{heading}\n{as_text(self.table.head(10).assign(path=paths).reset_index())}"
