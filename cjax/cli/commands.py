"""The commands and their flags. The work is in modules that load when it starts."""

import os
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from .._errors import ModelError, warn
from .._runtime import use_all_cores, use_cache
from .reading import offspring_of, reads_a_file

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)

File = Annotated[Path, Argument(help="MARK, E-SURGE, CSV, xlsx or R data.", show_default=False)]
Saved = Annotated[
    Path, Argument(help="A result.nc, or the folder that holds it.", show_default=False)
]
ModelPath = Annotated[Path | None, Option(help="A TOML model file. Flags override it.")]
Json = Annotated[bool, Option("--json", help="Print JSON alone.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier output.")]
Seed = Annotated[int | None, Option(min=0, help="The same seed gives the same result.")]
Offspring = Annotated[str | None, Option(help="Of each state that breeds, as in B1=1,B2=2.")]
Formula = Annotated[str | None, Option(help="A formula such as '~ sex + time', or a number.")]


def _version(asked: bool) -> None:
    if asked:
        from .. import __version__

        print(f"cjax {__version__}")
        raise typer.Exit


@app.callback()
def commands(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Capture-recapture models and individual fitness. Start with: cjax fit FILE"""
    if "jax" in sys.modules:  # Inside another program, whose settings stand.
        return
    if "JAX_NUM_CPU_DEVICES" not in os.environ:
        use_all_cores()
    if (cache := os.environ.get("CJAX_CACHE")) != "off":
        try:
            use_cache(cache or None)
        except ModelError as error:
            warn(f"{error} Name it in CJAX_CACHE, or set that to off.")


@app.command()
def demo(
    out: Annotated[Path, Option(help="Folder for the table and plot.")] = Path("cjax-demo"),
    seed: Annotated[int, Option(min=0, help="Seeds the deer and the sampler.")] = 1,
    json: Json = False,
) -> None:
    """Simulate roe deer, fit them, and estimate each one's fitness. Needs no download."""
    from .output import make_folder

    make_folder(out)
    from .demo import run

    run(out, seed, json)


@app.command()
@reads_a_file
def describe(file: File, model: ModelPath = None, json: Json = False, *, reading: Any) -> None:
    """Say what was read from a file, and what was assumed."""
    from . import inspection

    inspection.describe(file, model, reading, json)


@app.command()
@reads_a_file
def fit(
    file: File,
    survival: Formula = None,
    detection: Formula = None,
    transition: Formula = None,
    mixtures: Annotated[int | None, Option(min=1, help="Hidden classes of animals.")] = None,
    model: ModelPath = None,
    bayes: Annotated[bool, Option("--bayes", help="Sample the posterior by NUTS.")] = False,
    draws: Annotated[int | None, Option(min=4, help="With --bayes, for each chain.")] = None,
    offspring: Offspring = None,
    seed: Seed = None,
    out: Annotated[Path | None, Option(help="By default a new folder, cjax-FILE.")] = None,
    overwrite: Overwrite = False,
    json: Json = False,
    *,
    reading: Any,
) -> None:
    """Fit a model, and write a report, its tables and the result. A stopped run resumes."""
    from . import analysis

    rates = {"survival": survival, "detection": detection, "transition": transition}
    run = {"bayes": bayes or None, "draws": draws, "seed": seed}
    analysis.fit(
        file,
        model,
        reading,
        {name: x for name, x in (rates | {"mixtures": mixtures}).items() if x is not None},
        {name: x for name, x in run.items() if x is not None},
        offspring_of(offspring) if offspring else None,
        analysis.Output(out, overwrite, json),
    )


@app.command()
@reads_a_file
def gof(
    file: File,
    model: ModelPath = None,
    by: Annotated[
        list[str] | None, Option(help="A covariate whose groups are tested apart.")
    ] = None,
    collapse: Annotated[bool, Option("--collapse", help="Read every sighting alike.")] = False,
    json: Json = False,
    *,
    reading: Any,
) -> None:
    """Run the goodness-of-fit tests of U-CARE."""
    from . import inspection

    inspection.gof(file, model, reading, by or None, collapse, json)


@app.command()
def fitness(
    result: Saved,
    offspring: Offspring = None,
    model: Annotated[Path | None, Option(help="A model file that gives the offspring.")] = None,
    complete: Annotated[bool, Option("--complete", help="Simulate survivors' futures.")] = False,
    seed: Seed = None,
    out: Annotated[Path | None, Option(help="By default a new folder beside the result.")] = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Estimate each animal's fitness from a saved result, and write a report."""
    from . import analysis

    given = offspring_of(offspring) if offspring else None
    analysis.fitness(
        result, model, given, complete, seed or 0, analysis.Output(out, overwrite, json)
    )


@app.command()
@reads_a_file
def convert(
    file: File,
    target: Annotated[Path, Argument(help="The file to write.", show_default=False)],
    format: Annotated[str | None, Option(help="inp, esurge or csv; by default the suffix.")] = None,
    overwrite: Overwrite = False,
    json: Json = False,
    *,
    reading: Any,
) -> None:
    """Write the histories for MARK, E-SURGE or RMark."""
    from . import inspection

    inspection.convert(file, target, format, reading, overwrite, json)
