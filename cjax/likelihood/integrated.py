"""The likelihood given the effects that animals share, with their own integrated out."""

from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import ModelError
from .._tables import pad, padded_size
from ..models.effects import EffectMap
from ..models.quadrature import Rule
from .kernel import Layout, Steps, block_gradient, sum_over_blocks, weighted
from .stepwise import Stepwise
from .surface import Surface, Theta, value_and_gradient
from .totals import Totals

_MOST_TERMS = 2**27
# Nodes go side by side for more steps than the first, in histories and rules up to the others.
_LARGE, _SHORT, _FEW_NODES = 2**15, 48, 256


class Mapped(Surface):
    """Where every effect is shared, only the coefficients change."""

    layout: Layout
    effects: EffectMap

    @property
    def size(self) -> int:
        return self.layout.size

    def value(self, theta: Theta) -> Float[Array, ""]:
        return self.layout.value(self.effects(theta))

    def value_and_gradient(self, theta: Theta) -> tuple[Float[Array, ""], Theta]:
        coefficients, pull_back = jax.vjp(self.effects, theta)
        value, gradient = value_and_gradient(self.layout, coefficients)
        return value, pull_back(gradient)[0]

    def histories(self, totals: Totals, theta: Theta) -> Float[Array, " history"]:
        return self.layout.histories(totals, self.effects(theta))


class Integrated(Surface):
    """Gauss-Hermite quadrature over an animal's own effects.

    At each node the model is an ordinary one, so its histories are cut and merged as usual. The
    gradient sums the nodes' gradients, each history weighted by its chance of that node.
    """

    layout: Layout
    effects: EffectMap
    totals: Totals
    counts: Float[Array, " history"]
    rule: Rule

    @classmethod
    def of(
        cls, layout: Layout, effects: EffectMap, totals: Totals, counts: np.ndarray, rule: Rule
    ) -> "Integrated":
        # Nodes of padding are skipped, so a finer rule seldom compiles anew.
        fused = isinstance(layout, Stepwise) and layout.size > _LARGE
        fused &= layout.steps.weights.shape[1] <= _SHORT and len(rule.nodes) <= _FEW_NODES
        size = len(rule.nodes) if fused else padded_size(len(rule.nodes), least=64)
        if size * totals.n_histories > _MOST_TERMS:
            raise ModelError(
                f"{len(rule.nodes):,} nodes for {len(counts):,} histories are more than quadrature "
                "can bear. Give fewer nodes, or let rates share one effect, as latent(quality)."
            )
        rule = Rule(pad(rule.nodes, size), pad(rule.log_weights, size, 0, -np.inf))
        weights = pad(counts, totals.n_histories, 0, 0)
        kind = Fused if fused else cls
        return kind(layout, effects, replace(totals, merged=None), weights, rule)  # type: ignore[arg-type]

    @property
    def size(self) -> int:
        return self.layout.size

    def terms(self, theta: Theta) -> Float[Array, "node history"]:
        """The log of the joint probability of each node and history."""

        def at(node: Rule) -> Array:
            found = self.layout.histories(self.totals, self.effects(theta, node.nodes))
            return node.log_weights + found

        def skip(_: Rule) -> Array:
            return jnp.full(len(self.counts), -jnp.inf, theta.dtype)

        return jax.lax.map(lambda x: jax.lax.cond(x.log_weights > -jnp.inf, at, skip, x), self.rule)

    def _total(self, logs: Array) -> Float[Array, ""]:
        return jnp.where(self.counts == 0, 0, self.counts * logs).sum()

    def histories(self, totals: Totals, theta: Theta) -> Float[Array, " history"]:
        return _normalised(self.terms(theta))[0]

    def value(self, theta: Theta) -> Float[Array, ""]:
        return self._total(self.histories(self.totals, theta))

    def value_and_gradient(self, theta: Theta) -> tuple[Float[Array, ""], Theta]:
        logs, chances = _normalised(self.terms(theta))

        def at(node: Rule, chance: Array) -> Theta:
            weights = self.totals.weights(self.counts * chance)
            layout = eqx.tree_at(lambda x: x.steps.weights, self.layout, weights)
            coefficients, pull_back = jax.vjp(lambda x: self.effects(x, node.nodes), theta)
            return pull_back(value_and_gradient(layout, coefficients)[1])[0]

        def add(so_far: Theta, x: tuple[Rule, Array]) -> tuple[Theta, None]:
            real = x[0].log_weights > -jnp.inf
            return so_far + jax.lax.cond(real, at, lambda *_: jnp.zeros_like(theta), *x), None

        return self._total(logs), jax.lax.scan(add, jnp.zeros_like(theta), (self.rule, chances))[0]


class Fused(Integrated):
    """For many short histories that are not cut: a block's nodes lie side by side in its sweeps.

    The chance of each node is then known between the sweeps, which saves a pass.
    """

    def value_and_gradient(self, theta: Theta) -> tuple[Float[Array, ""], Theta]:
        def of_nodes(theta: Theta) -> Any:
            return jax.vmap(lambda z: self.layout.operands(self.effects(theta, z)))(self.rule.nodes)

        def at(block: Steps, operands: Any, weight: Array) -> tuple[Array, Any]:
            return block_gradient(self.layout, operands, block, partial(_among_nodes, weight))

        def block(steps: Steps) -> tuple[Array, Any]:
            each = jax.vmap(partial(at, steps), out_axes=(None, 0), axis_name="node")
            return each(operands, jnp.exp(self.rule.log_weights))

        operands, pull_back = jax.vjp(of_nodes, theta)
        zero = jnp.zeros((), theta.dtype), jax.tree.map(jnp.zeros_like, operands)
        steps = replace(self.layout.steps, weights=self.totals.weights(self.counts))
        value, slopes = sum_over_blocks(block, steps, zero)
        return value, pull_back(slopes)[0]


def _among_nodes(weight: Array, scales: Array, block: Steps) -> tuple[Array, Array]:
    """Each step's weight is its history's count times the chance of this node."""
    begins = (block.shared or block.own.context).begins.reshape(len(scales), -1)
    begins = jnp.broadcast_to(begins, scales.shape)

    def onwards(so_far: Array, x: tuple[Array, Array]) -> tuple[Array, Array]:
        return (jnp.where(x[0], weight, so_far) * x[1],) * 2

    def backwards(whole: Array, x: tuple[Array, Array]) -> tuple[Array, Array]:
        return (jnp.where(x[0], x[1], whole),) * 2

    products = jax.lax.scan(onwards, scales[0], (begins, scales))[1]
    joint = jax.lax.scan(
        backwards, products[-1], (jnp.roll(begins, -1, 0), products), reverse=True
    )[1]
    total = jax.lax.psum(joint, "node")
    value = weighted(total, jnp.where(begins, block.weights, 0))
    return value, joint * (block.weights / jnp.where(total > 0, total, 1))


def _normalised(terms: Array) -> tuple[Float[Array, " history"], Float[Array, "node history"]]:
    top = jax.lax.stop_gradient(terms.max(axis=0, keepdims=True))
    possible = top > -jnp.inf
    shares = jnp.exp(terms - jnp.where(possible, top, 0))
    total = jnp.where(possible, shares.sum(axis=0, keepdims=True), 1)
    return (top + jnp.log(total))[0], shares / total
