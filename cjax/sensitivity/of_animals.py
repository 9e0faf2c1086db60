"""Quantities that each animal has: exact expectations given its history."""

from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from .._compile import outermost
from .._tables import pad
from .._threads import first_alone
from ..fitness.metrics import growth_rate
from ..fitness.offspring import Offspring, OffspringByState, ages, check_sex_ratio
from ..fitness.paths import distinct_rows, is_little
from ..hmm.expectations import expected_rewards, expected_total
from ..models.arrays import Animals, Arrays, blocks_of
from ..models.chains import Chains
from ..models.design import Design, StepDesign
from ..models.tables import StepTable
from .covariates import Slopes
from .shifts import Evaluator, Inputs, Quantity, Shifts, shifted_predictor, shifted_rows


def individual_lrs(offspring: OffspringByState, *, mean: bool = False) -> Quantity:
    """Each row's expected LRS given its history; with `mean`, the mean over animals."""
    return _Expectation(offspring, None, mean)


def individual_growth_rate(
    offspring: OffspringByState, *, sex_ratio: float = 0.5, mean: bool = False
) -> Quantity:
    """The growth rate of each row's expected offspring at each age, given its history.

    This is smooth in the rates, and is differentiated implicitly. It is not the mean of the growth
    rate over paths, which `individual_fitness` gives; the two differ most where an animal may
    never have bred.
    """
    return _Expectation(offspring, check_sex_ratio(sex_ratio), mean)


@dataclass(frozen=True)
class _Expectation(Quantity):
    offspring: OffspringByState
    sex_ratio: float | None
    mean: bool

    def on(self, design: Design) -> Evaluator:
        return OfAnimals(self, design)


class _Block(eqx.Module):
    """Every leaf starts with the axis of animals. Only the growth rate has an `age`."""

    animals: Animals
    rewards: Float[Array, "history occasion state"]
    age: Float[Array, "history occasion"] | None
    slopes: tuple[Float[Array, "history #occasion row cell-1 2 covariate"] | None, ...]
    normals: Float[Array, "history dimension"] | None = None


class _Moves(eqx.Module):
    """For each step, the numbers of its cells and covariates among the shifts."""

    cells: tuple[Int[Array, "context row cell"], ...]
    covariates: tuple[Int[Array, " covariate"], ...]
    compensation: str = eqx.field(static=True)


@dataclass(frozen=True)
class _Shifted:
    """Stands in for a `StepTable`."""

    table: StepTable
    shifts: Shifts
    cells: Array
    covariates: Array
    slopes: Array | None
    compensation: str

    def __getattr__(self, name: str) -> Any:
        return getattr(self.table, name)

    def at(self, theta: Array, context: Array, features: Array) -> Array:
        table, predictors = self.table, self.table.predictors(theta)
        if self.slopes is None and not table.n_features:
            return self._rows(predictors.linear[:, 0], slice(None))[context]
        predictor = table.predictor(predictors, context, features)
        if self.slopes is not None:
            predictor = shifted_predictor(
                predictor, self.slopes, self.shifts.covariates[:, self.covariates]
            )
        return self._rows(predictor, context)

    def _rows(self, predictor: Array, context: Any) -> Array:
        table = self.table
        rows = table.probabilities(predictor, context)
        if table.midpoints:
            return rows
        valid = jnp.broadcast_to(table.pattern.valid, rows.shape)
        intervals = None if table.intervals is None else table.intervals[context][..., None, None]
        return shifted_rows(
            rows, valid, self.cells[context], self.shifts.cells, self.compensation, intervals
        )


def _expectations(
    shifts: Shifts, chains: Chains, moves: _Moves | None, block: _Block
) -> Float[Array, " history"]:
    if moves is not None:
        parts: Any = zip(chains.tables, moves.cells, moves.covariates, block.slopes, strict=True)
        shifted = [_Shifted(table, shifts, *rest, moves.compensation) for table, *rest in parts]  # type: ignore[call-arg]
        chains = replace(chains, tables=shifted)  # type: ignore[arg-type]
    kernel = expected_total if block.age is None else expected_rewards

    def expected(arrays: Arrays) -> Array:
        return jax.vmap(kernel)(*arrays, block.rewards)

    found = chains.mean(expected, block.animals, shifts.theta, block.normals)
    return found if block.age is None else jax.vmap(growth_rate)(found, block.age)


def _values(chains: Chains, block: _Block, thetas: Array) -> Array:
    return jax.lax.map(lambda x: _expectations(Shifts(x, None, None), chains, None, block), thetas)  # type: ignore[arg-type]


def _of_each(shifts: Shifts, chains: Chains, moves: Any, block: _Block, _: Array) -> Any:
    def one(shifts: Shifts, animal: _Block) -> Array:
        return _expectations(shifts, chains, moves, jax.tree.map(lambda x: x[None], animal))[0]

    return jax.vmap(jax.value_and_grad(one), (None, 0))(shifts, block)


def _of_sum(shifts: Shifts, chains: Chains, moves: Any, block: _Block, weights: Array) -> Any:
    def total(shifts: Shifts) -> Array:
        return jnp.where(
            weights > 0, weights * _expectations(shifts, chains, moves, block), 0
        ).sum()

    return jax.tree.map(lambda x: x[None], jax.value_and_grad(total)(shifts))


class OfAnimals(Evaluator):
    def __init__(self, quantity: _Expectation, design: Design) -> None:
        self._quantity, self._design = quantity, design
        self._litters = Offspring.of(design, quantity.offspring)
        self._merged, self._rows = distinct_rows(design)
        self._shares = np.bincount(self._merged, design.data.counts) / design.data.counts.sum()
        self._chains = Chains.of(design)
        self.is_scalar = quantity.mean
        self.index = pd.Index(["value"], name="quantity") if quantity.mean else design.data.ids
        self.affordable_draws = int(np.clip(20_000_000 // len(design.data), 100, 1000))

    def _block(self, rows: np.ndarray, dense: bool, slopes: list[Slopes]) -> _Block:
        design, sex_ratio = self._design, self._quantity.sex_ratio
        rewards = (self._litters.means * (sex_ratio or 1))[self._litters.contexts(rows)]
        age = None if sex_ratio is None else ages(design.data, rows)
        found = [
            _aligned(step, s, rows, design) for step, s in zip(design.steps, slopes, strict=False)
        ]
        moved = {s.step.chain for s, x in zip(design.steps, found, strict=False) if x is not None}
        animals = Animals.personal(
            design, rows, dense=("initial", "transition", "event") if dense else moved
        )
        return _Block(animals, rewards, age, tuple(found))  # type: ignore[arg-type]

    def _over_blocks(self, function: Any) -> list[Any]:
        return first_alone(function, blocks_of(self._design, np.arange(len(self._rows)), 2**17))

    def values(self, thetas: np.ndarray) -> np.ndarray:
        compiled = outermost(_values, is_little(len(thetas), self._design, self._rows))

        def evaluate(block: np.ndarray) -> np.ndarray:
            return np.asarray(
                compiled(self._chains, self._block(self._rows[block], False, []), thetas)
            )

        values = np.concatenate(self._over_blocks(evaluate), axis=1)[:, : len(self._rows)]
        if self._quantity.mean:
            return (np.where(self._shares > 0, values, 0) @ self._shares)[:, None]
        return values[:, self._merged]

    def derivatives(self, theta: np.ndarray, inputs: Inputs | None) -> tuple[np.ndarray, Shifts]:
        design, mean, moves, slopes = self._design, self._quantity.mean, None, []
        if inputs is not None:
            slopes = [Slopes(design, step, step.grid, theta, inputs) for step in design.steps]
            cells: Any = [
                _cells(s, t, inputs) for s, t in zip(design.steps, self._chains.tables, strict=True)
            ]
            moves = _Moves(
                tuple(cells), tuple(jnp.asarray(s.numbers) for s in slopes), inputs.compensation
            )  # type: ignore[arg-type]
        zero = (inputs or Inputs("")).zero(theta[: design.length])
        compiled = outermost(_of_sum if mean else _of_each, is_little(10, design, self._rows))

        def evaluate(block: np.ndarray) -> Any:
            # A block is padded with copies of its last row.
            weights = self._shares[block] * (np.diff(block, prepend=-1) > 0)
            arrays = self._block(self._rows[block], not mean, slopes)
            if design.explicit:
                normals = theta[design.length :].reshape(len(design.data), -1)
                arrays = replace(arrays, normals=normals[self._rows[block]])
            return jax.device_get(compiled(zero, self._chains, moves, arrays, weights))

        def joined(*parts: np.ndarray) -> np.ndarray:
            return np.sum(parts, axis=0) if mean else np.concatenate(parts)[self._merged]

        return jax.tree.map(joined, *self._over_blocks(evaluate))


def _cells(step: StepDesign, table: StepTable, inputs: Inputs) -> np.ndarray:
    """The cells' numbers; first captures and padding are not shifted."""
    profile, occasion = step.table.examples
    used = step.grid.weights[profile, occasion] > 0
    valid = step.step.valid & used[:, None, None]
    index = profile[:, None], occasion[:, None], np.arange(valid.shape[1])[None]
    return pad(inputs.number_cells(step, step.grid, index, valid), len(table.given), 0, -1)


def _aligned(
    step: StepDesign, slopes: Slopes, rows: np.ndarray, design: Design
) -> np.ndarray | None:
    """A step's slopes at the positions that `Animals` gives it."""
    if not len(slopes.numbers):
        return None
    found = slopes.at(step.profile[rows])
    if step.step.chain == "initial":
        return found[np.arange(len(rows)), design.data.first[rows]][:, None]
    return np.roll(found, 1, axis=1) if step.step.at_start else found
