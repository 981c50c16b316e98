"""An experiment's temperatures: at all stages, or at some, from which the rest are replayed."""

from collections.abc import Callable
from copy import copy
from math import isqrt
from typing import Any

import numpy as np

from parcpm._heat.equation import Equation
from parcpm._heat.ringing import SHOWN_IN
from parcpm._heat.schedule import Schedule
from parcpm._march.stepping import Reached
from parcpm._parallel.collectives import share
from parcpm._parallel.node import common_zeros, publish, writers
from parcpm._parallel.ranks import Slab, unshared
from parcpm._parallel.streaming import copy_into, extremes_by_stage
from parcpm._space.grid import ALL
from parcpm._space.sampling import Reader, Sampler
from parcpm._types import Array, Comm, Stages

Again = Callable[[Slab, Array, Reached, int, int], object]
"""Recomputes a piece of a run, given `march`'s arguments slab, start, reached, first and last."""


def stride(steps: int) -> int:
    """The number of steps from one kept stage to the next, in a trajectory that is replayed."""
    return max(1, isqrt(steps // 2))


class Trajectory:
    """Temperatures u[kept stage], held once on each compute node. Making one is collective.

    The ranks that step through time write only their own rows, and need no others. One that is
    `thinned` keeps its last steps too, where ringing would show, and what a `reader` takes of all.
    """

    def __init__(
        self,
        comm: Comm,
        schedule: Schedule,
        shape: tuple[int, ...],
        thinned: bool = False,
        reader: Reader | None = None,
    ) -> None:
        self.stages = np.arange(schedule.stages + 1)
        if thinned:
            self.stages = np.union1d(
                schedule.whole[:: stride(schedule.steps)], schedule.whole[-SHOWN_IN:]
            )
        self.reader = reader if thinned else None
        self.read = common_zeros(
            comm, schedule.stages + 1, *(self.reader.shape if self.reader else [0])
        )
        self.shape = shape
        self._comm, self.u = comm, common_zeros(comm, len(self.stages), *shape)
        self.reached = self._published = -1
        """The last entry of u that this rank knows to be finished."""

    def resume(self, known: Array) -> None:
        """Start from the `known` entries of u, which rank 0 holds. Collective."""
        if self._comm.rank == 0:
            copy_into(self.u[: len(known)], known.reshape(-1, *self.shape))
        self.reader = None
        self.publish(len(known) - 1)

    def keep(self, stage: int, slab: Slab, u: Array) -> None:
        """Collective over the slab's ranks."""
        if self.reader:
            mine = share(self.read.shape[1], slab.comm)
            self.read[stage, mine] = slab.sum(self.reader.on_rows(slab.rows)(u[None]))[0, mine]
        if stage == self.stages[self.reached + 1]:
            self.reached += 1
            self.u[self.reached, slab.rows] = u

    def publish(self, entry: int) -> None:
        """Make u whole on all ranks up to this entry. Collective."""
        publish(self._comm, self.u[self._published + 1 : entry + 1])
        self.reached = self._published = entry

    def finish(self) -> None:
        """Publish all of it. Collective."""
        self.publish(len(self.u) - 1)
        if self.reader:
            publish(self._comm, self.read)


class Replay:
    """The `Stages` of a thinned trajectory. A rank recomputes a missing stage by itself from the
    kept stage before it, and caches two such pieces."""

    def __init__(self, kept: Trajectory, again: Again) -> None:
        self.kept, self._again, self._slab = kept, again, unshared(kept.shape)
        self.shape = int(kept.stages[-1]) + 1, *kept.shape
        self._pieces: dict[int, Array] = {}

    def __len__(self) -> int:
        return self.shape[0]

    def shared_by(self, slab: Slab) -> "Replay":
        """The replay for a slab's ranks, which all ask for the same stages and step together."""
        if slab.comm.size == 1:
            return self
        other = copy(self)
        other._slab, other._pieces = slab, {}
        return other

    def __getitem__(self, stages: Any, /) -> Array:
        wanted = np.array(range(len(self))[stages] if isinstance(stages, slice) else stages)
        out = np.empty((wanted.size, *self.shape[1:]))
        for field, stage in zip(out, wanted.ravel().tolist(), strict=True):
            number = int(np.searchsorted(self.kept.stages, stage, "right")) - 1
            beyond = stage - self.kept.stages[number]
            field[:] = self._piece(number)[beyond - 1] if beyond else self.kept.u[number]
        return out.reshape(*wanted.shape, *self.shape[1:])

    def _piece(self, number: int) -> Array:
        """The stages between two kept ones."""
        if (piece := self._pieces.pop(number, None)) is None:
            self._pieces = dict(list(self._pieces.items())[-1:])
            slab, (first, stop) = self._slab, self.kept.stages[number : number + 2].tolist()
            fresh = piece = common_zeros(slab.comm, stop - first - 1, *self.shape[1:])

            def keep(stage: int, u: Array) -> None:
                fresh[stage - first - 1, slab.rows] = u

            self._again(slab, self.kept.u[number, slab.rows], keep, first, stop - 1)
            publish(slab.comm, piece)
        self._pieces[number] = piece
        return piece


def shared_by(u: Stages, slab: Slab) -> Stages:
    return u.shared_by(slab) if isinstance(u, Replay) else u


def recorded(sampler: Sampler, u: Stages) -> tuple[Sampler, Stages]:
    """A sampler and stages that give the same values, without a replay if that can be avoided."""
    if isinstance(u, Replay) and u.kept.reader:
        reader, rest = sampler.halves()
        if reader and reader.key == u.kept.reader.key:
            return rest, u.kept.read
    return sampler, u


def at_hand(u: Stages, stages: Array) -> Array:
    """Those of some stages that need no replay."""
    return stages[np.isin(stages, u.kept.stages)] if isinstance(u, Replay) else stages


def kept(u: Stages) -> Array:
    return u.kept.u if isinstance(u, Replay) else u[:]


def limits(u: Stages) -> tuple[float, float]:
    """The lowest and the highest temperature among the stages that are kept."""
    low, high = extremes_by_stage(kept(u))
    return float(low.min()), float(high.max())


def temperature_range(u: Stages) -> float:
    """The difference of the `limits`, but no less than rounding leaves."""
    low, high = limits(u)
    return max(high - low, 1e-8 * max(high, -low), 1e-300)


def whole_steps(
    comm: Comm, equation: Equation, stages: Stages, wanted: Array | slice = ALL
) -> tuple[Array, Array]:
    """The times and the temperatures of the kept stages without half steps, in the same memory, and
    with the sides' values at the start. Where all are kept, some may be `wanted`. Collective."""
    if isinstance(stages, Replay):
        u, whole = stages.kept.u, stages.kept.stages
        places = np.arange(len(u))
    else:
        u, whole = stages[:], equation.schedule.whole[wanted]
        places = whole
    dropped = len(u) - len(places)
    with writers(comm, u) as node:
        rows = share(u.shape[1], node.within)
        for new, old in reversed(list(enumerate(places.tolist(), dropped))):
            if old != new:
                u[new, rows] = u[old, rows]
        equation.on_rows(rows).impose(u[dropped, rows])
    return equation.schedule.t[whole], u[dropped:]
