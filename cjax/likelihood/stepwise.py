"""The layout for continuous covariates and for many states: no matrix is formed for an animal.

Where it pays, the animals of a block share their contexts, so that only events and features differ
between lanes.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._tables import distinct, padded_size
from ..data import MISSED, UNSAMPLED
from ..formulas.grid import pick
from ..hmm.sweeps import States, mass
from ..models.design import Design
from ..models.tables import StepTable
from .kernel import Layout, Steps
from .kinds import kinds_of
from .packing import Pieces, block_shape, pack, widest_block
from .stepper import GAP, Parts, Stepper
from .surface import Theta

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
    def _stepper(self) -> Stepper:
        return Stepper(self.tables, self.visible)

    def operands(self, theta: Theta) -> tuple[Any, ...]:
        return self._stepper.operands(theta, self.steps.shared is not None)

    def start(self) -> States:
        n = len(self.visible)
        return self._stepper.flow.states(jnp.full(n, 1 / n, self.steps.weights.dtype))

    def prepare(
        self, operands: tuple[Any, ...], shared: Context | None, own: Own
    ) -> tuple[Parts, Parts]:
        context: Any = own.context or shared
        parts = self._stepper.parts(operands, context.of_steps, own.features, own.event)
        parts["begins"] = context.begins
        differ = {"emission", *self._stepper.with_features()} if shared else set(parts)
        return {k: parts[k] for k in set(parts) - differ}, {k: parts[k] for k in differ}

    def advance(self, operands: Any, states: Any, inputs: tuple[Parts, Parts]) -> States:
        parts, total = inputs[0] | inputs[1], mass(states)

        def observe(fresh: Array, moved: Array, seen: Array) -> Array:
            return jnp.where(parts["begins"], fresh * total, moved) * seen

        moved = self._stepper.move(parts, states)
        return jax.tree.map(observe, parts["fresh"], moved, parts["emission"])


def plan_stepwise(
    design: Design,
    tables: tuple[StepTable, ...],
    rows: np.ndarray,
    counts: np.ndarray,
    like: Steps | None = None,
) -> tuple[Stepwise, Pieces]:
    """With `like`, take its shape, and so its compiled code. Empty blocks cost nothing."""
    data, visible = design.data, design.model._structure.visible
    first, last, end = data.first[rows], data.last[rows], data._end[rows]
    capacity = padded_size(data.n_occasions + 2, least=8, per_doubling=4)
    # Each class adds operations, which too few lanes would not repay.
    n_states = -(-len(visible) // design.model.mixtures) * min(design.model.mixtures, 2)
    shape, block, offset, lane, shared = _place(design, rows, capacity, n_states, like)
    shape = shape if like is None else (max(shape[0], len(like.weights)), *shape[1:])
    events = np.full(
        shape, UNSAMPLED, np.int8 if design.model._structure.columns.max() < 127 else np.int32
    )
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
    design: Design, rows: np.ndarray, capacity: int, n_states: int, like: Steps | None
) -> tuple[tuple[int, int, int], np.ndarray, np.ndarray, np.ndarray, bool]:
    """The blocks' shape; each row's block, offset and lane; and whether lanes share contexts."""
    first = design.data.first[rows]
    lengths = design.data.n_occasions - first
    kind, examples = kinds_of(design, rows)
    sizes, widest = np.bincount(kind), widest_block(capacity, n_states)

    def cost(width: int) -> float:
        return float(-(-sizes // width) @ lengths[examples] * (width + _ITERATION_COST))

    width = min((2**k for k in range(3, widest.bit_length())), key=cost)
    shared, least = cost(width) <= _LOOKUP_COST * lengths.sum(), 16
    if like is not None:
        shared = like.shared is not None
        width = widest = least = like.weights.shape[2]
    if not shared:
        lane, offset = pack(lengths, capacity)
        n_blocks, width = block_shape(int(lane.max()) + 1, widest, least)
        return (n_blocks, capacity, width), lane // width, offset, lane % width, False

    # Rows of one kind go side by side in bundles, and the bundles end to end.
    order, rank = np.argsort(kind, kind="stable"), np.empty(len(rows), np.int64)
    rank[order] = np.arange(len(rows)) - (np.cumsum(sizes) - sizes)[kind[order]]
    bundle, members = distinct(kind, rank // width)
    block, offset = pack(lengths[members], capacity)
    shape = (padded_size(int(block.max()) + 1, per_doubling=2), capacity, width)
    return shape, block[bundle], offset[bundle], rank % width, True
