"""Sorts animals into the blocks that `Cohorts` sweeps, where the model and the data suit that."""

from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Int

from .._tables import distinct, pad, padded_size
from ..data import MISSED, UNSAMPLED
from ..formulas.grid import pick
from ..models.design import Design
from ..models.quadrature import Rule
from ..models.tables import tables_of
from .blocks import Blocks
from .cohorts import Cohorts
from .devices import device_count, interleaved
from .flows import ScalarFlow
from .occasions import Chains, Occasions, sights_of
from .scalars import Scalars
from .stepper import GAP, Stepper

# With fewer steps than this, the general layout's few shapes matter more than speed.
LEAST_STEPS = 2**15
# More states take many seconds to compile as scalars, so they need more steps and few cells.
_LEAST_STEPS_OF_MANY, _MOST_CELLS = 2**18, 256
# What a loop's iteration costs in steps of one lane, and the most cost for each useful step.
_ITERATION_COST, _MOST_WASTE = 12, 5
# Of shared scalars, over all kinds, occasions and nodes.
_MOST_POSITIONS = 2**19
_LONGEST_QUIET = 64
_WIDTHS = {"cpu": (8, 16, 32, 64, 128), "other": (128, 1024, 8192, 65536)}


def kinds_of(design: Design, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's kind, and an example of each: one first capture, and the same contexts."""
    sequences = [pick(distinct(s.table.context)[0], s.profile[rows]) for s in design.steps]
    sequences += [s.unsearched[rows] for s in design.steps if s.unsearched is not None]
    return distinct(design.data.first[rows], *sequences)


@dataclass(frozen=True, eq=False)
class Kinds:
    """`kind` has an entry for every row of the data, and `examples` a row for each kind."""

    kind: Int[np.ndarray, " row"]
    examples: Int[np.ndarray, " kind"]
    width: int
    n_blocks: int
    n_devices: int

    @classmethod
    def of(cls, design: Design, rows: np.ndarray, shards: bool) -> "Kinds | None":
        lengths = design.data.n_occasions - design.data.first[rows]
        special = [s.step.rate.function or s.step.midpoints for s in design.steps if s.n_features]
        nodes = len(design.rule.nodes) if design.rule else 1
        steps = nodes * lengths.sum()
        if steps < LEAST_STEPS or design.explicit or any(special) or not _unrolls(design, steps):
            return None
        kind, examples = kinds_of(design, rows)
        sizes = np.bincount(kind)

        def cost(width: int) -> float:
            return float(-(-sizes // width) @ lengths[examples] * (width + _ITERATION_COST))

        width = min(_WIDTHS.get(jax.default_backend(), _WIDTHS["other"]), key=cost)
        positions = nodes * len(examples) * design.data.n_occasions
        if cost(width) > _MOST_WASTE * lengths.sum() or positions > _MOST_POSITIONS:
            return None
        of_rows, devices = (
            np.zeros(len(design.data), np.int32),
            device_count(steps * shards),
        )
        of_rows[rows] = kind
        each = padded_size(-(-(-(-sizes // width)).sum() // devices), per_doubling=2)
        return cls(of_rows, rows[examples], width, each * devices, devices)

    def laid_out(self, design: Design, rows: np.ndarray, counts: np.ndarray) -> Cohorts:
        """Any subset of the rows takes the same shapes, and so the same compiled code."""
        data, kind, n = design.data, self.kind[rows], len(rows)
        quiet = _quiet_from(design)
        order, sizes = np.lexsort((quiet[rows], kind)), np.bincount(kind)
        blocks = -(-sizes // self.width)
        shift = (np.cumsum(blocks) - blocks) * self.width - (np.cumsum(sizes) - sizes)
        place = np.empty(n, np.int64)
        place[order] = np.arange(n) + shift[kind[order]]
        moved = interleaved(self.n_blocks, self.n_devices)
        place = moved[place // self.width] * self.width + place % self.width

        # A spare lane repeats its block's first animal, with no weight.
        size = self.n_blocks * self.width
        placed, weights = np.full(size, -1), np.zeros(size)
        placed[place], weights[place] = rows, counts
        member = placed.reshape(self.n_blocks, self.width)
        real = member[:, 0] >= 0
        member = np.where(member >= 0, member, np.where(real, member[:, 0], rows[0])[:, None])

        def lanes(array: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(array.reshape(*member.shape, -1).swapaxes(1, 2))

        flat, t = member.ravel(), np.arange(data.n_occasions)
        events = design.events[flat].astype(np.int8 if design.events.max() < 127 else np.int32)
        events[(events == MISSED) & (t < data.last[flat, None])] = GAP
        events[t > data._end[flat, None]] = UNSAMPLED
        features = tuple(
            tuple(map(lanes, np.moveaxis(s.features(flat), -1, 0))) for s in design.steps
        )
        first = np.where(real, data.first[member[:, 0]], data.n_occasions).astype(np.int32)
        parts = (
            self.kind[member[:, 0]],
            first,
            quiet[member].max(axis=1).astype(np.int32),
            lanes(events),
            features,
            weights.reshape(member.shape),
        )

        place = pad(place.astype(np.int32), member.size, 0, 0)
        effects = design.effects.map if design.effects.blocks else None
        given = self._occasions(design), Blocks(*parts), place, effects, padded_rule(design.rule)  # type: ignore[arg-type]
        return Cohorts(*given, self.n_devices)  # type: ignore[arg-type, call-arg]

    def _occasions(self, design: Design) -> Occasions:
        data, examples = design.data, pad(self.examples, padded_size(len(self.examples), 8, 2))
        firsts = data.first[examples].astype(np.int32)
        steps = tuple(map(Scalars.of, tables_of(design), design.steps))
        contexts = tuple(s.contexts(examples, firsts).astype(np.int32) for s in design.steps)
        later = np.arange(data.n_occasions) > firsts[:, None]
        steady = tuple(bool((x == x[:, -1:])[later].all()) for x in contexts)
        events = [step.form for step in steps if step.form.chain == "event"]
        own = any(x.has_features for x in events)
        sights, listed = ((), ()) if own else sights_of([x.pattern for x in events])
        gaps = bool(data.removed.any() or (design.events == UNSAMPLED).any())
        visible = tuple(design.model._structure.visible.tolist())
        form = Chains(tuple(step.form for step in steps), sights, visible, gaps)
        return Occasions(steps, contexts, firsts, steady, listed, form)  # type: ignore[arg-type]


def _unrolls(design: Design, steps: int) -> bool:
    tables = tables_of(design)
    if isinstance(Stepper(tables, ()).flow, ScalarFlow):
        return True
    cells = sum(table.pattern.support.sum() for table in tables)
    return steps >= _LEAST_STEPS_OF_MANY and cells <= _MOST_CELLS


def _quiet_from(design: Design) -> Int[np.ndarray, " row"]:
    """The occasion from which each row holds only misses, if that stretch cannot underflow."""
    data = design.data
    quiet = data.n_occasions - np.argmax(design.events[:, ::-1] != MISSED, axis=1)
    longest = (
        _LONGEST_QUIET
        if jax.dtypes.canonicalize_dtype(float) == np.float64
        else _LONGEST_QUIET // 8
    )
    return np.where(data.removed, data.n_occasions, np.maximum(quiet, data.n_occasions - longest))


def padded_rule(rule: Rule | None) -> Rule | None:
    """Nodes of padding are skipped, so a finer rule seldom compiles anew."""
    if rule is None:
        return None
    size = padded_size(len(rule.nodes), least=64)
    return Rule(pad(rule.nodes, size), pad(rule.log_weights, size, 0, -np.inf))
