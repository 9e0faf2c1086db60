"""A formula and a table become a design matrix."""

from .coding import Coding
from .design import DesignTable, tabulate
from .expressions import Expression
from .grid import Grid
from .terms import Formula, RandomTerm
from .variables import Levels, Variable, as_variable

__all__ = [
    "Coding",
    "DesignTable",
    "Expression",
    "Formula",
    "Grid",
    "Levels",
    "RandomTerm",
    "Variable",
    "as_variable",
    "tabulate",
]
