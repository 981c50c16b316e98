"""Work along the axes of arrays [..., z, y, x], for a body with any number of them.

Axis 0 is x, and so the last of an array. Whatever is given for each axis is in that order.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from math import prod

import numpy as np

from parcpm._types import Array, Scalars

DEPTH = "the depth"
"""The variable that a block's formulas write as z. A constant of that name goes before it."""
COORDINATES, LETTERS = ("x", "y", DEPTH), "xyz"
Space = tuple[str, ...]
"""A body's coordinates."""


def lying(variable: str, points: Scalars, space: Space) -> Array:
    """A variable's points along its own axis, among the coordinates `space`; t comes before all."""
    order = ("t",) * (variable == "t") + space[::-1]
    return np.reshape(points, [-1 if each == variable else 1 for each in order])


def outer(lines: Sequence[Array]) -> Array:
    """The field that is the product of a line along each axis."""
    return reduce(np.multiply.outer, lines[::-1])


def dot(first: Iterable[Scalars], second: Iterable[Scalars]) -> Array:
    """The inner product of two vector fields, which are given by their components."""
    return np.asarray(reduce(np.add, map(np.multiply, first, second)))


def compact(fields: Scalars) -> Array:
    """A view of broadcast fields with a length of 1 wherever they repeat one value."""
    fields = np.asarray(fields)
    return fields[tuple(slice(None if step or not fields.size else 1) for step in fields.strides)]


def lines_of(fields: Array, axis: int) -> Array:
    """A view in which that axis has changed places with x. It is its own inverse."""
    return fields.swapaxes(-1 - axis, -1)


def along(matrix: Array, fields: Array, axis: int) -> Array:
    """Apply matrix[to, from] along one axis."""
    place = fields.ndim - 1 - axis
    before, size, after = fields.shape[:place], fields.shape[place], fields.shape[place + 1 :]
    if axis:
        product = matrix @ fields.reshape(*before, size, prod(after))
    else:
        product = fields.reshape(prod(before), size) @ matrix.T
    return product.reshape(*before, len(matrix), *after)


def along_each(matrices: Sequence[Array], fields: Array) -> Array:
    for axis, matrix in enumerate(matrices):
        fields = along(matrix, fields, axis)
    return fields


def expanded(series: Array, factors: Sequence[Array]) -> Array:
    """Turn the last axes of an array from modes into points, by factors[mode, point] in the order
    of the array."""
    for number, factor in enumerate(factors, 1):
        series = along(factor.T, series, len(factors) - number)
    return series


def at_points(matrices: Sequence[Array], fields: Array) -> Array:
    """[..., point]: fields at scattered points, from each axis's matrix[point, node]."""
    values = along(matrices[0], fields, 0)
    for matrix in matrices[1:]:
        values = np.einsum("...jp,pj->...p", values, matrix)
    return values
