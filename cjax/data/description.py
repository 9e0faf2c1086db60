"""Tables that show at a glance whether a file was read as meant."""

import numpy as np
import pandas as pd

from .._errors import listing
from .histories import Histories


def by_occasion(data: Histories) -> pd.DataFrame:
    n, counts = data.n_occasions, data.counts
    return pd.DataFrame(
        {
            "occasion": list(data.occasions),
            "seen": [counts @ (column > 0) for column in data.events.T],
            "new": np.bincount(data.first, counts, n),
            "removed": np.bincount(data.last, counts * data.removed, n),
            "interval": np.append(data.intervals, np.nan),
            "sampled": np.where(data._searched.any(axis=0), "yes", "no"),
        }
    )


def events_of(data: Histories) -> pd.DataFrame:
    size = len(data.codes) + 2
    tally = sum(np.bincount(column + 1, data.counts, size) for column in data.events.T)
    return pd.DataFrame({"code": list(data.codes), "sightings": np.asarray(tally)[2:]})


def covariates_of(data: Histories) -> pd.DataFrame:
    kinds = {
        "animal": dict(data.covariates.items())
        | ({} if data.age is None else {"age at first capture": data.age}),
        "occasion": data.occasion_covariates,
        "animal and occasion": data.time_varying,
    }
    rows = []
    for kind, columns in kinds.items():
        for name, values in columns.items():
            column = pd.Series(values if np.ndim(values) == 1 else np.ravel(values))
            known = column.dropna()
            if column.dtype.kind in "iuf" and len(known):
                shown = " to ".join(dict.fromkeys(f"{x:.6g}" for x in (known.min(), known.max())))
            else:
                shown = listing(sorted(map(str, known.unique())), 6)
            rows.append((name, kind, shown, len(column) - len(known)))
    return pd.DataFrame(rows, columns=["name", "of each", "values", "missing"])
