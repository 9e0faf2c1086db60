"""A design matrix that is stored once for each distinct design row."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np
from jaxtyping import Float, Int

from .._errors import ModelError
from .._tables import distinct
from .aliasing import feature_roots, independent_columns
from .coding import Coding, Column, column_name, evaluate_factors, generate_columns
from .expressions import Expression
from .functions import Memory
from .grid import Grid, pick
from .terms import Formula
from .variables import Levels, Variable, raw

MAX_ENTRIES = 200_000_000

Values = Mapping[Expression, Variable]


@dataclass(frozen=True)
class DesignTable:
    """The linear predictor at a position is `[1, *features] @ matrix[context] @ coefficients`.

    Positions with the same discrete variables share a context. A covariate with many values
    would make a context of every position, so it stays outside the table, as a feature.

    Attributes:
        examples: A profile and an occasion for each context.
        continuous: The variables that the features come from.
        effects: The columns of each random term, once for each level of its group.
    """

    coding: Coding
    context: Int[np.ndarray, "#profile #occasion"]
    examples: tuple[Int[np.ndarray, " context"], Int[np.ndarray, " context"]]
    matrix: Float[np.ndarray, "context one_plus_feature row cell coefficient"]
    features: Float[np.ndarray, "#profile #occasion feature"]
    continuous: tuple[str, ...]
    effects: tuple[Float[np.ndarray, "context one_plus_feature row cell level column"], ...]


def tabulate(
    formula: Formula,
    grid: Grid,
    keys: Sequence[np.ndarray] = (),
    like: Coding | None = None,
    as_inputs: bool = False,
) -> DesignTable:
    """Evaluate a formula, with the coding `like` if it is already fitted.

    Positions share a context only if they also agree in each of `keys`. As the inputs of a
    function, the fixed columns are all kept, but for the intercept.
    """
    memory: Memory = {} if like is None else like.memory
    values = evaluate_factors(formula, grid, memory, None if like is None else like.levels)
    where = f"{grid.owner}: {formula.text!r}"
    if like is None:
        terms = [formula.terms, *(term.terms for term in formula.random)]
        blocks = [generate_columns(part, values, where) for part in terms]
    else:
        blocks = [coding.columns for coding in (like, *like.random)]
    table = _Table(values, grid, keys, [column for block in blocks for column in block], where)

    def coded(k: int, keep_all: bool) -> tuple[Coding, np.ndarray]:
        matrix, known = table.matrix(blocks[k]), like and (like, *like.random)[k]
        compact = np.einsum("cij,cjrwk->cirwk", table.roots, matrix)
        if known is None:
            rows = compact.reshape(prod(compact.shape[:-1]), len(blocks[k]))
            rows = rows / np.sqrt(max(table.free.sum(), 1))
            known = _learn(rows, blocks[k], values, memory, keep_all)
        elif not keep_all:
            _require_estimable(compact, known, grid, table.examples)
        return known, matrix[..., known.kept]

    (coding, matrix), codings, effects = coded(0, as_inputs), [], []
    for k, term in enumerate(formula.random):
        own, columns = coded(k + 1, term.kind == "smooth")
        for level in (x for factor in term.group for x in coding.levels[factor]):
            if isinstance(level, float):
                raise ModelError(
                    f"{where} groups by {term.name}, which has the value {level:g}. A group is a "
                    "label. For a curve write s(x), and for a random slope (1 + x|id)."
                )
        groups, columns = table.by_level(term.group, columns, own.groups)
        codings.append(replace(own, groups=groups))
        effects.append(columns)
    names = tuple(dict.fromkeys(name for factor in table.continuous for name in factor.variables))
    found = table.context, table.examples, matrix, table.features, names, tuple(effects)
    return DesignTable(like or replace(coding, random=tuple(codings)), *found)


class _Table:
    """The contexts and features that all of a formula's columns share."""

    def __init__(
        self,
        values: Values,
        grid: Grid,
        keys: Sequence[np.ndarray],
        columns: Sequence[Column],
        where: str,
    ) -> None:
        self.values, self.where = values, where
        self.continuous = _continuous_factors(values, grid)
        discrete = {f: raw(value) for f, value in values.items() if f not in self.continuous}
        self.context, self.examples = _contexts([*discrete.values(), *keys], grid)
        self.at = {factor: pick(value, *self.examples) for factor, value in discrete.items()}
        self.slots = {p: k for k, p in enumerate(dict.fromkeys([(), *map(self._part, columns)]))}
        self.features = _features(list(self.slots)[1:], values, grid)
        needed = (grid.weights[self.examples] > 0)[:, None, None]
        self.free = pick(grid.free, *self.examples) & needed
        self.roots = feature_roots(self.features, self.context, grid.weights, len(self.free))

    def _part(self, column: Column) -> Column:
        return tuple(part for part in column if part[0] in self.continuous)

    def _zeros(self, *columns: int) -> np.ndarray:
        shape = (len(self.free), len(self.slots), *self.free.shape[1:], *columns)
        if prod(shape) > MAX_ENTRIES:
            raise ModelError(
                f"{self.where} needs a design of {prod(shape):,} entries. Use fewer levels, and "
                "multiply a continuous covariate by a state as x:state, outside I(...)."
            )
        return np.zeros(shape)

    def matrix(self, columns: Sequence[Column]) -> np.ndarray:
        matrix = self._zeros(len(columns))
        for k, column in enumerate(columns):
            entry = self.free
            for factor, j in column:
                if factor in self.at:
                    at, is_level = self.at[factor], isinstance(self.values[factor], Levels)
                    entry = entry * (at == j if is_level else at[..., j])
            matrix[:, self.slots[self._part(column)], :, :, k] = entry
        return matrix

    def by_level(
        self, group: Sequence[Expression], matrix: np.ndarray, known: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The group's levels, and a copy of the columns for each. A new level has none."""
        codes = np.zeros((int(self.free.sum()), len(group)), int)
        for k, factor in enumerate(group):
            codes[:, k] = np.broadcast_to(self.at[factor], self.free.shape)[self.free]
        if known is None:
            known = np.unique(codes, axis=0) if group else np.zeros((1, 0), int)
        both = distinct(np.zeros(len(known) + len(codes), int), np.concatenate([known, codes]))[0]
        level = np.full(len(both), -1)
        level[both[: len(known)]] = np.arange(len(known))
        level = level[both[len(known) :]]
        context, row, cell = (index[level >= 0] for index in np.nonzero(self.free))
        copies = self._zeros(len(known), matrix.shape[-1])
        copies[context, :, row, cell, level[level >= 0]] = matrix[context, :, row, cell]
        return known, copies


def _continuous_factors(values: Values, grid: Grid) -> list[Expression]:
    """The numeric factors of individuals that have too many values to tabulate."""
    limit = max(64, 4 * grid.weights.shape[1])
    candidates = {}
    for factor, value in values.items():
        if not isinstance(value, Levels) and len(value) > 1 and value.shape[2:4] == (1, 1):
            used = grid.used(value.shape[:4])[:, :, 0, 0]
            candidates[factor] = _numbered(value * used[:, :, None, None, None])
    continuous, joint = [], np.zeros((1, 1), int)
    for factor in sorted(candidates, key=lambda factor: candidates[factor].max()):
        trial = candidates[factor]
        if trial.max() < limit:
            trial = _combined([joint, trial])
        if trial.max() < limit:
            joint = trial
        else:
            continuous.append(factor)
    return continuous


def _numbered(array: np.ndarray) -> Int[np.ndarray, "#profile #occasion"]:
    """Number the positions by all that the array holds at each."""
    return distinct(array.reshape(prod(array.shape[:2]), -1))[0].reshape(array.shape[:2])


def _combined(numbers: Sequence[np.ndarray]) -> Int[np.ndarray, "#profile #occasion"]:
    arrays = np.broadcast_arrays(np.zeros((1, 1), int), *numbers)
    return distinct(*(array.ravel() for array in arrays))[0].reshape(arrays[0].shape)


def _contexts(
    keys: Sequence[np.ndarray], grid: Grid
) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """Each position's context, and a needed example of each. Others borrow the first."""
    key = _combined([_numbered(array) for array in keys])
    whole = np.broadcast_to(key, grid.weights.shape)
    profile, occasion = np.full((2, key.max() + 1), -1)
    for t in reversed(range(whole.shape[1])):
        rows = np.flatnonzero(grid.weights[:, t])[::-1]
        profile[whole[rows, t]], occasion[whole[rows, t]] = rows, t
    needed = profile >= 0
    if not needed.any():
        return np.zeros((1, 1), np.int32), (np.zeros(1, int), np.zeros(1, int))
    number = np.where(needed, np.cumsum(needed) - 1, 0).astype(np.int32)
    return number[key], (profile[needed], occasion[needed])


def _features(parts: Sequence[Column], values: Values, grid: Grid) -> np.ndarray:
    products = []
    for part in parts:
        value = prod((raw(values[factor])[..., k] for factor, k in part), start=np.ones(1))
        products.append((value * grid.used(value.shape))[:, :, 0, 0])
    return np.stack(np.broadcast_arrays(*products), -1) if products else np.zeros((1, 1, 0))


def _learn(
    rows: np.ndarray, columns: tuple[Column, ...], values: Values, memory: Memory, keep_all: bool
) -> Coding:
    if keep_all:
        kept = np.flatnonzero([len(column) > 0 for column in columns])
        root, relation = np.eye(len(kept)), np.eye(len(columns))[kept]
    else:
        kept, root, relation = independent_columns(rows[rows.any(axis=1)])
    terms = [tuple(factor for factor, _ in columns[k]) for k in kept]
    sizes = Counter(terms)
    return Coding(
        memory=memory,
        levels={f: value.labels for f, value in values.items() if isinstance(value, Levels)},
        columns=columns,
        kept=kept,
        names=tuple(column_name(columns[k], values) for k in kept),
        relation=relation,
        root=root,
        term_sizes=np.array([sizes[term] for term in terms], int),
    )


def _require_estimable(
    compact: np.ndarray, coding: Coding, grid: Grid, examples: tuple[np.ndarray, np.ndarray]
) -> None:
    """Refuse a row whose value would depend on which aliased columns were dropped."""
    dropped = np.setdiff1d(np.arange(len(coding.columns)), coding.kept)
    kept, relation = compact[..., coding.kept], coding.relation[:, dropped]
    size = np.abs(kept) @ np.abs(relation) + np.linalg.norm(coding.root @ relation, axis=0)
    wrong = np.abs(compact[..., dropped] - kept @ relation) > 1e-7 * size
    if wrong.any():
        context = np.argwhere(wrong)[0, 0]
        raise ModelError(
            f"{grid.place(examples[0][context], examples[1][context])}: the data that were fitted "
            f"do not determine {grid.owner} for this combination of values. Ask for one that "
            "they hold, or fit a formula with fewer interactions."
        )
