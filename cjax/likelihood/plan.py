"""Merges equal histories, and chooses a layout and an integral from the model's structure."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from .._errors import ModelError, listing
from .._tables import distinct, pad
from ..models.design import Design
from ..models.inheritance import Descent, pedigree_of, require_single_animals
from ..models.quadrature import MOST_DIMENSIONS
from ..models.tables import tables_of
from .cohorts import Cohorts
from .devices import device_count, interleaved, split_among
from .explicit import Explicit
from .integrated import Fused, Integrated, Mapped
from .kernel import Layout
from .kinds import Kinds, padded_rule
from .laplace import Laplace
from .packing import Pieces
from .stepwise import Stepwise, plan_stepwise
from .surface import Surface
from .tabled import plan_tabled, suits
from .totals import Totals


@dataclass(frozen=True, eq=False)
class Plan:
    """The work for one model and data set.

    Attributes:
        merged: Each row's distinct history. Their order does not depend on the rows'.
        rows: One row for each distinct history.
        counts: The animals in each distinct history.
        whole: For a sample of a stepwise plan's histories, that plan, whose shapes it takes.
        shards: Whether blocks may be shared among devices. Such a plan is for one thread at a time.
    """

    design: Design
    merged: Int[np.ndarray, " row"]
    rows: Int[np.ndarray, " history"]
    counts: Float[np.ndarray, " history"]
    whole: "Plan | None" = None
    shards: bool = False

    @classmethod
    def of(cls, design: Design, shards: bool = False) -> "Plan":
        merged, rows = distinct(design.events, design.data.removed, *design.profiles)
        return cls(design, merged, rows, np.bincount(merged, design.data.counts), None, shards)

    @cached_property
    def _laid_out(self) -> tuple[Layout, Pieces]:
        design = self.design
        given = design, tables_of(design, design.explicit), self.rows, self.counts
        # Sums over each history's steps would gather every block.
        n = None if self.shards and design.rule is None and not design.explicit else 1
        if suits(design) and not design.explicit:
            return _dealt(*plan_tabled(*given), n)
        if self.whole is not None:
            like = self.whole.layout
            return _dealt(*plan_stepwise(*given, like.steps), like.n_devices)
        return _dealt(*plan_stepwise(*given), n)

    @property
    def layout(self) -> Layout:
        return self._laid_out[0]

    @property
    def pieces(self) -> Pieces:
        return self._laid_out[1]

    @property
    def size(self) -> int:
        """The steps of history in one pass."""
        return (self.layout if self.kinds is None else self._cohorts).size

    @property
    def is_small(self) -> bool:
        return (self.layout if self.kinds is None else self._cohorts).is_small

    @property
    def n_devices(self) -> int:
        return (self.kinds or self.layout).n_devices

    @property
    def totals(self) -> Totals:
        """For the `histories` of `joint` and `marginal`."""
        if self.kinds is None:
            return self._totals
        empty: Any = None
        merged = _placed(self.merged.astype(np.int32))
        return Totals(empty, empty, empty, merged, 0, len(self._cohorts.place))

    @cached_property
    def _totals(self) -> Totals:
        # Quadrature sums them at every node, so there padding costs more.
        least, like = 256 if self.design.rule else 1024, self.whole._totals if self.whole else None
        return _placed(Totals.of(self.pieces, self.merged, least, like))

    def some(self, chosen: np.ndarray, counts: Float[np.ndarray, " history"]) -> "Plan":
        """Some of the histories. Unless that would waste much memory, nothing compiles anew."""
        if self.kinds is not None:
            return replace(self, rows=self.rows[chosen], counts=counts, whole=self)
        alike = isinstance(self.layout, Stepwise) and self.layout.size <= 2**22
        # Quadrature in two passes would visit the empty blocks too.
        alike &= self.design.rule is None or isinstance(self.joint(), Fused)
        return replace(self, rows=self.rows[chosen], counts=counts, whole=self if alike else None)

    def with_nodes(self, nodes: int) -> "Plan":
        plan = replace(self, design=replace(self.design, nodes=nodes))
        done = ("kinds", "_cohorts") if self.kinds else ("kinds", "_laid_out", "_totals")
        vars(plan).update({name: getattr(self, name) for name in done})
        return plan

    def joint(self, counts: Float[np.ndarray, " history"] | None = None) -> Surface:
        """The likelihood given the shared effects. Other counts compile nothing new."""
        if self.kinds is not None:
            own = self._cohorts if counts is None else self._in_cohorts(counts)
            return (
                own
                if own.rule is None
                else replace(own, rule=_placed(padded_rule(self.design.rule)))
            )
        return self.general(counts)

    @cached_property
    def kinds(self) -> Kinds | None:
        """For the kernel that serves large data with a covariate, if it does here."""
        if self.whole is not None:
            return self.whole.kinds
        return None if suits(self.design) else Kinds.of(self.design, self.rows, self.shards)

    @cached_property
    def _cohorts(self) -> Cohorts:
        return self._in_cohorts(self.counts)

    def _in_cohorts(self, counts: Float[np.ndarray, " history"]) -> Cohorts:
        assert self.kinds is not None
        found = self.kinds.laid_out(self.design, self.rows, counts)
        blocks = _placed(found.blocks, split_among(found.n_devices))
        return replace(_placed(replace(found, blocks=None)), blocks=blocks)  # type: ignore[arg-type]

    def general(self, counts: Float[np.ndarray, " history"] | None = None) -> Surface:
        """As `joint`, in a layout that serves every model."""
        design, layout = self.design, self.layout
        if counts is not None and design.rule is None:
            weights = jax.device_put(self.pieces.weights(counts))
            layout = eqx.tree_at(lambda layout: layout.steps.weights, layout, weights)
        if design.explicit:
            return _placed(self._explicit(layout))
        if design.rule is not None:
            weights = self.counts if counts is None else counts
            return _placed(
                Integrated.of(layout, design.effects.map, self._totals, weights, design.rule)
            )
        return _placed(Mapped(layout, design.effects.map)) if design.effects.blocks else layout

    def marginal(self, counts: Float[np.ndarray, " history"] | None = None) -> Surface:
        """The likelihood of the coefficients alone."""
        effects = self.design.effects
        if effects.inherited.any():
            raise ModelError(
                "A term (1|pedigree) ties all the animals together, so their effects cannot be "
                "integrated one by one. Use cjax.sample."
            )
        if self.design.explicit:
            raise ModelError(
                f"Each animal has {len(effects.dimensions)} effects "
                f"({listing(effect.name for effect in effects.own)}), and quadrature bears "
                f"{MOST_DIMENSIONS}. Drop one, let rates share one as latent(quality), or use "
                "cjax.sample."
            )
        joint = self.joint(counts)
        return Laplace(joint, effects.n_theta, effects.n_shared) if effects.n_shared else joint

    def _explicit(self, layout: Any) -> Explicit:
        design, inherited = self.design, self.design.effects.inherited
        require_single_animals(design)
        descent = Descent.of(*pedigree_of(design)) if inherited.any() else None
        row = np.append(self.rows, 0).astype(np.int32)[self.pieces.owner]
        flags = tuple(inherited.tolist())
        return Explicit(layout, design.effects.map, row, descent, flags, len(design.data))  # type: ignore[arg-type]


def _dealt(layout: Any, pieces: Pieces, n_devices: int | None) -> tuple[Layout, Pieces]:
    """With its blocks shared among the devices, if there is work enough."""
    n_blocks, _, _ = layout.steps.weights.shape
    n = n_devices or min(device_count(layout.size * len(layout.visible) / 4), n_blocks)
    steps = layout.steps
    if n > 1:
        size = n_blocks + -n_blocks % n
        order = np.argsort(interleaved(size, n))
        steps = replace(
            jax.tree.map(lambda x: pad(x, size), steps), weights=pad(steps.weights, size, 0, 0)
        )
        steps = jax.tree.map(lambda x: x[order], steps)
        pieces = pieces._replace(owner=pad(pieces.owner, size, 0, pieces.n)[order])
    rest = _placed(replace(layout, steps=None, n_devices=n))
    return replace(rest, steps=_placed(steps, split_among(n))), pieces


def _placed(tree: Any, sharding: Any = None) -> Any:
    # A plan may be made inside someone's jit, and must not capture its tracers.
    with jax.ensure_compile_time_eval():
        return jax.device_put(tree, sharding)
