"""What a reader found, and the checks that turn it into the fields of `Histories`."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any, NamedTuple, TypedDict

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .._errors import DataError, choices, listing, warn
from .._tables import label
from . import covariates, events
from .columns import assign_roles, find
from .covariates import Columns
from .events import UNSAMPLED, Events
from .live_dead import from_pairs
from .spelling import spellings, unified


class Options(TypedDict, total=False):
    """The options that every way of making `Histories` takes."""

    age: Any
    intervals: Sequence[float] | np.ndarray | None
    occasions: Sequence[Hashable] | None
    unsampled: Sequence[Hashable] | None
    occasion_covariates: Columns | None
    ids: Any
    removed: Any
    drop_empty: bool
    live_dead: bool | None


class Origin(NamedTuple):
    """Where each row came from, for messages."""

    file: str | None
    numbers: Int[np.ndarray, " history"]
    lines: Int[np.ndarray, " history"] | None = None

    @classmethod
    def of(cls, n: int, file: str | None = None, lines: np.ndarray | None = None) -> "Origin":
        if n == 0:
            raise DataError(f"{file or 'The input'} has no histories. Give at least one.")
        return cls(file, np.arange(1, n + 1), lines)

    def place(self, row: int) -> str:
        if self.file is None:
            return f"History in row {self.numbers[row]}"
        line = "" if self.lines is None else f" (line {self.lines[row]})"
        return f"{self.file}, row {self.numbers[row]}{line}"

    def select(self, index: np.ndarray) -> "Origin":
        lines = None if self.lines is None else self.lines[index]
        return Origin(self.file, self.numbers[index], lines)


@dataclass(frozen=True)
class Records:
    """Histories as found, before any option is applied."""

    events: Events
    origin: Origin
    counts: Any = None
    covariates: Columns | None = None
    ids: Any = None
    occasions: Sequence[Any] | None = None
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of_strings(
        cls, strings: np.ndarray, n_occasions: int | None, origin: Origin | None = None
    ) -> "Records":
        origin = origin or Origin.of(len(strings))
        if n_occasions is not None:
            strings = events.restore_zeros(strings, n_occasions)
        found = events.from_strings(strings, origin.place)
        if n_occasions not in (None, found.matrix.shape[1]):
            raise DataError(
                f"{origin.place(0)}: the history has {found.matrix.shape[1]} occasions, "
                f"but n_occasions={n_occasions}. Correct the option or leave it out."
            )
        return cls(found, origin)

    @classmethod
    def of_cells(
        cls, cells: Any, origin: Origin | None = None, blank: str | None = None
    ) -> "Records":
        matrix: Any = cells
        if not isinstance(cells, pd.DataFrame):
            matrix = np.asarray(cells) if hasattr(cells, "shape") else np.array(cells, object)
        if matrix.ndim == 1 and len({np.size(row) for row in matrix}) > 1:
            row = next(k for k, row in enumerate(matrix) if np.size(row) != np.size(matrix[0]))
            raise DataError(
                f"History in row {row + 1} has {np.size(matrix[row])} occasions, but the first has "
                f"{np.size(matrix[0])}. Give every history the same length."
            )
        if matrix.ndim != 2 or 0 in matrix.shape:
            raise DataError(
                f"The events have shape {matrix.shape}. Give a matrix of histories by occasions, "
                "or use from_strings."
            )
        origin = origin or Origin.of(len(matrix))
        return cls(events.from_cells(matrix, origin.place, blank), origin)

    @classmethod
    def of_frame(
        cls,
        frame: pd.DataFrame,
        history: str | Sequence[str] | None,
        count: str | bool | None,
        id: str | None,
        time_varying: Mapping[str, Sequence[str]] | None,
        n_occasions: int | None,
        origin: Origin | None = None,
        untyped: bool = False,
        blank: str | None = None,
    ) -> "Records":
        where = origin or Origin.of(len(frame))
        frame = frame.rename(columns=lambda name: label(name).strip())
        roles = assign_roles(frame, where.file or "The frame", history, count, id, time_varying)
        if len(roles.history) == 1:
            found = cls.of_strings(frame[roles.history[0]].to_numpy(object), n_occasions, where)
        else:
            found = cls.of_cells(frame[roles.history], where, blank)

        def column(name: str) -> pd.Series:
            return covariates.typed(frame[name], where.place) if untyped else frame[name]

        columns: dict[str, Any] = {name: column(name) for name in roles.covariates}
        for name, names in roles.varying.items():
            columns[name] = np.column_stack([column(name) for name in names])
        numbered = frame.index.equals(pd.RangeIndex(len(frame)))
        ids: Any = None if numbered else frame.index
        if roles.id is not None:
            ids = frame[roles.id].astype(object) if untyped else frame[roles.id]
        counts = frame[roles.counts] if roles.counts else None
        notes = []
        for name in roles.covariates:
            if counts is None and count is None and name.lower() in ("count", "frequency", "n"):
                notes.append(
                    f"The column {name!r} was read as a covariate, and each row as one animal. "
                    f"Settle this with count={name!r} or count=False."
                )
                warn(notes[-1])
        if len(roles.history) > 1 and history is None:
            stem = re.match(r"\D*", roles.history[0].lower())[0].strip()  # type: ignore[index]
            codes = {"0", ".", *found.events.codes}
            for name in roles.covariates:
                alike = re.match(rf"{re.escape(stem)}[\s_.]*\d", name.lower())
                if alike and set(map(label, frame[name].unique())) <= codes:
                    notes.append(
                        f"The column {name!r} looks like an occasion, but was read as a covariate. "
                        "Name it like the others, or list the occasions with history=."
                    )
                    warn(notes[-1])
        if untyped and roles.id and not (unique := ~ids.duplicated()).all():
            notes.append(
                f"The id {ids[~unique].iloc[0]!r} has several rows, read as separate animals."
            )
        return cls(found.events, where, counts, columns, ids, roles.occasions, notes)

    def in_one_case(self, ignore_case: bool | None) -> "Records":
        """With one spelling of each code and label that letter case alone sets apart."""
        (matrix, codes), notes, found = self.events, list(self.notes), self.events
        if len({code.casefold() for code in codes}) < len(codes):
            tally = np.bincount(matrix.ravel() + 1, minlength=len(codes) + 2)[2:]
            new = spellings(codes, tally, ignore_case, "the histories", notes, merge_words=False)
            found = events.relabel(matrix + 1, [".", "0", *map(str, new)])
        columns = [
            (name, unified(x, ignore_case, notes) if isinstance(x, pd.Series) else x)
            for name, x in covariates.items_of(self.covariates, "covariates")
        ]
        return replace(
            self, events=found, covariates=dict(columns), notes=list(dict.fromkeys(notes))
        )


def complete(records: Records, options: Options) -> dict[str, Any]:
    """Check the records and the options, and return the fields of a `Histories`."""
    for name in options:
        if name not in Options.__annotations__:
            raise DataError(
                f"There is no option {name!r}. {choices(name, Options.__annotations__)}"
            )
    if live_dead := bool(options.get("live_dead")):
        paired = from_pairs(records.events, records.origin.place)
        note = "Read as live-dead pairs. The last occasion is added, to end the last interval."
        records = replace(records, events=paired, occasions=None, notes=[*records.notes, note])
    matrix, origin, notes = records.events.matrix, records.origin, list(records.notes)
    n, n_occasions = matrix.shape
    if n_occasions < 2:
        raise DataError(f"{origin.place(0)}: the history has one occasion. Give at least two.")

    occasions = _occasions(records, options)
    matrix = _mark_unsampled(matrix, occasions, options.get("unsampled"), origin)
    given = 1 if records.counts is None else records.counts
    counts = covariates.numbers(given, n, "count", origin.place)
    fixed, varying = covariates.of_individuals(records.covariates, n, n_occasions)
    age = options.get("age")
    if isinstance(age, str):
        age = find(age, list(fixed), "age", origin.file or "The frame")
        age = fixed.pop(age) if age == "age" else fixed[age]
    if isinstance(removed := options.get("removed"), str):
        removed = fixed[find(removed, list(fixed), "removed", origin.file or "The frame")]
    if age is not None:
        age = covariates.numbers(age, n, "age at first capture", origin.place)
        if (age < 0).any():
            row = int(np.argmax(age < 0))
            raise DataError(f"{origin.place(row)}: the age is {age[row]:g}. Give 0 or more.")

    keep = _rows_with_a_capture(matrix, origin, options.get("drop_empty", False), notes)
    return {
        "events": matrix[keep],
        "codes": records.events.codes,
        "counts": np.abs(counts)[keep],
        "removed": ((counts < 0) | _removed(removed, n))[keep],
        "ids": _ids(records, options.get("ids"))[keep],
        "age": None if age is None else age[keep],
        "occasions": occasions,
        "intervals": _intervals(records, options.get("intervals")),
        "covariates": fixed.iloc[keep].reset_index(drop=True),
        "occasion_covariates": covariates.of_occasions(
            options.get("occasion_covariates"), n_occasions
        ),
        "time_varying": {name: values[keep] for name, values in varying.items()},
        "notes": tuple(notes),
        "_origin": origin.select(keep),
        "_unsearched": n_occasions - 1 if live_dead else None,
    }


def _occasions(records: Records, options: Options) -> tuple[Hashable, ...]:
    n = records.events.matrix.shape[1]
    given = options.get("occasions")
    if given is None:
        return tuple(
            str(x) if isinstance(x, date) else x for x in records.occasions or range(1, n + 1)
        )
    labels = tuple(pd.Index(given).tolist())
    if len({label(name) for name in labels}) != n or len(labels) != n:
        raise DataError(f"occasions= is {listing(labels)}. Give {n} different labels.")
    return labels


def _intervals(records: Records, given: Any) -> Float[np.ndarray, " interval"]:
    n = records.events.matrix.shape[1] - 1
    if given is None:
        gaps = _gaps(records.occasions or [0, 1])
        if (gaps != 1).any():
            raise DataError(
                f"{records.origin.file or 'The frame'}: the occasions "
                f"{listing(records.occasions or [])} are not consecutive. Give the time between "
                f"them, as in intervals={gaps.tolist()}."
            )
        return np.ones(n)
    lengths = np.asarray(pd.to_numeric(np.ravel(given), errors="coerce"), float)
    if lengths.shape != (n,) or not (np.isfinite(lengths) & (lengths > 0)).all():
        raise DataError(
            f"intervals= is {listing(np.ravel(given))}. Give {n} positive numbers: "
            f"the time from each of the {n + 1} occasions to the next."
        )
    return lengths


def _gaps(occasions: Sequence[Any]) -> np.ndarray:
    """Dates that are about evenly spaced are one unit apart."""
    if isinstance(occasions[0], str):
        return np.ones(len(occasions) - 1)
    if not isinstance(occasions[0], date):
        return np.diff(occasions)
    days = np.diff([occasion.toordinal() for occasion in occasions])
    return np.ones(len(days)) if days.max() < 1.2 * days.min() else days


def _mark_unsampled(
    matrix: np.ndarray, occasions: tuple[Hashable, ...], unsampled: Any, origin: Origin
) -> np.ndarray:
    if unsampled is None or not np.size(unsampled):
        return matrix
    matrix, labels = matrix.copy(), [label(name) for name in occasions]
    for name in map(label, np.atleast_1d(unsampled)):
        if name not in labels:
            raise DataError(f"unsampled= names no occasion {name}. {choices(name, labels)}")
        column = matrix[:, labels.index(name)]
        if (column > 0).any():
            raise DataError(
                f"{origin.place(int(np.argmax(column > 0)))}: seen on occasion {name}, which "
                "unsampled= says was not sampled. Correct the history or the option."
            )
        column[:] = UNSAMPLED
    return matrix


def _rows_with_a_capture(
    matrix: np.ndarray, origin: Origin, drop_empty: bool, notes: list[str]
) -> Any:
    seen = (matrix > 0).any(axis=1)
    if not seen.any():
        raise DataError(
            f"{origin.place(0)}: the history has no capture, and nor has any other, so "
            "drop_empty=True would leave nothing. Give histories with at least one sighting."
        )
    if not seen.all():
        if not drop_empty:
            raise DataError(
                f"{origin.place(int(np.argmin(seen)))}: the history has no capture "
                f"({(~seen).sum()} such in all). Correct it, or drop such rows with "
                "drop_empty=True."
            )
        notes.append(f"Dropped the rows with no capture: {listing(origin.numbers[~seen])}.")
    return slice(None) if seen.all() else np.flatnonzero(seen)


def _removed(given: Any, n: int) -> np.ndarray:
    flags = np.zeros(n, bool) if given is None else np.asarray(given)
    if flags.shape != (n,) or not np.isin(flags, (0, 1)).all():
        raise DataError(f"removed= is not valid. Give True or False for each of {n} histories.")
    return flags.astype(bool)


def _ids(records: Records, given: Any) -> pd.Index:
    ids = next(x for x in (given, records.ids, records.origin.numbers) if x is not None)
    if np.shape(ids) != records.origin.numbers.shape:
        raise DataError(
            f"ids= has shape {np.shape(ids)}. Give {len(records.origin.numbers)}, one a history."
        )
    return pd.Index(ids, name="id")
