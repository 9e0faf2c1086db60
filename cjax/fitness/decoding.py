"""`decode`: every animal's life, reconstructed exactly, as tidy frames."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from .._compile import outermost
from .._errors import ModelError
from .._tables import pad
from .._threads import first_alone
from ..data import Histories
from ..hmm.viterbi import best_paths
from ..inference.results import Result
from ..inference.summaries import as_text, paragraphs
from ..models.arrays import Animals, blocks_of
from ..models.design import Design
from .distribution import count_table, offspring_counts
from .likely import LikelyPaths
from .lives import Decoder, Lives
from .offspring import Offspring, OffspringByState, ages
from .parameters import parameter_draws, require_result
from .paths import distinct_rows, impossible, is_little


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
                "lrs": (lives.hidden * means).sum(axis=(1, 2)),
                "reproduced": bred,
                "first_reproduction": (births * self._ages).sum(axis=1)
                / np.where(bred, bred, np.nan),
            }
        return pd.DataFrame(columns, index=data.ids)

    @cached_property
    def states(self) -> pd.DataFrame:
        """The `probability` of each `state` at each `occasion`, given the whole history."""
        row, t, state = np.nonzero(self._states)
        chances = self._states[row, t, state]
        return self._long(row, t, state=self._state_column(state), probability=chances)

    @cached_property
    def classes(self) -> pd.DataFrame:
        """The `probability` of being alive and in each `mixture` at each `occasion`."""
        structure = self._design.model._structure
        if structure.mixtures == 1:
            raise ModelError("This model has no classes. Fit one with mixtures=2 or more.")
        classes = np.eye(structure.mixtures)[structure.level("mixture")] * structure.alive[:, None]
        chances = self._lives.hidden @ classes
        row, t, k = np.nonzero(chances)
        return self._long(row, t, mixture=k + 1, probability=chances[row, t, k])

    @cached_property
    def changing(self) -> pd.DataFrame:
        """The changing covariate's `mean` and `sd` at each `occasion`, if `alive`."""
        structure = self._design.model._structure
        if structure.changing is None:
            raise ModelError("This model has no changing covariate. Give it one, with changing=.")
        values = structure.level(structure.changing.name)[structure.alive]
        chances = self._lives.hidden[..., structure.alive]
        row, t = np.nonzero(alive := chances.sum(axis=-1))
        chances = chances[row, t] / alive[row, t, None]
        mean = chances @ values
        sd = np.sqrt((chances * (values - mean[:, None]) ** 2).sum(axis=1))
        return self._long(row, t, alive=alive[row, t], mean=mean, sd=sd)

    @cached_property
    def best_path(self) -> pd.DataFrame:
        """The `state` at each `occasion` on the most probable path."""
        row, t = np.nonzero(self._followed)
        return self._long(row, t, state=self._state_column(self._lives.path[row, t]))

    @cached_property
    def visits(self) -> pd.DataFrame:
        """The `probability` of each number of `visits` to each `state`, from first capture."""
        n, tables = len(self._design.model._all_states), []
        shown = self._design.model._structure.shown
        for k in range(n):
            values = np.stack([0 * shown, shown == k])[..., None]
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
        animals, decoder = Animals.personal(self._design, np.full(1, row)), self._decoder
        hits = np.zeros((*animals.events.shape, len(decoder.shown)))
        start, moves = (x[0] for x in outermost(Decoder.chain, True)(decoder, animals, hits))
        if np.isnan(start).any():
            raise impossible(self._design, row)
        anything = np.ones((len(moves) + 1, len(start)))
        found = best_paths(start, moves, anything, mass, max_paths=max_paths)  # type: ignore[arg-type]
        if not decoder.exact:
            compiled, n = outermost(Decoder.probabilities, True), len(found.paths)
            parts = np.split(pad(found.paths, n + -n % 64), -(-n // 64))
            chances = np.hstack([compiled(decoder, animals, part[None])[0] for part in parts])[:n]
            order = np.argsort(-chances, stable=True)[: np.count_nonzero(chances)]
            found = replace(found, paths=found.paths[order], probabilities=chances[order])
        return LikelyPaths.of(self._design, row, found, self._litters, sex_ratio)

    @property
    def _data(self) -> Histories:
        return self._design.data

    @cached_property
    def _decoder(self) -> Decoder:
        return Decoder.of(self._design, self._thetas)

    @cached_property
    def _states(self) -> Float[np.ndarray, "history occasion state"]:
        model = self._design.model
        return self._lives.hidden @ np.eye(len(model._all_states))[model._structure.shown]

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
    def _lives(self) -> Lives:
        design, litters, decoder = self._design, self._litters, self._decoder
        merged, rows = distinct_rows(design)
        compiled = outermost(Decoder.__call__, is_little(len(self._thetas), design, rows))

        def decoded(block: np.ndarray) -> Lives:
            hits = np.zeros((len(block), design.data.n_occasions, len(decoder.shown)))
            if litters is not None:
                hits = ((litters.values > 0) * litters.chances).sum(-1)[litters.contexts(block)]
            return jax.device_get(compiled(decoder, Animals.personal(design, block), hits))

        parts = first_alone(decoded, blocks_of(design, rows, 2**17))
        lives = Lives(*(np.concatenate(field)[merged] for field in zip(*parts, strict=True)))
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
