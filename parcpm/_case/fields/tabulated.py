"""Fields given as `{ file = ... }`: a series, a data sheet, a profile, a map, or a result."""

import os
import re
from pathlib import Path

import numpy as np

from parcpm._case import schema
from parcpm._case.context import Context, pixel_centres, resting
from parcpm._case.field import TEMPERATURE, Field
from parcpm._case.fields import kinds
from parcpm._case.fields.earlier import is_result, read_result_field
from parcpm._case.scales import conversion, scale_of
from parcpm._case.scatter import jitter_of
from parcpm._case.setup import Log
from parcpm._errors import InputError
from parcpm._readers import limits
from parcpm._readers.messages import counted, listed
from parcpm._readers.pictures.opening import open_stack
from parcpm._readers.sources.formats import Format, format_of
from parcpm._readers.sources.variables import list_variables
from parcpm._readers.tables.headings import Headings
from parcpm._readers.tables.opening import open_table
from parcpm._readers.tables.table import Table
from parcpm._readers.tables.time_columns import find_timing, leading_time
from parcpm._readers.tables.time_names import is_named_time, may_be_time
from parcpm._readers.tables.timeline import read_series
from parcpm._readers.values.cells import is_marked, marker_values
from parcpm._readers.values.faults import fault_codes
from parcpm._space.ranges import Range
from parcpm._space.tensor import COORDINATES, LETTERS
from parcpm._types import Array


def read_field(options: schema.FieldFile, key: str, context: Context, positive: bool) -> Field:
    label, written = context.label(key), options.file
    if os.path.isdir(context.ledger.locate(written)):
        written = os.path.join(written, "result.h5")
    path = context.ledger.find(written, label)
    form = format_of(path)
    if is_earlier := form == "hdf5" and is_result(path):
        field = read_result_field(path, options, key, context, positive)
    elif form in ("text", "workbook") or (form != "tiff" and _is_table(path, form, options)):
        names = [options.column] if isinstance(options.column, str) else []
        table = open_table(
            path,
            options,
            [*"xyz"[: max(2, len(context.mesh.size))], "value", key.split(".")[-1], *names],
        )
        field = _from_table(table, options, key, context, positive)
    else:
        field = _picture(path, options, label, context)
    for option in ("rest", "hold", "noise"):
        if getattr(options, option) and ("t" not in field.names or is_earlier):
            raise InputError(f"{label}.{option}: is for a table against the time; leave it out")
    context.ledger.record(written, path)
    return field


def _is_table(path: Path, form: Format, options: schema.FieldFile) -> bool:
    """Whether a binary file is meant as columns: it holds vectors alone, or the keys say so."""
    if form in ("npy", "hdf5"):
        return False
    is_said = (
        options.along or options.rate or options.time is not None or options.column is not None
    )
    return bool(is_said) or all(
        len(v.sizes) < 2 for v in list_variables(path, form, options.dataset)
    )


def _from_table(
    table: Table, options: schema.FieldFile, key: str, context: Context, positive: bool
) -> Field:
    label, headings = context.label(key), table.headings
    mesh = context.mesh
    ranges = dict(zip(LETTERS, mesh.tabulated, strict=False))
    axes = {v: table.find(v, label) for v in ranges if headings and headings.matches(v)}
    timed = headings and _has_times(headings, bool(axes))
    timed = timed or table.channel_times([]) is not None
    if options.along == "t" or options.rate or options.time is not None:
        return _series(table, options, key, context)
    if options.along == "T" or (
        not (options.along or axes) and _is_data_sheet(table, bool(timed), options, key, context)
    ):
        return _data_sheet(table, options, key, context)
    if timed and not axes:
        return _series(table, options, key, context)
    if options.along:
        axes = {options.along: axes.get(options.along, 0)}
    elif timed:
        raise InputError(
            f"{label}: {table.path} has columns for both time and place; set along to the one that "
            "the values follow, and give the dependence on the other as a formula in scale"
        )
    if "z" in axes and (len(axes) > 1 or "z" not in ranges):
        raise InputError(
            f"{label}: a table gives a block's values along z alone, or a map in x and y; set "
            "along, and give the dependence on the rest as a formula in scale"
        )
    if not axes:
        if table.width <= 2 or options.column is not None or (headings and not options.extent):
            raise InputError(
                f"{label}: {table.path} does not say what its values depend on; name its first "
                'column t, x or y, or set along = "t" or "T"; for a picture, set extent'
            )
        return _picture(table.path, options, label, context)
    column = _value_column(table, options, list(axes.values()), key, label)
    rows = table.read([*axes.values(), column]).numbers
    taken = f"{key} from {table.title(column)} along {' and '.join(axes)}"
    context.ledger.describe(f"{table.description}; {taken}", table.notes)
    rows = _without_gaps(rows, table.path, context)
    rows[:, -1] = _converted(rows[:, -1], table, column, options, context)
    for axis, places in zip(axes, rows.T, strict=False):
        _check_cover(places, axis, ranges[axis], table.path, label)
    if len(np.unique(rows[:, :-1], axis=0)) < len(rows):
        raise InputError(f"{label}: {table.path} gives some place twice; keep one row for each")
    if len(axes) == 2:
        return _map(rows, table.path, label, positive, ranges["x"].start)
    places, values = rows[np.argsort(rows[:, 0])].T
    return kinds.Curve(COORDINATES[LETTERS.index(min(axes))], places, values, label)


def _has_times(headings: Headings, has_places: bool) -> bool:
    times = [name for c, name in enumerate(headings.names) if is_named_time(headings, c)]
    if has_places:  # in a map of temperatures, T is the value and not a time
        return bool(set(times) - {"T"})
    return bool(times) or (headings.stems[0] == "T" and may_be_time(headings, 0))


def _value_column(
    table: Table, options: schema.FieldFile, taken: list[int], key: str, label: str
) -> int:
    if options.column is None:
        column = _only_values(table, taken, key, label)
    else:
        column = table.find(options.column, f"{label}.column")
    unit = table.unit(column).casefold()
    if key.endswith(".theta") and unit.startswith(("deg", "\u00b0")) and options.scale is None:
        raise InputError(f'{label}: {table.path} gives degrees; set scale = "pi/180" for radians')
    return column


def _only_values(table: Table, taken: list[int], key: str, label: str) -> int:
    free = [c for c in range(table.width) if c not in taken and table.first_value(c)]
    if len(free) > 1 and table.headings:
        named = table.headings.matches(key.split(".")[-1]) or table.headings.matches("value")
        free = named or free
    if not free:
        raise InputError(f"{label}: {table.path} has no column of values; add one")
    if len(free) > 1:
        raise InputError(
            f"{label}: in {table.path} the values could be {listed(map(table.title, free))}; "
            f"choose one, as in column = {free[0] + 1}"
        )
    return free[0]


def _series(table: Table, options: schema.FieldFile, key: str, context: Context) -> Field:
    label = context.label(key)
    if options.along == "t" and options.time is None and not options.rate and not table.headings:
        options = options.model_copy(
            update={"time": [column + 1 for column in leading_time(table)]}
        )
    timing = []
    if options.column is None and not options.rate:
        timing = find_timing(table, [], options, label).columns
    column = _value_column(table, options, timing, key, label)
    t, values, _ = read_series(table, [column], options, label, context.time.end)
    if key.endswith(".value") and (faults := fault_codes(values, known_only=True)).any():
        table.notes.append(
            f"{table.path}: {counted(int(faults.sum()), 'value')} such as {values[faults][0]:g} "
            "left out as a logger's code for a fault"
        )
        values[faults] = np.nan
    context.ledger.describe(table.description, table.notes)
    t, values = _without_gaps(np.column_stack([t, values]), table.path, context).T
    values = _converted(values, table, column, options, context)
    if options.rest:
        values = values - values[resting(t, options.rest, str(table.path))].mean()
    if options.hold and t[0] > 0:
        context.ledger.notes.append(
            f"{table.path}: starts at t = {t[0]:g}; its first value, {values[0]:g}, is held from 0"
        )
    _check_cover(t, "t", Range(0.0, context.time.end), table.path, label, options.hold)
    noise, name = jitter_of(t, values) if options.noise is None else options.noise, None
    if noise:
        name = f"column {column + 1} of {table.path.resolve()}"
        context.ledger.logs[name] = Log(t, noise)
        context.ledger.descriptions.append(f"{label}: has a noise of {noise:.2g}")
    return kinds.Curve("t", t, values, label, name)


def _converted(
    values: Array, table: Table, column: int, options: schema.FieldFile, context: Context
) -> Array:
    factor, offset = conversion(table, column, context, options.is_scaled)
    return factor * values + offset


def _temperature_column(table: Table) -> int | None:
    stems = table.headings.stems if table.headings else []
    named = (n for n, stem in enumerate(stems) if re.match(r"T$|(?i:temp(?!s$|o$))", stem))
    return next(named, next((n for n in range(table.width) if scale_of(table, n)), None))


def _is_data_sheet(
    table: Table, timed: bool, options: schema.FieldFile, key: str, context: Context
) -> bool:
    """Whether the heading says that the values follow the temperature. A bare T is the time, unless
    the case has a unit of temperature and the table is one of the material."""
    if options.extent or table.width < 2 or _temperature_column(table) != 0:
        return False
    if not (timed and table.headings and table.headings.names[0] == "T"):
        return not timed and not key.endswith((".value", ".initial"))
    if key.startswith(("material.", "truth.")) and context.unit:
        return True
    if not key.endswith(".value"):
        table.notes.append(
            f'{table.path}: its column T is taken as the time; set along = "T" for the temperature'
        )
    return False


def _data_sheet(table: Table, options: schema.FieldFile, key: str, context: Context) -> Field:
    """A quantity against the temperature. Whether it covers the run is known only afterwards."""
    label, along = context.label(key), _temperature_column(table) or 0
    column = _value_column(table, options, [along], key, label)
    rows = table.read([along, column]).numbers
    taken = f"{key} from {table.title(column)} along the temperature in {table.title(along)}"
    context.ledger.describe(f"{table.description}; {taken}", table.notes)
    rows = _without_gaps(rows, table.path, context)
    temperatures, values = rows[np.argsort(rows[:, 0])].T
    if (twice := temperatures[1:][np.diff(temperatures) == 0]).size:
        raise InputError(
            f"{label}: {table.path} gives T = {twice[0]:g} twice; for a jump, let the two rows "
            "differ by a degree or so"
        )
    if (scale := scale_of(table, along)) and not context.unit:
        context.ledger.notes.append(
            f"{table.path}: the case's temperatures are taken to be in {scale.upper()} too; "
            "set units.temperature if they are not"
        )
    factor, offset = conversion(table, along, context)
    return kinds.Curve(TEMPERATURE, factor * temperatures + offset, values, label)


def _without_gaps(rows: Array, path: Path, context: Context) -> Array:
    gaps = np.isnan(rows).any(axis=1)
    if len(rows) - gaps.sum() < 2:
        raise InputError(f"{path}: fewer than two rows hold a value; a table needs at least two")
    if gaps.any():
        context.ledger.notes.append(f"{path}: {counted(int(gaps.sum()), 'row')} with gaps left out")
    return rows[~gaps]


def _check_cover(
    places: Array, axis: str, needed: Range, path: Path, label: str, held: bool = False
) -> None:
    """Refuse a table that stops too far short of an end of its axis. The allowance is one spacing
    or a tenth of the axis: the smaller of the two in time, and the larger in space."""
    places, (start, stop), length = np.unique(places), needed, needed.length
    spacing = float(np.median(np.diff(places))) if places.size > 1 else 0.0
    reach = 1.001 * (min(spacing, length / 10) if axis == "t" else max(spacing, length / 10))
    late = places[0] > start + reach and not held
    if late or places[-1] < stop - reach:
        hold = ". To hold its first value back to t = 0, set hold = true" * bool(
            late and axis == "t"
        )
        raise InputError(
            f"{label}: {path} covers {axis} from {places[0]:g} to {places[-1]:g}, but the case "
            f"needs {start:g} to {stop:g}; add rows for the rest, or check the unit{hold}"
        )
    if axis != "t" and np.count_nonzero((places > start) & (places <= stop)) == 0 < places.size - 3:
        raise InputError(f"{label}: no {axis} of {path} lies on the plate; check the unit")


def _map(table: Array, path: Path, label: str, positive: bool, inner: float) -> Field:
    x, y, values = table.T
    (xs, columns), (ys, rows) = np.unique(x, return_inverse=True), np.unique(y, return_inverse=True)
    if xs.size * ys.size == values.size:
        grid = np.empty((ys.size, xs.size))
        grid[rows, columns] = values
        return kinds.on_grid(xs, ys, grid, label, positive, inner)
    if values.size > limits.SCATTERED_POINTS or np.linalg.matrix_rank(np.corrcoef(x, y), 1e-9) < 2:
        raise InputError(
            f"{label}: the points of {path} lie on one line or are more than "
            f"{limits.SCATTERED_POINTS:,}; give the values on a grid"
        )
    return kinds.Scattered(x, y, values, label)


def _picture(path: Path, options: schema.FieldFile, label: str, context: Context) -> Field:
    stack = open_stack(path, options)
    picture = stack.picture(f"{label}: {path}")
    marked = is_marked(picture, marker_values(options.missing, stack.dtype))
    if (gaps := np.argwhere(marked | ~np.isfinite(picture))).size:
        raise InputError(
            f"{label}: {path} has no value in row {gaps[0, 0] + 1}, column {gaps[0, 1] + 1}; "
            "fill the gaps, or give rows of x, y and value"
        )
    rows, columns = picture.shape
    extent = context.edges_of(options.extent, f"{label}.extent")
    pixels = pixel_centres(rows, columns, extent or context.mesh.picture)
    if extent:
        starts, stops = np.transpose([*map(Range.fractions, context.mesh.picture, extent)])
        if starts.max() > 0.1 or stops.min() < 0.9:
            raise InputError(f"{label}.extent: does not cover the plate; check it and its unit")
    else:
        context.ledger.notes.append(f"{path}: taken as a picture of the plate, with row 0 on top")
    notes = [f"{path}: {note}" for note in stack.notes]
    context.ledger.describe(f"{path}: {stack.form}; a picture of {rows} x {columns}", notes)
    return kinds.Gridded(pixels.x, pixels.y[::-1], picture[::-1], kinds.linear_weights, label)
