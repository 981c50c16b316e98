"""The time of each row of a table: from a column of numbers or clock times, or from a rate."""

import re
from collections.abc import Sequence

import numpy as np

from parcpm._errors import InputError
from parcpm._readers import clock, labview
from parcpm._readers.cells import kind_of
from parcpm._readers.headings import Headings
from parcpm._readers.messages import counted, listed
from parcpm._readers.options import TimeOptions
from parcpm._readers.table import Table
from parcpm._readers.units import seconds_in, temperature_scale
from parcpm._types import Array

TIME_NAMES = (
    *("t", "time", "times", "elapsed", "elapsed time", "elapsed_time", "seconds", "x_value"),
    *("timestamp", "time stamp", "datetime", "date time", "date/time", "date", "clock"),
    *("zeit", "uhrzeit", "datum", "temps", "tiempo", "tempo"),
)
_TIME_WORD = re.compile(r"time|zeit|elapsed|duration", re.IGNORECASE)


def read_series(
    table: Table, columns: Sequence[int], options: TimeOptions, label: str, end: float
) -> tuple[Array, Array]:
    """Times that never fall, and the values [time, column] at them.

    `end` is about the last time expected: it tells a stopwatch from the time of day.
    """
    if options.rate and (options.time is not None or options.time_scale):
        raise InputError(f"{label}: rate takes the place of time and time_scale; keep one")
    timing = [] if options.rate else time_columns(table, columns, options, label)
    if not timing:
        read = table.read(columns, log=True)
        t, values = _counted_times(table, columns, options, read.lines), read.numbers
    elif kind_of(table.first_value(timing[0])) == "stamp":
        read = table.read(columns, timing, log=True)
        t, values = _clock_times(table, read.texts, read.lines, options, end), read.numbers
    else:
        read = table.read([*timing, *columns], log=True)
        t, values = read.numbers[:, 0], read.numbers[:, len(timing) :]
        if not np.allclose(read.numbers[:, : len(timing)].T, t, 1e-9, 0, equal_nan=True):
            raise InputError(f"{label}: the channels have different times; choose one with time")
        t = t * _time_scale(table, timing[0], t, options, label)
    t, values = _in_order(table, t, values, read.lines)
    if options.start is not None:
        t = t - t[0] + options.start
    source = listed(map(table.title, timing)) or "the rate"
    table.description += f"; t from {source}, {t[0]:g} to {t[-1]:g}"
    return t, values


def time_columns(table: Table, taken: Sequence[int], options: TimeOptions, label: str) -> list[int]:
    """One column, or a date's and a clock's; none for a LabVIEW file without X values."""
    if options.time is not None:
        wanted = options.time if isinstance(options.time, list) else [options.time]
        found = [table.find(each, f"{label}.time") for each in wanted]
        if not 1 <= len(found) <= 2 or set(found) & set(taken):
            raise InputError(f"{label}.time: name one column of its own, or a date and a clock")
        return found
    headings = table.headings
    if table.is_labview and headings:
        starts = headings.matches(labview.X_VALUE)
        found = sorted({max(start for start in starts if start <= each) for each in taken})
        return found if table.first_value(found[0]) else []
    free = sorted(set(range(table.width)) - set(taken))
    stamps = [column for column in free if kind_of(table.first_value(column)) == "stamp"]
    named = []
    if headings:
        named = [column for column in free if is_named_time(headings, column)]
        named = named or [column for column in free if _has_unit_of_time(headings, column)]
        if not (named or stamps) and 0 in free and may_be_time(headings, 0):
            named = [0]
            table.notes.append(
                f"{table.path}: {table.title(0)} is taken as the time; set time if it is not"
            )
    numbers = [column for column in named if column not in stamps]
    plain = [column for column in numbers if headings and headings.names[column] == "t"]
    found = plain or numbers or stamps
    clocks = [clock.has_clock(table.first_value(column)) for column in found]
    if len(found) == 1:
        return found
    if found == stamps and sorted(clocks) == [False, True]:
        return found[::-1] if clocks[0] else found
    if found:
        raise InputError(
            f"{label}: in {table.path} the time could be {listed(map(table.title, found))}; "
            f"choose one, as in time = {found[0] + 1}"
        )
    raise InputError(
        f"{label}: {table.path} has no column named t or time; give its number, as in "
        "{ file = ..., time = 1 }, or the rows per unit of time as rate"
    )


def is_named_time(headings: Headings, column: int) -> bool:
    """Whether a column's name means the time. `T_in`, `T_s` and `T (degC)` are temperatures."""
    stem, unit = headings.stems[column], headings.units[column]
    if stem not in ("t", "T") or not unit:
        return stem.casefold() in TIME_NAMES
    if stem == "t":
        return may_be_time(headings, column)
    return ":" in unit or _has_unit_of_time(headings, column)


def may_be_time(headings: Headings, column: int) -> bool:
    """Whether a heading would pass for the time's, in a table that has no better one."""
    stem, unit = headings.stems[column], headings.units[column]
    if stem in ("t", "T") and not headings.doubtful[column]:
        return not temperature_scale(unit)
    return seconds_in(unit) is not None


def _has_unit_of_time(headings: Headings, column: int) -> bool:
    sure = not headings.doubtful[column] or _TIME_WORD.search(headings.stems[column])
    return bool(sure and seconds_in(headings.units[column]))


def _time_scale(table: Table, column: int, t: Array, options: TimeOptions, label: str) -> float:
    if options.time_scale:
        return options.time_scale
    size = seconds_in(table.headings.units[column]) if table.headings else None
    if size not in (None, 1.0):
        raise InputError(
            f"{label}: in {table.path}, {table.title(column)} is not in seconds; set "
            f"time_scale = {size:g} if the case is, or time_scale = 1 if it has the same unit"
        )
    if size is None and t.size > 1 and 36000 < t[0] < 60000 and 0 < t[1] - t[0] < 1e-3:
        raise InputError(
            f"{label}: in {table.path}, {table.title(column)} looks like a spreadsheet's dates, "
            "in days; if so set time_scale = 86400 and start = 0, else time_scale = 1"
        )
    return 1.0


def _counted_times(
    table: Table, columns: Sequence[int], options: TimeOptions, lines: Array
) -> Array:
    if options.rate:
        if (holes := np.flatnonzero(np.diff(lines) > 1)).size:
            table.notes.append(
                f"{table.place(lines[holes[0]] + 1)}: rows without readings take no time here; "
                "if they stand for lost samples, fill them with NaN"
            )
        return np.arange(lines.size) / options.rate
    steps = labview.header_numbers(table.head, "Delta_X", columns)
    starts = labview.header_numbers(table.head, "X0", columns) or {0.0}
    if len(steps) != 1 or len(starts) != 1 or min(steps) <= 0 or table.later_segments:
        raise InputError(
            f"{table.path}: there are no X values, and no single X0 and Delta_X hold for all "
            "channels and segments; give the rows per unit of time as rate"
        )
    return (starts.pop() + steps.pop() * np.arange(lines.size)) * (options.time_scale or 1)


def _clock_times(
    table: Table, texts: list[list[str]], lines: Array, options: TimeOptions, end: float
) -> Array:
    rows = [row for row in range(lines.size) if all(_is_filled(text[row]) for text in texts)]
    t, scale = np.full(lines.size, np.nan), options.time_scale or 1.0
    if not rows:
        return t
    stamps = [" ".join(text[row] for text in texts) for row in rows]
    seconds, dated = clock.seconds(
        stamps, options.date_order, bool(options.time_scale), lambda i: table.place(lines[rows[i]])
    )
    earliest = int(seconds.argmin())
    stopwatch = not dated and seconds[earliest] < min(3600, end / scale)
    t[rows] = np.round(seconds - (0 if stopwatch else seconds[earliest]), 9) * scale
    if options.start is None:
        table.notes.append(
            f"{table.path}: clock times count in seconds, and {stamps[earliest]} is "
            f"t = {t[rows[earliest]]:g}; set start if the first row has another time"
        )
    return t


def _is_filled(cell: str) -> bool:
    return cell[:1].isdigit() or kind_of(cell) != "gap"


def _in_order(table: Table, t: Array, values: Array, lines: Array) -> tuple[Array, Array]:
    if (untimed := np.isnan(t)).all():
        raise InputError(f"{table.path}: the column of times is empty; set time or rate")
    if untimed.any():
        table.notes.append(
            f"{table.place(lines[untimed][0])}: {counted(int(untimed.sum()), 'row')} "
            "without a time left out"
        )
        t, values, lines = t[~untimed], values[~untimed], lines[~untimed]
    steps = np.diff(t)
    if (steps <= 0).all() and t[0] > t[-1]:
        return t[::-1], values[::-1]
    if (falls := np.flatnonzero(steps < 0)).size:
        row = falls[0] + 1
        raise InputError(
            f"{table.place(lines[row])}: the time falls from {t[row - 1]:.12g} to {t[row]:.12g}; "
            "sort the rows, or make each run an experiment of its own"
        )
    if (repeats := np.count_nonzero(steps == 0)) > t.size / 4:
        table.notes.append(
            f"{table.path}: {counted(repeats, 'row')} repeat the time of the row before; "
            "if the clock is coarser than the sampling, set rate"
        )
    return t, values
