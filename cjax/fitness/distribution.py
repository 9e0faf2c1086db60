"""`lrs_distribution`: the exact distribution of each animal's lifetime reproductive success."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from .._compile import outermost
from .._tables import distinct, padded_size
from ..hmm.counting import random_count_distribution
from ..inference.results import Result
from ..models.arrays import Animals, blocks_of
from ..models.tables import StepTable, tables_of
from .offspring import Offspring, OffspringByState
from .parameters import parameter_draws, require_result


def lrs_distribution(
    result: Result, offspring: OffspringByState, *, draws: int | None = None
) -> pd.DataFrame:
    """For each row, the probability of 0, 1, 2, ... offspring, by the counting algorithm.

    No path is sampled. From a `Posterior` it is the mean over `draws` evenly spaced draws, by
    default up to 500.
    """
    require_result(result)
    design = result._design
    litters = Offspring.of(design, offspring)
    litters.require_whole()
    thetas, _ = parameter_draws(result, draws, 500)
    values = litters.values.astype(int)
    pmf = ((values[..., None] == np.arange(values.max() + 1)) * litters.chances[..., None]).sum(-2)
    keys = [step.profile for step in design.steps]
    merged, rows = distinct(design.events, design.data.removed, litters.profile, *keys)
    size = padded_size(int(values.max(axis=(1, 2))[litters.contexts(rows)].sum(1).max()) + 1, 8, 4)
    tables = jax.device_put(tables_of(design))
    parts = [
        outermost(_counts, False, 5)(
            tables, Animals.of(design, b), thetas, pmf, litters.contexts(b), size
        )
        for b in blocks_of(design, rows, 2**17)
    ]
    table = np.concatenate(parts)[merged]
    table = table[:, : np.flatnonzero(table.any(axis=0))[-1] + 1]
    return pd.DataFrame(table, design.data.ids, pd.RangeIndex(table.shape[1], name="lrs"))


def _counts(
    tables: tuple[StepTable, ...],
    animals: Animals,
    thetas: Array,
    pmf: Array,
    context: Array,
    size: int,
) -> Float[Array, "history count"]:
    def add(total: Array, theta: Array) -> tuple[Array, None]:
        count = jax.vmap(random_count_distribution, (0, 0, 0, 0, None))
        return total + count(*animals.arrays(tables, theta), pmf[context], size), None

    return jax.lax.scan(add, jnp.zeros((len(context), size)), thetas)[0] / len(thetas)
