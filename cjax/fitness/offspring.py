"""The offspring that each state stands for."""

import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._errors import DataError, ModelError, choices
from .._tables import distinct, label
from ..data import Histories
from ..models.design import Design

Litter = float | Mapping[float, float]
OffspringByState = Mapping[Any, Litter | Callable[..., Litter]]


def ages(data: Histories, rows: np.ndarray) -> Float[np.ndarray, "history occasion"]:
    """The data's ages where given; otherwise they count from 1 at first capture."""
    at_first = 1.0 if data.age is None else data.age[rows, None]
    return np.round(at_first + data._times - data._times[data.first[rows], None], 10)


@dataclass(frozen=True, eq=False)
class Offspring:
    """In each context and hidden state, some numbers of offspring and their probabilities.

    A context is an age and an occasion. Context 0 has no offspring, and is for occasions when an
    animal is not followed.
    """

    design: Design
    values: Float[np.ndarray, "context state outcome"]
    chances: Float[np.ndarray, "context state outcome"]
    profile: Int[np.ndarray, " history"]
    context: Int[np.ndarray, "profile occasion"]

    @classmethod
    def of(cls, design: Design, offspring: OffspringByState) -> "Offspring":
        data, states = design.data, design.model.states
        functions = {s: f for s, f in _by_state(offspring, states).items() if callable(f)}
        names = {name for state, f in functions.items() for name in _parameters(f, state)}
        profile, rows = distinct(data.first, *([] if data.age is None else [data.age]))
        age, t = np.broadcast_arrays(ages(data, rows), np.arange(data.n_occasions))
        inside = t >= data.first[rows, None]
        number, examples = distinct(age[inside] * ("age" in names), t[inside] * ("time" in names))
        context = np.zeros(age.shape, np.int32)
        context[inside] = number + 1

        occasions = np.minimum(t[inside][examples], data.n_occasions - 1 - design.future)
        pairs = zip(age[inside][examples].tolist(), occasions, strict=True)
        contexts = [{"age": years, "time": data.occasions[k]} for years, k in pairs]
        hidden = np.minimum(design.model._structure.shown, len(states))
        values, chances = (x[:, hidden] for x in litter_table(offspring, states, contexts))
        return cls(design, values, chances, profile, context)

    def contexts(self, rows: np.ndarray) -> Int[np.ndarray, "history occasion"]:
        t = np.arange(self.context.shape[1])
        return np.where(t <= self.design.data._end[rows, None], self.context[self.profile[rows]], 0)

    def compact_contexts(self, rows: np.ndarray) -> Int[np.ndarray, "#history #occasion"]:
        """As `contexts`, but right only while an animal is followed."""
        return np.ones((1, 1), np.int32) if len(self.values) == 2 else self.contexts(rows)

    @property
    def means(self) -> Float[np.ndarray, "context state"]:
        return (self.values * self.chances).sum(axis=-1)

    def seen(self) -> Float[np.ndarray, " history"]:
        """The fewest offspring that each history's sightings allow."""
        design = self.design
        gives = design.model._structure.support("event").T
        fewest = np.where(gives, self.values.min(axis=-1)[:, None], np.inf).min(axis=-1)
        fewest[:, 0] = 0
        contexts = self.contexts(np.arange(len(design.data)))
        return fewest[contexts, np.maximum(design.events, 0)].sum(axis=1)

    def require_whole(self) -> None:
        if (self.values % 1).any():
            index, model = tuple(np.argwhere(self.values % 1)[0]), self.design.model
            state = model.states[model._structure.shown[index[1]]]
            raise ModelError(
                f"offspring gives {self.values[index]:g} for {state!r}"
                ", but a distribution of counts needs whole numbers. Round it, give chances such "
                "as {1: 0.5, 2: 0.5}, or use individual_fitness, which takes any amount."
            )


def litter_table(
    offspring: OffspringByState, states: tuple[str, ...], contexts: Sequence[Mapping[str, Any]]
) -> tuple[Float[np.ndarray, "context state outcome"], Float[np.ndarray, "context state outcome"]]:
    """Numbers and their chances, for context 0 and then each of `contexts`. Dead is last."""
    given = _by_state(offspring, states)
    wanted = {state: _parameters(f, state) for state, f in given.items() if callable(f)}
    litters = [[{0.0: 1.0}] * (len(states) + 1)]
    for known in contexts:
        litters.append(list(litters[0]))
        for state, entry in given.items():
            arguments = {name: known[name] for name in wanted.get(state, ())}
            if None in arguments.values():
                raise ModelError(f"offspring for {state!r} depends on time. Give one, as time=.")
            litter = entry(**arguments) if callable(entry) else entry
            litters[-1][states.index(state)] = _outcomes(litter, state, arguments)
    width = max(len(litter) for row in litters for litter in row)
    values, chances = np.zeros((2, len(litters), len(states) + 1, width))
    for c, s in np.ndindex(values.shape[:2]):
        litter = litters[c][s]
        values[c, s] = max(litter)
        values[c, s, : len(litter)] = list(litter)
        chances[c, s, : len(litter)] = list(litter.values())
    return values, chances


def check_sex_ratio(sex_ratio: float) -> float:
    if not isinstance(sex_ratio, Real) or not 0 < sex_ratio <= 1:
        raise ModelError(f"sex_ratio={sex_ratio!r} is not valid. Give a share above 0, up to 1.")
    return float(sex_ratio)


def too_young(data: Histories, row: int) -> DataError:
    return DataError(
        f"{data._place(row)}: the animal may have offspring at age 0, where its growth rate is "
        "not defined. Give ages from 1, or leave that metric out."
    )


def _by_state(offspring: OffspringByState, states: tuple[str, ...]) -> dict[str, Any]:
    if not isinstance(offspring, Mapping) or not offspring:
        raise ModelError(
            f"offspring={offspring!r} is not valid. Give the number for each state that breeds, "
            f"as in {{{states[-1]!r}: 1}}."
        )
    for state in offspring:
        if label(state) not in states:
            raise ModelError(
                f"offspring names the unknown state {state!r}. {choices(state, states)}"
            )
    return {label(state): entry for state, entry in offspring.items()}


def _parameters(function: Callable[..., Litter], state: str) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    names = [p.name for p in parameters if p.default is p.empty or p.name in ("age", "time")]
    if not set(names) <= {"age", "time"}:
        raise ModelError(
            f"offspring for {state!r} is a function of {', '.join(names)}. Name its arguments "
            "age, time or both, as in lambda age: 1 if age < 3 else 2."
        )
    return names


def _outcomes(litter: Any, state: Hashable, arguments: Mapping[str, Any]) -> dict[float, float]:
    where = f"offspring for {state!r}" + "".join(f", {k} {v}" for k, v in arguments.items())
    pairs: list[Any] = list(litter.items()) if hasattr(litter, "items") else [(litter, 1.0)]
    pairs = [[x.item() if getattr(x, "shape", None) == () else x for x in pair] for pair in pairs]
    for value, _ in pairs:
        if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
            raise ModelError(
                f"{where} is {value!r}. Give a number that is not negative, or a mapping from "
                "such numbers to their chances."
            )
    valid = all(isinstance(chance, Real) and float(chance) >= 0 for _, chance in pairs)
    if not valid or abs((total := sum(chance for _, chance in pairs)) - 1) > 1e-6:
        raise ModelError(f"{where} has the chances {litter!r}. Give probabilities that sum to 1.")
    return {float(value): chance / total for value, chance in pairs if chance > 0}
