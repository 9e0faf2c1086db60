"""The `cjax` command. JAX loads only when a command needs it."""

import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from .._errors import DataError, ModelError

__all__ = ["main"]

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


@app.callback()
def commands() -> None:
    """Capture-recapture models and individual fitness."""


@app.command()
def demo(
    out: Annotated[Path, typer.Option(help="Folder for the table and plot.")] = Path("cjax-demo"),
    seed: Annotated[int, typer.Option(min=0, help="Seeds the deer and the sampler.")] = 1,
    json: Annotated[bool, typer.Option("--json", help="Print JSON alone.")] = False,
) -> None:
    """Simulate roe deer, fit them, and estimate each one's fitness. Needs no download."""
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(
            f"Cannot make the folder {out}: {error.strerror}. Give another --out."
        ) from None

    from .demo import run

    run(out, seed, json)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main() -> None:
    warnings.showwarning = _show_warning
    try:
        app(prog_name="cjax")
    except (DataError, ModelError) as error:
        print(error, file=sys.stderr)
        sys.exit(2)
