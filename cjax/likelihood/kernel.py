"""Evaluates a plan: a scan over blocks, each a `vmap` of the sweeps over its lanes.

Pieces of history lie end to end in each lane. The first step of a piece forgets the states before
it, so the log-likelihood is a weighted sum of the log scales.
"""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..hmm.filtering import log_of_scales
from ..hmm.sweeps import States, sweep_backward, sweep_forward
from ..models.tables import StepTable
from .logarithm import log

Theta = Float[Array, " coefficient"]


class Steps(eqx.Module):
    """The inputs of every step. Leaves of `shared` lack the lane axis."""

    shared: PyTree[Array, "block position"]
    own: PyTree[Array, "block position lane"]
    weights: Float[Array, "block position lane"]


class Layout(eqx.Module):
    """One way to lay out the work."""

    tables: eqx.AbstractVar[tuple[StepTable, ...]]
    steps: eqx.AbstractVar[Steps]

    @property
    def is_small(self) -> bool:
        """Whether compiling costs more than the thousands of gradients that follow."""
        return self.steps.weights.size <= 2**14

    @abc.abstractmethod
    def operands(self, theta: Theta) -> PyTree:
        """Whatever depends on the coefficients but not on the position."""

    @abc.abstractmethod
    def start(self) -> States:
        """Any positive states that sum to one."""

    def prepare(self, operands: PyTree, shared: PyTree, own: PyTree) -> tuple[PyTree, PyTree]:
        """One step's inputs as `advance` takes them. This work is done outside the loops."""
        return shared, own

    @abc.abstractmethod
    def advance(self, operands: PyTree, states: Any, inputs: tuple[PyTree, PyTree]) -> States:
        """One step of one lane, linear in `states`."""


def _prepared(layout: Layout, operands: PyTree, block: Steps) -> tuple[PyTree, PyTree]:
    position = jax.vmap(partial(layout.prepare, operands), (None, 0), (None, 0))
    return jax.vmap(position)(block.shared, block.own)


def _scales(layout: Layout, operands: PyTree, block: Steps) -> Float[Array, "position lane"]:
    shared, own = _prepared(layout, operands, block)

    def lane(own: PyTree) -> Array:
        return sweep_forward(partial(layout.advance, operands), layout.start(), (shared, own))[1]

    return jax.vmap(lane, 1, 1)(own)


def _weighted(scales: Array, weights: Array) -> Float[Array, ""]:
    return jnp.where(weights == 0, 0, weights * log(jnp.where(weights == 0, 1, scales))).sum()


def _block_value(layout: Layout, operands: PyTree, block: Steps) -> Float[Array, ""]:
    return _weighted(_scales(layout, operands, block), block.weights)


def _block_gradient(layout: Layout, operands: PyTree, block: Steps) -> tuple[Array, PyTree]:
    (shared, own), to_operands = jax.vjp(lambda x: _prepared(layout, x, block), operands)

    def lane(own: PyTree) -> tuple[States, Array, States]:
        advance, inputs = partial(layout.advance, operands), (shared, own)
        before, scales = sweep_forward(advance, layout.start(), inputs)
        return before, scales, sweep_backward(advance, before, scales, inputs)

    before, scales, slopes = jax.vmap(lane, 1, 1)(own)

    # Given both sweeps the steps no longer depend on each other, so their gradients are taken
    # all at once, outside any loop.
    def every_step(operands: PyTree, inputs: tuple[PyTree, PyTree]) -> States:
        position = jax.vmap(partial(layout.advance, operands), (0, (None, 0)))
        return jax.vmap(position)(before, inputs)

    weights = block.weights
    slopes = jax.tree.map(
        lambda x: x * weights.reshape(*weights.shape, *(1,) * (x.ndim - 2)), slopes
    )
    direct, to_inputs = jax.vjp(every_step, operands, (shared, own))[1](slopes)
    return _weighted(scales, weights), jax.tree.map(jnp.add, direct, *to_operands(to_inputs))


def _sum_over_blocks(function: Callable[[Steps], PyTree], steps: Steps, zero: PyTree) -> PyTree:
    if len(steps.weights) == 1:
        return function(jax.tree.map(lambda x: x[0], steps))

    def add(so_far: PyTree, block: Steps) -> tuple[PyTree, None]:
        # Blocks of padding cost nothing.
        part = jax.lax.cond(block.weights.any(), function, lambda _: zero, block)
        return jax.tree.map(jnp.add, so_far, part), None

    return jax.lax.scan(add, zero, steps)[0]


def _value(layout: Layout, theta: Theta) -> Float[Array, ""]:
    function = partial(_block_value, layout, layout.operands(theta))
    return _sum_over_blocks(function, layout.steps, jnp.zeros((), theta.dtype))


# Jitted here too, so that the optimiser, the Hessian and the sampler share one trace.
@jax.jit
def value_and_gradient(layout: Layout, theta: Theta) -> tuple[Float[Array, ""], Theta]:
    operands, pull_back = jax.vjp(layout.operands, theta)
    zero = (jnp.zeros((), theta.dtype), jax.tree.map(jnp.zeros_like, operands))
    value, slopes = _sum_over_blocks(partial(_block_gradient, layout, operands), layout.steps, zero)
    return value, pull_back(slopes)[0]


@eqx.filter_custom_jvp
def log_likelihood(layout: Layout, theta: Theta) -> Float[Array, ""]:
    return _value(layout, theta)


# A JVP rule, unlike a VJP rule, leaves forward mode and Hessians working.
@log_likelihood.def_jvp
def _log_likelihood_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    if jax.tree.leaves(tangents[0]):
        return eqx.filter_jvp(_value, primals, tangents)
    value, gradient = value_and_gradient(*primals)
    return value, jnp.zeros_like(value) if tangents[1] is None else gradient @ tangents[1]


def log_scales(layout: Layout, theta: Theta) -> Float[Array, "block position lane"]:
    """Each step's term of the log-likelihood, unweighted."""
    scales = jax.lax.map(partial(_scales, layout, layout.operands(theta)), layout.steps)
    return log_of_scales(scales)
