"""Collective calls on arrays of any size. MPI counts in 32 bits, which a dense factor outgrows."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI

from parcpm._types import Array, Comm

MOST_ENTRIES = 2**27
"""The most entries in one MPI call. Doubles then stay below 2 GiB, at which some libraries fail."""


def cuts(count: int, parts: int) -> Array:
    """Where each of the nearly equal parts of range(count) starts, and where the last one ends."""
    return -(-np.arange(parts + 1) * count // parts)


def share(count: int, comm: Comm) -> slice:
    """This rank's part of range(count), as `cuts` divides it."""
    return slice(-(-comm.rank * count // comm.size), -(-(comm.rank + 1) * count // comm.size))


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
    for piece in _pieces(array) if comm.size > 1 else ():
        comm.Allreduce(MPI.IN_PLACE, piece)


def inner(first: Array, second: Array, comm: Comm) -> Array:
    """The inner products first secondᵀ of rows whose entries are distributed over the ranks."""
    add_up(comm, products := np.asarray(first @ second.T))
    return products


def joined(comm: Comm, part: Array) -> Array:
    """The ranks' arrays one after another along their first axis, on all ranks."""
    if comm.size == 1:
        return part
    lengths = np.empty(comm.size, np.int64)
    comm.Allgather(np.array([len(part)], np.int64), lengths)
    whole = np.empty((lengths.sum(), *part.shape[1:]))
    if whole.size:
        with lines_of(whole[0].size) as line:
            comm.Allgatherv([np.ascontiguousarray(part), len(part), line], [whole, lengths, line])
    return whole


def turned(comm: Comm, block: Array) -> Array:
    """Redistribute a matrix from a run of columns on each rank to a `share` of the rows on each."""
    if comm.size == 1:
        return block
    heights, widths = np.diff(cuts(len(block), comm.size)), np.array(comm.allgather(block.shape[1]))
    mine = heights[comm.rank]
    got = exchange(comm, block, heights * block.shape[1], mine * widths, 1)
    pieces = zip(np.split(got, mine * widths.cumsum()[:-1]), widths, strict=True)
    return np.hstack([piece.reshape(mine, width) for piece, width in pieces])


@contextmanager
def lines_of(length: int) -> Iterator[MPI.Datatype]:
    """An MPI datatype of `length` doubles, which keeps counts and offsets small."""
    line = MPI.DOUBLE.Create_contiguous(length).Commit()
    try:
        yield line
    finally:
        line.Free()


def exchange(comm: Comm, sent: Array, sent_lines: Array, lines: Array, length: int) -> Array:
    """An all-to-all of consecutive pieces, which are counted in lines of `length` doubles. Gives
    those received, one after another."""
    out = np.empty(int(lines.sum()) * length)
    with lines_of(length) as line:
        comm.Alltoallv([np.ascontiguousarray(sent), sent_lines, line], [out, lines, line])
    return out
