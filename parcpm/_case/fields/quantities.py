"""Turning what the user wrote for a quantity into a field."""

import re
from typing import Any

import numpy as np

from parcpm._case import schema
from parcpm._case.context import Context, real_array
from parcpm._case.field import Field
from parcpm._case.fields import kinds
from parcpm._case.fields.composed import composed
from parcpm._case.fields.formula import Formula
from parcpm._case.fields.scaled import PerVolume, Scaled
from parcpm._case.validation import number, validate
from parcpm._errors import InputError
from parcpm._readers.messages import shown
from parcpm._space.grid import Axis


def make_field(
    value: Any, key: str, context: Context, positive: bool = False, times: Field | None = None
) -> Field:
    """The field for a number, formula, file, function or array. `positive` keeps the interpolant of
    positive nodal values positive between the nodes. It is multiplied by any formula `times`."""
    field = _plain(value, key, context, positive)
    return composed(PerVolume(times, field) if times else field, context.functions)


def _plain(value: Any, key: str, context: Context, positive: bool = False) -> Field:
    label = context.label(key)
    if isinstance(value, str):
        if re.search(r"\.(csv|tsv|txt|dat|lvm|xlsx|npy|h5|tiff?)$", value, re.IGNORECASE):
            raise InputError(f"{label}: a file is given as {{ file = {shown(value)} }}")
        functions = {name: each.variables for name, each in context.functions.items()}
        known = [*context.variables, *context.constants, *functions]
        formula = Formula(value, label, known, functions)
        if context.mesh.shape == "rod" and "y" in formula.names:
            raise InputError(f"{label}: a rod has no y. Use x and t, or another mesh.shape")
        if not formula.names and not np.isfinite(result := formula({})):
            raise InputError(f"{label}: the formula gives {result}; it must be finite")
        return formula
    if isinstance(value, int | float):
        return kinds.constant(number(value, label), label)
    if isinstance(value, dict):
        return _from_file(value, key, context, positive)
    if callable(value):
        return kinds.Function(value, label, context.constants, context.variables)
    axes = 3 if context.mesh.shape == "block" and isinstance(value, np.ndarray) else 2
    wanted = "a number, a formula in quotes or { file = ... }"
    values = real_array(value, min(axes, max(2, getattr(value, "ndim", 2))), label, wanted)
    if min(values.shape) < 2 or not np.isfinite(values).all():
        raise InputError(f"{label}: the array should hold a finite value for every node, as [y, x]")
    if values.ndim == 3:
        sides = zip(context.mesh.ranges.values(), values.shape[::-1], strict=True)
        panels = [Axis(ends, (size - 1,)) for ends, size in sides]
        return kinds.Panelled(panels, values.astype(float), label, jumps=False)
    pairs = zip(values.shape[::-1], context.mesh.picture, strict=True)
    x, y = (Axis(ends, (size - 1,)).nodes for size, ends in pairs)
    return kinds.on_grid(x, y, values, label, positive, x[0])


def _from_file(table: dict[str, Any], key: str, context: Context, positive: bool) -> Field:
    from parcpm._case.fields.tabulated import read_field  # most cases start faster without it

    options = validate(schema.FieldFile, table, context.label(f"{key}."))
    field = read_field(options, key, context, positive)
    if not options.is_scaled:
        return field
    scale = _plain(1.0 if options.scale is None else options.scale, f"{key}.scale", context)
    return Scaled(field, scale, 0.0 if options.rest else options.offset)
