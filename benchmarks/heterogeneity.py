"""A whole fit with an individual random effect, and the cost of classes, on one core."""

import sys
import time
from pathlib import Path

import harness
import numpy as np

CLASSES = (1, 2, 3, 4, 6)


def frailty(folder: Path) -> None:
    import workloads

    import cjax

    fit, data, start = cjax.fit, workloads.histories("frailty", folder), time.perf_counter()
    found = fit(workloads.model("frailty"), data)
    table = found.coefficients
    seconds = time.perf_counter() - start
    fit(workloads.model("frailty"), data)
    harness.report(
        seconds=seconds,
        again=time.perf_counter() - start - seconds,
        theta=found.theta,
        errors=table["se"].to_numpy(),
        value=found.log_likelihood,
        nodes=found.nodes,
    )


def classes(folder: Path) -> None:
    import jax
    import workloads

    import cjax

    data, calls, values = workloads.histories("covariate", folder), [], []
    plain = dict(
        zip(
            workloads.model("covariate").coefficient_names(data),
            workloads.coefficients("covariate"),
            strict=True,
        )
    )
    for k in CLASSES:
        model = workloads.deer_model("~ state + time + mass" + " + mixture" * (k > 1), mixtures=k)
        likelihood = cjax.Likelihood(model, data)
        # The classes are equal here, so every model must give the same value.
        theta = jax.numpy.array([plain.get(name, 0.0) for name in likelihood.names])
        compiled = jax.jit(
            lambda f, x: jax.value_and_grad(f)(x),
            compiler_options=harness.WIDE_VECTORS,
        )
        calls.append(lambda c=compiled, f=likelihood, x=theta: jax.block_until_ready(c(f, x)))
        values.append(float(calls[-1]()[0]))
    np.testing.assert_allclose(values, values[0], rtol=1e-12)
    # In turns, so that a change in the machine's speed falls on all alike.
    rounds = [[harness.timed(call, 0)[2] for call in calls] for _ in range(5)]
    harness.report(seconds=np.median(rounds, axis=0))


def compare(name: str, folder: Path) -> None:
    import workloads
    from peers.numpy_loop import frailty_log_likelihood

    if name == "classes":
        workloads.write("covariate", folder)
        seconds = harness.python("heterogeneity.py", "classes", folder)["seconds"]
        rows = [
            [str(k), harness.duration(s), f"{s / seconds[0] / k:.2f}"]
            for k, s in zip(CLASSES, seconds, strict=True)
        ]
        title = "One value and gradient of `covariate`, with survival by class. All values agree."
        return harness.table(title, ["Classes", "Time", "For each class, against one"], rows)

    harness.require_r("TMB", "r-cran-tmb r-cran-rcppeigen r-base-dev")
    workloads.write("frailty", folder)
    results, saved = {}, np.load(folder / "frailty.npz")
    for version, python in reversed(harness.PYTHONS.items()):
        found = harness.python("heterogeneity.py", "frailty", folder, python=python)
        results[f"cjax, {version}, {found['nodes']} nodes, compiling included"] = found
        results[f"cjax, {version}, a second fit"] = found | {"seconds": found["again"]}
    ours = next(iter(results.values()))
    found = harness.run("Rscript", harness.HERE / "peers/frailty.R", "TMBad", folder)
    results["TMB, Laplace, compiling left out"] = found
    # The methods differ, so each is held against a fine quadrature at its own estimate.
    exact = [
        frailty_log_likelihood(np.array(r["theta"]), saved["events"], saved["mass"])
        for r in results.values()
    ]
    np.testing.assert_allclose(ours["value"], exact[0], atol=0.01, rtol=0)
    assert exact[0] >= exact[-1]
    harness.table(
        "`frailty`: estimates and standard errors, on one core. The true SD is 1.",
        ["", "Time", "Times cjax's", "Peak memory", "SD", "Error in log-likelihood"],
        [
            [
                who,
                harness.duration(r["seconds"]),
                f"{r['seconds'] / ours['seconds']:.1f}",
                f"{r['memory']:.2f} GB",
                f"{r['theta'][-1]:.2f}",
                f"{r['value'] - value:.2g}",
            ]
            for (who, r), value in zip(results.items(), exact, strict=True)
        ],
    )


if __name__ == "__main__":
    {"frailty": frailty, "classes": classes}[sys.argv[1]](Path(sys.argv[2]))
