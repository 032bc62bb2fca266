"""Dates as people write them: 2024-03-01, 1.3.2024, 03/01/24, 1 Mar 2024 or 20240301.

01/03/2024 is in March or in January. So a cell is read under each order of day, month and year, and its column
then decides between them. A time of day is ignored.
"""

import re
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from bmsim.io.cells.numbers import tidy

YEAR_FIRST = ("year", "month", "day")
DAY_FIRST = ("day", "month", "year")
MONTH_FIRST = ("month", "day", "year")
ORDERS = (DAY_FIRST, MONTH_FIRST, YEAR_FIRST)

Order = tuple[str, str, str]

_MONTHS = ["january", "february", "march", "april", "may", "june"]
_MONTHS += ["july", "august", "september", "october", "november", "december"]
_TIME_OF_DAY = re.compile(r"[t ,:]+\d{1,2}:\d\d.*")
_PART = re.compile(r"[0-9]+|[a-z]+")
_PACKED = re.compile(r"([12][0-9]{3})([0-9]{2})([0-9]{2})")
_YEAR = re.compile(r"[12][0-9]{3}")
_MONTH = re.compile(r"([12][0-9]{3})[-/]([0-9]{1,2})")
_LONGEST = 60  # Letters. A weekday, a date, a time and a zone fit in that.
_FIRST_SHORT_YEAR = 1969  # As in POSIX, 69 is 1969 and 68 is 2068.


class Period(NamedTuple):
    """The first and the last day, as numbers that count days."""

    first: float
    last: float


def day_number(text: str, order: Order) -> float:
    """The day that a cell gives under one order, or NaN. A month such as 2024-03 gives its first day."""
    if len(text) > _LONGEST:
        return np.nan
    text = _TIME_OF_DAY.sub("", tidy(text).strip().casefold())
    if packed := _PACKED.fullmatch(text):
        parts = list(packed.groups())
    elif month := _MONTH.fullmatch(text):
        parts = [*month.groups(), "1"]
    else:
        parts = _PART.findall(text)
    if len(parts) != len(order):
        return np.nan

    if _YEAR.fullmatch(parts[0]):
        order = YEAR_FIRST
    elif parts[0].isalpha():
        order = MONTH_FIRST
    elif parts[1].isalpha() or re.fullmatch(r"\d+\. ?\d+\. ?\d+", text):  # No country writes month.day.year.
        order = DAY_FIRST
    written = dict(zip(order, parts, strict=True))
    try:
        return date(_year(written["year"]), _month(written["month"]), int(written["day"])).toordinal()
    except (ValueError, OverflowError):
        return np.nan


def period(text: str, order: Order) -> Period | None:
    """The days that a year, a month or a date takes in."""
    text = text.strip()
    if _YEAR.fullmatch(text):
        return Period(date(int(text), 1, 1).toordinal(), date(int(text), 12, 31).toordinal())
    first = day_number(text, order)
    if np.isnan(first):
        return None
    if _MONTH.fullmatch(text):
        in_next_month = date.fromordinal(int(first)) + timedelta(days=31)
        return Period(first, in_next_month.replace(day=1).toordinal() - 1)
    return Period(first, first)


def days_by_order(labels: list[str]) -> dict[Order, np.ndarray]:
    """The days of a column's distinct texts, under each of the orders that make a date of most of them."""
    without_times = [_TIME_OF_DAY.sub("", label[:_LONGEST].casefold()) for label in labels]
    readings = {}
    for order in ORDERS:
        days = {text: day_number(text, order) for text in set(without_times)}
        readings[order] = np.array([days[text] for text in without_times], dtype=float)
    most = max(np.isfinite(days).sum() for days in readings.values())
    return {order: days for order, days in readings.items() if np.isfinite(days).sum() == most}


def _year(text: str) -> int:
    if len(text) == 2:
        return _FIRST_SHORT_YEAR + (int(text) - _FIRST_SHORT_YEAR) % 100
    if len(text) != 4:
        raise ValueError(text)
    return int(text)


def _month(text: str) -> int:
    """From its number, or from its English name, which may be cut short."""
    for number, name in enumerate(_MONTHS, start=1):
        if len(text) >= 3 and name.startswith(text):
            return number
    return int(text)
