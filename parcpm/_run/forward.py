"""`parcpm forward`: teams of ranks share the experiments, and a team's ranks its system."""

import numpy as np

from parcpm._case.document import to_toml
from parcpm._case.geometry import Sensors
from parcpm._case.setup import Setup
from parcpm._errors import SolverError
from parcpm._heat.mesh.finer import graded_steps
from parcpm._instrument.probe import Probe
from parcpm._march.budget import TooLarge
from parcpm._march.integrators import check_integrators
from parcpm._march.plan import divide_for_forward
from parcpm._march.plate import FORWARD_TOLERANCE
from parcpm._march.stability import anisotropy, is_extreme
from parcpm._march.trajectory import Replay, kept, whole_steps
from parcpm._output.checkpoint import Checkpoints
from parcpm._output.contents import SensorSeries, Temperatures
from parcpm._output.result import Result
from parcpm._parallel.faults import on_root
from parcpm._parallel.job import Job
from parcpm._parallel.options import leaving_no_mark
from parcpm._parallel.streaming import by_pieces
from parcpm._parallel.watch import Watch
from parcpm._review.fineness.gauges import (
    NodeGauge,
    ToleranceGauge,
    has_early_readings,
    reported,
    simulation_budget,
)
from parcpm._review.fineness.refinement import Refinement, cut_to_fit
from parcpm._review.fineness.stated import ringing, with_loads_settled
from parcpm._review.fineness.symptoms import may_be_unresolved, resolution_warnings
from parcpm._review.simulation import Simulation, comparing_tolerance, plate_for
from parcpm._review.temperatures import refuse_out_of_range
from parcpm._run.loop import resumed
from parcpm._run.progress import Progress
from parcpm._run.record import (
    announce,
    breaks_of,
    conductivities,
    coordinates,
    describe,
    face_of,
    places_of,
    principal_axes,
    summary_of,
    with_y,
)
from parcpm._run.simulating import fine_enough
from parcpm._run.state import State
from parcpm._types import Array, Comm, Stages

_OVERSTRAINED = 0.05
"""The error, over the temperatures' range, at which an extreme anisotropy ends the run."""


def run_forward(
    setup: Setup, comm: Comm, watch: Watch, checkpoints: Checkpoints | None = None
) -> Result:
    job = Job(comm, watch)
    check_integrators(inverting=False, nonlinear=setup.nonlinear)
    with Progress(setup, job, checkpoints) as progress:
        refinement, simulation = within_tolerance(setup, job, progress, checkpoints)
        refuse_out_of_range(setup, simulation, job)
        warnings = _tolerance_warnings(setup, refinement)
        warnings += _ringing_warnings(setup, job, simulation) if setup.time.steps else []
        warnings += _mesh_warnings(setup, job, refinement, simulation) if setup.mesh.n else []
    equations, grid, experiments = simulation.equations, simulation.equations[0].grid, {}
    used = refinement.discretisation
    for equation, by_stage in zip(equations, simulation.trajectories, strict=True):
        times, layout = equation.schedule.step_times(), equation.experiment.layout
        wanted = reported(setup, used, times)
        series = None
        if isinstance(layout, Sensors):
            series = _series(Probe(equation, layout, times[wanted]), layout, by_stage, comm)
        t, u = whole_steps(comm, equation, by_stage, wanted)
        experiments[equation.experiment.name] = Temperatures(
            t=t, u=with_y(u), face=face_of(layout), sensors=series
        )
    described = describe(setup, used) | {"steps": int(wanted.sum()) - 1}
    if errors := refinement.errors:
        described |= {"error": sum(errors.values()), "error_of": dict(errors)}
    return Result(
        **coordinates(grid),
        breaks=breaks_of(grid),
        **conductivities(grid.on_nodes(equations[0].principal(0.0))),
        axes=principal_axes(equations[0]),
        experiments=experiments,
        case=to_toml(setup.tables),
        summary=summary_of("forward", setup, job, warnings) | {"discretisation": described},
    )


def _series(probe: Probe, layout: Sensors, u: Stages, comm: Comm) -> SensorSeries:
    """What the sensors read. Collective."""

    def read() -> Array:
        values = by_pieces(probe.sampler, u[:])
        values = np.array([*probe.lag.felt(values)]) if probe.lag else values
        return values[np.searchsorted(probe.equation.schedule.t, probe.t)]

    values = probe(u) if isinstance(u, Replay) else on_root(comm, read).copy()
    start = np.array(list(map(probe.equation.initial_at, *layout.places)))
    np.copyto(values[0], start, where=np.isfinite(start) & (not layout.response))
    return SensorSeries(names=layout.names, **places_of(layout), t=probe.t, model=values)


def within_tolerance(
    setup: Setup, job: Job, progress: Progress | None = None, checkpoints: Checkpoints | None = None
) -> tuple[Refinement, Simulation]:
    """The run that meets the tolerance with whatever the case leaves to be chosen."""
    ranks, progress = job.comm.size, progress or Progress(setup, job, None)
    budget = simulation_budget(setup, job, ranks)

    def first() -> Refinement:
        where = with_loads_settled(setup, Refinement.first(setup, budget).discretisation, job)
        if has_early_readings(setup):  # so that the mesh is chosen for those too
            where = cut_to_fit(setup, graded_steps(where), budget)
        return Refinement(where)

    def run(state: State) -> Simulation:
        division = divide_for_forward(setup, state.discretisation, ranks)
        tolerance = comparing_tolerance(setup) if setup.costly else FORWARD_TOLERANCE
        with plate_for(setup, state.discretisation, job, division, tolerance=tolerance) as plate:
            state.refinement.announce(setup, job)
            return Simulation(list(plate.given), progress.simulate(plate, state))

    state = resumed(checkpoints, setup, budget, first)
    announce(setup, job)
    return fine_enough(ToleranceGauge(setup, job), state, budget, run, progress.keep)


def _ringing_warnings(setup: Setup, job: Job, simulation: Simulation) -> list[str]:
    if (amplitude := ringing(simulation, job)) < NodeGauge.accepted:
        return []
    key = "time.steps" if setup.time.startup is None else "time.startup or time.steps"
    return [
        f"temperatures alternate from step to step by {amplitude:.2g} of their range, so the steps "
        f"do not resolve them. Leave out {key}"
    ]


def _mesh_warnings(setup: Setup, job: Job, used: Refinement, simulation: Simulation) -> list[str]:
    """Compare a stated mesh with a finer one, unless it plainly does or does not resolve the run.
    Under an extreme anisotropy a few nodes can be far off while all looks smooth."""
    runs = list(zip(simulation.equations, simulation.trajectories, strict=True))
    warnings = [text for equation, u in runs for text in resolution_warnings(equation, kept(u))]
    extreme = [equation for equation in simulation.equations if is_extreme(equation)]
    doubtful = extreme or (not warnings and may_be_unresolved(setup, used.discretisation, runs))
    if not (setup.solver.verify and job.comm.bcast(bool(doubtful))):
        return warnings
    try:
        with leaving_no_mark():
            error = NodeGauge(setup, job, simulation).error(simulation, used.discretisation, "mesh")
    except (TooLarge, SolverError) as failure:
        if extreme:
            raise
        return [f"the error of the mesh could not be measured: {failure}"]
    change = f"on a finer one, temperatures change by {error:.2g} times their range"
    if extreme and error > _OVERSTRAINED:
        raise SolverError(
            f"the mesh cannot follow a conductivity whose k11 and k22 differ by a factor of "
            f"{anisotropy(extreme[0]):.3g}: {change}. Raise mesh.n, or leave it out"
        )
    if error > NodeGauge.accepted and not warnings:
        return [
            f"the mesh does not resolve the temperature: {change}. Leave out mesh.n, or raise it"
        ]
    return warnings


def _tolerance_warnings(setup: Setup, refinement: Refinement) -> list[str]:
    if (error := sum(refinement.errors.values())) <= setup.solver.tolerance:
        return []
    if np.isnan(error):
        return [f"the error of the mesh and the steps could not be measured: {refinement.limit}"]
    return [
        f"the error is about {error:.2g} of the temperatures' range, and solver.tolerance is "
        f"{setup.solver.tolerance:g}. The discretisation is not refined further: {refinement.limit}"
    ]
