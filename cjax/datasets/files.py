"""Finds or downloads a public file."""

import hashlib
import os
import tomllib
from functools import cache
from importlib import resources
from pathlib import Path

from .._errors import DataError, choices

_HOST = "https://raw.githubusercontent.com"


@cache
def _catalogue() -> dict[str, dict[str, str]]:
    return tomllib.loads(resources.files(__package__).joinpath("catalogue.toml").read_text("utf-8"))


def _entry(name: str) -> dict[str, str]:
    if name not in _catalogue():
        raise DataError(f"There is no data set {name!r}. {choices(name, _catalogue())}")
    return _catalogue()[name]


def names() -> tuple[str, ...]:
    """The files that `fetch` knows."""
    return tuple(_catalogue())


def credit(name: str) -> str:
    """Who collected or made a file's data. Cite them when you use it."""
    return _entry(name)["credit"]


def fetch(name: str, *, download: bool = True) -> Path:
    """The path of a public file: in `CJAX_DATA`, or else in the user's cache.

    With `download=False` the network is never used.
    """
    entry, folder = _entry(name), os.environ.get("CJAX_DATA")
    if folder and (path := Path(folder).expanduser() / name).is_file():
        if not _is_intact(path, entry):
            raise DataError(
                f"{path} is not the published {name}: its checksum differs. Replace or remove "
                "it, or open your own version with cjax.read."
            )
        return path
    remedy = f"Put {name} in a folder, and name that folder in the environment variable CJAX_DATA."
    if "commit" not in entry:
        raise DataError(f"{name} is not in CJAX_DATA, and has no public copy to download. {remedy}")

    import pooch

    path = Path(pooch.os_cache("cjax")) / name
    if path.is_file() and _is_intact(path, entry):
        return path
    url = f"{_HOST}/{entry['repository']}/{entry['commit']}/{entry['path']}"
    if not download:
        raise DataError(f"{name} is not in CJAX_DATA or the cache. It is at {url}. {remedy}")
    try:
        return Path(pooch.retrieve(url, f"sha256:{entry['sha256']}", name, path.parent))
    except ValueError as error:
        raise DataError(f"{url} gave a file with the wrong checksum. {remedy}") from error
    except OSError as error:
        reason = type(error).__name__
        raise DataError(f"Could not download {name} from {url} ({reason}). {remedy}") from error


def _is_intact(path: Path, entry: dict[str, str]) -> bool:
    return "sha256" not in entry or hashlib.sha256(path.read_bytes()).hexdigest() == entry["sha256"]
