"""`CJS`, `Multistate` and `Multievent`: short ways to write a product of steps."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._errors import ModelError, choices
from .._tables import label
from ..data import Histories
from ..data.events import is_code
from ..formulas import Levels, Variable, as_variable
from ..formulas.variables import is_missing
from .model import DEAD, Model
from .rates import RateLike, as_rate
from .steps import Step, make_step
from .variables import BUILT_IN

StateCovariates = Mapping[str, Sequence[Any] | Mapping[Any, Any]]


class CJS(Model):
    """The Cormack-Jolly-Seber model: one live state, and one code for a sighting."""

    states: tuple[str, ...]
    _codes: tuple[str, ...]
    _steps: tuple[Step, ...]

    def __init__(self, survival: RateLike = "~ 1", detection: RateLike = "~ 1") -> None:
        self.states, self._codes = ("alive",), ("1",)
        live = _Live(self.states, None)
        self._steps = (live.survival(survival), live.detection(detection))

    def _codes_for(self, data: Histories) -> tuple[str, ...]:
        return data.codes if len(data.codes) == 1 else self._codes

    __repr__ = Model.__repr__


class Multistate(Model):
    """The Arnason-Schwarz model. Each sighting's code is the state; the first is conditioned on.

    Args:
        states: The live states, in order. The dead state is implied.
        survival: By the state left.
        detection: By the state reached.
        transition: From `state` to `to`, given survival. The reference is staying.
        state_covariates: For each name, one value a state.
    """

    states: tuple[str, ...]
    _codes: tuple[str, ...]
    _steps: tuple[Step, ...]

    def __init__(
        self,
        states: Sequence[Hashable],
        survival: RateLike = "~ 1",
        detection: RateLike = "~ 1",
        transition: RateLike = "~ state:to",
        *,
        state_covariates: StateCovariates | None = None,
    ) -> None:
        self.states = _state_names(states)
        self._codes = _event_codes(self.states, "state")
        live = _Live(self.states, state_covariates)
        self._steps = (
            live.survival(survival),
            live.transition(transition),
            live.detection(detection),
        )

    def _arguments(self) -> dict[str, Any]:
        return {"states": list(self.states), **super()._arguments()}

    __repr__ = Model.__repr__


class Multievent(Model):
    """Pradel's multievent model, in which a sighting need not reveal the state.

    Args:
        states: The live states, in order. The dead state is implied.
        events: For each code, the state or states that can give it. "0" is not seen.
        survival: By the state left.
        detection: By the state reached. It is certain at first capture.
        transition: From `state` to `to`, given survival. The reference is staying.
        assignment: The `event` recorded, given a sighting. The reference is the state's last.
        initial: The `state` at first capture. The reference is the first state.
        state_covariates: For each name, one value a state.
    """

    states: tuple[str, ...]
    events: dict[str, tuple[str, ...]]
    _codes: tuple[str, ...]
    _steps: tuple[Step, ...]

    def __init__(
        self,
        states: Sequence[Hashable],
        events: Mapping[Any, Any],
        survival: RateLike = "~ 1",
        detection: RateLike = "~ 1",
        transition: RateLike = "~ state:to",
        assignment: RateLike = "~ state:event",
        initial: RateLike = "~ state",
        *,
        state_covariates: StateCovariates | None = None,
    ) -> None:
        self.states = _state_names(states)
        self.events = _event_states(events, self.states)
        self._codes = tuple(self.events)
        live = _Live(self.states, state_covariates)
        self._steps = (
            live.survival(survival),
            live.transition(transition),
            live.detection(detection),
            live.assignment(assignment, self.events),
            live.initial(initial),
        )

    def _arguments(self) -> dict[str, Any]:
        events = {code: s[0] if len(s) == 1 else list(s) for code, s in self.events.items()}
        return {"states": list(self.states), "events": events, **super()._arguments()}

    __repr__ = Model.__repr__


class _Live:
    """Builds the usual steps over live states 0..n-1 and the dead state n."""

    def __init__(self, states: tuple[str, ...], covariates: StateCovariates | None) -> None:
        self.states, self.n = states, len(states)
        self.covariates = _state_covariates(covariates, states)
        self.variables = {"state": Levels(np.arange(self.n), states), **self.covariates}

    def _step(self, name: str, chain: Any, rate: RateLike, *layout: Any, **options: Any) -> Step:
        options.setdefault("of_rows", self.variables)
        return make_step(name, chain, as_rate(rate, name), *layout, states=self.states, **options)

    def survival(self, rate: RateLike) -> Step:
        n = self.n
        layout = (n + 1, n + 1), {k: (k, n) for k in range(n)}
        return self._step("survival", "transition", rate, *layout, certain={n: n}, per_time=True)

    def transition(self, rate: RateLike) -> Step:
        n = self.n
        layout = (n + 1, n + 1), {k: (*range(k), *range(k + 1, n), k) for k in range(n)}
        to = {"to": self.variables["state"], **{f"to_{k}": v for k, v in self.covariates.items()}}
        options = {"certain": {n: n}, "of_targets": to, "keys": ("state", "to")}
        return self._step("transition", "transition", rate, *layout, **options)

    def detection(self, rate: RateLike) -> Step:
        n = self.n
        layout = (n + 1, n + 1), {k: (k + 1, 0) for k in range(n)}
        options = {"certain": {n: 0}, "certain_at_first": True}
        return self._step("detection", "event", rate, *layout, **options)

    def assignment(self, rate: RateLike, events: Mapping[str, tuple[str, ...]]) -> Step:
        rows = {
            k + 1: [j + 1 for j, given_by in enumerate(events.values()) if state in given_by]
            for k, state in enumerate(self.states)
        }
        event = {"event": Levels(np.maximum(np.arange(-1, len(events)), 0), tuple(events))}
        options = {"certain": {0: 0}, "of_targets": event, "keys": ("state", "event")}
        shape = (self.n + 1, len(events) + 1)
        return self._step("assignment", "event", rate, shape, rows, only_if_seen=True, **options)

    def initial(self, rate: RateLike) -> Step:
        layout = (1, self.n + 1), {0: (*range(1, self.n), 0)}
        options = {"of_rows": {}, "of_targets": self.variables, "keys": (None, "state")}
        return self._step("initial", "initial", rate, *layout, **options)


def _state_names(states: Iterable[Hashable]) -> tuple[str, ...]:
    if isinstance(states, str) or not isinstance(states, Iterable):
        raise ModelError(f"states={states!r} is not valid. Give a list, as in ['A', 'B'].")
    names = tuple(map(label, states))
    if not names or len(set(names)) < len(names):
        raise ModelError(f"states={list(names)} is not valid. Name each live state once.")
    if DEAD in names:
        raise ModelError(f"The state {DEAD!r} is implied. List only the live states.")
    return names


def _event_codes(codes: Iterable[Hashable], what: str) -> tuple[str, ...]:
    names = tuple(map(label, codes))
    for name in names:
        if not is_code(name) or names.count(name) > 1:
            raise ModelError(
                f"The {what} {name!r} cannot be the code of a sighting. Use letters or digits, "
                "each code once. 0 (not seen) and . (not sampled) are implied."
            )
    return names


def _event_states(events: Mapping[Any, Any], states: tuple[str, ...]) -> dict[str, tuple[str, ...]]:
    if not isinstance(events, Mapping):
        raise ModelError("events= is not a mapping. Write it as {'1': 'A', '3': ['A', 'B']}.")
    result = {}
    for code, given in zip(_event_codes(events, "event"), events.values(), strict=True):
        single = isinstance(given, str) or not isinstance(given, Iterable)
        result[code] = tuple(map(label, [given] if single else given))
        if not result[code]:
            raise ModelError(f"No state gives the event {code!r}. List one, or drop the event.")
        for state in result[code]:
            if state not in states:
                raise ModelError(
                    f"The event {code!r} names the unknown state {state!r}. "
                    f"{choices(state, states)}"
                )
    for state in states:
        if not any(state in given for given in result.values()):
            raise ModelError(
                f"The state {state!r} has no event. List it under one. If it is never seen, also "
                f"fix its detection and initial probability, with Rate(fixed={{{state!r}: 0}})."
            )
    return result


def _state_covariates(
    covariates: StateCovariates | None, states: tuple[str, ...]
) -> dict[str, Variable]:
    result = {}
    for name, values in (covariates or {}).items():
        if name in (*BUILT_IN, "state", "to", "event", "mixture"):
            raise ModelError(f"The state covariate {name!r} has a reserved name. Rename it.")
        if isinstance(values, Mapping):
            by_state = {label(state): value for state, value in values.items()}
            values = [by_state[s] for s in states] if set(by_state) == set(states) else []
        variable = as_variable(values, name) if np.shape(values) == (len(states),) else None
        if variable is None or is_missing(variable).any():
            raise ModelError(
                f"The state covariate {name!r} needs one value for each of the states "
                f"{', '.join(states)}. Give them in that order, or by name."
            )
        result[name] = variable
    return result
