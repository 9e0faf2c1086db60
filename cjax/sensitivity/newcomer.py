"""The prospects of an animal at first capture, from the rates alone."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import ModelError, choices, whole_number
from .._tables import label
from ..fitness.offspring import OffspringByState, litter_table
from .of_rates import Rates

Scalar = Callable[[Rates], Float[Array, ""]]


def life_expectancy(
    new: Mapping[str, Any] | None = None,
    *,
    horizon: int = 100,
    extrapolate: bool = False,
    **values: Any,
) -> Scalar:
    """The expected number of occasions on which a newcomer is alive, counting its first.

    Occasions are one unit of time apart. With constant survival s this is 1 / (1 - s).

    Args:
        new, values: One value for each variable that the rates use, held for life. `age` is the
            age at the start, by default the data's age at first capture, and rises. `state` is
            the state at the start, by default drawn from `initial`.
        horizon: After this many occasions, nothing changes with age.
        extrapolate: Follow a formula past the oldest age at which the data estimate it. By default
            the rate stays as it is there.
    """
    newcomer = _Newcomer({**(new or {}), **values}, whole_number("horizon", horizon), extrapolate)
    return lambda rates: newcomer.moments(rates, dict.fromkeys(rates.states, 1))[0]


def expected_lrs(
    offspring: OffspringByState,
    new: Mapping[str, Any] | None = None,
    *,
    horizon: int = 100,
    extrapolate: bool = False,
    **values: Any,
) -> Scalar:
    """A newcomer's expected lifetime offspring. The other arguments are as in `life_expectancy`."""
    newcomer = _Newcomer({**(new or {}), **values}, whole_number("horizon", horizon), extrapolate)
    return lambda rates: newcomer.moments(rates, offspring)[0]


def lrs_variance(
    offspring: OffspringByState,
    new: Mapping[str, Any] | None = None,
    *,
    horizon: int = 100,
    extrapolate: bool = False,
    **values: Any,
) -> Scalar:
    """The variance of lifetime offspring among such newcomers, by chance alone."""
    newcomer = _Newcomer({**(new or {}), **values}, whole_number("horizon", horizon), extrapolate)

    def variance(rates: Rates) -> Array:
        mean, square = newcomer.moments(rates, offspring)
        return square - mean**2

    return variance


@dataclass(frozen=True)
class _Newcomer:
    values: dict[str, Any]
    horizon: int
    extrapolate: bool

    def __post_init__(self) -> None:
        for name, value in self.values.items():
            if np.ndim(value):
                raise ModelError(f"A newcomer has several values of {name!r}. Give one.")

    def moments(self, rates: Rates, offspring: OffspringByState) -> tuple[Array, Array]:
        """The first two moments of the summed rewards, backwards from an open-ended last age."""
        design = rates._design
        used = {name for step in design.model._steps for name in step.variables}
        data = design.data
        known = {
            "age",
            "state",
            "time",
            *used,
            *data.covariates,
            *data.occasion_covariates,
            *data.time_varying,
        }
        if unknown := [name for name in self.values if name not in known]:
            raise ModelError(
                f"There is no variable {unknown[0]!r}. {choices(unknown[0], sorted(known))}"
            )
        by_age = any(map(callable, offspring.values())) if isinstance(offspring, Mapping) else False
        n = self.horizon + 1 if by_age or "age" in used else 1
        ages = (self._first_age(rates) if n > 1 else 0) + np.arange(n)
        # Without ages in the data, a formula's count from 0 and those of fitness from 1.
        own = ages + (data.age is None)
        contexts = [{"age": float(age), "time": self.values.get("time")} for age in own]
        amounts, chances = (x[1:, :-1] for x in litter_table(offspring, rates.states, contexts))
        mean, square = ((chances * amounts**power).sum(axis=-1) for power in (1, 2))
        moves = self._moves(rates, ages)

        def earlier(later: tuple[Array, Array], x: tuple[Array, Array, Array]) -> Any:
            ahead = x[0] @ later[0]
            return (x[1] + ahead, x[2] + 2 * x[1] * ahead + x[0] @ later[1]), None

        staying = jnp.eye(len(rates.states)) - moves[-1]
        first = jnp.linalg.solve(staying, mean[-1])
        second = jnp.linalg.solve(staying, square[-1] + 2 * mean[-1] * (moves[-1] @ first))
        steps = (moves[:-1], mean[:-1], square[:-1])
        first, second = jax.lax.scan(earlier, (first, second), steps, reverse=True)[0]
        start = self._start(rates, ages[0])
        return start @ first, start @ second

    def _first_age(self, rates: Rates) -> float:
        given = rates._design.data.age
        if "age" not in self.values and given is not None and np.ptp(given):
            raise ModelError(
                "The animals were first caught at several ages. Give the newcomer's age=."
            )
        return float(self.values.get("age", 0 if given is None else given[0]))

    def _grid(self, rates: Rates, rate: str, ages: np.ndarray, *keys: str) -> Array:
        """A rate at each age and combination of states."""
        ages = ages if "age" in rates._design.model._step(rate).variables else ages[:1]
        ages = ages if self.extrapolate else np.minimum(ages, rates._design.step(rate).oldest)
        axes = np.meshgrid(ages, *[np.array(rates.states, object)] * len(keys), indexing="ij")
        columns = {name: axis.ravel() for name, axis in zip(("age", *keys), axes, strict=True)}
        return rates(rate, self.values | columns).reshape(axes[0].shape)

    def _moves(self, rates: Rates, ages: np.ndarray) -> Float[Array, "age state state"]:
        moves = self._grid(rates, "survival", ages, "state")[..., None]
        if "transition" in rates._design.model.rates:
            moves = moves * self._grid(rates, "transition", ages, "state", "to")
        return jnp.broadcast_to(moves, (len(ages), *moves.shape[1:]))

    def _start(self, rates: Rates, age: float) -> Float[Array, " state"]:
        states = rates.states
        if "state" not in self.values and "initial" in rates._design.model.rates:
            return self._grid(rates, "initial", np.array([age]), "state")[0]
        if "state" not in self.values and len(states) > 1:
            raise ModelError(
                f"This model conditions on the first state. Give one, as in state={states[0]!r}."
            )
        state = label(self.values.get("state", states[0]))
        if state not in states:
            raise ModelError(f"There is no state {state!r}. {choices(state, states)}")
        return jnp.eye(len(states))[states.index(state)]
