"""`cjax demo`: the roe deer analysis, on deer simulated from the published estimates."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError
from ..fitness import individual_fitness
from ..inference import sample
from ..inference.summaries import as_text
from ..models import Multievent, Rate
from ..report import plot_fitness

_OFFSPRING = {"B1": 1, "B2": 2}
_RELEASES = [7] * 32 + [0] * 3
_FORMULAS = {
    "survival": "~ breeder * I(age >= 8)",
    "transition": "~ state:to",
    "detection": "~ breeder",
    "assignment": "~ breeder",
    "initial": "~ state",
}

# Table 1 of Gimenez & Gaillard (2017), with its swapped label for B2 to B1 corrected.
# Each row: the rate, the cell in words, as a condition, as values for `predict`, and the truth.
_TRUTH: list[tuple[str, str, Any, dict[str, Any], float]] = [
    ("survival", "non-breeder, prime", "not breeder and age < 8", {"state": "NB", "age": 2}, 0.84),
    ("survival", "non-breeder, old", "not breeder and age >= 8", {"state": "NB", "age": 8}, 0.69),
    ("survival", "breeder, prime", "breeder and age < 8", {"state": "B1", "age": 2}, 0.97),
    ("survival", "breeder, old", "breeder and age >= 8", {"state": "B1", "age": 8}, 0.83),
    *(
        ("transition", f"{state} to {to}", (state, to), {"state": state, "to": to}, value)
        for state, row in {
            "NB": {"B1": 0.13, "B2": 0.12},
            "B1": {"NB": 0.54, "B2": 0.25},
            "B2": {"NB": 0.49, "B1": 0.17},
        }.items()
        for to, value in row.items()
    ),
    ("detection", "non-breeder", "not breeder", {"state": "NB"}, 0.53),
    ("detection", "breeder", "breeder", {"state": "B1"}, 0.92),
    ("assignment", "non-breeder", "not breeder", {"state": "NB", "event": "1"}, 0.26),
    ("assignment", "breeder", "breeder", {"state": "B1", "event": "2"}, 0.93),
    ("initial", "NB", "NB", {"state": "NB"}, 0.64),
    ("initial", "B1", "B1", {"state": "B1"}, 0.15),
]


def _model(**rates: Any) -> Multievent:
    return Multievent(
        states=["NB", "B1", "B2"],
        events={"1": "NB", "2": "B1", "3": "B2", "4": ["NB", "B1", "B2"]},
        state_covariates={"breeder": [False, True, True]},
        **rates,
    )


def run(out: Path, seed: int, as_json: bool) -> None:
    def say(text: str) -> None:
        if not as_json:
            print(text, flush=True)

    say(
        f"These {sum(_RELEASES)} roe deer are SIMULATED from the estimates of Gimenez & Gaillard "
        "(2017).\nStates: NB has no fawn, B1 has one, B2 has two. Fitting them with NUTS...\n"
    )
    fixed = {rate: {row[2]: row[4] for row in _TRUTH if row[0] == rate} for rate in _FORMULAS}
    truth = _model(**{rate: Rate(fixed=cells) for rate, cells in fixed.items()})
    deer = truth.simulate(_RELEASES, seed=seed, age=2)
    posterior = sample(_model(**_FORMULAS), deer.data, seed=seed, target_accept=0.95)
    estimates = pd.DataFrame(
        {"rate": rate, "cell": cell, "truth": value}
        | posterior.predict(rate, new).iloc[0][["estimate", "lower", "upper"]].to_dict()
        for rate, cell, _, new, value in _TRUTH
    )
    covered = estimates["truth"].between(estimates["lower"], estimates["upper"]).sum()
    say(f"{as_text(estimates)}\n\n{covered} of {len(estimates)} 95% intervals hold the truth.\n")

    fitness = individual_fitness(posterior, _OFFSPRING, seed=seed)
    fawns = np.array([_OFFSPRING.get(state, 0) for state in deer.states])
    table = fitness.table.assign(true_lrs=fawns[deer.paths].sum(axis=1))
    means = table[["true_lrs", "lrs", "offspring_seen"]].mean()
    overall = fitness.by().iloc[0]
    files = {"table": out / "fitness.csv", "plot": out / "fitness.png"}
    try:
        table.to_csv(files["table"])
        plot_fitness(fitness, title="Simulated roe deer").savefig(files["plot"])
    except OSError as error:
        raise DataError(f"Cannot write to {out}: {error.strerror}. Give another --out.") from None
    say(
        f"Fawns in a lifetime: {means['true_lrs']:.2f} in truth, {means['lrs']:.2f} estimated "
        f"({overall['lrs_lower']:.2f} to {overall['lrs_upper']:.2f}), "
        f"{means['offspring_seen']:.2f} counting only those seen.\n"
        f"Wrote {files['table']} and {files['plot']}."
    )
    if as_json:
        summary = {"estimates": estimates.to_dict("records"), "means": means.to_dict()}
        print(json.dumps({"simulated": True, **summary, "files": files}, default=str))
