"""Histories as MARK, E-SURGE and CSV files, for checking cjax against another tool."""

import json
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._errors import DataError, choices, listing, warn
from .._files import PathLike, as_csv, write_whole
from .._tables import label
from .inp import LAYOUT
from .live_dead import to_pairs

if TYPE_CHECKING:
    from .histories import Histories

_MOST_GROUPS = 1000


def write(data: "Histories", path: PathLike, format: str | None, overwrite: bool) -> Path:
    writers = {"inp": _inp, "esurge": _esurge, "csv": _csv}
    suffix = Path(path).suffix.lower().lstrip(".")
    name = str(format or suffix).lower().replace("-", "")
    if name not in writers:
        raise DataError(
            f"There is no format {name!r} to write. Give format=. {choices(name, writers)}"
        )
    written = write_whole(path, writers[name](data), overwrite)
    lacking = {
        "the intervals": name != "inp" and (data.intervals != 1).any(),
        "the covariates of occasions": data.occasion_covariates.shape[1] > 0,
        "the pedigree": data._pedigree is not None,
        "which columns make one changing covariate": len(data.time_varying) > 0,
        "that the histories are live-dead pairs": name != "inp" and data._unsearched is not None,
    }
    if any(lacking.values()):
        lost = listing(what for what, holds in lacking.items() if holds)
        warn(f"{written.name} cannot record {lost}. Give that again to whatever reads it.")
    return written


def _cells(data: "Histories") -> np.ndarray:
    cells = np.array([".", "0", *data.codes], object)[data.events + 1]
    return cells if data._unsearched is None else to_pairs(cells)


def _counts(data: "Histories") -> list[str]:
    return [label(count) for count in np.where(data.removed, -1, 1) * data.counts]


def _covariates(data: "Histories") -> pd.DataFrame:
    """A changing covariate has a column for each occasion, as in MARK."""
    extra: dict[str, Any] = {} if data.age is None else {"age": data.age}
    for name, values in data.time_varying.items():
        extra |= {f"{name}{k + 1}": column for k, column in enumerate(values.T)}
    if clash := [name for name in data.covariates if name in {*extra, "ch", "freq", "id"}]:
        raise DataError(f"The covariate {clash[0]!r} has the name of another column. Rename it.")
    return pd.concat([data.covariates, pd.DataFrame(extra).infer_objects()], axis=1)


def _has_ids(data: "Histories") -> bool:
    return not np.array_equal(data.ids, np.arange(1, len(data) + 1))


def _csv(data: "Histories") -> bytes:
    comma = "," * any(len(code) > 1 for code in data.codes)
    columns = {"id": np.asarray(data.ids)} if _has_ids(data) else {}
    columns["ch"] = np.array([comma.join(row) for row in _cells(data)], object)
    counts = np.where(data.removed, -1, 1) * data.counts
    columns["freq"] = (
        counts if (counts % 1).any() or abs(counts).max() > 1e15 else counts.astype(int)
    )
    return as_csv(pd.concat([pd.DataFrame(columns), _covariates(data)], axis=1))


def _complete(data: "Histories", tool: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The covariates that are labels, and those that are numbers."""
    frame = _covariates(data)
    for row, column in np.argwhere(frame.isna().to_numpy(bool))[:1]:
        raise DataError(
            f"{data._place(row)}: the covariate {frame.columns[column]!r} is missing, which {tool} "
            "does not allow. Fill it in, or write CSV."
        )
    numeric = [name for name in frame if frame[name].dtype.kind in "iuf"]
    return frame.drop(columns=numeric), frame[numeric]


def _escaped(text: str) -> str:
    """Percent-encoded wherever it could end a comment, a record or a line."""
    return re.sub(r"[*/%;\x00-\x1f]|^ | $", lambda found: f"%{ord(found[0]):02X}", text)


def _inp(data: "Histories") -> bytes:
    if long := [code for code in data.codes if len(code) > 1]:
        raise DataError(
            f"MARK needs codes of one character, unlike {long[0]!r}. Recode it, or write CSV."
        )
    labels, numbers = _complete(data, "MARK")
    group, size, groups = np.zeros(len(data), int), 1, {}
    for name, column in labels.items():
        levels = pd.Categorical(column)
        groups[name], size = levels.categories.tolist(), size * len(levels.categories)
        if size > _MOST_GROUPS:
            raise DataError(f"With {name!r} there are over {_MOST_GROUPS} groups. Write CSV.")
        group = group * len(levels.categories) + levels.codes
    layout = {
        "groups": groups or None,
        "covariates": list(numbers),
        "age": None if data.age is None else "age",
        "occasions": list(data.occasions),
        "intervals": data.intervals.tolist(),
        "live_dead": data._unsearched is not None,
    }
    lines = [f"/* {LAYOUT}{_escaped(json.dumps(layout, default=str))} */"]
    ids = (
        [f"/* {_escaped(label(id))} */ " for id in data.ids] if _has_ids(data) else [""] * len(data)
    )
    rows = zip(ids, _cells(data), _counts(data), group, numbers.to_numpy(object), strict=True)
    for id, cells, count, k, values in rows:
        fields = ["".join(cells), *"0" * k, count, *"0" * (size - k - 1), *map(label, values)]
        lines.append(f"{id}{' '.join(fields)};")
    return "\r\n".join([*lines, ""]).encode(errors="replace")


def _esurge(data: "Histories") -> bytes:
    labels, numbers = _complete(data, "E-SURGE")
    cells, changed = _cells(data), set[str]()

    def word(value: object) -> str:
        text = re.sub(r'[\s",;|]|\*(?=/)|(?<=/)\*|^$', "_", label(value))
        changed.update({label(value)} - {text})
        return text

    named = data._unsearched is None and (data.intervals == 1).all()
    occasions = data.occasions if named else [""] * cells.shape[1]
    header = [f"H:{word(x) if named else ''}" for x in occasions]
    header += ["S:", *(f"$COV:{word(x)}" for x in labels), *(f"COV:{word(x)}" for x in numbers)]
    words = labels.astype(object).map(word)
    if (words.nunique() != labels.nunique()).any():
        raise DataError("Two labels differ only in spaces or punctuation. Rename one for E-SURGE.")
    columns: list[Any] = [
        cells,
        _counts(data),
        words.to_numpy(),
        numbers.astype(object).map(label).to_numpy(),
    ]
    lines = [" ".join(header), *map(" ".join, np.column_stack(columns))]
    if changed:
        warn(f"E-SURGE takes single words, so _ was put in {listing(map(repr, sorted(changed)))}.")
    if _has_ids(data):
        warn("E-SURGE's format has no ids, so they were left out. Rows keep their order.")
    return "\r\n".join([*lines, ""]).encode(errors="replace")
