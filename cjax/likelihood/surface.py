"""A log-likelihood as a function of padded parameters, with a gradient of its own."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .totals import Totals

Theta = Float[Array, " coefficient"]


class Surface(eqx.Module):
    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The steps of history in one pass."""

    @property
    def is_small(self) -> bool:
        """Whether compiling costs more than the thousands of gradients that follow."""
        return self.size <= 2**14

    @abc.abstractmethod
    def value(self, theta: Theta) -> Float[Array, ""]: ...

    @abc.abstractmethod
    def value_and_gradient(self, theta: Theta) -> tuple[Float[Array, ""], Theta]: ...

    def curvature(self, theta: Theta, direction: Theta) -> Theta:
        return jax.jvp(lambda x: value_and_gradient(self, x)[1], (theta,), (direction,))[1]

    @abc.abstractmethod
    def histories(self, totals: Totals, theta: Theta) -> Float[Array, " history"]:
        """The log probability of each distinct history."""


# Jitted here too, so that the optimiser, the Hessian and the sampler share one trace.
@jax.jit
def value_and_gradient(surface: Surface, theta: Theta) -> tuple[Float[Array, ""], Theta]:
    return surface.value_and_gradient(theta)


def curvature(surface: Surface, theta: Theta, direction: Theta) -> Theta:
    """The Hessian times a direction."""
    return surface.curvature(theta, direction)


def bent(
    inner: Callable[[Theta], Any], outer: Callable[[Any, Any], Any], theta: Theta, direction: Theta
) -> Theta:
    """The same by the chain rule. `outer` gives a gradient in `inner`'s values, and its change."""
    slopes, bends = outer(*jax.jvp(inner, (theta,), (direction,)))
    return jax.jvp(lambda x, y: jax.vjp(inner, x)[1](y)[0], (theta, slopes), (direction, bends))[1]


@eqx.filter_custom_jvp
def log_likelihood(surface: Surface, theta: Theta) -> Float[Array, ""]:
    return surface.value(theta)


# A JVP rule, unlike a VJP rule, leaves forward mode and Hessians working.
@log_likelihood.def_jvp
def _log_likelihood_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    if jax.tree.leaves(tangents[0]):
        return eqx.filter_jvp(lambda surface, theta: surface.value(theta), primals, tangents)
    value, gradient = value_and_gradient(*primals)
    return value, jnp.zeros_like(value) if tangents[1] is None else gradient @ tangents[1]


@jax.jit
def per_history(surface: Surface, totals: Totals, theta: Theta) -> Float[Array, " row"]:
    return surface.histories(totals, theta)[totals.merged]
