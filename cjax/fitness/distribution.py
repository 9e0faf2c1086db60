"""Exact distributions of counts for a whole data set, by the counting algorithm."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from .._compile import outermost
from .._errors import ModelError
from .._threads import first_alone
from ..hmm.counting import convolved_counts, listed_counts
from ..hmm.filtering import forward
from ..inference.results import Result
from ..likelihood.flows import ScalarFlow
from ..likelihood.stepper import Stepper
from ..models.arrays import Animals, Arrays, blocks_of
from ..models.chains import Chains, mean_over_draws
from ..models.design import Design
from . import structured
from .future import check_horizon, completed
from .lanes import Counter, Lanes, cohort_blocks
from .offspring import Offspring, OffspringByState
from .parameters import parameter_draws, require_result
from .paths import distinct_rows, impossible, is_little

Thetas = Float[np.ndarray, "draw coefficient"]
Contexts = Callable[[np.ndarray], Int[np.ndarray, "#history #occasion"]]
Found = tuple[Float[np.ndarray, "history count"], Float[np.ndarray, " history"]]

_MOST_CONVOLVED = 8
_MOST_COUNTS = 100_000
_MANY_ROWS = 2**14


def lrs_distribution(
    result: Result,
    offspring: OffspringByState,
    *,
    complete: bool | int = False,
    draws: int | None = None,
) -> pd.DataFrame:
    """For each row, the probability of 0, 1, 2, ... offspring. No path is sampled.

    It is the mean over `draws` evenly spaced draws, by default up to 500. The other arguments are
    as for `individual_fitness`.
    """
    require_result(result)
    design = completed(result._design, complete)
    litters = Offspring.of(design, offspring)
    table, alive = offspring_counts(litters, parameter_draws(result, draws, 500)[0])
    check_horizon(design, alive)
    columns = pd.RangeIndex(table.shape[1], name="lrs")
    return pd.DataFrame(table, design.data.ids, columns, copy=False)


def offspring_counts(litters: Offspring, thetas: Thetas, rows: np.ndarray | None = None) -> Found:
    litters.require_whole()
    rewards = litters.values.astype(int), litters.chances, litters.compact_contexts
    return count_table(litters.design, thetas, *rewards, rows)


def count_table(
    design: Design,
    thetas: Thetas,
    values: Int[np.ndarray, "context state outcome"],
    chances: Float[np.ndarray, "context state outcome"],
    contexts: Contexts,
    only: np.ndarray | None = None,
) -> Found:
    """Each row's distribution of summed rewards, and its chance of being alive at the end.

    Context 0 gives no reward, and holds wherever an animal is not followed.
    """
    merged, rows = _merged(design) if only is None else (np.arange(len(only)), only)
    largest = int(values.max()) * design.data.n_occasions
    if largest > _MOST_COUNTS:
        raise ModelError(
            f"An animal could have {largest:,} offspring, too many to list. Count them in larger "
            "units, or use individual_fitness."
        )
    blocks, count_block = _counter(design, thetas, values, chances, contexts, rows)
    table, alive = np.empty((len(merged), largest + 1)), np.empty(len(merged))
    places = rows if only is None else merged

    def count(block: Int[np.ndarray, "block lane"]) -> int:
        counts, lives = jax.device_get(count_block(rows[block]))
        table[places[block]], alive[places[block]] = counts.swapaxes(1, 2), lives
        totals = np.einsum("bcl->c", counts)
        if not np.isfinite(totals).all():
            raise impossible(design, rows[block][~np.isfinite(counts).all(axis=1)].min())
        return int(np.flatnonzero(totals)[-1])

    highest = max(first_alone(count, blocks))
    copies = np.flatnonzero(places[merged] != np.arange(len(merged)))
    table[copies], alive[copies] = table[places[merged[copies]]], alive[places[merged[copies]]]
    return table[:, : highest + 1], alive


def _merged(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """As `distinct_rows`, without the search where a covariate tells every row apart."""
    if all(len(step.grid.animals) < len(design.data) for step in design.steps):
        return distinct_rows(design)
    rows = np.argsort(design.data.first.astype(np.int16), stable=True)
    merged = np.empty_like(rows)
    merged[rows] = np.arange(len(rows))
    return merged, rows


def _counter(
    design: Design,
    thetas: Thetas,
    values: np.ndarray,
    chances: np.ndarray,
    contexts: Contexts,
    rows: np.ndarray,
) -> tuple[list[np.ndarray], Callable[[np.ndarray], Any]]:
    """Blocks of positions in `rows`, and what counts them. Rows are in order of first capture."""
    chains, structure = Chains.of(design), design.model._structure
    stepper = Stepper(chains.tables, tuple(structure.visible.tolist()))
    size = int(values.max()) * design.data.n_occasions + 1
    small = len(rows) < _MANY_ROWS and is_little(8 * len(thetas), design, rows)
    rewards: tuple[np.ndarray, ...] = values, chances
    if values.max() <= _MOST_CONVOLVED:
        each = values[..., None] == np.arange(values.max() + 1)
        rewards = ((each * chances[..., None]).sum(axis=-2),)
    if len(rewards) == 1 and isinstance(stepper.flow, ScalarFlow) and not design.effects.own:
        thetas = design.effects.map(thetas) if design.effects.blocks else thetas
        counter = Counter.of(design, stepper, rewards[0], not small)
        compiled = partial(outermost(Counter.__call__, small), jax.device_put(counter))
        blocks = cohort_blocks(design.data.first[rows], size)
        return blocks, lambda b: compiled(Lanes.of(design, b, contexts(b.ravel())), thetas)

    if len(rewards) == 1 and not design.effects.own:
        thetas = design.effects.map(thetas) if design.effects.blocks else thetas

        def by_steps(block: np.ndarray) -> Any:
            given = structured.animals_of(design, block[0]), thetas, rewards[0], contexts(block[0])
            found = outermost(_by_steps, small, 6)(stepper, *given, structure.alive, size)
            return np.asarray(found[0]).T[None], np.asarray(found[1])[None]

        blocks = blocks_of(design, np.arange(len(rows)), 2**20 // size, matrices=False)
        return [block[None] for block in blocks], by_steps

    def count(block: np.ndarray) -> Any:
        given = (
            Animals.personal(design, block[0]),
            thetas,
            rewards,
            contexts(block[0]),
            structure.alive,
        )
        counts, alive = jax.device_get(outermost(_counts, small, 6)(chains, *given, size))
        return counts.T[None], alive[None]

    blocks = blocks_of(design, np.arange(len(rows)), 2**18 // (1 + size // 512))
    return [block[None] for block in blocks], count


def _by_steps(
    stepper: Stepper,
    animals: Animals,
    thetas: Array,
    rewards: Array,
    context: Array,
    lives: Array,
    size: int,
) -> tuple[Float[Array, "history count"], Float[Array, " history"]]:
    own = rewards[jnp.where(animals.followed, context, 0)]
    counts, last = mean_over_draws(
        lambda x: structured.counts(stepper, x, animals, own, size), thetas
    )
    return counts, jnp.where(animals.followed[:, -1], last @ lives.astype(last.dtype), 0)


def _counts(
    chains: Chains,
    animals: Animals,
    thetas: Array,
    rewards: tuple[Array, ...],
    context: Int[Array, "#history #occasion"],
    lives: Bool[Array, " hidden"],
    size: int,
) -> tuple[Float[Array, "history count"], Float[Array, " history"]]:
    kernel: Callable[..., Array] = convolved_counts if len(rewards) == 1 else listed_counts
    context = jnp.where(animals.followed, context, 0)

    def one(arrays: Arrays, context: Array) -> tuple[Array, Array]:
        counts = kernel(*arrays, *(table[context] for table in rewards), size)
        return counts, jnp.where(lives, forward(*arrays).states[-1], 0).sum()

    def of_draw(theta: Array) -> tuple[Array, Array]:
        return chains.mean(lambda arrays: jax.vmap(one)(arrays, context), animals, theta)

    counts, alive = mean_over_draws(of_draw, thetas)
    return counts, jnp.where(animals.followed[:, -1], alive, 0)
