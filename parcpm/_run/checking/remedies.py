"""For `parcpm check`: whether a case's mesh and steps will do, by the measure that its run uses."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from parcpm._case.setup import Readings, Setup
from parcpm._errors import InputError
from parcpm._heat.mesh.discretisation import Discretisation
from parcpm._heat.mesh.finer import finer_degrees, misses_features
from parcpm._march.budget import TooLarge
from parcpm._parallel.job import Job
from parcpm._review.fineness.gauges import WITHOUT_NOISE, NoiseGauge, simulation_budget
from parcpm._review.fineness.of_fit import Restated, remedy_for
from parcpm._review.fineness.refinement import Refinement, chosen_parts
from parcpm._review.simulation import PARTS, reading_times
from parcpm._run.forward import within_tolerance
from parcpm._run.invert import inverted
from parcpm._run.simulating import fine_enough
from parcpm._run.state import State
from parcpm._run.synth import true_simulation

ERROR_TO_NOISE = 0.3
"""The largest accepted ratio of the mesh's error, or the step's, to the noise, without a fit."""
_MOST_TRIALS = 5


@dataclass(frozen=True)
class Assessment:
    used: Discretisation
    excess: dict[str, float]
    """The ratio of the error to the accepted error, for the mesh and for the steps."""
    effects: dict[str, str]


def by_fit(job: Job, setup: Setup) -> Assessment:
    """Assess the mesh and the steps by their shifts after a fit, as `invert` does."""
    verified = replace(setup, solver=replace(setup.solver, verify=True), truth=None)
    with inverted(verified, job) as (_, answer):
        if (accuracy := answer.appraisal.accuracy).failure:
            raise TooLarge(accuracy.failure)
        effects = {part: accuracy.effect(part) for part in PARTS}
        return Assessment(accuracy.used, job.comm.bcast(accuracy.excess), effects)


def by_noise(job: Job, setup: Setup) -> Assessment:
    """Assess the errors against the noise, with the material and the constants as given."""
    if not setup.inverse:
        refinement, simulation = within_tolerance(setup, job)
    else:
        budget = simulation_budget(setup, job)
        first, strict = (
            State(Refinement.first(setup, budget)),
            NoiseGauge(setup, job, ERROR_TO_NOISE / 3),
        )
        refinement, simulation = fine_enough(strict, first, budget)
    gauge, used = NoiseGauge(setup, job, ERROR_TO_NOISE), refinement.discretisation
    noisy = all(experiment.noise is not None for experiment in setup.experiments)
    unit = "the noise" if noisy else f"{WITHOUT_NOISE:.1%} of the range"
    errors = {part: gauge.error(simulation, used, part) for part in PARTS}
    effects = {part: f"the error is {error:.2g} times {unit}" for part, error in errors.items()}
    return Assessment(used, {part: e / gauge.accepted for part, e in errors.items()}, effects)


def with_readings(setup: Setup, job: Job) -> Setup | None:
    """The case with any missing readings simulated; None if it lacks unknowns, sensors or noise."""
    experiments = setup.experiments
    if not setup.inverse or any(e.layout is None or e.noise is None for e in experiments):
        return None
    if all(experiment.readings for experiment in experiments):
        return setup
    simulation, filled = true_simulation(setup, job), []
    for number, each in enumerate(experiments):
        assert each.layout is not None
        probe, u = simulation.probe(number, each.layout, t := reading_times(setup, each))
        filled.append(
            replace(each, readings=each.readings or Readings(t, probe(u)).during(each.window))
        )
    return replace(setup, experiments=tuple(filled))


def accuracy_lines(
    setup: Setup, found: Assessment, assess: Callable[[Setup], Assessment]
) -> list[str]:
    lines, remedies = [], _remedies(setup, found, assess)
    words = found.used.mesh_in_words(), found.used.steps_in_words()
    for part, name, described in zip(PARTS, ("mesh", "step"), words, strict=True):
        if part in chosen_parts(setup):
            lines.append(f"{name}: {described} will be chosen; {found.effects[part]}")
        else:
            lines.append(f"{name}: {found.effects[part]}: {remedies.get(part, 'fine enough')}")
    return lines


def _remedies(
    setup: Setup, found: Assessment, assess: Callable[[Setup], Assessment]
) -> dict[str, Restated]:
    """For each stated part that is too coarse, a value with which the case has been tried."""
    remedies: dict[str, Restated] = {}
    for trial in range(_MOST_TRIALS + 1):
        n, steps, before = setup.mesh.n, setup.time.steps, setup
        if n and found.excess["mesh"] > 1:
            remedies["mesh"] = remedy_for(setup, found.used, "mesh", found.excess["mesh"])
            if trial < _MOST_TRIALS and not any(
                misses_features(setup, found.used, v) for v in setup.mesh.space
            ):
                finer = finer_degrees(n).tolist()
                remedies["mesh"] = Restated("mesh.n", finer if len(set(finer)) > 1 else finer[0])
                setup = replace(setup, mesh=replace(setup.mesh, n=tuple(finer)))
        if steps and found.excess["steps"] > 1:
            remedies["steps"] = remedy_for(setup, found.used, "steps", found.excess["steps"])
            if isinstance(wanted := remedies["steps"].value, int):
                setup = replace(setup, time=replace(setup.time, steps=wanted))
        if setup is before or trial == _MOST_TRIALS:
            break
        try:
            found = assess(setup)
        except InputError:
            break
    return remedies
