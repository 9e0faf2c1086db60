"""A small model's matrices in a few operations: one link for all cells, then sums of products.

On small data the cost is the number of operations, to compile and to run, and not their size.
"""

from collections.abc import Sequence
from functools import reduce

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._tables import pad
from .._vectors import FEW_STATES, total
from ..models.arrays import CHAINS, Positions
from ..models.tables import StepTable
from .surface import Theta

# Past these sizes, padding every row and entry to the widest costs more than it saves.
_MOST_DESIGN, _MOST_FACTORS, _MOST_ROUTES = 2**16, 2**13, 256

Matrices = Float[Array, "position from to"] | None


class Products(eqx.Module):
    """Every table's rows side by side, after one whose two cells hold 0 and 1.

    Attributes:
        factors: For each entry of each matrix, the places of the cells that each term multiplies.
        shapes: Of each chain's matrices; None for a chain without steps.
    """

    design: Float[Array, "cell row coefficient"]
    given: Float[Array, "cell row"]
    left: Float[Array, "cell row"]
    is_open: Bool[Array, "cell row"]
    factors: Int[Array, "factor term entry"]
    shapes: tuple[tuple[int, ...] | None, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, tables: Sequence[StepTable], chains: Sequence[Positions]) -> "Products | None":
        """None unless the model is small, and all its links are plain logits."""
        if not all(map(_is_plain, tables)):
            return None
        width = max(2, *(table.given.shape[-1] for table in tables))
        starts = np.cumsum([1, *(table.given[..., 0].size for table in tables)])
        n_rows, length = int(starts[-1]), tables[0].design.shape[-1]
        if width > FEW_STATES or width * n_rows * length > _MOST_DESIGN:
            return None

        found: list[np.ndarray | None] = []
        for chain, where in zip(CHAINS, chains, strict=True):
            own = [k for k, table in enumerate(tables) if table.chain == chain]
            places = [
                _places(tables[k], np.asarray(context), starts[k], n_rows)
                for k, context in zip(own, where.contexts, strict=True)
            ]
            found.append(_terms([tables[k] for k in own], places) if own else None)
            if own and found[-1] is None:
                return None
        present = [x.reshape(*x.shape[:2], -1) for x in found if x is not None]
        depth, n_terms = np.max([x.shape[:2] for x in present], axis=0)
        if depth * n_terms * sum(x.shape[2] for x in present) > _MOST_FACTORS:
            return None
        factors = np.dstack([pad(pad(x, n_terms, 1, 0), depth, 0, n_rows) for x in present])

        design = np.zeros((width, n_rows, length))
        given, left = np.zeros((2, width, n_rows))
        is_open = np.zeros((width, n_rows), bool)
        given[1, 0], is_open[0, 0] = 1, True
        for table, start, stop in zip(tables, starts, starts[1:], strict=False):
            n = table.given.shape[-1]
            columns = np.reshape(table.design, (stop - start, n - 1, length))
            design[: n - 1, start:stop] = columns.swapaxes(0, 1)
            given[:n, start:stop] = table.given.reshape(-1, n).T
            left[:n, start:stop] = table.left.reshape(-1, n).T
            is_open[:n, start:stop] = table.is_open.reshape(-1, n).T | (n == 2)
        shapes = tuple(None if x is None else x.shape[2:] for x in found)
        return cls(design, given, left, is_open, factors.astype(np.int32), shapes)  # type: ignore[arg-type]

    def __call__(self, theta: Theta) -> list[Matrices]:
        """Each chain's matrices."""
        shares = _softmax(jnp.where(self.is_open, self.design @ theta, -jnp.inf))
        cells = (self.given + self.left * shares).ravel()
        picked = cells.at[self.factors].get(mode="promise_in_bounds", wrap_negative_indices=False)
        entries = total(reduce(jnp.multiply, jnp.unstack(picked)))
        ends = np.cumsum([np.prod(shape or 0) for shape in self.shapes])
        parts = zip(jnp.split(entries, ends[:-1]), self.shapes, strict=True)
        return [part.reshape(shape) if shape else None for part, shape in parts]


def _is_plain(table: StepTable) -> bool:
    extras = table.intervals, table.inputs, table.midpoints
    return table.link == "logit" and not table.n_features and all(x is None for x in extras)


def _places(
    table: StepTable, context: Int[np.ndarray, " position"], start: int, n_rows: int
) -> Int[np.ndarray, "position from to"]:
    """Where each entry of a step's matrices is among the flat cells."""
    _, rows, cells = table.given.shape
    row = start + context[:, None, None] * rows + np.arange(rows)[:, None]
    own = (np.arange(cells) * n_rows + row).reshape(len(context), -1)
    return np.hstack([own, np.tile([0, n_rows], (len(context), 1))])[:, table.pattern.sources]


def _terms(
    tables: Sequence[StepTable], places: Sequence[Int[np.ndarray, "position from to"]]
) -> Int[np.ndarray, "factor term position from to"] | None:
    """One term for each route through the steps' states, or None if there are too many."""
    routes = np.argwhere(tables[0].pattern.support)
    for table in tables[1:]:
        route, to = np.nonzero(table.pattern.support[routes[:, -1]])
        routes = np.column_stack([routes[route], to])
        if len(routes) > _MOST_ROUTES:
            return None
    shape = len(places[0]), places[0].shape[1], places[-1].shape[2]
    used, terms = np.zeros(shape[1:], int), []
    for source, *_, target in routes:
        terms.append(used[source, target])
        used[source, target] += 1
    found = np.zeros((len(tables), used.max(), *shape), int)
    for k, place in enumerate(places):
        found[k, terms, :, routes[:, 0], routes[:, -1]] = place[:, routes[:, k], routes[:, k + 1]].T
    return found


@jax.custom_jvp
def _softmax(logits: Float[Array, "cell row"]) -> Float[Array, "cell row"]:
    weights = jnp.exp(logits - reduce(jnp.maximum, jnp.unstack(logits))[None])
    return weights / total(weights)[None]


@_softmax.defjvp
def _softmax_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # A share's complement is the sum of the others, which keeps its digits near one.
    shares = _softmax(*primals)
    same = np.eye(len(shares), dtype=bool)[:, :, None]
    others = total(jnp.where(same, 0, shares[:, None]))
    slopes = shares[None] * jnp.where(same, others[None], -shares[:, None])
    return shares, (slopes * tangents[0][:, None]).sum(axis=0)
