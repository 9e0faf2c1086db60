"""`Pedigree`: who descends from whom, in an order that puts parents first."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from jaxtyping import Float, Int

from .._errors import DataError, listing
from .._tables import label

_NOBODY = ("", "0", "NA", "nan", "None", "<NA>", "*", ".")


@dataclass(frozen=True, eq=False)
class Pedigree:
    """Members in order of generation. A parent is a position among them, or -1 if not known."""

    ids: pd.Index
    parents: Int[np.ndarray, "member 2"]
    generation: Int[np.ndarray, " member"]

    @classmethod
    def of(cls, table: Any) -> "Pedigree":
        frame = pd.DataFrame(table)
        named = [name for name in ("id", "dam", "sire") if name in frame]
        if len(named) < 3 and frame.shape[1] != 3:
            raise DataError(
                f"The pedigree has the columns {listing(frame)}. Give three: id, dam and sire."
            )
        first = str(frame.columns[0]).lower()
        if len(named) < 3 and first in ("dam", "sire", "mother", "father"):
            raise DataError(
                f"The pedigree starts with {first!r}. Name its columns id, dam and sire."
            )
        texts = (frame[named] if len(named) == 3 else frame).astype(object).map(label)
        ids, given = pd.Index(texts.iloc[:, 0]), texts.iloc[:, 1:].to_numpy()
        if (wrong := ids.duplicated() | (ids.isin(_NOBODY) & (ids != "0"))).any():
            row = int(np.argmax(wrong))
            raise DataError(
                f"Pedigree, row {row + 1}: the id {ids[row]!r} is empty or repeated. Give each "
                "animal one row."
            )
        parents = ids.get_indexer(pd.Index(given.ravel())).reshape(-1, 2)
        if (wrong := (parents < 0) & ~np.isin(given, _NOBODY)).any():
            row, column = np.argwhere(wrong)[0]
            raise DataError(
                f"Pedigree, row {row + 1}: the parent {given[row, column]!r} of {ids[row]!r} has "
                "no row. Correct it, add it as a founder, or leave the cell empty if not known."
            )
        generation = _generations(ids, parents)
        order = np.lexsort((ids.to_numpy(str), generation))
        place = np.append(np.argsort(order), -1)
        return cls(ids[order], place[parents[order]], generation[order])

    def find(self, ids: pd.Index) -> Int[np.ndarray, " history"]:
        """Each id's position, or -1."""
        return self.ids.get_indexer(ids.map(label))

    @cached_property
    def generations(self) -> list[np.ndarray]:
        return np.split(np.arange(len(self.ids)), np.flatnonzero(np.diff(self.generation)) + 1)

    @cached_property
    def mendelian(self) -> Float[np.ndarray, " member"]:
        """The variance of a breeding value given its parents', with their inbreeding allowed for.

        An animal's own variance is one plus its inbreeding (Meuwissen & Luo 1992).
        """
        n = len(self.ids)
        child, side = np.nonzero(self.parents >= 0)
        entries = np.full(len(child), 0.5), (child, self.parents[child, side])
        halves = scipy.sparse.csr_array(entries, shape=(n, n))
        given_parents, whole = np.ones(n), np.append(np.ones(n), 0.0)
        for members in self.generations[1:]:
            given_parents[members] = 1 - whole[self.parents[members]].sum(axis=1) / 4
            breeders = np.intersect1d(members, self.parents)
            for part in np.array_split(breeders, 1 + len(breeders) // 1024):
                shares = front = halves[part]
                while (front := front @ halves).nnz:
                    shares = shares + front
                whole[part] = given_parents[part] + shares.multiply(shares) @ given_parents
        return given_parents

    def breeding_values(
        self, noise: Float[np.ndarray, "member *batch"]
    ) -> Float[np.ndarray, "member *batch"]:
        """From independent standard normals to values whose covariance is the relatedness."""
        values = np.zeros((len(noise) + 1, *noise.shape[1:]))
        values[:-1] = (noise.T * np.sqrt(self.mendelian)).T
        for members in self.generations[1:]:
            values[members] += (
                values[self.parents[members, 0]] + values[self.parents[members, 1]]
            ) / 2
        return values[:-1]


def _generations(ids: pd.Index, parents: np.ndarray) -> np.ndarray:
    generation = np.append(np.full(len(ids), -1), 0)
    waiting, number = np.arange(len(ids)), 0
    while len(waiting):
        ready = (generation[parents[waiting]] >= 0).all(axis=1)
        if not ready.any():
            line = [int(waiting[0])]
            while line[-1] not in line[:-1]:
                line.append(int(next(p for p in parents[line[-1]] if generation[p] < 0)))
            cycle = ids[line[line.index(line[-1]) :]]
            raise DataError(
                f"Pedigree, row {line[-1] + 1}: {cycle[0]!r} is its own ancestor, in the cycle "
                f"{listing(cycle)}. Correct one of these parents."
            )
        generation[waiting[ready]], waiting, number = number, waiting[~ready], number + 1
    return generation[:-1]
