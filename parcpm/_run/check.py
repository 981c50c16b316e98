"""`parcpm check`: what was read, what the run will cost, and whether mesh and step will do."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from parcpm._case.setup import Experiment, Pixels, Setup
from parcpm._inverse.algebra.costs import Algebra
from parcpm._inverse.jacobian.coarsening import USUAL_PRODUCTS, Level, coarse_at
from parcpm._inverse.jacobian.linearisation import way_of
from parcpm._inverse.parameters import Parameters
from parcpm._inverse.problem import Problem
from parcpm._parallel import memory
from parcpm._parallel.job import Job
from parcpm._parallel.network import FLOPS
from parcpm._parallel.ranks import Groups
from parcpm._parallel.watch import Watch
from parcpm._run.assessment import accuracy_lines, by_fit, by_noise, with_readings
from parcpm._run.forecast import LEAST_EFFICIENCY, SWEEPS_BESIDE_COARSE, Forecast, usable_ranks
from parcpm._run.invert import open_problem
from parcpm._run.preview import preview
from parcpm._run.record import option_warnings
from parcpm._run.refinement import Refinement, chosen_parts
from parcpm._run.simulation import plate_for
from parcpm._solve.budget import Storage, TooLarge, forward_bytes
from parcpm._solve.coarse import coarse_model
from parcpm._solve.division import for_forward
from parcpm._solve.integrators import check_integrators
from parcpm._solve.mesh.discretisation import Discretisation
from parcpm._solve.plate import Plate
from parcpm._types import Comm

AFFORDABLE_ITERATION = 3.0
"""The predicted seconds of an iteration, up to which the accuracy is measured after a trial fit."""
USUAL_ITERATIONS = 4
SIMULATIONS_TO_VERIFY = 5
"""The cost, in simulations, of the finer mesh, the finer steps and their adjoint sweep."""


def run_check(setup: Setup, comm: Comm, watch: Watch) -> str:
    job = Job(comm, _Quiet(watch))
    check_integrators(inverting=False)
    invertible = with_readings(setup, job)
    first = _cost(invertible or setup, job, bool(invertible))
    fitted = invertible and first.iteration < AFFORDABLE_ITERATION
    assess = partial(by_fit if fitted else by_noise, job)
    assessed = invertible if invertible and fitted else setup
    try:
        found = assess(assessed)
        accuracy = accuracy_lines(assessed, found, assess)
        cost = (
            _cost(invertible or setup, job, bool(invertible), found.used)
            if chosen_parts(setup)
            else first
        )
    except TooLarge as error:
        accuracy, cost = [f"no finer run can be made to compare with: {error}"], first
    lines = [*_as_read(setup, cost.used), *(f"  {line}" for line in cost.damping)]
    lines += ["", f"Cost on {comm.size} rank{'s' * (comm.size > 1)}, estimated"]
    lines += [f"  {line}" for line in cost.lines]
    basis = "after a trial fit" if fitted else "with [material] and [constants] as given"
    lines += ["", f"Accuracy at the sensors, {basis}", *(f"  {line}" for line in accuracy)]
    lines += [f"warning: {warning}" for warning in option_warnings(job)]
    return "\n".join(lines)


@dataclass(frozen=True)
class _Cost:
    used: Discretisation
    lines: list[str]
    damping: list[str]
    iteration: float = 0.0
    """An iteration's seconds on the cost model's machine, summed over the ranks."""


def _cost(setup: Setup, job: Job, inverting: bool, where: Discretisation | None = None) -> _Cost:
    return (_inversion_cost if inverting else _forward_cost)(setup, job, where)


class _Quiet(Watch):
    """Passes on progress, and not the choices of runs that the user did not ask for."""

    def __init__(self, watch: Watch) -> None:
        self._watch = watch

    def stop_requested(self) -> str | None:
        return self._watch.stop_requested()

    def progress(self, task: str, done: int, total: int) -> None:
        self._watch.progress(task, done, total)


def _as_read(setup: Setup, used: Discretisation) -> list[str]:
    mesh = setup.mesh
    size = " x ".join(f"{length:g}" for length in mesh.size[: 1 if mesh.shape == "rod" else 2])
    lines = [
        f"{mesh.shape}: {size}, {used.mesh_in_words()}, {mesh.closure} closure",
        f"time: to {setup.time.end:g} in {used.steps_in_words()}",
        *(line for each in setup.experiments for line in (_experiment(each), *preview(each))),
        *setup.descriptions,
        *(f"note: {note}" for note in setup.notes),
    ]
    if setup.inverse:
        lines.append(f"unknowns: {', '.join(setup.inverse.unknowns)}, by {setup.inverse.method}")
    return [f"Read from {setup.origin}", *(f"  {line}" for line in lines)]


def _experiment(experiment: Experiment) -> str:
    layout, readings, noise = experiment.layout, experiment.readings, experiment.noise
    parts = ["no sensors"]
    if isinstance(layout, Pixels):
        parts = [f"pictures of {len(layout.y)} x {len(layout.x)} pixels"]
    elif layout:
        parts = [f"{len(layout.x)} sensor{'s' * (len(layout.x) > 1)}"]
    if readings:
        t, values = readings.t, readings.values
        count = sum(np.count_nonzero(~np.isnan(part)) for part in np.array_split(values, 50))
        low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
        parts += [f"{count:,} readings from {low:.6g} to {high:.6g}"]
        parts += [f"at {len(t):,} times from {t[0]:.6g} to {t[-1]:.6g}"]
    if noise is not None:
        level = f"{noise.min():.3g}" + (f" to {noise.max():.3g}" if np.ptp(noise) else "")
        parts.append(f"noise {level}{' (estimated)' * experiment.noise_estimated}")
    return f"experiment {experiment.name}: {', '.join(parts)}"


def _slowness(comm: Comm) -> float:
    """How many times slower this machine is than the cost model's, in a matrix product."""
    matrix, best = np.ones((300, 300)), np.inf
    for _ in range(5):
        started = time.perf_counter()
        matrix @ matrix
        best = min(best, time.perf_counter() - started)
    return max(comm.allgather(best * FLOPS / (2 * 300**3)))


def _duration(seconds: float) -> str:
    for unit, size in (("h", 3600), ("min", 60)):
        if seconds > 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.0f} s" if seconds > 10 else f"{seconds:.2g} s"


def _side_by_side(groups: Groups, seconds: list[float], job: Job) -> float:
    """The seconds of the slowest team of ranks, given those of each experiment."""
    teams = job.comm.size // groups.team.size
    return max(sum(seconds[team::teams]) for team in range(teams))


def _ranks(seconds: Callable[[int], float]) -> str:
    ranks, gain = usable_ranks(seconds)
    if ranks == 1:
        return "ranks: 1 is enough; more would mostly wait"
    return (
        f"ranks: up to {ranks:,} keep an efficiency of {LEAST_EFFICIENCY:.0%}, and are predicted "
        f"to be {gain:,.{int(gain < 10)}f} times faster than one"
    )


def _forward(plate: Plate, slowness: float) -> tuple[str, float, float]:
    """A line on one simulation, its seconds in the cost model, and the bytes of its solver."""
    choices = [plate.route(model, estimate=True) for model in plate.given]
    seconds = _side_by_side(plate.groups, [choice.seconds for choice in choices], plate.job)
    line = f"one simulation: {_duration(slowness * seconds)} ({choices[0]})"
    return line, seconds, max(choice.bytes for choice in choices)


def _memory(need: float, available: float) -> str:
    return f"memory: {memory.in_words(need)} on each rank, of {memory.in_words(available)}"


def _damping(plate: Plate) -> list[str]:
    return [f"{plate.named('damped steps', m)}: {m.schedule.damped_steps}" for m in plate.given]


def _forward_cost(setup: Setup, job: Job, where: Discretisation | None) -> _Cost:
    available = job.memory
    budget = partial(
        forward_bytes, setup, ranks=job.comm.size, memory=available, storage=Storage(job.sharers)
    )
    where = where or Refinement.start(setup, budget).discretisation
    with plate_for(setup, where, job, for_forward(setup, where, job.comm.size)) as plate:
        line, _, solver = _forward(plate, _slowness(job.comm))
        lines = [line, _memory(budget(where) + solver, available)]
        return _Cost(where, [*lines, _ranks(Forecast(setup, where).forward)], _damping(plate))


def _iteration(problem: Problem, parameters: Parameters) -> tuple[float, float, str, str]:
    """The seconds of an iteration apart from its simulation, its solver's bytes, its way, and a
    line on the ranks that it can use."""
    plate, count, job = problem.plate, parameters.layout.count, problem.job
    products, coarse = problem.plan.products, coarse_at(Level(), problem, parameters)
    algebra = Algebra(count, job.comm.size, problem.plan.divisions[1].teams)
    each, solver, sizes = [], 0.0, []
    for number, (model, seen) in enumerate(zip(plate.given, problem.observations, strict=True)):
        seconds = 0.0
        if coarse:
            seconds += SWEEPS_BESIDE_COARSE * plate.route(model, 1, estimate=True).seconds
            model = coarse_model(model, coarse.x, coarse.y, coarse.steps)
            seen = problem.observation_through(number, seen, model)
        way, choice = way_of(problem, model, seen, count, estimate=True)
        solver, places = max(solver, choice.bytes), min(len(seen.by_place), model.grid.size)
        rows = np.count_nonzero(seen.alpha.any(axis=1)) * places
        sizes.append((rows, seen.cost_of_rows / 2 if way == "rows" else count))
        if products:
            each.append(seconds + 2 * USUAL_PRODUCTS * choice.seconds)
        else:
            each.append(seconds + choice.seconds + algebra.sum_seconds(rows))
    seconds = _side_by_side(plate.column_groups, each, job) + algebra.step_seconds * (not products)
    forecast, (rows, fields) = Forecast(plate.setup, plate.discretisation), np.mean(sizes, axis=0)
    ranks = _ranks(
        lambda n: forecast.iteration(n, count, coarse, None if products else rows, fields)
    )
    return seconds, solver, f"by {way}; {choice}; sensitivities {coarse or 'exact'}", ranks


def _inversion_cost(setup: Setup, job: Job, where: Discretisation | None) -> _Cost:
    available, slowness = job.memory, _slowness(job.comm)
    with open_problem(setup, job, where) as (problem, parameters):
        plate, count = problem.plate, parameters.layout.count
        line, simulation, solver = _forward(plate, slowness)
        seconds, blocks, way, ranks = _iteration(problem, parameters)
        answer = USUAL_ITERATIONS * (simulation + seconds)
        answer += SIMULATIONS_TO_VERIFY * simulation * setup.solver.verify
        lines = [
            line,
            f"one iteration on {count:,} unknowns: {_duration(slowness * seconds)} more ({way})",
            f"the answer: {_duration(slowness * answer)} with {USUAL_ITERATIONS} iterations; "
            "3 to 10 iterations are usual",
            _memory(problem.plan.bytes + max(solver, blocks), available),
            ranks,
        ]
        return _Cost(plate.discretisation, lines, _damping(plate), seconds * job.comm.size)
