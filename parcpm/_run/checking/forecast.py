"""For `parcpm check`: the time and the memory of a run, and the ranks that it can use."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from parcpm._case.setup import Setup
from parcpm._heat.equation import Equation
from parcpm._heat.mesh.discretisation import Discretisation
from parcpm._inverse.jacobian.coarsening import USUAL_PRODUCTS, Level, coarse_at, summing
from parcpm._inverse.jacobian.linearisation import way_of
from parcpm._march.budget import forward_bytes, keeping_of
from parcpm._march.coarse import coarse_equation
from parcpm._march.linear.systems import IN_WORDS, Route
from parcpm._march.plan import busy, divide, divide_for_forward, expected_iterations
from parcpm._march.plate import Plate
from parcpm._march.work import Work
from parcpm._parallel import memory
from parcpm._parallel.job import Job
from parcpm._review.fineness.refinement import Refinement
from parcpm._review.simulation import plate_for
from parcpm._run.fitting import open_problem

_USUAL_ITERATIONS, _SIMULATIONS_TO_VERIFY = 4, 5
_SWEEPS_BESIDE_COARSE = 2
"""Sweeps through the fine steps in an iteration: the gradient, and on average half a check."""
_COLUMNS_A_RANK = 30
"""The fewest columns of J that are worth a rank, which must also gather others for JᵀJ."""
_LEAST_EFFICIENCY, _MOST_RANKS = 0.7, 4096


@dataclass(frozen=True)
class Cost:
    used: Discretisation
    lines: list[str]
    damping: list[str]
    iteration: float = 0.0
    """An iteration's operations beside its simulation."""


def cost_of(setup: Setup, job: Job, inverting: bool, where: Discretisation | None = None) -> Cost:
    return (_of_inversion if inverting else _of_forward)(setup, job, where)


def _duration(job: Job) -> Callable[[float], str]:
    """Words for the time of so many operations, at the slowest rank's rate in a matrix product."""
    matrix, best = np.ones((300, 300)), np.inf
    for _ in range(5):
        started = time.perf_counter()
        matrix @ matrix
        best = min(best, time.perf_counter() - started)
    each = max(job.comm.allgather(best)) / (2 * 300**3)

    def in_words(operations: float) -> str:
        seconds = each * operations
        for unit, size in (("h", 3600), ("min", 60)):
            if seconds > 2 * size:
                return f"{seconds / size:.0f} {unit}"
        return f"{seconds:.0f} s" if seconds > 10 else f"{seconds:.2g} s"

    return in_words


def _sweep(equation: Equation, route: Route, fields: float | None = None) -> float:
    """A sweep's operations on one rank."""
    return Work.of(equation, 1, fields).operations(
        route, min(expected_iterations(equation, 1e-6), 100)
    )


def _shared(plate: Plate, ranks: int, sweeps: float, columns: float = 0, count: int = 0) -> float:
    """The operations of a rank, if so many share those of the `sweeps` and of `count` `columns`."""
    sizes = plate.discretisation
    useful = max(1, len(plate.given) * count / _COLUMNS_A_RANK)
    return sweeps / busy(sizes, ranks, divide(plate.setup, sizes, ranks)) + columns / min(
        ranks, useful
    )


def _last_lines(plate: Plate, need: float, operations: Callable[[int], float]) -> Sequence[str]:
    """On the memory, and on the ranks: the most that are worthwhile, as a power of two."""
    gains = {2**n: operations(1) / operations(2**n) for n in range(_MOST_RANKS.bit_length())}
    ranks = max(ranks for ranks, gain in gains.items() if gain >= _LEAST_EFFICIENCY * ranks)
    advice = (
        f"up to {ranks:,} have enough to do" if ranks > 1 else "1 is enough; more would mostly wait"
    )
    there_is = memory.in_words(plate.job.memory)
    return f"memory: {memory.in_words(need)} on each rank, of {there_is}", f"ranks: {advice}"


def _simulation(plate: Plate, duration: Callable[[float], str]) -> tuple[str, float, float]:
    """A line on one simulation, its operations, and the bytes of its solver."""
    routes = [(equation, plate.route(equation)) for equation in plate.given]
    operations = sum(_sweep(*each) for each in routes)
    took = duration(_shared(plate, plate.job.comm.size, operations))
    solver = max(plate.work(equation).bytes(route) for equation, route in routes)
    return f"one simulation: {took} ({IN_WORDS[routes[0][1]]})", operations, solver


def _damping(plate: Plate) -> list[str]:
    return [f"{plate.named('damped steps', e)}: {e.schedule.damped_steps}" for e in plate.given]


def _of_forward(setup: Setup, job: Job, where: Discretisation | None) -> Cost:
    ranks = job.comm.size

    def budget(where: Discretisation) -> float:
        return forward_bytes(setup, where, ranks, job.memory, keeping_of(where, job.sharers))

    where = where or Refinement.first(setup, budget).discretisation
    with plate_for(setup, where, job, divide_for_forward(setup, where, ranks)) as plate:
        line, operations, solver = _simulation(plate, _duration(job))
        last = _last_lines(plate, budget(where) + solver, lambda n: _shared(plate, n, operations))
        return Cost(where, [line, *last], _damping(plate))


def _of_inversion(setup: Setup, job: Job, where: Discretisation | None) -> Cost:
    duration, ranks = _duration(job), job.comm.size
    with open_problem(setup, job, where) as (problem, unknowns):
        plate, count, products = problem.plate, unknowns.count, problem.plan.products
        line, simulation, solver = _simulation(plate, duration)
        coarse, sweeps, columns = (
            coarse_at(Level(), problem, unknowns),
            0.0,
            0.0 if products else count**3,
        )
        for number, (equation, seen) in enumerate(
            zip(plate.given, problem.observations, strict=True)
        ):
            if coarse:
                sweeps += _SWEEPS_BESIDE_COARSE * _sweep(equation, plate.route(equation, 1), 1)
                equation = coarse_equation(equation, coarse.degrees, coarse.steps)
                seen = problem.observation_through(number, seen, equation)
            way = way_of(problem, equation, seen, count)
            work = plate.work(equation, way.fields, not products)
            solver = max(solver, work.bytes(way.route))
            if products:
                sweeps += 2 * USUAL_PRODUCTS * _sweep(equation, way.route, 1)
            else:
                columns += _sweep(equation, way.route, way.fields * work.groups) + summing(
                    seen, work, count
                )
        more, once = (
            _shared(plate, ranks, sweeps, columns, count),
            _shared(plate, ranks, simulation),
        )
        answer = (
            _USUAL_ITERATIONS * (once + more) + _SIMULATIONS_TO_VERIFY * once * setup.solver.verify
        )
        lines = [
            line,
            f"one iteration on {count:,} unknowns: {duration(more)} more ({way}; sensitivities "
            f"{coarse or 'exact'})",
            f"the answer: {duration(answer)} with {_USUAL_ITERATIONS} iterations; 3 to 10 "
            "iterations are usual",
            *_last_lines(
                plate,
                problem.plan.bytes + solver,
                lambda n: _shared(plate, n, simulation + sweeps, columns, count),
            ),
        ]
        return Cost(plate.discretisation, lines, _damping(plate), sweeps + columns)
