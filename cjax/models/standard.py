"""`CJS`, `Multistate` and `Multievent`: short ways to write a product of steps."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from .._errors import ModelError, choices
from .._tables import label
from ..data import Histories
from ..formulas import Levels
from .model import Hidden, Model
from .rates import RateLike, as_rate
from .states import StateCovariates, destination, event_codes, state_names, state_variables
from .steps import BuiltStep, make_step
from .structure import DEAD, Structure


class CJS(Model):
    """The Cormack-Jolly-Seber model: one live state, and one code for a sighting.

    Like every model, it takes `mixtures`, `proportion`, `switching` and `changing`, which the
    manual's page on heterogeneity describes.
    """

    def __init__(
        self,
        survival: RateLike = "~ 1",
        detection: RateLike = "~ 1",
        *,
        mixtures: int = 1,
        **hidden: Unpack[Hidden],
    ) -> None:
        live = _Live(["alive"], None)
        steps = live.survival(survival), live.detection(detection, ("1",))
        super().__init__(live.structure(("1",), steps), _rates(steps), mixtures, hidden)

    def _codes_for(self, data: Histories) -> tuple[str, ...]:
        return data.codes if len(data.codes) == 1 else self._structure.codes

    __repr__ = Model.__repr__


class Multistate(Model):
    """The Arnason-Schwarz model. Each sighting's code is the state; the first is conditioned on.

    Args:
        states: The live states, in order. The dead state is implied.
        survival: By the state left.
        detection: By the state reached.
        transition: From `state` to `to`, given survival. The reference is staying.
        state_covariates: For each name, one value a state.
        mixtures: The number of hidden classes.
    """

    def __init__(
        self,
        states: Sequence[Hashable],
        survival: RateLike = "~ 1",
        detection: RateLike = "~ 1",
        transition: RateLike = "~ state:to",
        *,
        state_covariates: StateCovariates | None = None,
        mixtures: int = 1,
        **hidden: Unpack[Hidden],
    ) -> None:
        live = _Live(states, state_covariates)
        codes = event_codes(live.states, "state")
        steps = (
            live.survival(survival),
            live.transition(transition),
            live.detection(detection, codes),
        )
        given = {"states": list(live.states), **_rates(steps), **live.covariates}
        super().__init__(live.structure(codes, steps), given, mixtures, hidden)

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
        mixtures: The number of hidden classes.
    """

    events: dict[str, tuple[str, ...]]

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
        mixtures: int = 1,
        **hidden: Unpack[Hidden],
    ) -> None:
        live = _Live(states, state_covariates)
        self.events = _event_states(events, live.states)
        steps = (
            live.survival(survival),
            live.transition(transition),
            live.detection(detection, live.states),
            live.assignment(assignment, self.events),
            live.initial(initial),
        )
        short = {code: s[0] if len(s) == 1 else list(s) for code, s in self.events.items()}
        given = {"states": list(live.states), "events": short, **_rates(steps), **live.covariates}
        super().__init__(live.structure(tuple(self.events), steps), given, mixtures, hidden)

    __repr__ = Model.__repr__


def _rates(steps: Sequence[BuiltStep]) -> dict[str, Any]:
    return {step.name: step.rate for step in steps}


class _Live:
    """Builds the usual steps over live states 0..n-1 and the dead state n."""

    def __init__(self, states: Sequence[Hashable], covariates: StateCovariates | None) -> None:
        self.states = state_names(states)
        self.n, self.every = len(self.states), (*self.states, DEAD)
        self.variables = state_variables(covariates, self.states)
        self.covariates = {"state_covariates": covariates} if covariates else {}

    def structure(self, codes: tuple[str, ...], steps: tuple[BuiltStep, ...]) -> Structure:
        return Structure.of(self.states, codes, steps, self.variables)

    def _step(
        self, name: str, chain: Any, rate: RateLike, labels: Any, rows: Any, **options: Any
    ) -> BuiltStep:
        options = {"of_rows": self.variables, "states": self.states, "labels": labels} | options
        shape = len(labels[0]), len(labels[1])
        return make_step(name, chain, as_rate(rate, name), shape, rows, **options)

    def survival(self, rate: RateLike) -> BuiltStep:
        n = self.n
        layout = (self.every, self.every), {k: (k, n) for k in range(n)}
        return self._step("survival", "transition", rate, *layout, certain={n: n}, per_time=True)

    def transition(self, rate: RateLike) -> BuiltStep:
        n = self.n
        layout = (self.every, self.every), {k: (*range(k), *range(k + 1, n), k) for k in range(n)}
        to = {destination(name): variable for name, variable in self.variables.items()}
        options = {"certain": {n: n}, "of_targets": to, "keys": ("state", "to")}
        return self._step("transition", "transition", rate, *layout, **options)

    def detection(self, rate: RateLike, seen: tuple[str, ...]) -> BuiltStep:
        layout = (self.every, ("0", *seen)), {k: (k + 1, 0) for k in range(self.n)}
        return self._step("detection", "event", rate, *layout, certain={self.n: 0}, capture=True)

    def assignment(self, rate: RateLike, events: Mapping[str, tuple[str, ...]]) -> BuiltStep:
        rows = {
            k + 1: [j + 1 for j, given_by in enumerate(events.values()) if state in given_by]
            for k, state in enumerate(self.states)
        }
        event = {"event": Levels(np.maximum(np.arange(-1, len(events)), 0), tuple(events))}
        options = {"certain": {0: 0}, "of_targets": event, "keys": ("state", "event")}
        labels = ("0", *self.states), ("0", *events)
        return self._step("assignment", "event", rate, labels, rows, only_if_seen=True, **options)

    def initial(self, rate: RateLike) -> BuiltStep:
        layout = (("",), self.every), {0: (*range(1, self.n), 0)}
        options = {"of_rows": {}, "of_targets": self.variables, "keys": (None, "state")}
        return self._step("initial", "initial", rate, *layout, **options)


def _event_states(events: Mapping[Any, Any], states: tuple[str, ...]) -> dict[str, tuple[str, ...]]:
    if not isinstance(events, Mapping):
        raise ModelError("events= is not a mapping. Write it as {'1': 'A', '3': ['A', 'B']}.")
    result = {}
    for code, given in zip(event_codes(events, "event"), events.values(), strict=True):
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
