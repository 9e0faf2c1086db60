"""The likelihood given every animal's own effects, for a sampler that draws them."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..models.effects import EffectMap
from ..models.inheritance import Descent
from .kernel import Layout, Steps, block_gradient, prepared
from .stepwise import Stepwise
from .surface import Surface, Theta
from .totals import Totals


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

    def _own(self, theta: Theta) -> tuple[Theta, Float[Array, "block effect position lane"]]:
        """The coefficients, and the effects of the animal at each step."""
        head, noise = jnp.split(theta, [self.effects.length])
        own = self.effects.factor(head) @ self.normals(noise).T
        return self.effects(head), jnp.stack([values[self.row] for values in own], axis=1)

    def _with(self, steps: Steps, effects: Float[Array, "effect ..."]) -> Steps:
        parts = zip(self.layout.tables, steps.own.features, strict=True)
        features = tuple(tuple(table.with_own(known, list(effects))) for table, known in parts)
        return replace(steps, own=steps.own._replace(features=features))

    def _given(self, theta: Theta) -> tuple[Stepwise, Theta]:
        coefficients, effects = self._own(theta)
        steps = self._with(self.layout.steps, effects.swapaxes(0, 1))
        return replace(self.layout, steps=steps), coefficients

    def value(self, theta: Theta) -> Float[Array, ""]:
        layout, coefficients = self._given(theta)
        return layout.value(coefficients)

    def value_and_gradient(self, theta: Theta) -> tuple[Float[Array, ""], Theta]:
        def inputs(theta: Theta) -> tuple[Any, Array]:
            coefficients, effects = self._own(theta)
            return self.layout.operands(coefficients), effects

        def prepare(layout: Layout, given: tuple[Any, Array], block: Steps) -> Any:
            return prepared(layout, given[0], self._with(block, given[1]))

        def block(x: tuple[Steps, Array]) -> tuple[Array, Any]:
            return block_gradient(self.layout, (operands, x[1]), x[0], prepare=prepare)

        (operands, effects), pull_back = jax.vjp(inputs, theta)
        values, (shared, own) = jax.lax.map(block, (self.layout.steps, effects))
        return values.sum(), pull_back((jax.tree.map(lambda x: x.sum(axis=0), shared), own))[0]

    def histories(self, totals: Totals, theta: Theta) -> Float[Array, " history"]:
        layout, coefficients = self._given(theta)
        return layout.histories(totals, coefficients)
