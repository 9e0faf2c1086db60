"""The roe deer's posterior in a new process, against Stan and the paper's JAGS run."""

import shutil
import sys
import time
from pathlib import Path

import harness
import numpy as np

BURN_IN, KEPT = 150, 400
PAPER_BURN_IN, PAPER_KEPT = 5_000, 20_000
STATES = ["NB", "B1", "B2"]


def measure(folder: Path, again: bool) -> None:
    import workloads

    import cjax

    deer, sample, start = cjax.datasets.roe_deer(), cjax.sample, time.time()
    posterior = sample(workloads.deer_model(), deer[~deer.removed], seed=1)
    first = time.time() - start
    cjax.individual_fitness(posterior, workloads.OFFSPRING).table.to_csv(folder / "fitness.csv")
    finished = time.time()

    if again:
        sample(posterior.model, posterior.data, seed=1)
    second = time.time() - finished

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
    harness.report(finished=finished, first=first, second=second, names=list(cells), draws=draws)


def effective(ours: harness.Result, peer: harness.Result, slack: float) -> tuple[float, float]:
    """The least effective draws of each, once their means are seen to agree."""
    from cjax.inference.convergence import diagnose

    pair = [
        np.array(x["draws"])[..., list(map(x["names"].index, ours["names"]))] for x in (ours, peer)
    ]
    sizes = [diagnose(draws)["ess_bulk"] for draws in pair]
    error = np.sqrt(pair[0].var(axis=(0, 1)) * (1 / sizes[0] + 1 / sizes[1]))
    gap = np.abs(pair[0].mean(axis=(0, 1)) - pair[1].mean(axis=(0, 1)))
    np.testing.assert_array_less(gap, slack + 4 * error)
    return sizes[0].min(), sizes[1].min()


def against_stan(folder: Path) -> None:
    harness.require_r("rstan", "r-cran-rstan libboost-dev")
    peers = harness.HERE / "peers"
    stan = harness.run("Rscript", peers / "stan.R", peers / "deer.stan", folder)
    found = {}
    for version, python in harness.PYTHONS.items():
        ours = harness.python("roe_deer.py", folder, "again", python=python)
        own, theirs = effective(ours, stan, 0)
        found[f"cjax, {version}"] = own, ours["second"], ours["first"]
    found[f"Stan {stan['version']}"] = theirs, stan["seconds"], stan["seconds"] + stan["setup"]
    harness.table(
        "Roe deer, 4 x 1,000 draws on one core, with warm-up. Posterior means agree.",
        ["", "Least effective draws", "Compiled", "A second", "With compiling", "A second"],
        [
            [who, f"{n:,.0f}", *(x for s in times for x in (harness.duration(s), f"{n / s:.0f}"))]
            for who, (n, *times) in found.items()
        ],
    )


def against_jags(folder: Path) -> None:
    harness.require_r("rjags", "jags r-cran-rjags")
    shutil.copy(harness.HERE / "peers/deer.jags", folder)
    jags = harness.run(
        "Rscript", harness.HERE / "peers/jags.R", folder, BURN_IN, KEPT, one_core=False
    )
    projected, rows = jags["setup"] + (PAPER_BURN_IN + PAPER_KEPT) * jags["seconds"], []
    for version, python in harness.PYTHONS.items():
        cache = {
            "JAX_COMPILATION_CACHE_DIR": str(folder / "deer"),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.02",
        }
        for state in ("empty", "warm"):
            ours = harness.python(
                "roe_deer.py", folder, python=python, one_core=False, environment=cache
            )
            # The priors on transitions differ a little, which is worth up to 0.01.
            seconds, (own, theirs) = ours["finished"] - ours["started"], effective(ours, jags, 0.01)
            rows.append(
                [
                    f"cjax, {version}, {state} cache",
                    harness.duration(seconds),
                    f"{projected / seconds:.0f}",
                    f"{own:,.0f}",
                ]
            )
    rows.append(
        ["JAGS, projected", harness.duration(projected), "1", f"{theirs * PAPER_KEPT / KEPT:,.0f}"]
    )
    harness.table(
        "Roe deer, file to fitness table on all cores. Posterior means agree. JAGS is PROJECTED "
        f"from 2 x {KEPT:,} iterations to the paper's 2 x 25,000, and stops short of fitness.",
        ["", "Time", "Times faster than JAGS", "Least effective draws"],
        rows,
    )


def compare(name: str, folder: Path) -> None:
    import workloads

    workloads.write("small", folder)
    (against_stan if name == "stan" else against_jags)(folder)


if __name__ == "__main__":
    measure(Path(sys.argv[1]), "again" in sys.argv)
