"""Every input that a quantity can be differentiated in, as one pytree that is zero but for theta.

One reverse pass then gives all the sensitivities and elasticities together.
"""

import abc
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from ..formulas import Grid
from ..inference.listing import cell_labels
from ..models.design import Design, StepDesign

COMPENSATIONS = ("proportional", "reference")


class Shifts(NamedTuple):
    """Row 0 of `cells` and `covariates` adds to each; row 1 adds in proportion.

    The last of the cells is a spare, for those that are not shifted.
    """

    theta: Float[Array, "*quantity coefficient"]
    cells: Float[Array, "*quantity 2 cell+1"]
    covariates: Float[Array, "*quantity 2 covariate"]


@dataclass
class Inputs:
    """Numbers the cells and the covariates that a quantity uses.

    Attributes:
        stuck: Covariates that cannot move without leaving what the formula and data determine.
    """

    compensation: str
    cells: dict[tuple[str, str], int] = field(default_factory=dict)
    covariates: list[str] = field(default_factory=list)
    stuck: set[str] = field(default_factory=set)

    def number_cells(
        self, fitted: StepDesign, grid: Grid, index: tuple[np.ndarray, ...], valid: np.ndarray
    ) -> Int[np.ndarray, "*row cell"]:
        """`index` gives the profile, occasion and row of each row of cells."""
        step, width = fitted.step, valid.shape[-1]
        movable = valid & (valid.sum(axis=-1, keepdims=True) > 1)
        movable = movable & (step.midpoints is None)
        if not step.keys[1] or self.compensation == "reference":
            movable = movable & (np.arange(width) < width - 1)
        at = [np.broadcast_to(k[..., None], movable.shape)[movable] for k in index]
        which, names = cell_labels(fitted, grid, (*at, np.nonzero(movable)[-1]))
        known = [self.cells.setdefault((step.name, name), len(self.cells)) for name in names]
        numbers = np.full(movable.shape, -1)
        numbers[movable] = np.array(known, int)[which]
        return numbers

    def number_covariates(self, names: Iterable[str]) -> Int[np.ndarray, " covariate"]:
        names = list(names)
        self.covariates += [name for name in names if name not in self.covariates]
        return np.array([self.covariates.index(name) for name in names], int)

    def zero(self, theta: np.ndarray) -> Shifts:
        sizes = len(self.cells) + 1, len(self.covariates)
        return Shifts(theta, *(np.zeros((2, size)) for size in sizes))  # type: ignore[arg-type]


def shifted_predictor(
    predictor: Float[Array, "*row cell-1"],
    slopes: Float[Array, "*row cell-1 2 covariate"],
    shifts: Float[Array, "2 covariate"],
) -> Float[Array, "*row cell-1"]:
    if not shifts.size:
        return predictor
    # A normal step has a second predictor, its SD, which no covariate moves.
    change = jnp.tensordot(slopes, shifts, 2)
    spare = predictor.shape[-1] - change.shape[-1]
    return predictor + jnp.pad(change, [(0, 0)] * (change.ndim - 1) + [(0, spare)])


def shifted_rows(
    rows: Float[Array, "*row cell"],
    valid: Bool[np.ndarray | Array, "*row cell"],
    numbers: Int[np.ndarray | Array, "*row cell"],
    cells: Float[Array, "2 cell+1"],
    compensation: str,
    intervals: Float[Array, "*row 1"] | None = None,
) -> Float[Array, "*row cell"]:
    """Move each cell, and let the rest of its row make up for it. Exact to first order."""
    now, width = jax.lax.stop_gradient(rows), rows.shape[-1]
    change = cells[0, numbers] + cells[1, numbers] * now
    if intervals is not None:
        # The shift is of survival over one unit of time.
        per_unit = jnp.where(now > 0, now, 1) ** (1 - 1 / intervals)
        slope = intervals * jnp.where(now > 0, per_unit, intervals == 1)
        change = cells[0, numbers] * slope + cells[1, numbers] * intervals * now
    if width == 2:
        return rows + change - change[..., ::-1]
    if compensation == "reference":
        return (rows + change).at[..., -1].add(-change.sum(axis=-1))
    others = jnp.where(_like(~np.eye(width, dtype=bool), now.ndim + 1), valid[..., None, :], False)
    weights = jnp.where(others, now[..., None, :], 0)
    # If the rest of the row is empty, its cells share alike.
    weights = jnp.where(weights.sum(axis=-1, keepdims=True) > 0, weights, others)
    totals = weights.sum(axis=-1)
    given_up = change / jnp.where(totals > 0, totals, 1)
    return rows + change - (given_up[..., None] * weights).sum(axis=-2)


def _like(array: np.ndarray, ndim: int) -> np.ndarray:
    return array.reshape(*(1,) * (ndim - array.ndim), *array.shape)


class Evaluator(abc.ABC):
    """A quantity on one design. `index` labels its entries."""

    index: pd.Index
    is_scalar: bool
    # How many posterior draws are worth their cost.
    affordable_draws: int

    @abc.abstractmethod
    def values(
        self, thetas: Float[np.ndarray, "draw padded"]
    ) -> Float[np.ndarray, "draw quantity"]: ...

    @abc.abstractmethod
    def derivatives(
        self, theta: Float[np.ndarray, " padded"], inputs: Inputs | None
    ) -> tuple[Float[np.ndarray, " quantity"], Shifts]:
        """The values and their derivatives: in theta alone, or also in `inputs`, which it fills."""


class Quantity(abc.ABC):
    """A built-in quantity that is more than a function of `Rates`."""

    @abc.abstractmethod
    def on(self, design: Design) -> Evaluator: ...
