"""`parcpm check`: what was read, what the run will cost, and whether mesh and step will do."""

import time

import numpy as np

from parcpm._case.setup import Experiment, Pixels, Setup
from parcpm._inverse.plan import plan_inversion
from parcpm._parallel import memory
from parcpm._parallel.job import Job
from parcpm._parallel.watch import Watch
from parcpm._run.accuracy import accuracy_lines
from parcpm._run.invert import open_problem
from parcpm._run.record import option_warnings
from parcpm._solve.budget import forward_bytes
from parcpm._solve.integrators import check_integrators
from parcpm._solve.linear import costs
from parcpm._solve.plate import Plate, open_plate
from parcpm._types import Comm

USUAL_PRODUCTS = 100
"""With JᵀJ, in one iteration that works from products."""


def run_check(setup: Setup, comm: Comm, watch: Watch) -> str:
    job = Job(comm, _Quiet(watch))
    check_integrators(inverting=False)
    lines = _as_read(setup)
    invertible = setup.inverse and all(e.readings for e in setup.experiments)
    cost, damped = (_inversion_cost if invertible else _forward_cost)(setup, job)
    lines += [f"  {line}" for line in damped]
    lines += ["", f"Cost on {comm.size} rank{'s' * (comm.size > 1)}, estimated"]
    lines += [f"  {line}" for line in cost]
    lines += ["", "Accuracy at the sensors, with [material] and [constants] as given"]
    lines += [f"  {line}" for line in accuracy_lines(setup, job)]
    lines += [f"warning: {warning}" for warning in option_warnings(job)]
    return "\n".join(lines)


class _Quiet(Watch):
    """Passes on progress, and not the choices of runs that the user did not ask for."""

    def __init__(self, watch: Watch) -> None:
        self._watch = watch

    def stop_requested(self) -> str | None:
        return self._watch.stop_requested()

    def progress(self, task: str, done: int, total: int) -> None:
        self._watch.progress(task, done, total)


def _as_read(setup: Setup) -> list[str]:
    (width, height), (nx, ny), span = setup.mesh.size, setup.mesh.n, setup.time
    lines = [
        f"plate: {width:g} x {height:g}, degree {nx} x {ny}, {(nx + 1) * (ny + 1):,} nodes, "
        f"{setup.mesh.closure} closure",
        f"time: to {span.end:g} in {span.steps} steps of {span.end / span.steps:.4g}",
        *map(_experiment, setup.experiments),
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
    """Of this machine against the cost model's, from a matrix product."""
    matrix, best = np.ones((300, 300)), np.inf
    for _ in range(5):
        started = time.perf_counter()
        matrix @ matrix
        best = min(best, time.perf_counter() - started)
    return max(comm.allgather(best * costs.FLOPS / (2 * 300**3)))


def _duration(seconds: float) -> str:
    for unit, size in (("h", 3600), ("min", 60)):
        if seconds > 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.0f} s" if seconds > 10 else f"{seconds:.2g} s"


def _forward(plate: Plate, slowness: float) -> tuple[str, float]:
    """A line on one simulation, and the bytes of its solver."""
    choices = [plate.route(model, estimate=True) for model in plate.given]
    seconds = slowness * sum(choice.seconds for choice in choices)
    return f"one simulation: {_duration(seconds)} ({choices[0]})", max(c.bytes for c in choices)


def _memory(need: float, available: float) -> str:
    return f"memory: {memory.in_words(need)} on each rank, of {memory.in_words(available)}"


def _damping(plate: Plate) -> list[str]:
    return [f"{plate.named('damped steps', m)}: {m.schedule.damped_steps}" for m in plate.given]


def _forward_cost(setup: Setup, job: Job) -> tuple[list[str], list[str]]:
    available = memory.available(job.comm)
    held = forward_bytes(setup, job.comm.size, available)
    with open_plate(setup, job, job.comm.size, available - held) as plate:
        line, solver = _forward(plate, _slowness(job.comm))
        return [line, _memory(held + solver, available)], _damping(plate)


def _inversion_cost(setup: Setup, job: Job) -> tuple[list[str], list[str]]:
    assert setup.inverse is not None
    available, slowness = memory.available(job.comm), _slowness(job.comm)
    plan = plan_inversion(setup, setup.inverse, job.comm.size, available)
    with open_problem(setup, job) as (problem, parameters):
        plate, count = problem.plate, parameters.layout.count
        line, solver = _forward(plate, slowness)
        seconds = 0.0 if plan.products else costs.step_seconds(count, job.comm.size)
        for model, observation in zip(plate.given, problem.observations, strict=True):
            way, choice = problem.way(model, observation, count)
            solver = max(solver, choice.bytes)
            if plan.products:
                seconds += 2 * USUAL_PRODUCTS * choice.seconds
            else:
                rows = np.count_nonzero(observation.alpha.any(axis=1)) * min(
                    len(observation.by_place), plate.grid.size
                )
                seconds += choice.seconds + costs.normal_seconds(count, rows, job.comm.size)
        iteration = f"one iteration on {count:,} unknowns: {_duration(slowness * seconds)} more"
        lines = [line, f"{iteration} (by {way}; {choice})", "3 to 10 iterations are usual"]
        return [*lines, _memory(plan.bytes + solver, available)], _damping(plate)
