"""`BridgedModel`: a projection model whose adult rates come from encounter histories."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._errors import ModelError, whole_number
from ..fitness.offspring import OffspringByState, check_sex_ratio
from ..fitness.parameters import caution, require_result
from ..formulas.variables import as_column
from ..inference import Fit
from ..inference.resampling import normal_draws
from ..inference.results import Result
from ..models.quadrature import gauss_hermite
from ..sensitivity.newcomer import Newcomer
from ..sensitivity.of_rates import OfRates, Rates
from .cycles import Cycle, Parameters, as_limit, as_parameters
from .projection import Projection
from .vitals import shift

_NORMALS, _SHARED = "the animal's normals", "normals of shared effects"


@dataclass(frozen=True, eq=False, kw_only=True)
class _Bridged(Cycle):
    result: Result
    adults: Callable[[Array, Array | None], tuple[Array, Array, Array]]
    first_age: int

    @property
    def rate_names(self) -> tuple[str, ...]:
        return "survival", "recruitment"

    @property
    def estimates(self) -> dict[str, np.ndarray]:
        return self._named(self.result._point)

    def _named(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        n, size = self.result.n_parameters, self.result._design.size
        named = {name: theta[..., k] for k, name in enumerate(self.result.names)}
        return named | ({_SHARED: theta[..., n:size]} if size > n else {})

    def draws(self, n: int, random: np.random.Generator) -> dict[str, np.ndarray]:
        if isinstance(self.result, Fit):
            return self._named(normal_draws(self.result, n, random))
        flat = self.result._some(10**9)
        return self._named(random.choice(flat, n, replace=n > len(flat)))

    def rates(self, parameters: Parameters, shifts: Mapping[str, Array]) -> dict[str, Array]:
        theta = jnp.hstack([jnp.zeros(0), *(parameters[name] for name in self.estimates)])
        theta = jnp.pad(theta, (0, self.result._design.length - len(theta)))
        moves, offspring, start = self.adults(theta, shifts.get(_NORMALS))
        yearly = parameters["juvenile_survival"]
        if not yearly.ndim:
            yearly = jnp.full(self.first_age, yearly ** (1 / self.first_age))
        # A juvenile already holds the state in which it will be first caught.
        waiting = yearly[1:, None, None] * jnp.eye(len(start))[None]
        births = jnp.pad(offspring, ((self.first_age - 1, 0), (0, 0)))
        births *= parameters["sex_ratio"] * yearly[0] * jnp.where(yearly[0] <= 1, 1, jnp.nan)
        found = {
            "survival": jnp.concatenate([waiting, moves.swapaxes(1, 2)]),
            "recruitment": start[None, :, None] * births[:, None],
        }
        return {name: shift(name, x, shifts.get(name)) for name, x in found.items()}


class BridgedModel(Projection):
    """A model by age and state, from a capture-recapture `Fit` or `Posterior`.

    Offspring are aged 0 at the occasion when they are counted. Those that live to the age of first
    capture enter the states as `initial` has it, and then follow the fitted survival and
    transitions. The parameters are the result's coefficients, `juvenile_survival` and `sex_ratio`.
    Hidden classes are stages, and individual effects are classes; neither is inherited.

    Args:
        offspring: Of both sexes, for each state, as in `individual_fitness`.
        juvenile_survival: What the histories cannot tell: the chance of living from age 0 to the
            age of first capture, or a list with the chance for each of those years.
        sex_ratio: The share of daughters.
        new: One value for each other variable that the rates use, such as `time` or `mass`. `age`
            and `state` are those at first capture.
        oldest: The open-ended last age; by default, the oldest at which the data estimate a rate.
        max_iterations: The limit on the search for the growth rate.
    """

    def __init__(
        self,
        result: Result,
        offspring: OffspringByState,
        *,
        juvenile_survival: Any = None,
        sex_ratio: float = 0.5,
        new: Mapping[str, Any] | None = None,
        oldest: int | None = None,
        max_iterations: int | None = None,
    ) -> None:
        require_result(result)
        design, values = result._design, dict(new or {})
        first = _first_age(result, values)
        given = as_parameters(
            {"juvenile_survival": np.nan if juvenile_survival is None else juvenile_survival}
        )
        young = given["juvenile_survival"]
        if young.shape not in ((), (first,)) or (
            isinstance(young, np.ndarray) and not ((young > 0) & (young <= 1)).all()
        ):
            raise ModelError(
                f"The histories begin at age {first}, so they cannot tell how many offspring reach "
                f"it. Give juvenile_survival=, as one probability above 0, or {first} yearly ones."
            )
        caution(result)
        # Without ages in the data, a formula's count from 0 at first capture.
        lag = first * (design.data.age is None)
        values["age"] = first - lag
        limits = [s.oldest + lag for s in design.steps if "age" in s.step.variables]
        if any(map(callable, offspring.values() if isinstance(offspring, Mapping) else ())):
            limits.append(first + design.data.n_occasions)
        last = (
            int(np.ceil(max([first, *limits])))
            if oldest is None
            else whole_number("oldest", oldest, first)
        )
        newcomer, ages = Newcomer(values, 1, False), np.arange(first, last + 1)
        dimensions = len(design.effects.dimensions)

        def schedule(rates: Rates, normals: Array | None) -> tuple[Array, Array, Array]:
            moves, (mean, _), start = newcomer.schedule(rates, offspring, normals, ages - lag, ages)
            return moves, jnp.asarray(mean), start

        recorded = OfRates(
            lambda rates: schedule(rates, jnp.zeros(dimensions) if dimensions else None)[2], design
        )
        cycle = _Bridged(
            ages=np.arange(1, last + 1),
            stages=_stages(result),
            max_iterations=as_limit(max_iterations),
            result=result,
            adults=lambda theta, normals: schedule(recorded.replayed(theta), normals),
            first_age=first,
        )
        self._begin(
            cycle,
            as_parameters({**cycle.estimates, **given, "sex_ratio": check_sex_ratio(sex_ratio)}),
        )
        if dimensions:
            rule = gauss_hermite(dimensions, (24, 12, 8)[dimensions - 1] if dimensions <= 3 else 3)
            self._shifts = {_NORMALS: jnp.asarray(rule.nodes)}
            self._mixing = jnp.tile(jnp.exp(rule.log_weights)[:, None], (1, len(rule.nodes)))


def _first_age(result: Result, values: Mapping[str, Any]) -> int:
    known = result.data.age
    if "age" not in values and (known is None or np.ptp(known)):
        raise ModelError(
            "The data give no single age at first capture, and a projection needs it. Give the age "
            "at which animals enter, as new={'age': 1}."
        )
    age = values["age"] if "age" in values else known[0]  # type: ignore[index]
    if age != int(age) or age < 1:
        raise ModelError(
            f"Animals enter at age {age:g}, and offspring are counted at age 0. Give a whole age "
            "of at least 1, as new={'age': 1}, with the survival until then as juvenile_survival."
        )
    return int(age)


def _stages(result: Result) -> tuple[str, ...]:
    structure = result.model._structure
    columns = {k: as_column(x)[structure.alive] for k, x in structure.variables.items()}
    names = [str(state) for state in columns["state"]]
    for key in ("mixture", structure.changing and structure.changing.name):
        if key in columns and len(set(columns[key])) > 1:
            names = [f"{name}, {key} {x:.4g}" for name, x in zip(names, columns[key], strict=True)]
    return tuple(names)
