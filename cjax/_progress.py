"""Progress bars, on stderr."""

from collections.abc import Iterable
from typing import Any

from tqdm import tqdm


def progress_bar(title: str, shown: bool | None, work: int | Iterable[Any]) -> tqdm:
    """Over some items, or up to a total. By default it shows only on a terminal."""
    items, total = (None, work) if isinstance(work, int) else (work, None)
    return tqdm(items, title, total, leave=False, disable=None if shown is None else not shown)
