"""One round of an inversion: set the problem up, run the driver, and record every iterate."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from parcpm._case.setup import Inverse, Setup
from parcpm._errors import InputError
from parcpm._heat.checks import Inadmissible, StepFailed
from parcpm._heat.mesh.discretisation import Discretisation
from parcpm._heat.mesh.tiling import may_split
from parcpm._inverse.algebra.symmetric import Symmetric
from parcpm._inverse.jacobian.coarsening import Level, coarse_at
from parcpm._inverse.optimiser.bayes import sharp_method, smooth_method
from parcpm._inverse.optimiser.driver import Iterate, Method, levenberg_marquardt
from parcpm._inverse.optimiser.levels import levels_first
from parcpm._inverse.optimiser.lm import lm_method
from parcpm._inverse.optimiser.published import published_method
from parcpm._inverse.parametrisation import unknowns_of
from parcpm._inverse.plan import Machine, Plan, plan_inversion
from parcpm._inverse.problem import Problem, Weighting
from parcpm._inverse.units import with_units
from parcpm._inverse.unknowns import Spans, Unknowns
from parcpm._march.integrators import check_integrators
from parcpm._march.plate import open_plate
from parcpm._march.trajectory import stride
from parcpm._parallel.job import Job
from parcpm._review.error_bars import Appraisal, appraise
from parcpm._review.estimate import Comparison, estimate_of
from parcpm._review.fineness.brake import Brake
from parcpm._review.fineness.of_fit import Accuracy, linearised, measure
from parcpm._review.fineness.refinement import Refinement, chosen_parts
from parcpm._review.guesses import BetterGuess, better_guess, far_off
from parcpm._review.simulation import Simulation
from parcpm._review.temperatures import first_spans, spans_of
from parcpm._run.state import Start, State

SOLVER_TOLERANCE = {False: 1e-12, True: 1e-8}
"""The iterative solves' tolerance, by whether the run chooses its mesh or steps. With stated ones
it moves the answer by less than 1e-7; chosen ones have larger errors of their own."""
TO_START_AGAIN = 6
"""The iterations that must be left for a fit with other weights, or from another guess."""
_OF_A_STEP = ("damping", "step", "eigenvalue_min", "eigenvalue_max", "condition")


def settings_of(setup: Setup) -> Inverse:
    """The case's [inverse] table. Refuses a case that cannot be inverted."""
    if setup.inverse is None:
        raise InputError(
            f"{setup.origin}: there is no [inverse] table. Add one that names the unknowns"
        )
    for experiment in setup.experiments:
        if experiment.readings is None:
            raise InputError(
                f"{setup.origin}: experiment {experiment.name} has no readings. Give it sensors "
                "and readings, or frames; `parcpm synth` makes them from [truth]"
            )
    return setup.inverse


def budget_of(setup: Setup, job: Job) -> Callable[[Discretisation], Plan]:
    machine = Machine(job.comm.size, job.memory, job.sharers)
    return partial(plan_inversion, setup, settings_of(setup), machine=machine)


@contextmanager
def open_problem(
    setup: Setup,
    job: Job,
    where: Discretisation | None = None,
    weighting: Weighting | None = None,
    spans: Spans | None = None,
) -> Iterator[tuple[Problem, Unknowns]]:
    """The problem and its parameters, on the given discretisation or else on the first choice.
    Functions of the temperature have the `spans`. If that is empty, the first guess is simulated to
    find them; None saves that, where only the sizes matter."""
    inverse, budget = settings_of(setup), budget_of(setup, job)
    check_integrators(inverting=True, nonlinear=setup.nonlinear)
    where = where or Refinement.first(setup, budget, inverting=True).discretisation
    plan = budget(where)
    room, (teams, sharing) = job.memory - plan.bytes, plan.divisions[0]
    tolerance = SOLVER_TOLERANCE[bool(chosen_parts(setup))]
    how = plan.divisions, room, plan.keeping, tolerance
    with open_plate(setup, where, job, *how, inverse.unknowns) as plate:
        if plan.keeping.replayed:
            job.chose("temperatures", f"kept every {stride(where.t.total)} steps, and replayed")
        if sharing > 1:
            job.chose("ranks per solve", str(sharing))
        if (together := min(teams, len(setup.experiments))) > 1:
            job.chose("experiments side by side", str(together))
        problem = Problem(plate, plan, weighting or Weighting())
        unknowns = unknowns_of(setup, inverse, where, spans)
        if unknowns.spans and spans == {}:
            unknowns = unknowns_of(setup, inverse, where, first_spans(plate, unknowns.spans))
        chosen = setup.costly and chosen_parts(setup)
        if chosen or (unknowns.fields and coarse_at(Level(), problem, unknowns)):
            problem.loosen_solves()
        yield problem, unknowns


@dataclass(frozen=True, eq=False)
class Round:
    """Where a fit has ended, and what the reviews ask of it. That is found when it is first asked
    for, which is collective."""

    problem: Problem
    method: Method
    unknowns: Unknowns
    """Those that the method starts from."""
    last: Iterate

    @property
    def setup(self) -> Setup:
        return self.problem.plate.setup

    @cached_property
    def accuracy(self) -> Accuracy:
        last = linearised(self.problem, self.method, self.last)
        if self.setup.solver.verify:
            return measure(self.problem, last)
        return Accuracy(last, self.problem.plate.discretisation_at(last.fit.equations[0].constants))

    @cached_property
    def spans(self) -> Spans:
        """The temperatures at which the answer uses its unknown functions of T."""
        fit = self.last.fit
        return spans_of(
            fit.setup,
            Simulation(fit.equations, fit.trajectories),
            fit.unknowns.spans,
            self.problem.job.comm,
        )

    @cached_property
    def guess(self) -> BetterGuess | None:
        last, tau = self.last, settings_of(self.setup).tau
        tried = last.stop != "max_iterations" or last.number >= TO_START_AGAIN
        if tried and self.problem.job.comm.bcast(far_off(last.fit, tau)):
            return better_guess(self.problem, self.method, self.unknowns, last.fit)
        return None

    @cached_property
    def appraisal(self) -> Appraisal:
        return appraise(self.problem, self.accuracy, self.guess.finding if self.guess else None)


Recorded = Callable[[State, Iterate], None]
"""Is told of each new iterate, and of the state with that as the last row of its history."""


@contextmanager
def fitted(
    setup: Setup, job: Job, earlier: float, recorded: Recorded, state: State
) -> Iterator[tuple[State, Round]]:
    """Fit from the state's start. `earlier` are the seconds before a restart. Collective."""
    history = list(state.history if state.start else ())

    def record(iterate: Iterate) -> None:
        fit = iterate.fit
        errors = Comparison(fit, estimate_of(fit)).errors() if setup.truth else {}
        row = {"iteration": float(iterate.number), "misfit": fit.misfit, "residual": fit.residual}
        row |= {key: iterate.row.get(key, np.nan) for key in _OF_A_STEP}
        row |= {"seconds": earlier + job.elapsed}
        history.append(row | {f"error_{name}": error for name, error in errors.items()})
        recorded(replace(state, history=tuple(history)), iterate)

    with open_problem(setup, job, state.discretisation, state.weighting, state.spans) as (
        problem,
        unknowns,
    ):
        state = replace(state, spans=unknowns.spans)
        state.refinement.announce(setup, job)
        start = state.start
        unknowns = unknowns.with_units(start.units) if start else with_units(problem, unknowns)
        method, unknowns = _method(setup, state, unknowns)
        last = _descend(problem, method, _first(problem, unknowns, state, record), record)
        yield replace(state, history=tuple(history)), Round(problem, method, unknowns, last)


def _method(setup: Setup, state: State, unknowns: Unknowns) -> tuple[Method, Unknowns]:
    """The case's method, and the unknowns that it starts from."""
    settings, weighed = settings_of(setup), state.weighting.inflation > 1
    if settings.method == "published":
        return published_method(settings, unknowns, setup), unknowns
    if settings.sharp:
        method = sharp_method(settings, weighed, may_split(setup, state.discretisation))
    elif settings.method == "bayes" and unknowns.functions:
        return smooth_method(settings, weighed), unknowns
    else:  # with constants alone there is no prior to learn, and the two methods are one
        method = lm_method(settings, unknowns)
    if not unknowns.fields:
        return method, unknowns
    return levels_first(method, unknowns.degrees, settings.tau), unknowns.levelled


def _first(
    problem: Problem, unknowns: Unknowns, state: State, record: Callable[[Iterate], None]
) -> Iterate:
    start, rows = (
        state.start or Start([unknowns.start], {}, {}, unknowns.spans),
        state.history if state.start else (),
    )
    unknowns, (point, *others) = unknowns.with_degrees(start.degrees), start.points
    if start.spans != unknowns.spans:
        plate = problem.plate
        old = unknowns_of(plate.setup, settings_of(plate.setup), plate.discretisation, start.spans)
        point, *others = (
            old.with_degrees(start.degrees).embedded(p, unknowns) for p in start.points
        )
    try:
        fit = problem.fit(unknowns, np.clip(point, *unknowns.bounds), start.variance, start.moves)
    except (Inadmissible, StepFailed):
        if not others:
            raise
        fit = problem.fit(unknowns, others[0])
    misfits = tuple(row["misfit"] for row in rows)
    iterate = Iterate(fit, misfits, start.memory, start.jacobians, level=start.level)
    if not start.recorded:
        record(iterate := replace(iterate, misfits=(*misfits, fit.misfit)))
        return iterate
    matrix = None if start.matrix is None else Symmetric.of(problem.job.comm, start.matrix)
    return replace(iterate, row={key: rows[-1][key] for key in _OF_A_STEP}, matrix=matrix)


def _descend(
    problem: Problem, method: Method, iterate: Iterate, record: Callable[[Iterate], None]
) -> Iterate:
    settings = settings_of(problem.plate.setup)
    most, brake = settings.max_iterations, Brake(problem, settings.tau)
    for after in levenberg_marquardt(problem, method, iterate, most):
        if after.stop is None and brake.holds(iterate, after):
            del after
            stopping = replace(method, stop=lambda _: "stalled")
            return next(levenberg_marquardt(problem, stopping, iterate, most))
        if (iterate := after).stop is None:
            record(iterate)
    return iterate
