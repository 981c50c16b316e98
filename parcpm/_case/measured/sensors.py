"""Where the sensors are."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from parcpm._case import schema
from parcpm._case.context import Context, real_array
from parcpm._case.field import Field
from parcpm._case.geometry import Sensors
from parcpm._case.mesh import make_place
from parcpm._case.validation import validate
from parcpm._errors import InputError
from parcpm._readers.messages import counted, shown
from parcpm._readers.sources.encodings import WESTERN, is_garbled, other_spellings
from parcpm._readers.tables.headings import name_in
from parcpm._readers.tables.opening import open_table
from parcpm._readers.tables.table import Table
from parcpm._space.tensor import LETTERS
from parcpm._types import Array

_NAME_COLUMNS = ("name", "sensor", "sensor name", "label", "id", "channel")
_NOISE_COLUMNS = ("noise", "sigma", "std")
_ROUNDING = 1e-6
"""How far off the plate a sensor on an edge may be written, as a fraction of the plate's size."""


def make_sensors(
    value: Any, label: str, context: Context, code_page: str | None
) -> tuple[Sensors, Array | None]:
    """The sensors, and their noise levels if their file has a column of them.

    `code_page` is the readings' `encoding`. It is also used for a sensor file that is not Unicode.
    """
    value = {"file": value} if isinstance(value, str) else value
    if isinstance(value, dict) and isinstance(value.get("file"), str):
        return _read(validate(schema.SensorFile, value, f"{label}."), label, context, code_page)
    rod = context.mesh.shape == "rod"
    place = "x" if rod else f"[{', '.join(LETTERS[: len(context.mesh.size)])}]"
    wanted = f"a file, a list of {place}, or a table of name = {place}"
    rows = list(value.values()) if isinstance(value, dict) else value
    if rod and isinstance(rows, list | np.ndarray) and np.shape(rows[:1]) in ((1,), (1, 1)):
        rows = [row if isinstance(row, list | np.ndarray) else [row] for row in rows]
    formulas: dict[tuple[int, int], Field] = {}

    def placed(cell: Any, axis: int, number: int) -> Any:
        if isinstance(cell, str):
            formulas[axis, number], cell = make_place(cell, label, context.constants)
        return cell

    if isinstance(rows, list) and all(isinstance(row, list) for row in rows):
        rows = [[placed(cell, a, n) for a, cell in enumerate(row)] for n, row in enumerate(rows)]
    points = real_array(rows, 2, label, wanted)
    points = _on_the_front(points, label, context)
    if points.shape[1] != len(context.mesh.size):
        raise InputError(f"{label}: should be {wanted}, not rows of {points.shape[1]} numbers")
    names = list(value) if isinstance(value, dict) else _numbered(len(points))
    sensors = _checked([name.strip() for name in names], points, [label] * len(names), context)
    return replace(sensors, formulas=formulas), None


def _on_the_front(points: Array, label: str, context: Context) -> Array:
    """A plate that has been made a block keeps its sensors."""
    if not (context.mesh.surface and len(context.mesh.size) == 3 and points.shape[1] == 2):
        return points
    context.ledger.notes.append(f"{label}: have no z, and are taken to lie on the front")
    return np.pad(points, [(0, 0), (0, 1)])


def _numbered(count: int) -> list[str]:
    return [f"s{number}" for number in range(1, count + 1)]


def _read(
    options: schema.SensorFile, label: str, context: Context, code_page: str | None
) -> tuple[Sensors, Array | None]:
    path = context.ledger.find(options.file, label)
    axes = LETTERS[: len(context.mesh.size)]
    wanted = ["x", "y", *axes[2:], *_NAME_COLUMNS]
    table = open_table(path, options, wanted, is_list=True)
    if table.guessed_encoding and code_page and not code_page.casefold().startswith("utf"):
        table = open_table(path, options.model_copy(update={"encoding": code_page}), wanted, True)
    remedy = f"begin the file with the line name,{','.join(axes)}"
    if context.mesh.surface and table.headings and not table.headings.matches("z"):
        axes = axes[:2]
    columns = [table.find(axis, label, remedy) for axis in axes]
    headings = table.headings
    assert headings
    if len({table.unit(column) for column in columns} - {""}) > 1:
        raise InputError(f"{path}: the coordinates have different units; use that of mesh.size")
    noise = [column for name in _NOISE_COLUMNS for column in headings.matches(name)][:1]
    naming = [column for name in _NAME_COLUMNS for column in headings.matches(name)][:1]
    if not naming and 0 not in (*columns, *noise):
        naming = [0]
    read = table.read([*columns, *noise], naming)
    names = [name_in(cell) for cell in read.texts[0]] if naming else _numbered(len(read.lines))
    _check_spelling(table, names, label)
    places = [table.place(line) for line in read.lines]
    points = _on_the_front(read.numbers[:, : len(axes)] * (options.scale or 1), label, context)
    sensors = _checked(names, points, places, context)
    context.ledger.record(options.file, path)
    context.ledger.describe(f"{table.description}; {counted(len(names), 'sensor')}", table.notes)
    if noise and (bad := np.flatnonzero(~(read.numbers[:, -1] > 0))).size:
        raise InputError(f"{places[bad[0]]}: the noise should be a number greater than 0")
    return sensors, read.numbers[:, -1] if noise else None


def _check_spelling(table: Table, names: list[str], label: str) -> None:
    """Refuse names that look garbled, or note which encoding was guessed for the names."""
    foreign = [name for name in names if not name.isascii()]
    if not (table.guessed_encoding and foreign):
        return
    garbled = next(filter(is_garbled, foreign), None)
    if garbled and table.guessed_encoding == WESTERN:
        raise InputError(
            f"{table.path}: the name {shown(garbled)} is in an unknown code page; set encoding, as "
            f'in {label} = {{ file = ..., encoding = "cp1251" }}: '
            f"{', '.join([*other_spellings(garbled), f'or {WESTERN} to keep it'])}"
        )
    table.notes.append(
        f"{table.path}: names such as {shown(foreign[0])} are read as {table.guessed_encoding}; "
        "set encoding if they look wrong"
    )


def _checked(names: list[str], points: Array, places: Sequence[str], context: Context) -> Sensors:
    starts, size = np.transpose([*context.mesh.ranges.values()])
    on_plate = (np.abs(points - np.clip(points, starts, size)) <= _ROUNDING * size).all(axis=1)
    seen = set()
    for name, point, inside, place in zip(names, points, on_plate, places, strict=True):
        if not name or len(name) > 200 or not "".join(name.split(" ")).isprintable():
            raise InputError(
                f"{place}: {shown(name)} cannot name a sensor; use 1 to 200 printable characters"
            )
        if name in seen:
            raise InputError(f"{place}: a second sensor is named {name!r}; rename one")
        seen.add(name)
        if not np.isfinite(point).all():
            raise InputError(f"{place}: sensor {name!r} lacks a finite coordinate; give them all")
        if not inside:
            at, plate = (
                ", ".join(f"{z:.9g}" for z in point),
                " x ".join(f"[{a:g}, {b:g}]" for a, b in context.mesh.ranges.values()),
            )
            raise InputError(
                f"{place}: sensor {name!r} at ({at}) lies outside the {context.mesh.shape} "
                f"{plate}; correct it or mesh.size, or convert "
                "units with sensors = { file = ..., scale = 0.001 }"
            )
    if len(names) > 2 and (points <= 0.01 * size).all():
        context.ledger.notes.append(
            f"{places[0]}: all sensors lie in one corner of the plate; check their unit of length"
        )
    x, y, *z = np.pad(np.clip(points, starts, size), [(0, 0), (0, int(len(size) == 1))]).T.copy()
    return Sensors(x, y, names=tuple(names)).placed([x, y, *z])
