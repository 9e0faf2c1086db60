"""A regression's problem, as the arguments that make it."""

from typing import Any

from ..demography.families import FAMILIES
from ..demography.maximum import Maximum
from ..demography.problem import Problem
from ..demography.regression import RegressionFit, RegressionPosterior

RECORDS = {kind.__name__: kind for kind in (Maximum, RegressionFit, RegressionPosterior)}


def arguments(problem: Problem) -> list[Any]:
    return [
        problem.formula,
        problem.frame,
        problem.family.name,
        problem.restricted,
        *problem.options,
    ]


def problem(saved: list[Any]) -> Problem:
    formula, frame, family, *options = saved
    return Problem.of(formula, frame, FAMILIES[family], *options)
