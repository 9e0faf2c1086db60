"""A life cycle: what turns a model's parameters into its vital rates."""

import abc
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import ModelError, choices, whole_number
from .vitals import Vitals

Parameters = dict[str, Array]
# For a rate or a parameter, what each class adds to it.
Shifts = dict[str, Float[Array, "class ..."]]


@dataclass(frozen=True, eq=False, kw_only=True)
class Cycle(abc.ABC):
    """Compiled code is kept here, so models that differ only in their parameters share it."""

    ages: np.ndarray | None
    sizes: Float[np.ndarray, " size"] | None = None
    stages: tuple[str, ...] | None = None
    eviction: str = "none"
    after_survival: bool = False
    max_iterations: int | None = None
    _compiled: dict[Any, Any] = field(default_factory=dict)

    @property
    @abc.abstractmethod
    def rate_names(self) -> tuple[str, ...]:
        """The rates that can be shifted."""

    @abc.abstractmethod
    def rates(self, parameters: Parameters, shifts: Mapping[str, Array]) -> dict[str, Array]:
        """Of one class."""

    @property
    def estimates(self) -> dict[str, np.ndarray]:
        """Of the parameters that were fitted to data."""
        return {}

    def draws(self, n: int, random: np.random.Generator) -> dict[str, np.ndarray]:
        """Of the same."""
        return {}

    def deviations(self, group: str) -> dict[str, float]:
        """The SD of each rate that has a random intercept for this group."""
        return {}

    @cached_property
    def shape(self) -> tuple[int, int]:
        within = self.stages if self.sizes is None else self.sizes
        return tuple(1 if axis is None else len(axis) for axis in (self.ages, within))  # type: ignore[return-value]

    def vitals(self, parameters: Parameters, shifts: Shifts, mixing: Array) -> Vitals:
        def one(own: Mapping[str, Array]) -> dict[str, Array]:
            plain = {k: x for k, x in own.items() if k in parameters and k not in self.rate_names}
            return self.rates(parameters | {k: parameters[k] + x for k, x in plain.items()}, own)

        shape = (len(mixing), *self.shape)
        # Small models can afford the many steps that nearly equal eigenvalues need.
        limit = self.max_iterations or int(np.clip(4e9 / (prod(shape) * shape[2]), 2e4, 2e6))
        rates = jax.vmap(one, axis_size=len(mixing))(shifts)
        sizes = None if self.sizes is None else jnp.asarray(self.sizes)
        return Vitals(rates, mixing, sizes, shape, self.eviction, self.after_survival, limit)

    def compiled(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function`, with this cycle as its first argument."""
        if function not in self._compiled:
            self._compiled[function] = jax.jit(lambda *arguments: function(self, *arguments))
        return self._compiled[function]

    def place(self, age: int, within: int) -> str:
        parts = [] if self.ages is None else [f"age {self.ages[age]:g}"]
        parts += [] if self.sizes is None else [f"size {self.sizes[within]:.4g}"]
        parts += [] if self.stages is None else [f"stage {self.stages[within]}"]
        return f" at {' and '.join(parts)}" if parts else ""


def as_parameters(given: Mapping[str, Any] | None) -> Parameters:
    if given is not None and not hasattr(given, "items"):
        raise ModelError("Give parameters by name, as in {'s0': -17.0}.")
    parameters = {}
    for name, value in ({} if given is None else given).items():
        try:
            traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(value))
            parameters[name] = jnp.asarray(value, float) if traced else np.array(value, float)
        except (TypeError, ValueError):
            raise ModelError(f"The parameter {name!r} is {value!r}. Give a number.") from None
    return parameters  # type: ignore[return-value]


def require_known(names: Any, known: Any, what: str) -> None:
    for name in names:
        if name not in known:
            raise ModelError(f"There is no {what} {name!r}. {choices(name, known)}")


def as_limit(max_iterations: int | None) -> int | None:
    return None if max_iterations is None else whole_number("max_iterations", max_iterations)
