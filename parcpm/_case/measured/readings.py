"""The readings of point sensors, from a logger's table or from arrays."""

from pathlib import Path
from typing import Any

import numpy as np

from parcpm._case import schema
from parcpm._case.context import Context, real_array, resting
from parcpm._case.geometry import Sensors
from parcpm._case.scales import conversion
from parcpm._case.setup import Readings
from parcpm._errors import InputError
from parcpm._readers.messages import counted, listed, shown, suggestion
from parcpm._readers.options import as_list
from parcpm._readers.tables.opening import open_table
from parcpm._readers.tables.table import Table
from parcpm._readers.tables.time_columns import leading_time
from parcpm._readers.tables.time_names import is_named_time
from parcpm._readers.tables.timeline import read_series
from parcpm._readers.values.cells import is_marked, kind_of, marker_values
from parcpm._readers.values.faults import OVERLOAD, fault_codes
from parcpm._readers.values.units import temperature_scale
from parcpm._types import Array


def make_readings(
    options: schema.ReadingsFile, sensors: Sensors, label: str, context: Context
) -> Readings:
    if options.scale == 0:
        raise InputError(f"{label}.scale: 0 would erase the readings; give degrees per unit")
    if isinstance(options.file, str):
        path = context.ledger.find(options.file, label)
        t, values, conversions = _read(path, options, sensors, label, context)
        context.ledger.record(options.file, path)
        label = str(path)
    else:
        (t, values), conversions = _given(options.file, sensors, label), np.array([[1.0], [0.0]])
        values[is_marked(values, marker_values(options.missing))] = np.nan
    values = _temperatures(values, conversions, options, sensors, label, context)
    if options.rest:
        values = values - _resting_values(values[resting(t, options.rest, label)], sensors, label)
    kept = context.within(t, label, "rows")
    start = float(t[0]) if isinstance(options.file, str) else None
    t, values = t[kept][:: options.every], values[kept][:: options.every]
    gaps = np.isnan(values)
    note_gaps(int(gaps.sum()), values.size, label, context)
    if silent := [name for name, gap in zip(sensors.names, gaps.T, strict=True) if gap.all()]:
        context.ledger.notes.append(f"{label}: no readings at all from {listed(silent)}")
    return Readings(np.clip(t, 0, context.time.end), np.array(values, order="C"), start)


def _temperatures(
    values: Array,
    conversions: Array,
    options: schema.ReadingsFile,
    sensors: Sensors,
    label: str,
    context: Context,
) -> Array:
    """The values as temperatures, with NaN for faults. `valid` replaces the search for codes. The
    `conversions` are the columns' factors and offsets."""
    values[np.abs(values) > OVERLOAD] = np.nan
    if not options.valid and (faults := fault_codes(values, abs(options.scale or 1))).any():
        names = (name for name, some in zip(sensors.names, faults.T, strict=True) if some.any())
        codes = listed((f"{code:g}" for code in np.unique(values[faults])), 4)
        context.ledger.notes.append(
            f"{label}: {counted(int(faults.sum()), 'reading')} of {listed(names)} left out as a "
            f"logger's code for a fault ({codes}); set valid = [low, high] to choose what is kept"
        )
        values[faults] = np.nan
    with np.errstate(over="ignore"):
        values = values * (conversions[0] * (options.scale or 1)) + (
            conversions[1] + options.offset
        )
    low, high = options.valid or (-OVERLOAD, OVERLOAD)
    values[(values < max(low, -OVERLOAD)) | (values > min(high, OVERLOAD))] = np.nan
    return values


def note_gaps(gaps: int, total: int, label: str, context: Context) -> None:
    if gaps == total:
        raise InputError(f"{label}: no reading is left within [0, end]; check the data")
    if gaps:
        context.ledger.notes.append(
            f"{label}: {gaps:,} of {counted(total, 'reading')} missing or not finite, left out"
        )


def _given(pair: Any, sensors: Sensors, label: str) -> tuple[Array, Array]:
    wanted = "a file, or a pair (t, values[time, sensor])"
    if not (isinstance(pair, list) and len(pair) == 2):
        raise InputError(f"{label}: should be {wanted}, not {shown(pair)}")
    t, values = real_array(pair[0], 1, label, wanted), real_array(pair[1], 2, label, wanted)
    if values.shape != (t.size, len(sensors.names)):
        raise InputError(
            f"{label}: the values have the shape {values.shape}; {counted(t.size, 'time')} and "
            f"{counted(len(sensors.names), 'sensor')} call for {(t.size, len(sensors.names))}"
        )
    if not np.isfinite(t).all() or (np.diff(t) < 0).any():
        raise InputError(f"{label}: the times should be finite and never fall; sort them")
    return t, values


def _wanted_columns(options: schema.ReadingsFile, sensors: Sensors, label: str) -> list[Any]:
    """For each sensor, the name or number of its column."""
    columns, names = options.columns, sensors.names
    if columns is None or isinstance(columns, dict):
        for name in set(columns or ()) - set(names):
            hint = suggestion(name, names)
            raise InputError(f"{label}.columns: no sensor is named {shown(name)}; {hint}")
        return [(columns or {}).get(name, name) for name in names]
    if not isinstance(columns, list) or len(columns) != len(names):
        raise InputError(
            f"{label}.columns: should list a column for each of {counted(len(names), 'sensor')}, "
            f"in their order, or be a table of sensor = column; not {shown(columns)}"
        )
    return columns


def _read(
    path: Path, options: schema.ReadingsFile, sensors: Sensors, label: str, context: Context
) -> tuple[Array, Array, Array]:
    wanted = _wanted_columns(options, sensors, label)
    names = [name for name in wanted if isinstance(name, str)]
    table = open_table(path, options, names)
    count = len(wanted)
    if count == 1 and options.rate and table.may_be_one_column():
        raise InputError(
            f"{path}: the comma could be a decimal mark or separate two columns; "
            'set decimal = "," for the first or separator = "," for the second'
        )
    if options.columns is None and (not table.headings or table.has_own_order):
        wanted, options = _by_place(table, names, options)
    columns = [_find(table, each, label) for each in wanted]
    if len(set(columns)) < count:
        twice = next(column for column in columns if columns.count(column) > 1)
        raise InputError(
            f"{label}: {table.title(twice)} of {path} would serve two sensors; "
            "set columns to give each sensor its own"
        )
    scaled = bool(options.scale or options.offset)
    if scaled or not context.unit:
        _check_units(table, columns, sensors)
    t, values, timing = read_series(table, columns, options, label, context.time.end)
    _note_columns(table, [*columns, *timing], options)
    context.ledger.describe(table.description, table.notes)
    return t, values, np.transpose([conversion(table, each, context, scaled) for each in columns])


def _by_place(
    table: Table, names: list[str], options: schema.ReadingsFile
) -> tuple[list[Any], schema.ReadingsFile]:
    """The sensors' columns by position, and the options with the time's columns filled in. The
    names are returned instead if they all match, or if the number of columns does not."""
    everything, headings = range(table.width), table.headings
    if options.time is not None:
        given = as_list(options.time)
        timing = [table.find(each, "time") for each in given]
    elif headings and (named := [c for c in everything if is_named_time(headings, c)]):
        timing = named
    else:
        timing = leading_time(table)
        if options.rate and timing == [0] and kind_of(table.first_value(0)) != "stamp":
            timing = []
    columns = [column for column in everything if column not in timing]
    if len(columns) != len(names):
        columns = [column for column in columns if table.first_value(column)]
    if len(columns) != len(names):
        return list(names), options
    if options.time is None and not options.rate:
        options = options.model_copy(update={"time": [column + 1 for column in timing]})
    if headings and all(headings.matches(name) for name in names):
        return list(names), options
    table.notes.append(
        f"{table.path}: the columns have no names and are taken as "
        f"{'the time, then ' * bool(timing)}the sensors in their order; set columns if they are not"
    )
    return [column + 1 for column in columns], options


def _find(table: Table, wanted: Any, label: str) -> int:
    if table.headings and isinstance(wanted, str) and is_named_time(table.headings, 0):
        matches = table.headings.matches(wanted, temperature_scale)
        if len(matches) == 2 and matches[0] == 0:  # a sensor that is called t
            return matches[1]
    remedy = "say which column each sensor has, as in { file = ..., columns = [2, 3, 4] }"
    if not str(wanted).isascii():
        remedy += "; if a name is garbled, set the encoding of its file"
    return table.find(wanted, label, remedy, temperature_scale)


def _note_columns(table: Table, columns: list[int], options: schema.ReadingsFile) -> None:
    if not (headings := table.headings):
        return
    notes = table.notes
    spare = [c for c in sorted(set(range(table.width)) - set(columns)) if table.first_value(c)]
    timing = [column for column in spare if is_named_time(headings, column)]
    if options.rate and timing:
        notes.append(f"{table.path}: the times come from rate, not from {table.title(timing[0])}")
    others = [headings.names[column] or column + 1 for column in spare if column not in timing]
    if others and options.columns is None and options.time is None:
        notes.append(f"{table.path}: unused columns, whose names are no sensor's: {listed(others)}")


def _check_units(table: Table, columns: list[int], sensors: Sensors) -> None:
    """Refuse a mixture of temperature scales. The end of a sensor's own name is not a unit."""
    headings = table.headings
    units = {
        table.unit(column)
        for column, name in zip(columns, sensors.names, strict=True)
        if not (
            headings
            and headings.doubtful[column]
            and headings.names[column].casefold() == name.casefold()
        )
    }
    units = set(filter(temperature_scale, units))
    if len(set(map(temperature_scale, units))) > 1:
        raise InputError(
            f"{table.path}: the sensors have different units ({listed(sorted(units))}); "
            "convert them to one, or set units.temperature"
        )


def _resting_values(values: Array, sensors: Sensors, label: str) -> Array:
    if (silent := np.isnan(values).all(axis=0)).any():
        raise InputError(
            f"{label}: sensor {sensors.names[silent.argmax()]!r} has no reading in the period "
            "given as rest; lengthen the period or remove the sensor"
        )
    return np.nanmean(values, axis=0)
