"""The data and models that every implementation is given."""

from pathlib import Path
from typing import Any

import numpy as np

import cjax

OFFSPRING = {"B1": 1, "B2": 2}
N_OCCASIONS, N_STATES = 20, 100
SIZES = {
    "covariate": (100_000, 20),
    "pooled": (1_000_000, 20),
    "frailty": (50_000, 20),
    "many-states": (20_000, 10),
}


def deer_model(survival: str = "~ breeder * I(age >= 8)", mixtures: int = 1) -> cjax.Multievent:
    return cjax.Multievent(
        states=["NB", "B1", "B2"],
        events={"1": "NB", "2": "B1", "3": "B2", "4": ["NB", "B1", "B2"]},
        state_covariates={"breeder": [False, True, True]},
        survival=survival,
        transition="~ state:to",
        detection="~ breeder",
        assignment="~ breeder",
        initial="~ state",
        mixtures=mixtures,
    )


def model(name: str) -> cjax.Multievent | cjax.CJS:
    if name == "frailty":
        return cjax.CJS("~ age + mass + (1|id)")
    if name == "many-states":
        return banded_model(N_STATES)
    if name == "small":
        return deer_model()
    return deer_model("~ state + time" + " + mass" * (name == "covariate"))


def banded_model(n: int) -> cjax.Multievent:
    """Sites in a row. An animal moves at most one along, and the last event hides its site."""
    states = [str(k + 1) for k in range(n)]
    return cjax.Multievent(
        states=states,
        events={state: state for state in states} | {str(n + 1): states},
        state_covariates={"site": range(n)},
        survival="~ mass",
        transition=cjax.Rate("~ I(to_site > site)", fixed={"abs(to_site - site) > 1": 0}),
        assignment="~ 1",
        initial=1 / n,
    )


def coefficients(name: str) -> np.ndarray:
    """Values near the roe deer's, in the order of `Likelihood.names`."""
    if name == "frailty":
        return np.array([1.5, -0.05, 0.4, 0.4, 1.0])
    if name == "many-states":
        return np.array([1.4, 0.4, -1.2, 0.3, 0.4, 2.2])
    rest = [-1.75, -1.83, 0.94, 0.17, 0.37, -0.69, 0.12, 2.32, -1.05, 3.63, -1.45, 0.34]
    if name == "small":
        return np.array([1.66, 1.82, -0.86, -1.03, *rest])
    return np.array(
        [
            1.4,
            1.0,
            1.2,
            *0.3 * np.sin(np.arange(1, N_OCCASIONS - 1)),
            *[0.4] * (name == "covariate"),
            *rest,
        ]
    )


def simulated(
    name: str, n: int, n_occasions: int = N_OCCASIONS, chosen: Any = None
) -> cjax.Histories:
    random = np.random.default_rng(1)
    releases = np.bincount(random.integers(n_occasions - 1, size=n), minlength=n_occasions)
    mass = {"mass": random.standard_normal(n) * (name != "pooled")}
    return (chosen or model(name)).simulate(releases, coefficients(name), covariates=mass).data


def histories(name: str, folder: Path) -> cjax.Histories:
    saved = np.load(folder / f"{name}.npz")
    age = None if name == "frailty" else 2
    return cjax.Histories.from_array(saved["events"], None, {"mass": saved["mass"]}, age=age)


def write(name: str, folder: Path) -> None:
    """Save a workload as plain arrays, and as text for R."""
    if (folder / f"{name}.npz").exists():
        return
    if name == "small":
        data = cjax.datasets.roe_deer()
        data = data[~data.removed].with_covariates({"mass": np.zeros(221)})
    else:
        data = simulated(name, *SIZES[name])
    events, mass = (
        np.array([0, *map(int, data.codes)], np.int8)[data.events],
        data.covariates["mass"],
    )
    np.savez(folder / f"{name}.npz", events=events, mass=mass, theta=coefficients(name))
    rows, counts = np.unique(np.column_stack([mass, events]), axis=0, return_counts=True)
    np.savetxt(folder / f"{name}_merged.txt", np.column_stack([counts, rows]), "%.17g")
    np.savetxt(folder / f"{name}_theta.txt", coefficients(name), "%.17g")
    if name in ("small", "frailty"):
        np.savetxt(folder / f"{name}.txt", np.column_stack([mass, events]), "%.17g")
