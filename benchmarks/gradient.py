"""One value and gradient of the log-likelihood."""

import shutil
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import harness
import numpy as np


def measure(implementation: str, name: str, folder: Path) -> None:
    import cjax

    cjax.use_all_cores()
    import jax
    import workloads
    from peers import limit, plain_jax

    saved, start = np.load(folder / f"{name}.npz"), time.perf_counter()
    call: Any
    finish: Any = tuple
    if implementation == "c":
        call, finish = limit.prepare(saved, folder)
    else:
        if implementation == "plain":
            whole = plain_jax.banded if name == "many-states" else plain_jax.log_likelihood
            function: Any = partial(whole, data=plain_jax.prepare(saved["events"], saved["mass"]))
        else:
            function = cjax.Likelihood(workloads.model(name), workloads.histories(name, folder))
        both = jax.value_and_grad(function)
        if (implementation, name) == ("plain", "many-states"):
            both = partial(plain_jax.in_blocks, whole, function.keywords["data"])
        options = None if implementation == "default" else harness.WIDE_VECTORS
        compiled = jax.jit(both, compiler_options=options)
        theta = jax.numpy.asarray(saved["theta"], float)

        def call() -> Any:
            return jax.block_until_ready(compiled(theta))

    planning = time.perf_counter() - start
    found, first, seconds = harness.timed(call, 3)
    value, gradient = finish(found)
    harness.report(value=value, gradient=gradient, seconds=seconds, setup=planning + first)


def compare(name: str, folder: Path) -> None:
    import workloads

    workloads.write(name, folder)
    peers = {}
    if name != "many-states":
        harness.require_r("TMB", "r-cran-tmb r-cran-rcppeigen r-base-dev")
        if not (folder / "deer.cpp").exists():
            shutil.copy(harness.HERE / "peers/deer.cpp", folder)
        found = harness.run("Rscript", harness.HERE / "peers/tmb.R", folder, name)
        peers[f"TMB {found['version']}"] = found
    if name == "covariate":
        harness.require("gcc", "gcc")
        peers["C, vectorised by hand"] = harness.python("gradient.py", "c", name, folder)
    for version, python in harness.PYTHONS.items():
        run = partial(harness.python, "gradient.py", python=python)
        ours = run("cjax", name, folder)
        results = {"cjax": ours, "Plain JAX": run("plain", name, folder)} | peers
        if name == "covariate":
            results["cjax, on all cores"] = run("cjax", name, folder, one_core=False)
            results["cjax, XLA's default vectors"] = run("default", name, folder)
        for peer, result in results.items():
            np.testing.assert_allclose(result["value"], ours["value"], rtol=1e-10, err_msg=peer)
            np.testing.assert_allclose(
                result["gradient"], ours["gradient"], 1e-7, 1e-7, err_msg=peer
            )
        rows = [
            [
                peer,
                harness.duration(result["seconds"]),
                f"{result['seconds'] / ours['seconds']:.2f}",
                harness.duration(result["setup"]),
                harness.duration(result["setup"] + 1000 * result["seconds"]),
                f"{result['memory']:.2f} GB",
            ]
            for peer, result in results.items()
        ]
        harness.table(
            f"`{name}`, {version}: one value and gradient, on one core unless stated. All agree.",
            ["", "Time", "Times cjax's", "Set-up", "Set-up and 1,000 gradients", "Peak memory"],
            rows,
        )
    if name == "covariate":
        single = run("cjax", name, folder, environment={"JAX_ENABLE_X64": "0"})
        errors = [np.abs(np.subtract(single[k], ours[k])).max() for k in ("value", "gradient")]
        harness.say(
            f"In 32 bits it takes {harness.duration(single['seconds'])}. The value, "
            f"{ours['value']:,.0f}, is off by {errors[0]:.2g}, and the gradient by {errors[1]:.2g}."
        )


if __name__ == "__main__":
    measure(sys.argv[1], sys.argv[2], Path(sys.argv[3]))
