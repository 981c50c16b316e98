"""Collective calls on arrays of any size. MPI counts in 32 bits, which a dense factor outgrows."""

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from parcpm._types import Array, Comm

MOST_ENTRIES = 2**27
"""In one call. Doubles then stay below 2 GiB too, at which some MPI libraries fail."""


def _pieces(array: Array) -> Iterator[Array]:
    assert array.flags.c_contiguous  # or the pieces would be copies
    entries = array.reshape(-1)
    return (entries[start : start + MOST_ENTRIES] for start in range(0, array.size, MOST_ENTRIES))


def broadcast(comm: Comm, array: Array, root: int = 0) -> None:
    """Give all ranks the root's array, in place."""
    for piece in _pieces(array):
        comm.Bcast(piece, root)


def add_up(comm: Comm, array: Array) -> None:
    """Give all ranks the sum of their arrays, in place."""
    for piece in _pieces(array):
        comm.Allreduce(MPI.IN_PLACE, piece)


def exchange(
    comm: Comm, sent: Array, sent_lines: Array, lines: Array, length: int, out: Array | None = None
) -> Array:
    """An all-to-all of consecutive pieces; gives those received, one after another.

    The pieces are counted in lines of `length` doubles, which keeps counts and offsets small.
    """
    out = np.empty(int(lines.sum()) * length) if out is None else out
    line = MPI.DOUBLE.Create_contiguous(length).Commit()
    try:
        comm.Alltoallv([np.ascontiguousarray(sent), sent_lines, line], [out, lines, line])
    finally:
        line.Free()
    return out
