"""The occasions of a long table, and the one that each row belongs to."""

import re
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from .._errors import DataError, choices, listing, warn
from .._tables import label
from .dates import Period, periods, readings
from .limits import MOST_OCCASIONS, require_within
from .records import Options, Origin


class Schedule(NamedTuple):
    """`moments` order the rows within an occasion, once for each way to read the dates."""

    occasions: list[Hashable]
    unsampled: list[Hashable]
    occasion: Int[np.ndarray, " row"]
    moments: list[np.ndarray]
    ambiguity: DataError


def schedule_of(
    column: pd.Series,
    period: Period | None,
    day_first: bool | None,
    options: Options,
    origin: Origin,
    notes: list[str],
) -> Schedule:
    index, values = pd.factorize(column)
    texts = [label(value).strip() for value in values]

    def place(k: Any) -> str:
        return origin.place(int(np.argmax(index == k)))

    given, unsampled = (
        None if x is None else np.ravel(np.array(x, object)).tolist()
        for x in (options.get("occasions"), options.get("unsampled"))
    )
    named = given is not None and period is None and set(texts) <= set(map(label, given))
    name: Callable[[int], Hashable] = int
    numbers, moments, unclear = None, [np.zeros(len(index))], 0
    if all(re.fullmatch(r"-?[0-9]{1,4}(\.0+)?", text) for text in texts):
        numbers = np.array(texts, float).astype(int)
        if period not in (None, "year"):
            raise DataError(f"{column.name!r} holds numbers, not dates. Leave out period=.")
    elif not named:
        found = readings(list(values), day_first)
        if found[0].hasnans:
            k = np.argmax(found[0].isna())
            raise DataError(
                f"{place(k)}: {texts[k]!r} is not a date like the others. Write it as in "
                "2020-03-25, or if these are the occasions' names, list them with occasions=."
            )
        (numbers, name), *others = (periods(x, "year" if period is None else period) for x in found)
        moments = [np.asarray(dates.as_unit("s").asi8, float)[index] for dates in found]
        unclear = int(np.argmax(found[0] != found[-1]))
        if others and (others[0][0] != numbers).any():
            raise _ambiguity(place(unclear), texts[unclear])
        if period is None:
            notes.append("Each calendar year of the dates was taken as an occasion; see period=.")
            warn(notes[-1])

    source = origin.file or "The frame"
    if numbers is None:
        occasions, unsampled = list(given or ()), unsampled or []
    else:
        texts = [label(name(k)) for k in numbers]
        if given is None:
            require_within(source, np.ptp(numbers) + 1, MOST_OCCASIONS, "occasions")
            occasions = [name(k) for k in range(numbers.min(), numbers.max() + 1)]
            unsampled = _gaps(occasions, set(texts), unsampled, source)
        elif name is int and options.get("intervals") is None:
            occasions, unsampled = _filled(given, unsampled or [], source)
        else:
            occasions = given
    position = {label(occasion): k for k, occasion in enumerate(occasions)}
    for j, text in enumerate(texts):
        if text not in position:
            raise DataError(f"{place(j)}: {text} is not in occasions=. {choices(text, occasions)}")
    occasion = np.array([position[text] for text in texts])[index]
    ambiguity = _ambiguity(place(unclear), label(values[unclear]))
    return Schedule(occasions, unsampled or [], occasion, moments, ambiguity)


def _ambiguity(place: str, text: str) -> DataError:
    return DataError(
        f"{place}: in {text!r} the day may come first or the month, and no date settles it. "
        "Say day_first=True or day_first=False."
    )


def _gaps(
    occasions: list[Hashable], seen: set[str], unsampled: list[Any] | None, source: str
) -> list[Any]:
    empty = [occasion for occasion in occasions if label(occasion) not in seen]
    if empty and unsampled is None:
        raise DataError(
            f"{source} has no rows for {listing(empty)}. If nobody looked then, say so with "
            "unsampled=; otherwise list every occasion that was sampled with occasions=."
        )
    return unsampled or []


def _filled(given: list[Any], unsampled: list[Any], source: str) -> tuple[list[Any], list[Any]]:
    """A year that is not listed was not sampled, but animals still moved and died in it."""
    numbers = [int(x) for x in map(label, given) if re.fullmatch(r"-?[0-9]{1,9}", x)]
    if not given or len(numbers) < len(given) or numbers != sorted(set(numbers)):
        raise DataError(f"occasions= is {listing(given)}. Give whole numbers, in rising order.")
    require_within(source, numbers[-1] - numbers[0] + 1, MOST_OCCASIONS, "occasions")
    every = list(range(numbers[0], numbers[-1] + 1))
    return every, [*unsampled, *sorted(set(every) - set(numbers))]
