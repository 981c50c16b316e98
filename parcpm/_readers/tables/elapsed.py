"""A column of plain numbers as times, in the unit that its heading or its numbers show."""

import re

import numpy as np

from parcpm._errors import InputError
from parcpm._readers.options import TimeOptions
from parcpm._readers.tables.table import Table
from parcpm._readers.values.units import time_unit
from parcpm._types import Array

_NO_UNIT = re.compile(
    r"\W*(?:|1|a\.?u|rel\w*|abs\w*|elapsed|utc|gmt|local|unix|epoch|dimensionless)\W*", re.I
)
_SINCE_1970 = {1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds"}
_DAY_NUMBERS = {"a spreadsheet's": (36_000, 60_000), "MATLAB's": (730_000, 750_000)}


def elapsed_times(
    table: Table, column: int, t: Array, options: TimeOptions, label: str, end: float
) -> Array:
    """The times of a column, scaled to the case's unit. A case may have any unit, so a column in
    another unit than seconds is converted only if it then spans about `end`, and else refused."""
    known = t[~np.isnan(t)]
    if options.time_scale or not known.size:
        return t * (options.time_scale or 1)
    name, unit = table.headings.names[column] if table.headings else "", table.unit(column)
    size, span = time_unit(name, unit), float(np.ptp(known))
    where = f"{label}: in {table.path}, {table.title(column)}"
    if size is None:
        for each, words in _SINCE_1970.items():
            if 1e9 < known[0] * each < 3e9:
                table.notes.append(
                    f"{table.path}: {table.title(column)} is read as {words} since 1970"
                )
                return (t - known[0]) * each
        _check_for_days(known, where)
    if size not in (None, 1.0):
        assert size
        if not 0.5 * end <= span * size <= 3 * end:
            raise InputError(
                f"{where} is not in seconds; set time_scale = {size:g} if the case is in seconds, "
                "or time_scale = 1 if the case has the same unit as this column"
            )
        table.notes.append(
            f"{table.path}: {table.title(column)} is converted to seconds, by a factor of "
            f"{size:g}; set time_scale if the case has another unit"
        )
        return t * size
    if size is None and known.size > 2:
        is_unknown, is_far = not _NO_UNIT.fullmatch(unit), not end / 30 <= span <= 30 * end
        doubt = f"spans {span:g} while the case ends at {end:g}"
        if is_unknown and is_far:
            raise InputError(
                f"{where} has the unknown unit {unit[:20]!r}, and {doubt}; set time_scale to the "
                "size of that unit in the case's unit of time, or to 1 if they are the same"
            )
        if is_unknown or is_far:
            doubt = doubt if is_far else f"has the unknown unit {unit[:20]!r}"
            table.notes.append(
                f"{table.path}: {table.title(column)} {doubt}; "
                "set time_scale if its unit is not the case's"
            )
    return t


def _check_for_days(t: Array, where: str) -> None:
    for whose, (low, high) in _DAY_NUMBERS.items():
        if t.size > 1 and low < t[0] < high and 0 < t[-1] - t[0] < 5e-3 * (t.size - 1):
            raise InputError(
                f"{where} looks like {whose} dates, in days; if so set time_scale = 86400 and "
                "start = 0, else time_scale = 1"
            )


def digits_as_clock(table: Table, column: int, t: Array) -> Array | None:
    """Numbers like 102156 as the seconds of 10:21:56, if the heading or their steps say so.

    Such numbers jump by an extra 40 at the end of each minute, as from 102159 to 102200.
    """
    if not re.fullmatch(r"\d{5,6}(?:[.,]\d+)?", table.first_value(column)):
        return None
    hours, minutes, seconds = t // 10_000, t // 100 % 100, t % 100
    if ((hours > 23) | (minutes > 59) | (seconds >= 60)).any():
        return None
    clock = 3600 * hours + 60 * minutes + seconds
    if table.headings and re.search(
        "hh?mmss", table.headings.names[column] + table.unit(column), re.I
    ):
        return clock
    written, meant = np.diff(t[~np.isnan(t)]), np.diff(clock[~np.isnan(t)]) % 86400
    is_even = written.size > 1 and np.ptp(written) >= 39 and np.ptp(meant) < np.ptp(written) / 10
    return clock if is_even and meant.max() <= 3 * np.median(meant) + 1 else None
