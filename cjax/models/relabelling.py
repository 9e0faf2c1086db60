"""One labelling among those that give the same model: classes in order, and SDs positive."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import scipy  # Its slow submodules load on first use.
from jaxtyping import Float, Int

from ..formulas import Levels
from ..formulas.variables import raw
from .design import Design, StepDesign

Parameters = Float[np.ndarray, "draw parameter"]
Order = tuple[int, ...]


def canonical(design: Design) -> Callable[[Parameters], Parameters]:
    """Classes rise in the first rate that uses them. Misread states take their likeliest code.

    Where formulas or fixed cells tell the labels apart, they already have a meaning, and stay.
    """
    structure, rules = design.model._structure, []
    using = [
        s
        for s in design.steps
        if "mixture" in s.step.of_rows and "mixture" in s.step.formula.variables
    ]
    if using and using[0].step.rate._function is None:
        rules.append(
            _relabeller(design, ("mixture", "to_mixture"), _rising(using[0], structure.mixtures))
        )
    if structure.misread:
        rules.append(
            _relabeller(design, ("state", "to"), _best_read(design.step(structure.misread)))
        )

    def apply(parameters: Parameters) -> Parameters:
        parameters = design.effects.with_positive_signs(parameters)
        for rule in rules:
            parameters = rule(parameters)
        return parameters

    return apply


def _typical(step: StepDesign) -> Float[np.ndarray, "row cell coefficient"]:
    """The design, averaged over the positions that animals need."""
    table, weights = step.table, step.grid.weights
    context = np.broadcast_to(table.context, weights.shape).ravel()
    columns = [1.0, *np.moveaxis(table.features, -1, 0)]
    sums = [np.bincount(context, (weights * x).ravel(), len(table.matrix)) for x in columns]
    return np.einsum("jc,cjrwk->rwk", sums, table.matrix) / max(weights.sum(), 1e-300)


def _rising(step: StepDesign, k: int) -> Callable[[Parameters], np.ndarray]:
    rows, level = _typical(step).sum(axis=1), raw(step.step.of_rows["mixture"])
    means = np.stack([rows[level == c].mean(axis=0) for c in range(k)])
    own = slice(step.offset, step.offset + means.shape[1])
    return lambda parameters: np.argsort(parameters[:, own] @ means.T, axis=1, stable=True)


def _best_read(step: StepDesign) -> Callable[[Parameters], np.ndarray]:
    design, state = _typical(step), raw(step.step.of_rows["state"])
    # The code of state k is the event after k others and "0".
    code, n = raw(step.step.of_cells["event"]) - 1, state.max() + 1

    def order(parameters: Parameters) -> np.ndarray:
        logits = np.einsum("rwk,dk->drw", design, parameters[:, step.span])
        scores = np.zeros((len(parameters), n, n))
        chances = scipy.special.softmax(logits, axis=-1)
        for (row, cell), k in np.ndenumerate(code):
            scores[:, k, state[row]] += chances[:, row, cell]
        return np.array([scipy.optimize.linear_sum_assignment(-x)[1] for x in scores])

    return order


def _relabeller(
    design: Design, names: tuple[str, str], order_of: Callable[[Parameters], np.ndarray]
) -> Callable[[Parameters], Parameters]:
    @cache
    def maps(order: Order) -> list[Any]:
        return [_map(design, step, names, np.array(order)) for step in design.steps]

    def apply(parameters: Parameters) -> Parameters:
        result = parameters.copy()
        orders, which = np.unique(order_of(parameters), axis=0, return_inverse=True)
        for k, order in enumerate(orders.tolist()):
            if order == sorted(order) or any(x is None for x in maps(tuple(order))):
                continue
            for step, matrix in zip(design.steps, maps(tuple(order)), strict=True):
                result[which == k, step.span] = parameters[which == k, step.span] @ np.transpose(
                    matrix
                )  # type: ignore[arg-type]
        return result

    return apply


def _map(
    design: Design, fitted: StepDesign, names: tuple[str, str], order: np.ndarray
) -> Float[np.ndarray, "coefficient coefficient"] | None:
    """From a step's coefficients to those with label a where `order[a]` was, if there are any."""
    step, fixed, identity = fitted.step, fitted.fixed, np.eye(len(fitted.coefficients.names))
    if step.internal:
        return identity
    row, cell = _sources(fitted, names, order)
    moved = (cell != np.arange(cell.shape[1])).any()
    if (row < 0).any() or not np.allclose(fixed[:, row, cell], fixed, equal_nan=True):
        return None
    is_open = np.isnan(fixed)
    reference = is_open & (np.cumsum(is_open[..., ::-1], axis=-1)[..., ::-1] == 1)

    def relabelled(matrix: np.ndarray) -> np.ndarray:
        taken = matrix[:, :, row, cell]
        taken = taken - (taken * reference[:, None, :, :, None]).sum(axis=3, keepdims=True)
        return taken * fitted.free[:, None, :, :, None]

    matrix, unmoved = (
        fitted.table.matrix,
        [e.columns_in(fitted.table) for e in design.effects.of_rate(step.name)],
    )
    unmoved += [matrix] if step.rate._function else []
    if any(not np.allclose(relabelled(x), x) for x in unmoved) or (
        moved and step.rate.link not in ("logit", "probit")
    ):
        return None
    if step.rate._function or not matrix.shape[-1]:
        return identity
    old, new = (x.reshape(-1, x.shape[-1]) for x in (matrix, relabelled(matrix)))
    solution = np.linalg.lstsq(old, new)[0]
    identity[: len(solution), : len(solution)] = solution
    return identity if np.allclose(old @ solution, new, atol=1e-9 * np.abs(old).max()) else None


def _sources(
    fitted: StepDesign, names: tuple[str, str], order: np.ndarray
) -> tuple[Int[np.ndarray, "row cell"], Int[np.ndarray, "row cell"]]:
    """For each cell, the one whose value it takes, or -1."""
    step, valid = fitted.step, fitted.step.valid
    variables = {
        name: x
        for name, x in step.own_variables.items()
        if name in (*step.keys, *step.extra_keys, "event")
    }
    place = np.arange(valid.shape[1]) * (step.keys[1] is None and "event" not in variables)

    def identities(permuted: bool) -> list[tuple[float, ...]]:
        columns = [place, valid]
        for name, x in variables.items():
            codes = raw(x)[0, 0]
            if permuted and name in names and isinstance(x, Levels):
                codes = np.append(order, np.arange(len(order), len(x.labels)))[codes]
            columns.append(codes)
        return list(zip(*(np.where(valid, x, -1).ravel().tolist() for x in columns), strict=True))

    position = {key: k for k, key in enumerate(identities(False))}
    found = np.array([position.get(key, -1) for key in identities(True)]).reshape(valid.shape)
    return np.divmod(
        np.where(valid, found, np.arange(valid.size).reshape(valid.shape)), valid.shape[1]
    )
