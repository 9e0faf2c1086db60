"""`individual_fitness`: each animal's fitness, over sampled parameters and paths."""

from collections.abc import Mapping, Sequence

import numpy as np

from .._compile import outermost
from .._errors import DataError, ModelError, whole_number
from ..data import Histories
from ..inference.results import Result, tails
from .future import check_horizon, completed
from .offspring import Offspring, OffspringByState, check_sex_ratio, too_young
from .parameters import parameter_draws, require_result
from .paths import Herd, is_little, over_paths, uniforms
from .scoring import METRICS, Metric, Scorer, choose_metrics, score_chunk
from .summary import Fitness

# The draws x animals that are kept of each metric, unless the user asks for more draws.
_MOST_VALUES = 20_000_000


def individual_fitness(
    result: Result,
    offspring: OffspringByState,
    *,
    metrics: Sequence[str] = METRICS,
    of_life: Mapping[str, Metric] | None = None,
    of_lives: Mapping[str, Metric] | None = None,
    complete: bool | int = False,
    draws: int | None = None,
    sex_ratio: float = 0.5,
    population_sizes: Sequence[float] | np.ndarray | None = None,
    level: float = 0.95,
    seed: int = 0,
) -> Fitness:
    """Each animal's fitness, with the uncertainty of its path and of the parameters.

    Args:
        result: A `Posterior`, `Draws` or a `Fit`.
        offspring: The offspring of each state that has any, as in `{"B1": 1, "B2": 2}`. In
            place of a number may stand chances, as in `{1: 0.7, 2: 0.3}`, or a function of `age`,
            `time` or both that returns either.
        metrics: Which of "lrs" (lifetime reproductive success), "lambda_ind" (individual growth
            rate) and "lic" (lifetime contribution to population growth) to compute.
        of_life: Your own metrics, by name: JAX functions from one animal's `Life` to a number.
        of_lives: The same, from all animals' `Life` to one number for each.
        complete: Simulate the lives of the study's survivors onward, for 100 occasions or for the
            number given. LIC stays that of the study.
        draws: Paths for each animal. By default one for each draw, and at least 1,000; fewer for
            very many animals.
        sex_ratio: The share of offspring that count in `lambda_ind`.
        population_sizes: The population's size at each occasion, for `lic`. By default it is the
            number of marked animals alive.
        level: The probability within the intervals.
        seed: The same seed gives the same paths.
    """
    require_result(result)
    study, ends, seed = result.data, tails(level), whole_number("seed", seed, 0)
    design = completed(result._design, complete)
    data, litters = design.data, Offspring.of(design, offspring)
    population = _population(population_sizes, study)
    names = (metrics,) if isinstance(metrics, str) else tuple(dict.fromkeys(metrics))
    chosen = choose_metrics(names, of_life or {}, of_lives or {})
    herd = Herd.of(design, "LIC" if "lic" in names else next(iter(of_lives or ()), None))
    rows = herd.rows
    affordable = max(100, _MOST_VALUES // len(rows))
    thetas, notes = parameter_draws(result, draws, affordable)
    n = draws or min(max(1000, len(thetas)), affordable)
    thetas = thetas[np.arange(n) * len(thetas) // n]

    scorer = Scorer.of(litters, herd, chosen, check_sex_ratio(sex_ratio), population)
    compiled = outermost(score_chunk, is_little(n, design, rows))
    values = {name: np.empty((n, len(rows))) for name, *_ in chosen}

    def score(paths: np.ndarray, chunk: range) -> np.ndarray:
        random = None
        if litters.values.shape[-1] > 1:
            random = uniforms((seed, 1), chunk, len(paths), (len(rows), data.n_occasions))
        for name, found in compiled(scorer, paths, random).items():
            values[name][chunk.start : chunk.stop] = np.asarray(found)[: len(chunk)]
        last = paths[: len(chunk), :, [study.n_occasions - 1, -1]]
        return ((last >= 0) & design.model._structure.alive[last]).sum(axis=0)

    alive = sum(over_paths(score, design, rows, thetas, seed), np.zeros((len(rows), 2))) / n
    for name, found in values.items():
        if (wrong := ~np.isfinite(found).all(axis=0)).any():
            if name in names:
                raise too_young(data, rows[wrong].min())
            raise ModelError(
                f"{data._place(rows[wrong].min())}: the metric {name!r} is not finite for a path. "
                "Give every path a number, with jax.numpy.where."
            )
    notes += check_horizon(design, alive[:, 1])
    if "lic" in names and population is None:
        notes += ("LIC measures each animal against the marked animals, not the whole population.",)
    return Fitness.of(study, herd, values, litters.seen(), alive[:, 0], ends, notes)


def _population(sizes: Sequence[float] | np.ndarray | None, data: Histories) -> np.ndarray | None:
    if sizes is None:
        return None
    values, n = np.asarray(sizes, float), data.n_occasions
    if values.shape not in ((n,), (n - 1,)):
        raise DataError(f"population_sizes has shape {values.shape}. Give {n}, one an occasion.")
    t = np.arange(n - 1)
    known = data.counts @ ((t >= data.first[:, None]) & (t <= data.last[:, None]))
    if (
        wrong := ~(values[: n - 1] >= np.maximum(known, 2 * (known > 0)))
        | np.isinf(values[: n - 1])
    ).any():
        k = int(np.argmax(wrong))
        raise DataError(
            f"population_sizes is {values[k]:g} on occasion {data.occasions[k]}, when {known[k]:g} "
            "marked animals are known to be alive. Give the size of the whole population, at "
            "least 2."
        )
    return np.append(values[: n - 1], 0.0)
