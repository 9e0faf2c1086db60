"""The data and models that every implementation is given."""

from pathlib import Path

import numpy as np

import cjax

OFFSPRING = {"B1": 1, "B2": 2}
N_OCCASIONS = 20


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
    return deer_model() if name == "small" else deer_model("~ state + time + mass")


def coefficients(name: str) -> np.ndarray:
    """Values near the roe deer's, in the order of `Likelihood.names`."""
    if name == "frailty":
        return np.array([1.5, -0.05, 0.4, 0.4, 1.0])
    rest = [-1.75, -1.83, 0.94, 0.17, 0.37, -0.69, 0.12, 2.32, -1.05, 3.63, -1.45, 0.34]
    if name == "small":
        return np.array([1.66, 1.82, -0.86, -1.03, *rest])
    return np.array([1.4, 1.0, 1.2, *0.3 * np.sin(np.arange(1, N_OCCASIONS - 1)), 0.4, *rest])


def write(name: str, folder: Path) -> None:
    """Save a workload as plain arrays, and as text for R."""
    if name == "small":
        data = cjax.datasets.roe_deer()
        data, mass = data[~data.removed], np.zeros(221)
    else:
        random, n = np.random.default_rng(1), 50_000 if name == "frailty" else 100_000
        releases = np.bincount(random.integers(N_OCCASIONS - 1, size=n), minlength=N_OCCASIONS)
        mass = random.standard_normal(n)
        data = model(name).simulate(releases, coefficients(name), covariates={"mass": mass}).data
    np.savez(folder / f"{name}.npz", events=data.events, mass=mass, theta=coefficients(name))
    np.savetxt(folder / f"{name}.txt", np.column_stack([mass, data.events]), "%.17g")
    np.savetxt(folder / f"{name}_theta.txt", coefficients(name), "%.17g")
