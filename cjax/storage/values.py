"""Plain values as JSON, with their arrays set aside. A one-key object names its kind."""

import datetime
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError
from .netcdf import Variable, Variables


@dataclass
class Encoder:
    variables: Variables = field(default_factory=dict)

    def named(self, path: str, dimensions: str, values: Any) -> Any:
        """An array in a place where other programs will look for it."""
        values = np.asarray(values)
        if not values.size:
            return {"empty": [list(values.shape), values.dtype.name]}
        self.variables[path] = Variable(tuple(dimensions.split()), values)
        return {"array": path}

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if value is None or isinstance(value, str | int):
            return value
        if isinstance(value, float):
            return value if np.isfinite(value) else {"float": repr(value)}
        if value is pd.NA or value is pd.NaT:
            return {"float": "nan"}
        if isinstance(value, datetime.date | np.datetime64):
            kind = "date" if type(value) is datetime.date else "moment"
            return {kind: (value if kind == "date" else pd.Timestamp(value)).isoformat()}  # type: ignore[union-attr]
        if isinstance(value, pd.Interval):
            return {"interval": self([value.left, value.right, value.closed])}
        if isinstance(value, pd.Period):
            return {"period": [str(value), value.freqstr]}
        if isinstance(value, Mapping):
            return {"mapping": [[self(k), self(x)] for k, x in value.items()]}
        if isinstance(value, list):
            return [self(x) for x in value]
        if isinstance(value, tuple | range | set | frozenset):
            return {"tuple": [self(x) for x in value]}
        return self._tabular(value)

    def _tabular(self, value: Any) -> Any:
        if isinstance(value, pd.DataFrame):
            columns = {name: column.array for name, column in value.items()}
            return {"frame": self([columns, value.index])}
        if isinstance(value, pd.RangeIndex):
            return {"range": self([value.start, value.stop, value.step, value.name])}
        if isinstance(value, pd.Index):
            return {
                "index": self([value.array if value.nlevels == 1 else value.values, value.name])
            }
        if isinstance(value, pd.Series):
            return {"series": self([value.array, value.index])}
        if isinstance(value, pd.Categorical):
            return {"categorical": self([value.codes, value.categories, value.ordered])}
        if not hasattr(value, "__array__"):
            raise DataError(
                f"{value!r} cannot be saved, as it is a {type(value).__name__}. Give labels and "
                "covariates as text, numbers or dates."
            )
        array = np.asarray(value)
        if array.dtype.kind in "biuf":
            name = f"a{len(self.variables)}"
            axes = " ".join(f"{name}_{k}" for k in range(array.ndim))
            return self.named(f"arrays/{name}", axes, array) if axes else self(array.item())
        codes, labels = pd.factorize(array.ravel(), use_na_sentinel=False)
        return {"labels": self([codes.reshape(array.shape), list(labels)])}


def _labelled(codes: np.ndarray, labels: list[Any]) -> np.ndarray:
    return np.fromiter(labels, object, len(labels))[codes]


_KINDS: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "date": datetime.date.fromisoformat,
    "moment": pd.Timestamp,
    "interval": lambda x: pd.Interval(*x),
    "period": lambda x: pd.Period(*x),
    "mapping": dict,
    "tuple": tuple,
    "empty": lambda x: np.zeros(*x),
    "frame": lambda x: pd.DataFrame(x[0], pd.RangeIndex(len(x[1]))).set_axis(x[1]),
    "range": lambda x: pd.RangeIndex(*x[:3], name=x[3]),
    "index": lambda x: pd.Index(x[0], name=x[1]),
    "series": lambda x: pd.Series(*x),
    "categorical": lambda x: pd.Categorical.from_codes(*x),
    "labels": lambda x: _labelled(*x),
}


def decode(value: Any, kinds: Mapping[str, Callable[[Any], Any]]) -> Any:
    """`kinds` adds "array", and any that the caller encoded itself."""
    if isinstance(value, list):
        return [decode(x, kinds) for x in value]
    if not isinstance(value, dict):
        return value
    ((kind, inner),) = value.items()
    return (kinds.get(kind) or _KINDS[kind])(decode(inner, kinds))
