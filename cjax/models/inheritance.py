"""Breeding values from independent normals, one generation after another, at a linear cost."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._errors import DataError
from .._tables import pad
from ..data.pedigree import Pedigree
from .design import Design


def pedigree_of(design: Design) -> tuple[Pedigree, Int[np.ndarray, " history"]]:
    """The data's pedigree, and each row's place in it."""
    data = design.data
    if data._pedigree is None:
        raise DataError(
            "The model has a term (1|pedigree), but the data have no pedigree. Add one, with "
            "data.with_pedigree(frame)."
        )
    require_single_animals(design)
    members = data._pedigree.find(data.ids)
    if (wrong := (members < 0) | data.ids.duplicated()).any():
        raise DataError(
            f"{data._place(int(np.argmax(wrong)))}: the id is repeated, or is not in the pedigree. "
            "Give each animal one row and its own id."
        )
    return data._pedigree, members


def require_single_animals(design: Design) -> None:
    data = design.data
    if (data.counts > 1).any() or (data.counts % 1).any():
        row = int(np.argmax((data.counts > 1) | (data.counts % 1 > 0)))
        raise DataError(
            f"{data._place(row)}: the count is {data.counts[row]:g}, but this model gives each "
            "animal effects of its own. Give each animal its own row."
        )


class Descent(eqx.Module):
    """A pedigree in slabs of one width, none of which holds a parent of its own members.

    Places count along the slabs. The one after the last is a parent that is not known.
    """

    member: Int[Array, "slab place"]
    parents: Int[Array, "slab place 2"]
    sd: Float[Array, "slab place"]
    rows: Int[Array, " history"]
    n_members: int = eqx.field(static=True)

    @classmethod
    def of(cls, pedigree: Pedigree, members: Int[np.ndarray, " history"]) -> "Descent":
        n, generations = len(pedigree.ids), pedigree.generations
        width = -(-n // len(generations))
        padded = [pad(part, len(part) + -len(part) % width, 0, -1) for part in generations]
        member = np.concatenate(padded).reshape(-1, width)
        place = np.append(np.flatnonzero(member >= 0), member.size)
        arrays = member, place[pedigree.parents[member]], np.sqrt(pedigree.mendelian)[member]
        return cls(*arrays, place[members], n)  # type: ignore[arg-type]

    def __call__(
        self, noise: Float[Array, "member dimension"]
    ) -> Float[Array, "history dimension"]:
        def generation(values: Array, slab: tuple[Array, Array, Array]) -> tuple[Array, None]:
            start, parents, own = slab
            found = (values[parents[:, 0]] + values[parents[:, 1]]) / 2 + own
            return jax.lax.dynamic_update_slice_in_dim(values, found, start, 0), None

        starts = jnp.arange(0, self.member.size, self.member.shape[1])
        slabs = starts, self.parents, self.sd[..., None] * noise[self.member]
        zero = jnp.zeros((self.member.size + 1, noise.shape[1]), noise.dtype)
        return jax.lax.scan(generation, zero, slabs)[0][self.rows]
