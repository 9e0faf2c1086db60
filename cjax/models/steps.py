"""Elementary steps: the one representation of a model.

The initial, transition and event matrices are each a product of steps. Every row of a step either
goes to one column for certain, or chooses among a few with probabilities that sum to one.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from jaxtyping import Bool, Int

from .._errors import ModelError
from ..formulas import Formula, Variable
from ..formulas.variables import rearrange
from .fixed import Conditions, always_zero, conditions_of
from .rates import Rate

Chain = Literal["initial", "transition", "event"]


@dataclass(frozen=True)
class Pattern:
    """Where a step's matrix is not zero. It is static, so compiled code can unroll it.

    Attributes:
        rows: The rows that choose.
        targets: For each of those, its cells' columns. The reference is last; -1 is padding.
        certain: Pairs of a row and the one column that it goes to.
    """

    shape: tuple[int, int]
    rows: tuple[int, ...]
    targets: tuple[tuple[int, ...], ...]
    certain: tuple[tuple[int, int], ...]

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
class Step:
    """A pattern, and the rate that fills it.

    Attributes:
        of_rows: Variables with one value for each row that chooses.
        of_cells: Variables with one value for each cell.
        keys: The variables that name a row and a cell; None where there is no need.
        reference: The cells that a fixed value leaves alone unless it names them.
        per_time: The probability is for one unit of time.
        certain_at_first: The first cell is certain at first capture.
        only_if_seen: The step matters only on occasions when the animal is seen.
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
    certain_at_first: bool = False
    only_if_seen: bool = False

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
    keys: tuple[str | None, str | None] = ("state", None),
    states: Sequence[Hashable] = (),
    **flags: bool,
) -> Step:
    """A step in which each row of `options` chooses among its columns, the reference last.

    `of_rows` has a value for each row that chooses, and `of_targets` for each column.
    """
    width = max(2, *map(len, options.values()))
    targets = np.array([[-1] * (width - len(row)) + list(row) for row in options.values()])
    step = Step(
        name=name,
        chain=chain,
        rate=rate,
        formula=Formula.parse(rate.formula if isinstance(rate.formula, str) else "~ 1", name),
        conditions=conditions_of(rate, name, keys, states),
        pattern=Pattern(shape, tuple(options), _nested(targets), tuple((certain or {}).items())),
        of_rows=of_rows or {},
        of_cells={
            key: rearrange(variable, lambda x: x[np.maximum(targets, 0)])
            for key, variable in (of_targets or {}).items()
        },
        keys=keys,
        reference=np.broadcast_to(np.arange(width) == width - 1, targets.shape),
        **flags,
    )
    step = _without(step, always_zero(step))
    if rate.link != "logit" and step.pattern.valid.shape[1] > 2:
        raise ModelError(
            f"{name}: the link {rate.link!r} needs rows of two cells, and these have "
            f"{step.pattern.valid.shape[1]}. Use the logit."
        )
    return step


def _nested(array: np.ndarray) -> tuple[tuple[int, ...], ...]:
    return tuple(map(tuple, array.tolist()))


def _without(step: Step, zero: Bool[np.ndarray, "row cell"]) -> Step:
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
