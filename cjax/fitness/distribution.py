"""Exact distributions of counts for a whole data set, by the counting algorithm."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from .._compile import outermost
from .._errors import ModelError
from .._tables import padded_size
from .._threads import first_alone
from ..hmm.counting import convolved_counts, listed_counts
from ..hmm.filtering import forward
from ..inference.results import Result
from ..models.arrays import Animals, blocks_of
from ..models.design import Design
from ..models.tables import StepTable, tables_of
from .future import check_horizon, completed
from .offspring import Offspring, OffspringByState
from .parameters import parameter_draws, require_result
from .paths import distinct_rows, impossible, is_little

Thetas = Float[np.ndarray, "draw coefficient"]
Found = tuple[Float[np.ndarray, "history count"], Float[np.ndarray, " history"]]

_MOST_CONVOLVED = 8
_MOST_COUNTS = 100_000
# Each length of life compiles anew, which only large data repay.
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
    rewards = litters.values.astype(int), litters.chances, litters.contexts
    return count_table(litters.design, thetas, *rewards, rows)


def count_table(
    design: Design,
    thetas: Thetas,
    values: Int[np.ndarray, "context state outcome"],
    chances: Float[np.ndarray, "context state outcome"],
    contexts: Callable[[np.ndarray], Int[np.ndarray, "history occasion"]],
    only: np.ndarray | None = None,
) -> Found:
    """Each row's distribution of summed rewards, and its chance of being alive at the end."""
    merged, rows = distinct_rows(design) if only is None else (np.arange(len(only)), only)
    n_occasions, most = design.data.n_occasions, values.max(axis=(1, 2))
    largest = int(most.max()) * n_occasions
    if largest > _MOST_COUNTS:
        raise ModelError(
            f"An animal could have {largest:,} offspring, too many to list. Count them in larger "
            "units, or use individual_fitness."
        )
    rewards: tuple[np.ndarray, ...] = values, chances
    if values.max() <= _MOST_CONVOLVED:
        each = values[..., None] == np.arange(values.max() + 1)
        rewards = ((each * chances[..., None]).sum(axis=-2),)
    tables, compiled = (
        jax.device_put(tables_of(design)),
        outermost(_counts, is_little(8 * len(thetas), design, rows), 5),
    )

    blocks = blocks_of(design, rows, 2**18 // (1 + largest // 512))
    table, alive = np.zeros((len(merged), largest + 1)), np.zeros(len(merged))
    places = rows if only is None else merged

    def count(k: int) -> int:
        # Rows come in order of first capture, so later blocks have shorter lives and fewer counts.
        block, length = blocks[k], n_occasions - int(design.data.first[blocks[k]].min())
        length = (
            min(n_occasions, padded_size(length, 8, 2)) if len(rows) > _MANY_ROWS else n_occasions
        )
        start, size = n_occasions - length, int(most.max()) * length + 1
        animals, context = Animals.of(design, block).since(start), contexts(block)[:, start:]
        found = jax.device_get(compiled(tables, animals, thetas, rewards, context, size))
        own = places[k * len(block) : (k + 1) * len(block)]
        table[own, :size], alive[own] = (array[: len(own)] for array in found)
        if (lost := np.isnan(found[0][:, 0])).any():
            raise impossible(design, block[lost].min())
        return int(np.flatnonzero(found[0].any(axis=0))[-1])

    highest = max(first_alone(count, range(len(blocks))))
    copies = np.flatnonzero(places[merged] != np.arange(len(merged)))
    table[copies], alive[copies] = table[places[merged[copies]]], alive[places[merged[copies]]]
    return table[:, : highest + 1], alive


def _counts(
    tables: tuple[StepTable, ...],
    animals: Animals,
    thetas: Array,
    rewards: tuple[Array, ...],
    context: Int[Array, "history occasion"],
    size: int,
) -> tuple[Float[Array, "history count"], Float[Array, " history"]]:
    kernel: Callable[..., Array] = convolved_counts if len(rewards) == 1 else listed_counts

    def one(arrays: tuple[Array, ...], context: Array) -> tuple[Array, Array]:
        counts = kernel(*arrays, *(table[context] for table in rewards), size)
        return counts, forward(*arrays).states[-1, :-1].sum()

    def add(sums: tuple[Array, Array], theta: Array) -> tuple[tuple[Array, Array], None]:
        return jax.tree.map(
            jnp.add, sums, jax.vmap(one)(animals.arrays(tables, theta), context)
        ), None

    zero = jnp.zeros((len(context), size)), jnp.zeros(len(context))
    counts, alive = jax.lax.scan(add, zero, thetas)[0]
    return counts / len(thetas), jnp.where(animals.followed[:, -1], alive / len(thetas), 0)
