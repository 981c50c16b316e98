"""Clock times and dates as seconds."""

import datetime
import functools
import re
from collections.abc import Callable, Sequence

import numpy as np

from parcpm._errors import InputError
from parcpm._readers.messages import shown
from parcpm._types import Array

DAY = 86400

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]{{0,6}}\.?"
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
    rf"|\d\d?\.?[- ]{_MONTH}[- ](?:\d{{4}}|\d\d)|{_MONTH} \d\d?,? \d{{4}}"
)
_STAMP = re.compile(
    rf"(?:(?P<date>{_DATE})(?:$|[T_]|,? +))?"
    r"(?:(?P<first>\d{1,4}):(?P<second>[0-5]\d)(?::(?P<third>[0-5]\d))?"
    r"(?:(?:[.,]|:(?=\d{3}))(?P<fraction>\d+))?"
    r"\s?(?P<half>[AP]M)? ?(?:Z|UTC|GMT|(?P<zone>[-+]\d\d)(?::?(?P<zone_minutes>\d\d))?)?)?",
    re.IGNORECASE,
)


def is_stamp(cell: str) -> bool:
    return bool(cell) and _STAMP.fullmatch(cell) is not None


def has_clock(cell: str) -> bool:
    return ":" in cell


def seconds(
    stamps: Sequence[str], order: str | None, short_is_minutes: bool, place: Callable[[int], str]
) -> tuple[Array, bool]:
    """Seconds since the first row's midnight, and whether the stamps carry dates.

    `short_is_minutes` says that a bare 12:30 is minutes and seconds.
    """
    dates: list[str] = []
    whole, fraction = np.empty(len(stamps)), np.zeros(len(stamps))
    for index, stamp in enumerate(stamps):
        match = _STAMP.fullmatch(stamp)
        if not match or (dates and bool(match["date"]) != bool(dates[0])):
            raise InputError(
                f"{place(index)}: {shown(stamp)} is not a time like {shown(stamps[0])}; "
                "correct or remove the row"
            )
        if _is_short(match) and not (match["fraction"] or short_is_minutes):
            raise InputError(
                f"{place(index)}: {shown(stamp)} could be minutes:seconds or hours:minutes; "
                "set time_scale = 1 for the first or time_scale = 60 for the second"
            )
        dates.append(match["date"])
        whole[index] = _whole_seconds(match)
        fraction[index] = float("0." + (match["fraction"] or "0"))
    if dates[0]:
        return DAY * _days(dates, order, place) + whole + fraction, True
    past_midnight = np.diff(whole, prepend=whole[0]) < -DAY / 2
    return DAY * np.cumsum(past_midnight) + whole + fraction, False


def _is_short(match: re.Match[str]) -> bool:
    return not (match["third"] or match["date"] or match["half"])


def _whole_seconds(match: re.Match[str]) -> int:
    first, second, third = (int(match[part] or 0) for part in ("first", "second", "third"))
    if _is_short(match):
        return 60 * first + second
    if match["half"]:
        first = first % 12 + (12 if match["half"].upper() == "PM" else 0)
    if zone := match["zone"]:
        first -= int(zone)
        second -= int(zone[0] + (match["zone_minutes"] or "0"))
    return 3600 * first + 60 * second + third


def _days(dates: list[str], order: str | None, place: Callable[[int], str]) -> Array:
    """Days since the first date, under the only order of day and month that makes sense."""
    readings = []
    for each in [order] if order else ["dmy"] if "." in dates[0] else ["dmy", "mdy"]:
        days = np.array([_ordinal(date, each) for date in dates], dtype=float)
        if not np.isnan(days).any():
            readings.append(days - days[0])
    if not readings:
        index = int(np.isnan(days).argmax())
        raise InputError(
            f"{place(index)}: {shown(dates[index])} is not a date in the order of the others; "
            'correct it, or set date_order = "dmy" or "mdy"'
        )
    if (differs := readings[0] != readings[-1]).any():
        index = int(differs.argmax())
        raise InputError(
            f"{place(index)}: {shown(dates[index])} could have the day or the month first; "
            'set date_order = "dmy" or "mdy"'
        )
    return readings[0]


@functools.lru_cache(maxsize=64)
def _ordinal(date: str, order: str) -> int | None:
    numbers = re.findall(r"\d+", date)
    if name := re.search(r"[a-z]{3}", date.lower()):
        (day, year), month = numbers, str(_MONTHS.index(name[0]) + 1)
    elif len(numbers[0]) == 4:
        year, month, day = numbers
    else:
        day, month, year = numbers if order == "dmy" else (numbers[1], numbers[0], numbers[2])
    try:
        century = 2000 if len(year) == 2 else 0
        return datetime.date(century + int(year), int(month), int(day)).toordinal()
    except ValueError:
        return None
