"""Many models and many data sets against the first fit, in new processes, compiling included."""

import statistics
import sys
import time
from pathlib import Path

import harness

FORMULAS = ["~ 1", "~ sex", "~ time", "~ sex * time"]


def measure(work: str) -> None:
    import cjax

    data, fit, fit_all = cjax.datasets.dipper(), cjax.fit, cjax.fit_all
    start = time.perf_counter()
    if work == "models":
        assert len(fit_all(cjax.CJS, data, survival=FORMULAS, detection=FORMULAS)) == 16
    else:
        first = fit(cjax.CJS(), data)
    middle = time.perf_counter()
    if work == "resampled":
        first.bootstrap(200)
    elif work == "simulated":
        cjax.simulation_check(first, n=200)
    harness.report(first=middle - start, later=time.perf_counter() - middle)


def compare(name: str, folder: Path) -> None:
    works = ("resampled", "models", "simulated")
    rounds = [{work: harness.python("refits.py", work) for work in works} for _ in range(3)]
    one = statistics.median(each[work]["first"] for each in rounds for work in works[::2])
    rows = {"One model": one}
    for title, work, part in (
        ("16 models, by `fit_all`", "models", "first"),
        ("200 more refits to resampled animals", "resampled", "later"),
        ("200 more refits to simulated data", "simulated", "later"),
    ):
        rows[title] = statistics.median(each[work][part] for each in rounds)
    harness.table(
        "The dippers, on one core: medians of three new processes.",
        ["", "Time", "Times one model's"],
        [
            [title, harness.duration(seconds), f"{seconds / one:.1f}"]
            for title, seconds in rows.items()
        ],
    )


if __name__ == "__main__":
    measure(sys.argv[1])
