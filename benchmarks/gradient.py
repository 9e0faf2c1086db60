"""One value and gradient of the log-likelihood, on one core."""

import shutil
import sys
import time
from functools import partial
from pathlib import Path

import harness
import numpy as np


def measure(implementation: str, name: str, folder: Path) -> None:
    import cjax  # noqa: I001 (first, so that JAX starts in 64 bits)
    import jax
    import workloads
    from peers import plain_jax

    saved, start = np.load(folder / f"{name}.npz"), time.perf_counter()
    if implementation == "plain":
        arrays = plain_jax.prepare(saved["events"], saved["mass"])
        function = partial(plain_jax.log_likelihood, data=arrays)
    else:
        data = cjax.Histories.from_array(saved["events"], None, {"mass": saved["mass"]}, age=2)
        function = cjax.Likelihood(workloads.model(name), data)
    # On large data, `fit` and `sample` ask XLA for wide vectors. Plain JAX gets them too.
    wide = name != "small" and implementation != "default"
    options = {"xla_cpu_prefer_vector_width": 512} if wide else None
    compiled = jax.jit(jax.value_and_grad(function), compiler_options=options)
    theta, planning = jax.numpy.asarray(saved["theta"]), time.perf_counter() - start
    found, first, seconds = harness.timed(lambda: jax.block_until_ready(compiled(theta)))
    harness.report(value=found[0], gradient=found[1], seconds=seconds, setup=planning + first)


def compare(name: str, folder: Path) -> None:
    import workloads

    workloads.write(name, folder)
    results = {}
    if name == "covariate":
        harness.require_r("TMB", "r-cran-tmb r-cran-rcppeigen r-base-dev")
        shutil.copy(harness.HERE / "peers/covariate.cpp", folder)
        for framework in ("CppAD", "TMBad"):
            script = harness.HERE / "peers/tmb.R"
            results[f"TMB with {framework}"] = harness.run("Rscript", script, folder, framework)
    ours = harness.python("gradient.py", "cjax", name, folder)
    in_jax = {"cjax": ours}
    if name == "covariate":
        in_jax["cjax, XLA's default vectors"] = harness.python(
            "gradient.py", "default", name, folder
        )
    results = in_jax | {"Plain JAX": harness.python("gradient.py", "plain", name, folder)} | results
    for peer, result in results.items():
        np.testing.assert_allclose(result["value"], ours["value"], rtol=1e-10, err_msg=peer)
        np.testing.assert_allclose(result["gradient"], ours["gradient"], 1e-7, 1e-7, err_msg=peer)
    harness.table(
        f"`{name}`: one value and gradient on one core. All values and gradients agree.",
        ["", "Time", "Times cjax's", "Set-up", "Peak memory"],
        [
            [
                peer,
                harness.duration(result["seconds"]),
                f"{result['seconds'] / ours['seconds']:.1f}",
                harness.duration(result["setup"]),
                f"{result['memory']:.2f} GB",
            ]
            for peer, result in results.items()
        ],
    )


if __name__ == "__main__":
    measure(sys.argv[1], sys.argv[2], Path(sys.argv[3]))
