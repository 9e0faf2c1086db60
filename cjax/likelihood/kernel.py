"""Evaluates a plan: a scan over blocks, each a `vmap` of the sweeps over its lanes.

Pieces of history lie end to end in each lane. The first step of a piece forgets the states before
it, so the log-likelihood is a weighted sum of the log scales.
"""

import abc
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..hmm.sweeps import States, sweep_backward, sweep_forward
from ..models.tables import StepTable
from .devices import over_devices
from .logarithm import log
from .surface import Surface, Theta
from .totals import Totals


class Steps(eqx.Module):
    """The inputs of every step. Leaves of `shared` lack the lane axis."""

    shared: PyTree[Array, "block position"]
    own: PyTree[Array, "block position lane"]
    weights: Float[Array, "block position lane"]


Weigh = Callable[[Float[Array, "position lane"], Steps], tuple[Array, Array]]


class Layout(Surface):
    """One way to lay out the work."""

    tables: eqx.AbstractVar[tuple[StepTable, ...]]
    steps: eqx.AbstractVar[Steps]
    n_devices: int = eqx.field(static=True, default=1, kw_only=True)

    @property
    def size(self) -> int:
        return self.steps.weights.size

    def value(self, theta: Theta) -> Float[Array, ""]:
        return self._summed(_block_value, self.operands(theta), jnp.zeros((), theta.dtype))

    def value_and_gradient(self, theta: Theta) -> tuple[Float[Array, ""], Theta]:
        operands, pull_back = jax.vjp(self.operands, theta)
        zero = (jnp.zeros((), theta.dtype), jax.tree.map(jnp.zeros_like, operands))
        value, slopes = self._summed(block_gradient, operands, zero)
        return value, pull_back(slopes)[0]

    def _summed(self, function: Callable[..., PyTree], operands: PyTree, zero: PyTree) -> PyTree:
        def work(rest: Layout, operands: PyTree, zero: PyTree, steps: Steps) -> PyTree:
            return sum_over_blocks(
                partial(function, replace(rest, steps=steps), operands), steps, zero
            )  # type: ignore[type-var]

        shared = replace(self, steps=None), operands, zero  # type: ignore[arg-type]
        return over_devices(work, self.n_devices, shared, self.steps)

    def histories(self, totals: Totals, theta: Theta) -> Float[Array, " history"]:
        scales = jax.lax.map(partial(_scales, self, self.operands(theta)), self.steps)
        return totals(jnp.where(scales == 0, -jnp.inf, log(jnp.where(scales == 0, 1, scales))))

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


def prepared(layout: Layout, operands: PyTree, block: Steps) -> tuple[PyTree, PyTree]:
    position = jax.vmap(partial(layout.prepare, operands), (None, 0), (None, 0))
    return jax.vmap(position)(block.shared, block.own)


def _scales(layout: Layout, operands: PyTree, block: Steps) -> Float[Array, "position lane"]:
    shared, own = prepared(layout, operands, block)

    def lane(own: PyTree) -> Array:
        return sweep_forward(partial(layout.advance, operands), layout.start(), (shared, own))[1]

    return jax.vmap(lane, 1, 1)(own)


def weighted(scales: Array, weights: Array) -> Float[Array, ""]:
    return jnp.where(weights == 0, 0, weights * log(jnp.where(weights == 0, 1, scales))).sum()


def _block_value(layout: Layout, operands: PyTree, block: Steps) -> Float[Array, ""]:
    return weighted(_scales(layout, operands, block), block.weights)


def _as_planned(scales: Array, block: Steps) -> tuple[Float[Array, ""], Array]:
    return weighted(scales, block.weights), block.weights


def block_gradient(
    layout: Layout,
    operands: PyTree,
    block: Steps,
    weigh: Weigh = _as_planned,
    prepare: Callable[..., Any] = prepared,
) -> tuple[Array, PyTree]:
    """`weigh` gives the block's value, and each step's weight in its gradient."""
    (shared, own), to_operands = jax.vjp(lambda x: prepare(layout, x, block), operands)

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

    value, weights = weigh(scales, block)
    slopes = jax.tree.map(
        lambda x: x * weights.reshape(*weights.shape, *(1,) * (x.ndim - 2)), slopes
    )
    direct, to_inputs = jax.vjp(every_step, operands, (shared, own))[1](slopes)
    return value, jax.tree.map(jnp.add, direct, *to_operands(to_inputs))


def sum_over_blocks(function: Callable[[Steps], PyTree], steps: Steps, zero: PyTree) -> PyTree:
    if len(steps.weights) == 1:
        return function(jax.tree.map(lambda x: x[0], steps))

    def add(so_far: PyTree, block: Steps) -> tuple[PyTree, None]:
        # Blocks of padding cost nothing.
        part = jax.lax.cond(block.weights.any(), function, lambda _: zero, block)
        return jax.tree.map(jnp.add, so_far, part), None

    return jax.lax.scan(add, zero, steps)[0]
