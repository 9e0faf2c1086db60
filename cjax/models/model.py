"""What every model has: states, events and three chains of steps."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Int

from .._errors import DataError, ModelError, choices, listing
from ..data import MISSED, UNSAMPLED, Histories
from .steps import Chain, Step

if TYPE_CHECKING:
    from .simulation import Simulation

DEAD = "dead"


class Model(eqx.Module):
    """A hidden Markov model of encounter histories. `states` are the live ones."""

    states: eqx.AbstractVar[tuple[str, ...]]
    _codes: eqx.AbstractVar[tuple[str, ...]]
    _steps: eqx.AbstractVar[tuple[Step, ...]]

    @property
    def rates(self) -> tuple[str, ...]:
        """The names that `predict` and `estimates` take."""
        return tuple(step.name for step in self._steps)

    def coefficient_names(self, data: Histories) -> tuple[str, ...]:
        """The names of the coefficients that this model has on these data."""
        from .design import Design

        return Design.of(self, data).names

    def simulate(
        self,
        releases: Histories | Sequence[int] | Any,
        coefficients: Mapping[str, float] | Any = None,
        *,
        seed: int = 0,
        **options: Any,
    ) -> "Simulation":
        """Simulate histories, with the true path of each animal.

        Args:
            releases: The number of animals first caught on each occasion; for a `Multistate`
                model, a matrix of occasions by states. Or `Histories` whose first captures,
                covariates and unsampled occasions are kept.
            coefficients: Link-scale values, by name or as a vector. A model whose rates are all
                fixed needs none.
            seed: The same seed gives the same animals.
            options: With numbers of animals: `covariates` (one value an animal, in order of first
                capture), `age`, `intervals` and the other options of `Histories.from_array`.
        """
        from .simulation import simulate, template

        return simulate(self, template(self, releases, options), coefficients, seed)

    @property
    def _all_states(self) -> tuple[str, ...]:
        return (*self.states, DEAD)

    def _step(self, name: str) -> Step:
        if name not in self.rates:
            raise ModelError(f"This model has no rate {name!r}. {choices(name, self.rates)}")
        return self._steps[self.rates.index(name)]

    def _support(self, chain: Chain) -> Bool[np.ndarray, "source target"]:
        """The entries of a chain's product that can be positive."""
        supports = [step.pattern.support for step in self._steps if step.chain == chain]
        return reduce(np.matmul, supports)

    def _visible(self) -> Bool[np.ndarray, " state"]:
        """The states from which an animal can be seen, now or later."""
        visible, moves = self._support("event")[:, 1:].sum(axis=1) > 0, self._support("transition")
        while ((wider := visible | moves @ visible) != visible).any():
            visible = wider
        return visible

    def _codes_for(self, data: Histories) -> tuple[str, ...]:
        return self._codes

    def _events(self, data: Histories) -> Int[np.ndarray, "history occasion"]:
        """The data's events, numbered as the columns of the event matrix."""
        codes = self._codes_for(data)
        unknown = [k + 1 for k, code in enumerate(data.codes) if code not in codes]
        if unknown and np.isin(data.events, unknown).any():
            row, occasion = np.argwhere(np.isin(data.events, unknown))[0]
            raise DataError(
                f"{data._place(row, occasion)}: the model has no event "
                f"{data.codes[data.events[row, occasion] - 1]!r}. Its codes are "
                f"{listing(['0', *codes], 40)}, and . for not sampled. Correct the history, add "
                "the event to the model, or merge codes with data.recode(...)."
            )
        numbers = [codes.index(code) + 1 if code in codes else 0 for code in data.codes]
        return np.array([MISSED, *numbers, UNSAMPLED], np.int16)[data.events]

    def _arguments(self) -> dict[str, Any]:
        return {step.name: step.rate for step in self._steps}

    def __repr__(self) -> str:
        lines = [f"    {name}={value!r}," for name, value in self._arguments().items()]
        return "\n".join([f"{type(self).__name__}(", *lines, ")"])
