"""The rounds of a plain simulation, until a gauge accepts its mesh and its steps."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

from parcpm._case.setup import Setup
from parcpm._parallel.job import Job
from parcpm._review.fineness.gauges import Gauge
from parcpm._review.fineness.refinement import MemoryCheck, Refinement, chosen_parts
from parcpm._review.fineness.stated import without_ringing
from parcpm._review.simulation import Simulation, simulate
from parcpm._run.loop import settled
from parcpm._run.state import State


def simulated(
    setup: Setup, job: Job, state: State, run: Callable[[State], Simulation] | None = None
) -> nullcontext[tuple[State, Simulation]]:
    """One round, as `settled` takes it."""
    simulation = run(state) if run else simulate(setup, state.discretisation, job)
    return nullcontext((replace(state, temperatures={}), simulation))


def fine_enough(
    gauge: Gauge,
    state: State,
    budget: MemoryCheck,
    run: Callable[[State], Simulation] | None = None,
    keep: Callable[[State], None] = lambda state: None,
    damps: bool = True,
) -> tuple[Refinement, Simulation]:
    """The last round and its simulation, which `run` makes if it is given. It first `damps` stated
    steps that ring. `keep` is told whenever an error has been measured. Collective."""
    setup, job = gauge.setup, gauge.job

    def damp(state: State, simulation: Simulation) -> State:
        if not damps or state.refinement.rounds:
            return state
        where = without_ringing(setup, state.discretisation, simulation, job)
        return state if where == state.discretisation else state.again(refinement=Refinement(where))

    def refine(part: str, state: State, simulation: Simulation) -> State:
        if part not in chosen_parts(setup) or part in state.refinement.errors:
            return state
        refinement = gauge.refined(state.refinement, simulation, part, budget)
        if refinement.discretisation != state.discretisation:
            return state.again(refinement=refinement)
        keep(state := replace(state, refinement=refinement))
        return state

    # Steps that have come to follow a ripple have the mesh measured again.
    mesh, steps = partial(refine, "mesh"), partial(refine, "steps")
    reviews = damp, mesh, steps, mesh
    with settled(setup, state, partial(simulated, setup, job, run=run), reviews) as (
        state,
        simulation,
    ):
        return state.refinement, simulation
