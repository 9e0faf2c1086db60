"""How cost grows with animals, occasions and states; a million animals; and a first fit."""

import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import harness
import numpy as np

SIZES = {"animals": (1_000, 10_000, 100_000), "occasions": (5, 20, 80), "states": (2, 6, 20, 100)}


def _seconds(functions: list[Any], theta: np.ndarray) -> list[float]:
    """Each one's time for a gradient. They take turns, so that a busy spell slows all alike."""
    import jax

    def once(compiled: Any) -> float:
        return harness.timed(lambda: jax.block_until_ready(compiled(theta)), 0.1)[2]

    each, theta = [jax.jit(jax.value_and_grad(f)) for f in functions], jax.numpy.asarray(theta)
    return np.median([list(map(once, each)) for _ in range(5)], axis=0).tolist()


def curves(_: Path) -> None:
    """Of the banded model, at 10,000 animals, 20 occasions and 2 states unless that one varies."""
    import workloads

    import cjax

    found: dict[str, dict[str, list[float]]] = {}
    theta = workloads.coefficients("many-states")
    for axis, sizes in SIZES.items():
        line = []
        for size in sizes:
            n, k, states = (
                {"animals": 10_000, "occasions": 20, "states": 2} | {axis: size}
            ).values()
            model = workloads.banded_model(states)
            data = workloads.simulated("many-states", n, k, model)
            line.append(cjax.Likelihood(model, data))
        found[axis] = {"With a covariate": _seconds(line, theta)}
    for name, model in {
        "CJS": cjax.CJS("~ time"),
        "Multistate": cjax.Multistate(list("ABC"), "~ state + time"),
    }.items():
        truth = cjax.CJS(0.8, 0.5) if name == "CJS" else cjax.Multistate(list("ABC"), 0.8, 0.5, 0.2)
        line = []
        for n in SIZES["animals"]:
            releases = np.full((20, len(model.states)), n // (20 * len(model.states)))
            data = truth.simulate(releases[:, 0] if name == "CJS" else releases).data
            line.append(cjax.Likelihood(model, data))
        found["animals"][f"{name}, without"] = _seconds(line, np.zeros(len(line[0].names)))
    harness.report(curves=found)


def whole_fit(folder: Path, n_parts: int, streamed: bool = False) -> None:
    """Each part is the `covariate` workload with masses of its own."""
    import workloads

    import cjax

    saved, fit = np.load(folder / "covariate.npz"), cjax.fit
    events, mass = saved["events"], saved["mass"]

    def parts(*which: int) -> Any:
        own = {"mass": np.concatenate([mass + 1e-3 * k for k in which])}
        return cjax.Histories.from_array(np.tile(events, (len(which), 1)), None, own, age=2)

    each = [partial(parts, k) for k in range(n_parts)]
    data, start = (
        cjax.Parts(each, stream=folder) if streamed else parts(*range(n_parts)),
        time.perf_counter(),
    )
    found = fit(workloads.model("covariate"), data)
    harness.report(
        seconds=time.perf_counter() - start, value=found.log_likelihood, converged=found.converged
    )


FIRST_FIT = """
import sys, cjax
if sys.argv[1:]: cjax.use_cache(sys.argv[1])
assert round(cjax.fit(cjax.CJS(), cjax.datasets.dipper()).aic, 2) == 670.84
print("{}")
"""


def _start_up(folder: Path) -> None:
    rows = []
    for version, python in harness.PYTHONS.items():
        commands = [["import jax; print('{}')"], [FIRST_FIT], [FIRST_FIT, folder / "cache"]]
        harness.run(python, "-c", *commands[2])
        times = [[harness.run(python, "-c", *x)["elapsed"] for x in commands] for _ in range(3)]
        base, *others = np.median(times, axis=0)
        rows.append(
            [
                version,
                harness.duration(base),
                *(f"{harness.duration(x)}, {x / base:.1f}x" for x in others),
            ]
        )
    harness.table(
        "The dippers in a new process, on one core.",
        ["", "Importing JAX", "First fit", "With a warm cache"],
        rows,
    )


def _million(folder: Path) -> None:
    import workloads

    workloads.write("covariate", folder)
    kinds = {"100,000": "1", "1,000,000": "10", "1,000,000, streamed": "streamed"}
    found = {k: harness.python("scaling.py", kind, folder) for k, kind in kinds.items()}
    assert all(x["converged"] for x in found.values())
    np.testing.assert_allclose(*(x["value"] for x in list(found.values())[1:]), rtol=1e-12)
    rows = [
        [
            k,
            harness.duration(x["seconds"]),
            f"{x['seconds'] / found['100,000']['seconds']:.1f}",
            f"{x['memory']:.2f} GB",
        ]
        for k, x in found.items()
    ]
    title = "A whole fit of `covariate` on one core, compiling included."
    harness.table(title, ["Animals", "Time", "Times the first", "Peak memory"], rows)


def _curves(folder: Path) -> None:
    from cjax.report.style import panels

    found = harness.python("scaling.py", "curves", folder)["curves"]
    figure, row = panels(3)
    for axes, (axis, lines) in zip(row, found.items(), strict=True):
        for name, seconds in lines.items():
            axes.loglog(SIZES[axis], 1000 * np.array(seconds), "o-", label=name)
        axes.set(xlabel=axis.capitalize(), ylabel="One gradient (ms)")
        axes.set_xticks(SIZES[axis], [f"{x:,}" for x in SIZES[axis]])
        axes.set_xticks([], minor=True)
        rows = [
            [name, *map(harness.duration, x), f"{x[-1] / x[0]:.1f}"] for name, x in lines.items()
        ]
        header = [axis.capitalize(), *(f"{x:,}" for x in SIZES[axis]), "Last over first"]
        harness.table(f"One value and gradient, by {axis}.", header, rows)
    row[0].legend(frameon=False, fontsize="small")
    figure.savefig(harness.OUT / "scaling.png")


def compare(name: str, folder: Path) -> None:
    {"start-up": _start_up, "million": _million, "scaling": _curves}[name](folder)


if __name__ == "__main__":
    kind, place = sys.argv[1], Path(sys.argv[2])
    if kind == "curves":
        curves(place)
    else:
        whole_fit(place, int(kind) if kind.isdecimal() else 10, kind == "streamed")
