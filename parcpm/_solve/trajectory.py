"""An experiment's temperatures while they are being computed."""

from parcpm._parallel.collectives import share
from parcpm._parallel.node import common_zeros, copy_into, publish, writers
from parcpm._solve.model import Model
from parcpm._solve.schedule import Schedule
from parcpm._types import Array, Comm


class Trajectory:
    """u[stage, y, x], of which each node holds one copy. Making one is collective.

    The ranks that step through time write only their own rows, and need no others.
    """

    def __init__(self, comm: Comm, model: Model, known: Array | None = None) -> None:
        self._comm, self.u = comm, common_zeros(comm, model.schedule.stages + 1, *model.grid.shape)
        self.reached = self._published = -1
        """The last stage that this rank knows to be finished."""
        if known is not None:
            if comm.rank == 0:
                copy_into(self.u[: len(known)], known)
            self.publish(len(known) - 1)

    def publish(self, stage: int) -> None:
        """Make the stages up to this one whole on all ranks. Collective."""
        publish(self._comm, self.u[self._published + 1 : stage + 1])
        self.reached = self._published = stage


def whole_steps(comm: Comm, schedule: Schedule, u: Array) -> Array:
    """u[stage] without its half steps, in the same memory. Collective."""
    dropped = schedule.stages - schedule.steps
    with writers(comm, u) as node:
        rows = share(u.shape[1], node.within)
        for step in range(schedule.steps, -1, -1):
            if (stage := schedule.whole[step]) != dropped + step:
                u[dropped + step, rows] = u[stage, rows]
    return u[dropped:]
