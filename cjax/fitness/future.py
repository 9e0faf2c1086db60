"""The occasions after a study, over which the lives of its survivors are completed."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._errors import warn, whole_number
from .._tables import pad
from ..data import UNSAMPLED
from ..models.design import Design

_HORIZON = 100


def completed(design: Design, complete: bool | int) -> Design:
    """The design with unsampled occasions added.

    Animals go on ageing, but rates stop at the oldest age that the data estimate. All else stays
    as it was in the last interval, its length too.
    """
    if complete is False:
        return design
    more = _HORIZON if complete is True else whole_number("complete", complete)
    data = design.data
    size = data.n_occasions + more

    def carried(values: np.ndarray) -> np.ndarray:
        last = np.where(pd.isna(values[:, -1]), values[:, -2], values[:, -1])
        return pad(np.column_stack([values[:, :-1], last]), size, 1)

    varying = {name: carried(values) for name, values in data.time_varying.items()}
    if changing := design.model._structure.changing:
        varying[changing.name] = pad(changing.values(data), size, 1, np.nan)
    rows = np.minimum(np.arange(size), data.n_occasions - 1)
    longer = replace(
        data,
        events=pad(data.events, size, 1, UNSAMPLED),
        occasions=(*data.occasions, *(f"{k + 1} after the study" for k in range(more))),
        intervals=pad(data.intervals, size - 1),
        occasion_covariates=data.occasion_covariates.iloc[rows].reset_index(drop=True),
        time_varying=varying,
    )
    return Design.of(design.model, longer, design, future=more)


def check_horizon(design: Design, still_alive: np.ndarray) -> tuple[str, ...]:
    """Notes on completed lives, given each row's chance of outliving the horizon."""
    if not design.future:
        return ()
    notes = ["Lives are completed past the study, with rates as in its last interval."]
    if (chance := float(np.max(still_alive))) > 0.01:
        notes.append(
            f"An animal has a chance of {chance:.2g} of being alive {design.future} occasions "
            "after the study, so its life is still cut short. Give a larger number as complete=."
        )
        warn(notes[-1])
    return tuple(notes)
