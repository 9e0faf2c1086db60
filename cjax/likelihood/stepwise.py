"""The layout for continuous covariates and for many states: no matrix is formed for an animal.

The states are pushed through the model's steps one at a time. Where it pays, the animals of a
block share their contexts, so that only events and features differ between lanes.
"""

from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._tables import distinct, padded_size
from .._vectors import FEW_STATES
from ..data import MISSED, UNSAMPLED
from ..formulas.grid import pick
from ..hmm.sweeps import States, mass
from ..models.design import Design
from ..models.steps import Chain
from ..models.tables import StepTable, multiply
from .flows import Flow, ScalarFlow, VectorFlow
from .kernel import Layout, Steps, Theta
from .packing import Pieces, block_shape, pack, widest_block

# Missed, but seen later. It rules out the dead state, whose mass would swamp a long gap.
GAP = -2

# What a loop's iteration and a lane's own look-ups cost, in steps of one lane.
_ITERATION_COST, _LOOKUP_COST = 40, 4


class Context(NamedTuple):
    begins: Bool[Array, "..."]
    of_steps: tuple[Int[Array, "..."], ...]


class Own(NamedTuple):
    event: Int[Array, "..."]
    features: tuple[tuple[Float[Array, "..."], ...], ...]
    context: Context | None


class Stepwise(Layout):
    tables: tuple[StepTable, ...]
    steps: Steps
    visible: tuple[bool, ...] = eqx.field(static=True)

    @property
    def _flow(self) -> Flow:
        few = all(max(table.pattern.shape) <= FEW_STATES for table in self.tables)
        return ScalarFlow() if few else VectorFlow()

    def operands(self, theta: Theta) -> tuple[Array, ...]:
        shared = self.steps.shared is not None
        return tuple(self._flow.operand(table, theta, shared) for table in self.tables)

    def start(self) -> States:
        n = len(self.visible)
        return self._flow.states(jnp.full(n, 1 / n, self.steps.weights.dtype))

    def prepare(
        self, operands: tuple[Array, ...], shared: Context | None, own: Own
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """All of a step that does not depend on the states before it."""
        flow, dtype = self._flow, self.steps.weights.dtype
        context: Any = own.context or shared
        given = zip(self.tables, operands, context.of_steps, own.features, strict=True)
        steps = [(part[0], flow.cells(*part)) for part in given]

        def chain(name: Chain) -> list[tuple[StepTable, Any]]:
            return [(table, cells) for table, cells in steps if table.chain == name]

        fresh = flow.states(jnp.ones(1 if chain("initial") else len(self.visible), dtype))
        for table, cells in chain("initial"):
            fresh = flow.apply(table.pattern, cells, fresh, True)

        common_events = shared is not None and not any(t.n_features for t, _ in chain("event"))
        if common_events and isinstance(flow, ScalarFlow):
            tables = [table for table, _ in chain("event")]
            parts = zip(self.tables, operands, context.of_steps, strict=True)
            matrix = multiply([t.matrix(cells[k]) for t, cells, k in parts if t.chain == "event"])
            emission = self._looked_up(tables, matrix, own.event)
        else:
            emission = self._pulled(chain("event"), own.event)

        # Each part, and whether it differs between lanes that share their contexts.
        found = {
            "begins": (context.begins, False),
            "fresh": (fresh, any(table.n_features for table, _ in chain("initial"))),
            "emission": (emission, True),
            **{str(k): (c, t.n_features > 0) for k, (t, c) in enumerate(chain("transition"))},
        }
        common = {k: part for k, (part, differs) in found.items() if shared and not differs}
        return common, {k: part for k, (part, _) in found.items() if k not in common}

    def _pulled(self, steps: list[tuple[StepTable, Any]], event: Int[Array, ""]) -> States:
        """The event's probability in each state, by pulling it back through the steps."""
        flow, dtype = self._flow, self.steps.weights.dtype
        column = jnp.where(event == GAP, MISSED, event)
        columns = flow.states(np.arange(steps[-1][0].pattern.shape[1], dtype=event.dtype))
        values = jax.tree.map(
            lambda k: ((column == k) | (column == UNSAMPLED)).astype(dtype), columns
        )
        for table, cells in reversed(steps):
            values = flow.apply(table.pattern, cells, values, False)
        visible = flow.states(np.array(self.visible))
        return jax.tree.map(lambda x, kept: jnp.where(kept | (event != GAP), x, 0), values, visible)

    def _looked_up(
        self, tables: list[StepTable], matrix: Float[Array, "state event"], event: Int[Array, ""]
    ) -> States:
        """As `_pulled`, by selecting from a matrix that the lanes share."""
        support, values = reduce(np.matmul, [table.pattern.support for table in tables]), []
        for row, possible, visible in zip(jnp.unstack(matrix), support, self.visible, strict=True):
            column = jnp.where(event == GAP, MISSED, event) if visible else event
            value, cells = (event == UNSAMPLED).astype(matrix.dtype), jnp.unstack(row)
            for k in np.flatnonzero(possible).tolist():
                value = jnp.where(column == k, cells[k], value)
            values.append(value)
        return tuple(values)

    def advance(
        self, operands: Any, states: Any, inputs: tuple[dict[str, Any], dict[str, Any]]
    ) -> States:
        parts, total = inputs[0] | inputs[1], mass(states)
        for k, table in enumerate(table for table in self.tables if table.chain == "transition"):
            states = self._flow.apply(table.pattern, parts[str(k)], states, True)

        def observe(fresh: Array, moved: Array, seen: Array) -> Array:
            return jnp.where(parts["begins"], fresh * total, moved) * seen

        return jax.tree.map(observe, parts["fresh"], states, parts["emission"])


def plan_stepwise(
    design: Design, tables: tuple[StepTable, ...], rows: np.ndarray, counts: np.ndarray
) -> tuple[Stepwise, Pieces]:
    data, visible = design.data, design.model._visible()
    first, last, end = data.first[rows], data.last[rows], data._end[rows]
    capacity = padded_size(data.n_occasions + 2, least=8, per_doubling=4)
    shape, block, offset, lane, shared = _place(design, rows, capacity, len(visible))
    events = np.full(shape, UNSAMPLED, np.int8 if len(design.model._codes) < 127 else np.int32)
    owner = np.full(shape, len(rows), np.int32)
    context_shape = shape[:2] if shared else shape
    empty: Any = (
        np.ones(context_shape, bool),
        tuple(np.zeros((len(tables), *context_shape), np.int32)),
    )
    context = Context(*empty)
    features = tuple(tuple(np.zeros((step.n_features, *shape))) for step in design.steps)

    # A slice of rows at a time, to bound the memory that planning takes.
    for part in np.array_split(np.arange(len(rows)), 1 + len(rows) * data.n_occasions // 2**21):
        k, t = np.nonzero(np.arange(data.n_occasions) >= first[part, None])
        row = part[k]
        place = block[row], offset[row] + t - first[row], lane[row]
        event = design.events[rows[row], t]
        event = np.where((event == MISSED) & (t < last[row]), GAP, event)
        events[place] = np.where(t > end[row], UNSAMPLED, event)
        owner[place] = np.where(t > end[row], len(rows), row)
        at = place[: len(context_shape)]
        context.begins[at] = t == first[row]
        for step, contexts, columns in zip(design.steps, context.of_steps, features, strict=True):
            contexts[at] = step.contexts(rows[part], first[part])[k, t]
            values = step.features(rows[part])
            for j, column in enumerate(columns):
                column[place] = pick(values[..., j], k, t)

    pieces = Pieces(len(rows), owner, np.arange(len(rows)), np.arange(len(rows)))
    own = Own(events, features, None if shared else context)  # type: ignore[arg-type]
    steps = Steps(context if shared else None, own, pieces.weights(counts))  # type: ignore[arg-type]
    return Stepwise(tables, steps, tuple(visible.tolist())), pieces


def _place(
    design: Design, rows: np.ndarray, capacity: int, n_states: int
) -> tuple[tuple[int, int, int], np.ndarray, np.ndarray, np.ndarray, bool]:
    """The blocks' shape; each row's block, offset and lane; and whether lanes share contexts."""
    first = design.data.first[rows]
    lengths = design.data.n_occasions - first
    sequences = [pick(distinct(s.table.context)[0], s.profile[rows]) for s in design.steps]
    kind, examples = distinct(first, *sequences)
    sizes, widest = np.bincount(kind), widest_block(capacity, n_states)

    def cost(width: int) -> float:
        return float(-(-sizes // width) @ lengths[examples] * (width + _ITERATION_COST))

    width = min((2**k for k in range(3, widest.bit_length())), key=cost)
    if cost(width) > _LOOKUP_COST * lengths.sum():
        lane, offset = pack(lengths, capacity)
        n_blocks, width = block_shape(int(lane.max()) + 1, widest, least=16)
        return (n_blocks, capacity, width), lane // width, offset, lane % width, False

    # Rows of one kind go side by side in bundles, and the bundles end to end.
    order, rank = np.argsort(kind, kind="stable"), np.empty(len(rows), np.int64)
    rank[order] = np.arange(len(rows)) - (np.cumsum(sizes) - sizes)[kind[order]]
    bundle, members = distinct(kind, rank // width)
    block, offset = pack(lengths[members], capacity)
    shape = (padded_size(int(block.max()) + 1, per_doubling=2), capacity, width)
    return shape, block[bundle], offset[bundle], rank % width, True
