"""The questions that every result answers."""

import abc
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._errors import ModelError
from .._saving import Saveable
from ..data import Histories
from ..models import Model, Simulation
from ..models.design import Design
from ..models.simulation import simulate, template
from . import individuals, variances
from .cells import Cells, cells_at
from .listing import distinct_cells
from .rows import New, as_frame
from .summaries import Summary
from .variances import Quantities

COLUMNS = ("estimate", "se", "lower", "upper")


def tails(level: float) -> tuple[float, float]:
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ModelError(f"level={level!r} is not valid. Give a probability, such as 0.95.")
    return (1 - level) / 2, (1 + level) / 2


@dataclass(frozen=True, eq=False, repr=False)
class Result(Saveable, abc.ABC):
    """What both kinds of result have. `theta` is the estimate, or the posterior mean."""

    _design: Design
    theta: Float[np.ndarray, " coefficient"]
    seed: int | None = field(default=None, kw_only=True)

    @property
    def model(self) -> Model:
        return self._design.model

    @property
    def data(self) -> Histories:
        return self._design.data

    @property
    def names(self) -> tuple[str, ...]:
        """The coefficients' names, as in `Likelihood`."""
        return self._design.names

    @property
    def n_parameters(self) -> int:
        return len(self.names)

    @property
    def coefficients(self) -> pd.DataFrame:
        """The coefficients on the link scale, with 95% intervals."""
        index = pd.Index(self.names, name="coefficient")
        return pd.DataFrame(dict(zip(COLUMNS, self._coefficients(), strict=True)), index=index)

    @property
    def nodes(self) -> int | None:
        """The quadrature's nodes for each of an animal's own effects, if there is one."""
        return self._design.n_nodes

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each random term's `sd` on the link scale, with its `se` and 95% interval."""
        return self._table(variances.deviations(self._design)).rename(columns={"estimate": "sd"})

    @property
    def effect_correlations(self) -> pd.DataFrame:
        """The correlation of each pair of random terms that has one."""
        return self._table(variances.correlations(self._design))

    @cached_property
    def predicted_effects(self) -> pd.DataFrame:
        """Each random term at each `level`, an animal's id or a group's label, with its `se`."""
        return individuals.predicted_effects(self._design, self._shared(), self._some(200))

    @cached_property
    def class_probabilities(self) -> pd.DataFrame:
        """For each row, the probability of each class at first capture, given its history."""
        return individuals.class_probabilities(self._design, self._some(500))

    def predict(
        self, rate: str, new: New = None, *, level: float = 0.95, average: bool = False
    ) -> pd.DataFrame:
        """A rate at each row of `new`, with `estimate`, `se`, `lower` and `upper`.

        `new` needs the variables that the rate uses; `state` and `time` bring their covariates
        along. Where rows sum to one it also names the cell. Survival is for one unit of time.

        The rate is the typical animal's, whose own effects are zero, or with `average` the mean
        over newly marked animals. A shared effect counts where `new` names its level.
        """
        frame = as_frame(new)
        values = self._summarise(cells_at(self._design, rate, frame, average), tails(level))
        return frame.assign(**dict(zip(COLUMNS, values, strict=True)))

    def estimates(self, rate: str, *, level: float = 0.95, average: bool = False) -> pd.DataFrame:
        """As `predict`, for each distinct cell. A continuous covariate is held at its mean."""
        new, shown = distinct_cells(self._design.step(rate))
        if not len(new):
            return shown.assign(**{name: np.zeros(0) for name in COLUMNS})
        return shown.join(self.predict(rate, new, level=level, average=average)[list(COLUMNS)])

    def simulate(self, releases: Any = None, *, seed: int = 0, **options: Any) -> Simulation:
        """Simulate from the estimates, or from one posterior draw; by default, the same releases.

        The arguments are those of the model's `simulate`. Shared effects and smooths are kept, and
        each animal's own are drawn afresh.
        """
        releases = template(self.model, self.data if releases is None else releases, options)
        theta, shared = np.split(self._one(seed)[: self._design.size], [self.n_parameters])
        return simulate(self.model, releases, theta, seed, self._design, shared)

    @property
    @abc.abstractmethod
    def warnings(self) -> tuple[str, ...]:
        """What a reader of the estimates must know, in plain words."""

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()

    @abc.abstractmethod
    def _summary(self) -> Summary: ...

    @abc.abstractmethod
    def _coefficients(self) -> tuple[np.ndarray, ...]: ...

    @abc.abstractmethod
    def _summarise(self, cells: Cells, ends: tuple[float, float]) -> tuple[np.ndarray, ...]: ...

    @abc.abstractmethod
    def _derived(self, quantities: Quantities) -> tuple[np.ndarray, ...]: ...

    @abc.abstractmethod
    def _shared(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and SD of the coefficients that the effects' map gives."""

    @property
    @abc.abstractmethod
    def _point(self) -> Float[np.ndarray, " parameter"]:
        """`theta`, followed by the normals of any effects that are not integrated out."""

    def _some(self, most: int) -> Float[np.ndarray, "draw parameter"]:
        return self._point[None]

    def _one(self, seed: int) -> Float[np.ndarray, " parameter"]:
        return self._point

    def _table(self, quantities: Quantities) -> pd.DataFrame:
        found = self._derived(quantities) if len(quantities.labels) else np.zeros((4, 0))
        return quantities.labels.assign(**dict(zip(COLUMNS, found, strict=True)))


def summarise_draws(
    draws: Float[np.ndarray, "draw quantity"], ends: tuple[float, float]
) -> tuple[np.ndarray, ...]:
    # Measured from one draw, so that a constant has exactly its value and no spread.
    shifted = draws - draws[0]
    spread = shifted.std(axis=0, ddof=min(1, len(draws) - 1))
    return draws[0] + shifted.mean(axis=0), spread, *np.quantile(draws, ends, axis=0)
