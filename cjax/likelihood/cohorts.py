"""The likelihood of many animals with a covariate and few states.

A block holds animals of one kind: one first capture, and the same contexts ever after. So whatever
does not depend on the covariate is a scalar that its lanes share.
"""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..models.effects import EffectMap
from ..models.quadrature import Rule
from .blocks import Blocks, Sweeps
from .devices import over_devices
from .occasions import Numbers, Occasions
from .surface import Surface, Theta, bent
from .totals import Totals
from .tuning import tuned_or_plain


class Cohorts(Surface):
    """`place` gives each distinct history's lane among all blocks."""

    occasions: Occasions
    blocks: Blocks
    place: Int[Array, " history"]
    effects: EffectMap | None
    rule: Rule | None
    n_devices: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.blocks.events.size // 2

    def value(self, theta: Theta) -> Float[Array, ""]:
        def total(sweeps: Sweeps, free: Any, blocks: Blocks) -> Array:
            logs = tuned_or_plain(Sweeps.logs, sweeps, free, blocks)
            return jnp.where(blocks.counts == 0, 0, blocks.counts * logs).sum()

        return over_devices(total, self.n_devices, self._sweeps(theta)[::-1], self.blocks)

    def histories(self, totals: Totals, theta: Theta) -> Float[Array, " history"]:
        work, shared = partial(tuned_or_plain, Sweeps.logs), self._sweeps(theta)[::-1]
        logs = over_devices(work, self.n_devices, shared, self.blocks, summed=False)
        return logs.ravel()[self.place]

    def value_and_gradient(self, theta: Theta) -> tuple[Float[Array, ""], Theta]:
        free, pull_back, sweeps = jax.vjp(self._sweeps, theta, has_aux=True)
        work = partial(tuned_or_plain, Sweeps.gradient)
        value, slopes = over_devices(work, self.n_devices, (sweeps, free), self.blocks)
        return value, pull_back(slopes)[0]

    def curvature(self, theta: Theta, direction: Theta) -> Theta:
        def outer(free: Any, change: Any) -> Any:
            work, shared = (
                partial(tuned_or_plain, Sweeps.curvature),
                (self._sweeps(theta)[1], free, change),
            )
            return over_devices(work, self.n_devices, shared, self.blocks)

        return bent(lambda x: self._sweeps(x)[0], outer, theta, direction)

    def _sweeps(self, theta: Theta) -> tuple[Any, Sweeps]:
        """The scalars that depend on the coefficients, at every node, and all the rest."""

        def at_node(normals: Array | None) -> Numbers:
            given = () if normals is None else (normals,)
            return self.occasions.numbers(self.effects(theta, *given) if self.effects else theta)

        rule: Any = self.rule or (None, jnp.zeros(1, theta.dtype))
        nodes, weights = rule
        free, fixed = jax.vmap(at_node, axis_size=len(weights))(nodes)
        fixed = jax.lax.stop_gradient(jax.tree.map(lambda x: x[0], fixed))
        return free, Sweeps(self.occasions.form, fixed, weights)
