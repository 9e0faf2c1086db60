"""Where a command's output goes."""

import itertools
import json
import math
from pathlib import Path
from typing import Any

from .._errors import DataError


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(
            f"Cannot make the folder {folder}: {error.strerror}. Give another --out."
        ) from None


def free_folder(asked: Path | None, usual: Path, overwrite: bool) -> Path:
    """The folder asked for, or else the first like `usual` that holds no earlier result."""

    def taken(folder: Path) -> bool:
        return any(
            (folder / name).exists()
            for name in ("result.nc", "result.toml", "report.html", "tables")
        )

    if asked is not None and taken(asked) and not overwrite:
        raise DataError(f"{asked} holds an earlier result. Give another --out, or --overwrite.")
    if asked is not None or overwrite:
        return asked or usual
    numbered = (usual.with_name(f"{usual.name}-{k}") for k in itertools.count(2))
    return next(x for x in itertools.chain([usual], numbered) if not taken(x))


def print_json(**content: Any) -> None:
    print(json.dumps(_plain(content), allow_nan=False, default=str))


def _plain(value: Any) -> Any:
    """Tables become lists of rows, and what is not a finite number becomes null."""
    if hasattr(value, "columns"):
        return _plain(value.to_dict("records"))
    if isinstance(value, dict):
        return {str(k): _plain(x) for k, x in value.items()}
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_plain(x) for x in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
