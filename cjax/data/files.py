"""`read`: from a file to `Histories`."""

import os
from collections.abc import Mapping, Sequence
from math import prod
from pathlib import Path
from typing import Unpack

from .._errors import DataError
from .groups import Groups, attach_columns
from .histories import Histories
from .inp import looks_like_inp, parse_inp
from .matrices import has_header, parse_matrix
from .records import Options, Origin, Records, complete
from .text import decode, split_cells


def read(
    path: str | os.PathLike[str],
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
    **options: Unpack[Options],
) -> Histories:
    """Read a MARK `.inp` file, a table with a header, or a bare matrix.

    Args:
        path: The file. Its format is told from its content.
        groups: Without a header: the count columns, as in `{"sex": ["male", "female"]}`.
        covariates: Without a header: the names of the columns after the counts.
        history: The column of histories, or a column for each occasion. By default `ch`, or a
            run of columns named by years or by one prefix and a number.
        count: The column of counts; `freq` by default. For a bare matrix, whether the last
            column holds counts.
        id: The column of ids; `id` by default.
        time_varying: For each covariate that changes, its columns in order of time.
        n_occasions: The number of occasions. It restores leading zeros that were dropped.
        header: Whether the first row names the columns, where that is not plain.
        encoding: The file's encoding, unless it is UTF-8 or has a byte-order mark.
        options: `age`, `intervals`, `occasions`, `unsampled`, `occasion_covariates`, `ids`,
            `removed`, `drop_empty` and `live_dead`, as described in the manual's page on data.
    """
    path = Path(path)
    text, file = decode(path, encoding), path.name
    named = {"history": history, "id": id, "time_varying": time_varying}
    if text.lstrip().startswith("H:"):
        raise DataError(f"{file} is an E-SURGE headed file. Export it as .inp or CSV.")
    tabular = text.lstrip().lower().startswith(("ch", '"ch"')) or header
    if not tabular and (looks_like_inp(text) or path.suffix.lower() == ".inp"):
        _refuse(file, "is a MARK file", count=count, **named)
        records, after = parse_inp(text, file, n_occasions)
        return Histories(**complete(attach_columns(records, after, groups, covariates), options))

    cells, lines = split_cells(text, file)
    if header is None:
        header = history is not None or has_header(cells)
    if header:
        _refuse(file, "has a header that names its columns", groups=groups, covariates=covariates)
        frame = cells.iloc[1:].set_axis(cells.iloc[0], axis=1).reset_index(drop=True)
        origin = Origin.of(len(frame), file, lines[1:])
        records = Records.of_frame(frame, history, count, id, time_varying, n_occasions, origin)
    else:
        _refuse(file, "has no header", **named)
        n_after = None
        if groups is not None or covariates is not None:
            n_counts = prod(map(len, groups.values())) if groups else int(bool(count))
            n_after = n_counts + len(covariates or ())
        origin = Origin.of(len(cells), file, lines)
        records, after = parse_matrix(cells, origin, count, n_after, n_occasions)
        if count is False and covariates is None:
            covariates = [f"covariate{k + 1}" for k in range(after.shape[1])]
        records = attach_columns(records, after, groups, covariates)
    return Histories(**complete(records, options))


def _refuse(file: str, reason: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise DataError(f"{file} {reason}, so {name}= does not apply. Leave it out.")
