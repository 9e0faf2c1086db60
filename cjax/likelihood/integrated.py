"""The likelihood given the effects that animals share, with their own integrated or given."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._errors import ModelError
from .._tables import pad, padded_size
from ..models.effects import EffectMap
from ..models.inheritance import Descent
from ..models.quadrature import Rule
from .kernel import Layout
from .stepwise import Stepwise
from .surface import Surface, Theta, value_and_gradient
from .totals import Totals

_MOST_TERMS = 2**27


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
        size = padded_size(len(rule.nodes), least=64)
        if size * totals.n_histories > _MOST_TERMS:
            raise ModelError(
                f"{len(rule.nodes):,} nodes for {len(counts):,} histories are more than quadrature "
                "can bear. Give fewer nodes, or let rates share one effect, as latent(quality)."
            )
        rule = Rule(pad(rule.nodes, size), pad(rule.log_weights, size, 0, -np.inf))
        weights = pad(counts, totals.n_histories, 0, 0)
        return cls(layout, effects, replace(totals, merged=None), weights, rule)  # type: ignore[arg-type]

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


def _normalised(terms: Array) -> tuple[Float[Array, " history"], Float[Array, "node history"]]:
    top = jax.lax.stop_gradient(terms.max(axis=0, keepdims=True))
    possible = top > -jnp.inf
    shares = jnp.exp(terms - jnp.where(possible, top, 0))
    total = jnp.where(possible, shares.sum(axis=0, keepdims=True), 1)
    return (top + jnp.log(total))[0], shares / total


class Explicit(Surface):
    """Each animal's normals follow the parameters: first the pedigree's, then the others.

    Attributes:
        row: The row of the data that each step belongs to.
        inherited: Which of an animal's normals follow the pedigree.
    """

    layout: Stepwise
    effects: EffectMap
    row: Int[Array, "block position lane"]
    descent: Descent | None
    inherited: tuple[bool, ...] = eqx.field(static=True)
    n_rows: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.layout.size

    @property
    def n_normals(self) -> int:
        members = self.descent.n_members if self.descent else 0
        return sum(members if inherited else self.n_rows for inherited in self.inherited)

    def normals(self, noise: Float[Array, " normal"]) -> Float[Array, "history dimension"]:
        n = self.inherited.count(False) * self.n_rows
        others = iter(noise[len(noise) - n :].reshape(-1, self.n_rows))
        inherited: Any = None
        if self.descent is not None:
            inherited = iter(
                self.descent(noise[: len(noise) - n].reshape(self.descent.n_members, -1)).T
            )
        return jnp.stack([next(inherited if x else others) for x in self.inherited], axis=1)

    def _given(self, theta: Theta) -> tuple[Stepwise, Theta]:
        head, layout = theta[: self.effects.length], self.layout
        own = self.effects.factor(head) @ self.normals(theta[self.effects.length :]).T
        effects = [values[self.row] for values in own]
        parts = zip(layout.tables, layout.steps.own.features, strict=True)
        features = tuple(tuple(table.with_own(known, effects)) for table, known in parts)
        steps = replace(layout.steps, own=layout.steps.own._replace(features=features))
        return replace(layout, steps=steps), self.effects(head)

    def value(self, theta: Theta) -> Float[Array, ""]:
        layout, coefficients = self._given(theta)
        return layout.value(coefficients)

    def value_and_gradient(self, theta: Theta) -> tuple[Float[Array, ""], Theta]:
        return jax.value_and_grad(self.value)(theta)

    def histories(self, totals: Totals, theta: Theta) -> Float[Array, " history"]:
        layout, coefficients = self._given(theta)
        return layout.histories(totals, coefficients)
