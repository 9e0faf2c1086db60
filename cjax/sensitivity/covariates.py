"""How a rate's predictor changes with each of its numeric variables.

A formula is NumPy, so this one factor of the chain rule is a central difference. It is exact for
lines and parabolas, and good to about ten digits otherwise. Comparisons and classes are held.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from .._errors import DataError, ModelError
from ..formulas import DesignTable, Grid, Levels, tabulate
from ..formulas.grid import pick
from ..formulas.variables import raw
from ..models.design import StepDesign
from .shifts import Inputs


class Slopes:
    """The slopes of one step on one grid."""

    def __init__(self, fitted: StepDesign, grid: Grid, theta: np.ndarray, inputs: Inputs) -> None:
        coding, formula = fitted.table.coding, fitted.step.formula
        numeric = [factor for factor in formula.factors if factor not in coding.levels]
        names = dict.fromkeys(name for factor in numeric for name in factor.variables)
        names = {name: None for name in names if not isinstance(grid.variables[name], Levels)}
        self.numbers = inputs.number_covariates(names)
        self._grid, self._theta, self._parts = grid, theta[fitted.span], []
        for name in names:
            values = np.nan_to_num(raw(grid.variables[name]), posinf=0, neginf=0)
            known = raw(fitted.grid.variables[name])
            known = known[np.isfinite(known) & fitted.grid.used(known.shape)]
            spread = float(known.std()) if len(known) and np.ptp(known) else 1.0
            step = 1e-5 * np.clip(np.abs(values), 1e-2 * spread, spread)
            try:
                ends = [self._table(fitted, name, values + sign * step) for sign in (1, -1)]
            except (DataError, ModelError):
                inputs.stuck.add(name)
                ends = []
            self._parts.append((values, step, ends))

    def _table(self, fitted: StepDesign, name: str, values: np.ndarray) -> DesignTable:
        grid = self._grid
        moved = replace(grid, variables={**grid.variables, name: values}, held=grid.variables)
        return tabulate(fitted.step.formula, moved, [grid.free], fitted.table.coding)

    def at(
        self, profiles: np.ndarray
    ) -> Float[np.ndarray, "history occasion row cell-1 2 covariate"]:
        """Each slope, and the slope times the variable."""
        shape = (len(profiles), self._grid.weights.shape[1], *self._grid.free.shape[2:])
        slopes = np.zeros((*shape, 2, len(self._parts)))
        for k, (values, step, ends) in enumerate(self._parts):
            if ends:
                rise = self._predictor(ends[0], profiles) - self._predictor(ends[1], profiles)
                slopes[..., 0, k] = rise / (2 * pick(step, profiles))
                slopes[..., 1, k] = slopes[..., 0, k] * pick(values, profiles)
        return slopes[:, :, :, :-1]

    def _predictor(self, table: DesignTable, profiles: np.ndarray) -> np.ndarray:
        terms = (table.matrix @ self._theta)[pick(table.context, profiles)]
        features = pick(table.features, profiles)[..., None, None]
        return terms[:, :, 0] + (terms[:, :, 1:] * features).sum(axis=2)
