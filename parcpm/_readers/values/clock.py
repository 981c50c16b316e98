"""Dates and clock times as seconds."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from parcpm._errors import InputError
from parcpm._readers.messages import shown
from parcpm._readers.values.stamps import StampForm, form_of, zeroed
from parcpm._types import Array

HOUR, DAY = 3600, 86400
_STAMPS_AT_ONCE = 50_000
_ORDERS = {
    "dmy": ("year", "middle", "left"),
    "mdy": ("year", "left", "middle"),
    "ymd": ("left", "middle", "year"),
}
"""The fields of a date like 01/02/03 that hold the year, the month and the day."""


@dataclass(frozen=True)
class ClockTimes:
    seconds: Array
    """The times in seconds since the midnight before the first row."""
    is_dated: bool
    wraps: int = 0
    """How often the clock started again other than at midnight, as 59:59 does."""


def read_stamps(
    stamps: Sequence[str], order: str | None, short_is_minutes: bool, place: Callable[[int], str]
) -> ClockTimes:
    """Convert stamps to seconds. `short_is_minutes` says that 12:30 is minutes and seconds."""
    if _is_dotted_clock(stamps):
        stamps = [stamp.replace(".", ":", 2) for stamp in stamps]
    first = form_of(stamps[0])
    fields: dict[str, Array] = defaultdict(lambda: np.zeros(len(stamps)))
    for start in range(0, len(stamps), _STAMPS_AT_ONCE):
        alike = defaultdict(list)
        for row, shape in enumerate(map(zeroed, stamps[start : start + _STAMPS_AT_ONCE]), start):
            alike[shape].append(row)
        for shape, rows in alike.items():
            form = form_of(shape)
            if not (form and first) or _family(form) != _family(first):
                raise _unlike(stamps, rows[0], place)
            if form.is_short and not ("fraction" in form.spans or short_is_minutes):
                raise InputError(
                    f"{place(rows[0])}: {shown(stamps[rows[0]])} could be minutes:seconds or "
                    "hours:minutes; set time_scale = 1 for the first or time_scale = 60 for the "
                    "second"
                )
            for name, values in _fields([stamps[row] for row in rows], form).items():
                fields[name][rows] = values
    assert first
    if (invalid := np.isnan(fields["seconds"])).any():
        raise _unlike(stamps, int(invalid.argmax()), place)
    seconds = fields["seconds"]
    if first.is_dated:
        seconds = seconds + DAY * _days(fields, stamps, order, place)
    return unwrapped(seconds, first.is_dated, first.is_short)


def _family(form: StampForm) -> tuple[bool, bool, str]:
    return form.is_dated, "left" in form.spans, form.zone_name


def _unlike(stamps: Sequence[str], row: int, place: Callable[[int], str]) -> InputError:
    like = f" like {shown(stamps[0])}" if row else ""
    return InputError(
        f"{place(row)}: {shown(stamps[row])} is not a time{like}; correct or remove the row"
    )


def _is_dotted_clock(stamps: Sequence[str]) -> bool:
    """Whether 10.11.12 is a time of day: its last field changes, as no log's year does."""
    if not re.fullmatch(r"\d\d?\.\d\d\.\d\d", stamps[0]):
        return False
    return len({stamp[-2:] for stamp in stamps[:1000]}) > 2 or stamps[0][-5:-3] > "12"


def _fields(stamps: list[str], form: StampForm) -> dict[str, Array]:
    """The seconds of the day, NaN if there is no such time, and the fields of the date."""
    digits = np.array(stamps).view(np.uint32).reshape(len(stamps), -1) - 48.0
    fields: dict[str, Array] = defaultdict(lambda: np.zeros(len(stamps)))
    for name, span in form.spans.items():
        size = span.stop - span.start
        number = digits[:, span] @ 10.0 ** np.arange(size - 1, -1, -1)
        fields[name] = number / 10.0**size if name == "fraction" else number
    first, second, third = fields["first"], fields["second"], fields["third"]
    if form.afternoon is not None:
        first = first % 12 + 12 * form.afternoon
    whole = 60 * first + second if form.is_short else HOUR * first + 60 * second + third
    whole += DAY * fields["days"] - form.zone_sign * (
        HOUR * fields["zone"] + 60 * fields["zone_minutes"]
    )
    fields["month"] += form.month
    seconds = np.where((second < 60) & (third < 61), whole + fields["fraction"], np.nan)
    dates = ("year", "month", "day", "left", "middle") if form.is_dated else ()
    return {"seconds": seconds} | {name: fields[name] for name in dates}


def day_numbers(year: Array, month: Array, day: Array) -> Array:
    """Days since 1970, with NaN for a date that does not exist."""
    year = np.where(year < 100, year + 2000, year)
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (year < 10_000)
    months = np.where(valid, 12 * (year - 1970) + month - 1, 0).astype(int).astype("datetime64[M]")
    start, end = (each.astype("datetime64[D]").astype(float) for each in (months, months + 1))
    return np.where(valid & (day <= end - start), start + day - 1, np.nan)


def _days(
    fields: dict[str, Array], stamps: Sequence[str], order: str | None, place: Callable[[int], str]
) -> Array:
    """Days since the first date, under the only order of its fields that makes sense."""

    def read(each: str) -> Array:
        names = _ORDERS[each] if fields["left"].any() else ("year", "month", "day")
        days = day_numbers(*(fields[name] for name in names))
        return days - days[0]

    dotted = re.search(r"\d\. ?\d+\. ?\d", stamps[0])
    tried = [read(each) for each in ([order] if order else ["dmy"] if dotted else ["dmy", "mdy"])]
    readings = [days for days in tried if not np.isnan(days).any()]
    spans_a_year = all(np.ptp(days) >= 365 for days in readings)
    if not order and spans_a_year and np.ptp(read("ymd")) < 365:
        return read("ymd")
    if not readings:
        row = int(np.isnan(tried[-1]).argmax())
        raise InputError(
            f"{place(row)}: {shown(stamps[row])} is not a date in the order of the others; "
            'correct it, or set date_order = "dmy", "mdy" or "ymd"'
        )
    if (differs := readings[0] != readings[-1]).any():
        row = int(differs.argmax())
        raise InputError(
            f"{place(row)}: {shown(stamps[row])} could have the day or the month first; "
            'set date_order = "dmy" or "mdy"'
        )
    return readings[0]


def unwrapped(seconds: Array, is_dated: bool, is_short: bool = False) -> ClockTimes:
    """Add a clock's period to its times wherever it wraps round, so that they keep rising.

    A wrap at midnight is always accepted. A fall by an hour or half a day (a spreadsheet's mm:ss,
    a 12-hour clock, the end of summer time) counts only if the corrected step is like the others.
    """
    steps = np.diff(seconds, prepend=seconds[0])
    added = np.zeros(seconds.size) if is_dated else DAY * (steps < -DAY / 2).astype(float)
    steps, wraps = steps + added, 0
    if (steps > 0).sum() >= (steps < 0).sum():
        longest = 3 * float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0
        for period in (24 * 60, HOUR) if is_short else (HOUR, DAY / 2):
            wrapped = (steps < -period / 2) & (steps + period >= 0) & (steps + period <= longest)
            added, wraps = added + period * wrapped, wraps + int(wrapped.sum())
    return ClockTimes(seconds + np.cumsum(added), is_dated, wraps)
