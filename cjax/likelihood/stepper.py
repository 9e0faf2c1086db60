"""One occasion of one animal, with no matrix formed: the states go through each step in turn."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._vectors import FEW_STATES
from ..data import MISSED, UNSAMPLED
from ..hmm.sweeps import States
from ..models.steps import Chain
from ..models.tables import StepTable
from .flows import Flow, ScalarFlow, VectorFlow
from .surface import Theta

# Missed, but seen later. It rules out the dead state, whose mass would swamp a long gap.
GAP = -2

Parts = dict[str, Any]


class Stepper(eqx.Module):
    """`visible` marks the states from which an animal can be seen, now or later."""

    tables: tuple[StepTable, ...]
    visible: tuple[bool, ...] = eqx.field(static=True)

    @property
    def flow(self) -> Flow:
        # Classes do not mix within a step, so unrolling them costs only their number.
        patterns = [table.pattern for table in self.tables]
        few = all(max(x.shape) <= FEW_STATES * min(x.copies, 8) for x in patterns)
        return ScalarFlow() if few else VectorFlow()

    def operands(self, theta: Theta, shared: bool) -> tuple[Any, ...]:
        return tuple(self.flow.operand(table, theta, shared) for table in self.tables)

    def parts(
        self,
        operands: tuple[Any, ...],
        contexts: Sequence[Int[Array, ""]],
        features: Sequence[Sequence[Float[Array, ""]]],
        event: Int[Array, ""],
    ) -> Parts:
        """All that does not depend on the states before: `fresh`, `emission` and each move."""
        flow, dtype = self.flow, self.tables[0].given.dtype
        given = zip(self.tables, operands, contexts, features, strict=True)
        steps = [(part[0], flow.cells(*part)) for part in given]

        def chain(name: Chain) -> list[tuple[StepTable, Any]]:
            return [(table, cells) for table, cells in steps if table.chain == name]

        n = chain("initial")[0][0].pattern.shape[0] if chain("initial") else len(self.visible)
        fresh = flow.states(jnp.ones(n, dtype))
        for table, cells in chain("initial"):
            fresh = flow.apply(table.pattern, cells, fresh, True)
        moves = {str(k): cells for k, (_, cells) in enumerate(chain("transition"))}
        return {"fresh": fresh, "emission": self._pulled(chain("event"), event, dtype), **moves}

    def with_features(self) -> set[str]:
        """The parts that depend on an animal's continuous covariates."""
        moves = [table for table in self.tables if table.chain == "transition"]
        fresh = any(table.n_features for table in self.tables if table.chain == "initial")
        return {str(k) for k, t in enumerate(moves) if t.n_features} | (
            {"fresh"} if fresh else set()
        )

    def _pulled(
        self, steps: list[tuple[StepTable, Any]], event: Int[Array, ""], dtype: Any
    ) -> States:
        """The event's probability in each state, by pulling it back through the steps."""
        flow, column = self.flow, jnp.where(event == GAP, MISSED, event)
        columns = flow.states(np.arange(steps[-1][0].pattern.shape[1], dtype=event.dtype))
        values = jax.tree.map(lambda k: (column == k).astype(dtype), columns)
        for table, cells in reversed(steps):
            values = flow.apply(table.pattern, cells, values, False)
        first = steps[0][0].pattern
        if isinstance(flow, ScalarFlow) and all(
            t.pattern.repeats == first.repeats for t, _ in steps
        ):
            # Classes that are seen alike share one value, and so one pass back through the steps.
            like = {row: first.rows[k - k % first.repeats] for k, row in enumerate(first.rows)}
            values = tuple(values[like.get(row, row)] for row in range(len(values)))
        visible = flow.states(np.array(self.visible))

        def chance(found: Array, kept: Array) -> Array:
            return jnp.where(event == UNSAMPLED, 1, jnp.where(kept | (event != GAP), found, 0))

        return jax.tree.map(chance, values, visible)

    def move(self, parts: Parts, states: Any, forwards: bool = True) -> Any:
        moves = list(enumerate(table for table in self.tables if table.chain == "transition"))
        for k, table in moves if forwards else moves[::-1]:
            states = self.flow.apply(table.pattern, parts[str(k)], states, forwards)
        return states
