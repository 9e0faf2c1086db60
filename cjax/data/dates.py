"""Dates in their usual spellings, and the periods that they fall in."""

import datetime
import re
import warnings
from collections.abc import Sequence
from typing import Any

import dateutil.parser
import numpy as np
import pandas as pd

from .._errors import DataError
from .._tables import label

Period = str | Sequence[Any]

_NUMERIC = re.compile(r"(\d{1,4})[-/. ](\d{1,2})[-/. ](\d{1,4})(?:[T, ]+(\d{1,2}:.*))?")
_FREQUENCIES = {"month": "M", "week": "W", "day": "D"}
_SPREADSHEET_ZERO = datetime.datetime(1899, 12, 30)


def parse_date(value: Any, day_first: bool) -> datetime.datetime | None:
    """None unless it is a whole date. A time keeps its own clock, whatever its zone."""
    if isinstance(value, datetime.date | np.datetime64):
        return (
            None if pd.isna(value) else pd.Timestamp(value).tz_localize(None).to_pydatetime(False)
        )
    text = label(value).strip()
    try:
        if re.fullmatch(r"[1-7]\d{4}(\.\d+)?", text):
            return _SPREADSHEET_ZERO + datetime.timedelta(float(text))
        if found := _NUMERIC.fullmatch(text):
            a, b, c, time = found.groups()
            year, month, day = (a, b, c) if len(a) == 4 else (c, b, a) if day_first else (c, a, b)
            date = datetime.datetime(_whole_year(year), int(month), int(day))
            return _spelled(time, date) if time else date
        if len(text) > 60 or not re.search(r"[A-Za-z]{3}|^\d{8}(T|$)", text):
            return None
        # With two defaults, any part that the text lacks shows as a difference.
        one, other = (_spelled(text, datetime.datetime(2000 + 4 * k, k, k)) for k in (1, 3))
        if one.year > datetime.date.today().year and str(one.year) not in text:
            return one.replace(year=one.year - 100) if one == other else None
        return one if one == other and 1700 < one.year < 2200 else None
    except (ValueError, ArithmeticError):
        return None


def _spelled(text: str, default: datetime.datetime) -> datetime.datetime:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return dateutil.parser.parse(text, default=default, ignoretz=True)


def _whole_year(digits: str) -> int:
    if len(digits) == 2:
        now = datetime.date.today().year
        return now - (now - int(digits)) % 100
    if not 1700 < int(digits) < 2200:
        raise ValueError(digits)
    return int(digits)


def readings(values: Sequence[Any], day_first: bool | None) -> list[pd.DatetimeIndex]:
    """Each order of day and month that makes dates of all, or else the one that fails least."""
    orders = (True, False) if day_first is None else (day_first,)
    found = [pd.DatetimeIndex([parse_date(x, order) for x in values]) for order in orders]
    whole = [dates for dates in found if not dates.hasnans]
    return whole or [min(found, key=lambda dates: dates.isna().sum())]


def periods(dates: pd.DatetimeIndex, period: Period) -> tuple[np.ndarray, Any]:
    """Each date's period as a number, and the function that gives a number's label."""
    if not isinstance(period, str):
        starts = readings(list(np.ravel(np.array(period, object))), None)
        first = starts[0]
        if len(first) and all(map(first.equals, starts)) and (np.diff(first.asi8) > 0).all():
            if dates.min() >= first[0]:
                return first.searchsorted(dates, "right") - 1, lambda k: str(first[k].date())
            raise DataError(
                f"The date {dates.min().date()} is before the first of period=. Add an earlier "
                "start, or leave out those rows."
            )
    elif period in _FREQUENCIES:
        unit = _FREQUENCIES[period]
        return dates.to_period(unit).asi8, lambda k: str(pd.Period(ordinal=k, freq=unit))[:10]
    elif start := re.fullmatch(r"(0[1-9]|1[0-2])-([0-3]\d)", period.replace("year", "01-01")):
        early = 100 * dates.month + dates.day < int(start[1] + start[2])
        return np.asarray(dates.year - early), int
    raise DataError(
        f"period={period!r} is not valid. Give 'year', 'month', 'week' or 'day'; the month and day "
        "on which a year starts, as in '07-01'; or each occasion's first date, in order, as in "
        "['2020-03-01', '2020-09-01']."
    )
