"""Statistics of histories, each of which shows one way in which a model can be wrong."""

from collections.abc import Callable

import numpy as np

from ..data import UNSAMPLED, Histories

Statistic = Callable[[Histories], float]


def _mean(data: Histories, values: np.ndarray, among: np.ndarray | float = 1.0) -> float:
    total = data.counts @ np.broadcast_to(among, len(data))
    return float(data.counts @ values / total) if total else np.nan


def recaptures(data: Histories) -> float:
    """The mean number of sightings after the first."""
    return _mean(data, (data.events > 0).sum(axis=1) - 1)


def seen_once(data: Histories) -> float:
    """The share of animals that are never seen again. Transience raises it."""
    return _mean(data, data.first == data.last)


def in_a_row(data: Histories) -> float:
    """The share of recaptures that come on the very next occasion. Trap-happiness raises it."""
    seen = data.events > 0
    return _mean(data, (seen[:, 1:] & seen[:, :-1]).sum(axis=1), seen.sum(axis=1) - 1)


def detection_association(data: Histories) -> float:
    """Goodman and Kruskal's gamma between earlier and later captures (after Jeyam et al. 2018).

    Each animal's occasions between its first and last sighting are split in halves. Where animals
    differ in detection, the shares caught in the two halves rise together.
    """
    t = np.arange(data.n_occasions)
    inside = (t > data.first[:, None]) & (t < data.last[:, None]) & (data.events != UNSAMPLED)
    rows = inside.sum(axis=1) >= 2
    if not rows.any():
        return np.nan
    inside, seen = inside[rows], data.events[rows] > 0
    early = inside & (inside.cumsum(axis=1) <= inside.sum(axis=1, keepdims=True) // 2)
    shares = [(seen & half).sum(axis=1) / half.sum(axis=1) for half in (early, inside & ~early)]
    i, j = (np.unique(x, return_inverse=True)[1] for x in shares)
    table = np.zeros((i.max() + 1, j.max() + 1))
    np.add.at(table, (i, j), data.counts[rows])
    above = table.cumsum(axis=0) - table
    agree = (table * (above.cumsum(axis=1) - above)).sum()
    disagree = (table * (above.sum(axis=1, keepdims=True) - above.cumsum(axis=1))).sum()
    return float((agree - disagree) / (agree + disagree)) if agree + disagree else np.nan


def _successive(data: Histories, lag: int) -> tuple[np.ndarray, np.ndarray]:
    """Which sightings have one `lag` before them, and which have that one's code."""
    packed = np.take_along_axis(data.events, np.argsort(data.events <= 0, axis=1, stable=True), 1)
    return packed[:, lag:] > 0, packed[:, lag:] == packed[:, :-lag]


def changes(data: Histories) -> float:
    """The share of recaptures whose code differs from the one before."""
    paired, same = _successive(data, 1)
    return _mean(data, (paired & ~same).sum(axis=1), paired.sum(axis=1))


def returns(data: Histories) -> float:
    """After a change of code, the share of next sightings that go back. Memory raises it."""
    paired, same = _successive(data, 2)
    changed = paired & ~_successive(data, 1)[1][:, :-1]
    return _mean(data, (changed & same).sum(axis=1), changed.sum(axis=1))


def built_in(data: Histories) -> dict[str, Statistic]:
    chosen = [recaptures, seen_once, in_a_row, detection_association]
    return {f.__name__: f for f in chosen + [changes, returns] * (len(data.codes) > 1)}
