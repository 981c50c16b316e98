"""A block's preconditioner: fast diagonalisation for its mean layers, mended pillar by pillar.

An insert or a map of resistance is no layer. So the solution for the mean layers is multiplied by
their matrix along each pillar, and divided by the pillar's own. Both are those of linear elements,
for a mode of middle frequency in the plane. That makes a thin insert's contrast all but harmless.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from parcpm._space.block import Pillars, Turn, Unshared
from parcpm._space.kernels import Filter
from parcpm._space.layers import Layers
from parcpm._space.operator import Closure, Coefficients
from parcpm._space.pillars import PillarFilter, PillarRatio, Tridiagonal
from parcpm._space.sides import ENDS, Side
from parcpm._space.tensor import DEPTH, compact, lying
from parcpm._types import Array, Scalars

_HELD = 1e30
"""The h that stands for a face that is held."""


class BlockDiagonalisation:
    """An approximate inverse of mass - M, or of its transpose, on the rows of a closure. It is
    `mended` unless the coefficients are sure to be layers. `total` sums over the ranks."""

    keeps_modes = False

    def __init__(
        self,
        layers: Layers,
        closure: Closure,
        transposed: bool,
        mended: bool,
        turn: Turn | None = None,
        total: Callable[[Array], Array] = np.asarray,
    ) -> None:
        self._layers, self._closure, self._transposed = layers, closure, transposed
        self.exact, self._mended, self._total, self._turn = layers.exact, mended, total, turn
        self._pillars, self._ratio = Pillars(closure.grid, turn), PillarRatio(transposed)
        self._modes: Sequence[object] = [None] * 3
        self._width = 0

    def bind(self, coefficients: Coefficients, mass: Array) -> None:
        layers, closure, self._pin = self._layers, self._closure, coefficients.pin
        *in_plane, along = layers.tune(self._total(layers.means(coefficients, mass, closure.rows)))
        x, y, z = layers.modes
        if [x, y] != self._modes[:2]:
            self._planes = Filter(self._pillars.plane.shape, [x.into, y.into], [x.back, y.back])
        values, self._modes = self._planes.laid_out(np.add.outer(*in_plane[::-1])), layers.modes
        size = self._pillars.axis.size
        if len(values) != self._width:
            self._width = len(values)
            self._turned = (self._turn or Unshared)(np.arange(size), self._width)
        self._along = PillarFilter(z.into, z.back, size, along, values[self._turned.columns])
        if self._mended:
            k, diagonal = compact(coefficients.principal), mass + coefficients.loss
            self._ratio.bind(self._of_the_layers(), self._matrix([*k], diagonal, coefficients.h))

    def _of_the_layers(self) -> Tridiagonal:
        closure, grid, axis = self._closure, self._closure.grid, self._layers.axis
        k, diagonal, h = self._layers.model
        (_, whole), (_, broken) = grid.cut(closure.rows)[axis], grid.cut(closure.broken_rows)[axis]
        k = [lying(grid.space[axis], each[broken], grid.space) for each in k]
        return self._matrix(k, lying(grid.space[axis], diagonal[whole], grid.space), h)

    def _matrix(self, k: list[Array], diagonal: Array, h: Mapping[Side, Scalars]) -> Tridiagonal:
        closure, axis, plane = self._closure, self._pillars.axis, self._pillars.plane
        waves = np.mean([np.pi**2 * (each.size - 1) / each.length**2 for each in plane.axes])
        sums = np.empty(closure.shape)
        sums[:] = diagonal + waves / 2 * closure.join(k[0] + k[1])
        sums *= lying(DEPTH, axis.masses[closure.rows], closure.grid.space)
        for side in (side for side in ENDS[2] if side in closure.open + closure.held):
            sums[side.nodes] += _HELD if side in closure.held else h[side]
        through, cells = self._pillars.of(k[2], True), np.flatnonzero(np.diff(axis.owners))
        links = (through[cells] + through[cells + 1]) / (2 * np.diff(axis.nodes)[:, None])
        return Tridiagonal(self._pillars.of(sums, False), links)

    def __call__(self, r: Array, out: Array) -> None:
        """Apply the inverse to a block of fields. `r` and `out` are distinct and contiguous."""
        for given, solved in zip(*map(self._closure.fields, (r, out)), strict=True):
            first = self._mended and self._transposed
            if first:
                self._pillars.apply(self._ratio, given, solved, False)
            self._planes.into_modes(solved if first else given, self._turned.rows)
            with self._turned.by_columns() as pillars:
                self._along(pillars)
            self._planes.from_modes(self._turned.rows, solved)
            if self._mended and not first:
                self._pillars.apply(self._ratio, solved, solved, False)
            for edge in self._closure.pinned:
                solved[edge] = given[edge] / self._pin
