"""The entries of an operator's matrix, as a dense array or as sparse rows."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from parcpm._spectral.dense import mixed_terms
from parcpm._spectral.grid import Grid
from parcpm._spectral.operator import Operator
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
    """On one pair of panels: out[from y, from x, y in rows, x]."""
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


def assemble(operator: Operator, rows: slice, out: Array) -> None:
    """The matrix rows of the nodes on some grid rows, by columns: out[from node, to node]."""
    closure, diffusion = operator.closure, operator.diffusion
    ny, nx = closure.grid.shape
    out = out.reshape(ny, nx, rows.stop - rows.start, nx)
    if closure.grid.has_breaks:
        out.fill(0)
        for (y, x, to, _), entries in _blocks(operator, rows):
            out[y, x, to.start - rows.start : to.stop - rows.start, x] += entries
    else:
        _diffusion(diffusion.inner, diffusion.outer, operator.k, operator.sign, rows, out)
        for side, factor in operator.lifted_sides():
            lift, end = closure.lifts[side], -(side % 2)
            if side < 2:
                along = np.einsum("jjt->jt", out[rows, end])
                along += np.broadcast_to(factor, ny)[rows, None] * lift
            else:
                along = np.einsum("iti->it", out[end])
                along += np.broadcast_to(factor, nx)[:, None] * lift[rows]
        if closure.pinned:
            out[:, :, closure.unpin(np.ones((ny, nx)))[rows] == 0] = 0
    np.einsum("jiji->ji", out[rows])[:] += operator.diagonal[rows]


class SparseRows:
    """Some grid rows of the matrix in compressed rows: a node sees the panels that it is on."""

    def __init__(self, grid: Grid, rows: slice) -> None:
        self._rows, (ny, nx) = rows, grid.shape
        nodes = np.arange(grid.size).reshape(ny, nx)
        # Along each axis a node sees one run of nodes, so its row of the matrix is a rectangle.
        (low_x, seen_x), (low_y, seen_y) = map(_reach, (grid.x.whole_slices, grid.y.whole_slices))
        lengths = np.outer(seen_y[rows], seen_x)
        self.starts = np.r_[0, lengths.cumsum()]
        first = self.starts[:-1].reshape(lengths.shape) - low_y[rows, None] * seen_x - low_x
        j, i = np.arange(ny)[:, None], np.arange(nx)
        self.diagonal = (first + j[rows] * seen_x + i).ravel()
        """Where the diagonal's entries are."""
        self.columns, self._places = np.empty(self.starts[-1], int), []
        for (y, x, to, _), *_ in _pairs(grid, rows):
            mine = first[to.start - rows.start : to.stop - rows.start, x]
            places = mine + j[y, None, None] * seen_x[x] + i[x, None, None]
            self.columns[places] = nodes[y, x, None, None]
            self._places.append(places)

    def entries(self, operator: Operator) -> Array:
        entries = np.zeros(len(self.columns))
        for places, (_, block) in zip(self._places, _blocks(operator, self._rows), strict=True):
            entries[places] += block
        entries[self.diagonal] += operator.diagonal[self._rows].ravel()
        return entries


def _reach(panels: list[slice]) -> tuple[Array, Array]:
    """For each node of a line, the first node that it shares a panel with, and their number."""
    low, stop = np.empty((2, panels[-1].stop), int)
    for forwards, backwards in zip(panels, reversed(panels), strict=True):
        stop[forwards], low[backwards] = forwards.stop, backwards.start
    return low, stop - low
