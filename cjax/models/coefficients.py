"""A step's coefficients: their names, their natural scale, and where a search starts."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float, Int

from ..formulas import DesignTable
from .steps import BuiltStep


class Coefficients(NamedTuple):
    """A unit of `root @ theta` moves the predictor by about one. Each term has a size."""

    names: tuple[str, ...]
    root: Float[np.ndarray, "coefficient coefficient"]
    term_sizes: Int[np.ndarray, " coefficient"]
    start: Float[np.ndarray, " coefficient"]


def coefficients_of(
    step: BuiltStep, table: DesignTable, free: Bool[np.ndarray, "context row cell"]
) -> Coefficients:
    coding, function = table.coding, step.rate._function
    if function is not None:
        function.check(step.name, coding.names)
        n = len(function.names)
        return Coefficients(function.names, np.eye(n), np.full(n, max(n, 4)), function.start)
    if step.midpoints is None:
        return Coefficients(
            coding.names, coding.root, coding.term_sizes, np.zeros(len(coding.names))
        )
    # A mean starts in the middle of its grid, with an SD that covers it.
    unit, rows = step.unit, table.matrix[:, 0][free]
    middle = np.linalg.lstsq(rows, np.full(len(rows), np.mean(step.midpoints)))[0]
    return Coefficients(
        (*coding.names, "log sd"),
        scipy.linalg.block_diag(coding.root / unit, 1),
        np.append(coding.term_sizes, 2),
        np.append(middle, np.log(unit)),
    )
