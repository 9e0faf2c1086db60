"""A weighted sample that stands for all the parts while the model's columns are chosen."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from .._errors import DataError
from .._tables import distinct
from ..data import Histories
from ..data.events import relabel
from ..data.records import Origin

_MOST_LEVELS = 1000


def sample_of(data: Histories, used: Collection[str], size: int, seed: int) -> Histories:
    """About `size` rows, with every cohort, level and extreme of the `used` covariates."""
    if len(data) <= size or not data.counts.any():
        return data
    counts = np.random.default_rng(seed).multinomial(size, data.counts / data.counts.sum()) * 1.0
    columns = [
        *(x for k, x in data.covariates.items() if k in used),
        *[data.age] * (data.age is not None),
    ]
    cohort = distinct(data.first, data.removed)[0]
    needed = [distinct(cohort)[1], *(distinct(column)[1] for column in data.events.T)]
    for column in map(pd.Series, columns):
        codes, levels = pd.factorize(column, sort=column.dtype.kind in "iuf")
        few = len(levels) <= min(_MOST_LEVELS, len(data) / 4) or column.dtype.kind not in "iuf"
        needed.append(
            distinct(cohort, codes)[1] if few else np.array([np.argmax(codes == 0), codes.argmax()])
        )
    counts[np.concatenate(needed)] += 1e-3
    return replace(data[counts > 0], counts=counts[counts > 0] * data.counts.sum() / counts.sum())


def together(samples: Sequence[Histories]) -> Histories:
    one = samples[0]
    for other in samples[1:]:
        same = {
            "occasions": one.occasions == other.occasions
            and np.array_equal(one.intervals, other.intervals),
            "covariates": (set(one.covariates), set(one.time_varying))
            == (set(other.covariates), set(other.time_varying)),
            "format": (one._unsearched, one.age is None) == (other._unsearched, other.age is None),
        }
        for what in (what for what, holds in same.items() if not holds):
            raise DataError(
                f"{one._origin.file} and {other._origin.file} differ in their {what}. Give every "
                "part the same columns, and settle any doubt with the options of cjax.read."
            )
    texts = [text for x in samples for text in (".", "0", *x.codes)]
    starts = np.cumsum([1, *(len(x.codes) + 2 for x in samples)])
    events = relabel(
        np.concatenate([x.events + k for x, k in zip(samples, starts, strict=False)]), texts
    )
    n = len(events.matrix)

    def joined(name: str) -> np.ndarray:
        return np.concatenate([getattr(x, name) for x in samples])

    return replace(
        one,
        events=events.matrix,
        codes=events.codes,
        counts=joined("counts"),
        removed=joined("removed"),
        ids=pd.Index(np.concatenate([x.ids.to_numpy(object) for x in samples]), name="id"),
        age=None if one.age is None else joined("age"),
        covariates=pd.concat([x.covariates for x in samples], ignore_index=True),
        time_varying={
            k: np.concatenate([x.time_varying[k] for x in samples]) for k in one.time_varying
        },
        notes=tuple(dict.fromkeys(note for x in samples for note in x.notes)),
        _origin=Origin.of(n, "The sample of the parts"),
    )
