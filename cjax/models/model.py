"""What every model has: states, events and three chains of steps."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypedDict

import equinox as eqx
import numpy as np
from jaxtyping import Int

from .._errors import DataError, ModelError, choices, listing, whole_number
from ..data import MISSED, UNSAMPLED, Histories
from .changing import Changing, with_changing
from .display import matrices
from .mixtures import with_mixtures
from .rates import RateLike
from .steps import BuiltStep
from .structure import Structure

if TYPE_CHECKING:
    from .simulation import Simulation


class Hidden(TypedDict, total=False):
    """What any model takes, beside `mixtures`, the number of hidden classes.

    Attributes:
        proportion: Each `mixture`'s share at first capture. The reference is the first.
        switching: From `mixture` to `to_mixture`, given survival. By default no animal switches.
        changing: A covariate that is hidden between captures.
    """

    proportion: RateLike
    switching: RateLike | None
    changing: Changing | None


class Model(eqx.Module):
    """A hidden Markov model of encounter histories."""

    _plain: Structure
    _structure: Structure
    _given: Mapping[str, Any]

    def __init__(
        self, plain: Structure, given: Mapping[str, Any], mixtures: int, hidden: Hidden
    ) -> None:
        for name in hidden:
            if name not in Hidden.__annotations__:
                own = [step.name for step in plain.steps if not step.internal]
                known = [*own, "mixtures", *Hidden.__annotations__]
                raise TypeError(f"There is no argument {name!r}. {choices(name, known)}")
        structure, changing = plain, hidden.get("changing")
        if changing is not None:
            if not isinstance(changing, Changing):
                raise ModelError(
                    "changing= is not valid. Give one, as in cjax.Changing('mass', grid)."
                )
            structure = with_changing(structure, changing)
        if whole_number("mixtures", mixtures) > 1:
            rates = hidden.get("proportion", "~ mixture"), hidden.get("switching")
            structure = with_mixtures(structure, plain, mixtures, *rates)
        elif "proportion" in hidden or hidden.get("switching") is not None:
            raise ModelError("proportion= and switching= need classes. Give mixtures=2 or more.")
        self._plain, self._structure = plain, structure
        self._given = {**given, **({"mixtures": mixtures} if mixtures > 1 else {}), **hidden}
        if len(set(self.rates)) < len(self.rates):
            twice = next(name for name in self.rates if self.rates.count(name) > 1)
            raise ModelError(f"Two rates are named {twice!r}. Rename one.")

    @property
    def states(self) -> tuple[str, ...]:
        """The live states."""
        return self._structure.states

    @property
    def mixtures(self) -> int:
        return self._structure.mixtures

    @property
    def rates(self) -> tuple[str, ...]:
        """The names that `predict` and `estimates` take."""
        return tuple(step.name for step in self._steps if not step.internal)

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
            releases: The number of animals first caught on each occasion; for a model that
                conditions on the first state, a matrix of occasions by states. Or `Histories`
                whose first captures, covariates and unsampled occasions are kept.
            coefficients: Link-scale values, by name or as a vector. A model whose rates are all
                fixed needs none. Random effects are drawn afresh.
            seed: The same seed gives the same animals.
            options: With numbers of animals: `covariates` (one value an animal, in order of first
                capture), `age`, `intervals` and the other options of `Histories.from_array`.
        """
        from .simulation import simulate, template

        return simulate(self, template(self, releases, options), coefficients, seed)

    @property
    def _steps(self) -> tuple[BuiltStep, ...]:
        return self._structure.steps

    @property
    def _all_states(self) -> tuple[str, ...]:
        return (*self.states, *self._structure.dead)

    def _step(self, name: str) -> BuiltStep:
        if name not in self.rates:
            raise ModelError(f"This model has no rate {name!r}. {choices(name, self.rates)}")
        return next(step for step in self._steps if step.name == name)

    def _codes_for(self, data: Histories) -> tuple[str, ...]:
        return self._structure.codes

    def _events(self, data: Histories) -> Int[np.ndarray, "history occasion"]:
        """The data's events, numbered as the columns of the event matrix."""
        codes, structure = self._codes_for(data), self._structure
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
        events = np.array([MISSED, *numbers, UNSAMPLED], np.int16)[data.events]
        if structure.changing is None:
            return events
        bins = structure.changing.bins(data, (events > 0) & self._plain.living_columns[events])
        return np.where(events < 0, events, structure.columns[events, bins]).astype(np.int32)

    def __repr__(self) -> str:
        lines = [f"    {name}={value!r}," for name, value in self._given.items()]
        return "\n".join([f"{type(self).__name__}(", *lines, ")"])

    def __str__(self) -> str:
        return f"{self!r}\n\n{matrices(self._plain, self._structure)}"
