"""The checkpoints of `forward`: its round of refinement, and that round's trajectories so far."""

import time
from dataclasses import replace
from typing import Self

from parcpm._case.setup import Setup
from parcpm._errors import Interrupted
from parcpm._march.plate import Plate
from parcpm._march.trajectory import Trajectory
from parcpm._output.checkpoint import Checkpoints
from parcpm._parallel.job import Job
from parcpm._run.state import State
from parcpm._types import Stages

CHECKPOINT_SECONDS = 2.0
"""The least time between checkpoints. It grows if writing would take over 1% of the run."""


class Progress:
    """Within its `with` block, saves what is new between any two steps, those of the runs that
    measure an error too; and when the run is interrupted. All methods are collective."""

    def __init__(self, setup: Setup, job: Job, checkpoints: Checkpoints | None) -> None:
        self._setup, self._job, self._checkpoints = setup, job, checkpoints
        self._state: State | None = None
        self._trajectories: list[Trajectory] = []
        self._stepping = self._unsaved = False
        self._due = time.monotonic() + CHECKPOINT_SECONDS

    def __enter__(self) -> Self:
        self._job.between_steps = self._save_if_due if self._checkpoints else None
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._job.between_steps = None
        if kind and issubclass(kind, Interrupted):
            self._save()

    def simulate(self, plate: Plate, state: State) -> list[Stages]:
        self._trajectories = []  # the last round's go first, to make room
        self._trajectories = list(map(plate.trajectory, plate.given))
        for number, known in state.temperatures.items():
            self._trajectories[number].resume(known)
        self._stepping = True
        self.keep(state)
        found = plate.simulate(plate.given, self._trajectories)
        self._stepping = False
        return found

    def keep(self, state: State) -> None:
        """Take note of what is now known of the round."""
        self._state, self._unsaved = replace(state, temperatures={}), True

    def _save_if_due(self) -> None:
        if self._unsaved and self._job.comm.bcast(time.monotonic() > self._due):
            self._save()

    def _save(self) -> None:
        if not (self._checkpoints and self._state and self._unsaved):
            return
        started, known = time.monotonic(), {}
        for number, each in enumerate(self._trajectories):
            each.publish(max(self._job.comm.allgather(each.reached)))
            if each.reached > 0:
                known[number] = each.u[: each.reached + 1]
        self._checkpoints.write(replace(self._state, temperatures=known).stored(self._setup))
        now, self._unsaved = time.monotonic(), self._stepping
        self._due = now + max(CHECKPOINT_SECONDS, 100 * (now - started))
