"""The table [mesh]: the shape, its size, and what is stated of its panels."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from math import isclose
from typing import Any

from parcpm._case import schema
from parcpm._case.field import VARIABLES, Field, written
from parcpm._case.fields.formula import Formula
from parcpm._case.fields.kinds import constant
from parcpm._case.geometry import Mesh
from parcpm._case.validation import number
from parcpm._errors import InputError
from parcpm._readers.messages import shown
from parcpm._space.ranges import APART, Range
from parcpm._space.tensor import COORDINATES, LETTERS

_EXTENTS = {
    "plate": ("width", "height"),
    "rod": ("length",),
    "cylinder": ("radius", "height"),
    "block": ("width", "height", "depth"),
}
_ONLY_FOR = {"thickness": ("plate", "block"), "diameter": ("rod",), "inner": ("cylinder",)}
_THINNEST = 1e-6
"""The least wall of a tube, over its radius."""


def make_place(value: Any, label: str, constants: Mapping[str, float]) -> tuple[Field, float]:
    """A length or coordinate (a number or a formula of constants) as a field, and its value."""
    if not isinstance(value, str):
        return constant(number(value, label), label), float(value)
    formula = Formula(value, label, [*VARIABLES, *constants])
    if used := formula.names.intersection(VARIABLES):
        raise InputError(
            f"{label}: may not depend on {written(min(used))}; use numbers and constants"
        )
    return formula, number(float(formula(constants)), label)


def by_axis(values: list[int] | None, axes: int, label: str) -> tuple[int, ...] | None:
    """A number for each axis. One number has been repeated for all three, and a rod ignores y."""
    if values and (len(values) < axes or (axes < 3 == len(values) and len(set(values)) > 1)):
        raise InputError(f"{label}: should hold {axes} value(s), or be one number, not {values}")
    return tuple(values[:axes]) if values else None


def _positive(value: Any, label: str, constants: Mapping[str, float]) -> tuple[Field, float]:
    formula, length = make_place(value, label, constants)
    return formula, number(length, label, positive=True)


def _ends(
    table: schema.MeshKeys, label: str, constants: Mapping[str, float]
) -> dict[str, tuple[Field, Field]]:
    extents = _EXTENTS[table.shape]
    sizes = table.size if isinstance(table.size, list) else [table.size] * len(extents)
    is_thick = table.shape == "block" and table.thickness is not None
    sizes = [*sizes, table.thickness] if is_thick and len(sizes) == 2 else sizes
    if len(sizes) != len(extents):
        raise InputError(
            f"{label}.size: should hold {len(extents)} value(s), [{', '.join(extents)}] for a "
            f"{table.shape}, not {shown(sizes)}"
        )
    stops, size = zip(*(_positive(v, f"{label}.size", constants) for v in sizes), strict=True)
    starts = [constant(0.0, label)] * len(stops)
    if is_thick and not isclose(make_place(table.thickness, label, constants)[1], size[2]):
        raise InputError(
            f"{label}.thickness: is not the block's depth, {size[2]:g} in mesh.size; keep one"
        )
    if table.inner is not None:
        bore, radius = make_place(table.inner, f"{label}.inner", constants)
        if not (0 < radius < (1 - _THINNEST) * size[0] or radius == 0 == len(bore.names)):
            raise InputError(
                f"{label}.inner: is {radius:g}; the bore's radius lies between 0 and that of the "
                f"cylinder, {size[0]:g}"
            )
        starts[0] = bore
    return dict(zip(COORDINATES, zip(starts, stops, strict=True), strict=False))


def _surface(table: schema.MeshKeys, label: str, constants: Mapping[str, float]) -> Field | None:
    """A face's area per volume."""
    key, area = ("diameter", 4) if table.shape == "rod" else ("thickness", 1)
    if (given := getattr(table, key)) is None:
        return None
    length = _positive(given, f"{label}.{key}", constants)[1]
    text = given if isinstance(given, str) else repr(length)
    return Formula(f"{area}/({text})", f"{label}.{key}", constants)


def make_mesh(table: schema.MeshKeys | None, constants: Mapping[str, float], origin: str) -> Mesh:
    table, label = table or schema.MeshKeys.model_construct(), f"{origin}: mesh"
    for key, shapes in _ONLY_FOR.items():
        if getattr(table, key) is not None and table.shape not in shapes:
            raise InputError(
                f'{label}.{key}: is for mesh.shape = "{shapes[0]}", and this is a {table.shape}; '
                "leave it out"
            )
    surface, ends = _surface(table, label, constants), _ends(table, label, constants)
    space, n = LETTERS[: len(ends)], by_axis(table.n, len(ends), f"{label}.n")
    mesh = Mesh(n, table.closure, table.shape, ends, constants, surface=surface)
    breaks: tuple[tuple[Field, ...], ...] | None = None
    if table.breaks:
        for other in (v for v in LETTERS if v not in space and getattr(table.breaks, v)):
            raise InputError(
                f"{label}.breaks.{other}: a {table.shape} has no {other}; leave it out"
            )
        breaks = tuple(
            _breaks(getattr(table.breaks, v), whole, f"{label}.breaks.{v}", constants)
            for v, whole in zip(space, mesh.ranges.values(), strict=True)
        )
    elif "breaks" not in table.model_fields_set and (n or table.closure == "substitution"):
        breaks = ((),) * len(space)
    if table.closure == "substitution" and (breaks != ((), ()) or table.shape != "plate"):
        raise InputError(
            f'{label}.closure: "substitution" works on a plate of one panel only; leave it out'
        )
    return replace(mesh, breaks=breaks)


def _breaks(
    values: list[Any], whole: Range, label: str, constants: Mapping[str, float]
) -> tuple[Field, ...]:
    made = []
    for value in values:
        field, place = make_place(value, label, constants)
        named = f"{shown(value)} = {place:.9g}" if isinstance(value, str) else f"{place:.9g}"
        if not APART < whole.fractions(place) < 1 - APART:
            raise InputError(
                f"{label}: {named} is not inside the body, which runs from {whole.start:g} to "
                f"{whole.stop:g}; list only the breaks between its sides, in the unit of mesh.size"
            )
        field.label = f"{label}: {shown(value)}"
        made.append((place, named, field))
    made.sort(key=lambda each: each[0])
    for (first, named, _), (second, other, _) in pairwise(made):
        if second - first <= APART * whole.length:
            raise InputError(f"{label}: {named} and {other} are the same place; list it once")
    return tuple(field for *_, field in made)
