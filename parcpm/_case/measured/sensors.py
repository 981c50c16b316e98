"""Where the sensors are."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from parcpm._case import schema
from parcpm._case.context import Context, real_array
from parcpm._case.setup import Sensors
from parcpm._case.validation import validate
from parcpm._errors import InputError
from parcpm._readers.headings import name_in
from parcpm._readers.messages import counted, shown
from parcpm._readers.table import Table
from parcpm._types import Array

_NAME_COLUMNS = ("name", "sensor", "sensor name", "label", "id", "channel")
_NOISE_COLUMNS = ("noise", "sigma", "std")
_ROUNDING = 1e-6
"""How far off the plate, as a part of its size, a sensor on an edge may be written."""


def make_sensors(value: Any, label: str, context: Context) -> tuple[Sensors, Array | None]:
    """The sensors, and their noise levels if their file has a column of them."""
    value = {"file": value} if isinstance(value, str) else value
    if isinstance(value, dict) and isinstance(value.get("file"), str):
        return _read(validate(schema.SensorFile, value, f"{label}."), label, context)
    wanted = "a file, a list of [x, y], or a table of name = [x, y]"
    points = real_array(
        list(value.values()) if isinstance(value, dict) else value, 2, label, wanted
    )
    if points.shape[1] != 2:
        raise InputError(f"{label}: should be {wanted}, not rows of {points.shape[1]} numbers")
    names = list(value) if isinstance(value, dict) else _numbered(len(points))
    return _checked([name.strip() for name in names], points, [label] * len(names), context), None


def _numbered(count: int) -> list[str]:
    return [f"s{number}" for number in range(1, count + 1)]


def _read(options: schema.SensorFile, label: str, context: Context) -> tuple[Sensors, Array | None]:
    path = context.ledger.find(options.file, label)
    table = Table(path, options, ["x", "y", *_NAME_COLUMNS])
    remedy = "begin the file with the line name,x,y"
    x, y = (table.find(axis, label, remedy) for axis in "xy")
    headings = table.headings
    assert headings
    if len({headings.units[x], headings.units[y]} - {""}) > 1:
        raise InputError(f"{path}: x and y have different units; use that of mesh.size for both")
    noise = [column for name in _NOISE_COLUMNS for column in headings.matches(name)][:1]
    naming = [column for name in _NAME_COLUMNS for column in headings.matches(name)][:1]
    if not naming and 0 not in (x, y, *noise):
        naming = [0]
    read = table.read([x, y, *noise], naming)
    names = [name_in(cell) for cell in read.texts[0]] if naming else _numbered(len(read.lines))
    places = [table.place(line) for line in read.lines]
    sensors = _checked(names, read.numbers[:, :2] * (options.scale or 1), places, context)
    context.ledger.record(options.file, path)
    context.ledger.describe(f"{table.description}; {counted(len(names), 'sensor')}", table.notes)
    if noise and (bad := np.flatnonzero(~(read.numbers[:, 2] > 0))).size:
        raise InputError(f"{places[bad[0]]}: the noise should be a number greater than 0")
    return sensors, read.numbers[:, 2] if noise else None


def _checked(names: list[str], points: Array, places: Sequence[str], context: Context) -> Sensors:
    size = np.array(context.mesh.size)
    on_plate = (np.abs(points / size - 0.5) <= 0.5 + _ROUNDING).all(axis=1)
    seen = set()
    for name, (x, y), inside, place in zip(names, points, on_plate, places, strict=True):
        if not name or len(name) > 200 or not "".join(name.split(" ")).isprintable():
            raise InputError(
                f"{place}: {shown(name)} cannot name a sensor; use 1 to 200 printable characters"
            )
        if name in seen:
            raise InputError(f"{place}: a second sensor is named {name!r}; rename one")
        seen.add(name)
        if not np.isfinite([x, y]).all():
            raise InputError(f"{place}: sensor {name!r} lacks a finite x or y; give both")
        if not inside:
            raise InputError(
                f"{place}: sensor {name!r} at ({x:.9g}, {y:.9g}) lies outside the plate "
                f"[0, {size[0]:g}] x [0, {size[1]:g}]; correct it or mesh.size, or convert "
                "units with sensors = { file = ..., scale = 0.001 }"
            )
    if len(names) > 2 and (points <= 0.01 * size).all():
        context.ledger.notes.append(
            f"{places[0]}: all sensors lie in one corner of the plate; check their unit of length"
        )
    x, y = np.clip(points, 0, size).T
    return Sensors(tuple(names), x.copy(), y.copy())
