"""`parcpm invert`: fit, round after round, and keep a checkpoint of every iterate."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial

from parcpm._case.setup import Setup
from parcpm._inverse.optimiser.driver import Iterate
from parcpm._inverse.problem import Weighting
from parcpm._march.integrators import check_integrators
from parcpm._output.checkpoint import Checkpoints
from parcpm._output.contents import Snapshot
from parcpm._output.result import Result
from parcpm._parallel.faults import on_root
from parcpm._parallel.job import Job
from parcpm._parallel.watch import Watch
from parcpm._review.estimate import estimate_of
from parcpm._review.fineness.gauges import NoiseGauge
from parcpm._review.fineness.refinement import Refinement, chosen_parts
from parcpm._review.shifts import ERROR_TO_RESIDUAL
from parcpm._review.spikes import spikes_of
from parcpm._run.answer import result_of
from parcpm._run.fitting import Round, budget_of, fitted, settings_of
from parcpm._run.loop import resumed, settled
from parcpm._run.record import announce, conductivities, coordinates
from parcpm._run.reviews import REVIEWS, drops_outliers
from parcpm._run.simulating import fine_enough
from parcpm._run.state import Start, State
from parcpm._types import Comm


def run_invert(
    setup: Setup,
    comm: Comm,
    watch: Watch,
    checkpoints: Checkpoints | None = None,
    callback: Callable[[Snapshot], None] | None = None,
) -> Result:
    with inverted(setup, Job(comm, watch), checkpoints, callback) as (state, answer):
        limit = state.refinement.limit
        return result_of(answer.problem, settings_of(setup), answer.appraisal, limit, state.columns)


def inverted(
    setup: Setup,
    job: Job,
    checkpoints: Checkpoints | None = None,
    callback: Callable[[Snapshot], None] | None = None,
) -> AbstractContextManager[tuple[State, Round]]:
    """The last round of an inversion. Collective."""

    def recorded(state: State, iterate: Iterate) -> None:
        if checkpoints:
            checkpoints.write(replace(state, start=Start.at(iterate)).stored(setup))
        job.watch.iterated(state.history[-1])
        if callback:
            callback(_snapshot(iterate, state.history[-1]["seconds"]))

    budget = budget_of(setup, job)
    check_integrators(inverting=True, nonlinear=setup.nonlinear)
    state = resumed(
        checkpoints, setup, budget, lambda: Refinement.first(setup, budget, inverting=True)
    )
    announce(setup, job)
    if not state.start and chosen_parts(setup) and settings_of(setup).fields:
        with job.verifying():  # a field would absorb a coarse mesh's error, at a high cost
            gauge = NoiseGauge(setup, job, ERROR_TO_RESIDUAL / 2)
            state = State(
                Refinement(fine_enough(gauge, state, budget, damps=False)[0].discretisation)
            )
    if not state.start and drops_outliers(setup) and settings_of(setup).has_history:
        spikes = on_root(job.comm, lambda: [*enumerate(map(spikes_of, setup.experiments))])
        state = replace(state, weighting=Weighting(dropped={n: s for n, s in spikes if len(s)}))
    for row in state.history:
        job.watch.iterated(row)
    earlier = state.history[-1]["seconds"] if state.history else 0.0
    return settled(setup, state, partial(fitted, setup, job, earlier, recorded), REVIEWS)


def _snapshot(iterate: Iterate, seconds: float) -> Snapshot:
    fit, estimate = iterate.fit, estimate_of(iterate.fit)
    return Snapshot(
        iteration=iterate.number,
        misfit=fit.misfit,
        seconds=seconds,
        constants={each.name: estimate.constants[each.name] for each in fit.unknowns.constants},
        **coordinates(fit.grid),
        **conductivities(estimate.k),
    )
