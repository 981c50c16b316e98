"""A field that ranks hold by rows, and for a while by columns.

The rows of a node's ranks lie together in shared memory. So on one node nothing is sent, and on
several a rank exchanges one message with each other node.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise

import numpy as np

from parcpm._parallel.collectives import cuts
from parcpm._parallel.node import node_of
from parcpm._types import Array, Comm

LINE = 8
"""Doubles in a line of the cache, which no two ranks should write to."""


class Turning:
    """A field that can be redistributed from rows to columns and back. `starts` has each rank's
    first row, and then the number of rows. Making one is collective."""

    def __init__(self, comm: Comm, starts: Array, width: int) -> None:
        self._node = node = node_of(comm)
        run, lines = node.within.size, -(-width // LINE)
        top, first, stop = starts[[comm.rank - node.within.rank, comm.rank, comm.rank + 1]]
        self._heights = np.diff(starts[::run])
        self._block = node.zeros(self._heights[node.between.rank], lines * LINE)[:, :width]
        self.rows = self._block[first - top : stop - top]
        """This rank's rows of the field, to read and to write."""
        edges = np.minimum(LINE * cuts(lines, comm.size), width).tolist()
        self._partners = [slice(*edges[n : n + 2]) for n in range(node.within.rank, comm.size, run)]
        self.columns = self._partners[node.between.rank]
        self._pieces = [self._block[:, columns] for columns in self._partners]
        self._sizes = np.array([piece.size for piece in self._pieces])
        self._theirs = (self.columns.stop - self.columns.start) * self._heights
        ends = pairwise([0, *self._sizes.cumsum().tolist()])
        self._sent = np.empty(self._sizes.sum() * (node.between.size > 1))
        self._parcels = [self._sent[start:stop] for start, stop in ends]
        self._columns = np.empty((starts[-1], self._pieces[node.between.rank].shape[1]))

    @contextmanager
    def by_columns(self) -> Iterator[Array]:
        """Yield this rank's `columns` as [y, column], to be changed in place. Collective."""
        within, between = self._node.within, self._node.between
        within.Barrier()
        if between.size == 1:
            yield self._pieces[0]
        else:
            rows, columns = [self._sent, self._sizes], [self._columns, self._theirs]
            for parcel, piece in zip(self._parcels, self._pieces, strict=True):
                parcel.reshape(piece.shape)[:] = piece
            between.Alltoallv(rows, columns)
            yield self._columns
            between.Alltoallv(columns, rows)
            for parcel, piece in zip(self._parcels, self._pieces, strict=True):
                piece[:] = parcel.reshape(piece.shape)
        within.Barrier()
