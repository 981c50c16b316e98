"""`parcpm check`: what was read, what the run will cost, and whether mesh and step will do."""

from functools import partial

import numpy as np

from parcpm._case.geometry import Pixels
from parcpm._case.setup import Experiment, Setup
from parcpm._heat.mesh.discretisation import Discretisation
from parcpm._march.budget import TooLarge
from parcpm._march.integrators import check_integrators
from parcpm._parallel.job import Job
from parcpm._parallel.watch import Watch
from parcpm._review.fineness.refinement import chosen_parts
from parcpm._run.checking.forecast import cost_of
from parcpm._run.checking.preview import preview
from parcpm._run.checking.remedies import accuracy_lines, by_fit, by_noise, with_readings
from parcpm._run.record import option_warnings
from parcpm._types import Comm

AFFORDABLE_ITERATION = 1.5e11
"""The operations of an iteration, a few seconds' worth, up to which the accuracy is measured
after a trial fit."""


def run_check(setup: Setup, comm: Comm, watch: Watch) -> str:
    job = Job(comm, _Quiet(watch))
    check_integrators(inverting=False, nonlinear=setup.nonlinear)
    invertible = with_readings(setup, job)
    first = cost_of(invertible or setup, job, bool(invertible))
    fitted = invertible and first.iteration < AFFORDABLE_ITERATION
    assess = partial(by_fit if fitted else by_noise, job)
    assessed = invertible if invertible and fitted else setup
    try:
        found = assess(assessed)
        accuracy = accuracy_lines(assessed, found, assess)
        cost = (
            cost_of(invertible or setup, job, bool(invertible), found.used)
            if chosen_parts(setup) or found.used.damped != first.used.damped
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
    size = " x ".join(f"{length:g}" for length in mesh.size)
    lines = [
        f"{mesh.shape}: {size}, {used.mesh_in_words()}, {mesh.closure} closure",
        f"time: to {setup.time.end:g} in {used.steps_in_words()}",
        *(line for each in setup.experiments for line in (_experiment(each), *preview(each))),
        *setup.descriptions,
        *(f"note: {note}" for note in setup.notes),
        *(f"warning: {warning}" for warning in setup.warnings),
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
