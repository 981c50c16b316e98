"""What may send an inversion into another round, in the order in which it is asked."""

from dataclasses import replace

import numpy as np

from parcpm._case.setup import Setup
from parcpm._heat.mesh.discretisation import Discretisation
from parcpm._heat.mesh.finer import doubled
from parcpm._heat.mesh.first import first_discretisation
from parcpm._heat.mesh.tiling import may_split, tiled
from parcpm._instrument.observation import NONE_DROPPED
from parcpm._inverse.jacobian.coarsening import Level
from parcpm._inverse.parametrisation import functions_of
from parcpm._inverse.priors.sharp import finer_cells
from parcpm._inverse.priors.smooth import INFORMED
from parcpm._inverse.unknowns import Unknowns
from parcpm._march.budget import TooLarge
from parcpm._readers.messages import counted
from parcpm._review.fineness.refinement import (
    Refinement,
    causes_in_space,
    causes_in_time,
    chosen_parts,
    cut_to_fit,
    lasting,
)
from parcpm._review.fineness.stated import (
    damped_throughout,
    ringing_in_readings,
    with_loads_settled,
)
from parcpm._review.residuals.examination import DOUBT
from parcpm._review.residuals.outliers import outliers_of
from parcpm._review.shifts import ERROR_TO_RESIDUAL
from parcpm._review.simulation import Simulation
from parcpm._run.fitting import TO_START_AGAIN, Round, budget_of, settings_of
from parcpm._run.state import Start, State, frame_of

_SPOILS_A_FIELD = 0.5
"""The discretisation's error over the noise, above which `lm` starts a field afresh."""
_OFF_THE_SPAN = 0.01
"""How far the run's temperatures may end from a function's, relative to their range."""
_LEAST_PART = 0.2
"""The part in a fit's error that any span of steps is taken to have, if its error lasts."""
_MOST_SCREENINGS = 4
_SAFE_STRIDE = 0.2
"""The longest shift that is taken as the first step on a finer discretisation."""


def _has_left(answer: Round, iterations: int = 1) -> bool:
    return answer.last.number + iterations <= settings_of(answer.setup).max_iterations


def _keeps_roughness(answer: Round) -> bool:
    """Whether there is a field under `lm`, which never takes back what has explained an error."""
    unknowns = answer.unknowns
    return (
        bool(unknowns.fields or unknowns.declared) and settings_of(answer.setup).method != "bayes"
    )


def follow_spans(state: State, answer: Round) -> State:
    """Let any later round have the functions of T on the temperatures that this one has reached."""
    spans = dict(state.spans)
    for name, span in answer.spans.items():
        if np.abs(np.subtract(span, spans[name])).max() > _OFF_THE_SPAN * np.ptp(span):
            spans[name] = span
    return replace(state, spans=spans)


def respan(state: State, answer: Round) -> State:
    """Fit again for the sake of those temperatures alone."""
    if state.spans == answer.last.fit.unknowns.spans or not _has_left(answer, 2):
        return state
    return state.again(start=Start.after(answer.last))


def rebase(state: State, answer: Round) -> State:
    """Choose anew, once, if the fit has moved the edges or the narrow features."""
    setup, job, now = answer.setup, answer.problem.job, state.discretisation
    constants = job.comm.bcast(answer.last.fit.equations[0].constants)
    if not (
        chosen_parts(setup) and _has_left(answer) and setup.constants == now.constants != constants
    ):
        return state
    before, after = (first_discretisation(setup, each) for each in (setup.constants, constants))
    if replace(before, constants=constants) == after:
        return state
    after = tiled(setup, replace(after, damped=now.damped), now.cells)
    refinement = Refinement(cut_to_fit(setup, after, budget_of(setup, job)))
    return state.again(refinement=refinement, start=Start.after(answer.last))


def split_cells(state: State, answer: Round) -> State:
    """Split the cells that the edges of a sharp field run through."""
    setup, job, now, last = answer.setup, answer.problem.job, state.discretisation, answer.last
    if not (_has_left(answer) and may_split(setup, now)):
        return state
    if (cells := finer_cells(last.fit, last.memory.learnt)) == now.cells:
        return state
    try:
        budget_of(setup, job)(finer := tiled(setup, now, cells))
    except TooLarge:
        job.watch.say("note: there is no memory for smaller cells along the edges")
        return state
    before, start = last.fit.unknowns, Start.after(last)
    after = Unknowns(
        [*functions_of(setup, settings_of(setup), finer, before.spans), *before.constants]
    )
    kept = (each.name for each in before.functions if each.prior != "sharp" or not each.in_space)
    after = after.with_degrees({name: before.degrees[name] for name in kept})
    point = before.embedded(last.fit.point, after)
    memory = replace(start.memory, learnt=replace(start.memory.learnt, before_split=point))
    start = replace(start, points=[point], degrees=after.degrees, memory=memory, level=Level())
    return state.again(refinement=Refinement(finer), start=start)


def enrich(state: State, answer: Round) -> State:
    """Refine a chosen mesh or chosen steps that keep a declared function's basis too coarse."""
    setup, job, now, last = answer.setup, answer.problem.job, state.discretisation, answer.last
    finest, finer = job.comm.bcast(last.posterior.finest if last.posterior else {}), now

    def most(where: Discretisation, name: str, axis: int) -> int:
        functions = functions_of(setup, settings_of(setup), where)
        return next(each for each in functions if each.name == name).bases[axis].most

    for each in last.fit.unknowns.declared if _has_left(answer) else ():
        for axis in np.flatnonzero(np.greater(finest.get(each.name, 0), INFORMED)).tolist():
            variable, degree = each.bases[axis].variable, each.bases[axis].degree
            if variable in now.named and ("steps" if variable == "t" else "mesh") in chosen_parts(
                setup
            ):
                trial = doubled(finer, variable)
                finer = (
                    trial
                    if most(trial, each.name, axis) > degree >= most(finer, each.name, axis)
                    else finer
                )
    if finer == now:
        return state
    try:
        budget_of(setup, job)(finer)
    except TooLarge:
        return state
    return state.again(refinement=Refinement(finer), start=Start.after(last))


def restep(state: State, answer: Round) -> State:
    """Settle what stated steps leave open, if their error matters: the loads, and then the damping.
    That needs the answer, since a first guess that contradicts the start rings too."""
    setup, job, accuracy, now = (
        answer.setup,
        answer.problem.job,
        answer.accuracy,
        state.discretisation,
    )
    matters, fit = job.comm.bcast(accuracy.excess.get("steps", np.inf) > 1), accuracy.last.fit
    if not (setup.time.steps and matters and _has_left(answer)):
        return state
    if not now.gradual_step:
        now = replace(
            now, gradual_step=with_loads_settled(fit.setup, accuracy.used, job).gradual_step
        )
    if now == state.discretisation and ringing_in_readings(fit, job) > ERROR_TO_RESIDUAL:
        now = damped_throughout(setup, now, accuracy.used.constants)
    if now == state.discretisation:
        return state
    job.watch.say("note: the stated steps can be taken more accurately; fitting again")
    afresh = job.comm.bcast(fit.misfit > settings_of(setup).tau) or _keeps_roughness(answer)
    refinement = replace(state.refinement, discretisation=now)
    return state.again(refinement=refinement, start=None if afresh else Start.after(accuracy.last))


def refine(state: State, answer: Round) -> State:
    """Refine a chosen mesh or chosen steps that shift the answer."""
    setup, job, accuracy, fit = answer.setup, answer.problem.job, answer.accuracy, answer.last.fit
    if not (chosen_parts(setup) and _has_left(answer) and accuracy.shifts):
        return state
    times = [each.readings.t for each in setup.experiments if each.readings]
    causes = causes_in_space(simulation := Simulation(fit.equations, fit.trajectories), times)
    if setup.costly:
        left = lasting(accuracy.used, np.concatenate(times))
        parts = causes_in_time(simulation, accuracy.used, left)
        causes = replace(causes, t=parts.clip(_LEAST_PART * left))
    excess, causes = job.comm.bcast((accuracy.excess, causes))
    refinement = state.refinement.after(setup, excess, causes, budget_of(setup, job))
    if refinement.discretisation == state.discretisation:
        return replace(state, refinement=refinement)
    shifts, start = (
        [accuracy.shifts[part] for part in chosen_parts(setup)],
        Start.after(accuracy.last),
    )
    if _keeps_roughness(answer):
        spoilt = max(shift.error for shift in shifts) > _SPOILS_A_FIELD
        return state.again(refinement=refinement, start=None if spoilt else start)
    if fit.stride(step := np.sum([shift.step for shift in shifts], axis=0)) < _SAFE_STRIDE:
        start = Start.after(accuracy.last, step)
    return state.again(refinement=refinement, start=start)


def drops_outliers(setup: Setup) -> bool:
    settings = settings_of(setup)
    return settings.outliers == "drop" and settings.max_iterations >= TO_START_AGAIN


def screen(state: State, answer: Round) -> State:
    """Fit again without the outliers. Any that were dropped earlier are judged anew."""
    now, fit = state.weighting, answer.last.fit
    if not drops_outliers(answer.setup) or now.screenings == _MOST_SCREENINGS:
        return state
    dropped, error = {}, sum(shift.error**2 for shift in answer.accuracy.shifts.values())
    with answer.problem.job.verifying():
        for number, seen in enumerate(fit.observations):
            if found := outliers_of(fit, number, DOUBT * error * seen.count, anew=True):
                dropped[number] = np.sort(found.times * len(seen.by_place) + found.places)
    numbered = enumerate(fit.observations)
    if all(np.array_equal(dropped.get(n, NONE_DROPPED), seen.dropped) for n, seen in numbered):
        return state
    count = counted(sum(map(len, dropped.values())), "outlier")
    answer.problem.job.watch.say(f"fitting again, without {count}")
    afresh = _keeps_roughness(answer) or not _has_left(answer, TO_START_AGAIN)
    return state.again(
        weighting=replace(now, dropped=dropped, screenings=now.screenings + 1),
        start=None if afresh else Start.after(answer.accuracy.last),
    )


def guess_again(state: State, answer: Round) -> State:
    """Start again if the fit has failed, and one from another first guess does better."""
    if not ((guess := answer.guess) and _has_left(answer, TO_START_AGAIN)):
        return state
    answer.problem.job.watch.say(f"note: {guess}; starting again from a better one")
    jacobians, unknowns = answer.accuracy.last.jacobians, guess.fit.unknowns
    return state.again(start=Start([guess.fit.point], *frame_of(unknowns), jacobians=jacobians))


def reweigh(state: State, answer: Round) -> State:
    """Fit again if the residuals call for other weights."""
    if not ((better := answer.appraisal.better) and _has_left(answer, TO_START_AGAIN)):
        return state
    if better.inflation != state.weighting.inflation:
        worth = f"{better.inflation:.3g} readings count as one"
        answer.problem.job.watch.say(f"the noise is correlated, so that {worth}; fitting again")
    return state.again(weighting=better, start=Start.after(answer.accuracy.last))


REVIEWS = (
    follow_spans,
    rebase,
    split_cells,
    enrich,
    restep,
    refine,
    screen,
    guess_again,
    reweigh,
    respan,
)
