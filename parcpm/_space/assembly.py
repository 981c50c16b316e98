"""The entries of an operator's matrix, as a dense array or as sparse rows."""

from collections.abc import Iterator
from functools import cached_property
from itertools import product
from math import prod

import numpy as np

from parcpm._space.dense import mixed_terms
from parcpm._space.grid import Grid
from parcpm._space.operator import Operator
from parcpm._types import Array

Block = tuple[slice, slice, slice, slice]
"""The grid rows and columns that entries come from, and those that they go to."""


def _diffusion(
    inner: tuple[Array, Array],
    outer: tuple[Array, Array],
    k: Array,
    sign: float,
    rows: slice,
    out: Array,
) -> None:
    """Write the diffusion matrix of one pair of panels into out[from y, from x, y in rows, x]."""
    (ix, iy), (ox, oy) = inner, outer
    mixed_terms(inner, outer, k, sign, rows, out)
    np.einsum("jfjt->jtf", out[rows])[:] += sign * (ox * k[0, rows, None, :]) @ ix
    np.einsum("fiti->itf", out)[:] += sign * (oy[rows] * k[3].T[:, None, :]) @ iy


def _pairs(grid: Grid, rows: slice) -> Iterator[tuple[Block, slice, slice]]:
    """The pairs of panels that reach into some grid rows, with their broken rows and columns."""
    along_y = zip(grid.y.whole_slices, grid.y.broken_slices, strict=True)
    along_x = zip(grid.x.whole_slices, grid.x.broken_slices, strict=True)
    for (y, broken_y), (x, broken_x) in product(along_y, along_x):
        if (first := max(y.start, rows.start)) < (stop := min(y.stop, rows.stop)):
            yield (y, x, slice(first, stop), x), broken_y, broken_x


def _blocks(operator: Operator, rows: slice) -> Iterator[tuple[Block, Array]]:
    """What each pair of panels adds to the matrix, apart from the diagonal."""
    grid, diffusion = operator.closure.grid, operator.diffusion
    free = operator.closure.unpin(np.ones(grid.shape))
    for block, y, x in _pairs(grid, rows):
        inner, outer = ((m[0][x, x], m[1][y, y]) for m in (diffusion.inner, diffusion.outer))
        local = slice(block[2].start - block[0].start, block[2].stop - block[0].start)
        entries = np.empty([each.stop - each.start for each in block])
        k = np.ascontiguousarray(operator.k[:, y, x])
        _diffusion(inner, outer, k, operator.sign, local, entries)
        entries *= grid.fractions[y, x][local] * free[block[2:]]
        yield block, entries


def _colours(grid: Grid) -> tuple[int, int]:
    """The periods of a colouring in y and x, with no two nodes of a colour in one matrix row."""
    return 2 * max(grid.y.degrees) + 1, 2 * max(grid.x.degrees) + 1


def _is_probed(grid: Grid) -> bool:
    """Whether to find the entries by one product for each colour: quicker for many small panels."""
    return 4 * prod(_colours(grid)) < len(grid.x.degrees) * len(grid.y.degrees)


def assemble(operator: Operator, rows: slice, out: Array) -> None:
    """The matrix rows of the nodes on some grid rows, by columns: out[from node, to node]."""
    closure, diffusion = operator.closure, operator.diffusion
    ny, nx = closure.grid.shape
    if _is_probed(closure.grid):
        sparse = SparseRows(closure.grid, rows)
        out.fill(0)
        out.reshape(ny * nx, -1)[sparse.columns, sparse.owners] = sparse.entries(operator)
        return
    out = out.reshape(ny, nx, rows.stop - rows.start, nx)
    if closure.grid.has_breaks:
        out.fill(0)
        for (y, x, to, _), entries in _blocks(operator, rows):
            out[y, x, to.start - rows.start : to.stop - rows.start, x] += entries
    else:
        _diffusion(diffusion.inner, diffusion.outer, operator.k, operator.sign, rows, out)
        for side, factor in operator.lifted_sides():
            lift, factors = closure.lifts[side].ravel(), np.broadcast_to(factor, (ny, nx))
            if side.variable == "x":
                along = np.einsum("jjt->jt", out[rows, side.end])
                along += factors[rows, :1] * lift
            else:
                along = np.einsum("iti->it", out[side.end])
                along += factors[0, :, None] * lift[rows]
        if closure.pinned:
            out[:, :, closure.unpin(np.ones((ny, nx)))[rows] == 0] = 0
    np.einsum("jiji->ji", out[rows])[:] += operator.diagonal[rows]


class SparseRows:
    """The matrix's CSR pattern on some grid rows. A node is coupled to all nodes of its panels."""

    def __init__(self, grid: Grid, rows: slice) -> None:
        self._grid, self._rows, (ny, nx) = grid, rows, grid.shape
        # Along each axis a node sees one run of nodes, so its row of the matrix is a rectangle.
        (low_x, seen_x), (low_y, seen_y) = map(_reach, (grid.x.whole_slices, grid.y.whole_slices))
        lengths = np.outer(seen_y[rows], seen_x)
        self.starts = np.r_[0, lengths.cumsum()]
        first = self.starts[:-1].reshape(lengths.shape) - low_y[rows, None] * seen_x - low_x
        self._first, self._seen_x, self._low_x = first, seen_x, low_x
        self.diagonal = (first + np.arange(ny)[rows, None] * seen_x + np.arange(nx)).ravel()
        """The positions of the diagonal's entries in the CSR array."""

    @cached_property
    def owners(self) -> Array:
        """The matrix row of each entry, counted from the first row held here."""
        return np.repeat(np.arange(self._first.size), np.diff(self.starts))

    @cached_property
    def columns(self) -> Array:
        grid, nx = self._grid, self._grid.shape[1]
        if _is_probed(grid):
            i = self.owners % nx
            places = np.arange(len(i)) - self._first.ravel()[self.owners] - self._low_x[i]
            j, along = np.divmod(places, self._seen_x[i])
            return j * nx + self._low_x[i] + along
        columns, nodes = np.empty(self.starts[-1], int), np.arange(grid.size).reshape(grid.shape)
        for places, ((y, x, *_), *_) in zip(self._places, _pairs(grid, self._rows), strict=True):
            columns[places] = nodes[y, x, None, None]
        return columns

    @cached_property
    def _places(self) -> list[Array]:
        """For each pair of panels, the positions of its block's entries in the CSR array."""
        (j, i), start = map(np.arange, self._grid.shape), self._rows.start
        return [
            self._first[to.start - start : to.stop - start, x]
            + j[y, None, None, None] * self._seen_x[x]
            + i[x, None, None]
            for (y, x, to, _), *_ in _pairs(self._grid, self._rows)
        ]

    def entries(self, operator: Operator) -> Array:
        if _is_probed(self._grid):
            return self._probed(operator)
        entries = np.zeros(self.starts[-1])
        for places, (_, block) in zip(self._places, _blocks(operator, self._rows), strict=True):
            entries[places] += block
        entries[self.diagonal] += operator.diagonal[self._rows].ravel()
        return entries

    def _probed(self, operator: Operator) -> Array:
        (in_y, in_x), (j, i) = _colours(self._grid), np.indices(self._grid.shape)
        colours = (j % in_y * in_x + i % in_x).ravel()
        fields = 1.0 * (colours == np.arange(in_y * in_x)[:, None])
        operator(fields, images := np.empty_like(fields))
        return images[colours[self.columns], self.owners + self._rows.start * i.shape[1]]


def _reach(panels: list[slice]) -> tuple[Array, Array]:
    """For each node of a line, the first node that it shares a panel with, and their number."""
    low, stop = np.empty((2, panels[-1].stop), int)
    for forwards, backwards in zip(panels, reversed(panels), strict=True):
        stop[forwards], low[backwards] = forwards.stop, backwards.start
    return low, stop - low
