"""Each animal's own initial, transition and emission arrays, as the `hmm` kernels take them.

The likelihood avoids these by planning. Paths, counts and simulation need them, for a block of
animals at a time.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._tables import distinct, pad, padded_size
from ..data import UNSAMPLED
from .design import Design, StepDesign
from .steps import Chain
from .tables import StepTable, multiply

CHAINS: tuple[Chain, ...] = ("initial", "transition", "event")

Arrays = tuple[
    Float[Array, "history state"],
    Float[Array, "history interval state state"],
    Float[Array, "history occasion state"],
]


class Positions(eqx.Module):
    """Where some animals stand in one chain's tables.

    Without features, `contexts` lists the distinct combinations and `index` picks among them.
    With features, `contexts` has every position and there is no `index`.
    """

    contexts: tuple[Int[Array, "*position"], ...]
    features: tuple[Float[Array, "*#position feature"], ...]
    index: Int[Array, "history occasion"] | None

    def matrices(
        self, tables: Sequence[StepTable], theta: Float[Array, " coefficient"]
    ) -> Float[Array, "*position from to"]:
        parts = zip(tables, self.contexts, self.features, strict=True)
        return multiply([table.matrix(table.at(theta, *where)) for table, *where in parts])


class Animals(eqx.Module):
    """Some rows of a data set. Each is followed from `first` to `end`."""

    rows: Int[Array, " history"]
    events: Int[Array, "history occasion"]
    first: Int[Array, " history"]
    end: Int[Array, " history"]
    initial: Positions
    transition: Positions
    event: Positions

    @classmethod
    def of(
        cls, design: Design, rows: Int[np.ndarray, " history"], dense: Collection[str] = ()
    ) -> "Animals":
        """The `dense` chains list every position, even without features."""
        first, end = design.data.first[rows], design.data._end[rows]
        chains = [
            _positions(design.chain(chain), rows, first, chain in dense, design.room)
            for chain in CHAINS
        ]
        return cls(rows, design.events[rows], first, end, *chains)  # type: ignore[arg-type]

    @classmethod
    def personal(cls, design: Design, rows: np.ndarray, dense: Collection[str] = ()) -> "Animals":
        """With room for their own effects."""
        own = {design.step(effect.rate).step.chain for effect in design.effects.own}
        return cls.of(design, rows, {*dense, *own})

    def with_effects(
        self, tables: Sequence[StepTable], effects: Float[Array, "history effect"]
    ) -> "Animals":
        def extended(table: StepTable, features: Array) -> Array:
            if not table.own:
                return features
            columns = table.with_own(
                jnp.unstack(features, axis=-1), jnp.unstack(effects.T[..., None])
            )
            return jnp.stack(jnp.broadcast_arrays(*columns), axis=-1)

        chains = {}
        for chain in CHAINS:
            where, own = getattr(self, chain), [t for t in tables if t.chain == chain]
            chains[chain] = replace(where, features=tuple(map(extended, own, where.features)))
        return replace(self, **chains)

    @property
    def followed(self) -> Bool[Array, "history occasion"]:
        t = jnp.arange(self.events.shape[1])[None]
        return (t >= self.first[:, None]) & (t <= self.end[:, None])

    def matrices(
        self, tables: Sequence[StepTable], theta: Float[Array, " coefficient"]
    ) -> tuple[
        Float[Array, "history state"],
        Float[Array, "history interval state state"],
        Float[Array, "history occasion state event"],
    ]:
        """Outside its follow-up an animal keeps its state. With no initial step, all weigh 1."""
        moves, events = (self._chain(chain, tables, theta) for chain in ("transition", "event"))
        n, _, n_states, _ = moves.shape
        if self.initial.contexts:
            initial = self._chain("initial", tables, theta)[:, 0].sum(axis=1)
        else:
            initial = jnp.ones((n, n_states), moves.dtype)
        moving = self.followed[:, :-1] & self.followed[:, 1:]
        stay = jnp.eye(n_states, dtype=moves.dtype)[None, None]
        return initial, jnp.where(moving[:, :, None, None], moves[:, 1:], stay), events

    def arrays(self, tables: Sequence[StepTable], theta: Float[Array, " coefficient"]) -> Arrays:
        """As `matrices`, with the probability of the event that was recorded."""
        initial, transition, _ = self.matrices(tables, theta)
        table = self.event.matrices([t for t in tables if t.chain == "event"], theta)
        column = jnp.maximum(self.events, 0)
        if self.event.index is None:
            emission = jnp.take_along_axis(table, column[:, :, None, None], axis=-1)[..., 0]
        else:
            emission = table.swapaxes(1, 2)[self.event.index, column]
        informative = self.followed & (self.events != UNSAMPLED)
        return initial, transition, jnp.where(informative[..., None], emission, 1)

    def _chain(self, chain: Chain, tables: Sequence[StepTable], theta: Array) -> Array:
        positions: Positions = getattr(self, chain)
        matrices = positions.matrices([table for table in tables if table.chain == chain], theta)
        return matrices if positions.index is None else matrices[positions.index]


def _positions(
    steps: Sequence[StepDesign], rows: np.ndarray, first: np.ndarray, dense: bool, room: int
) -> Positions:
    contexts = [step.contexts(rows, first) for step in steps]
    features = [step.features(rows) for step in steps]
    features = [np.broadcast_to(f, (len(rows), *f.shape[1:])) for f in features]
    if steps and steps[0].step.chain == "initial":
        at_first = np.arange(len(rows)), first
        contexts = [context[at_first][:, None] for context in contexts]
        features = [f if f.shape[1] == 1 else f[at_first][:, None] for f in features]
    index = None
    if steps and not dense and not any(step.n_features for step in steps):
        index, examples = distinct(*(context.ravel() for context in contexts))
        index = index.reshape(contexts[0].shape).astype(np.int32)
        size = padded_size(max(len(examples), room), least=8)
        contexts = [pad(context.ravel()[examples], size) for context in contexts]
        features = [np.zeros((1, 0))] * len(steps)
    return Positions(tuple(contexts), tuple(features), index)  # type: ignore[arg-type]


def blocks_of(
    design: Design, rows: np.ndarray, budget: int = 2**21, matrices: bool = True
) -> list[np.ndarray]:
    """Split rows into blocks of one size whose arrays hold about `budget` numbers.

    The last block repeats its last row, so that all share compiled code.
    """
    width = max(max(step.step.pattern.shape) for step in design.steps)
    each = design.data.n_occasions * width * (width if matrices else 2)
    most = 2 ** int(np.log2(max(1, budget // each)))
    size = min(most, padded_size(len(rows), least=16, per_doubling=4))
    return [pad(rows[start : start + size], size) for start in range(0, len(rows), size)]
