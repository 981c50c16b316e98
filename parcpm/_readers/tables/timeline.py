"""The time of each row of a table: from its columns of time, or from a rate."""

from collections.abc import Sequence

import numpy as np

from parcpm._errors import InputError
from parcpm._readers.messages import counted, listed
from parcpm._readers.options import TimeOptions
from parcpm._readers.tables.elapsed import digits_as_clock, elapsed_times
from parcpm._readers.tables.table import Columns, Table
from parcpm._readers.tables.time_columns import Part, Timing, find_timing
from parcpm._readers.values import clock
from parcpm._readers.values.cells import kind_of
from parcpm._readers.values.stamps import spelled_out
from parcpm._types import Array


def read_series(
    table: Table, columns: Sequence[int], options: TimeOptions, label: str, end: float
) -> tuple[Array, Array, list[int]]:
    """Read a time series: its times in order, its values [time, column] and its time columns.

    `end` is about the last time expected: it tells a stopwatch from the time of day.
    """
    if options.rate and (options.time is not None or options.time_scale):
        raise InputError(f"{label}: rate takes the place of time and time_scale; keep one")
    timing = Timing() if options.rate else find_timing(table, columns, options, label)
    numeric = [*timing.count, *timing.parts]
    read = table.read([*numeric, *columns], timing.stamp, log=True)
    numbers, values = read.numbers[:, : len(numeric)], read.numbers[:, len(numeric) :]
    if not timing.columns:
        t = _counted_times(table, columns, options, read.lines)
    elif not timing.count:
        t = _clock_times(table, timing, read, options, label, end)
    elif not np.allclose(numbers.T, t := numbers[:, 0], 1e-9, 0, equal_nan=True):
        raise InputError(f"{label}: the channels have different times; set time to one column")
    elif (seconds := digits_as_clock(table, timing.count[0], t)) is not None:
        table.notes.append(f"{table.path}: {table.title(timing.count[0])} is read as hhmmss")
        timed = ~np.isnan(seconds)
        seconds[timed] = clock.unwrapped(seconds[timed], is_dated=False).seconds
        t = np.round(seconds - np.nanmin(seconds), 6) * (options.time_scale or 1)
    else:
        t = elapsed_times(table, timing.count[0], t, options, label, end)
    t, values = _in_order(table, t, values, read.lines)
    if options.start is not None:
        t = t - t[0] + options.start
    source = listed(map(table.title, timing.columns)) or "the rate"
    table.description += f"; t from {source}, {t[0]:g} to {t[-1]:g}"
    return t, values, timing.columns


def _counted_times(
    table: Table, columns: Sequence[int], options: TimeOptions, lines: Array
) -> Array:
    if options.rate:
        spacings = np.diff(lines)
        if (holes := np.flatnonzero(spacings > spacings.min(initial=2**62))).size:
            table.notes.append(
                f"{table.place(lines[holes[0]] + 1)}: rows without readings take no time here; "
                "if they stand for lost samples, fill them with NaN"
            )
        return np.arange(lines.size) / options.rate
    if not (spacing := table.spacing(columns)):
        raise InputError(
            f"{table.path}: there is no column of times, and no single start and step hold for "
            "all channels and segments; give the rows per unit of time as rate"
        )
    return (spacing[0] + spacing[1] * np.arange(lines.size)) * (options.time_scale or 1)


def _clock_times(
    table: Table, timing: Timing, read: Columns, options: TimeOptions, label: str, end: float
) -> Array:
    t, scale = np.full(read.lines.size, np.nan), options.time_scale or 1.0
    if scale != 1 and scale in timing.parts.values():
        raise InputError(
            f"{label}: in {table.path} the time is joined from "
            f"{listed(map(table.title, timing.columns))}, and is in seconds; remove time_scale"
        )
    parts = dict(zip(timing.parts.values(), read.numbers.T, strict=False))
    timed = ~np.isnan(read.numbers[:, : len(parts)]).any(axis=1)
    if len(read.texts) > 1 and "" in (dates := read.texts[0]):  # written only when it changes
        for row in range(1, len(dates)):
            dates[row] = dates[row] or dates[row - 1]
    for texts in read.texts:
        timed &= [cell[:1].isdigit() or kind_of(cell) != "gap" for cell in texts]
    if not (rows := np.flatnonzero(timed)).size:
        return t
    parts = {part: values[rows] for part, values in parts.items()}
    seconds = _sum_of_parts(table, parts, read.lines[rows])
    if timing.stamp:
        stamps = _joined(read.texts, rows)
        times = clock.read_stamps(
            stamps,
            options.date_order,
            bool(options.time_scale),
            lambda index: table.place(read.lines[rows[index]]),
        )
        seconds = seconds + times.seconds
    else:
        times = clock.unwrapped(seconds, "day" in parts, is_short=3600 not in parts)
        seconds = times.seconds
    if times.wraps:
        table.notes.append(
            f"{table.path}: the clock starts again {counted(times.wraps, 'time')}, as it does "
            "after 59:59; the time is counted on without a break"
        )
    earliest = int(seconds.argmin())
    is_stopwatch = not (times.is_dated or times.wraps) and seconds[earliest] < min(
        3600, end / scale
    )
    t[rows] = np.round(seconds - (0 if is_stopwatch else seconds[earliest]), 9) * scale
    if options.start is None:
        first = stamps[earliest] if timing.stamp else "the first row"
        table.notes.append(
            f"{table.path}: clock times count in seconds, and {first} is "
            f"t = {t[rows[earliest]]:g}; set start if the first row has another time"
        )
    return t


def _joined(texts: list[list[str]], rows: Array) -> list[str]:
    """The stamps of some rows, from the cells of one or more columns."""
    columns = []
    for cells in texts:
        cells = cells if len(cells) == rows.size else [cells[row] for row in rows]
        if kind_of(cells[0]) == "number":
            cells = spelled_out(cells) or [_padded(cell) for cell in cells]
        columns.append(cells)
    return columns[0] if len(columns) == 1 else list(map(" ".join, zip(*columns, strict=True)))


def _padded(clock_digits: str) -> str:
    whole, mark, fraction = clock_digits.replace(",", ".").partition(".")
    return whole.zfill(6) + mark + fraction


def _sum_of_parts(table: Table, parts: dict[Part, Array], lines: Array) -> Array:
    """Seconds from the columns of a split time. A day without a month is a day of the year."""
    seconds = np.zeros(lines.size)
    sizes = sorted((size for size in parts if isinstance(size, float)), reverse=True)
    whole = np.inf if sizes[1:] else 60.0 if sizes == [1] else 1.0
    for coarser, size in zip([whole, *sizes], sizes, strict=False):
        values = parts[size] - (parts[size][0] if parts[size][0] > 1e9 else 0)
        if (beyond := (values < 0) | (values * size > coarser)).any():
            raise InputError(
                f"{table.place(lines[beyond.argmax()])}: {values[beyond][0]:g} is too large for a "
                "part of a clock time; set time to the one column that holds the time"
            )
        seconds += size * values
    if "day" not in parts:
        return seconds
    year, day = parts.get("year", np.full(lines.size, 2000.0)), parts["day"]
    if "month" in parts:
        days = clock.day_numbers(year, parts["month"], day)
    else:
        days = clock.day_numbers(year, np.ones(lines.size), np.ones(lines.size)) + day
    if np.isnan(days).any():
        raise InputError(f"{table.place(lines[np.isnan(days).argmax()])}: no such date; correct it")
    return seconds + clock.DAY * (days - days[0])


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
        row, remedy = falls[0] + 1, "sort the rows, or make each run an experiment of its own"
        if falls.size == 1 and 2 * row < t.size:
            remedy = (
                f"if the {counted(int(row), 'row')} above {'are' if row > 1 else 'is'} left from "
                f"an earlier run, set skip = {lines[row] - 1}; else {remedy}"
            )
        raise InputError(
            f"{table.place(lines[row])}: the time falls from {t[row - 1]:.12g} to {t[row]:.12g}; "
            f"{remedy}"
        )
    if (repeats := np.count_nonzero(steps == 0)) > t.size / 4:
        table.notes.append(
            f"{table.path}: {counted(repeats, 'row')} repeat the time of the row before; "
            "if the clock is coarser than the sampling, set rate"
        )
    return t, values
