"""Arrays of which each node holds one copy, in memory that its ranks share.

MPI's shared windows must be freed by all ranks together, and come out of /dev/shm, which is small
in a container. So an array is an anonymous file instead, which ends with its last user. Where the
system has none, or limits the size of files, every rank counts as a node.
"""

import os
import pickle
import resource
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from itertools import groupby
from math import gcd, prod
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from parcpm._parallel.collectives import add_up, broadcast, share
from parcpm._parallel.streaming import SharedMemory, copy_into, is_shared
from parcpm._types import Array, Comm

SHARED_FROM = 1 << 21
"""The size in bytes from which an array is shared. Of a smaller one, each rank has a copy."""
_MOST_RANKS = 0
"""For tests and benchmarks: if not 0, a node is split into parts whose rank counts divide this."""
T = TypeVar("T")


@dataclass(frozen=True)
class Node:
    """A communicator as equal runs of consecutive ranks, each of which shares memory."""

    within: Comm
    between: Comm
    """The communicator of the ranks that have the same place in their runs as this one."""

    def zeros(self, *shape: int) -> Array:
        """An array of zeros that the node's ranks share. Collective over `within`."""
        if self.within.size == 1 or not prod(shape):
            return np.zeros(shape)
        memory = _mapped(self.within, 8 * prod(shape))
        if memory is None:
            raise MemoryError
        return np.ndarray(shape, buffer=memory)


def _mapped(comm: Comm, size: int) -> SharedMemory | None:
    """Zeroed memory that all ranks map; None on all ranks if any of them cannot map it."""
    memory = number = origin = None
    if comm.rank == 0:
        with suppress(OSError, AttributeError):
            number = os.memfd_create("parcpm")
            os.ftruncate(number, size)
            origin = f"/proc/{os.getpid()}/fd/{number}", os.fstat(number)
    if origin := comm.bcast(origin):
        with suppress(OSError):
            if os.path.samestat(os.stat(origin[0]), origin[1]):  # not in another container
                with open(origin[0], "r+b") as file:
                    memory = SharedMemory(file.fileno(), size)
    everywhere = comm.allreduce(memory is not None, MPI.LAND)
    if number is not None:
        os.close(number)
    return memory if everywhere else None


@cache
def _key() -> int:
    def free(_: Comm, __: int, node: Node) -> None:
        node.within.Free()
        node.between.Free()

    return MPI.Comm.Create_keyval(delete_fn=free)


def node_of(comm: Comm) -> Node:
    """The communicator's division into nodes, which is cached on it. Collective the first time."""
    if comm.size == 1:
        return Node(comm, comm)
    if (node := comm.Get_attr(_key())) is None:
        host = comm.Split_type(MPI.COMM_TYPE_SHARED)
        unlimited = resource.getrlimit(resource.RLIMIT_FSIZE)[0] == resource.RLIM_INFINITY
        shares = host.allreduce(unlimited, MPI.LAND) and _mapped(host, 1)
        first = host.bcast(comm.rank) if shares else comm.rank
        host.Free()
        run = gcd(_MOST_RANKS, *(len(list(ranks)) for _, ranks in groupby(comm.allgather(first))))
        number, place = divmod(comm.rank, run)
        comm.Set_attr(_key(), node := Node(comm.Split(number, place), comm.Split(place, number)))
    return node


def _holders(comm: Comm, shared: bool) -> Node:
    return node_of(comm) if shared else Node(MPI.COMM_SELF, comm)


def common_zeros(comm: Comm, *shape: int) -> Array:
    """An array that the ranks fill in parts, and then `publish`. Collective."""
    return _holders(comm, 8 * prod(shape) >= SHARED_FROM).zeros(*shape)


def publish(comm: Comm, array: Array) -> None:
    """Give all ranks what each has written into its own part of some `common_zeros`."""
    if comm.size > 1:
        with writers(comm, array) as node:
            if node.between.size > 1:
                add_up(node.between, array.reshape(-1)[share(array.size, node.within)])


@contextmanager
def writers(comm: Comm, array: Array) -> Iterator[Node]:
    """Barriers around a change to some `common_zeros`, which the ranks `within` a node divide."""
    node = _holders(comm, is_shared(array))
    node.within.Barrier()
    yield node
    node.within.Barrier()


def summed(comm: Comm, part: Array, filled: Any) -> Array:
    """The sum of the ranks' arrays, each of which is zero but for part[filled]. Collective."""
    if comm.size == 1:
        return part
    total = common_zeros(comm, *part.shape)
    within = _holders(comm, is_shared(total)).within
    for rank in range(within.size):
        if rank == within.rank:
            total[filled] += part[filled]
        within.Barrier()
    publish(comm, total)
    return total


def _copy_of_root(comm: Comm, data: pickle.PickleBuffer | None, size: int) -> memoryview:
    node = node_of(comm)
    copy = node.zeros(-(-size // 8)).view(np.uint8)[:size]
    if data is not None:
        copy_into(copy, np.frombuffer(data.raw(), np.uint8))
    if node.within.rank == 0 and node.between.size > 1:
        broadcast(node.between, copy)
    node.within.Barrier()
    return copy.data.toreadonly()


def sent_from_root(comm: Comm, value: T) -> T:
    """Rank 0's value on all ranks. If it has large arrays, each node gets one copy of those, which
    cannot be written to. Collective."""
    large: list[pickle.PickleBuffer] = []

    def is_small(buffer: pickle.PickleBuffer) -> bool:
        if buffer.raw().nbytes >= SHARED_FROM:
            large.append(buffer)
        return buffer.raw().nbytes < SHARED_FROM

    rest = None if comm.rank else pickle.dumps(value, 5, buffer_callback=is_small)
    rest, sizes = pkl5.Intracomm(comm).bcast((rest, [each.raw().nbytes for each in large]))
    copies = [_copy_of_root(comm, large.pop(0) if large else None, size) for size in sizes]
    return pickle.loads(rest, buffers=copies) if comm.rank or copies else value
