"""A rate that is the user's Equinox module or JAX function."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import ModelError, listing


@dataclass(frozen=True, eq=False)
class Function:
    """A callable whose arrays are coefficients. They are laid end to end, as `weights`."""

    names: tuple[str, ...]
    start: Float[np.ndarray, " weight"]
    rebuild: Callable[[Any], Any]
    call: Callable[[Any, Float[Array, " input"]], Any]
    arguments: tuple[str, ...]

    @classmethod
    def of(cls, function: Any, parameters: Mapping[str, Any] | None) -> "Function":
        if not callable(function):
            raise ModelError(f"function={function!r} cannot be called. Give a module or function.")
        if parameters is None:
            arrays, rest = eqx.partition(function, eqx.is_inexact_array)
        elif isinstance(parameters, Mapping):
            arrays, rest = {k: np.asarray(x, float) for k, x in parameters.items()}, None
        else:
            raise ModelError("parameters= is not a mapping. Write it as {'a': 1.0, 'b': 0.1}.")
        found, tree = jax.tree.flatten_with_path(arrays)
        start = np.concatenate([np.zeros(0), *(np.ravel(leaf) for _, leaf in found)])
        if not len(start) or not np.isfinite(start).all():
            raise ModelError(
                "The function has nothing to estimate, or starts from a value that is not finite. "
                "Give a module that holds arrays, or starting values as parameters={'a': 1.0}."
            )
        shapes = [np.shape(leaf) for _, leaf in found]
        names = [
            jax.tree_util.keystr(path, simple=True, separator=".") + (str(list(at)) if at else "")
            for (path, _), shape in zip(found, shapes, strict=True)
            for at in np.ndindex(shape)
        ]

        def rebuild(weights: Array) -> Any:
            parts = jnp.split(weights, np.cumsum([np.prod(x, dtype=int) for x in shapes])[:-1])
            own = jax.tree.unflatten(tree, list(map(jnp.reshape, parts, shapes)))
            return own if rest is None else eqx.combine(own, rest)

        def call(own: Any, inputs: Array) -> Any:
            return own(inputs) if parameters is None else function(own, *inputs)

        plain = parameters is not None and inspect.isfunction(function)
        arguments = tuple(inspect.signature(function).parameters)[1:] if plain else ()
        return cls(tuple(names), start, rebuild, call, arguments)

    def __call__(
        self, weights: Float[Array, " weight"], inputs: Float[Array, "*cell input"]
    ) -> Float[Array, "*cell"]:
        own = self.rebuild(weights)
        values = jax.vmap(lambda x: self.call(own, x))(inputs.reshape(-1, inputs.shape[-1]))
        return jnp.reshape(values, inputs.shape[:-1]).astype(weights.dtype)

    def check(self, rate: str, inputs: tuple[str, ...]) -> None:
        given = f"the {len(inputs)} columns of the formula ({listing(inputs)})"
        if any(x != y and x in inputs for x, y in zip(self.arguments, inputs, strict=False)):
            raise ModelError(
                f"{rate}: the function takes {listing(self.arguments)}, but is given {given} in "
                "that order. Reorder its arguments."
            )
        try:
            if not inputs:
                raise ValueError("it has no inputs")
            found = jax.eval_shape(
                lambda w, x: self.call(self.rebuild(w), x), self.start, np.ones(len(inputs))
            )
        except (TypeError, ValueError, KeyError, IndexError) as error:
            remedy = "A module takes one vector; a function, its parameters and then each column."
            if isinstance(error, jax.errors.JAXTypeError):
                remedy = "Use jax.numpy in place of NumPy and math, and its where in place of if."
            elif isinstance(error, KeyError):
                remedy = f"Its parameters are {listing(self.names)}."
            reason = f"{type(error).__name__}: {str(error).splitlines()[0].rstrip('.')}"
            raise ModelError(
                f"{rate}: the function failed on {given}. {reason}. {remedy}"
            ) from error
        if getattr(found, "shape", None) not in ((), (1,)):
            raise ModelError(
                f"{rate}: given {given}, the function returned {found}. Return one number, on the "
                "link scale."
            )
