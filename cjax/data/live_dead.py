"""MARK's live-dead pairs, as one event for each occasion."""

import numpy as np

from .._errors import DataError
from .events import MISSED, UNSAMPLED, Events, Place, relabel

RECOVERED = "D"


def from_pairs(pairs: Events, place: Place) -> Events:
    """A death in one interval becomes the event D on the occasion that ends it.

    The last interval needs an end too, so there is one occasion more than there are pairs.
    """
    if pairs.matrix.shape[1] % 2:
        raise DataError(
            f"{place(0)}: the history has {pairs.matrix.shape[1]} characters, which are not "
            "pairs. Correct it, or leave out live_dead=True."
        )
    live, dead = np.pad(pairs.matrix[:, ::2], ((0, 0), (0, 1))), pairs.matrix[:, 1::2]
    found = np.array([code == "1" for code in ("0", *pairs.codes, ".")])[dead]
    recovered = np.pad(found, ((0, 0), (1, 0)))
    before, deaths = (live > 0).cumsum(axis=1) - 1 * (live > 0), recovered.cumsum(axis=1)
    problems = {
        "a death is marked by something other than 1": (dead != MISSED) & ~found,
        "the animal is found dead before it is marked": (recovered & (before == 0))[:, 1:],
        "the animal is met again after its death": ((deaths > 0) & (live > 0)) | (deaths > 1),
        f"the code {RECOVERED} is kept for deaths": live
        == (*pairs.codes, RECOVERED).index(RECOVERED) + 1,
    }
    for problem, wrong in problems.items():
        if wrong.any():
            row, pair = np.argwhere(wrong)[0]
            raise DataError(
                f"{place(row)}, pair {min(pair + 1, dead.shape[1])}: {problem}. Correct the "
                "history, or leave out live_dead=True."
            )
    # A dot says that nobody looked for the living. The dead may still have been reported.
    if (live == UNSAMPLED).any():
        row, pair = np.argwhere(live == UNSAMPLED)[0]
        raise DataError(
            f"{place(row)}, pair {pair + 1}: a dot would also hide the recoveries. Write 0, and "
            "fix detection at 0 on that occasion."
        )
    index = np.where(recovered, len(pairs.codes) + 1, live)
    return relabel(index, ["0", *pairs.codes, RECOVERED], present_only=True)


def are_pairs(found: Events) -> bool:
    """Whether several kinds of history end in what would be a death, and none contradicts that."""
    matrix = found.matrix
    if matrix.shape[1] % 2:
        return False
    try:
        for part in (matrix[:1000], matrix):
            from_pairs(Events(part, found.codes), str)
    except DataError:
        return False
    return len(np.unique(matrix[(matrix[:, 1::2] > 0).any(axis=1)], axis=0)) >= 4


def to_pairs(cells: np.ndarray) -> np.ndarray:
    """The inverse of `from_pairs`, on cells of text."""
    dead = cells == RECOVERED
    pairs = np.where(dead, "0", cells)[:, :-1], np.where(dead[:, 1:], "1", "0")
    return np.stack(pairs, axis=-1).reshape(len(cells), -1).astype(object)
