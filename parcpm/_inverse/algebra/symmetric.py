"""A dense symmetric matrix, of which each rank holds some columns."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from parcpm._parallel.collectives import exchange, joined, lines_of
from parcpm._parallel.petsc import Owner
from parcpm._types import Array, Comm, Scalars

Map = Callable[[Array], Array]


def _starts(size: int, comm: Comm) -> Array:
    """Each rank's first column, then the size. As in ScaLAPACK, only the last blocks are short."""
    return np.minimum(-(-size // comm.size) * np.arange(comm.size + 1), size)


def held(size: int, comm: Comm) -> slice:
    """This rank's columns of a matrix, and its entries of a vector that the ranks share."""
    return slice(*_starts(size, comm)[comm.rank : comm.rank + 2].tolist())


@dataclass(frozen=True, eq=False)
class Symmetric:
    """A shared matrix. Vectors are whole and the same on all ranks, and the methods that return one
    are collective."""

    comm: Comm
    columns: Array
    """[row, my column]. That is how PETSc stores my rows."""

    @staticmethod
    def of(comm: Comm, whole: Array) -> "Symmetric":
        return Symmetric(comm, whole[:, held(len(whole), comm)].copy())

    def __len__(self) -> int:
        return len(self.columns)

    @property
    def mine(self) -> slice:
        return held(len(self), self.comm)

    def mat(self, owner: Owner) -> PETSc.Mat:
        """A dense PETSc Mat that shares this matrix's memory."""
        sizes, entries = self.columns.shape[::-1], self.columns.ravel()
        matrix = owner.own(PETSc.Mat().createDense((sizes, sizes), array=entries, comm=self.comm))
        matrix.assemble()
        return matrix

    def for_scalapack(self, owner: Owner, padding: float) -> PETSc.Mat:
        """A copy as a ScaLAPACK Mat. PETSc lets only the last rank hold fewer rows than the others,
        so rows may be appended, which have `padding` on their diagonal."""
        block, size, padded = -(-len(self) // self.comm.size), len(self), self
        if (more := block * self.comm.size - size) > block:
            widths = (0, more), (0, block - self.columns.shape[1])
            padded = Symmetric(self.comm, np.pad(self.columns, widths))
            padded.add_diagonal(padding * (np.arange(size + more) >= size))
        return padded.mat(owner).convert("scalapack", PETSc.Mat())

    def times(self, vectors: Array) -> Array:
        """The matrix times one vector, or times each of vectors[vector, entry]."""
        return joined(self.comm, (vectors @ self.columns).T).T

    def diagonal(self) -> Array:
        return joined(self.comm, np.diagonal(self.columns[self.mine]).copy())

    def _lines(self, index: Array | slice) -> Array:
        """This rank's part, as [my column, row], of the submatrix at an ascending `index`."""
        index, mine = np.arange(len(self))[index], self.mine
        own = index[(index >= mine.start) & (index < mine.stop)] - mine.start
        return self.columns.take(index, 0).take(own, 1).T

    def among(self, index: Array | slice) -> Array:
        """The small submatrix at an ascending `index`, whole on all ranks."""
        return joined(self.comm, self._lines(index))

    def taken(self, index: Array) -> "Symmetric":
        """The submatrix at an ascending `index`, shared among the ranks. Collective."""
        comm, lines = self.comm, self._lines(index)
        if comm.size > 1:
            old, new = np.searchsorted(index, _starts(len(self), comm)), _starts(len(index), comm)
            me = slice(comm.rank, comm.rank + 2)
            sent, received = np.diff(new.clip(*old[me])), np.diff(old.clip(*new[me]))
            lines = exchange(comm, lines, sent, received, len(index)).reshape(-1, len(index))
        return Symmetric(comm, np.ascontiguousarray(lines.T))

    def on_root(self) -> Array:
        """The whole matrix on rank 0, and an empty array on the others. Collective."""
        if self.comm.size == 1:
            return self.columns
        whole = np.empty((len(self) * (self.comm.rank == 0), len(self)))
        counts, lines = np.diff(_starts(len(self), self.comm)), self.columns.T.copy()
        with lines_of(len(self)) as line:
            self.comm.Gatherv([lines, len(lines), line], [whole, counts, line])
        return whole

    def scaled(self, scale: Array) -> "Symmetric":
        """diag(scale) A diag(scale)."""
        columns = self.columns * scale[self.mine]
        columns *= scale[:, None]
        return Symmetric(self.comm, columns)

    def add_diagonal(self, values: Scalars) -> None:
        diagonal = np.einsum("ii->i", self.columns[self.mine])
        diagonal += np.broadcast_to(values, len(self))[self.mine]

    def add(self, rows: Array, columns: Array, values: Scalars) -> None:
        """Add entries that all ranks know. The arrays broadcast; no place may occur twice."""
        (rows, columns, values), mine = np.broadcast_arrays(rows, columns, values), self.mine
        own = (columns >= mine.start) & (columns < mine.stop)
        self.columns[rows[own], columns[own] - mine.start] += values[own]

    def add_tiles(self, rows: Array, columns: Array, tile: Array) -> None:
        """Add each rank's own tile[row, column], whose `columns` must ascend. Collective."""
        ends = np.searchsorted(columns, _starts(len(self), self.comm))
        places = self.comm.alltoall(
            [(rows, some) if len(some) else None for some in np.split(columns, ends[1:-1])]
        )
        sizes = np.array([len(each[0]) * len(each[1]) if each else 0 for each in places])
        values = exchange(self.comm, tile.T, len(rows) * np.diff(ends), sizes, 1)
        for each, piece in zip(places, np.split(values, sizes.cumsum()[:-1]), strict=True):
            if piece.size:
                index = np.ix_(each[0], each[1] - self.mine.start)
                self.columns[index] += piece.reshape(len(each[1]), -1).T

    def copied(self) -> "Symmetric":
        """A private copy of the whole matrix on each rank. Collective."""
        if self.comm.size == 1:
            return Symmetric(MPI.COMM_SELF, self.columns.copy())
        return Symmetric(MPI.COMM_SELF, joined(self.comm, self.columns.T))
