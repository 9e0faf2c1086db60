"""Which columns of a design are empty, or are combinations of earlier ones."""

import numpy as np
import scipy.linalg
from jaxtyping import Float, Int

# The cube of a calendar year stands apart from its lower powers by about 1e-8.
TOLERANCE = 1e-10


def independent_columns(
    matrix: Float[np.ndarray, "row column"],
) -> tuple[
    Int[np.ndarray, " kept"], Float[np.ndarray, "kept kept"], Float[np.ndarray, "kept column"]
]:
    """The columns to keep, their triangular root, and how they give every column."""
    norms = np.linalg.norm(matrix, axis=0)
    kept = np.flatnonzero(norms > 0)
    relation = np.zeros((len(kept), matrix.shape[1]))
    if not len(kept):
        return kept, np.zeros((0, 0)), relation
    filled = kept
    upper = np.asarray(np.linalg.qr(matrix[:, filled] / norms[filled], mode="r"))
    if len(upper) == len(filled) and (np.abs(np.diag(upper)) > TOLERANCE).all():
        root, relation[:, filled] = upper * norms[filled], np.eye(len(filled))
    else:
        chosen = _greedy(upper)
        kept, scaled = filled[chosen], upper * norms[filled]
        basis, root = np.linalg.qr(scaled[:, chosen])
        relation = relation[: len(kept)]
        relation[:, filled] = scipy.linalg.solve_triangular(root, basis.T @ scaled)
        relation[:, kept] = np.eye(len(kept))
    return kept, root * np.sign(np.diag(root))[:, None], relation


def _greedy(matrix: Float[np.ndarray, "row column"]) -> list[int]:
    # Without pivoting, QR cannot be trusted past the first aliased column.
    basis = np.zeros((min(matrix.shape), len(matrix)))
    chosen: list[int] = []
    for k, column in enumerate(matrix.T):
        earlier = basis[: len(chosen)]
        for _ in range(2):
            column = column - (earlier @ column) @ earlier
        norm = np.linalg.norm(column)
        if norm > TOLERANCE and len(chosen) < len(basis):
            basis[len(chosen)] = column / norm
            chosen.append(k)
    return chosen


def feature_roots(
    features: Float[np.ndarray, "#profile #occasion feature"],
    context: Int[np.ndarray, "#profile #occasion"],
    weights: Float[np.ndarray, "profile occasion"],
    n_contexts: int,
) -> Float[np.ndarray, "context root one_plus_feature"]:
    """For each context, a few rows with the mean cross-product of 1 and its features."""
    if not features.shape[-1]:
        return np.ones((n_contexts, 1, 1))
    table = np.concatenate([np.ones((*features.shape[:2], 1)), features], axis=-1)
    # Cross-products square the condition number, so take them of orthonormal columns.
    basis, upper = np.linalg.qr(table.reshape(-1, table.shape[-1]))
    size = len(upper)
    basis = np.broadcast_to(basis.reshape(*table.shape[:2], size), (*weights.shape, size))
    context = np.broadcast_to(context, weights.shape)
    products, totals = np.zeros((n_contexts, size, size)), np.zeros(n_contexts)
    for t in np.flatnonzero(weights.any(axis=0)):
        totals += np.bincount(context[:, t], weights[:, t], n_contexts)
        for a, b in zip(*np.tril_indices(size), strict=True):
            terms = weights[:, t] * basis[:, t, a] * basis[:, t, b]
            products[:, a, b] += np.bincount(context[:, t], terms, n_contexts)
    values, vectors = np.linalg.eigh(products / np.where(totals > 0, totals, 1)[:, None, None])
    values = np.where(values > 1e-13 * values[:, -1:], values, 0.0)
    return np.sqrt(values)[:, :, None] * vectors.transpose(0, 2, 1) @ upper
