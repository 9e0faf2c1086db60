"""The two kinds of variable in a formula: numbers, and levels of a factor."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from .._errors import DataError
from .._tables import label


@dataclass(frozen=True, eq=False)
class Levels:
    """A factor. Each code is a position in `labels`, or -1 where the value is missing."""

    codes: Int[np.ndarray, "..."]
    labels: tuple[Hashable, ...]

    @classmethod
    def of_truth(cls, true: np.ndarray, missing: np.ndarray | bool = False) -> "Levels":
        return cls(np.where(missing, -1, true).astype(np.int8), (False, True))

    @classmethod
    def matching(cls, values: Sequence[Hashable], labels: Sequence[Hashable]) -> "Levels":
        """These values among known labels; one that is not known is missing."""
        position = {label(name): k for k, name in enumerate(labels)}
        if is_truth(labels):
            position |= {"0": 0, "1": 1}
        return cls(np.array([position.get(label(v), -1) for v in values], int), tuple(labels))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.codes.shape

    def lookup(self, values: Sequence[Any] | np.ndarray, missing: Any) -> np.ndarray:
        """Replace each level by its entry in `values`."""
        return np.append(values, missing)[self.codes]


Variable = Levels | Float[np.ndarray, "..."]


def is_truth(labels: Sequence[Hashable]) -> bool:
    return bool(labels) and all(isinstance(name, bool | np.bool_) for name in labels)


def raw(variable: Variable) -> np.ndarray:
    return variable.codes if isinstance(variable, Levels) else variable


def rearrange(variable: Variable, move: Callable[[np.ndarray], np.ndarray]) -> Variable:
    """Index or reshape either kind of variable."""
    if isinstance(variable, Levels):
        return Levels(move(variable.codes), variable.labels)
    return move(variable)


def is_missing(variable: Variable) -> Bool[np.ndarray, "..."]:
    return variable.codes < 0 if isinstance(variable, Levels) else ~np.isfinite(variable)


def as_column(variable: Variable) -> np.ndarray:
    """The values as a user would write them."""
    if isinstance(variable, Levels):
        return np.array([*variable.labels, None], object)[variable.codes]
    return variable


def as_variable(values: Any, name: str) -> Variable:
    """Numbers stay numbers; text, booleans and categories become a factor."""
    shape = np.shape(values)
    column = pd.Series(np.ravel(values) if len(shape) > 1 else values)
    if isinstance(column.dtype, pd.CategoricalDtype):
        labels = tuple(column.cat.categories.tolist())
        if not is_truth(labels):
            return Levels(column.cat.codes.to_numpy(int).reshape(shape), labels)
        column = column.astype(object)
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind == "boolean":
        missing = column.isna().to_numpy()
        true = column.astype(object).where(~missing, False).to_numpy(bool)
        return Levels.of_truth(true.reshape(shape), missing.reshape(shape))
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "empty"):
        return pd.to_numeric(column).to_numpy(float, na_value=np.nan).reshape(shape)
    if kind != "string":
        raise DataError(
            f"The covariate {name!r} holds {kind} values. Give all numbers, all booleans or "
            "all text."
        )
    codes, names = pd.factorize(column, sort=True)
    return Levels(codes.reshape(shape), tuple(names.tolist()))
