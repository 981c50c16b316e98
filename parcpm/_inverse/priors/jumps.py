"""The sharp prior: the total variation of some functions' series over their cells.

The cells of a function of time are its values. With the jumps d of a group's fields across a face,
the face adds strength * length * |d| to minus the logarithm of the density. Lengths are relative to
a cell of the mean size. A step costs no more than a ramp of its height, and the problem stays
convex.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from parcpm._heat.mesh.discretisation import Edges
from parcpm._inverse.algebra.symmetric import Symmetric
from parcpm._inverse.bases import Piecewise
from parcpm._inverse.unknowns import Unknown
from parcpm._space.tensor import outer
from parcpm._types import Array


@dataclass(frozen=True, eq=False)
class Faces:
    """The faces between neighbouring cells: first those normal to x, and so on."""

    widths: list[Array]
    """The cells' widths along each axis, relative to their mean."""
    before: Array
    after: Array
    """`before` and `after` are the numbers of the two cells that each face separates."""
    lengths: Array

    @staticmethod
    def of(cells: Edges) -> "Faces":
        widths = [np.diff(edges) * (len(edges) - 1) for edges in cells]
        areas, parts = outer(widths), []
        numbers = np.arange(areas.size).reshape(areas.shape)
        for axis, own in enumerate(widths):
            before, after = (np.delete(numbers, end, -1 - axis).ravel() for end in (-1, 0))
            across = outer([np.ones(len(own)) if each is own else each for each in widths])
            parts.append((before, after, across.flat[before]))
        return Faces(widths, *map(np.concatenate, zip(*parts, strict=True)))

    @property
    def areas(self) -> Array:
        """The cells' areas as a field, relative to their mean."""
        return outer(self.widths)

    def jumps(self, fields: Array) -> Array:
        """The jumps [field, face] of fields[field, cell]."""
        return fields[:, self.after] - fields[:, self.before]

    def gathered(self, flows: Array) -> Array:
        """The transpose of `jumps`."""
        count = self.areas.size
        sums = [
            np.bincount(self.after, f, count) - np.bincount(self.before, f, count) for f in flows
        ]
        return np.array(sums)

    def nearby(self, sizes: Array) -> Array:
        """For each face, the largest of some sizes among the faces of its two cells."""
        largest = np.zeros(self.areas.size)
        for cells in (self.before, self.after):
            np.maximum.at(largest, cells, sizes)
        return np.maximum(largest[self.before], largest[self.after])

    def add_to(self, matrix: Symmetric, row: int, column: int, weights: Array) -> None:
        """Add Dᵀ diag(weights) D, with D as in `jumps`, to the block at (row, column)."""
        matrix.add(row + self.before, column + self.after, -weights)
        matrix.add(row + self.after, column + self.before, -weights)
        cells = np.arange(self.areas.size)
        sums = sum(np.bincount(each, weights, len(cells)) for each in (self.before, self.after))
        matrix.add(row + cells, column + cells, sums)

    def needs(self, sizes: Array) -> list[Array]:
        """For each axis, the sum of length times jump size at the start and the end of each layer
        of cells across it, as [2, layer]."""
        pairs = (
            np.unravel_index(cells, self.areas.shape)[::-1] for cells in (self.before, self.after)
        )
        return [
            np.array([np.bincount(n, self.lengths * sizes * (i != j), len(own)) for n in (j, i)])
            for i, j, own in zip(*pairs, self.widths, strict=True)
        ]

    def waves(self, most: int) -> Array:
        """[wave, cell]: products of cosines, the uniform one first. The others are scaled so that
        their squared gradient adds up to 1."""
        numbers = [np.pi * np.arange(min(most, len(w))) / len(w) for w in self.widths[::-1]]
        middles = (np.cumsum(w) - w / 2 for w in self.widths[::-1])
        waves = reduce(np.kron, map(np.cos, map(np.outer, numbers, middles)))
        squares = reduce(np.add.outer, map(np.square, numbers)).ravel()
        squares[0] = 1
        return waves / np.sqrt(squares * (waves**2 @ self.areas.ravel()))[:, None]


def faces_of(function: Unknown) -> Faces:
    lines = (
        b.edges if isinstance(b, Piecewise) else np.linspace(0, 1, b.degree + 2)
        for b in function.bases[::-1]
    )
    return Faces.of(tuple(map(tuple, lines)))


def spans_of_mixtures(fields: Array) -> tuple[Array, Array]:
    """For fields[field, ...], if a cell between its neighbours' values is cut by an edge: the root
    mean square of the logarithm about its value, and half the logarithm of the ratio of its
    conductivities along that edge and across it."""
    from scipy.ndimage import maximum_filter, minimum_filter

    around = (1, *[3] * (fields.ndim - 1))
    low, high = minimum_filter(fields, around), maximum_filter(fields, around)
    variance, jump = (fields - low) * (high - fields), np.minimum(high - low, 30)
    mixing = np.divide(variance, (high - low) ** 2, out=0 * jump, where=jump > 1e-9)
    return np.sqrt(variance), np.log1p(4 * mixing * np.sinh(jump / 2) ** 2) / 2
