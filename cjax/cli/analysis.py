"""`fit` and `fitness`."""

import hashlib
import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from .._errors import ModelError, listing, warn
from .._files import write_whole
from .model_file import read_model_file
from .output import free_folder, make_folder, print_json
from .reading import as_flags

_COPY = "result.toml"


class Output(NamedTuple):
    folder: Path | None
    overwrite: bool
    as_json: bool


def _status(text: str) -> None:
    if sys.stderr.isatty():
        print(text, file=sys.stderr, flush=True)


def fit(
    file: Path,
    model_file: Path | None,
    reading: dict[str, Any],
    rates: dict[str, Any],
    run: dict[str, Any],
    offspring: dict[str, Any] | None,
    output: Output,
) -> None:
    folder = free_folder(output.folder, Path(f"cjax-{file.stem}"), output.overwrite)
    settings = read_model_file(model_file)
    data, (bayes, options) = settings.data(file, reading), settings.method(run)
    _status(f"Read {data.n_individuals:,.10g} animals and {data.n_surveys} occasions.")
    from ..fitness.offspring import Offspring
    from ..inference import fit, sample
    from ..models.design import Design

    model, offspring = settings.model(data, rates), offspring or settings.offspring
    design = Design.of(model, data)
    if offspring:
        Offspring.of(design, offspring)  # A mistake here should not wait for the fit.
    make_folder(folder)
    # Each analysis has its own checkpoint, so that a changed command starts afresh.
    call = repr([settings.content, reading, rates, run]).encode() + file.read_bytes()
    checkpoint = folder / f"checkpoint-{hashlib.sha256(call).hexdigest()[:12]}"
    _status(f"Resuming from {checkpoint}." if checkpoint.exists() else "Fitting.")
    with warnings.catch_warnings(record=True) as caught:
        result: Any = (sample if bayes else fit)(model, data, checkpoint=checkpoint, **options)
    for warning in caught:
        if str(warning.message) not in result.warnings:  # Those are printed with it.
            warn(str(warning.message))
    if not output.as_json:
        print(as_flags(repr(result)), flush=True)
    files = {"result": result.save(folder / "result.nc", overwrite=output.overwrite)}
    checkpoint.unlink()
    if stale := sorted(path.parent for path in folder.glob("fitness*/report.html")):
        warn(
            f"{listing(stale)} came from the result that was replaced. Delete it, or run it again."
        )
    # A copy of the model file is how `cjax fitness` knows the offspring.
    if model_file:
        write_whole(folder / _COPY, model_file.read_bytes(), overwrite=True)
    else:
        (folder / _COPY).unlink(missing_ok=True)

    found = _fitness(result, offspring, False, options.get("seed", 0)) if offspring else None
    files |= _report(result, found, folder, file.name, output)
    if not output.as_json:
        print(
            f"\n{as_flags(repr(found))}\n" if found else "",
            f"Wrote {listing(files.values())}.",
            sep="\n",
        )
        return
    names = ("divergences",) if bayes else ("log_likelihood", "aic", "aicc", "rank")
    scores = (_at_the_mean(result) if bayes else {}) | {k: getattr(result, k) for k in names}
    print_json(
        method="nuts" if bayes else "maximum likelihood",
        **scores,
        converged=result.converged,
        n_parameters=result.n_parameters,
        n_individuals=data.n_individuals,
        n_occasions=data.n_surveys,
        warnings=result.warnings,
        notes=data.notes,
        estimates={rate: result.estimates(rate) for rate in model.rates},
        coefficients=result.coefficients.reset_index(),
        random_effects=result.random_effects,
        files=files,
    )


def _at_the_mean(posterior: Any) -> dict[str, Any]:
    from ..likelihood import Likelihood

    if posterior._design.explicit:
        return {"log_likelihood": None}
    return {"log_likelihood": float(Likelihood(posterior.model, posterior.data)(posterior.theta))}


def fitness(
    saved: Path,
    model_file: Path | None,
    offspring: dict[str, Any] | None,
    complete: bool,
    seed: int,
    output: Output,
) -> None:
    saved = saved / "result.nc" if saved.is_dir() else saved
    folder = free_folder(output.folder, saved.parent / "fitness", output.overwrite)
    from ..storage import load

    result, beside = load(saved), saved.with_name(_COPY)
    if not hasattr(result, "model"):
        raise ModelError(f"{saved} is a regression. Give the result of a capture-recapture model.")
    offspring = (
        offspring or read_model_file(model_file or (beside if beside.exists() else None)).offspring
    )
    if not offspring:
        raise ModelError(
            f"Give the offspring of each state that breeds, as in --offspring "
            f"{result.model.states[-1]}=1. The states are {listing(result.model.states)}."
        )
    found = _fitness(result, offspring, complete, seed)
    make_folder(folder)
    files = _report(result, found, folder, result.data._origin.file, output)
    if output.as_json:
        means = found.by().iloc[0].to_dict()
        print_json(means=means, notes=found.notes, table=found.table.reset_index(), files=files)
    else:
        print(f"{as_flags(repr(found))}\n\nWrote {listing(files.values())}.")


def _fitness(result: Any, offspring: dict[str, Any], complete: bool, seed: int) -> Any:
    from ..fitness import individual_fitness

    _status("Reconstructing lives.")
    metrics = ("lrs", "lambda_ind", *["lic"] * (not (result.data.counts % 1).any()))
    return individual_fitness(result, offspring, metrics=metrics, complete=complete, seed=seed)


def _report(result: Any, found: Any, folder: Path, title: Any, output: Output) -> dict[str, Path]:
    from ..report import write_report

    _status("Writing the report.")
    page = write_report(result, folder, fitness=found, title=title, overwrite=output.overwrite)
    return {"report": page, "tables": folder / "tables"}
