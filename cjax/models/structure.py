"""The hidden states and steps of a model, and what they mean to its user."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Int

from ..formulas import Variable
from ..formulas.variables import raw, rearrange
from .steps import BuiltStep, Chain

if TYPE_CHECKING:
    from .changing import Changing

DEAD = "dead"


@dataclass(frozen=True, eq=False)
class Structure:
    """A mixture or a changing covariate splits the user's states into several hidden ones.

    Attributes:
        shown: Each hidden state's position among the live states and then the dead.
        variables: What formulas know of each hidden state. It means nothing for the dead.
        conditioned: Whether the state at first capture is given, not modelled.
        columns: The event matrix's column for each code and measurement; the last is unmeasured.
        misread: The step, if any, that alone gives the states their meaning.
    """

    states: tuple[str, ...]
    dead: tuple[str, ...]
    codes: tuple[str, ...]
    steps: tuple[BuiltStep, ...]
    shown: Int[np.ndarray, " hidden"]
    variables: Mapping[str, Variable]
    conditioned: bool
    columns: Int[np.ndarray, "code+1 measurement"]
    mixtures: int = 1
    changing: "Changing | None" = None
    misread: str | None = None

    @classmethod
    def of(
        cls,
        states: tuple[str, ...],
        codes: tuple[str, ...],
        steps: tuple[BuiltStep, ...],
        variables: Mapping[str, Variable],
        dead: tuple[str, ...] = (DEAD,),
    ) -> "Structure":
        """`variables` have one value for each live state."""
        shown = np.arange(len(states) + len(dead))
        live = np.minimum(shown, len(states) - 1)
        variables = {name: rearrange(x, lambda x: x[live]) for name, x in variables.items()}
        conditioned = not any(step.chain == "initial" for step in steps)
        columns = np.arange(len(codes) + 1)[:, None]
        return cls(states, dead, codes, steps, shown, variables, conditioned, columns)

    @property
    def alive(self) -> Bool[np.ndarray, " hidden"]:
        return self.shown < len(self.states)

    def chain(self, chain: Chain) -> list[BuiltStep]:
        return [step for step in self.steps if step.chain == chain]

    def support(self, chain: Chain) -> Bool[np.ndarray, "source target"]:
        """The entries of a chain's product that can be positive."""
        return reduce(np.matmul, [step.pattern.support for step in self.chain(chain)])

    @cached_property
    def visible(self) -> Bool[np.ndarray, " hidden"]:
        """The states from which an animal can be seen, now or later."""
        visible, moves = self.support("event")[:, 1:].sum(axis=1) > 0, self.support("transition")
        while ((wider := visible | moves @ visible) != visible).any():
            visible = wider
        return visible

    @cached_property
    def code_of_column(self) -> Int[np.ndarray, " column"]:
        codes = np.zeros(self.columns.max() + 1, int)
        codes[self.columns] = np.arange(len(self.columns))[:, None]
        return codes

    @cached_property
    def living_columns(self) -> Bool[np.ndarray, " column"]:
        """The sightings that a live animal can give."""
        return self.support("event")[self.alive].any(axis=0) & (self.code_of_column > 0)

    @property
    def n_recorded(self) -> int:
        """The columns that sum to one. Any after them repeat sightings, without a measurement."""
        return int(self.columns[:, : -1 if self.changing else None].max()) + 1

    def level(self, name: str) -> np.ndarray:
        """Each hidden state's class, from 0, or its value of the changing covariate."""
        return raw(self.variables[name])
