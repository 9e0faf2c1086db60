"""Pieces of history, packed end to end into lanes of one length."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from .._tables import padded_size


class Pieces(NamedTuple):
    """How the steps of a layout add up to histories.

    Attributes:
        owner: The piece that each step belongs to; `n` for padding.
        piece, history: Pairs that say that a history holds a piece, once for each time.
    """

    n: int
    owner: Int[np.ndarray, "block position lane"]
    piece: Int[np.ndarray, " use"]
    history: Int[np.ndarray, " use"]

    def weights(self, counts: np.ndarray) -> np.ndarray:
        """Each step's weight, given each history's."""
        return np.bincount(self.piece, counts[self.history], self.n + 1)[self.owner]


def pack(
    lengths: Int[np.ndarray, " piece"], capacity: int
) -> tuple[Int[np.ndarray, " piece"], Int[np.ndarray, " piece"]]:
    """Each piece's lane and offset, by first fit, longest first."""
    lane, offset = np.empty((2, len(lengths)), np.int64)
    used = np.zeros(0, np.int64)
    order = np.argsort(-lengths, kind="stable")
    for pieces in np.split(order, np.flatnonzero(np.diff(lengths[order])) + 1):
        length = int(lengths[pieces[0]])
        unplaced = max(0, len(pieces) - int(((capacity - used) // length).sum()))
        used = np.append(used, np.zeros(-(-unplaced // (capacity // length)), np.int64))
        room = (capacity - used) // length
        ends, slot = np.cumsum(room), np.arange(len(pieces))
        chosen = np.searchsorted(ends, slot, side="right")
        lane[pieces] = chosen
        offset[pieces] = used[chosen] + (slot - (ends - room)[chosen]) * length
        used += length * np.bincount(chosen, minlength=len(used))
    return lane, offset


def widest_block(length: int, numbers_a_step: int) -> int:
    """How many lanes keep a block's sweeps in the processor's cache, or fill an accelerator."""
    if jax.default_backend() != "cpu":
        return int(
            np.clip(2 ** int(np.log2(max(1, 2**26 // (length * numbers_a_step)))), 16, 2**16)
        )
    return int(np.clip(2 ** int(np.log2(max(1, 2**16 // (length * numbers_a_step)))), 16, 512))


def block_shape(n_lanes: int, widest: int, least: int) -> tuple[int, int]:
    """The number of blocks and of lanes in each, padded to a few sizes."""
    width = min(widest, padded_size(n_lanes, least))
    return padded_size(-(-n_lanes // width), per_doubling=2), width
