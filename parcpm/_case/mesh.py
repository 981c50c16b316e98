"""The table [mesh]: the shape, its size, and what is stated of its panels."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

from parcpm._case import schema
from parcpm._case.fields.edges import APART
from parcpm._case.fields.formula import Formula
from parcpm._case.fields.kinds import constant
from parcpm._case.setup import VARIABLES, Field, Mesh, written
from parcpm._case.validation import number
from parcpm._errors import InputError
from parcpm._readers.messages import shown
from parcpm._space.tensor import LETTERS

_EXTENTS = {
    "plate": ("width", "height"),
    "rod": ("length",),
    "cylinder": ("radius", "height"),
    "block": ("width", "height", "depth"),
}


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


def make_mesh(table: schema.MeshKeys | None, constants: Mapping[str, float], origin: str) -> Mesh:
    table, label = table or schema.MeshKeys.model_construct(), f"{origin}: mesh"
    extents = _EXTENTS[table.shape]
    space = LETTERS[: len(extents)]
    sizes = table.size if isinstance(table.size, list) else [table.size] * len(space)
    if len(sizes) != len(space):
        raise InputError(
            f"{label}.size: should hold {len(space)} value(s), [{', '.join(extents)}] for a "
            f"{table.shape}, not {shown(sizes)}"
        )
    lengths, size = zip(*(make_place(v, f"{label}.size", constants) for v in sizes), strict=True)
    number(min(size), f"{label}.size", positive=True)
    n = by_axis(table.n, len(space), f"{label}.n")
    breaks: tuple[tuple[Field, ...], ...] | None = None
    if table.breaks:
        for other in (v for v in LETTERS if v not in space and getattr(table.breaks, v)):
            raise InputError(
                f"{label}.breaks.{other}: a {table.shape} has no {other}; leave it out"
            )
        breaks = tuple(
            _breaks(getattr(table.breaks, v), length, f"{label}.breaks.{v}", constants)
            for v, length in zip(space, size, strict=True)
        )
    elif "breaks" not in table.model_fields_set and (n or table.closure == "substitution"):
        breaks = ((),) * len(space)
    if table.closure == "substitution" and (breaks != ((), ()) or table.shape != "plate"):
        raise InputError(
            f'{label}.closure: "substitution" works on a plate of one panel only; leave it out'
        )
    return Mesh(size, n, table.closure, table.shape, lengths, breaks)


def _breaks(
    values: list[Any], length: float, label: str, constants: Mapping[str, float]
) -> tuple[Field, ...]:
    made = []
    for value in values:
        field, place = make_place(value, label, constants)
        named = f"{shown(value)} = {place:.9g}" if isinstance(value, str) else f"{place:.9g}"
        if not APART < place / length < 1 - APART:
            raise InputError(
                f"{label}: {named} is not inside the body, which runs from 0 to {length:g}; "
                "list only the breaks between its sides, in the unit of mesh.size"
            )
        field.label = f"{label}: {shown(value)}"
        made.append((place, named, field))
    made.sort(key=lambda each: each[0])
    for (first, named, _), (second, other, _) in pairwise(made):
        if second - first <= APART * length:
            raise InputError(f"{label}: {named} and {other} are the same place; list it once")
    return tuple(field for *_, field in made)
