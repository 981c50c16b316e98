"""A field that ranks hold by rows, and for a while by columns.

The rows of a node's ranks lie together in shared memory. So on one node nothing is sent, and on
several a rank exchanges one message with each other node.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from parcpm._parallel.collectives import cuts, exchange
from parcpm._parallel.node import node_of
from parcpm._types import Array, Comm

_LINE = 8
"""Doubles in a line of the cache, which no two ranks should write to."""


class Turning:
    """`starts` has each rank's first row, and the number of rows. Making one is collective."""

    def __init__(self, comm: Comm, starts: Array, width: int) -> None:
        self._node = node = node_of(comm)
        run, lines = node.within.size, -(-width // _LINE)
        top, first, stop = starts[[comm.rank - node.within.rank, comm.rank, comm.rank + 1]]
        self._heights = np.diff(starts[::run])
        self._block = node.zeros(self._heights[node.between.rank], lines * _LINE)[:, :width]
        self.rows = self._block[first - top : stop - top]
        """Mine, to read and to write."""
        edges = np.minimum(_LINE * cuts(lines, comm.size), width).tolist()
        self._partners = [slice(*edges[n : n + 2]) for n in range(node.within.rank, comm.size, run)]
        self.columns = self._partners[node.between.rank]

    @contextmanager
    def by_columns(self) -> Iterator[Array]:
        """[y, my `columns`], to be changed in place. Collective."""
        within, between = self._node.within, self._node.between
        within.Barrier()
        if between.size == 1:
            yield self._block[:, self.columns]
        else:
            pieces = [self._block[:, columns] for columns in self._partners]
            width = self.columns.stop - self.columns.start
            sizes, theirs = np.array([piece.size for piece in pieces]), width * self._heights
            columns = exchange(between, np.concatenate(pieces, axis=None), sizes, theirs, 1)
            yield columns.reshape(self._heights.sum(), width)
            back = np.split(exchange(between, columns, theirs, sizes, 1), sizes.cumsum()[:-1])
            for piece, values in zip(pieces, back, strict=True):
                piece[:] = values.reshape(piece.shape)
        within.Barrier()
