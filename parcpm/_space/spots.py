"""A field's means over discs, as a detector or a glued pad reads them."""

from collections.abc import Sequence
from copy import copy
from math import prod

import numpy as np

from parcpm._space.grid import Axis, Grid
from parcpm._space.quadrature import gauss
from parcpm._space.sampling import AtSensors
from parcpm._space.tensor import LETTERS
from parcpm._types import Array

_STEP = 1e-6
"""The move of a disc for a central difference, relative to the length of the axis."""
_MORE_POINTS = 12
"""How many more points than the axis's highest degree each piece of a disc gets."""


def _rule(axis: Axis, low: float, high: float, cuts: Sequence[float] | Array) -> Array:
    """Points and weights on the part of an interval that lies on the axis. They crowd at the ends
    of each piece, where a disc's width goes like a square root."""
    low, high = np.clip([low, high], *axis.range)
    ends = np.unique(np.clip(np.r_[low, high, cuts, axis.ends], low, high))
    angles, weights = gauss(np.array([0, np.pi]), max(axis.degrees) + _MORE_POINTS)
    halves = np.diff(ends)[:, None] / 2
    points = ends[:-1, None] + halves * (1 - np.cos(angles))
    return np.reshape([points, halves * np.sin(angles) * weights], (2, -1))


def _half_chords(radius: float, distances: Array) -> Array:
    return np.sqrt(np.maximum((radius - distances) * (radius + distances), 0))


def _along_a_line(axis: Axis, centre: float, radius: float) -> Array:
    """The disc's integrals of the nodes' polynomials, where those are level across the axis."""
    points, weights = _rule(axis, centre - radius, centre + radius, ())
    return weights * _half_chords(radius, points - centre) @ axis.interpolation(points)


def _across_rings(axis: Axis, centre: float, radius: float) -> Array:
    """Likewise on a cylinder's end, with the disc's centre so far from the axis."""
    centre = abs(centre)
    r, weights = _rule(axis, centre - radius, centre + radius, [radius - centre])
    cosines = (r * r + centre**2 - radius**2) / np.maximum(2 * r * centre, 1e-200)
    return weights * r * np.arccos(np.clip(cosines, -1, 1)) @ axis.interpolation(r)


def _in_a_plane(axes: Sequence[Axis], centre: Array, radius: float) -> Array:
    """Likewise on two axes. Each chord along the second is integrated exactly."""
    (first, second), (a, b) = axes, centre
    crossings = _half_chords(radius, np.array(second.ends) - b)
    points, weights = _rule(first, a - radius, a + radius, np.r_[a - crossings, a + crossings])
    half = _half_chords(radius, points - a)
    return second.integrals(b - half, b + half).T * weights @ first.interpolation(points)


def _footprint(grid: Grid, centre: Array, radius: float, across: int) -> Array:
    """The nodes' weights in the mean over the part of a disc that lies on the body."""
    within = [number for number in range(len(grid.axes)) if number != across]
    axes, place = [grid.axes[number] for number in within], centre[within]
    if len(axes) == 2:
        weights = _in_a_plane(axes, place, radius)
    else:
        weights = (_across_rings if axes[0].radial else _along_a_line)(axes[0], place[0], radius)
    if not weights.any():  # a point, or a disc that has strayed off the body
        rows = [axis.sampling(each[None])[0] for axis, each in zip(axes, place, strict=True)]
        weights = rows[0] if len(rows) == 1 else np.outer(*rows[::-1])
    if across < len(grid.axes):
        line = grid.axes[across].sampling(centre[across, None])[0]
        weights = np.moveaxis(np.multiply.outer(line, weights), 0, -1 - across)
    return weights.ravel() / weights.sum()


class Spots(AtSensors):
    """Sensors that read the mean over discs of some `radii`, each in the plane `across` an axis.
    On a plate or a rod that is z."""

    def __init__(
        self, grid: Grid, coordinates: Sequence[Array], radii: Array, across: Array, along: str = ""
    ) -> None:
        from scipy.sparse import csr_array, vstack

        self.grid, self.size, self._shape = grid, len(across), grid.shape
        self.key = np.r_[np.ravel(coordinates), radii].tobytes(), along
        move = np.zeros(len(coordinates))
        if along:
            move[LETTERS.index(along)] = step = _STEP * grid.axes[LETTERS.index(along)].length

        def row(centre: Array, radius: float, axis: int) -> Array:
            found = _footprint(grid, centre + move, radius, axis)
            if along:
                found = (found - _footprint(grid, centre - move, radius, axis)) / (2 * step)
            return found[None]

        rows = map(row, np.transpose(coordinates), np.resize(np.abs(radii), self.size), across)
        self._matrix = csr_array(vstack([*map(csr_array, rows)]))

    def on_rows(self, rows: slice) -> "Spots":
        part, width, numbers = copy(self), prod(self._shape[1:]), range(self._shape[0])[rows]
        part._shape = len(numbers), *self._shape[1:]
        part._matrix = self._matrix[:, numbers.start * width : numbers.stop * width]
        return part

    def __call__(self, fields: Array) -> Array:
        return (self._matrix @ fields.reshape(len(fields), prod(self._shape)).T).T

    def spread(self, values: Array) -> Array:
        return (self._matrix.T @ values.T).T.reshape(len(values), *self._shape)

    def footprints(self, sensors: Array) -> Array:
        return self._matrix[sensors].toarray().reshape(len(sensors), *self._shape)
