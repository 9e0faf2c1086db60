"""Growth rates, sensitivities, draws and regressions, on one core."""

import sys
import time
from pathlib import Path
from typing import Any

import harness
import numpy as np
from peers import numpy_ipm as peer


def sheep() -> Any:
    from jax.nn import sigmoid

    from cjax import demography

    def survival(p: Any, age: Any, z: Any) -> Any:
        return sigmoid(p["s0"] + p["sz"] * z + p["sa"] * age)

    def recruitment(p: Any, age: Any, z: Any) -> Any:
        breeding = sigmoid(p["b0"] + p["bz"] * z + p["ba"] * age) * (age > 0)
        return survival(p, age, z) * breeding * sigmoid(p["r0"] + p["ra"] * age) / 2

    return demography.IPM(
        size=(peer.LOW, peer.HIGH, peer.SIZES),
        ages=range(peer.AGES),
        parameters=peer.COEFFICIENTS,
        survival=survival,
        growth=lambda p, age, z: (p["g0"] + p["gz"] * z + p["ga"] * age, p["gsd"]),
        recruitment=recruitment,
        inheritance=lambda p, age, z: (p["c0"] + p["cz"] * z, p["csd"]),
    )


def rates(_: Path) -> None:
    """The calls take turns, so that a change in the machine's speed touches all alike."""
    model = sheep()
    calls = {
        "cjax": lambda: float(model.growth_rate()),
        "cjax, all 15 sensitivities": lambda: float(model.sensitivities()["s0"]),
        "NumPy, iterating on the blocks": lambda: peer.iterated(peer.COEFFICIENTS),
    }
    runs = [{name: harness.timed(call, 0.3) for name, call in calls.items()} for _ in range(7)]
    seconds = {name: np.median([run[name][2] for run in runs]) for name in calls}
    start, exact = time.perf_counter(), peer.dense(peer.COEFFICIENTS)
    seconds["NumPy, `eig` of the whole matrix"] = time.perf_counter() - start
    found = [run[0] for run in runs[0].values()]
    up, down = (peer.iterated(peer.COEFFICIENTS | {"s0": -17 + h}) for h in (1e-4, -1e-4))
    np.testing.assert_allclose(found, [exact, (up - down) / 2e-4, exact], rtol=1e-7)
    harness.report(seconds=seconds)


def draws(_: Path) -> None:
    random, model, start = np.random.default_rng(0), sheep(), time.perf_counter()
    drawn = {k: x * random.normal(1, 0.01, 1000) for k, x in peer.COEFFICIENTS.items()}
    model.intervals(draws=drawn)
    harness.report(seconds=time.perf_counter() - start)


def regression(folder: Path) -> None:
    import pandas as pd

    from cjax import demography

    table, formula = (
        pd.read_csv(folder / "soay.csv"),
        "bred_next ~ z + age_class + (1|year) + (1|id)",
    )
    fit, first, seconds = harness.timed(lambda: demography.regress(formula, table, "binomial"))
    harness.report(first=first, seconds=seconds, value=fit.log_likelihood)


def compare(name: str, folder: Path) -> None:
    import cjax

    harness.require_r("lme4", "r-cran-lme4")
    seconds = harness.python("populations.py", "rates", folder)["seconds"]
    harness.table(
        "The growth rate of 12 ages by 200 sizes, from the coefficients. All agree.",
        ["", "Time", "Times cjax's"],
        [[who, harness.duration(s), f"{s / seconds['cjax']:.1f}"] for who, s in seconds.items()],
    )
    drawn = harness.python("populations.py", "draws", folder)
    took = harness.duration(drawn["seconds"])
    harness.say(f"Every output in 1,000 draws: {took}, {drawn['memory']:.2f} GB")
    cjax.datasets.soay()["breeding"].to_csv(folder / "soay.csv", index=False)
    ours = harness.python("populations.py", "regression", folder)
    theirs = harness.run("Rscript", harness.HERE / "peers/glmer.R", folder / "soay.csv")
    # glmer's default tolerance leaves this much in the Laplace approximation.
    np.testing.assert_allclose(ours["value"], theirs["value"], atol=0.005)
    harness.table(
        "The Soay sheep's breeding, with crossed years and ewes.",
        ["", "Time", "Times cjax's", "First call"],
        [
            [
                who,
                harness.duration(r["seconds"]),
                f"{r['seconds'] / ours['seconds']:.1f}",
                harness.duration(r["first"]),
            ]
            for who, r in (("cjax", ours), ("`glmer`", theirs))
        ],
    )


if __name__ == "__main__":
    {"rates": rates, "draws": draws, "regression": regression}[sys.argv[1]](Path(sys.argv[2]))
