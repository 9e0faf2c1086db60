"""Whether the likelihoods of several results are of the same thing."""

import abc
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import ModelError
from .._tables import distinct
from ..data import Histories
from ..inference.results import Result


class OtherFit(abc.ABC):
    """The maximum of a likelihood that is not of histories, which can be ranked and tested too."""

    c_hat = 1.0
    quadrature_error = 0.0

    @property
    @abc.abstractmethod
    def _variances(self) -> set[str]:
        """The names of its random terms."""

    @abc.abstractmethod
    def _difference(self, other: Any) -> str | None:
        """Why the two likelihoods are not of the same thing, if they are not."""


def require_comparable(results: Mapping[str, Result], row_by_row: bool = False) -> None:
    (first_name, first), *others = results.items()
    for name, result in others:
        pair = f"{first_name} and {name}"
        if isinstance(first, OtherFit):
            if reason := first._difference(result):
                raise ModelError(f"{pair} {reason}.")
            continue
        if not _same(first.data, result.data, row_by_row):
            order = ", in the same order" * row_by_row
            raise ModelError(
                f"{pair} are fitted to different data. Fit both to the same histories{order}."
            )
        if _models_first_event(first) != _models_first_event(result):
            raise ModelError(
                f"{pair} condition on different things: one takes the first state as given, and "
                "the other models it. Write both as Multievent models."
            )
        if _grid(first) != _grid(result):
            raise ModelError(
                f"{pair} are likelihoods of different things: only one models this changing "
                "covariate on this grid. Give both the same changing=."
            )


def _same(a: Histories, b: Histories, row_by_row: bool) -> bool:
    if (
        a.codes != b.codes
        or not np.array_equal(a.intervals, b.intervals)
        or a._unsearched != b._unsearched
    ):
        return False
    if row_by_row:
        return all(
            np.array_equal(getattr(a, x), getattr(b, x)) for x in ("events", "counts", "removed")
        )
    kind = distinct(np.vstack([a.events, b.events]), np.append(a.removed, b.removed))[0]
    return np.allclose(np.bincount(kind, np.append(a.counts, -b.counts)), 0)


def _models_first_event(result: Result) -> bool:
    return not result.model._structure.conditioned and result.model._plain.living_columns.sum() > 1


def _grid(result: Result) -> object:
    changing = result.model._structure.changing
    return changing and (changing.name, tuple(changing.grid))
