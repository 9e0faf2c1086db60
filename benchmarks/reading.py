"""Reading many histories, against `pandas.read_csv` on the same file."""

import statistics
import sys
import time
from pathlib import Path
from typing import Any

import harness
import numpy as np
import pandas as pd

import cjax

# For each file: its name, the options of `cjax.read`, and those of pandas.
FILES: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
    "CSV with `ch`, a count and two covariates": ("ch.csv", {}, {"dtype": {"ch": str}}),
    "CSV with a column for each year": ("years.csv", {}, {}),
    "MARK": ("mark.inp", {}, {"sep": r"\s+", "header": None, "dtype": {0: str}, "comment": ";"}),
}


def write(folder: Path, n: int) -> None:
    random = np.random.default_rng(0)
    cells = random.choice(np.frombuffer(b"0000001234", np.uint8), (n, 20))
    cells[np.arange(n), random.integers(20, size=n)] = ord("1")
    rest = {
        "freq": 1,
        "sex": random.choice(["f", "m"], n),
        "mass": random.normal(20, 3, n).round(2),
    }
    frame = pd.DataFrame({"ch": cells.view("S20")[:, 0].astype(str), **rest})
    frame.to_csv(folder / f"{n}ch.csv", index=False)
    years = pd.DataFrame(cells - ord("0"), columns=range(2001, 2021)).assign(**rest)
    years.to_csv(folder / f"{n}years.csv", index=False)
    options = {"sep": " ", "header": False, "index": False, "lineterminator": ";\n"}
    frame.drop(columns="sex").to_csv(folder / f"{n}mark.inp", **options)


def measure(folder: Path) -> None:
    rows = []
    for title, (name, ours, theirs) in FILES.items():
        times = []
        for _ in range(5):
            stamps = [time.perf_counter()]
            data = cjax.read(folder / f"1000000{name}", **ours)
            stamps.append(time.perf_counter())
            frame = pd.read_csv(folder / f"1000000{name}", **theirs)
            stamps.append(time.perf_counter())
            cjax.read(folder / f"100000{name}", **ours)
            times.append(np.diff([*stamps, time.perf_counter()]))
            np.testing.assert_allclose(data.covariates.iloc[:, -1], frame.iloc[:, -1])
            del data, frame
        whole, peer, tenth = map(statistics.median, zip(*times, strict=True))
        durations = map(harness.duration, (whole, peer))
        rows.append([title, *durations, f"{whole / peer:.1f}", f"{tenth / whole:.2f}"])
    harness.report(rows=rows)


def compare(name: str, folder: Path) -> None:
    for n in (100_000, 1_000_000):
        write(folder, n)
    header = ["", "cjax", "pandas", "Times pandas'", "A tenth as many, as a share"]
    rows = harness.python("reading.py", folder)["rows"]
    harness.table("Reading a million histories of 20 occasions.", header, rows)


if __name__ == "__main__":
    measure(Path(sys.argv[1]))
