"""The sharp prior: the total variation of the fields' logarithms over their cells.

With the jumps d of all fields across a face, the face adds strength * length * |d| to minus the
logarithm of the density. Lengths are relative to a cell of the mean size. A step costs no more than
a ramp of its height, and the problem stays convex.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from parcpm._heat.mesh.discretisation import Edges
from parcpm._inverse.algebra.symmetric import Symmetric
from parcpm._types import Array


@dataclass(frozen=True, eq=False)
class Faces:
    """The faces between neighbouring cells: first those normal to x, then those normal to y."""

    widths: tuple[Array, Array]
    """The cells' widths along x and along y, relative to their mean."""
    before: Array
    after: Array
    """`before` and `after` are the numbers of the two cells that each face separates."""
    lengths: Array

    @staticmethod
    def of(cells: Edges) -> "Faces":
        x, y = (np.diff(edges) * (len(edges) - 1) for edges in cells)
        numbers, (wide, high) = np.arange(x.size * y.size).reshape(y.size, -1), np.meshgrid(x, y)
        before = np.r_[numbers[:, :-1].ravel(), numbers[:-1].ravel()]
        after = np.r_[numbers[:, 1:].ravel(), numbers[1:].ravel()]
        return Faces((x, y), before, after, np.r_[high[:, 1:].ravel(), wide[1:].ravel()])

    @property
    def areas(self) -> Array:
        """The cells' areas as [y, x], relative to their mean."""
        return np.outer(*self.widths[::-1])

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

    def needs(self, sizes: Array) -> tuple[Array, Array]:
        """The sum of length times jump size on the sides of each column of cells, and each row."""
        ny, nx = self.areas.shape
        in_x, in_y = np.split(self.lengths * sizes, [ny * (nx - 1)])
        sums = in_x.reshape(ny, nx - 1).sum(axis=0), in_y.reshape(ny - 1, nx).sum(axis=1)
        x, y = (np.r_[0, each] + np.r_[each, 0] for each in sums)
        return x, y

    def waves(self, most: int) -> Array:
        """[wave, cell]: products of cosines, the uniform one first. The others are scaled so that
        their squared gradient adds up to 1."""
        (x, in_x), (y, in_y) = (
            (np.cos(np.outer(numbers, np.cumsum(w) - w / 2)), numbers**2)
            for w in self.widths
            for numbers in [np.pi * np.arange(min(most, len(w))) / len(w)]
        )
        waves, squares = np.kron(y, x), np.add.outer(in_y, in_x).ravel()
        squares[0] = 1
        return waves / np.sqrt(squares * (waves**2 @ self.areas.ravel()))[:, None]


def spans_of_mixtures(fields: Array) -> tuple[Array, Array]:
    """For fields[field, y, x], if a cell between its neighbours' values is cut by an edge: the root
    mean square of the logarithm about its value, and half the logarithm of the ratio of its
    conductivities along that edge and across it."""
    around = sliding_window_view(np.pad(fields, ((0, 0), (1, 1), (1, 1)), "edge"), (1, 3, 3))
    low, high = around.min(axis=(3, 4, 5)), around.max(axis=(3, 4, 5))
    variance, jump = (fields - low) * (high - fields), np.minimum(high - low, 30)
    mixing = np.divide(variance, (high - low) ** 2, out=0 * jump, where=jump > 1e-9)
    return np.sqrt(variance), np.log1p(4 * mixing * np.sinh(jump / 2) ** 2) / 2
