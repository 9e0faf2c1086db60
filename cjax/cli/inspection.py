"""`describe`, `gof` and `convert`."""

import textwrap
import warnings
from pathlib import Path
from typing import Any

from .._errors import CjaxWarning, listing
from ..data.description import by_occasion, covariates_of, events_of
from .model_file import read_model_file
from .output import print_json
from .reading import as_flags


def describe(file: Path, model: Path | None, reading: dict[str, Any], as_json: bool) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CjaxWarning)  # Each is among the notes.
        data = read_model_file(model).data(file, reading)
    tables = {
        "events": events_of(data),
        "covariates": covariates_of(data),
        "by_occasion": by_occasion(data),
    }
    notes = [as_flags(note) for note in data.notes]
    if as_json:
        sizes = {
            "n_individuals": data.n_individuals,
            "n_occasions": data.n_surveys,
            "n_rows": len(data),
        }
        removed = data.counts[data.removed].sum()
        print_json(
            format=data._format, **sizes, codes=data.codes, removed=removed, notes=notes, **tables
        )
        return
    print(
        f"{file.name}: {data._format}",
        *repr(data).split("\n")[: 1 + int(data.removed.any())],
        sep="\n",
    )
    print(f"First histories: {listing(data[:4].to_strings())}\n\nAssumed")
    for note in notes or ["Nothing."]:
        print(textwrap.fill(note, 96, initial_indent="  ", subsequent_indent="    "))
    for name, table in tables.items():
        if len(table):
            text = table.to_string(
                index=False, max_rows=60, float_format="{:.10g}".format, na_rep="-"
            )
            print(f"\n{name.replace('_', ' ').capitalize()}\n{textwrap.indent(text, '  ')}")


def gof(
    file: Path, model: Path | None, reading: dict[str, Any], by: Any, collapse: bool, as_json: bool
) -> None:
    settings = read_model_file(model)
    data = settings.data(file, reading)
    from ..checks import goodness_of_fit

    found = goodness_of_fit(
        data, settings.model(data, {}) if model else None, by=by, collapse=collapse
    )
    if as_json:
        tests = found.table.rename_axis("test").reset_index()
        print_json(c_hat=found.c_hat, tests=tests, reading=found.reading, notes=found.notes)
    else:
        print(found)


def convert(
    file: Path,
    target: Path,
    format: str | None,
    reading: dict[str, Any],
    overwrite: bool,
    as_json: bool,
) -> None:
    data = read_model_file(None).data(file, reading)
    data.write(target, format, overwrite=overwrite)
    if as_json:
        print_json(file=target, n_individuals=data.n_individuals, n_occasions=data.n_surveys)
    else:
        print(f"Wrote {data.n_individuals:,.10g} animals to {target}.")
