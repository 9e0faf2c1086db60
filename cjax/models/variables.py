"""The variables that a data set offers to formulas."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Int

from .._errors import ModelError, choices
from .._tables import distinct
from ..data import Histories
from ..formulas import Levels, Variable, as_variable
from ..formulas.variables import raw, rearrange

if TYPE_CHECKING:
    from .steps import BuiltStep

BUILT_IN = ("time", "trend", "age", "cohort")
RESERVED = (*BUILT_IN, "state", "to", "event", "mixture")


def check_names(
    step: "BuiltStep", data: Histories, states: Iterable[str], changing: str | None
) -> None:
    covariates = [*data.covariates, *data.occasion_covariates, *data.time_varying]
    covariates = [name for name in covariates if name != changing]
    own = [*BUILT_IN, *step.of_rows, *step.of_cells]
    for term in step.formula.random:
        if term.kind == "latent" and term.name in (*own, *covariates):
            raise ModelError(
                f"{step.name}: latent({term.name}) names a hidden trait, but {term.name!r} is a "
                "known variable. Give the trait another name, or use the variable itself."
            )
    for name in step.variables:
        if name in own and name in covariates:
            remedy = "Read the data with age='age' if it is the age at first capture, or rename it."
            raise ModelError(
                f"{step.name} uses {name!r}, which is both a variable of the model and a covariate "
                f"of the data. {remedy if name == 'age' else 'Rename the covariate.'}"
            )
        if name not in own and name not in covariates:
            if any(name == condition.text for condition, _ in step.conditions):
                raise ModelError(
                    f"{step.name}: the fixed cell {name!r} is not a state. {choices(name, states)}"
                )
            remedy = choices(
                name, [*own, *covariates, *["id"] * (name in step.formula.only_grouping())]
            )
            if name == "mixture":
                remedy = "Give the model its number of classes, as in mixtures=2."
            elif name == changing:
                remedy = "It is drawn after this step, so leave it out here."
            raise ModelError(f"{step.name} uses the unknown variable {name!r}. {remedy}")


def of_occasions(data: Histories, names: Iterable[str]) -> dict[str, Variable]:
    """Those of `names` that have one value for each occasion."""
    found: dict[str, Variable] = {}
    for name in names:
        if name == "time":
            found[name] = Levels(np.arange(data.n_occasions), data.occasions)
        elif name == "trend":
            found[name] = _elapsed(data._times)
        elif name in data.occasion_covariates:
            found[name] = as_variable(data.occasion_covariates[name], name)
    return found


def of_profiles(
    data: Histories, names: Iterable[str], last: int
) -> tuple[Int[np.ndarray, " history"], dict[str, Variable]]:
    """Each row's profile, and those of `names` that the data hold, on a grid's four axes.

    After occasion `last`, the variables of occasions keep its values.
    """
    names = list(names)
    individual: dict[str, Variable] = {}
    for name in names:
        if name == "cohort":
            individual[name] = Levels(data.first, data.occasions)
        elif name in data.covariates:
            individual[name] = as_variable(data.covariates[name], name)
        elif name in data.time_varying:
            individual[name] = as_variable(data.time_varying[name], name)
    keys = [raw(variable) for variable in individual.values()]
    first_age = np.zeros(len(data)) if data.age is None else data.age
    if "age" in names:
        keys += [first_age, data.first]
    profile, rows = distinct(np.zeros(len(data), np.int8), *keys)

    variables = {
        name: rearrange(variable, lambda x: x[rows].reshape(len(rows), -1, 1, 1))
        for name, variable in individual.items()
    }
    if "age" in names:
        since = data._times - data._times[data.first[rows], None]
        variables["age"] = _elapsed(first_age[rows, None] + since)[:, :, None, None]
    t = np.minimum(np.arange(data.n_occasions), last)
    for name, variable in of_occasions(data, names).items():
        variables[name] = rearrange(variable, lambda x: x[None, t, None, None])
    return profile, variables


def _elapsed(times: np.ndarray) -> np.ndarray:
    # Ten intervals of 0.1 must satisfy `age >= 1`.
    return np.round(times, 10)
