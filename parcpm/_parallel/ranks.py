"""Two levels of ranks: groups share the columns, and a group's ranks share the grid's rows."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache

import numpy as np
from mpi4py import MPI

from parcpm._parallel.collectives import exchange
from parcpm._types import Array, Comm


def cuts(count: int, parts: int) -> Array:
    """Where each of the nearly equal parts of range(count) starts, and where the last one ends."""
    return -(-np.arange(parts + 1) * count // parts)


@cache
def _sizes(count: int, parts: int) -> Array:
    return np.diff(cuts(count, parts))


def share(count: int, comm: Comm) -> slice:
    start, stop = cuts(count, comm.size)[comm.rank : comm.rank + 2].tolist()
    return slice(start, stop)


class Slab:
    """This rank's rows of the grid, among the ranks that share a system."""

    def __init__(self, comm: Comm, shape: tuple[int, int]) -> None:
        self.comm, (self.ny, self.nx) = comm, shape
        self.rows = share(self.ny, comm)
        self.shape = self.rows.stop - self.rows.start, self.nx
        self.size = self.shape[0] * self.nx
        self._heights = _sizes(self.ny, comm.size)

    def sum(self, values: Array) -> Array:
        """Over the slab's ranks, in place."""
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, values)
        return values

    def any(self, flag: bool | np.bool_) -> bool:
        """Whether it is true on any of the slab's ranks."""
        return bool(flag if self.comm.size == 1 else self.sum(np.array([flag], float))[0])

    def gather(self, part: Array, whole: Array) -> None:
        """Put every rank's rows of one field into `whole`, on all ranks."""
        if self.comm.size == 1:
            whole[:] = part.reshape(self.shape)
        else:
            self.comm.Allgatherv(part, [whole, self._heights * self.nx])

    def turn(self, block: Array, length: int, shares: Mapping[int, Array] | None = None) -> Array:
        """From [f, my share of `length`, other] to [f, my share of other, `length`].

        `shares` has each rank's share of the block's axis 1 or 2, if they are not equal ones.
        """
        fields, mine, other = block.shape
        lengths = (shares or {}).get(1, _sizes(length, self.comm.size))
        others = (shares or {}).get(2, _sizes(other, self.comm.size))
        lines = int(others[self.comm.rank])
        sizes = lines * fields * lengths
        received = exchange(self.comm, block.transpose(2, 0, 1), others * fields * mine, sizes, 1)
        turned = np.empty((fields, lines, length))
        start = 0
        for count in lengths.tolist():
            piece = received[lines * fields * start : lines * fields * (start + count)]
            turned[..., start : start + count] = piece.reshape(lines, fields, count).swapaxes(0, 1)
            start += count
        return turned

    def deal(self, block: Array, count: int) -> Array:
        """From my rows of the first few of `count` fields, to my share of those fields, whole."""
        if self.comm.size == 1:
            return block
        hands = np.diff(np.minimum(cuts(count, self.comm.size), len(block)))
        mine = int(hands[self.comm.rank])
        rows = mine * self._heights
        received = exchange(self.comm, block, hands * self.shape[0], rows, self.nx)
        pieces = np.split(received, self.nx * rows.cumsum()[:-1])
        shaped = (p.reshape(mine, h, self.nx) for p, h in zip(pieces, self._heights, strict=True))
        return np.concatenate(list(shaped), axis=1)


@dataclass(frozen=True)
class Groups:
    world: Comm
    slab: Slab
    """Within my group, whose ranks are consecutive in the world."""
    across: Comm
    """One rank of each group; my rank here is my group's number."""

    def owned(self, count: int) -> slice:
        """Which of `count` fields come to this rank when groups share them and then deal them."""
        group = share(count, self.across)
        hand = share(group.stop - group.start, self.slab.comm)
        return slice(group.start + hand.start, group.start + hand.stop)


def alone(world: Comm, shape: tuple[int, int]) -> Groups:
    """Groups of one rank."""
    return Groups(world, Slab(MPI.COMM_SELF, shape), world)


@contextmanager
def split(world: Comm, ranks_per_solve: int, shape: tuple[int, int]) -> Iterator[Groups]:
    group, place = divmod(world.rank, ranks_per_solve)
    within, across = world.Split(group, place), world.Split(place, group)
    try:
        yield Groups(world, Slab(within, shape), across)
    finally:
        within.Free()
        across.Free()
