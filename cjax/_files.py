"""Writing files so that a failure never costs what was there."""

import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from ._errors import DataError

if TYPE_CHECKING:
    import pandas as pd

PathLike = str | os.PathLike[str]

# A spreadsheet runs a cell that starts like this, unless an apostrophe comes first.
_RUNS = re.compile(r"'*\s*[=+\-@]")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusal into a clear error."""
    try:
        yield
    except OSError as error:
        raise DataError(
            f"Cannot write {path}: {error.strerror}. Nothing that was there is lost. Make room or "
            "choose another place, and try again."
        ) from None


def require_new(path: Path) -> None:
    if os.path.lexists(path):
        raise DataError(f"{path} exists. Choose another name, or replace it with overwrite=True.")


def write_whole(path: PathLike, content: bytes, overwrite: bool) -> Path:
    """The file appears complete, or not at all."""
    path = Path(path)
    partial = path.parent / f".{path.name[:100]}.{secrets.token_hex(4)}.part"
    if not overwrite:
        require_new(path)
    try:
        with writing(path):
            with open(partial, "xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if not overwrite:
                # Unlike renaming, linking fails if another run got there first.
                with suppress(OSError):
                    os.link(partial, path)
                    return path
                require_new(path)
            os.replace(partial, path)
    finally:
        with suppress(OSError):
            partial.unlink()
    return path


def inert(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and _RUNS.match(value) else value


def without_guard(text: str) -> str:
    """The inverse of `inert`."""
    return text[1:] if text.startswith("'") and _RUNS.match(text) else text


def as_csv(frame: "pd.DataFrame") -> bytes:
    """For a spreadsheet: text stays text, and a byte-order mark announces any accents."""
    safe = frame.copy()
    for k, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biuf":
            safe.isetitem(k, frame.iloc[:, k].astype(object).map(inert))
    text = safe.rename(columns=inert).to_csv(index=False, lineterminator="\r\n")
    return text.encode("utf-8" if text.isascii() else "utf-8-sig", "replace")
