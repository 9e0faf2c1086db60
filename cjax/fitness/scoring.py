"""From sampled paths to lives, and from lives to metrics: the built-in three and the user's own."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._errors import ModelError, choices
from .._vectors import choose
from .groups import SUFFIXES
from .metrics import Life, growth_rate, lifetime_contribution, lifetime_reproductive_success
from .offspring import Offspring, ages
from .paths import Herd

METRICS = ("lrs", "lambda_ind", "lic")

Metric = Callable[[Life], Any]
# Each metric's name, its function unless it is built in, and whether that takes all the lives.
Chosen = tuple[tuple[str, Metric | None, bool], ...]


def choose_metrics(
    names: Sequence[str], of_life: Mapping[str, Metric], of_lives: Mapping[str, Metric]
) -> Chosen:
    for name in names:
        if name not in METRICS:
            raise ModelError(
                f"There is no metric {name!r}. {choices(name, METRICS)} Your own go in of_life=."
            )
    chosen: list[tuple[str, Metric | None, bool]] = [(name, None, False) for name in names]
    for own, joint in ((of_life, False), (of_lives, True)):
        if not isinstance(own, Mapping) or not all(map(callable, own.values())):
            raise ModelError("Give your own metrics by name, as in of_life={'name': function}.")
        for name, function in own.items():
            taken = {f"{other}{suffix}" for other, *_ in chosen for suffix in SUFFIXES}
            taken |= {*METRICS, "id", "count", "offspring_seen", "alive_at_end"}
            if not isinstance(name, str) or taken & {name + suffix for suffix in SUFFIXES}:
                raise ModelError(f"A metric cannot be named {name!r}. Give it another name.")
            # A new function each time, or JAX would reuse a trace whose globals have changed.
            chosen.append((name, lambda life, f=function: f(life), joint))  # type: ignore[misc]
    return tuple(chosen)


class Scorer(eqx.Module):
    values: Float[Array, "context state outcome"]
    chances: Float[Array, "context state outcome"]
    context: Int[Array, "animal occasion"]
    age: Float[Array, "animal occasion"]
    followed: Bool[Array, "animal occasion"]
    weights: Float[Array, " animal"]
    covariates: dict[str, Float[Array, " animal"]]
    shown: Int[Array, " hidden"]
    alive: Bool[Array, " hidden"]
    sex_ratio: Float[Array, ""]
    population: Float[Array, " occasion"] | None
    chosen: Chosen = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        litters: Offspring,
        herd: Herd,
        chosen: Chosen,
        sex_ratio: float,
        population: np.ndarray | None,
    ) -> "Scorer":
        data, rows = litters.design.data, herd.rows
        end = np.minimum(data._end[rows, None], data.n_occasions - 1 - litters.design.future)
        numeric = data.covariates.select_dtypes(["number", "bool"])
        covariates = {k: x.to_numpy(float, na_value=np.nan)[rows] for k, x in numeric.items()}
        where = litters.contexts(rows), ages(data, rows), np.arange(data.n_occasions) < end
        arrays: tuple[Any, ...] = (
            litters.values,
            litters.chances,
            *where,
            herd.weights,
            covariates,
        )
        structure = litters.design.model._structure
        arrays += (structure.shown.astype(np.int32), structure.alive)
        return cls(*jax.device_put((*arrays, sex_ratio, population)), chosen)  # type: ignore[call-arg]

    def __call__(self, paths: Array, random: Array | None) -> dict[str, Float[Array, " animal"]]:
        # The last hidden state is dead, and has no offspring.
        state = jnp.where(paths < 0, len(self.shown) - 1, paths)
        outcome: Array | int = 0
        if random is not None:
            outcome = jax.vmap(jax.vmap(choose))(self.chances[self.context, state], random)
        young = self.values[self.context, state, outcome]
        known = self.age, self.followed, self.weights, self.covariates
        lives = Life(jnp.where(paths < 0, -1, self.shown[state]), self.alive[state], young, *known)
        built_in = {
            "lrs": lambda: jax.vmap(lifetime_reproductive_success)(lives),
            "lambda_ind": lambda: jax.vmap(growth_rate)(self.sex_ratio * young, self.age),
            "lic": lambda: lifetime_contribution(lives, self.population),
        }
        return {
            name: built_in[name]() if function is None else _own(name, function, joint, lives)
            for name, function, joint in self.chosen
        }


def _own(name: str, function: Metric, joint: bool, lives: Life) -> Float[Array, " animal"]:
    expected = lives.weight.shape if joint else ()

    def checked(life: Life) -> Array:
        value = function(life)
        numeric = isinstance(value, jax.Array | np.ndarray | np.generic | int | float)
        if not numeric or np.shape(value) != expected:
            found = f"shape {np.shape(value)}" if numeric else f"a {type(value).__name__}"
            wanted = f"one number for each animal, of shape {expected}" if joint else "one number"
            raise ModelError(f"The metric {name!r} returned {found}. Return {wanted}.")
        return jnp.asarray(value).astype(lives.age.dtype)

    return checked(lives) if joint else jax.vmap(checked)(lives)


def score_chunk(scorer: Scorer, paths: Array, random: Array | None) -> dict[str, Array]:
    return jax.lax.map(lambda inputs: scorer(*inputs), (paths, random))
