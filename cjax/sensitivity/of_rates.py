"""Quantities that are a user's JAX function of the rates."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from .._errors import ModelError, choices
from .._tables import pad
from ..inference.rows import New, Rows, as_frame, rows_at
from ..models.design import Design
from ..models.links import normal_shares, row_shares
from .covariates import Slopes
from .shifts import Evaluator, Inputs, Shifts, shifted_predictor, shifted_rows


class Rates:
    """A model's rates as JAX values. A quantity is a function of this one argument.

    `rates("survival", state="NB", age=3)` takes what `predict` takes. It returns a scalar if every
    value is one, and otherwise a vector. With individual effects, it is the typical animal's.
    """

    def __init__(self, design: Design, theta: Array, look_up: Callable[..., Array]) -> None:
        self._design, self._theta, self._look_up = design, theta, look_up

    @property
    def states(self) -> tuple[str, ...]:
        """The live states, in order."""
        return self._design.model.states

    def __call__(self, rate: str, new: New = None, /, **columns: Any) -> Float[Array, "*new"]:
        given = {**dict({} if new is None else new.items()), **columns}
        if any(isinstance(values, jax.core.Tracer) for values in given.values()):
            raise ModelError(f"The variables of {rate} depend on other rates. Give plain values.")
        values = self._look_up(rate, given, None, False)
        return values if any(np.ndim(column) for column in given.values()) else values[0]

    def _rows(
        self, rate: str, given: Mapping[str, Any], normals: Array | None
    ) -> Float[Array, "new cell"]:
        """Whole rows, for an animal with these normals."""
        return self._look_up(rate, given, normals, True)

    def coefficient(self, name: str) -> Float[Array, ""]:
        """A link-scale coefficient."""
        if name not in self._design.names:
            raise ModelError(
                f"There is no coefficient {name!r}. {choices(name, self._design.names)}"
            )
        return self._theta[self._design.names.index(name)]


class OfRates(Evaluator):
    """A first trace records the rows that the function asks for, and later ones replay them."""

    affordable_draws = 10**6

    def __init__(self, function: Callable[[Rates], Any], design: Design) -> None:
        self._function, self._design = function, design
        self._rows: list[Rows] = []

        def record(rate: str, columns: Mapping[str, Any], _: Any, whole: bool) -> Array:
            self._rows.append(rows_at(design, rate, as_frame(columns), whole=True))
            shape = len(self._rows[-1].named), design.step(rate).step.pattern.valid.shape[1]
            return jnp.full(shape if whole else shape[0], 0.5)

        def entries(theta: Array) -> Array:
            labels, vector = flattened(function(Rates(design, theta, record)))
            self.index, self.is_scalar = pd.Index(labels, name="quantity"), labels == ["value"]
            return vector

        jax.eval_shape(entries, np.zeros(design.length))

    def replayed(self, theta: Array) -> Rates:
        """Rates that answer the recorded calls, in order."""
        return self._rates(Shifts(theta, None, None), None, "")  # type: ignore[arg-type]

    def _evaluate(self, shifts: Shifts, moves: list[Any] | None, compensation: str = "") -> Array:
        return flattened(self._function(self._rates(shifts, moves, compensation)))[1]

    def _rates(self, shifts: Shifts, moves: list[Any] | None, compensation: str) -> Rates:
        calls, theta = iter(enumerate(self._rows)), shifts.theta[: self._design.length]

        def replay(_: str, __: Any, normals: Array | None, whole: bool) -> Array:
            k, rows = next(calls)
            predictor, step = rows.predictors(theta, normals), rows.fitted.step
            if moves:
                slopes, covariates, cells = moves[k]
                predictor = shifted_predictor(predictor, slopes, shifts.covariates[:, covariates])
            if step.midpoints:
                return normal_shares(predictor, step.midpoints) if whole else predictor[:, 0]
            shares = row_shares(predictor, rows.is_open, step.rate.link)  # type: ignore[arg-type]
            found = rows.given + rows.left * shares
            if moves:
                found = shifted_rows(found, rows.valid, cells, shifts.cells, compensation)
            return found if whole else jnp.where(rows.named, found, 0).sum(axis=-1)

        return Rates(self._design, shifts.theta, replay)

    def value_function(self) -> Callable[[Array], Array]:
        return lambda theta: self._evaluate(Shifts(theta, None, None), None)  # type: ignore[arg-type]

    def derivative_function(
        self, theta: np.ndarray, inputs: Inputs | None
    ) -> tuple[Callable[[Shifts], tuple[Shifts, Array]], Shifts]:
        """The Jacobian and values as a function, and the point at which to call it."""
        moves = []
        for rows in self._rows if inputs else ():
            assert inputs is not None
            each = np.arange(len(rows.named))
            slopes = Slopes(self._design, rows.fitted, rows.grid, theta, inputs, rows.typical)
            index, valid = (
                (each, 0 * each, 0 * each),
                rows.valid & (rows.named.sum(axis=1, keepdims=True) > 0),
            )
            cells = inputs.number_cells(rows.fitted, rows.grid, index, valid)
            moves.append((slopes.at(each)[:, 0, 0], slopes.numbers, cells))
        inputs = inputs or Inputs("")

        def twice(shifts: Shifts) -> tuple[Array, Array]:
            values = self._evaluate(shifts, moves, inputs.compensation)
            return values, values

        return jax.jacrev(twice, has_aux=True), inputs.zero(theta[: self._design.length])

    def values(self, thetas: np.ndarray) -> np.ndarray:
        size = min(len(thetas), 128)
        blocks = pad(thetas, -(-len(thetas) // size) * size).reshape(-1, size, thetas.shape[1])
        compiled = jax.jit(jax.vmap(self.value_function()))
        return np.concatenate([compiled(block) for block in blocks])[: len(thetas)]

    def derivatives(self, theta: np.ndarray, inputs: Inputs | None) -> tuple[np.ndarray, Shifts]:
        function, zero = self.derivative_function(theta, inputs)
        slopes, values = jax.device_get(jax.jit(function)(zero))
        return values, slopes


def flattened(output: Any) -> tuple[list[Any], Float[Array, " quantity"]]:
    labels, parts = [], []
    for name, entry in output.items() if isinstance(output, Mapping) else [(None, output)]:
        try:
            array = jnp.asarray(entry, float)
        except (TypeError, ValueError):
            array = None
        if array is None or entry is None or array.ndim > 1:
            found = (
                f"a {type(entry).__name__}"
                if array is None or entry is None
                else f"shape {array.shape}"
            )
            raise ModelError(
                f"The quantity returned {found}. Return a number, a vector, or a mapping from "
                "names to these."
            )
        if array.ndim:
            labels += [k if name is None else f"{name}[{k}]" for k in range(len(array))]
        else:
            labels.append("value" if name is None else name)
        parts.append(array.ravel())
    if not labels:
        raise ModelError("The quantity returned nothing. Return at least one number.")
    return labels, jnp.concatenate(parts)
