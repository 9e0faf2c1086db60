"""The errors and the warning that cjax raises, and the wording they share."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable
from types import FrameType


class DataError(ValueError):
    """The data cannot be read, or do not hold what the model needs."""


class ModelError(ValueError):
    """The model, or a request made of it, is not valid."""


class CjaxWarning(UserWarning):
    """A result stands, but on an assumption or with a caveat."""


def warn(message: str) -> None:
    """Warn at the first line outside this package."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CjaxWarning, stacklevel=level)


def listing(items: Iterable[object], limit: int = 12) -> str:
    names = [str(item) for item in items]
    extra = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + extra if names else "none"


def choices(found: object, known: Iterable[object]) -> str:
    """The remedy for a name that is not known."""
    names = {str(name).lower(): name for name in known}
    close = difflib.get_close_matches(str(found).lower(), names, n=1)
    guess = f"Did you mean {names[close[0]]!r}? " if close else ""
    return f"{guess}Use one of: {listing(names.values(), 30)}."


def whole_number(name: str, value: object, least: int = 1) -> int:
    """Check an option that counts something."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise ModelError(f"{name}={value!r} is not valid. Give a whole number, at least {least}.")
    return value.__index__()
