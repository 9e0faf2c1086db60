"""One step of a model at one position, applied to states without forming its matrix."""

import abc
from collections.abc import Sequence
from functools import cache, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..models.links import binary
from ..models.steps import Pattern
from ..models.tables import StepTable
from .surface import Theta

_MOST_RUNS = 12


class Flow(abc.ABC):
    """A form for the states and for a step's probabilities, and the product of the two."""

    def operand(self, table: StepTable, theta: Theta, shared: bool) -> Any:
        """What each context holds: probabilities, or predictors that await their features."""
        predictors = table.predictors(theta)
        return predictors if table.n_features else table.probabilities(predictors.linear[:, 0])

    def cells(
        self, table: StepTable, operand: Any, context: Int[Array, ""], features: Sequence[Array]
    ) -> Any:
        """The step's probabilities at one position."""
        if not features:
            return operand[context]
        return table.probabilities(table.predictor(operand, context, jnp.stack(features)), context)

    @abc.abstractmethod
    def states(self, vector: Any) -> Any:
        """A vector in this form."""

    @abc.abstractmethod
    def apply(self, pattern: Pattern, cells: Any, values: Any, forwards: bool) -> Any:
        """`values @ matrix`, or backwards `matrix @ values`."""


class ScalarFlow(Flow):
    """For few states: one scalar for each, and one product for each cell that is not zero."""

    def states(self, vector: Any) -> tuple[Any, ...]:
        return tuple(vector)

    def cells(
        self, table: StepTable, operand: Any, context: Int[Array, ""], features: Sequence[Array]
    ) -> list[Sequence[Array]]:
        if not features or table.inputs is not None or table.pattern.valid.shape[1] > 2:
            whole = super().cells(table, operand, context, features)
            return [jnp.unstack(row) for row in jnp.unstack(whole)[:: table.pattern.repeats]]
        interval = None if table.intervals is None else table.intervals[context]
        given, left, rows = table.given[context], table.left[context], []
        terms = jnp.unstack(operand.linear[context][..., 0], axis=1)
        for k in range(0, len(terms), table.pattern.repeats):
            intercept, *slopes = jnp.unstack(terms[k])
            predictor = sum((a * x for a, x in zip(slopes, features, strict=True)), intercept)
            shares = binary(predictor, table.link, interval)
            rows.append([given[k, j] + left[k, j] * share for j, share in enumerate(shares)])
        return rows  # type: ignore[return-value]

    def apply(
        self, pattern: Pattern, cells: Any, values: Sequence[Array], forwards: bool
    ) -> tuple[Array, ...]:
        entries: list[tuple[int, int, Array | None]] = [(*pair, None) for pair in pattern.certain]
        for k, (source, targets) in enumerate(zip(pattern.rows, pattern.targets, strict=True)):
            row = cells[k // pattern.repeats]
            entries += [(source, j, cell) for j, cell in zip(targets, row, strict=True) if j >= 0]
        sums: list[list[Array]] = [[] for _ in range(pattern.shape[forwards])]
        for source, target, factor in entries:
            taken, given = (source, target) if forwards else (target, source)
            sums[given].append(values[taken] if factor is None else values[taken] * factor)
        return tuple(reduce(jnp.add, terms or [jnp.zeros_like(values[0])]) for terms in sums)


class VectorFlow(Flow):
    """For many states: by diagonals if a matrix has few, else as a product or cell by cell."""

    def operand(self, table: StepTable, theta: Theta, shared: bool) -> Any:
        cells = super().operand(table, theta, shared)
        whole = shared and not table.n_features and _runs(table.pattern) is None
        # The extra axis marks a whole matrix, which could have the shape of the cells.
        return table.matrix(cells)[:, None] if whole else cells

    def states(self, vector: Any) -> Any:
        return vector

    def apply(
        self, pattern: Pattern, cells: Array, values: Float[Array, " state"], forwards: bool
    ) -> Array:
        if cells.ndim == 3:
            return values @ cells[0] if forwards else cells[0] @ values
        if (runs := _runs(pattern)) is not None:
            return reduce(jnp.add, [run.apply(pattern, cells, values, forwards) for run in runs])
        row, cell = np.nonzero(pattern.valid)
        ends = np.column_stack([np.array(pattern.rows)[row], np.array(pattern.targets)[row, cell]])
        ends = np.concatenate([ends, np.array(pattern.certain, int).reshape(-1, 2)])
        taken, given = ends.T if forwards else ends.T[::-1]
        ones = jnp.ones(len(pattern.certain), values.dtype)
        flows = values[taken] * jnp.concatenate([cells[row, cell], ones])
        return jax.ops.segment_sum(flows, given, pattern.shape[forwards])


class _Run(NamedTuple):
    """Entries of consecutive rows, along a diagonal (`slope` 1) or down a column (0).

    Their probabilities are `cells[row : row + length, cell]`, or certain if `cell` is -1.
    """

    cell: int
    row: int
    source: int
    target: int
    slope: int = 1
    length: int = 1

    def apply(self, pattern: Pattern, cells: Array, values: Array, forwards: bool) -> Array:
        n, width = self.length, self.length if self.slope else 1
        chances = 1 if self.cell < 0 else cells[self.row : self.row + n, self.cell]
        if not forwards:
            flows = jnp.broadcast_to(values[self.target : self.target + width] * chances, (n,))
            return jnp.pad(flows, (self.source, pattern.shape[0] - self.source - n))
        flows = values[self.source : self.source + n] * chances
        flows = flows if self.slope else flows.sum(keepdims=True)
        return jnp.pad(flows, (self.target, pattern.shape[1] - self.target - width))


@cache
def _runs(pattern: Pattern) -> list[_Run] | None:
    """The matrix as a few runs, if it is banded or nearly diagonal."""
    entries = [(-1, source, source, target) for source, target in sorted(pattern.certain)]
    for cell, row in np.argwhere(pattern.valid.T).tolist():
        entries.append((cell, row, pattern.rows[row], pattern.targets[row][cell]))
    runs: list[_Run] = []
    for entry in entries:
        last = runs[-1] if runs else _Run(-2, 0, 0, 0)
        slope, n = entry[3] - last.target if last.length == 1 else last.slope, last.length
        if slope in (0, 1) and entry == (
            last.cell,
            last.row + n,
            last.source + n,
            last.target + slope * n,
        ):
            runs[-1] = last._replace(slope=slope, length=n + 1)
        elif len(runs) == _MOST_RUNS:
            return None
        else:
            runs.append(_Run(*entry))
    return runs
