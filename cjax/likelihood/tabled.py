"""The layout for models with few distinct matrices: tabulate them, then cut and merge histories.

A step is `(states @ left) * right`, with both factors looked up. Wherever an event fixes the state
the history is cut, and equal pieces are merged. What follows the last sighting is a vector that
is computed backwards, once for each distinct ending. So is a gap that ends in a known state, which
makes this the m-array of a multistate model.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._tables import distinct, padded_size
from .._vectors import push
from ..data import UNSAMPLED
from ..models.arrays import CHAINS, Animals, Positions
from ..models.design import Design
from ..models.tables import StepTable
from .kernel import Layout, Steps
from .packing import Pieces, block_shape, pack, widest_block
from .products import Products
from .surface import Theta
from .tails import Tails

Factors = tuple[Float[Array, "left state state"], Float[Array, "right state"]]

# Endings are not rescaled. This many steps underflow only if each is less likely than 1e-15.
_LONGEST_GAP = 20


class Tabled(Layout):
    """Pieces end before the last sighting's tail, so they need only the `visible` states.

    `Products` take the place of the tables and of their positions.
    """

    tables: tuple[StepTable, ...]
    chains: tuple[Positions, ...] | Products
    tails: Tails
    steps: Steps
    visible: tuple[int, ...] = eqx.field(static=True)

    def operands(self, theta: Theta) -> Factors:
        """The factors, in the order that `_Numbering` expects."""
        initial, moves, events = self._matrices(theta)
        n_states, n = moves.shape[-1], len(self.visible)
        ones = jnp.ones((1, n_states), moves.dtype)
        sights = jnp.concatenate([ones, events.swapaxes(1, 2).reshape(-1, n_states)])
        right = self._visible(jnp.concatenate([sights, self.tails.vectors(moves, sights)]))

        moves = self._visible(self._visible(moves).swapaxes(1, 2)).swapaxes(1, 2)
        moves = jnp.concatenate([jnp.eye(n, dtype=moves.dtype)[None], moves])
        starts = self._visible(ones if initial is None else initial.sum(axis=1))
        # With equal rows, a matrix forgets the states before it, and so starts a piece.
        rows = jnp.concatenate([moves.reshape(-1, n), starts])
        return jnp.concatenate([moves, jnp.broadcast_to(rows[:, None], (len(rows), n, n))]), right

    def _matrices(self, theta: Theta) -> list[Any]:
        if isinstance(self.chains, Products):
            return self.chains(theta)
        own = [[table for table in self.tables if table.chain == chain] for chain in CHAINS]
        return [p.matrices(t, theta) if t else None for p, t in zip(self.chains, own, strict=True)]

    def _visible(self, array: Array) -> Array:
        n = len(self.visible)
        return array[..., :n] if self.visible[-1] == n - 1 else array[..., np.array(self.visible)]

    def start(self) -> Array:
        return jnp.full(len(self.visible), 1 / len(self.visible), self.steps.weights.dtype)

    def advance(self, operands: Factors, states: Array, inputs: tuple[None, Array]) -> Array:
        left, right = (
            table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for table, index in zip(operands, inputs[1], strict=True)
        )
        return push(states, left) * right


class _Numbering(NamedTuple):
    """Where each kind of factor sits in the two tables. Move 0 stays and right 0 is all ones."""

    n_moves: int
    n_visible: int
    n_sights: int

    def from_state(self, move: np.ndarray, state: np.ndarray) -> np.ndarray:
        return np.where(state < 0, move, self.n_moves + move * self.n_visible + state)

    def start(self, index: np.ndarray | int) -> np.ndarray | int:
        return self.n_moves * (1 + self.n_visible) + index


def suits(design: Design) -> bool:
    if any(step.n_features for step in design.steps):
        return False
    # Tails are not rescaled. The chance of dying keeps them from underflow, unless it is fixed.
    moves = design.chain("transition")
    if design.data.n_occasions > 100 and not all(np.isnan(s.fixed).all() for s in moves[:1]):
        return False
    return (
        sum(len(step.fixed) for step in moves) * int(design.model._structure.visible.sum()) ** 3
        <= 2**20
    )


def plan_tabled(
    design: Design, tables: tuple[StepTable, ...], rows: np.ndarray, counts: np.ndarray
) -> tuple[Tabled, Pieces]:
    animals, visible = Animals.of(design, rows), design.model._structure.visible
    support = design.model._structure.support("event")
    events, move, sight = map(
        np.asarray, (animals.events, animals.transition.index, animals.event.index)
    )
    sight = np.where(events == UNSAMPLED, 0, 1 + sight * support.shape[1] + events)
    numbering = _Numbering(
        1 + len(animals.transition.contexts[0]),
        int(visible.sum()),
        1 + len(animals.event.contexts[0]) * support.shape[1],
    )
    first, last = design.data.first[rows], design.data.last[rows]
    known, t = _known_states(support[visible])[events], np.arange(events.shape[1] + 1)
    closes = (known >= 0) & (events > 0)
    gaps = _gaps((known < 0) & (events <= 0) & (t[:-1] > first[:, None]), closes)
    # With uncertain sightings the lanes stay long, so few histories would gain nothing.
    gaps &= len(rows) > 1000 or (closes == (events > 0)).all()
    within = np.pad(gaps, ((0, 0), (1, 0)))
    after = (t[:-1] > last[:, None]) & ~design.data.removed[rows, None]
    tails, node = Tails.of(move, sight, after | gaps | within[:, :-1], closes)

    # One column for each occasion, and one more, which holds the tail after the last sighting.
    # An ending takes the place of its first step.
    each, ending = np.arange(len(rows)), np.pad(gaps, ((0, 0), (0, 1)))
    ending[each, last + 1] = True
    move = np.where(ending, 0, np.pad(move + 1, ((0, 0), (0, 1))))
    right = np.where(ending, numbering.n_sights + node, np.pad(sight, ((0, 0), (0, 1))))
    left = numbering.from_state(move, np.pad(known, ((0, 0), (1, 0)), constant_values=-1))
    initial = animals.initial.index
    left[each, first] = numbering.start(0 if initial is None else np.asarray(initial)[:, 0])
    inside = (t >= first[:, None]) & (t <= last[:, None] + 1) & ~within
    begins = left[inside] >= numbering.n_moves
    own, pieces = _merge_and_pack(left[inside], right[inside], begins, numbering.n_visible)
    pieces = pieces._replace(history=np.nonzero(inside)[0][begins])

    chains = tuple(
        Positions(p.contexts, p.features, None)
        for p in (animals.initial, animals.transition, animals.event)
    )
    products = Products.of(tables, chains)
    rates = (tables, chains) if products is None else ((), products)
    steps = Steps(None, own, pieces.weights(counts))  # type: ignore[arg-type]
    return Tabled(*rates, tails, steps, tuple(np.flatnonzero(visible).tolist())), pieces  # type: ignore[call-arg, arg-type]


def _gaps(
    unseen: Bool[np.ndarray, "history occasion"], closes: Bool[np.ndarray, "history occasion"]
) -> Bool[np.ndarray, "history occasion"]:
    """The unseen steps that run up to a known state. Their tree is serial, which suits a CPU."""
    if jax.default_backend() != "cpu" or jax.dtypes.canonicalize_dtype(float) != np.float64:
        return np.zeros_like(unseen)
    t = np.arange(unseen.shape[1], dtype=np.int32)
    ends = np.minimum.accumulate(np.where(unseen, t[-1], t)[:, ::-1], axis=1)[:, ::-1]
    return unseen & np.take_along_axis(closes, ends, axis=1) & (ends - t < _LONGEST_GAP)


def _known_states(support: Bool[np.ndarray, "state event"]) -> Int[np.ndarray, " event+1"]:
    """The one state that gives each event, or -1. The last entry is for an unsampled occasion."""
    support = np.column_stack([support, np.ones(len(support), bool)])
    return np.where(support.sum(axis=0) == 1, support.argmax(axis=0), -1).astype(np.int32)


def _merge_and_pack(
    left: np.ndarray, right: np.ndarray, begins: np.ndarray, n_states: int
) -> tuple[tuple[np.ndarray, np.ndarray], Pieces]:
    """Lay out the distinct pieces of a stream of steps."""
    starts = np.flatnonzero(begins)
    lengths = np.diff(starts, append=len(begins))
    prefix, active = np.zeros(len(starts), np.int64), np.arange(len(starts))
    for k in range(lengths.max()):
        active = active[lengths[active] > k]
        at = starts[active] + k
        prefix[active] = distinct(prefix[active], left[at], right[at])[0]
    piece, examples = distinct(lengths, prefix)
    starts, lengths = starts[examples], lengths[examples]

    # Below these sizes the fixed costs dominate, and one shape serves many models and data sets.
    capacity = 1 if lengths.max() == 1 else padded_size(int(lengths.max()), least=16)
    lane, offset = pack(lengths, capacity)
    widest = widest_block(capacity, n_states**2)
    n_blocks, width = block_shape(
        int(lane.max()) + 1, widest, least=int(np.clip(1024 // capacity, 8, 128))
    )
    owners = np.repeat(np.arange(len(starts)), lengths)
    within = np.arange(len(owners)) - (np.cumsum(lengths) - lengths)[owners]
    place = lane[owners] // width, offset[owners] + within, lane[owners] % width
    lefts, rights, owner = np.zeros((3, n_blocks, capacity, width), np.int32)
    owner[:] = len(starts)
    source = starts[owners] + within
    lefts[place], rights[place], owner[place] = left[source], right[source], owners
    return (lefts, rights), Pieces(len(starts), owner, piece, piece)
