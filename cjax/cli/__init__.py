"""The `cjax` command. JAX loads only when a command needs it."""

import sys
import warnings
from typing import Any

from .._errors import DataError, ModelError
from .commands import app
from .reading import as_flags

__all__ = ["main"]


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {as_flags(str(message))}", file=sys.stderr)


def main() -> None:
    warnings.showwarning = _show_warning
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # A console may lack a label's letters.
    try:
        app(prog_name="cjax")
    except (DataError, ModelError) as error:
        print(as_flags(str(error)), file=sys.stderr)
        sys.exit(2)
