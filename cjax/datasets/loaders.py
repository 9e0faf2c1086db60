"""The data sets of the manual, read with the right options."""

from dataclasses import replace
from typing import Any

from ..data import Histories, read
from .files import credit, fetch


def _load(name: str, **options: Any) -> Histories:
    data = read(fetch(name), **options)
    return replace(data, notes=(*data.notes, f"Credit: {credit(name)}."))


def roe_deer() -> Histories:
    """277 female roe deer, 1977 to 2011, first seen at age 2. 56 of them are `removed`.

    Events 1, 2 and 3 are sightings with 0, 1 and 2 fawns; 4 is one with an unknown number.
    """
    return _load("deerupdatedentree2y.txt", age=2, occasions=range(1977, 2012))


def dipper() -> Histories:
    """294 European dippers on 7 occasions, by `sex`."""
    return _load("dipper.inp", groups={"sex": ["male", "female"]})
