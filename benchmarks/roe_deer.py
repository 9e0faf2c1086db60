"""From the roe deer file to the fitness table in a new process, against the paper's JAGS run."""

import shutil
import sys
import time
from pathlib import Path

import harness
import numpy as np

BURN_IN, KEPT = 500, 2_000
PAPER_BURN_IN, PAPER_KEPT = 5_000, 20_000
STATES = ["NB", "B1", "B2"]


def measure(folder: Path) -> None:
    import workloads

    import cjax

    deer = cjax.datasets.roe_deer()
    posterior = cjax.sample(workloads.deer_model(), deer[~deer.removed], seed=1)
    cjax.individual_fitness(posterior, workloads.OFFSPRING).table.to_csv(folder / "fitness.csv")
    finished = time.time()

    # The rates under their names in the JAGS model.
    from cjax.inference.cells import cells_at
    from cjax.inference.rows import as_frame

    cells = {}
    for k, (state, event) in enumerate([("NB", "1"), ("B1", "2")], 1):
        cells[f"detection[{k}]"] = "detection", {"state": state}
        cells[f"sure[{k}]"] = "assignment", {"state": state, "event": event}
        for stage, age in enumerate([2, 8], 1):
            cells[f"survival[{k},{stage}]"] = "survival", {"state": state, "age": age}
    for k, state in enumerate(STATES, 1):
        cells[f"initial[{k}]"] = "initial", {"state": state}
        for j, to in enumerate(STATES, 1):
            cells[f"move[{k},{j}]"] = "transition", {"state": state, "to": to}
    found = [cells_at(posterior._design, rate, as_frame(new)) for rate, new in cells.values()]
    draws = np.concatenate([c.probabilities(c.scores(posterior.draws))[0] for c in found], axis=-1)
    harness.report(finished=finished, names=list(cells), draws=draws)


def compare(name: str, folder: Path) -> None:
    import workloads

    from cjax.inference.convergence import diagnose

    harness.require_r("rjags", "jags r-cran-rjags")
    workloads.write("small", folder)
    shutil.copy(harness.HERE / "peers/deer.jags", folder)
    jags = harness.run(
        "Rscript", harness.HERE / "peers/jags.R", folder, BURN_IN, KEPT, one_core=False
    )
    runs = [harness.python("roe_deer.py", folder, one_core=False) for _ in range(3)]
    seconds = np.median([run["finished"] - run["started"] for run in runs])

    order = [runs[0]["names"].index(rate) for rate in jags["names"]]
    ours, theirs = np.array(runs[0]["draws"])[..., order], np.array(jags["draws"])
    sizes = [diagnose(draws)["ess_bulk"] for draws in (ours, theirs)]
    error = np.sqrt(ours.var(axis=(0, 1)) * (1 / sizes[0] + 1 / sizes[1]))
    gap = np.abs(ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1)))
    # The priors on transitions differ a little, which is worth up to 0.01.
    np.testing.assert_array_less(gap, 0.01 + 4 * error)
    projected = jags["setup"] + (PAPER_BURN_IN + PAPER_KEPT) * jags["seconds"]
    harness.table(
        f"Roe deer, on all cores. Posterior means agree within {gap.max():.3f}. JAGS is PROJECTED "
        f"from 2 x {KEPT:,} iterations to the paper's 2 x 25,000, and stops short of fitness.",
        ["", "Time", "Times cjax's", "Least effective draws"],
        [
            [
                "cjax, file to fitness table",
                harness.duration(seconds),
                "1",
                f"{sizes[0].min():,.0f}",
            ],
            [
                "JAGS, projected",
                harness.duration(projected),
                f"{projected / seconds:.0f}",
                f"{sizes[1].min() * PAPER_KEPT / KEPT:,.0f}",
            ],
        ],
    )


if __name__ == "__main__":
    measure(Path(sys.argv[1]))
