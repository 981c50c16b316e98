"""Which names of columns mean the time, or a part of it."""

import re
import unicodedata
from collections.abc import Iterable

from parcpm._readers.tables.headings import Headings
from parcpm._readers.values.units import seconds_in, temperature_scale

_TIME_NAMES = (
    *("t", "time", "times", "elapsed", "elapsed time", "elapsed_time", "seconds", "x_value"),
    *(
        "timestamp",
        "time stamp",
        "datetime",
        "date time",
        "date/time",
        "date&time",
        "date",
        "clock",
    ),
    *("zeit", "uhrzeit", "datum", "temps", "tiempo", "tempo"),
)
_TIME_WORD = re.compile(
    r"time|zeit|elapsed|duration|epoch|\b(?:tijd|tid|czas|čas|aika|idő|zaman|dauer|durée)\b"
    r"|время|χρόνος|时间|時間|時刻|시간",
    re.IGNORECASE,
)
_CALENDAR = {
    "year": r"y|yy|yyyy|yr|year|jahr|a[nñ]o|ann[eé]e|anno|год|年",
    "month": r"mo|mon|month|monat|m[eê]se?|mois|месяц|月",
    "day": r"dd|dy|day|doy|julian ?day|day ?of ?year|день|日",
}
_LEADING = 24
_SECONDS_IN_PART = {"hh": 3600.0, "時": 3600.0, "时": 3600.0, "mi": 60.0, "ss": 1.0, "sc": 1.0}


def is_named_time(headings: Headings, column: int) -> bool:
    """Whether a column's name means the time. `T_in`, `T_s` and `T (degC)` are temperatures."""
    stem, unit = headings.stems[column], headings.units[column]
    if stem not in ("t", "T") or not unit:
        return stem.casefold() in _TIME_NAMES
    if stem == "t":
        return may_be_time(headings, column)
    return ":" in unit or has_unit_of_time(headings, column)


def with_name_of_time(names: list[str], other_rows: Iterable[list[str]]) -> list[str]:
    """The names, with the first replaced by a name of the time from another row of the heading if
    none of them means the time. A heading's first cells may only label its rows."""
    own = Headings(names[:_LEADING])
    if not names or any(is_named_time(own, column) for column in range(len(own.names))):
        return names
    timed = (row[0] for row in other_rows if is_named_time(Headings(row[:1]), 0))
    return [next(timed, names[0]), *names[1:]]


def may_be_time(headings: Headings, column: int) -> bool:
    """Whether a heading would pass for the time's, in a table that has no better one."""
    stem, unit = headings.stems[column], headings.units[column]
    if stem in ("t", "T") and not headings.doubtful[column]:
        return not temperature_scale(unit)
    return seconds_in(unit) is not None


def has_unit_of_time(headings: Headings, column: int) -> bool:
    sure = not headings.doubtful[column] or _TIME_WORD.search(headings.stems[column])
    return bool(sure and seconds_in(headings.units[column]))


def hints_at_time(headings: Headings, column: int) -> bool:
    """Whether a name holds a word for time, or is a unit of time, like `millis`."""
    stem = headings.stems[column]
    if temperature_scale(headings.units[column]):
        return False
    return bool(_TIME_WORD.search(stem) or (len(stem) > 1 and seconds_in(stem)))


def part_of_time(headings: Headings, column: int, before: str | float | None) -> str | float | None:
    """`year`, `month` or `day`, or the seconds in a part such as `Minute`; None for another name.

    `before` is what the column before holds: it tells whether `mm` is the month or the minute.
    """
    name = unicodedata.normalize("NFKC", headings.stems[column]).casefold()
    if name in ("m", "mm"):
        return 60.0 if before == 3600 else "month"
    part = next((part for part, names in _CALENDAR.items() if re.fullmatch(names, name)), None)
    size = _SECONDS_IN_PART.get(name) or seconds_in(name)
    return part or ("day" if size == 86400 else size)
