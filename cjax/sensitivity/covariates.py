"""How a rate's predictor changes with each of its numeric variables.

A formula is NumPy, so this one factor of the chain rule is a central difference. It is exact for
lines and parabolas, and good to about ten digits otherwise. Comparisons and classes are held.
"""

from collections.abc import Collection
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._errors import DataError, ModelError
from ..formulas import DesignTable, Grid, Levels, tabulate
from ..formulas.grid import pick
from ..formulas.variables import raw
from ..models.design import Design, StepDesign
from .shifts import Inputs


class Slopes:
    """The slopes of one step on one grid."""

    def __init__(
        self,
        design: Design,
        fitted: StepDesign,
        grid: Grid,
        theta: np.ndarray,
        inputs: Inputs,
        typical: Collection[str] = (),
    ) -> None:
        """The groups in `typical` have no effect."""
        step, effects = fitted.step, design.effects.of_rate(fitted.step.name)
        numeric = [x for x in step.formula.factors if x not in fitted.table.coding.levels]
        every = dict.fromkeys(name for factor in numeric for name in factor.variables)
        # A changing covariate is a state, and cannot be moved without moving its grid.
        names = [
            x
            for x in every
            if not isinstance(grid.variables[x], Levels) and x not in step.extra_keys
        ]
        self.numbers = inputs.number_covariates(names)
        own = [effect for effect in effects if effect.term.of_individuals]
        inputs.stuck |= {x for effect in own for x in effect.term.variables if x in names}
        self._shared = [e for e in effects if e not in own and not e.is_grouped_by(typical)]
        self._theta = design.effects.map(theta[: design.length]) if effects else theta
        self._grid, self._fitted, self._parts = grid, fitted, []
        for name in names:
            values = np.nan_to_num(raw(grid.variables[name]), posinf=0, neginf=0)
            known = raw(fitted.grid.variables[name])
            known = known[np.isfinite(known) & fitted.grid.used(known.shape)]
            spread = float(known.std()) if len(known) and np.ptp(known) else 1.0
            gap = 1e-5 * np.clip(np.abs(values), 1e-2 * spread, spread)
            try:
                ends = [self._table(fitted, name, values + sign * gap) for sign in (1, -1)]
            except (DataError, ModelError):
                inputs.stuck.add(name)
                ends = []
            self._parts.append((values, gap, ends))

    def _table(self, fitted: StepDesign, name: str, values: np.ndarray) -> DesignTable:
        grid = self._grid
        moved = replace(grid, variables={**grid.variables, name: values}, held=grid.variables)
        return tabulate(
            fitted.step.formula,
            moved,
            [grid.free],
            fitted.table.coding,
            bool(fitted.step.rate._function),
        )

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
        fitted, theta, function = self._fitted, self._theta, self._fitted.step.rate._function
        context, features = pick(table.context, profiles), pick(table.features, profiles)

        def at_positions(terms: np.ndarray) -> np.ndarray:
            terms, slopes = terms[context], features[..., None, None, None]
            return terms[:, :, 0] + (terms[:, :, 1:] * slopes).sum(axis=2)

        own, linear = theta[fitted.span], np.zeros(table.matrix.shape[:-1])
        for effect in self._shared:
            linear += effect.columns_in(table) @ theta[effect.places]
        if function is None:
            linear += table.matrix @ own[: table.matrix.shape[-1]]
        found = at_positions(linear[..., None])[..., 0]
        if function is None:
            return found
        values = np.asarray(function(jnp.asarray(own), at_positions(table.matrix)))  # type: ignore[arg-type]
        return found + np.where(pick(self._grid.free, profiles) & np.isfinite(values), values, 0)
