"""`individual_fitness`: each animal's fitness, over sampled parameters and paths."""

from collections.abc import Sequence
from numbers import Real

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._compile import outermost
from .._errors import DataError, ModelError, choices, whole_number
from .._vectors import choose
from ..data import Histories
from ..inference import Posterior
from ..inference.results import Result, tails
from .metrics import Life, growth_rate, lifetime_contribution, lifetime_reproductive_success
from .offspring import Offspring, OffspringByState, ages
from .parameters import parameter_draws, require_result
from .paths import Herd, is_little, over_paths, uniforms
from .summary import Fitness

METRICS = ("lrs", "lambda_ind", "lic")
# The draws x animals that are kept of each metric, unless the user asks for more draws.
_MOST_VALUES = 20_000_000


def individual_fitness(
    result: Result,
    offspring: OffspringByState,
    *,
    metrics: Sequence[str] = METRICS,
    draws: int | None = None,
    sex_ratio: float = 0.5,
    population_sizes: Sequence[float] | np.ndarray | None = None,
    level: float = 0.95,
    seed: int = 0,
) -> Fitness:
    """Each animal's fitness, with the uncertainty of its path and of the parameters.

    Args:
        result: A `Posterior`, or a `Fit`.
        offspring: The offspring of each state that has any, as in `{"B1": 1, "B2": 2}`.
        metrics: Which of "lrs" (lifetime reproductive success), "lambda_ind" (individual growth
            rate) and "lic" (lifetime contribution to population growth) to compute.
        draws: Paths for each animal. By default one for each posterior draw, or 1,000 from a
            `Fit`; fewer for very many animals.
        sex_ratio: The share of offspring that count in `lambda_ind`.
        population_sizes: The population's size at each occasion, for `lic`. By default it is the
            number of marked animals alive.
        level: The probability within the intervals.
        seed: The same seed gives the same paths.
    """
    require_result(result)
    design, ends = result._design, tails(level)
    names = _metric_names(metrics)
    if not isinstance(sex_ratio, Real) or not 0 < sex_ratio <= 1:
        raise ModelError(f"sex_ratio={sex_ratio!r} is not valid. Give a share above 0, up to 1.")
    litters = Offspring.of(design, offspring)
    population = _population(population_sizes, design.data)
    herd = Herd.of(design, "LIC" if "lic" in names else None)
    seed = whole_number("seed", seed, 0)
    affordable = max(100, _MOST_VALUES // len(herd.rows))
    thetas, notes = parameter_draws(result, draws, affordable)
    n = len(thetas) if isinstance(result, Posterior) else draws or min(1000, affordable)
    thetas = thetas[np.arange(n) % len(thetas)]

    rows, data = herd.rows, design.data
    followed = np.arange(data.n_occasions) < data._end[rows, None]
    arrays = litters.values, litters.chances, litters.contexts(rows), ages(data, rows), followed
    scorer = _Scorer(*jax.device_put((*arrays, herd.weights, sex_ratio, population)), names)
    values = {name: np.empty((n, len(rows))) for name in names}

    compiled = outermost(_score, is_little(n, design, rows))

    def score(paths: np.ndarray, chunk: range) -> np.ndarray:
        random = None
        if litters.values.shape[-1] > 1:
            random = uniforms((seed, 1), chunk, len(paths), (len(rows), data.n_occasions))
        for name, found in compiled(scorer, paths, random).items():
            values[name][chunk.start : chunk.stop] = np.asarray(found)[: len(chunk)]
        last = paths[: len(chunk), :, -1]
        return ((last >= 0) & (last < len(design.model.states))).sum(axis=0)

    alive = sum(over_paths(score, design, rows, thetas, seed), np.zeros(len(rows)))
    if "lambda_ind" in values and np.isnan(values["lambda_ind"]).any():
        row = rows[np.isnan(values["lambda_ind"]).any(axis=0)].min()
        raise DataError(
            f"{data._place(row)}: the animal may have offspring at age 0, where its growth rate "
            "is not defined. Give ages from 1, or leave it out with metrics=['lrs', 'lic']."
        )
    if "lic" in names and population is None:
        notes += ("LIC measures each animal against the marked animals, not the whole population.",)
    return Fitness.of(data, herd, values, litters.seen(), alive / n, ends, notes)


class _Scorer(eqx.Module):
    values: Float[Array, "context state outcome"]
    chances: Float[Array, "context state outcome"]
    context: Int[Array, "animal occasion"]
    age: Float[Array, "animal occasion"]
    followed: Bool[Array, "animal occasion"]
    weights: Float[Array, " animal"]
    sex_ratio: Float[Array, ""]
    population: Float[Array, " occasion"] | None
    names: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, paths: Array, random: Array | None) -> dict[str, Float[Array, " animal"]]:
        dead = self.values.shape[1] - 1
        state = jnp.where(paths < 0, dead, paths)
        outcome: Array | int = 0
        if random is not None:
            outcome = jax.vmap(jax.vmap(choose))(self.chances[self.context, state], random)
        young = self.values[self.context, state, outcome]
        lives = Life(paths, state < dead, young, self.age, self.followed, self.weights)
        known = {
            "lrs": lambda: jax.vmap(lifetime_reproductive_success)(lives),
            "lambda_ind": lambda: jax.vmap(growth_rate)(self.sex_ratio * young, self.age),
            "lic": lambda: lifetime_contribution(lives, self.population),
        }
        return {name: known[name]() for name in self.names}


def _score(scorer: _Scorer, paths: Array, random: Array | None) -> dict[str, Array]:
    return jax.lax.map(lambda inputs: scorer(*inputs), (paths, random))


def _metric_names(metrics: Sequence[str]) -> tuple[str, ...]:
    names = (metrics,) if isinstance(metrics, str) else tuple(dict.fromkeys(metrics))
    for name in names:
        if name not in METRICS:
            raise ModelError(f"There is no metric {name!r}. {choices(name, METRICS)}")
    return names


def _population(sizes: Sequence[float] | np.ndarray | None, data: Histories) -> np.ndarray | None:
    if sizes is None:
        return None
    values, n = np.asarray(sizes, float), data.n_occasions
    if values.shape not in ((n,), (n - 1,)):
        raise DataError(f"population_sizes has shape {values.shape}. Give {n}, one an occasion.")
    t = np.arange(n - 1)
    known = data.counts @ ((t >= data.first[:, None]) & (t <= data.last[:, None]))
    if (wrong := ~(values[: n - 1] >= known) | np.isinf(values[: n - 1])).any():
        k = int(np.argmax(wrong))
        raise DataError(
            f"population_sizes is {values[k]:g} on occasion {data.occasions[k]}, when {known[k]:g} "
            "marked animals are known to be alive. Give the size of the whole population."
        )
    return np.append(values[: n - 1], 0.0)
