"""`parcpm forward`: teams of ranks share the experiments, and a team's ranks its system."""

import time
from collections.abc import Mapping
from functools import partial

import numpy as np

from parcpm._case.document import to_toml
from parcpm._case.setup import Sensors, Setup
from parcpm._errors import Interrupted, SolverError
from parcpm._inverse.readings.probe import sampler_of
from parcpm._output.checkpoint import Checkpoints
from parcpm._output.contents import SensorSeries, Temperatures
from parcpm._output.result import Result
from parcpm._parallel.faults import on_root
from parcpm._parallel.job import Job
from parcpm._parallel.streaming import by_pieces
from parcpm._parallel.watch import Watch
from parcpm._run.gauges import NodeGauge, ToleranceGauge, simulation_budget
from parcpm._run.record import (
    announce,
    coordinates,
    describe,
    principal_axes,
    resolution_warnings,
    summary_of,
)
from parcpm._run.refinement import Refinement, chosen_parts
from parcpm._run.simulation import Simulation, plate_for
from parcpm._solve.division import for_forward
from parcpm._solve.integrators import check_integrators
from parcpm._solve.plate import Plate
from parcpm._solve.stability import anisotropy, is_extreme
from parcpm._solve.trajectory import whole_steps
from parcpm._types import Array, Comm, Stages

State = Mapping[str, Array]
CHECKPOINT_SECONDS = 2.0
"""The least time between checkpoints. It grows if writing would take over 1% of the run."""


def run_forward(
    setup: Setup, comm: Comm, watch: Watch, checkpoints: Checkpoints | None = None
) -> Result:
    job = Job(comm, watch)
    check_integrators(inverting=False)
    refinement, simulation = settled(setup, job, checkpoints)
    if setup.mesh.n and setup.solver.verify:
        _refuse_overstrained_mesh(setup, job, refinement, simulation)
    models, grid = simulation.models, simulation.models[0].grid
    experiments, warnings = {}, _tolerance_warnings(setup, refinement)
    for model, by_stage in zip(models, simulation.trajectories, strict=True):
        schedule, layout = model.schedule, model.experiment.layout
        t, u = whole_steps(comm, schedule, by_stage)
        series = None
        if isinstance(layout, Sensors):
            values = on_root(comm, partial(by_pieces, sampler_of(grid, layout), u)).copy()
            series = SensorSeries(names=layout.names, x=layout.x, y=layout.y, t=t, model=values)
        experiments[model.experiment.name] = Temperatures(t=t, u=u, sensors=series)
        warnings += resolution_warnings(model, u) if setup.mesh.n else []
    k11, k22, axes = principal_axes(models[0])
    described = describe(setup, refinement.discretisation)
    if errors := refinement.errors:
        described |= {"error": sum(errors.values()), "error_of": dict(errors)}
    return Result(
        **coordinates(grid),
        k11=k11,
        k22=k22,
        axes=axes,
        experiments=experiments,
        case=to_toml(setup.tables),
        summary=summary_of("forward", setup, job, warnings) | {"discretisation": described},
    )


def settled(
    setup: Setup, job: Job, checkpoints: Checkpoints | None = None
) -> tuple[Refinement, Simulation]:
    """The run that meets the tolerance with whatever the case leaves to be chosen."""
    ranks = job.comm.size
    budget = simulation_budget(setup, job, ranks)
    state = (checkpoints.load() if checkpoints else None) or {}
    refinement = Refinement.start(setup, budget, state)
    announce(setup, job)

    def run(now: Refinement) -> Simulation:
        division = for_forward(setup, now.discretisation, ranks)
        with plate_for(setup, now.discretisation, job, division) as plate:
            now.announce(setup, job)
            progress = _Progress(plate, checkpoints, now.state(), state)
            state.clear()
            return Simulation(list(plate.given), progress.finish())

    if not chosen_parts(setup):
        return refinement, run(refinement)
    return ToleranceGauge(setup, job).settle(refinement, run, budget)


def _refuse_overstrained_mesh(
    setup: Setup, job: Job, used: Refinement, simulation: Simulation
) -> None:
    """Under an extreme anisotropy, a few nodes can be far off while all looks smooth."""
    if not (extreme := [model for model in simulation.models if is_extreme(model)]):
        return
    gauge = NodeGauge(setup, job, simulation)
    if (error := gauge.error(simulation, used.discretisation, "mesh")) > gauge.accepted:
        raise SolverError(
            f"the mesh cannot follow a conductivity whose k11 and k22 differ by a factor of "
            f"{anisotropy(extreme[0]):.3g}: on a finer one, temperatures change by "
            f"{error:.2g} times their range. Raise mesh.n, or leave it out"
        )


def _tolerance_warnings(setup: Setup, refinement: Refinement) -> list[str]:
    if (error := sum(refinement.errors.values())) <= setup.solver.tolerance:
        return []
    if np.isnan(error):
        return [f"the error of the mesh and the steps could not be measured: {refinement.limit}"]
    return [
        f"the error is about {error:.2g} of the temperatures' range, and solver.tolerance is "
        f"{setup.solver.tolerance:g}. The discretisation is not refined further: {refinement.limit}"
    ]


class _Progress:
    """The trajectories so far, which with the discretisation are all of a forward run's state."""

    def __init__(
        self, plate: Plate, checkpoints: Checkpoints | None, choice: State, state: State
    ) -> None:
        self._plate, self._checkpoints, self._choice = plate, checkpoints, choice
        self._trajectories = list(map(plate.trajectory, plate.given))
        for number, trajectory in enumerate(self._trajectories):
            if f"u{number}" in state:
                trajectory.resume(state[f"u{number}"])
        self._due = time.monotonic() + CHECKPOINT_SECONDS

    def finish(self) -> list[Stages]:
        job = self._plate.job
        job.between_steps = self._save_if_due if self._checkpoints else None
        try:
            return self._plate.simulate(self._plate.given, self._trajectories)
        except Interrupted:
            self._save()
            raise
        finally:
            job.between_steps = None

    def _save_if_due(self) -> None:
        if self._plate.job.comm.bcast(time.monotonic() > self._due):
            self._save()

    def _save(self) -> None:
        if self._checkpoints:
            started, known = time.monotonic(), {}
            for number, each in enumerate(self._trajectories):
                each.publish(max(self._plate.job.comm.allgather(each.reached)))
                if each.reached > 0:
                    known[f"u{number}"] = each.u[: each.reached + 1]
            self._checkpoints.write({**known, **self._choice})
            now = time.monotonic()
            self._due = now + max(CHECKPOINT_SECONDS, 100 * (now - started))
