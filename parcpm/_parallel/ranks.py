"""Three levels of ranks: teams share the experiments, a team's groups share the fields that are to
be solved for, and a group's ranks share the grid's rows."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parcpm._parallel.collectives import joined, share, turned
from parcpm._types import Array, Comm


class Slab:
    """This rank's rows of the grid, among the ranks that share a system."""

    def __init__(self, comm: Comm, shape: tuple[int, ...]) -> None:
        self.comm, self.whole, self.rows = comm, shape, share(shape[0], comm)
        self.shape = self.rows.stop - self.rows.start, *shape[1:]
        self.size = prod(self.shape)

    def sum(self, values: Array) -> Array:
        """Sum the values over the slab's ranks, in place."""
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, values)
        return values

    def any(self, flag: bool | np.bool_) -> bool:
        """Whether it is true on any of the slab's ranks."""
        return bool(flag if self.comm.size == 1 else self.sum(np.array([flag], float))[0])

    def gather(self, block: Array) -> Array:
        """Give every rank the fields on all grid rows, from each rank's own rows of them."""
        if self.comm.size == 1:
            return block
        return np.ascontiguousarray(joined(self.comm, block.swapaxes(0, 1)).swapaxes(0, 1))

    def deal(self, block: Array) -> Array:
        """Redistribute from this rank's rows of all fields to all rows of its share of them."""
        lines = turned(self.comm, block.reshape(len(block), self.size))
        return lines.reshape(len(lines), *self.whole)


def unshared(shape: tuple[int, ...]) -> Slab:
    return Slab(MPI.COMM_SELF, shape)


class Division(NamedTuple):
    teams: int
    ranks_per_solve: int


@dataclass(frozen=True)
class Groups:
    team: Comm
    """The communicator of this rank's team, whose ranks are consecutive in the world."""
    slab: Slab
    """This rank's grid rows within its group, whose ranks are consecutive too."""
    across: Comm
    """The communicator of one rank from each of the team's groups, ranked by group number."""
    experiments: slice
    """The experiments that this rank's team takes."""

    def owned(self, count: int) -> slice:
        """This rank's part of `count` fields, once the groups have shared them and each group has
        divided its share by `Slab.deal`."""
        group = share(count, self.across)
        hand = share(group.stop - group.start, self.slab.comm)
        return slice(group.start + hand.start, group.start + hand.stop)


@contextmanager
def split(world: Comm, division: Division, shape: tuple[int, ...]) -> Iterator[Groups]:
    number, rank = divmod(world.rank, world.size // division.teams)
    group, place = divmod(rank, division.ranks_per_solve)
    team = world.Split(number, rank)
    within, across = team.Split(group, place), team.Split(place, group)
    try:
        yield Groups(team, Slab(within, shape), across, slice(number, None, division.teams))
    finally:
        for comm in (within, across, team):
            comm.Free()
