"""The prospects of an animal at first capture, from the rates alone."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import ModelError, choices, whole_number
from .._tables import label
from ..fitness.offspring import OffspringByState, litter_table
from ..formulas.variables import as_column
from ..models.quadrature import gauss_hermite
from ..models.steps import BuiltStep, Chain
from ..models.tables import whole_matrix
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
            the state at the start, by default drawn from `initial`; so are `mixture` and a
            changing covariate. The mean is over individual effects too.
        horizon: After this many occasions, nothing changes with age.
        extrapolate: Follow a formula past the oldest age at which the data estimate it. By default
            the rate stays as it is there.
    """
    newcomer = Newcomer({**(new or {}), **values}, whole_number("horizon", horizon), extrapolate)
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
    newcomer = Newcomer({**(new or {}), **values}, whole_number("horizon", horizon), extrapolate)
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
    newcomer = Newcomer({**(new or {}), **values}, whole_number("horizon", horizon), extrapolate)

    def variance(rates: Rates) -> Array:
        mean, square = newcomer.moments(rates, offspring)
        return square - mean**2

    return variance


@dataclass(frozen=True)
class Newcomer:
    values: dict[str, Any]
    horizon: int
    extrapolate: bool

    def __post_init__(self) -> None:
        for name, value in self.values.items():
            if np.ndim(value):
                raise ModelError(f"A newcomer has several values of {name!r}. Give one.")

    def moments(self, rates: Rates, offspring: OffspringByState) -> tuple[Array, Array]:
        """The first two moments of the summed rewards, over any effects of individuals."""
        dimensions = len(rates._design.effects.dimensions)
        if not dimensions:
            return self._moments(rates, offspring, None)
        rule = gauss_hermite(dimensions, 64 if dimensions == 1 else None)
        found = jax.lax.map(lambda z: self._moments(rates, offspring, z), rule.nodes)
        return jax.tree.map(lambda x: np.exp(rule.log_weights) @ x, found)

    def _moments(
        self, rates: Rates, offspring: OffspringByState, normals: Array | None
    ) -> tuple[Array, Array]:
        """Backwards from an open-ended last age."""
        used = {name for step in rates._design.model._steps for name in step.variables}
        by_age = any(map(callable, offspring.values())) if isinstance(offspring, Mapping) else False
        n = self.horizon + 1 if by_age or "age" in used else 1
        ages = (self._first_age(rates) if n > 1 else 0) + np.arange(n)
        # Without ages in the data, a formula's count from 0 and those of fitness from 1.
        own = ages + (rates._design.data.age is None)
        moves, (mean, square), start = self.schedule(rates, offspring, normals, ages, own)

        def earlier(later: tuple[Array, Array], x: tuple[Array, Any, Any]) -> Any:
            ahead = x[0] @ later[0]
            return (x[1] + ahead, x[2] + 2 * x[1] * ahead + x[0] @ later[1]), None

        staying = jnp.eye(len(start)) - moves[-1]
        first = jnp.linalg.solve(staying, mean[-1])
        second = jnp.linalg.solve(staying, square[-1] + 2 * mean[-1] * (moves[-1] @ first))
        steps = (moves[:-1], mean[:-1], square[:-1])
        first, second = jax.lax.scan(earlier, (first, second), steps, reverse=True)[0]
        return start @ first, start @ second

    def schedule(
        self,
        rates: Rates,
        offspring: OffspringByState,
        normals: Array | None,
        ages: Float[np.ndarray, " age"],
        own_ages: Float[np.ndarray, " age"],
    ) -> tuple[Float[Array, "age from to"], list[np.ndarray], Float[Array, " from"]]:
        """Among the live states: the moves, two moments of offspring, and the start.

        Formulas see `ages`, and functions for offspring see `own_ages`.
        """
        structure, data = rates._design.model._structure, rates._design.data
        alive = np.flatnonzero(structure.alive)
        known = {name for step in rates._design.model._steps for name in step.variables}
        known |= {"age", "time", *structure.variables}
        known |= {*data.covariates, *data.occasion_covariates, *data.time_varying}
        if unknown := [name for name in self.values if name not in known]:
            raise ModelError(
                f"There is no variable {unknown[0]!r}. {choices(unknown[0], sorted(known))}"
            )
        contexts = [{"age": float(age), "time": self.values.get("time")} for age in own_ages]
        amounts, chances = (
            x[1:, structure.shown[alive]] for x in litter_table(offspring, rates.states, contexts)
        )
        moves = self._product(rates, "transition", ages, normals)[:, : len(alive), : len(alive)]
        return (
            jnp.broadcast_to(moves, (len(ages), *moves.shape[1:])),
            [(chances * amounts**power).sum(axis=-1) for power in (1, 2)],
            self._start(rates, ages[:1], normals)[: len(alive)],
        )

    def _first_age(self, rates: Rates) -> float:
        given = rates._design.data.age
        if "age" not in self.values and given is not None and np.ptp(given):
            raise ModelError(
                "The animals were first caught at several ages. Give the newcomer's age=."
            )
        return float(self.values.get("age", 0 if given is None else given[0]))

    def _matrix(
        self, rates: Rates, step: BuiltStep, ages: np.ndarray, normals: Array | None
    ) -> Float[Array, "#age from to"]:
        if step.internal:
            return jnp.asarray(step.pattern.support[None], float)
        ages = ages + step.capture if "age" in step.variables else ages[:1]
        ages = ages if self.extrapolate else np.minimum(ages, rates._design.step(step.name).oldest)
        own = {key: as_column(step.of_rows[key]) for key in step.row_keys}
        if step.keys[1]:
            own[step.keys[1]] = as_column(step.of_cells[step.keys[1]])[:, -1]
        n = len(step.pattern.rows)
        given = {k: x for k, x in self.values.items() if k not in step.own_variables}
        given |= {"age": np.repeat(ages, n)} | {k: np.tile(x, len(ages)) for k, x in own.items()}
        cells = rates._rows(step.name, given, normals)
        return whole_matrix(step.pattern, cells.reshape(len(ages), n, -1))

    def _product(
        self, rates: Rates, chain: Chain, ages: np.ndarray, normals: Array | None
    ) -> Array:
        steps = rates._design.model._structure.chain(chain)
        return reduce(jnp.matmul, [self._matrix(rates, s, ages, normals) for s in steps])

    def _start(
        self, rates: Rates, age: np.ndarray, normals: Array | None
    ) -> Float[Array, " hidden"]:
        structure, states, values = rates._design.model._structure, rates.states, dict(self.values)
        if structure.conditioned and "state" not in values:
            seen = structure.support("event")[:, 1:].any(axis=1) & structure.alive
            if len(set(structure.shown[seen])) > 1:
                raise ModelError(
                    f"The first state is conditioned on. Give one, as in state={states[0]!r}."
                )
            values["state"] = states[structure.shown[seen.argmax()]]
        allowed = structure.alive
        for name in [name for name in structure.variables if name in values]:
            known, value = as_column(structure.variables[name]), values[name]
            if structure.changing and name == structure.changing.name:
                if not structure.changing.grid[0] <= value <= structure.changing.grid[1]:
                    raise ModelError(f"{name}={value!r} is outside its grid. Give one inside.")
                value = known[np.abs(known - value).argmin()]
            if not (allowed := allowed & [label(x) == label(value) for x in known]).any():
                raise ModelError(f"There is no {name} {label(value)!r}. {choices(value, known)}")
        if allowed.sum() == 1:
            return jnp.asarray(allowed, float)
        weights = self._product(rates, "initial", age, normals)[0].sum(axis=0) * allowed
        return weights / weights.sum()
