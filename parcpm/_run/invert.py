"""`parcpm invert`: set the problem up, run the driver, and keep a checkpoint of every iterate."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from parcpm._case.setup import Inverse, Setup
from parcpm._errors import InputError
from parcpm._inverse.driver import Iterate, levenberg_marquardt
from parcpm._inverse.estimate import Comparison, estimate_of
from parcpm._inverse.methods.bayes import bayes_method
from parcpm._inverse.methods.lm import lm_method
from parcpm._inverse.parameters import Parameters
from parcpm._inverse.plan import plan_inversion
from parcpm._inverse.problem import TOLERANCE, Problem
from parcpm._output.checkpoint import Checkpoints
from parcpm._output.result import Result
from parcpm._parallel import memory
from parcpm._parallel.job import Job
from parcpm._parallel.watch import Watch
from parcpm._run.findings import result_of
from parcpm._run.record import announce
from parcpm._solve.integrators import check_integrators
from parcpm._solve.plate import open_plate
from parcpm._types import Array, Comm

_OF_A_STEP = ("damping", "step", "eigenvalue_min", "eigenvalue_max", "condition")
History = list[dict[str, float]]


def settings_of(setup: Setup) -> Inverse:
    """Refuses a case that cannot be inverted."""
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


@contextmanager
def open_problem(setup: Setup, job: Job) -> Iterator[tuple[Problem, Parameters]]:
    inverse, available = settings_of(setup), memory.available(job.comm)
    check_integrators(inverting=True)
    plan = plan_inversion(setup, inverse, job.comm.size, available)
    with open_plate(setup, job, plan.ranks_per_solve, available - plan.bytes, TOLERANCE) as plate:
        if plan.ranks_per_solve > 1:
            job.chose("ranks per solve", str(plan.ranks_per_solve))
        yield Problem(plate, plan), Parameters.of(plate, inverse)


def run_invert(
    setup: Setup, comm: Comm, watch: Watch, checkpoints: Checkpoints | None = None
) -> Result:
    job, inverse = Job(comm, watch), settings_of(setup)
    with open_problem(setup, job) as (problem, parameters):
        comparison, layout = Comparison(parameters), parameters.layout
        announce(setup, job)
        # With constants alone there is no prior to learn, and the two methods are one.
        learnt = inverse.method == "bayes" and not layout.constants_alone
        method = bayes_method(inverse) if learnt else lm_method(inverse, layout)
        state = checkpoints.load() if checkpoints else None
        history: History = []
        if state:
            iterate, history = _resumed(problem, parameters, state)
        else:
            fit = problem.fit(parameters, parameters.start)
            iterate = Iterate(fit, (fit.misfit,))
            del fit
        for row in history:
            watch.iterated(row)
        earlier = history[-1]["seconds"] if history else 0.0

        def record(iterate: Iterate) -> None:
            fit = iterate.fit
            errors = comparison.errors(estimate_of(fit)) if comparison.given else {}
            row = {
                "iteration": float(iterate.number),
                "misfit": fit.misfit,
                "residual": fit.residual,
            }
            row |= {key: iterate.row.get(key, np.nan) for key in _OF_A_STEP}
            row |= {"seconds": earlier + job.elapsed} | {f"error_{k}": e for k, e in errors.items()}
            history.append(row)
            if checkpoints:
                checkpoints.write(_state(iterate, history))
            watch.iterated(row)

        if not state:
            record(iterate)
        iterates = levenberg_marquardt(problem, method, iterate, inverse.max_iterations)
        for iterate in iterates:
            if iterate.stop is None:
                record(iterate)
        return result_of(problem, inverse, iterate, comparison, _columns(history))


def _columns(history: History) -> dict[str, Array]:
    return {key: np.array([row[key] for row in history]) for key in history[0]}


def _state(iterate: Iterate, history: History) -> dict[str, Array]:
    return {
        "point": iterate.fit.point,
        "degree": np.array(iterate.fit.parameters.layout.degree),
        "jacobians": np.array(iterate.jacobians),
        **{f"memory/{key}": value for key, value in iterate.memory.items()},
        **{f"history/{key}": column for key, column in _columns(history).items()},
    }


def _resumed(
    problem: Problem, parameters: Parameters, state: Mapping[str, Array]
) -> tuple[Iterate, History]:
    memory, columns = (
        {key.removeprefix(group): value for key, value in state.items() if key.startswith(group)}
        for group in ("memory/", "history/")
    )
    rows = np.transpose(list(columns.values())).tolist()
    history = [dict(zip(columns, row, strict=True)) for row in rows]
    fit = problem.fit(parameters.with_degree(tuple(state["degree"].tolist())), state["point"])
    misfits, last = tuple(columns["misfit"].tolist()), {k: history[-1][k] for k in _OF_A_STEP}
    return Iterate(fit, misfits, memory, int(state["jacobians"]), last), history
