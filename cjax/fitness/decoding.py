"""`decode`: every animal's life, reconstructed exactly, as tidy frames."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from .._compile import outermost
from .._errors import ModelError
from .._threads import first_alone
from ..data import Histories
from ..hmm.expectations import conditional_moves, first_passage
from ..hmm.filtering import smooth_pairs
from ..hmm.viterbi import best_paths, k_best
from ..inference.results import Result
from ..inference.summaries import as_text, paragraphs
from ..models.arrays import Animals, blocks_of
from ..models.design import Design
from ..models.tables import StepTable, tables_of
from .distribution import count_table, offspring_counts
from .likely import LikelyPaths
from .offspring import Offspring, OffspringByState, ages
from .parameters import parameter_draws, require_result
from .paths import distinct_rows, impossible, is_little


class _Lives(NamedTuple):
    states: Float[Any, "history occasion state"]
    last_alive: Float[Any, "history occasion"]
    first_birth: Float[Any, "history occasion+1"]
    path: Any
    path_probability: Float[Any, " history"]


def decode(
    result: Result, offspring: OffspringByState | None = None, *, draws: int | None = None
) -> "Decoding":
    """Reconstruct each animal's life. No path is sampled, and each frame is made when first used.

    Args:
        result: A `Fit`, a `Posterior` or `Draws`.
        offspring: As for `individual_fitness`. The frames about reproduction need it.
        draws: How many evenly spaced draws to average over; by default up to 500.
    """
    require_result(result)
    design = result._design
    litters = None if offspring is None else Offspring.of(design, offspring)
    thetas, notes = parameter_draws(result, draws, 500)
    return Decoding(notes, design, thetas, litters)


@dataclass(frozen=True, eq=False, repr=False)
class Decoding:
    """Reconstructed lives. Long frames have the column `id`, and leave out what is impossible.

    Ages are the data's where given, and otherwise count from 1 at first capture.
    """

    notes: tuple[str, ...]
    _design: Design
    _thetas: Float[np.ndarray, "draw coefficient"]
    _litters: Offspring | None

    @cached_property
    def table(self) -> pd.DataFrame:
        """One row for each row of the data, with the means of the distributions.

        `first_reproduction` is the mean age given that the animal `reproduced` at all.
        """
        data, lives = self._data, self._lives
        names = np.array(self._design.model._all_states, object)[lives.path]
        columns: dict[str, Any] = {
            "count": data.counts,
            "best_path": [" ".join(p[f]) for p, f in zip(names, self._followed, strict=True)],
            "best_path_probability": lives.path_probability,
            "lifespan": (lives.last_alive * self._ages).sum(axis=1),
            "alive_at_end": lives.last_alive[:, -1],
        }
        if self._litters is not None:
            births = lives.first_birth[:, :-1]
            bred = births.sum(axis=1)
            means = self._litters.means[self._litters.contexts(np.arange(len(data)))]
            columns |= {
                "offspring_seen": self._litters.seen(),
                "lrs": (lives.states * means).sum(axis=(1, 2)),
                "reproduced": bred,
                "first_reproduction": (births * self._ages).sum(axis=1)
                / np.where(bred, bred, np.nan),
            }
        return pd.DataFrame(columns, index=data.ids)

    @cached_property
    def states(self) -> pd.DataFrame:
        """The `probability` of each `state` at each `occasion`, given the whole history."""
        row, t, state = np.nonzero(self._lives.states)
        chances = self._lives.states[row, t, state]
        return self._long(row, t, state=self._state_column(state), probability=chances)

    @cached_property
    def best_path(self) -> pd.DataFrame:
        """The `state` at each `occasion` on the most probable path."""
        row, t = np.nonzero(self._followed)
        return self._long(row, t, state=self._state_column(self._lives.path[row, t]))

    @cached_property
    def visits(self) -> pd.DataFrame:
        """The `probability` of each number of `visits` to each `state`, from first capture."""
        n, tables = len(self._design.model._all_states), []
        for k in range(n):
            values = np.stack([np.zeros(n, int), np.arange(n) == k])[..., None]
            rewards = values, np.ones(values.shape), lambda _: np.ones((1, 1), np.int32)
            tables.append(count_table(self._design, self._thetas, *rewards)[0])
        found = [(*np.nonzero(table), table[table > 0]) for table in tables]
        row, visits, chances = map(np.concatenate, zip(*found, strict=True))
        state = np.repeat(np.arange(n), [len(part[0]) for part in found])
        order = np.argsort(row, stable=True)
        columns = {"state": self._state_column(state[order]), "visits": visits[order]}
        return self._long(row[order], None, **columns, probability=chances[order])

    @cached_property
    def lifespan(self) -> pd.DataFrame:
        """The `probability` of each last `age` alive; `censored` if it ends the follow-up."""
        row, t = np.nonzero(self._lives.last_alive)
        chances = self._lives.last_alive[row, t]
        return self._long(row, t, censored=t == self._data._end[row], probability=chances)

    @cached_property
    def first_reproduction(self) -> pd.DataFrame:
        """The `probability` of each `age` at first offspring. A missing age means none at all."""
        self._offspring("first_reproduction")
        row, t = np.nonzero(self._lives.first_birth)
        return self._long(row, t, probability=self._lives.first_birth[row, t])

    @cached_property
    def lrs(self) -> pd.DataFrame:
        """The `probability` of each lifetime number of offspring, `lrs`."""
        table = offspring_counts(self._offspring("lrs"), self._thetas)[0]
        row, count = np.nonzero(table)
        return self._long(row, None, lrs=count, probability=table[row, count])

    def paths(
        self,
        id: Hashable,
        mass: float = 0.95,
        *,
        max_paths: int | None = None,
        sex_ratio: float = 0.5,
    ) -> LikelyPaths:
        """One animal's most probable paths, by the generalized Viterbi algorithm.

        `mass` and `max_paths` are as in `cjax.hmm.best_paths`.
        """
        row = self._data._row(id)
        animals = Animals.of(self._design, np.full(1, row))
        hits = np.zeros((*animals.events.shape, len(self._design.model._all_states)))
        start, pairs, _ = outermost(_averaged, True)(self._tables, animals, self._thetas, hits)
        if np.isnan(start).any():
            raise impossible(self._design, row)
        moves = conditional_moves(pairs[0])
        found = best_paths(start[0], moves, hits[0] + 1, mass, max_paths=max_paths)  # type: ignore[arg-type]
        return LikelyPaths.of(self._design, row, found, self._litters, sex_ratio)

    @property
    def _data(self) -> Histories:
        return self._design.data

    @cached_property
    def _tables(self) -> tuple[StepTable, ...]:
        return jax.device_put(tables_of(self._design))

    @cached_property
    def _ages(self) -> Float[np.ndarray, "history occasion"]:
        return ages(self._data, np.arange(len(self._data)))

    @cached_property
    def _followed(self) -> np.ndarray:
        t = np.arange(self._data.n_occasions)
        return (t >= self._data.first[:, None]) & (t <= self._data._end[:, None])

    def _offspring(self, purpose: str) -> Offspring:
        if self._litters is None:
            raise ModelError(f"{purpose} needs each state's offspring. Give decode offspring=.")
        return self._litters

    @cached_property
    def _lives(self) -> _Lives:
        design, litters = self._design, self._litters
        merged, rows = distinct_rows(design)
        compiled = outermost(_decoded, is_little(len(self._thetas), design, rows))

        def decoded(block: np.ndarray) -> _Lives:
            hits = np.zeros((len(block), design.data.n_occasions, len(design.model._all_states)))
            if litters is not None:
                hits = ((litters.values > 0) * litters.chances).sum(-1)[litters.contexts(block)]
            return jax.device_get(
                compiled(self._tables, Animals.of(design, block), self._thetas, hits)
            )

        parts = first_alone(decoded, blocks_of(design, rows, 2**17))
        lives = _Lives(*(np.concatenate(field)[merged] for field in zip(*parts, strict=True)))
        if (lost := np.isnan(lives.last_alive).any(axis=1)).any():
            raise impossible(design, int(np.argmax(lost)))
        return lives

    def _state_column(self, codes: np.ndarray) -> pd.Categorical:
        return pd.Categorical.from_codes(codes, self._design.model._all_states)

    def _long(self, row: np.ndarray, t: np.ndarray | None, **columns: Any) -> pd.DataFrame:
        place: dict[str, Any] = {"id": self._data.ids[row]}
        if t is not None:
            labels = pd.Series(self._data.occasions)
            inside = t < len(labels)
            labels = labels if inside.all() else labels.convert_dtypes()
            place["occasion"] = labels.reindex(t).array
            place["age"] = np.where(inside, self._ages[row, np.where(inside, t, 0)], np.nan)
        return pd.DataFrame(place | columns)

    def __repr__(self) -> str:
        heading = f"Decoded lives of {self._data.n_individuals:,.10g} animals"
        shown = as_text(self.table.drop(columns="best_path").reset_index(), rows=10)
        return "\n\n".join([heading, *paragraphs(self.notes), shown])


def _averaged(
    tables: tuple[StepTable, ...], animals: Animals, thetas: Array, hits: Array
) -> tuple[Array, Array, Array]:
    """The first state, each pair of states, and the first birth, as means over the draws."""

    def one(theta: Array) -> tuple[Array, Array, Array]:
        start, pairs = jax.vmap(smooth_pairs)(*animals.arrays(tables, theta))
        return start, pairs, jax.vmap(first_passage)(start, pairs, hits)

    def add(sums: Any, theta: Array) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, sums, one(theta)), None

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(one, thetas[0]))
    return jax.tree.map(lambda x: x / len(thetas), jax.lax.scan(add, zero, thetas)[0])


def _decoded(tables: tuple[StepTable, ...], animals: Animals, thetas: Array, hits: Array) -> _Lives:
    start, pairs, first_birth = _averaged(tables, animals, thetas, hits)
    states = jnp.concatenate([start[:, None], pairs.sum(axis=2)], axis=1)
    dies = jnp.pad(pairs[:, :, :-1, -1].sum(axis=-1), ((0, 0), (0, 1)))
    at_end = jnp.arange(dies.shape[1])[None] == animals.end[:, None]
    last_alive = jnp.where(at_end, states[..., :-1].sum(axis=-1), dies)
    chain = start, conditional_moves(pairs), jnp.ones_like(states)
    path, score = jax.vmap(k_best, (0, 0, 0, None))(*chain, 1)
    states = jnp.where(animals.followed[..., None], states, 0)
    return _Lives(states, last_alive, first_birth, path[:, 0], jnp.exp(score[:, 0]))
