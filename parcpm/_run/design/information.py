"""What a sensor at each of many places would tell of the unknowns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy.linalg import block_diag

from parcpm._case.geometry import Sensors
from parcpm._case.measured.response import responding
from parcpm._case.setup import PROPERTIES, Experiment, Readings, Setup, rows_during
from parcpm._errors import InputError
from parcpm._heat.equation import Equation
from parcpm._instrument.errors import Errors
from parcpm._instrument.observation import Observation
from parcpm._instrument.probe import Change
from parcpm._inverse.jacobian.linearisation import Linearisation, effects
from parcpm._inverse.placement import Candidates, condensed
from parcpm._inverse.priors.decay import Decay
from parcpm._inverse.unknowns import Unknown, Unknowns
from parcpm._parallel.faults import on_root
from parcpm._parallel.job import Job
from parcpm._review.fineness.gauges import NoiseGauge
from parcpm._review.fineness.refinement import Refinement
from parcpm._review.fineness.stated import with_loads_settled
from parcpm._review.shifts import root_mean_square
from parcpm._review.simulation import reading_times
from parcpm._run.fitting import budget_of, open_problem
from parcpm._run.simulating import fine_enough
from parcpm._run.state import State
from parcpm._types import Array, Stages

_ERROR_TO_NOISE = 0.5
"""That of the mesh, and of the steps. Sensitivities need fewer digits than a fit does."""
_VAGUE = 10.0
"""The prior deviation of a constant, over its value, unless the case states one."""


def at_the_truth(setup: Setup) -> Setup:
    """The case whose first guesses are the true values, and whose functions have the smooth
    bases and priors from which `bayes` starts."""
    true, inverse = setup.as_true(), setup.inverse
    assert inverse
    functions = tuple(
        replace(
            each,
            guess=true.functions[each.name].value
            if each.declared
            else getattr(true.material, PROPERTIES[each.name][0]),
            prior="smooth" if each.prior == "sharp" else each.prior,
            degrees=None,
        )
        for each in inverse.functions
    )
    inverse = replace(inverse, functions=functions, method="bayes", bounds={})
    return replace(true, inverse=inverse, solver=replace(true.solver, jacobian="auto"), truth=None)


def fitted_times(setup: Setup, experiment: Experiment) -> Array:
    t = reading_times(setup, experiment)
    return t[rows_during(t, experiment.window)]


def _with_sensors(setup: Setup, places: Array) -> Setup:
    x, names = places[:, 0], tuple(map(str, range(len(places))))
    sensors, experiments = Sensors(x, 0 * x, names=names).placed(places.T), []
    for each in setup.experiments:
        t = fitted_times(setup, each)
        layout = responding(sensors, each.response, replace(setup.mesh, constants=setup.constants))
        readings = Readings(t, np.broadcast_to(0.0, (len(t), len(x))))
        experiments.append(replace(each, layout=layout, readings=readings, planned_times=t))
    return replace(setup, experiments=tuple(experiments))


@dataclass(frozen=True, eq=False)
class Information:
    candidates: Candidates
    given: Array
    """[candidate, row, constant]: what one deviation of each uncertain, given constant adds."""
    terms: dict[str, slice]
    """Each unknown's part of the criterion's terms, which are relative to its size."""
    sizes: dict[str, float]

    def relative_errors(self, chosen: Sequence[int]) -> dict[str, float]:
        """Each unknown's standard error over its size; infinite if the readings say nothing."""
        own, weights = self.candidates, self.candidates.weights
        root, rows = own.root(chosen), np.vstack([*own.rows[list(chosen)]])
        shifts = root @ (root.T @ (rows.T @ np.vstack([*self.given[list(chosen)]])))
        variances = ((weights @ np.hstack([root, shifts])) ** 2).sum(axis=1)
        errors = {name: float(variances[own].sum() ** 0.5) for name, own in self.terms.items()}
        return {name: each if each < _VAGUE / 3 else np.inf for name, each in errors.items()}


def information(setup: Setup, job: Job, places: Array) -> Information:
    """For a case `at_the_truth`. Collective."""
    setup = _with_sensors(setup, places)
    budget, gauge = budget_of(setup, job), NoiseGauge(setup, job, _ERROR_TO_NOISE)
    first = Refinement.first(setup, budget, inverting=True).discretisation
    with job.verifying():
        found = fine_enough(gauge, State(Refinement(with_loads_settled(setup, first, job))), budget)
    found[0].announce(setup, job)
    with open_problem(setup, job, found[0].discretisation, spans={}) as (problem, unknowns):
        sizes = dict(_sizes(unknowns, problem.plate.given[0], setup.origin))
        unknowns = unknowns.with_units({name: sizes[name] for name in unknowns.units})
        fit, deviations = problem.simulated(unknowns, unknowns.start), _deviations(unknowns)
        columns = Linearisation(problem, fit).images(np.eye(unknowns.count))
        given = {n: d for n, d in setup.uncertain.items() if n not in unknowns.slices}
        for own, more in zip(columns, effects(problem, fit, given) if given else (), strict=False):
            own += more
        scales = np.r_[deviations, np.ones(len(given))]

        def rows() -> Array:
            parts = map(_rows, fit.observations, problem.errors, fit.trajectories, columns)
            return condensed(np.concatenate([*parts], axis=1) * scales)

        known, more_rows = np.split(on_root(job.comm, rows), [unknowns.count], axis=2)
        blocks = [_terms(each, fit.equations[0], sizes[each.name]) for each in unknowns]
    candidates = Candidates(places, known, block_diag(*blocks) * deviations)
    return Information(candidates, more_rows, unknowns.slices, sizes)


def _sizes(unknowns: Unknowns, equation: Equation, origin: str) -> Iterator[tuple[str, float]]:
    """What each unknown's error is relative to. An angle's, and that of a constant of 0, is not."""
    for name, value in unknowns.values(unknowns.start, equation).items():
        size = 1.0 if name == "theta" else root_mean_square(np.asarray(value))
        if not size and name in unknowns.units:
            raise InputError(
                f"{origin}: functions.{name}: is 0, so its error has nothing to be compared with. "
                "Give the values that you expect under [truth]"
            )
        yield name, size or 1.0


def _deviations(unknowns: Unknowns) -> Array:
    """The parameters' prior deviations."""
    decay, constants = Decay(unknowns.functions), unknowns.with_constants(unknowns.start)
    stated = (each.deviation / abs(each.slope(p)) for each, p in constants)
    return np.r_[decay.deviations(decay.centre), [each or _VAGUE for each in stated]]


def _terms(unknown: Unknown, equation: Equation, size: float) -> Array:
    """Combinations of its parameters, whose variances add up to its mean relative variance."""
    roots = []
    for modes in unknown.modes(equation):
        values, vectors = np.linalg.eigh(modes @ modes.T / modes.shape[1])
        roots.append((vectors * np.sqrt(values.clip(0))).T)
    return reduce(
        np.kron, roots, np.full((1, 1), 1 if unknown.logarithmic else unknown.unit / size)
    )


def _rows(seen: Observation, errors: Errors, u: Stages, columns: Sequence[Change]) -> Array:
    """[candidate, row, column]: a triangular factor of each sensor's JᵀJ, once its own errors have
    been fitted."""
    probe, own = seen.probe, len(errors.deviations)
    shapes = [(probe.shape(term, u), deviation) for term, deviation in errors.deviations.items()]
    rows = np.tile(np.eye(own, own + len(columns)), (probe.sampler.size, 1, 1))
    for chunk in probe.chunks:
        values = [
            *(size * shape(chunk) for shape, size in shapes),
            *(each(chunk) for each in columns),
        ]
        block = np.array(np.broadcast_arrays(*values)).T / seen.noise
        rows = np.asarray(np.linalg.qr(np.concatenate([rows, block], axis=1), "r"))
    return rows[:, own:, own:]
