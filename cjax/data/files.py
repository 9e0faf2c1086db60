"""`read`: from a file to `Histories`."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import prod
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from .._errors import DataError, warn
from .._files import PathLike
from . import content, esurge, r_files
from .columns import has_history
from .dates import Period
from .doubts import check_codes, without_truth
from .groups import Groups, attach_columns
from .histories import Histories
from .inp import layout_of, looks_like_inp, parse_inp
from .live_dead import are_pairs
from .long import Rules, is_long, parse_long
from .matrices import has_header, parse_matrix
from .records import Options, Origin, Records, complete
from .text import Table, separator_of, split_cells
from .titles import Row, skipped
from .workbooks import read_sheet


def read(
    path: PathLike,
    *,
    groups: Groups | None = None,
    covariates: Sequence[str] | None = None,
    history: str | Sequence[str] | None = None,
    count: str | bool | None = None,
    id: str | None = None,
    time_varying: Mapping[str, Sequence[str]] | None = None,
    n_occasions: int | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    sheet: str | int | None = None,
    blank: str | None = None,
    ignore_case: bool | None = None,
    time: str | None = None,
    state: str | bool | None = None,
    period: Period | None = None,
    repeats: str | Sequence[Hashable] | None = None,
    day_first: bool | None = None,
    **options: Unpack[Options],
) -> Histories:
    """Read a MARK or E-SURGE file, a table, a workbook or R data. `notes` says what was assumed.

    Args:
        path: The file. Its format is told from its content.
        groups: Without a header: the count columns, as in `{"sex": ["male", "female"]}`.
        covariates: Without a header: the names of the columns after the counts.
        history: The column of histories, or a column for each occasion. By default `ch`, or a
            run of columns named by years, by dates, or by one prefix and a number.
        count: The column of counts; `freq` by default. For a bare matrix, whether the last
            column holds counts.
        id: The column of ids; `id` by default.
        time_varying: For each covariate that changes, its columns in order of time.
        n_occasions: The number of occasions. It restores leading zeros that were dropped.
        header: Whether the first row names the columns, where that is not plain.
        encoding: The file's encoding, unless it is Unicode.
        separator: The character between cells, or "tab" or "space", where that is not plain.
        sheet: The workbook's sheet, by name or from 1; or the frame in an R file.
        blank: What an empty or NA cell of a history means: "0" for not seen, or ".".
        ignore_case: Whether labels and codes that differ only in letter case are the same.
        time: For a long table. See `Histories.from_long`, also for the next four.
        options: `age`, `intervals`, `occasions`, `unsampled`, `occasion_covariates`, `ids`,
            `removed`, `drop_empty` and `live_dead`, as described in the manual's page on data.
    """
    path = Path(path)
    rules = Rules(id, time, state, period, repeats, day_first, ignore_case)
    if n_occasions is not None and not (
        hasattr(n_occasions, "__index__") and 0 < n_occasions < 1e5
    ):
        raise DataError(f"n_occasions={n_occasions!r} is not valid. Give 2 to 5,000.")
    given = groups, covariates, history, count, time_varying, n_occasions, header, blank
    reader = _Reader(path.name, *given, rules, options)
    raw = content.content_of(path)
    if content.is_r_data(raw):
        kind, records = "R data", reader.of_frame(r_files.frame_of(raw, path.name, sheet), None)
    elif content.is_workbook(raw):
        kind, records = "workbook", reader.of_table(read_sheet(raw, path.name, sheet, reader.notes))
    else:
        _refuse(path.name, "is a text file", sheet=sheet)
        text = content.decode(raw, path.name, encoding, reader.notes)
        del raw
        kind, records = reader.of_text(text, separator, path.suffix.lower() == ".inp")
    records = replace(records, notes=[*reader.notes, *records.notes]).in_one_case(ignore_case)
    records = replace(records, events=without_truth(records.events, records.notes, not reader.long))
    check_codes(records.events, records.origin.place, records.notes)
    return Histories(**complete(records, reader.with_pairs(records)), _format=kind)


@dataclass
class _Reader:
    """The options, and what has been learnt so far."""

    file: str
    groups: Groups | None
    covariates: Sequence[str] | None
    history: str | Sequence[str] | None
    count: str | bool | None
    time_varying: Mapping[str, Sequence[str]] | None
    n_occasions: int | None
    header: bool | None
    blank: str | None
    rules: Rules
    options: Options
    notes: list[str] = field(default_factory=list)
    packed: bool = False
    long: bool = False

    def _refuse(self, reason: str, *allowed: str) -> None:
        names = "groups", "covariates", "history", "count", "time_varying", "n_occasions"
        given: dict[str, Any] = {name: getattr(self, name) for name in names} | vars(self.rules)
        unused = {k: x for k, x in given.items() if k not in (*allowed, "ignore_case")}
        _refuse(self.file, reason, **unused)

    def of_text(self, text: str, separator: str | None, named_inp: bool) -> tuple[str, Records]:
        if esurge.looks_like_esurge(text):
            return "E-SURGE", self.of_table(
                esurge.split_headed(text, self.file, separator, self.notes)
            )
        if not (self.header or separator) and looks_like_inp(text, named_inp):
            self._refuse("is a MARK file", "groups", "covariates", "n_occasions")
            layout = layout_of(text, self.file)
            groups, covariates = layout.pop("groups", None), layout.pop("covariates", None)
            if self.groups is not None or self.covariates is not None:
                groups, covariates, layout = self.groups, self.covariates, layout | {"age": None}
            self.options, self.packed = layout | self.options, True  # type: ignore[assignment]
            records, after = parse_inp(text, self.file, self.n_occasions, self.notes)
            return "MARK", attach_columns(records, after, groups, covariates)
        table = split_cells(text, self.file, separator, self.notes)
        return "text table", self.of_table(table, (separator or separator_of(text)) == " ")

    def of_table(self, table: Table, spaced: bool = False) -> Records:
        first = [str(cell) for cell in table.cells.iloc[0]]
        if esurge.is_headed(table):
            self._refuse("is an E-SURGE file", "groups", "n_occasions")
            return esurge.parse_headed(table, self.file, self.groups, self.n_occasions)
        header = self.header
        if header is None:
            named = self.history is not None or self.rules.time is not None
            usual = (
                is_long(pd.DataFrame(columns=first), self.rules, self.file) if not named else True
            )
            header = usual or has_header(table.cells)
            if header and spaced and not (usual or self.rules.id or has_history(first)):
                self.notes.append(
                    f"{skipped(Row(first, table.lines[0]), 'title')} If it names the columns, give "
                    "history=."
                )
                warn(f"{self.file}: {self.notes[-1]}")
                header, table = False, table.rows(slice(1, None))
        if header:
            cells, lines = table.rows(slice(1, None))
            return self.of_frame(cells.set_axis(first, axis=1), lines)

        self._refuse("has no header", "groups", "covariates", "count", "n_occasions")
        groups, covariates, n_after = self.groups, self.covariates, None
        if groups is not None or covariates is not None:
            n_counts = prod(map(len, groups.values())) if groups else int(bool(self.count))
            n_after = n_counts + len(covariates or ())
        origin = Origin.of(len(table.lines), self.file, table.lines)
        given = self.count, n_after, self.n_occasions, self.blank
        records, after = parse_matrix(table.cells, origin, *given)
        if self.count is False and covariates is None:
            covariates = [f"covariate{k + 1}" for k in range(after.shape[1])]
        return attach_columns(records, after, groups, covariates)

    def of_frame(self, frame: pd.DataFrame, lines: Any) -> Records:
        """With `lines`, the cells are untyped text."""
        origin, untyped = Origin.of(len(frame), self.file, lines), lines is not None
        if self.history is None and is_long(frame, self.rules, self.file):
            self._refuse("is a long table", *vars(self.rules))
            self.long = True
            records, self.options = parse_long(frame, self.rules, self.options, origin, untyped)
            return records
        wide = "history", "count", "id", "time_varying", "n_occasions"
        self._refuse("has a header that names its columns, and a row for each history", *wide)
        self.packed = "ch" in map(str.lower, frame.columns)
        given = self.history, self.count, self.rules.id, self.time_varying, self.n_occasions
        return Records.of_frame(frame, *given, origin, untyped, self.blank)

    def with_pairs(self, records: Records) -> Options:
        """The options, with `live_dead` if the histories can hardly be anything else."""
        options = self.options
        if options.get("live_dead") is not None or not self.packed or not are_pairs(records.events):
            return options
        counted = [
            options.get(x) for x in ("intervals", "occasions", "unsampled", "occasion_covariates")
        ]
        paired = all(x is None for x in (*counted, self.time_varying))
        read_as = "was read so" if paired else "each character was read as an occasion"
        records.notes.append(
            f"{self.file} looks like live-dead pairs, and {read_as}. Settle this with "
            "live_dead=True or live_dead=False."
        )
        warn(records.notes[-1])
        return {**options, "live_dead": paired}


def _refuse(file: str, reason: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise DataError(f"{file} {reason}, so {name}= does not apply. Leave it out.")
