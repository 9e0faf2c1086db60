"""Merges equal histories, and chooses a layout from the model's structure."""

from dataclasses import dataclass
from functools import cached_property

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from .._tables import distinct
from ..models.design import Design
from ..models.tables import tables_of
from .kernel import Layout
from .packing import Pieces
from .stepwise import plan_stepwise
from .tabled import plan_tabled, suits


@dataclass(frozen=True, eq=False)
class Plan:
    """The work for one model and data set.

    Attributes:
        merged: Each row's distinct history. Their order does not depend on the rows'.
        rows: One row for each distinct history.
        counts: The animals in each distinct history.
    """

    design: Design
    merged: Int[np.ndarray, " row"]
    rows: Int[np.ndarray, " history"]
    counts: Float[np.ndarray, " history"]

    @classmethod
    def of(cls, design: Design) -> "Plan":
        profiles = [step.profile for step in design.steps]
        merged, rows = distinct(design.events, design.data.removed, *profiles)
        return cls(design, merged, rows, np.bincount(merged, design.data.counts))

    @cached_property
    def _laid_out(self) -> tuple[Layout, Pieces]:
        planner = plan_tabled if suits(self.design) else plan_stepwise
        layout, pieces = planner(self.design, tables_of(self.design), self.rows, self.counts)
        # A plan may be made inside someone's jit, and must not capture its tracers.
        with jax.ensure_compile_time_eval():
            return jax.device_put(layout), pieces

    @property
    def layout(self) -> Layout:
        return self._laid_out[0]

    @property
    def pieces(self) -> Pieces:
        return self._laid_out[1]

    def reweighted(self, counts: Float[np.ndarray, " history"]) -> Layout:
        """The same layout with other counts, which compiles nothing new."""
        weights = jax.device_put(self.pieces.weights(counts))
        return eqx.tree_at(lambda layout: layout.steps.weights, self.layout, weights)
