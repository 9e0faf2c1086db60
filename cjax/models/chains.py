"""`Chains`: from the parameters to each animal's chain, with its own effects given or averaged."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..hmm.filtering import forward, log_of_scales
from .arrays import Animals, Arrays
from .design import Design
from .effects import EffectMap
from .quadrature import Rule
from .tables import StepTable, tables_of

Parameters = Float[Array, " parameter"]
Normals = Float[Array, "history dimension"]


class Chains(eqx.Module):
    """With own effects but no `rule`, the parameters end with every row's normals."""

    tables: tuple[StepTable, ...]
    effects: EffectMap | None
    rule: Rule | None

    @classmethod
    def of(cls, design: Design) -> "Chains":
        effects = design.effects.map if design.effects.blocks else None
        return jax.device_put(cls(tables_of(design, personal=True), effects, design.rule))

    def coefficients(self, parameters: Parameters) -> Float[Array, " coefficient"]:
        if self.effects is None:
            return parameters
        return self.effects(parameters[: self.effects.length])

    def given(self, animals: Animals, parameters: Parameters, normals: Normals | None) -> Animals:
        """The animals with their own effects among their features."""
        if self.effects is None or not len(self.effects.loadings):
            return animals
        if normals is None:
            known = parameters[self.effects.length :].reshape(-1, self.effects.loadings.shape[1])
            normals = known[animals.rows]
        normals = jnp.broadcast_to(normals, (len(animals.rows), normals.shape[1]))
        factor = self.effects.factor(parameters[: self.effects.length])
        return animals.with_effects(self.tables, normals @ factor.T)

    def arrays(
        self, animals: Animals, parameters: Parameters, normals: Normals | None = None
    ) -> Arrays:
        own = self.given(animals, parameters, normals)
        return own.arrays(self.tables, self.coefficients(parameters))

    def mean(
        self,
        function: Callable[[Arrays], PyTree],
        animals: Animals,
        parameters: Parameters,
        normals: Normals | None = None,
    ) -> PyTree:
        """A function's value for each animal, averaged over its effects given its history."""
        if self.rule is None:
            return function(self.arrays(animals, parameters, normals))

        def at(node: Rule) -> tuple[Array, PyTree]:
            arrays = self.arrays(animals, parameters, node.nodes[None])  # type: ignore[arg-type]
            return node.log_weights + _log_likelihoods(arrays), (
                jnp.ones(len(arrays[0])),
                function(arrays),
            )

        @jax.checkpoint
        def add(carry: tuple[Array, PyTree], node: Rule) -> tuple[Any, None]:
            (score, found), (highest, sums) = at(node), carry
            top = jax.lax.stop_gradient(jnp.maximum(highest, score))

            def added(so_far: Array, x: Array) -> Array:
                old, new = (_along(jnp.exp(y - top), x) for y in (highest, score))
                return old * so_far + new * jnp.where(new > 0, x, 0)

            return (top, jax.tree.map(added, sums, found)), None

        one = jax.tree.map(lambda x: x[0], self.rule)
        lowest, zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(at, one))
        weight, sums = jax.lax.scan(add, (lowest + jnp.finfo(lowest.dtype).min, zero), self.rule)[
            0
        ][1]
        return jax.tree.map(lambda x: x / _along(weight, x), sums)


def mean_over_draws(function: Callable[[Parameters], PyTree], draws: Array) -> PyTree:
    def add(sums: PyTree, parameters: Parameters) -> tuple[PyTree, None]:
        return jax.tree.map(jnp.add, sums, function(parameters)), None

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, draws[0]))
    return jax.tree.map(lambda x: x / len(draws), jax.lax.scan(add, zero, draws)[0])


def _log_likelihoods(arrays: Arrays) -> Float[Array, " history"]:
    return log_of_scales(jax.vmap(forward)(*arrays).scales).sum(axis=1)


def _along(weights: Array, like: Array) -> Array:
    return weights.reshape(-1, *(1,) * (like.ndim - 1))
