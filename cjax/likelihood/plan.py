"""Merges equal histories, and chooses a layout and an integral from the model's structure."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from .._errors import ModelError, listing
from .._tables import distinct
from ..models.design import Design
from ..models.inheritance import Descent, pedigree_of, require_single_animals
from ..models.quadrature import MOST_DIMENSIONS
from ..models.tables import tables_of
from .explicit import Explicit
from .integrated import Fused, Integrated, Mapped
from .kernel import Layout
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
    """

    design: Design
    merged: Int[np.ndarray, " row"]
    rows: Int[np.ndarray, " history"]
    counts: Float[np.ndarray, " history"]
    whole: "Plan | None" = None

    @classmethod
    def of(cls, design: Design) -> "Plan":
        merged, rows = distinct(design.events, design.data.removed, *design.profiles)
        return cls(design, merged, rows, np.bincount(merged, design.data.counts))

    @cached_property
    def _laid_out(self) -> tuple[Layout, Pieces]:
        design = self.design
        given = design, tables_of(design, design.explicit), self.rows, self.counts
        if suits(design) and not design.explicit:
            return _on_device(*plan_tabled(*given))
        return _on_device(*plan_stepwise(*given, self.whole.layout.steps if self.whole else None))

    @property
    def layout(self) -> Layout:
        return self._laid_out[0]

    @property
    def pieces(self) -> Pieces:
        return self._laid_out[1]

    @cached_property
    def totals(self) -> Totals:
        # Quadrature sums them at every node, so there padding costs more.
        least, like = 256 if self.design.rule else 1024, self.whole.totals if self.whole else None
        return _placed(Totals.of(self.pieces, self.merged, least, like))

    def some(self, chosen: np.ndarray, counts: Float[np.ndarray, " history"]) -> "Plan":
        """Some of the histories. Unless that would waste much memory, nothing compiles anew."""
        alike = isinstance(self.layout, Stepwise) and self.layout.size <= 2**22
        # Quadrature in two passes would visit the empty blocks too.
        alike &= self.design.rule is None or isinstance(self.joint(), Fused)
        return replace(self, rows=self.rows[chosen], counts=counts, whole=self if alike else None)

    def with_nodes(self, nodes: int) -> "Plan":
        plan = replace(self, design=replace(self.design, nodes=nodes))
        vars(plan).update(_laid_out=self._laid_out, totals=self.totals)
        return plan

    def joint(self, counts: Float[np.ndarray, " history"] | None = None) -> Surface:
        """The likelihood given the shared effects. Other counts compile nothing new."""
        design, layout = self.design, self.layout
        if counts is not None and design.rule is None:
            weights = jax.device_put(self.pieces.weights(counts))
            layout = eqx.tree_at(lambda layout: layout.steps.weights, layout, weights)
        if design.explicit:
            return _placed(self._explicit(layout))
        if design.rule is not None:
            weights = self.counts if counts is None else counts
            return _placed(
                Integrated.of(layout, design.effects.map, self.totals, weights, design.rule)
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


def _on_device(layout: Layout, pieces: Pieces) -> tuple[Layout, Pieces]:
    return _placed(layout), pieces


def _placed(tree: Any) -> Any:
    # A plan may be made inside someone's jit, and must not capture its tracers.
    with jax.ensure_compile_time_eval():
        return jax.device_put(tree)
