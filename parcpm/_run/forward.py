"""`parcpm forward`: all ranks share each experiment's system."""

import time

import numpy as np

from parcpm._case.document import to_toml
from parcpm._case.setup import Sensors, Setup
from parcpm._errors import Interrupted
from parcpm._inverse.observation import sampler_of
from parcpm._output.checkpoint import Checkpoints
from parcpm._output.contents import SensorSeries, Temperatures
from parcpm._output.result import Result
from parcpm._parallel import memory
from parcpm._parallel.job import Job
from parcpm._parallel.watch import Watch
from parcpm._run.record import announce, principal_axes, resolution_warnings, summary_of
from parcpm._solve.budget import forward_bytes
from parcpm._solve.integrators import check_integrators
from parcpm._solve.plate import Plate, open_plate
from parcpm._types import Array, Comm

CHECKPOINT_SECONDS = 2.0
"""Between checkpoints at least; more where writing would take over a twentieth of the time."""


def run_forward(
    setup: Setup, comm: Comm, watch: Watch, checkpoints: Checkpoints | None = None
) -> Result:
    job, available = Job(comm, watch), memory.available(comm)
    check_integrators(inverting=False)
    room = available - forward_bytes(setup, comm.size, available)
    with open_plate(setup, job, comm.size, room) as plate:
        announce(setup, job)
        trajectories = _Progress(plate, checkpoints).finish()
    experiments, warnings = {}, []
    for model, by_stage in zip(plate.given, trajectories, strict=True):
        schedule, layout = model.schedule, model.experiment.layout
        t, u = schedule.step_times(), schedule.whole_steps(by_stage)
        series = None
        if isinstance(layout, Sensors):
            values = sampler_of(plate.grid, layout)(u).copy()
            series = SensorSeries(names=layout.names, x=layout.x, y=layout.y, t=t, model=values)
        experiments[model.experiment.name] = Temperatures(t=t, u=u, sensors=series)
        warnings += resolution_warnings(model, u)
    k11, k22, axes = principal_axes(plate.given[0])
    return Result(
        x=plate.grid.x.nodes.copy(),
        y=plate.grid.y.nodes.copy(),
        k11=k11,
        k22=k22,
        axes=axes,
        experiments=experiments,
        case=to_toml(setup.tables),
        summary=summary_of("forward", setup, job, warnings),
    )


class _Progress:
    """The trajectories so far, which are all of a forward run's state."""

    def __init__(self, plate: Plate, checkpoints: Checkpoints | None) -> None:
        self._plate, self._checkpoints = plate, checkpoints
        self._u = [np.empty((m.schedule.stages + 1, *plate.grid.shape)) for m in plate.given]
        self._reached = [0] * len(self._u)
        state = (checkpoints.load() if checkpoints else None) or {}
        for number, u in enumerate(self._u):
            if (known := state.get(f"u{number}")) is not None:
                u[: len(known)], self._reached[number] = known, len(known) - 1
        self._due = time.monotonic() + CHECKPOINT_SECONDS

    def finish(self) -> list[Array]:
        plate = self._plate
        for number, (model, u) in enumerate(zip(plate.given, self._u, strict=True)):

            def reached(stage: int, number: int = number) -> None:
                self._reached[number] = stage
                if self._checkpoints and plate.job.comm.bcast(time.monotonic() > self._due):
                    self._save()

            try:
                plate.simulate(model, u, self._reached[number], reached)
            except Interrupted:
                self._save()
                raise
        return self._u

    def _save(self) -> None:
        if self._checkpoints:
            started = time.monotonic()
            pairs = enumerate(zip(self._u, self._reached, strict=True))
            self._checkpoints.write({f"u{n}": u[: stage + 1] for n, (u, stage) in pairs if stage})
            now = time.monotonic()
            self._due = now + max(CHECKPOINT_SECONDS, 20 * (now - started))
