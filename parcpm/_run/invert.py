"""`parcpm invert`: set the problem up, run the driver, and keep a checkpoint of every iterate."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from parcpm._case.setup import FIELD_UNKNOWNS, Inverse, Setup
from parcpm._errors import InputError
from parcpm._inverse.driver import Iterate, Method, levenberg_marquardt
from parcpm._inverse.estimate import Comparison, estimate_of
from parcpm._inverse.jacobian.coarsening import Level, coarse_at
from parcpm._inverse.methods.bayes import bayes_method
from parcpm._inverse.methods.levels import LEVELS, levels_first
from parcpm._inverse.methods.lm import lm_method
from parcpm._inverse.methods.published import published_method
from parcpm._inverse.methods.sharp import needs_of, sharp_method
from parcpm._inverse.parameters import Parameters
from parcpm._inverse.plan import Machine, Plan, plan_inversion
from parcpm._inverse.problem import Problem, Weighting
from parcpm._inverse.shifts import ERROR_TO_RESIDUAL
from parcpm._output.checkpoint import Checkpoints
from parcpm._output.contents import Snapshot
from parcpm._output.result import Result
from parcpm._parallel.job import Job
from parcpm._parallel.watch import Watch
from parcpm._run.accuracy import Accuracy, linearised, measure
from parcpm._run.appraisal import Appraisal, appraise
from parcpm._run.findings import result_of
from parcpm._run.gauges import NoiseGauge
from parcpm._run.guesses import better_guess, far_off
from parcpm._run.handover import OF_A_STEP, History, Start, columns_of, resumed, state_of
from parcpm._run.record import announce
from parcpm._run.refinement import Refinement, causes_in_space, chosen_parts, cut_to_fit
from parcpm._run.simulation import Simulation, simulate
from parcpm._solve.budget import TooLarge
from parcpm._solve.checks import Inadmissible
from parcpm._solve.integrators import check_integrators
from parcpm._solve.mesh.discretisation import Discretisation
from parcpm._solve.mesh.first import first_discretisation
from parcpm._solve.mesh.tiling import may_split, split, tiled
from parcpm._solve.plate import open_plate
from parcpm._solve.trajectory import stride
from parcpm._types import Comm

SOLVER_TOLERANCE = {False: 1e-12, True: 1e-8}
"""The iterative solves' tolerance, by whether the run chooses its mesh or steps. With stated ones
it moves the answer by less than 1e-7; chosen ones have larger errors of their own."""
_SPOILS_A_FIELD = 0.5
"""The discretisation's error over the noise, above which `lm` starts a field afresh."""
_SAFE_STRIDE = 0.2
"""The longest shift that is taken as the first step on a finer discretisation."""
_TO_START_AGAIN = 6
"""The iterations that must be left for a fit with other weights, or from another guess."""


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
    setup: Setup, job: Job, where: Discretisation | None = None, weighting: Weighting | None = None
) -> Iterator[tuple[Problem, Parameters]]:
    """The problem and its parameters, on the given discretisation or else on the first choice."""
    inverse, budget = settings_of(setup), budget_of(setup, job)
    check_integrators(inverting=True)
    where = where or Refinement.start(setup, budget, inverting=True).discretisation
    plan = budget(where)
    room, (teams, sharing) = job.memory - plan.bytes, plan.divisions[0]
    tolerance = SOLVER_TOLERANCE[bool(chosen_parts(setup))]
    how = plan.divisions, room, plan.storage, tolerance
    with open_plate(setup, where, job, *how, inverse.unknowns) as plate:
        if plan.storage.replayed:
            job.chose("temperatures", f"kept every {stride(where.t.total)} steps, and replayed")
        if sharing > 1:
            job.chose("ranks per solve", str(sharing))
        if (together := min(teams, len(setup.experiments))) > 1:
            job.chose("experiments side by side", str(together))
        problem, parameters = (
            Problem(plate, plan, weighting or Weighting()),
            Parameters.of(plate, inverse),
        )
        if parameters.layout.fields and coarse_at(Level(), problem, parameters):
            problem.loosen_solves()
        yield problem, parameters


def run_invert(
    setup: Setup,
    comm: Comm,
    watch: Watch,
    checkpoints: Checkpoints | None = None,
    callback: Callable[[Snapshot], None] | None = None,
) -> Result:
    inversion = Inversion(setup, Job(comm, watch), checkpoints, callback)
    with inversion.finished() as (problem, appraisal, limit, history):
        return result_of(problem, settings_of(setup), appraisal, limit, columns_of(history))


def _snapshot(iterate: Iterate, seconds: float) -> Snapshot:
    fit, estimate = iterate.fit, estimate_of(iterate.fit)
    return Snapshot(
        iteration=iterate.number,
        misfit=fit.misfit,
        seconds=seconds,
        constants={name: estimate.constants[name] for name in fit.parameters.layout.names},
        x=fit.grid.x.nodes.copy(),
        y=fit.grid.y.nodes.copy(),
        k11=estimate.k[0],
        k22=estimate.k[1],
    )


class Inversion:
    """Fits on one discretisation after another, until the last one moves the answer little; and
    again if the residuals call for other weights."""

    def __init__(
        self,
        setup: Setup,
        job: Job,
        checkpoints: Checkpoints | None = None,
        callback: Callable[[Snapshot], None] | None = None,
    ) -> None:
        self._setup, self._job, self._checkpoints = setup, job, checkpoints
        self._callback = callback
        self._settings, self._budget = settings_of(setup), budget_of(setup, job)
        check_integrators(inverting=True)
        self._state = checkpoints.load() if checkpoints else None
        self._refinement = Refinement.start(setup, self._budget, self._state, inverting=True)
        self._weighting = Weighting()
        if self._state and "weighting" in self._state:
            inflation, rounds, *scales = self._state["weighting"].tolist()
            self._weighting = Weighting(inflation, tuple(scales), int(rounds))
        self._history: History = []
        self._earlier = 0.0

    @contextmanager
    def finished(self) -> Iterator[tuple[Problem, Appraisal, str | None, History]]:
        """The last problem, its answer, what ended the refinement early, and the history."""
        setup, job, settings = self._setup, self._job, self._settings
        announce(setup, job)
        if not self._state and chosen_parts(setup) and set(settings.unknowns) & set(FIELD_UNKNOWNS):
            self._refine_for_first_guess()
        start: Start | None = None
        while True:
            where = self._refinement.discretisation
            with open_problem(setup, job, where, self._weighting) as (problem, parameters):
                self._refinement.announce(setup, job)
                method, parameters = self._method(parameters)
                last = self._descend(problem, method, self._first(problem, parameters, start))
                outcome = self._after(problem, method, parameters, last)
                if isinstance(outcome, Appraisal):
                    yield problem, outcome, self._refinement.limit, self._history
                    return
                start = outcome
                del last

    def _method(self, parameters: Parameters) -> tuple[Method, Parameters]:
        """The case's method, and the parameters that it starts from."""
        settings, layout = self._settings, parameters.layout
        if settings.method == "published":
            return published_method(settings, parameters), parameters
        weighed = self._weighting.inflation > 1
        if parameters.cells:
            roughly = may_split(self._setup, self._refinement.discretisation)
            method = sharp_method(settings, weighed, roughly)
        elif settings.method == "bayes" and not layout.constants_alone:
            return bayes_method(settings, weighed), parameters
        else:  # with constants alone there is no prior to learn, and the two methods are one
            method = lm_method(settings, layout)
        if not layout.fields:
            return method, parameters
        return levels_first(method, layout.degree, settings.tau), parameters.with_degree(LEVELS)

    def _after(
        self, problem: Problem, method: Method, parameters: Parameters, last: Iterate
    ) -> Appraisal | Start:
        """The answer, or the start of another round."""
        if start := self._rebased(last) or self._split(last):
            return start
        last = linearised(problem, method, last)
        accuracy = Accuracy(last, problem.plate.discretisation_at(last.fit.models[0].constants))
        if self._setup.solver.verify:
            accuracy = measure(problem, last)
        if start := self._refined(accuracy):
            return start
        may_start_again = last.number + _TO_START_AGAIN <= self._settings.max_iterations
        guess = None
        tried = last.stop != "max_iterations" or last.number >= _TO_START_AGAIN
        if tried and self._job.comm.bcast(far_off(last.fit, self._settings.tau)):
            guess = better_guess(problem, method, parameters, last.fit)
        if guess and may_start_again:
            self._job.watch.say(f"note: {guess}; starting again from a better one")
            degree = guess.fit.parameters.layout.degree
            return Start([guess.fit.point], degree, last.misfits, jacobians=last.jacobians)
        appraisal = appraise(problem, accuracy, guess.finding if guess else None)
        if not (appraisal.better and may_start_again):
            return appraisal
        if (inflation := appraisal.better.inflation) != self._weighting.inflation:
            worth = f"{inflation:.3g} readings count as one"
            self._job.watch.say(f"the noise is correlated, so that {worth}; fitting again")
        self._weighting = appraisal.better
        return Start.after(last)

    def _refine_for_first_guess(self) -> None:
        """Refine before fitting: a field would absorb a coarse mesh's error, at a high cost."""
        setup, job = self._setup, self._job

        def run(now: Refinement) -> Simulation:
            with job.verifying():
                return simulate(setup, now.discretisation, job)

        gauge = NoiseGauge(setup, job, ERROR_TO_RESIDUAL / 2)
        self._refinement = Refinement(
            gauge.settle(self._refinement, run, self._budget)[0].discretisation
        )

    def _first(self, problem: Problem, parameters: Parameters, start: Start | None) -> Iterate:
        """A round's first iterate: the checkpoint's, the last answer, or the first guess."""
        if self._state:
            (iterate, self._history), self._state = resumed(problem, parameters, self._state), None
            for row in self._history:
                self._job.watch.iterated(row)
            self._earlier = self._history[-1]["seconds"]
            return iterate
        if start is None or not start.points:
            self._history, start = [], Start([parameters.start], parameters.layout.degree)
        parameters, (point, *others) = parameters.with_degree(start.degree), start.points
        try:
            fit = problem.fit(parameters, np.clip(point, *parameters.bounds))
        except Inadmissible:
            if not others:
                raise
            fit = problem.fit(parameters, others[0])
        misfits = (*start.misfits, fit.misfit)
        iterate = Iterate(fit, misfits, start.memory, start.jacobians, level=start.level)
        self._record(iterate)
        return iterate

    def _descend(self, problem: Problem, method: Method, iterate: Iterate) -> Iterate:
        iterates = levenberg_marquardt(problem, method, iterate, self._settings.max_iterations)
        for iterate in iterates:
            if iterate.stop is None:
                self._record(iterate)
        return iterate

    def _record(self, iterate: Iterate) -> None:
        fit = iterate.fit
        errors = Comparison(fit, estimate_of(fit)).errors() if self._setup.truth else {}
        row = {"iteration": float(iterate.number), "misfit": fit.misfit, "residual": fit.residual}
        row |= {key: iterate.row.get(key, np.nan) for key in OF_A_STEP}
        row |= {"seconds": self._earlier + self._job.elapsed}
        self._history.append(row | {f"error_{name}": error for name, error in errors.items()})
        if self._checkpoints:
            state = state_of(iterate, self._history, self._weighting)
            self._checkpoints.write(state | self._refinement.state())
        self._job.watch.iterated(self._history[-1])
        if self._callback:
            self._callback(_snapshot(iterate, row["seconds"]))

    def _may_go_on(self, last: Iterate) -> bool:
        return bool(chosen_parts(self._setup)) and last.number < self._settings.max_iterations

    def _rebased(self, last: Iterate) -> Start | None:
        """Choose anew, once, if the fit has moved the edges or the narrow features."""
        setup, now = self._setup, self._refinement.discretisation
        constants = self._job.comm.bcast(last.fit.models[0].constants)
        if (
            not self._may_go_on(last)
            or now.constants != setup.constants
            or constants == now.constants
        ):
            return None
        before, after = (first_discretisation(setup, each) for each in (setup.constants, constants))
        if replace(before, constants=constants) == after:
            return None
        self._refinement = Refinement(
            cut_to_fit(
                setup, tiled(setup, replace(after, damped=now.damped), now.cells), self._budget
            )
        )
        return Start.after(last)

    def _split(self, last: Iterate) -> Start | None:
        """Split the cells that the edges of a sharp field run through."""
        setup, now, parameters = self._setup, self._refinement.discretisation, last.fit.parameters
        if not (self._may_go_on(last) and may_split(setup, now)):
            return None
        cells = tuple(map(split, now.cells, self._job.comm.bcast(needs_of(last))))
        if cells == now.cells:
            return None
        try:
            self._budget(finer := tiled(setup, now, cells))
        except TooLarge:
            self._job.watch.say("note: there is no memory for smaller cells along the edges")
            return None
        self._refinement, parameters = Refinement(finer), parameters.on_cells(cells)
        point = last.fit.parameters.embedded(last.fit.point, parameters)
        start, degree = Start.after(last), parameters.layout.degree
        memory = {**start.memory, "before_split": point}
        return replace(start, points=[point], degree=degree, memory=memory, level=Level())

    def _refined(self, accuracy: Accuracy) -> Start | None:
        last, before = accuracy.last, self._refinement
        if not (self._may_go_on(last) and accuracy.shifts):
            return None
        fit = last.fit
        times = [e.readings.t for e in self._setup.experiments if e.readings]
        causes = causes_in_space(Simulation(fit.models, fit.trajectories), times)
        excess, causes = self._job.comm.bcast((accuracy.excess, causes))
        self._refinement = before.after(self._setup, excess, causes, self._budget)
        if self._refinement.discretisation == before.discretisation:
            return None
        layout, shifts = fit.parameters.layout, accuracy.shifts
        if layout.fields and self._settings.method != "bayes":
            # `lm` never takes back the roughness with which it has explained the mesh's error.
            spoilt = max(shifts[part].error for part in chosen_parts(self._setup)) > _SPOILS_A_FIELD
            return Start([], layout.degree) if spoilt else Start.after(last)
        step = sum(shifts[part].step for part in chosen_parts(self._setup))
        assert isinstance(step, np.ndarray)
        return Start.after(last, step if fit.parameters.stride(step) < _SAFE_STRIDE else None)
