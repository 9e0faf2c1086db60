"""LRS distributions, best paths and sensitivities, on one core."""

import sys
import time
from pathlib import Path
from typing import Any

import harness
import numpy as np


def fitted(name: str, folder: Path) -> Any:
    """A workload's data, with a result placed at the workload's coefficients."""
    import workloads

    import cjax
    from cjax.inference.drawn import Drawn
    from cjax.models.design import Design

    class Placed(Drawn):
        warnings = ()
        _summary = None

    saved = np.load(folder / f"{name}.npz")
    data = cjax.Histories.from_array(saved["events"], None, {"mass": saved["mass"]}, age=2)
    return Placed(Design.of(workloads.model(name), data), saved["theta"], saved["theta"][None])


def counts(implementation: str, folder: Path) -> None:
    if implementation == "cjax":
        import workloads

        import cjax

        result = fitted("covariate", folder)
        table, first, seconds = harness.timed(
            lambda: cjax.lrs_distribution(result, workloads.OFFSPRING)
        )
    else:
        from peers import numpy_loop

        saved, start = np.load(folder / "covariate.npz"), time.perf_counter()
        loop = getattr(numpy_loop, f"{implementation}_lrs_distributions")
        table = loop(saved["theta"], saved["events"], saved["mass"])
        first = seconds = time.perf_counter() - start
    np.save(folder / f"{implementation}.npy", table)
    harness.report(seconds=seconds, first=first)


def paths(*_: object) -> None:
    import cjax

    random = np.random.default_rng(0)
    chain = random.dirichlet([1] * 4), random.dirichlet([1] * 4, (34, 4)), random.random((35, 4))
    runs = [harness.timed(lambda k=k: cjax.hmm.best_paths(*chain, max_paths=k), 1) for k in SIZES]
    for (found, *_), k in zip(runs, SIZES, strict=True):
        np.testing.assert_allclose(found.probabilities, runs[-1][0].probabilities[:k], rtol=1e-10)
    harness.report(seconds=[run[2] for run in runs])


def derivatives(_: str, folder: Path) -> None:
    import jax
    import workloads

    from cjax import quantities
    from cjax.sensitivity.derived import evaluator_of
    from cjax.sensitivity.shifts import Inputs

    rows = []
    for name in ("small", "covariate"):
        result, inputs = fitted(name, folder), Inputs("proportional")
        theta = result._design.padded(result.theta)
        if name == "small":
            quantity = evaluator_of(result, quantities.expected_lrs(workloads.OFFSPRING))
            function, zero = quantity.derivative_function(theta, inputs)
            compiled, zero = (
                [jax.jit(quantity.value_function()), jax.jit(function)],
                jax.device_put(zero),
            )
            calls = [
                lambda c=compiled, z=zero: c[0](z.theta),
                lambda c=compiled, z=zero: c[1](z)[1],
            ]
        else:
            quantity = evaluator_of(
                result, quantities.individual_lrs(workloads.OFFSPRING, mean=True)
            )
            calls = [
                lambda q=quantity, x=theta: q.values(x[None])[0],
                lambda q=quantity, x=theta, i=inputs: q.derivatives(x, i)[0],
            ]
        value, slopes = (harness.timed(lambda c=call: np.asarray(c()), 2) for call in calls)
        np.testing.assert_allclose(value[0], slopes[0], rtol=1e-12)
        n = len(result.theta) + 2 * len(inputs.cells) + 2 * len(inputs.covariates)
        rows.append([n, value[2], slopes[2]])
    harness.report(rows=rows)


SIZES = (100, 1_000, 10_000)


def compare(name: str, folder: Path) -> None:
    import workloads

    for workload in ("small", "covariate"):
        workloads.write(workload, folder)
    peers = ("plain", "tuned")
    ours, *loops = (harness.python("lives.py", "counts", who, folder) for who in ("cjax", *peers))
    found = np.load(folder / "cjax.npy")
    for expected in (np.load(folder / f"{peer}.npy") for peer in peers):
        padded = np.pad(found, ((0, 0), (0, expected.shape[1] - found.shape[1])))
        np.testing.assert_allclose(padded, expected, atol=1e-12)
    harness.table(
        "LRS distributions of the 100,000 animals of `covariate`, none merged. All agree.",
        ["", "Time", "Times cjax's", "First call", "Peak memory"],
        [
            [
                who,
                harness.duration(r["seconds"]),
                f"{r['seconds'] / ours['seconds']:.1f}",
                harness.duration(r["first"]),
                f"{r['memory']:.2f} GB",
            ]
            for who, r in zip(
                ("cjax", "Plain NumPy loop", "Tuned NumPy loop"), (ours, *loops), strict=True
            )
        ],
    )
    seconds = harness.python("lives.py", "paths", "cjax", folder)["seconds"]
    harness.table(
        "The best paths of one history of 35 occasions and 4 states.",
        ["Paths", "Time", "For each path"],
        [
            [f"{k:,}", harness.duration(s), harness.duration(s / k)]
            for k, s in zip(SIZES, seconds, strict=True)
        ],
    )
    rows = harness.python("lives.py", "derivatives", "cjax", folder)["rows"]
    names = ["A newcomer's expected LRS, `small`", "Mean expected LRS of 100,000, `covariate`"]
    harness.table(
        "All the sensitivities and elasticities of one quantity, once compiled.",
        ["", "Derivatives", "Value", "Value and derivatives", "Ratio"],
        [
            [title, str(n), harness.duration(value), harness.duration(both), f"{both / value:.1f}"]
            for title, (n, value, both) in zip(names, rows, strict=True)
        ],
    )


if __name__ == "__main__":
    {"counts": counts, "paths": paths, "derivatives": derivatives}[sys.argv[1]](
        sys.argv[2], Path(sys.argv[3])
    )
