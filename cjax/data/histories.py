"""`Histories`: encounter histories and everything recorded with them."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from .._errors import DataError, choices, listing
from .._files import PathLike
from .._html import notebook
from .._tables import label
from . import covariates as covariate_tables
from . import events as event_codes
from .covariates import Columns
from .dates import Period
from .long import Rules, parse_long
from .pedigree import Pedigree
from .records import Options, Origin, Records, complete
from .writers import write


@dataclass(frozen=True, eq=False, repr=False)
class Histories:
    """Encounter histories, one row for each record and group.

    Make them with `cjax.read`, or with a `from_` method. Index them by a mask, a slice or
    row positions.

    Attributes:
        events: 0 is not seen, -1 is not sampled, and k is a sighting with code `codes[k - 1]`.
        codes: The codes of the sightings; "0" and "." are not among them.
        counts: How many animals each row stands for.
        removed: Whether the row's animals were not released after their last capture.
        ids: Each row's id; its number from 1 unless given.
        age: Age at first capture, if given.
        occasions: The occasions' labels.
        intervals: The time from each occasion to the next.
        covariates: Covariates of individuals.
        occasion_covariates: Covariates of occasions.
        time_varying: Covariates of individuals at each occasion.
        notes: What was assumed or left out in reading.
    """

    events: Int[np.ndarray, "history occasion"]
    codes: tuple[str, ...]
    counts: Float[np.ndarray, " history"]
    removed: Bool[np.ndarray, " history"]
    ids: pd.Index
    age: Float[np.ndarray, " history"] | None
    occasions: tuple[Hashable, ...]
    intervals: Float[np.ndarray, " interval"]
    covariates: pd.DataFrame
    occasion_covariates: pd.DataFrame
    time_varying: Mapping[str, np.ndarray]
    notes: tuple[str, ...]
    _origin: Origin
    # The occasion, if any, that only ends the last interval of live-dead data.
    _unsearched: int | None = None
    _pedigree: Pedigree | None = None
    _format: str | None = None

    def __post_init__(self) -> None:
        names = [*self.covariates, *self.occasion_covariates, *self.time_varying]
        for name in names:
            if names.count(name) > 1:
                raise DataError(f"Two covariates are named {name!r}. Rename one.")

    @classmethod
    def from_strings(
        cls,
        strings: Iterable[str],
        counts: Any = None,
        covariates: Columns | None = None,
        *,
        n_occasions: int | None = None,
        **options: Unpack[Options],
    ) -> "Histories":
        """Histories written as "1021", or as "A1,0,B2" where codes have several characters.

        Args:
            strings: The histories. "0" is not seen and "." is not sampled.
            counts: Animals in each row; negative if they were removed at their last capture.
            covariates: For each name, one value a row, or a matrix of rows by occasions.
            n_occasions: Restores leading zeros that a spreadsheet has dropped.
            options: `age`, `intervals`, `occasions`, `unsampled`, `occasion_covariates`, `ids`,
                `removed`, `drop_empty` and `live_dead`, as in the manual's page on data.
        """
        if isinstance(strings, str):
            raise DataError(f"Give a list of histories, as in [{strings!r}], not one string.")
        records = Records.of_strings(np.fromiter(strings, object), n_occasions)
        return cls(**complete(replace(records, counts=counts, covariates=covariates), options))

    @classmethod
    def from_array(
        cls,
        events: Any,
        counts: Any = None,
        covariates: Columns | None = None,
        **options: Unpack[Options],
    ) -> "Histories":
        """Histories as a matrix of codes, rows by occasions. Otherwise as `from_strings`."""
        records = Records.of_cells(events)
        return cls(**complete(replace(records, counts=counts, covariates=covariates), options))

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        *,
        history: str | Sequence[str] | None = None,
        count: str | bool | None = None,
        id: str | None = None,
        time_varying: Mapping[str, Sequence[str]] | None = None,
        n_occasions: int | None = None,
        **options: Unpack[Options],
    ) -> "Histories":
        """Histories in a frame, whose columns are understood as `cjax.read` understands them."""
        records = Records.of_frame(frame, history, count, id, time_varying, n_occasions)
        return cls(**complete(records, options))

    @classmethod
    def from_long(
        cls,
        frame: pd.DataFrame | Mapping[str, Any],
        *,
        id: str | None = None,
        time: str | None = None,
        state: str | bool | None = None,
        period: Period | None = None,
        repeats: str | Sequence[Hashable] | None = None,
        day_first: bool | None = None,
        ignore_case: bool | None = None,
        **options: Unpack[Options],
    ) -> "Histories":
        """Histories from one row for each sighting, in order of id.

        Any other column is a covariate: of individuals if it never changes for an animal, and
        otherwise of individuals by occasion.

        Args:
            id: The column of animals; by default one such as `id`, `ring` or `tag`.
            time: The column of dates or occasions; by default one such as `year` or `date`.
            state: The column of events; by default `state` or `event`. False for none.
            period: From dates to occasions: "year", "month", "week" or "day"; the month and day on
                which a year starts, as in "07-01"; or each occasion's first date.
            repeats: Which of several states on one occasion counts: "first", "last", or the
                states in order of priority.
            day_first: Whether 03/04/2020 is in April, if that matters and no date settles it.
            ignore_case: Whether labels that differ only in letter case are the same.
            options: As in `from_strings`. `occasions` lists those that were sampled, and
                `unsampled` those that were not; one is needed if an occasion has no rows.
        """
        table = pd.DataFrame(frame).rename(columns=lambda name: label(name).strip())
        rules = Rules(id, time, state, period, repeats, day_first, ignore_case)
        return cls(**complete(*parse_long(table, rules, options, Origin.of(len(table)), False)))

    @property
    def n_individuals(self) -> int | float:
        """The number of animals: the sum of the counts."""
        total = float(self.counts.sum())
        return int(total) if total.is_integer() else total

    @property
    def n_occasions(self) -> int:
        return self.events.shape[1]

    @property
    def n_surveys(self) -> int:
        """The occasions as MARK counts them: without the one that is added to live-dead pairs."""
        return self.n_occasions - (self._unsearched is not None)

    @cached_property
    def first(self) -> Int[np.ndarray, " history"]:
        """The position of each row's first capture, from 0."""
        return np.argmax(self.events > 0, axis=1)

    @cached_property
    def last(self) -> Int[np.ndarray, " history"]:
        """The position of each row's last capture, from 0."""
        return self.n_occasions - 1 - np.argmax(self.events[:, ::-1] > 0, axis=1)

    @cached_property
    def _end(self) -> Int[np.ndarray, " history"]:
        """The last occasion at which each row is followed."""
        return np.where(self.removed, self.last, self.n_occasions - 1)

    @property
    def _times(self) -> Float[np.ndarray, " occasion"]:
        return np.concatenate([[0.0], np.cumsum(self.intervals)])

    @property
    def _searched(self) -> Bool[np.ndarray, "history occasion"]:
        """Where anyone looked for the living."""
        return (self.events != event_codes.UNSAMPLED) & (
            np.arange(self.n_occasions) != self._unsearched
        )

    def _place(self, row: int, occasion: int | None = None) -> str:
        place = self._origin.place(row)
        if label(self.ids[row]) != str(self._origin.numbers[row]):
            place += f" (id {self.ids[row]})"
        return place if occasion is None else f"{place}, occasion {self.occasions[occasion]}"

    def _row(self, id: Hashable) -> int:
        rows = np.flatnonzero(self.ids.map(label) == label(id))
        if len(rows) != 1:
            found = f"{len(rows)} rows have" if len(rows) else "No row has"
            remedy = (
                "Give each row its own, with ids=." if len(rows) else choices(id, self.ids[:999])
            )
            raise DataError(f"{found} the id {id!r}. {remedy}")
        return int(rows[0])

    def _noted(self, note: str) -> "Histories":
        return replace(self, notes=(*self.notes, note))

    def __len__(self) -> int:
        return len(self.events)

    def __getitem__(self, rows: Any) -> "Histories":
        try:
            index = np.arange(len(self))[rows if isinstance(rows, slice) else np.asarray(rows)]
        except IndexError as error:
            raise DataError(
                f"Cannot select these rows of {len(self)} histories: {error}. "
                "Give a mask with one entry for each row, a slice, or row positions."
            ) from None
        index = np.atleast_1d(index)
        if not len(index):
            raise DataError("The selection leaves no histories. Check the mask.")
        texts = [".", "0", *self.codes]
        events, codes = event_codes.relabel(self.events[index] + 1, texts, present_only=True)
        return replace(
            self,
            events=events,
            codes=codes,
            counts=self.counts[index],
            removed=self.removed[index],
            ids=self.ids[index],
            age=None if self.age is None else self.age[index],
            covariates=self.covariates.iloc[index].reset_index(drop=True),
            time_varying={name: values[index] for name, values in self.time_varying.items()},
            _origin=self._origin.select(index),
        )

    def __iter__(self) -> Any:
        raise TypeError("Histories are not iterable. Use to_strings() or to_frame().")

    def with_covariates(
        self, covariates: Columns | None = None, *, occasion_covariates: Columns | None = None
    ) -> "Histories":
        """A copy with these covariates added, or put in place of those with the same names."""
        fixed, varying = covariate_tables.of_individuals(covariates, len(self), self.n_occasions)
        shared = covariate_tables.of_occasions(occasion_covariates, self.n_occasions)
        new = [*fixed, *varying, *shared]
        return replace(
            self,
            covariates=self.covariates.drop(columns=new, errors="ignore").join(fixed),
            occasion_covariates=self.occasion_covariates.drop(columns=new, errors="ignore").join(
                shared
            ),
            time_varying={k: v for k, v in self.time_varying.items() if k not in new} | varying,
        )

    def with_pedigree(self, pedigree: pd.DataFrame | Mapping[str, Any]) -> "Histories":
        """A copy that knows each animal's parents, for the term `(1|pedigree)`.

        Args:
            pedigree: The columns `id`, `dam` and `sire`, with a row for every animal and every
                parent, in any order. A parent that is not known is empty.
        """
        found = Pedigree.of(pedigree)
        if (absent := found.find(self.ids) < 0).any():
            raise DataError(
                f"{self._place(int(np.argmax(absent)))}: the id {self.ids[np.argmax(absent)]} is "
                "not in the pedigree. Add it, with empty parents if they are not known."
            )
        return replace(self, _pedigree=found)

    def recode(self, codes: Mapping[Any, Any]) -> "Histories":
        """A copy with some codes of sightings renamed or merged, as in `{"2": "1"}`."""
        new = {label(old): label(code) for old, code in codes.items()}
        for old, code in new.items():
            if old not in self.codes:
                raise DataError(f"There is no event {old!r} to recode. {choices(old, self.codes)}")
            if not event_codes.is_code(code):
                raise DataError(f"A sighting cannot become {code!r}. Use letters or digits, not 0.")
        texts = [".", "0", *(new.get(code, code) for code in self.codes)]
        events = event_codes.relabel(self.events + 1, texts)
        return replace(self, events=events.matrix, codes=events.codes)

    def to_strings(self) -> list[str]:
        """The histories as text, with commas if a code has several characters."""
        comma = "," if any(len(code) > 1 for code in self.codes) else ""
        cells = np.array([".", "0", *self.codes], object)[self.events + 1]
        return [comma.join(row) for row in cells]

    def to_frame(self) -> pd.DataFrame:
        """The rows as `ch`, `freq` (negative if removed), `age` and individual covariates."""
        columns = {"ch": self.to_strings(), "freq": np.where(self.removed, -1, 1) * self.counts}
        frame = pd.DataFrame(columns | ({} if self.age is None else {"age": self.age}))
        return pd.concat([frame, self.covariates], axis=1).set_axis(self.ids)

    def write(self, path: PathLike, format: str | None = None, *, overwrite: bool = False) -> Path:
        """Write "inp", "esurge" or "csv"; by default, as the suffix says. It warns of any loss.

        In an `.inp` file, covariates that are labels become groups.
        """
        return write(self, path, format, overwrite)

    def _repr_html_(self) -> str:
        return notebook(
            repr(self), (), {"First rows": self[:10].to_frame().reset_index(allow_duplicates=True)}
        )

    def __repr__(self) -> str:
        lines = [
            f"{self.n_individuals:,.10g} animals in {len(self):,} rows, {self.n_surveys} "
            f"occasions, events {listing(self.codes)}"
        ]
        if self.removed.any():
            lines.append(f"{self.counts[self.removed].sum():,.10g} removed at their last capture")
        if names := [*self.covariates, *self.occasion_covariates, *self.time_varying]:
            lines.append(f"Covariates: {listing(names)}")
        return "\n".join([*lines, *self.notes])
