"""The entries of an operator's matrix, as a dense array or as sparse rows.

They are found by products with a few fields. On a plate of few panels it is quicker to write out
the block of each pair of panels.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from itertools import product
from math import prod

import numpy as np

from parcpm._space.dense import mixed_terms
from parcpm._space.grid import Axis, Grid
from parcpm._space.operator import Operator
from parcpm._types import Array

Block = tuple[slice, slice, slice, slice]
"""The grid rows and columns that entries come from, and those that they go to."""


def _diffusion(
    inner: Sequence[Array],
    outer: Sequence[Array],
    k: Array,
    drift: Array | None,
    sign: float,
    rows: slice,
    out: Array,
) -> None:
    """Write the diffusion matrix of one pair of panels into out[from y, from x, y in rows, x]."""
    (ix, iy), (ox, oy) = inner, outer
    mixed_terms(inner, outer, k, sign, rows, out)
    in_x, in_y = (ox * k[0, 0, rows, None, :]) @ ix, (oy[rows] * k[1, 1].T[:, None, :]) @ iy
    if drift is not None:
        in_x += ox * drift[0, rows, None, :]
        in_y += oy[rows] * drift[1].T[:, None, :]
    np.einsum("jfjt->jtf", out[rows])[:] += sign * in_x
    np.einsum("fiti->itf", out)[:] += sign * in_y


def _pairs(grid: Grid, rows: slice) -> Iterator[tuple[Block, slice, slice]]:
    """The pairs of panels that reach into some grid rows, with their broken rows and columns."""
    along_x, along_y = (zip(a.whole_slices, a.broken_slices, strict=True) for a in grid.axes)
    for (y, broken_y), (x, broken_x) in product(along_y, along_x):
        if (first := max(y.start, rows.start)) < (stop := min(y.stop, rows.stop)):
            yield (y, x, slice(first, stop), x), broken_y, broken_x


def _blocks(operator: Operator, rows: slice) -> Iterator[tuple[Block, Array]]:
    """What each pair of panels adds to the matrix, apart from the diagonal."""
    grid, diffusion = operator.closure.grid, operator.diffusion
    free = operator.closure.unpin(np.ones(grid.shape))
    for block, y, x in _pairs(grid, rows):
        inner, outer = ([m[0][x, x], m[1][y, y]] for m in (diffusion.inner, diffusion.outer))
        local = slice(block[2].start - block[0].start, block[2].stop - block[0].start)
        entries = np.empty([each.stop - each.start for each in block])
        k = np.ascontiguousarray(operator.k[..., y, x])
        drift = None if operator.drift is None else operator.drift[:, y, x]
        _diffusion(inner, outer, k, drift, operator.sign, local, entries)
        entries *= grid.fractions[y, x][local] * free[block[2:]]
        yield block, entries


def _colours(grid: Grid) -> list[int]:
    """The periods of a colouring along each axis, with no two nodes of a colour in a matrix row."""
    return [min(2 * max(axis.degrees) + 1, axis.size) for axis in grid.axes]


def _is_probed(grid: Grid) -> bool:
    """Whether to find the entries by one product for each colour."""
    return len(grid.axes) != 2 or 4 * prod(_colours(grid)) < prod(len(a.degrees) for a in grid.axes)


@lru_cache(maxsize=4)
def _pattern(grid: Grid, first: int, stop: int) -> "SparseRows":
    return SparseRows(grid, slice(first, stop))


def assemble(operator: Operator, rows: slice, out: Array) -> None:
    """The matrix rows of the nodes on some grid rows, by columns: out[from node, to node]."""
    closure, diffusion = operator.closure, operator.diffusion
    if _is_probed(closure.grid):
        sparse = _pattern(closure.grid, rows.start, rows.stop)
        out.fill(0)
        out.reshape(closure.grid.size, -1)[sparse.columns, sparse.owners] = sparse.entries(operator)
        return
    ny, nx = closure.grid.shape
    out = out.reshape(ny, nx, rows.stop - rows.start, nx)
    if closure.grid.has_breaks:
        out.fill(0)
        for (y, x, to, _), entries in _blocks(operator, rows):
            out[y, x, to.start - rows.start : to.stop - rows.start, x] += entries
    else:
        matrices = diffusion.inner, diffusion.outer
        _diffusion(*matrices, operator.k, operator.drift, operator.sign, rows, out)
        for side, factor in operator.lifted_sides():
            lift, factors = closure.lifts[side].ravel(), np.broadcast_to(factor, (ny, nx))
            if side.axis == 0:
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
        self._grid, self._rows = grid, rows
        self._nodes = np.arange(grid.size).reshape(grid.shape)[rows].ravel()
        self._indices = np.unravel_index(self._nodes, grid.shape)[::-1]
        # Along each axis a node sees one run of nodes, so its row of the matrix is a box.
        self._boxes = [_reach(axis)[:, i] for axis, i in zip(grid.axes, self._indices, strict=True)]
        self._lengths = np.prod([seen for _, seen in self._boxes], axis=0)
        self.starts = np.r_[0, self._lengths.cumsum()]
        within = 0
        for i, (low, seen) in zip(self._indices[::-1], self._boxes[::-1], strict=True):
            within = within * seen + i - low
        self.diagonal = self.starts[:-1] + within
        """The positions of the diagonal's entries in the CSR array."""

    @cached_property
    def owners(self) -> Array:
        """The matrix row of each entry, counted from the first row held here."""
        return np.arange(len(self._nodes)).repeat(self._lengths)

    @cached_property
    def columns(self) -> Array:
        places = np.arange(self.starts[-1]) - self.starts[:-1].repeat(self._lengths)
        columns, stride = np.zeros_like(places), 1
        for axis, (low, seen) in zip(self._grid.axes, self._boxes, strict=True):
            places, within = np.divmod(places, seen.repeat(self._lengths))
            columns += stride * (within + low.repeat(self._lengths))
            stride *= axis.size
        return columns

    @cached_property
    def _places(self) -> list[Array]:
        """For each pair of a plate's panels, the positions of its block in the CSR array."""
        (j, i), (own_i, own_j) = map(np.arange, self._grid.shape), self._indices
        seen, start = self._boxes[0][1], self._rows.start
        first = (self.diagonal - own_j * seen - own_i).reshape(-1, len(i))
        return [
            first[to.start - start : to.stop - start, x]
            + j[y, None, None, None] * seen[x]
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
        periods, shape = _colours(self._grid)[::-1], self._grid.shape
        colours = np.ravel_multi_index(tuple(np.indices(shape)), periods, "wrap").ravel()
        fields = 1.0 * (colours == np.arange(prod(periods))[:, None])
        operator(fields, images := np.empty_like(fields))
        return images[colours[self.columns], self._nodes[self.owners]]


def _reach(axis: Axis) -> Array:
    """[2, node]: the first node that each node of a line shares a panel with, and their number."""
    low, stop = np.empty((2, axis.size), int)
    for forwards, backwards in zip(axis.whole_slices, axis.whole_slices[::-1], strict=True):
        stop[forwards], low[backwards] = forwards.stop, backwards.start
    return np.stack([low, stop - low])
