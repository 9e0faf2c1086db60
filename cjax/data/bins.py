"""Counts of many young, turned into a few states."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from jaxtyping import Shaped

from .._errors import DataError

UNKNOWN = "U"


@dataclass(frozen=True, eq=False)
class Bins:
    """What a model of binned offspring needs.

    Attributes:
        codes: The events, for `Histories.from_array`.
        states: One for each bin, named by its range, as in "n1_5".
        events: For `Multievent`. Each state gives its own code; any may give "U", if it occurs.
        offspring: Each bin's midpoint, for `individual_fitness`.
    """

    codes: Shaped[np.ndarray, "history occasion"]
    states: tuple[str, ...]
    events: dict[str, tuple[str, ...]]
    offspring: dict[str, float]


def bin_offspring(counts: Any, edges: Sequence[int], *, seen: Any = None) -> Bins:
    """Bin counts of offspring, as Gimenez & Gaillard (2017) propose for prolific species.

    Args:
        counts: Animals by occasions, NaN where no count was made.
        edges: Each bin's least count, then one past the greatest: `[0, 1, 6, 11]` makes the bins
            0, 1 to 5 and 6 to 10.
        seen: True where the animal was seen. A sighting without a count becomes the event "U".
    """
    limits = np.asarray(edges, float)
    valid = limits.ndim == 1 and len(limits) > 1 and np.isfinite(limits).all()
    if not valid or limits[0] < 0 or (limits % 1).any() or (np.diff(limits) <= 0).any():
        raise DataError(f"edges={edges!r} is not valid. Give rising whole numbers, as [0, 1, 6].")
    try:
        values = np.array(counts, float)
    except (TypeError, ValueError):
        raise DataError("counts is not a matrix of numbers. Write NaN for no count.") from None
    counted = ~np.isnan(values)
    sighted = counted if seen is None else np.asarray(seen)
    if values.ndim != 2 or sighted.shape != values.shape or not np.isin(sighted, (0, 1)).all():
        raise DataError("Give counts as animals by occasions, and seen as booleans of that shape.")
    fits = (values >= limits[0]) & (values < limits[-1]) & (np.floor(values) == values)
    for wrong, problem in (
        (
            counted & ~fits,
            f"fits no bin. Give whole counts in [{limits[0]:g}, {limits[-1]:g}), or widen edges",
        ),
        (
            counted & (sighted == 0),
            "is for an animal that was not seen. Correct seen, or write NaN",
        ),
    ):
        if wrong.any():
            row, occasion = np.argwhere(wrong)[0]
            place = f"Row {row + 1}, occasion {occasion + 1}"
            raise DataError(f"{place}: the count {values[row, occasion]:g} {problem}.")

    ranges = [(int(low), int(high) - 1) for low, high in pairwise(limits)]
    states = tuple(f"n{low}" if low == high else f"n{low}_{high}" for low, high in ranges)
    which = np.searchsorted(limits, np.where(counted, values, limits[0]), side="right") - 1
    codes = np.where(counted, np.array(states)[which], np.where(sighted, UNKNOWN, "0"))
    events: dict[str, tuple[str, ...]] = {state: (state,) for state in states}
    if (codes == UNKNOWN).any():
        events[UNKNOWN] = states
    midpoints = {state: sum(ends) / 2 for state, ends in zip(states, ranges, strict=True)}
    return Bins(codes, states, events, midpoints)
