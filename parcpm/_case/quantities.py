"""From what the user wrote for a quantity to a field."""

import math
from typing import Any

import numpy as np

from parcpm._case import fields
from parcpm._case.context import Context, real_array
from parcpm._case.formula import VARIABLES, Formula
from parcpm._case.setup import Field
from parcpm._case.validation import number
from parcpm._errors import InputError


def make_field(value: Any, key: str, context: Context, positive: bool = False) -> Field:
    """`positive` keeps the interpolant of positive nodal values positive between the nodes."""
    label = context.label(key)
    if isinstance(value, str):
        formula = Formula(value, label, [*VARIABLES, *context.constants])
        if not formula.names and not math.isfinite(result := formula({})):
            raise InputError(f"{label}: the formula gives {result}; it must be finite")
        return formula
    if isinstance(value, int | float):
        return fields.constant(number(value, label), label)
    if callable(value):
        return fields.Function(value, label, VARIABLES)
    values = real_array(value, 2, label, "a number, a formula in quotes or { file = ... }")
    if min(values.shape) < 2 or not np.isfinite(values).all():
        raise InputError(f"{label}: the array should hold a finite value for every node, as [y, x]")
    x = fields.chebyshev_nodes(values.shape[1] - 1, context.mesh.size[0])
    y = fields.chebyshev_nodes(values.shape[0] - 1, context.mesh.size[1])
    grid = fields.PositiveGrid if positive else fields.Grid
    return grid(x, y, values, fields.polynomial_weights, label)
