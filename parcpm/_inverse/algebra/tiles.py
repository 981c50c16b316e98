"""JᵀJ, summed over rows of J whose columns are dealt to the ranks.

The ranks form a grid. Each gathers the columns of its grid row and of its grid column, and sums
their products: a tile of JᵀJ. A block and its transpose lie on two ranks, so each of the two takes
half of the rows of J, and at the end they are added.
"""

from math import isqrt
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dgemm, dsyrk

from parcpm._inverse.algebra.symmetric import Symmetric, held
from parcpm._parallel.collectives import exchange, joined
from parcpm._parallel.job import EVENTS
from parcpm._parallel.petsc import Owner
from parcpm._types import Array, Comm

DEPTH = 512
"""The number of rows of J in one matrix product, which is slow on fewer."""


def grid_of_ranks(ranks: int) -> tuple[int, int]:
    """The numbers of rows and columns of the most nearly square grid of that many ranks."""
    width = max(number for number in range(1, isqrt(ranks) + 1) if ranks % number == 0)
    return ranks // width, width


class _Block(NamedTuple):
    left: slice
    right: slice
    """`left` and `right` slice the columns of J gathered along the grid's row and its column."""
    half: int
    sums: Array


class Tiles:
    """Sums JᵀJ. This rank's `columns` of J follow the previous rank's. Methods are collective."""

    def __init__(self, owner: Owner, comm: Comm, columns: slice) -> None:
        self._comm, count = comm, columns.stop - columns.start
        self._counts = comm.allgather(count)
        row, column = divmod(comm.rank, grid_of_ranks(comm.size)[1])
        self._lines = comm.Split(row, column), comm.Split(column, row)
        for line in self._lines:
            owner.callback(line.Free)
        self._own = np.arange(columns.start, columns.stop)
        self._numbers = [joined(line, 1.0 * self._own).astype(int) for line in self._lines]
        left, right = (
            slice(*np.searchsorted(n, [columns.start, columns.stop])) for n in self._numbers
        )
        height, width = map(len, self._numbers)
        blocks = [
            (slice(0, height), slice(0, right.start), 0),
            (slice(0, height), slice(right.stop, width), 1),
            (slice(left.stop, height), right, 0),
            (slice(0, left.start), right, 1),
        ]
        self._blocks = [
            _Block(a, b, half, np.zeros((a.stop - a.start, b.stop - b.start)))
            for a, b, half in (blocks if comm.size > 1 else ())
        ]
        self._triangle = np.zeros((count, count))
        self._waiting, self._filled = np.empty((count, DEPTH)), 0

    def add(self, *terms: tuple[Array, Array]) -> None:
        """Add as rows of J the sum of weights[row] * values[my column, row]."""
        rows, done = terms[0][1].shape[1], 0
        (weights, values), *more = ((np.broadcast_to(w, rows), v) for w, v in terms)
        while done < rows:
            piece = slice(done, done := min(rows, done + DEPTH - self._filled))
            room = self._waiting[:, self._filled : self._filled + piece.stop - piece.start]
            np.multiply(values[:, piece], weights[piece], out=room)
            for other, further in more:
                room += further[:, piece] * other[piece]
            self._filled += room.shape[1]
            if self._filled == DEPTH:
                self._multiply()

    def add_whole_rows(self, rows: Array) -> None:
        """Add rows[row, column] of J, of which each rank has its own."""
        comm, mine = self._comm, len(self._own)
        step, counts = -(-DEPTH // comm.size), np.array(self._counts)
        for first in range(0, most := max(comm.allgather(len(rows))), step):
            some, depth = rows[first : first + step], min(step, most - first)
            sent = np.pad(some.T, ((0, 0), (0, depth - len(some))))
            got = exchange(comm, sent, counts, np.full(comm.size, mine), depth)
            got = got.reshape(comm.size, mine, depth).swapaxes(0, 1)
            self.add((np.ones(1), got.reshape(mine, comm.size * depth)))

    def _multiply(self) -> None:
        rows, self._filled = self._waiting[:, : self._filled], 0
        with EVENTS["NormalMatrix"]:
            for half, part in enumerate(np.array_split(rows, 2, axis=1) if self._blocks else ()):
                left, right = (joined(line, np.ascontiguousarray(part)) for line in self._lines)
                for block in self._blocks:
                    if block.half == half and block.sums.size and part.shape[1]:
                        factors = right[block.right].T, left[block.left].T
                        dgemm(1.0, *factors, 1.0, block.sums.T, trans_a=True, overwrite_c=True)
            if rows.size:
                dsyrk(1.0, rows.T, 1.0, self._triangle.T, trans=True, overwrite_c=True)

    def subtract(self, first: Array, second: Array) -> None:
        """Subtract the symmetric product first secondᵀ of two arrays [my column, entry]."""
        self._triangle -= np.tril(first @ second.T)
        for start in range(0, first.shape[1], DEPTH) if self._blocks else ():
            pairs = zip(self._lines, (first, second), strict=True)
            left, right = (joined(line, each[:, start : start + DEPTH]) for line, each in pairs)
            for block in self._blocks:
                block.sums[:] -= left[block.left] @ right[block.right].T / 2

    def finish(self) -> None:
        """Add the waiting rows, and mirror the diagonal block. Call it after the last row."""
        self._multiply()
        del self._waiting
        triangle = self._triangle
        for start in range(0, len(triangle), 128):
            band = triangle[start : start + 128, : start + 128]
            band[:, start:] += np.tril(band[:, start:], -1).T
            triangle[:start, start : start + 128] = band[:, :start].T

    def total(self, world: Comm) -> Symmetric:
        """JᵀJ, summed over all the teams of `world`. Collective over `world`."""
        if world.size == 1:
            return Symmetric(world, self._triangle)
        size = sum(self._counts)
        matrix = Symmetric(world, np.zeros((size, len(range(size)[held(size, world)]))))
        matrix.add_tiles(self._own, self._own, self._triangle)
        while self._blocks:
            block = self._blocks.pop()
            rows, columns = self._numbers[0][block.left], self._numbers[1][block.right]
            matrix.add_tiles(rows, columns, block.sums)
            matrix.add_tiles(columns, rows, block.sums.T)
        return matrix
