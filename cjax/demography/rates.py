"""The ways to give a vital rate: a number, a function, or a fitted regression."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from .._errors import ModelError
from .cycles import Parameters
from .regression import Regression
from .vitals import NORMALS, PROBABILITIES, shift

Table = Float[Array, "#age #size"]


@dataclass(frozen=True)
class Recruitment:
    """Daughters for each female: `fertility * (1 + twinning) * sex_ratio * offspring_survival`.

    Each part is a number, a function or a regression.

    Attributes:
        fertility: The chance of having any offspring.
        twinning: The chance of two, for a female that has any.
        offspring_survival: From when offspring were counted until they enter the first age.
        after_survival: Whether fertility is that of females who survived the interval. Recruitment
            is then multiplied by survival.
    """

    fertility: Any
    twinning: Any = 0.0
    sex_ratio: Any = 0.5
    offspring_survival: Any = 1.0
    after_survival: bool = False


@dataclass(frozen=True)
class Normal:
    """Growth or inheritance whose mean and variance are given apart, each as any other rate is.

    The variance may be a regression of squared residuals, as in Plard et al. (2015).
    """

    mean: Any
    variance: Any


@dataclass(frozen=True)
class FromAge:
    """A rate that is zero before `age`, such as a regression fitted to adults alone."""

    age: float
    rate: Any


@dataclass(frozen=True)
class Mesh:
    """Where rates are evaluated, and the variables that regressions find there."""

    ages: np.ndarray | None
    sizes: Float[np.ndarray, " size"] | None
    covariates: Mapping[str, Any]

    @property
    def axes(self) -> tuple[np.ndarray, np.ndarray]:
        age = np.zeros(1, int) if self.ages is None else self.ages
        return age[:, None], (np.zeros(1) if self.sizes is None else self.sizes)[None]

    def frame(self, names: tuple[str, ...], rate: str, youngest: float) -> tuple[pd.DataFrame, Any]:
        """The named variables at each point of the axes that they use, and those axes' lengths."""
        age, z = self.axes
        own = {"age": np.maximum(age, youngest).astype(age.dtype), "z": z}
        present = {
            k: x
            for (k, x), axis in zip(own.items(), (self.ages, self.sizes), strict=True)
            if axis is not None
        }
        columns = {}
        for name in names:
            if (value := self.covariates.get(name, present.get(name))) is None:
                raise ModelError(
                    f"{rate} depends on {name!r}, and the model has only {sorted(present)}. Give "
                    f"its value, or a function of age or z, as covariates={{{name!r}: ...}}."
                )
            if callable(value):
                wanted = list(inspect.signature(value).parameters)
                if not wanted or not set(wanted) <= set(present):
                    raise ModelError(
                        f"The covariate {name!r} is a function of {wanted}. Name them from "
                        f"{sorted(present)}, as in lambda age: 'old' if age >= 8 else 'prime'."
                    )
                value = np.frompyfunc(value, len(wanted), 1)(*(present[key] for key in wanted))
            columns[name] = np.asarray(value)
        shape = np.broadcast_shapes((1, 1), *(x.shape for x in columns.values()))
        flat = {name: np.broadcast_to(x, shape).ravel() for name, x in columns.items()}
        return pd.DataFrame(flat, range(np.prod(shape))).infer_objects(), shape


@dataclass(frozen=True, eq=False)
class Regressed:
    """A regression on the mesh. Its coefficients are parameters called "rate: coefficient"."""

    name: str
    fit: Regression
    designs: tuple[Float[np.ndarray, "#age #size coefficient"], ...]

    @classmethod
    def of(
        cls, name: str, fit: Regression, mesh: Mesh, youngest: float, with_sd: bool
    ) -> "Regressed":
        problem, designs = fit._problem, []
        wanted = (
            "binomial" if name in PROBABILITIES else "gaussian" if name in NORMALS else fit.family
        )
        if fit.family != wanted:
            raise ModelError(f"{name} is a {fit.family} regression. Fit it with family={wanted!r}.")
        for columns in (problem.mean, problem.variance)[: 1 + with_sd]:
            assert columns is not None
            frame, shape = mesh.frame(columns.formula.variables, name, youngest)
            try:
                designs.append(columns.at(frame, "the mesh").reshape(*shape, -1))
            except ModelError as error:
                raise ModelError(
                    f"{name}: {error} For a rate that is zero in the young, see FromAge."
                ) from None
        return cls(name, fit, tuple(designs))

    def named(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        n = sum(design.shape[-1] for design in self.designs)
        return {f"{self.name}: {name}": theta[..., k] for k, name in enumerate(self.fit.names[:n])}

    def __call__(self, parameters: Parameters, by: Array | None) -> list[Table]:
        theta = jnp.array([parameters[name] for name in self.named(self.fit.theta)])
        beta, gamma = jnp.split(theta, [self.designs[0].shape[-1]])
        mean = self.fit._problem.family.mean(self.designs[0] @ beta + (0 if by is None else by))
        return [mean, *(jnp.exp(design @ gamma) for design in self.designs[1:])]


@dataclass(frozen=True, eq=False)
class _Called:
    name: str
    function: Callable[..., Any]
    mesh: Mesh
    with_sd: bool

    def __call__(self, parameters: Parameters, by: Array | None) -> list[Table]:
        age, z = self.mesh.axes
        try:
            parts = self._at(parameters, age, z)
        except (ValueError, TypeError, jax.errors.TracerBoolConversionError) as error:
            if isinstance(error, ModelError):
                raise
            # A function that branches on age in Python is called once for each.
            rows = [self._at(parameters, one.item(), z) for one in age]
            parts = [jnp.concatenate(jnp.broadcast_arrays(*x)) for x in zip(*rows, strict=True)]
        return [shift(self.name, parts[0], by), *parts[1:]]

    def _at(self, parameters: Parameters, age: Any, z: np.ndarray) -> list[Table]:
        try:
            found = self.function(dict(parameters), age, z)
        except KeyError as error:
            raise ModelError(
                f"{self.name} needs the parameter {error}. Add it to parameters."
            ) from None
        if isinstance(found, tuple | list) != self.with_sd or (self.with_sd and len(found) != 2):
            remedy = "a pair, (mean, sd)" if self.with_sd else "one value for each age and size"
            raise ModelError(f"The function for {self.name} must return {remedy}.")
        parts = [
            jnp.atleast_2d(jnp.asarray(x, float)) for x in (found if self.with_sd else [found])
        ]
        shape = np.broadcast_shapes(np.shape(age), z.shape)
        for part in parts:
            if part.ndim > 2 or any(
                n not in (1, m) for n, m in zip(part.shape, shape, strict=True)
            ):
                raise ModelError(
                    f"{self.name} has shape {part.shape}, where ages by sizes is {shape}. Compute "
                    "it from the arguments age and z, which are a column and a row."
                )
        return parts


@dataclass(frozen=True, eq=False)
class Placed:
    """Any rate on the mesh: its value, and for a normal kernel its SD."""

    evaluate: Callable[[Parameters, Array | None], list[Table]]
    regressions: tuple[Regressed, ...] = ()


def place(name: str, rate: Any, mesh: Mesh, with_sd: bool, youngest: float = -np.inf) -> Placed:
    if isinstance(rate, Normal) and with_sd:
        mean, variance = (
            place(name, rate.mean, mesh, False),
            place(f"{name} variance", rate.variance, mesh, False),
        )

        def both(parameters: Parameters, by: Array | None) -> list[Table]:
            # A negative variance keeps its sign, so that the check can name it.
            (square,) = variance.evaluate(parameters, None)
            return [*mean.evaluate(parameters, by), jnp.sign(square) * jnp.abs(square) ** 0.5]

        return Placed(both, mean.regressions + variance.regressions)
    if isinstance(rate, FromAge) and mesh.ages is not None and name not in NORMALS:
        inner, old = place(name, rate.rate, mesh, False, rate.age), mesh.axes[0] >= rate.age
        return Placed(
            lambda p, by: [jnp.where(old, inner.evaluate(p, by)[0], 0)], inner.regressions
        )
    if isinstance(rate, Regression):
        regressed = Regressed.of(name, rate, mesh, youngest, with_sd)
        return Placed(regressed, (regressed,))
    if callable(rate):
        return Placed(_Called(name, rate, mesh, with_sd))
    if isinstance(rate, Real | jax.Array | tuple):
        return Placed(_Called(name, lambda *_: rate, mesh, with_sd))
    raise ModelError(
        f"{name} is a {type(rate).__name__}, which does not fit there. Give a number, a function "
        "of (parameters, age, z), or what regress returns."
    )
