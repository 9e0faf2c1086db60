"""The probability of going unseen, for good or until a sighting, once for each distinct ending."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._tables import distinct, pad, padded_size
from .._vectors import FEW_STATES, push

Vectors = Float[Array, "node state"]


class Tails(eqx.Module):
    """A tree of endings: each node is one step before its parent, which is listed earlier.

    Node 0 is the empty ending, and those after the first `n` are padding.
    """

    move: Int[Array, " node"]
    sight: Int[Array, " node"]
    parent: Int[Array, " node"]
    n: Int[Array, ""]

    @classmethod
    def of(
        cls,
        move: Int[np.ndarray, "history occasion"],
        sight: Int[np.ndarray, "history occasion"],
        inside: Bool[np.ndarray, "history occasion"],
        closes: Bool[np.ndarray, "history occasion"],
    ) -> tuple["Tails", Int[np.ndarray, "history occasion+1"]]:
        """The tree of the steps `inside`, and their nodes. Nothing follows one that `closes`."""
        node = np.zeros((len(move), move.shape[1] + 1), np.int32, order="F")
        levels, size = [np.zeros((3, 1), int)], 1
        for t in range(move.shape[1] - 1, 0, -1):
            rows = np.flatnonzero(inside[:, t])
            parent = np.where(closes[rows, t], 0, node[rows, t + 1])
            keys = np.stack([move[rows, t], sight[rows, t], parent])
            number, examples = distinct(*keys)
            node[rows, t], size = size + number, size + len(examples)
            levels.append(keys[:, examples])
        nodes = pad(np.concatenate(levels, axis=1), padded_size(size, least=32), 1, 0)
        return cls(*nodes.astype(np.int32), np.int32(size)), node  # type: ignore[call-arg, arg-type]

    def vectors(
        self, moves: Float[Array, "move state state"], sights: Float[Array, "sight state"]
    ) -> Vectors:
        """Each node's vector is its matrix times its parent's: a triangular linear system.

        Declaring it as one gives derivatives of every order from two short loops.
        """
        n, size = len(self.parent), moves.shape[-1]
        root = (np.arange(n) == 0)[:, None]
        unseen = jnp.where(root, 0, sights[self.sight])

        def downwards(_: Any, vectors: Vectors) -> Vectors:
            def visit(k: Array, vectors: Vectors) -> Vectors:
                later = _row(unseen, k) * _row(vectors, _row(self.parent, k))
                return _add(vectors, k, (_row(moves, _row(self.move, k)) * later[None]).sum(axis=1))

            return jax.lax.fori_loop(1, self.n, visit, vectors)

        def upwards(_: Any, vectors: Vectors) -> Vectors:
            def visit(done: Array, vectors: Vectors) -> Vectors:
                k = self.n - done
                moved = (_row(moves, _row(self.move, k)) * _row(vectors, k)[:, None]).sum(axis=0)
                return _add(vectors, _row(self.parent, k), moved * _row(unseen, k))

            return jax.lax.fori_loop(1, self.n, visit, vectors)

        def system(vectors: Vectors) -> Vectors:
            later = unseen * vectors[self.parent]
            if size > FEW_STATES:
                return vectors - jax.vmap(push)(later, moves.swapaxes(1, 2)[self.move])
            # Unrolled, because a broadcast's transpose would be a slow reduction.
            parts, rows = jnp.unstack(later, axis=1), jnp.unstack(moves[self.move], axis=1)
            sums = [sum(map(jnp.multiply, jnp.unstack(row, axis=1), parts)) for row in rows]
            return vectors - jnp.stack(sums, axis=1)  # type: ignore[arg-type]

        ones = jnp.broadcast_to(root.astype(moves.dtype), (n, size))
        return jax.lax.custom_linear_solve(system, ones, downwards, upwards)


def _row(array: Array, k: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(array, k, keepdims=False, allow_negative_indices=False)


def _add(array: Array, k: Array, gain: Array) -> Array:
    row = _row(array, k) + gain
    return jax.lax.dynamic_update_index_in_dim(array, row, k, 0, allow_negative_indices=False)
