"""Elementary steps: the one representation of a model.

The initial, transition and event matrices are each a product of steps. Every row of a step either
goes to one column for certain, or chooses among a few with probabilities that sum to one.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from jaxtyping import Bool, Int

from .._errors import ModelError
from ..formulas import Formula, Variable
from ..formulas.variables import rearrange
from .fixed import Conditions, conditions_of, constant_cells
from .rates import Rate

Chain = Literal["initial", "transition", "event"]


@dataclass(frozen=True)
class Pattern:
    """Where a step's matrix is not zero. It is static, so compiled code can unroll it.

    Attributes:
        rows: The rows that choose.
        targets: For each of those, its cells' columns. The reference is last; -1 is padding.
        certain: Pairs of a row and the one column that it goes to.
        copies: How many classes lie side by side in it.
        repeats: How many rows that choose, one after another, have the same probabilities.
    """

    shape: tuple[int, int]
    rows: tuple[int, ...]
    targets: tuple[tuple[int, ...], ...]
    certain: tuple[tuple[int, int], ...]
    copies: int = 1
    repeats: int = 1

    @cached_property
    def valid(self) -> Bool[np.ndarray, "row cell"]:
        return np.array(self.targets) >= 0

    @cached_property
    def sources(self) -> Int[np.ndarray, "source target"]:
        """For each entry of the matrix, its place in the flat cells followed by 0 and 1."""
        index = np.full(self.shape, self.valid.size)
        row, cell = np.nonzero(self.valid)
        index[np.array(self.rows)[row], np.array(self.targets)[row, cell]] = np.flatnonzero(
            self.valid
        )
        for source, target in self.certain:
            index[source, target] = self.valid.size + 1
        return index

    @property
    def support(self) -> Bool[np.ndarray, "source target"]:
        return self.sources != self.valid.size


@dataclass(frozen=True, eq=False)
class BuiltStep:
    """A pattern, and the rate that fills it.

    Attributes:
        of_rows: Variables with one value for each row that chooses.
        of_cells: Variables with one value for each cell.
        keys: The variables that name a row and a cell; None where there is no need.
        reference: The cells that a fixed value leaves alone unless it names them.
        per_time: The probability is for one unit of time.
        capture: The first cell is a live capture.
        only_if_seen: The step matters only on occasions when the animal is seen.
        extra_keys: Further variables that tell the rows apart.
        column_key: What may name the cell of a row of two, though there is no need.
        labels: The names of the rows and columns, before any state was split.
        midpoints: If given, a row is a normal density at these, and the formula gives its mean.
        internal: It has nothing to estimate or predict.
    """

    name: str
    chain: Chain
    rate: Rate
    formula: Formula
    conditions: Conditions
    pattern: Pattern
    of_rows: Mapping[str, Variable]
    of_cells: Mapping[str, Variable]
    keys: tuple[str | None, str | None]
    reference: Bool[np.ndarray, "row cell"]
    per_time: bool = False
    capture: bool = False
    only_if_seen: bool = False
    extra_keys: tuple[str, ...] = ()
    column_key: str | None = None
    labels: tuple[tuple[str, ...], tuple[str, ...]] = ((), ())
    midpoints: tuple[float, ...] | None = None
    internal: bool = False

    @property
    def valid(self) -> Bool[np.ndarray, "row cell"]:
        """The cells that the formula sees. A mean is like the first cell of two."""
        return self.pattern.valid if self.midpoints is None else np.ones_like(self.reference)

    @property
    def row_keys(self) -> tuple[str, ...]:
        return tuple(key for key in (self.keys[0], *self.extra_keys) if key and key in self.of_rows)

    @property
    def unit(self) -> float:
        """A large change in the predictor."""
        return 1.0 if self.midpoints is None else float(np.ptp(self.midpoints)) / 6

    @property
    def at_start(self) -> bool:
        """Whether its variables are those of an interval's start, not of the occasion reached."""
        return self.chain == "transition" and not self.capture

    @property
    def certain_at_first(self) -> bool:
        return self.capture and self.chain == "event"

    @property
    def variables(self) -> tuple[str, ...]:
        """The names that the formula and the conditions use."""
        in_conditions = [name for condition, _ in self.conditions for name in condition.variables]
        return tuple(dict.fromkeys([*self.formula.variables, *in_conditions]))

    @property
    def own_variables(self) -> dict[str, Variable]:
        """The variables of rows and cells, on a grid's four axes."""
        return {
            **{k: rearrange(v, lambda x: x[None, None, :, None]) for k, v in self.of_rows.items()},
            **{k: rearrange(v, lambda x: x[None, None]) for k, v in self.of_cells.items()},
        }


def make_step(
    name: str,
    chain: Chain,
    rate: Rate,
    shape: tuple[int, int],
    options: Mapping[int, Sequence[int]],
    *,
    certain: Mapping[int, int] | None = None,
    of_rows: Mapping[str, Variable] | None = None,
    of_targets: Mapping[str, Variable] | None = None,
    of_entries: Mapping[str, Variable] | None = None,
    keys: tuple[str | None, str | None] = ("state", None),
    states: Sequence[Hashable] = (),
    numbers: Sequence[tuple[str, float]] = (),
    copies: int = 1,
    **flags: Any,
) -> BuiltStep:
    """A step in which each row of `options` chooses among its columns, the reference last.

    `of_rows` has a value for each row that chooses, `of_targets` for each column, and
    `of_entries` for each entry of the matrix. `numbers` fix cells, whatever the rate says.
    """
    width = max(2, *map(len, options.values()))
    targets = np.array([[-1] * (width - len(row)) + list(row) for row in options.values()])
    columns, rows = np.maximum(targets, 0), np.array(list(options))[:, None]
    of_cells = {k: rearrange(v, lambda x: x[columns]) for k, v in (of_targets or {}).items()}
    of_cells |= {k: rearrange(v, lambda x: x[rows, columns]) for k, v in (of_entries or {}).items()}
    pairs = tuple((certain or {}).items())
    step = BuiltStep(
        name=name,
        chain=chain,
        rate=rate,
        formula=Formula.parse(rate.formula if isinstance(rate.formula, str) else "~ 1", name),
        conditions=conditions_of(rate, name, keys, states, numbers),
        pattern=Pattern(shape, tuple(options), _nested(targets), pairs, copies),
        of_rows=of_rows or {},
        of_cells=of_cells,
        keys=keys,
        reference=np.broadcast_to(np.arange(width) == width - 1, targets.shape),
        **flags,
    )
    step = _without(step, constant_cells(step) == 0)
    if rate.link != "logit" and step.pattern.valid.shape[1] > 2:
        raise ModelError(
            f"{name}: the link {rate.link!r} needs rows of two cells, and these have "
            f"{step.pattern.valid.shape[1]}. Use the logit."
        )
    return step


def plain_step(chain: Chain, shape: tuple[int, ...], pairs: Sequence[tuple[int, int]]) -> BuiltStep:
    """A matrix of zeros and ones. No other pair has the row of the first."""
    (source, target), *rest = pairs
    step = make_step("", chain, Rate(), (shape[0], shape[1]), {source: [target]}, keys=(None, None))
    return replace(step, pattern=replace(step.pattern, certain=tuple(rest)), internal=True)


def _nested(array: np.ndarray) -> tuple[tuple[int, ...], ...]:
    return tuple(map(tuple, array.tolist()))


def _without(step: BuiltStep, zero: Bool[np.ndarray, "row cell"]) -> BuiltStep:
    """Take forbidden cells out of wide rows, so that a sparse matrix costs what it holds."""
    valid = step.pattern.valid
    keep = valid & ~(zero & (valid.sum(axis=1) > 2)[:, None])
    keep[~keep.any(axis=1), -1] = True
    order = np.argsort(keep, axis=1, kind="stable")[:, -max(2, keep.sum(axis=1).max()) :]

    def select(array: np.ndarray) -> np.ndarray:
        return np.take_along_axis(array, order, axis=1)

    targets = select(np.where(keep, step.pattern.targets, -1))
    return replace(
        step,
        pattern=replace(step.pattern, targets=_nested(targets)),
        of_cells={name: rearrange(variable, select) for name, variable in step.of_cells.items()},
        reference=select(step.reference),
    )
