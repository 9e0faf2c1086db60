"""One step of a model at one position, applied to states without forming its matrix."""

import abc
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..models.links import binary
from ..models.tables import StepTable, add_features
from .kernel import Theta


class Flow(abc.ABC):
    """`push` multiplies by the step's matrix from the left, and `pull` from the right."""

    def __init__(
        self, table: StepTable, operand: Array, context: Int[Array, ""], features: Sequence[Array]
    ) -> None:
        self.table, self.pattern = table, table.pattern
        self.entry, self.context, self.features = operand[context], context, features

    @classmethod
    def operand(cls, table: StepTable, theta: Theta, shared: bool) -> Array:
        """What each context holds: probabilities, or predictors that await their features."""
        predictors = table.predictors(theta)
        return predictors if table.n_features else table.probabilities(predictors[:, 0])

    def cells(self) -> Float[Array, "row cell"]:
        if not self.features:
            return self.entry
        predictor = add_features(self.entry, jnp.stack(self.features))
        return self.table.probabilities(predictor, self.context)

    @staticmethod
    @abc.abstractmethod
    def states(vector: Any) -> Any:
        """A vector in this flow's form."""

    @staticmethod
    @abc.abstractmethod
    def repeat(value: Array, n: int) -> Any: ...

    @staticmethod
    def map(function: Callable[..., Array], *states: Any) -> Any:
        return jax.tree.map(function, *states)

    @abc.abstractmethod
    def push(self, states: Any) -> Any: ...

    @abc.abstractmethod
    def pull(self, values: Any) -> Any: ...


class ScalarFlow(Flow):
    """For few states: one scalar for each, and one product for each cell that is not zero."""

    @staticmethod
    def states(vector: Any) -> tuple[Any, ...]:
        return tuple(vector)

    @staticmethod
    def repeat(value: Array, n: int) -> tuple[Array, ...]:
        return (value,) * n

    def _rows(self) -> list[Sequence[Array]]:
        table, context = self.table, self.context
        if not self.features or self.pattern.valid.shape[1] > 2:
            return [jnp.unstack(row) for row in jnp.unstack(self.cells())]
        interval = None if table.intervals is None else table.intervals[context]
        given, left, rows = table.given[context], table.left[context], []
        for k, terms in enumerate(jnp.unstack(self.entry[..., 0], axis=1)):
            intercept, *slopes = jnp.unstack(terms)
            predictor = sum((a * x for a, x in zip(slopes, self.features, strict=True)), intercept)
            shares = binary(predictor, table.link, interval)
            rows.append([given[k, j] + left[k, j] * share for j, share in enumerate(shares)])
        return rows

    def _apply(self, values: Sequence[Array], forwards: bool) -> tuple[Array, ...]:
        pattern = self.pattern
        entries: list[tuple[int, int, Array | None]] = [(*pair, None) for pair in pattern.certain]
        for source, targets, row in zip(pattern.rows, pattern.targets, self._rows(), strict=True):
            entries += [(source, j, cell) for j, cell in zip(targets, row, strict=True) if j >= 0]
        sums: list[list[Array]] = [[] for _ in range(pattern.shape[forwards])]
        for source, target, factor in entries:
            taken, given = (source, target) if forwards else (target, source)
            sums[given].append(values[taken] if factor is None else values[taken] * factor)
        return tuple(reduce(jnp.add, terms or [jnp.zeros_like(values[0])]) for terms in sums)

    def push(self, states: Sequence[Array]) -> tuple[Array, ...]:
        return self._apply(states, True)

    def pull(self, values: Sequence[Array]) -> tuple[Array, ...]:
        return self._apply(values, False)


class VectorFlow(Flow):
    """For many states: a matrix product where a block shares the matrix, else cell by cell."""

    @classmethod
    def operand(cls, table: StepTable, theta: Theta, shared: bool) -> Array:
        cells = super().operand(table, theta, shared)
        # The extra axis marks a whole matrix, which could have the shape of the cells.
        return table.matrix(cells)[:, None] if shared and not table.n_features else cells

    @staticmethod
    def states(vector: Any) -> Any:
        return vector

    @staticmethod
    def repeat(value: Array, n: int) -> Array:
        return jnp.full(n, value)

    def _apply(self, values: Array, forwards: bool) -> Array:
        if not self.features and self.entry.ndim == 3:
            return values @ self.entry[0] if forwards else self.entry[0] @ values
        pattern = self.pattern
        row, cell = np.nonzero(pattern.valid)
        ends = np.column_stack([np.array(pattern.rows)[row], np.array(pattern.targets)[row, cell]])
        ends = np.concatenate([ends, np.array(pattern.certain, int).reshape(-1, 2)])
        taken, given = ends.T if forwards else ends.T[::-1]
        ones = jnp.ones(len(pattern.certain), values.dtype)
        flows = values[taken] * jnp.concatenate([self.cells()[row, cell], ones])
        return jax.ops.segment_sum(flows, given, pattern.shape[forwards])

    def push(self, states: Array) -> Array:
        return self._apply(states, True)

    def pull(self, values: Array) -> Array:
        return self._apply(values, False)
