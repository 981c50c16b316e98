"""Which columns of a table hold the time. It may be spread over several."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from parcpm._errors import InputError
from parcpm._readers.messages import listed
from parcpm._readers.options import TimeOptions, as_list
from parcpm._readers.tables import time_names
from parcpm._readers.tables.table import Table
from parcpm._readers.values.cells import kind_of, rough_value
from parcpm._readers.values.stamps import HALF_DAY, form_of, is_stamp, spelled_out
from parcpm._readers.values.units import time_unit
from parcpm._types import Array

Part = str | float
"""What a column of a split time holds: `year`, `month`, `day`, or its unit in seconds."""

_YEAR_TO_SECOND: list[Part] = ["year", "month", "day", 3600.0, 60.0, 1.0]
_RANGES = [(1990, 2100), (1, 12), (1, 31), (0, 23), (0, 59), (0, 60)]


@dataclass(frozen=True)
class Timing:
    """The columns that give the time: `stamp` plus `parts`, or else `count`. If all are empty, the
    times come from a rate or from a step that the file states."""

    stamp: list[int] = field(default_factory=list)
    """Columns that join into one stamp: a date, a clock, and AM or PM."""
    parts: dict[int, Part] = field(default_factory=dict)
    count: list[int] = field(default_factory=list)
    """A column of elapsed time, or several that have to agree."""

    @property
    def columns(self) -> list[int]:
        return sorted([*self.stamp, *self.parts, *self.count])


def find_timing(table: Table, taken: Sequence[int], options: TimeOptions, label: str) -> Timing:
    free = sorted(set(range(table.width)) - set(taken))
    if options.time is not None:
        return _as_given(table, free, options, label)
    if (stated := table.channel_times(taken)) is not None:
        return Timing(count=stated)
    stamps = [column for column in free if _holds_stamps(table, column)]
    clock = _clock(table, stamps, free)
    parts = {} if clock else _parts(table, free)
    spoken_for = {*stamps, *(clock.columns if clock else parts)}
    counts = [
        column for column in _named(table, free, bool(spoken_for)) if column not in spoken_for
    ]
    if clock and not (counts or clock.parts):
        counts = _finer_counts(table, clock.stamp, free)
    names = table.headings.names if table.headings else []
    found = [column for column in counts if names[column] == "t"] or counts
    if len(found) == 1:
        return Timing(count=found)
    if not found and (clock or parts):
        return clock or Timing(parts=parts)
    if found := found or stamps:
        raise InputError(
            f"{label}: in {table.path} the time could be {listed(map(table.title, found))}; "
            f"choose one, as in time = {found[0] + 1}"
        )
    raise InputError(
        f"{label}: {table.path} has no column named t or time; give its number, as in "
        "{ file = ..., time = 1 }, or the rows per unit of time as rate"
    )


def leading_time(table: Table) -> list[int]:
    """The columns at the left that hold the time, in a table that does not name them."""
    everything = list(range(table.width))
    stamps = list(itertools.takewhile(lambda column: _holds_stamps(table, column), everything))
    clock = _clock(table, stamps, everything)
    return clock.columns if clock else list(_parts(table, everything)) or [0]


def _as_given(table: Table, free: list[int], options: TimeOptions, label: str) -> Timing:
    wanted = as_list(options.time)
    found = [table.find(each, f"{label}.time") for each in wanted]
    if found and len(set(found) & set(free)) == len(found):
        stamps = [column for column in found if _holds_stamps(table, column)]
        clock = _clock(table, stamps, sorted({*found, *free} if len(found) == 1 else found), found)
        parts = _parts(table, found)
        if len(found) == len(_YEAR_TO_SECOND):
            parts = parts or dict(zip(found, _YEAR_TO_SECOND, strict=True))
        timing = clock or (Timing(parts=parts) if parts else Timing(count=found))
        if set(found) <= set(timing.columns) and len(timing.count) <= 2:
            return timing
    raise InputError(
        f"{label}.time: name columns that hold no readings: one column, a date and a clock, "
        "a clock and its milliseconds, or the six columns from the year to the second"
    )


def _named(table: Table, free: list[int], has_other: bool) -> list[int]:
    """The columns whose names say most clearly that they hold the time."""
    if not (headings := table.headings):
        return [c for c in free if not has_other and time_unit("", table.unit(c))][:1]
    for is_time in (time_names.is_named_time, time_names.has_unit_of_time):
        if named := [column for column in free if is_time(headings, column)]:
            return named
    if has_other:
        return []
    hinted = [c for c in free if time_names.hints_at_time(headings, c) and table.first_value(c)]
    if 0 in free and time_names.may_be_time(headings, 0):
        hinted = [0]
    if len(hinted) == 1:
        table.notes.append(
            f"{table.path}: {table.title(hinted[0])} is taken as the time; set time if it is not"
        )
    return hinted


def _finer_counts(table: Table, stamps: list[int], free: list[int]) -> list[int]:
    """Columns like `millis` that rise in every row, beside a clock that does not."""
    headings = table.headings
    if not headings or _ticks(table, stamps) == len(table.first_rows):
        return []
    hinted = (c for c in free if c not in stamps and time_names.hints_at_time(headings, c))
    return [c for c in hinted if (steps := np.diff(_sample(table, c))).size and (steps > 0).all()]


def _ticks(table: Table, stamps: list[int]) -> int:
    """How many different times a clock shows in the first rows."""
    return len({tuple(row[c] for c in stamps if c < len(row)) for row in table.first_rows})


def _holds_stamps(table: Table, column: int) -> bool:
    """Whether a column holds dates or clock times. Runs of digits like 20250514 count too, unless
    the column has a unit of time."""
    if kind_of(first := table.first_value(column)) == "stamp":
        return True
    if len(first) < 8 or time_unit("", table.unit(column)):
        return False
    cells = table.first_values(column)[: 3 if len(first) >= len("yyyymmddhhmmss") else None]
    return spelled_out(cells) is not None and (len(first) > 8 or len(set(cells)) <= 2)


def _first_stamp(table: Table, column: int) -> str:
    first = table.first_value(column)
    return (spelled_out([first]) or [first])[0]


def _clock(
    table: Table, stamps: list[int], free: list[int], given: Sequence[int] = ()
) -> Timing | None:
    """The timing from one stamp, or a date and a clock, with the columns that complete it."""
    if not stamps or len(stamps) > 2:
        return None
    joined = " ".join(_first_stamp(table, column) for column in stamps)
    if not (form := form_of(joined)):
        return None
    stamps, following = list(stamps), max(stamps) + 1
    if "first" not in form.spans:
        if parts := _parts(table, [column for column in free if column not in stamps]):
            return Timing(stamps, parts)
        if following in free and _holds_clock_digits(table, following, following in given):
            return Timing([*stamps, following])
    cells = [row[following].strip() for row in table.first_rows[:1] if following < len(row)]
    if following in free and form.afternoon is None and any(map(HALF_DAY.fullmatch, cells)):
        stamps.append(following)
    if form.is_dated and "third" not in form.spans and _ends_minutes(table, following, given):
        return Timing(stamps, {following: 1.0} if following in free else {})
    for column in free:
        if column not in stamps and (size := _fraction(table, column, stamps, column in given)):
            return Timing(stamps, {column: size} if "fraction" not in form.spans else {})
    return Timing(stamps)


def _holds_clock_digits(table: Table, column: int, is_given: bool) -> bool:
    """Whether a column after a date is like 102156. Shorter numbers may be elapsed time."""
    digits = table.first_value(column).replace(",", ".").partition(".")[0]
    is_long = is_given or (len(digits) == 6 and not time_unit("", table.unit(column)))
    return is_long and digits.isdigit() and is_stamp(f"2000-01-01 {digits.zfill(6)}")


def _sample(table: Table, column: int) -> Array:
    return np.array([rough_value(cell) for cell in table.first_values(column)])


def _ends_minutes(table: Table, column: int, given: Sequence[int]) -> bool:
    """Whether a column holds the seconds that a clock leaves out, and not an elapsed time, which
    would start near 0 and never fall."""
    headings = table.headings
    if not (headings and column < table.width):
        return column in given
    values = _sample(table, column)
    is_part = time_names.part_of_time(headings, column, None) == 1 and values.size
    if not (is_part and values.max() < 60):
        return False
    return column in given or bool(
        (np.diff(values) < 0).any() or values[0] > 2 * np.ptp(values[:2])
    )


def _fraction(table: Table, column: int, stamps: list[int], is_given: bool) -> float | None:
    """The unit of a column that holds the part of a second which a clock leaves out.

    None for any other column. Milliseconds since the start also begin below 1000, but they rise
    in every row, while the clock ticks once at most.
    """
    name = table.headings.names[column] if table.headings else ""
    size = time_unit(name, table.unit(column)) or (1e-3 if is_given else None)
    if not size or size > 1 or not (values := size * _sample(table, column)).size:
        return None
    if size == 1 and not (np.diff(values) < 0).any():
        return None
    ticks = _ticks(table, stamps)
    is_elapsed = (np.diff(values) > 0).all() and ticks <= 2 and not is_given
    is_named_part = table.headings and time_names.part_of_time(table.headings, column, None)
    if is_elapsed and (ticks == 2 or not is_named_part):
        return None
    return size if ((values >= 0) & (values < 1)).all() else None


def _parts(table: Table, free: list[int]) -> dict[int, Part]:
    """The columns of a time that is split into parts such as Hour, Minute and Second, if each part
    stays within one unit of the next larger."""
    if not (headings := table.headings):
        samples = [_sample(table, column) for column in free[: len(_RANGES)]]
        fits = (
            s.size and low <= s.min() <= s.max() <= high
            for s, (low, high) in zip(samples, _RANGES, strict=False)
        )
        is_calendar = len(samples) == len(_RANGES) and all(fits)
        if is_calendar and not any((sample % 1).any() for sample in samples[:-1]):
            return dict(zip(free, _YEAR_TO_SECOND, strict=False))
        return {}
    parts: dict[int, Part] = {}
    for column in free:
        part = time_names.part_of_time(headings, column, parts.get(column - 1))
        if part and part not in parts.values() and kind_of(table.first_value(column)) == "number":
            parts[column] = part
    sizes = sorted(
        ((size, c) for c, size in parts.items() if isinstance(size, float)), reverse=True
    )
    for (size, column), (finer, next_column) in itertools.pairwise(sizes):
        whole, rest = _sample(table, column), _sample(table, next_column) * finer
        if (whole % 1).any() or (whole < 0).any() or (rest > size).any() or size > 60 * finer >= 60:
            return {}
    return parts if len(sizes) > 1 else {}
