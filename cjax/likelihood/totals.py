"""Between the steps of a layout and the histories that they belong to."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .._tables import pad, padded_size
from .packing import Pieces


class Totals(eqx.Module):
    """Adds steps into pieces and pieces into histories. Padding adds into spare entries."""

    owner: Int[Array, "block position lane"]
    piece: Int[Array, " use"]
    history: Int[Array, " use"]
    merged: Int[Array, " row"]
    n_pieces: int = eqx.field(static=True)
    n_histories: int = eqx.field(static=True)

    @classmethod
    def of(cls, pieces: Pieces, merged: np.ndarray, least: int, like: "Totals | None") -> "Totals":
        sizes = pieces.n, int(pieces.history.max()) + 1, len(pieces.piece)
        n_pieces, n_histories, n_uses = (padded_size(n + 1, least) for n in sizes)
        if like is not None:
            n_pieces, n_histories, n_uses = like.n_pieces, like.n_histories, len(like.piece)
        uses = pad(pieces.piece, n_uses, 0, 0), pad(pieces.history, n_uses, 0, n_histories - 1)
        arrays = [x.astype(np.int32, copy=False) for x in (pieces.owner, *uses, merged)]
        return cls(*arrays, n_pieces, n_histories)  # type: ignore[arg-type, call-arg]

    def __call__(self, terms: Float[Array, "block position lane"]) -> Float[Array, " history"]:
        of_pieces = jax.ops.segment_sum(terms.ravel(), self.owner.ravel(), self.n_pieces)
        return jax.ops.segment_sum(of_pieces[self.piece], self.history, self.n_histories)

    def weights(self, counts: Float[Array, " history"]) -> Float[Array, "block position lane"]:
        """Each step's weight, given each history's."""
        return jax.ops.segment_sum(counts[self.history], self.piece, self.n_pieces)[self.owner]
