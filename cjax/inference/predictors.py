"""The predictors of some rows of a rate, as functions of the parameters, in NumPy or JAX."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..formulas import DesignTable
from ..formulas.grid import pick
from ..models.design import Design, StepDesign
from ..models.effects import EffectMap, module_of
from ..models.functions import Function


@dataclass(frozen=True)
class Predictors:
    """`linear @ coefficients[places]`, plus any function of `inputs`.

    A normal step has a second predictor, its log SD.
    """

    linear: Float[np.ndarray, "new cell-1 column"]
    places: Int[np.ndarray, " column"]
    effects: EffectMap | None
    function: Function | None
    inputs: Float[np.ndarray, "new cell-1 input"]
    free: Bool[np.ndarray, "new cell-1"]
    span: slice

    @classmethod
    def of(
        cls,
        design: Design,
        fitted: StepDesign,
        table: DesignTable,
        free: Bool[np.ndarray, "new cell"],
        typical: set[str],
    ) -> "Predictors":
        """From a table with one position for each row. Groups in `typical` have no effect."""
        each, step = np.arange(len(free)), fitted.step
        context, features = pick(table.context[:, 0], each), pick(table.features[:, 0], each)

        def at_rows(matrix: np.ndarray) -> np.ndarray:
            rows = matrix[:, :, 0, :-1][context]
            return rows[:, 0] + np.einsum("nj,njck->nck", features, rows[:, 1:])

        columns, function = at_rows(table.matrix), step.rate._function
        parts = [columns[..., : 0 if function else None]]
        places = [fitted.offset + np.arange(parts[0].shape[-1])]
        effects = design.effects.of_rate(step.name)
        for effect in effects:
            if not effect.is_grouped_by(typical):
                parts.append(at_rows(effect.columns_in(table)))
                places.append(effect.places)
        linear = np.concatenate(parts, axis=-1)
        if step.midpoints:
            linear = np.pad(linear, ((0, 0), (0, 1), (0, 1)))
            linear[:, 1, -1], places = 1, [*places, np.array([fitted.span.stop - 1])]
        mapping = design.effects.map if effects else None
        # A cell that is not free takes the inputs of one that is, on which no function fails.
        free = free[:, :-1]
        if function and free.any():
            columns = np.where(free[..., None], columns, columns[free][0])
        return cls(linear, np.concatenate(places), mapping, function, columns, free, fitted.span)

    def __getitem__(self, rows: slice) -> "Predictors":
        return replace(self, **{k: getattr(self, k)[rows] for k in ("linear", "inputs", "free")})

    def __call__(self, parameters: Any, normals: Any = None) -> Any:
        """For the typical animal, or for one with these normals."""
        xp = module_of(parameters, normals)
        coefficients = self._coefficients(parameters, normals)[..., self.places]
        found = xp.tensordot(coefficients, self.linear, (-1, -1))
        if self.function is None or not self.free.any():
            return found
        weights = parameters[..., self.span]
        values = _values(self.function, weights.reshape(-1, weights.shape[-1]), self.inputs)
        return found + xp.asarray(values).reshape(found.shape) * xp.broadcast_to(
            self.free, found.shape
        )

    def slopes(
        self, parameters: Float[np.ndarray, " parameter"], weights: np.ndarray, normals: Any = None
    ) -> Float[np.ndarray, "new parameter"]:
        """The derivatives of each row's predictors, summed with these weights."""
        # The map is a polynomial, so a complex step gives its derivatives exactly.
        stepped = parameters + 1e-30j * np.eye(len(parameters))
        changes = self._coefficients(stepped, normals)[:, self.places].imag * 1e30
        slopes = np.einsum("nc,nck->nk", weights, self.linear) @ changes.T
        if self.function is not None and self.free.any():
            own = _slopes(self.function, parameters[self.span], self.inputs)
            slopes[:, self.span] += np.einsum("nc,nck->nk", weights * self.free, own)
        return slopes

    def _coefficients(self, parameters: Any, normals: Any) -> Any:
        if self.effects is None:
            return parameters
        zero = np.zeros(self.effects.loadings.shape[1])
        return self.effects(parameters, zero if normals is None else normals)


@partial(jax.jit, static_argnums=0)
def _values(function: Function, weights: jax.Array, inputs: jax.Array) -> jax.Array:
    return jax.lax.map(lambda w: function(w, inputs), weights)


@partial(jax.jit, static_argnums=0)
def _slopes(function: Function, weights: jax.Array, inputs: jax.Array) -> jax.Array:
    return jax.vmap(jax.vmap(jax.grad(function.__call__), (None, 0)), (None, 0))(weights, inputs)
