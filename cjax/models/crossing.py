"""Splits every state into copies, one for each level of something else that is hidden."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Int

from ..formulas import Variable
from ..formulas.variables import rearrange
from .steps import BuiltStep, Pattern
from .structure import Structure


@dataclass(frozen=True)
class Space:
    """The rows or columns of a step. Each becomes `k` side by side, unless it stays `single`."""

    single: Bool[np.ndarray, " index"]
    k: int

    @property
    def origin(self) -> Int[np.ndarray, " copy"]:
        return np.repeat(np.arange(len(self.single)), np.where(self.single, 1, self.k))

    @property
    def level(self) -> Int[np.ndarray, " copy"]:
        return np.arange(len(self)) - np.searchsorted(self.origin, self.origin)

    @property
    def copies(self) -> Int[np.ndarray, "index level"]:
        first = np.searchsorted(self.origin, np.arange(len(self.single)))
        return first[:, None] + np.arange(self.k) * ~self.single[:, None]

    def __len__(self) -> int:
        return len(self.origin)


@dataclass(frozen=True)
class Crossing:
    """Steps that carry the new level along unchanged, and whose formulas can use it.

    Where nothing that follows can depend on the level, as for the dead, there is no copy.
    """

    name: str
    levels: Variable
    states: Space
    events: Space
    structure: Structure
    unrolled: bool

    @classmethod
    def of(
        cls, structure: Structure, name: str, levels: Variable, told: np.ndarray, unrolled: bool
    ) -> "Crossing":
        """`told` marks the events that keep the level apart."""
        single, k = ~structure.alive, levels.shape[0]
        single &= _spaces(structure.chain("event"), ~told)[0]
        while (
            single != (fewer := single & _spaces(structure.chain("transition"), single)[0])
        ).any():
            single = fewer
        return cls(name, levels, Space(single, k), Space(~told, k), structure, unrolled)

    @property
    def variables(self) -> dict[str, Variable]:
        return self.spread(self.structure.variables, self.states.origin, self.states.level)

    def spread(
        self, variables: Mapping[str, Variable], origin: np.ndarray, level: np.ndarray
    ) -> dict[str, Variable]:
        found = {name: rearrange(x, lambda x: x[origin]) for name, x in variables.items()}
        return found | {self.name: rearrange(self.levels, lambda x: x[level])}

    def start(self) -> Space:
        """The rows of the initial chain's first step."""
        steps, k = self.structure.chain("initial"), self.states.k
        return Space(_spaces(steps, self.states.single)[0], k)

    def steps(self, initial: bool) -> tuple[BuiltStep, ...]:
        """Every step in order; those of the initial chain as they were, unless asked."""
        crossed, k = {}, self.states.k
        for chain in ("initial", "transition", "event")[0 if initial else 1 :]:
            steps = self.structure.chain(chain)  # type: ignore[arg-type]
            end = self.events if chain == "event" else self.states
            spaces = [Space(single, k) for single in _spaces(steps, end.single)]
            spaces[0] = spaces[0] if chain == "initial" else self.states
            for step, source, target in zip(steps, spaces, spaces[1:], strict=False):
                crossed[step] = self._step(step, source, target)
        return tuple(crossed.get(step, step) for step in self.structure.steps)

    def _step(self, step: BuiltStep, source: Space, target: Space) -> BuiltStep:
        old, k = step.pattern, source.k
        row, level = np.divmod(np.arange(len(old.rows) * k), k)
        before, after, targets = source.copies, target.copies, np.array(old.targets)[row]
        pairs = (zip(before[i].tolist(), after[j].tolist(), strict=True) for i, j in old.certain)
        pattern = Pattern(
            (len(source), len(target)),
            tuple(before[np.array(old.rows)[row], level].tolist()),
            tuple(map(tuple, np.where(targets < 0, -1, after[targets, level[:, None]]).tolist())),
            tuple(dict.fromkeys(pair for copies in pairs for pair in copies)),
            old.copies * k if self.unrolled else old.copies,
            1 if self.name in step.variables else old.repeats * k,
        )
        return replace(
            step,
            pattern=pattern,
            of_rows=self.spread(step.of_rows, row, level),
            of_cells={name: rearrange(x, lambda x: x[row]) for name, x in step.of_cells.items()},
            reference=step.reference[row],
            extra_keys=(*step.extra_keys, self.name),
        )


def _spaces(steps: list[BuiltStep], last: np.ndarray) -> list[np.ndarray]:
    """Before each step and after the last: what goes for certain to something single."""
    spaces = [last]
    for step in reversed(steps):
        single = ~(step.pattern.support & ~spaces[0]).any(axis=1)
        single[list(step.pattern.rows)] = False
        spaces.insert(0, single)
    return spaces
