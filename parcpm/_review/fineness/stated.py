"""What stated steps leave open, settled by measuring: how loads are taken, and what is damped."""

from collections.abc import Mapping
from dataclasses import replace
from math import floor

import numpy as np

from parcpm._case.setup import Setup
from parcpm._errors import InputError, SolverError
from parcpm._heat.equation import Equation
from parcpm._heat.mesh import first
from parcpm._heat.mesh.discretisation import Discretisation, Partition
from parcpm._heat.ringing import SHOWN_IN, alternation
from parcpm._instrument.observation import Observation
from parcpm._inverse.problem import Fit
from parcpm._march.budget import keeping_of
from parcpm._march.integrators import integrator_options
from parcpm._march.plate import longest_gradual_step
from parcpm._march.trajectory import kept, recorded, temperature_range
from parcpm._parallel.collectives import share
from parcpm._parallel.job import Job
from parcpm._parallel.streaming import let_go
from parcpm._review.shifts import root_mean_square
from parcpm._review.simulation import Simulation, simulate
from parcpm._types import Array, Stages

_TRIAL_STEPS, _TRIAL_DEGREE, _CLEARLY = 10, 8, 0.8
"""The steps and the degree of the trial runs, and the ratio of errors at which the ends win."""
_PLACES = 1 << 13
"""The nodes whose ringing is looked for at a time."""
_AUDIBLE, _OF_DAMPING = 1e-3, 2.0
"""The least amplitude of ringing that is damped, over the temperatures' range; and about the error
that damping adds to a smooth start, times the square of the number of steps."""


def with_loads_settled(setup: Setup, given: Discretisation, job: Job) -> Discretisation:
    """Take gradual loads at the steps' ends if that is more accurate than their means. Collective.

    The ends suit a body that follows its loads, and the means one that stores them. The ratio of
    the two errors hardly depends on the mesh or the step, so a few coarse steps show it.
    """
    steps, end = setup.time.steps, setup.time.end
    if not steps:
        return given
    averaged, sampled = (replace(given, gradual_step=step) for step in (0.0, end / steps))
    if not (longest := longest_gradual_step(setup, sampled)):
        return averaged
    if integrator_options().get("-ts_type") in ("bdf", "rosw"):  # these have no use for a mean
        return sampled
    count = min(steps, _TRIAL_STEPS)
    t = Partition.of([0, min(end, count * longest)], count)
    trial = replace(averaged, panels=tuple(map(_coarse, given.panels)), t=t, switches=())
    ways = [
        trial,
        replace(trial, gradual_step=sampled.gradual_step),
        replace(trial, t=Partition.of(t.ends, 2 * count)),
    ]
    try:
        with job.unnoticed():
            means, ends, halved = (
                _between_steps(simulate(setup, way, job, checked=False), count) for way in ways
            )
    except (InputError, SolverError):  # the run itself will say why, if its own mesh fails too
        return given
    exact = halved + (halved - means) / 3
    better = np.linalg.norm(ends - exact) < _CLEARLY * np.linalg.norm(means - exact)
    return sampled if job.comm.bcast(better) else averaged


def _coarse(part: Partition) -> Partition:
    most = np.ceil(_TRIAL_DEGREE * (part.widths / part.range.length) ** 0.5).clip(2)
    return Partition.of(part.ends, np.minimum(part.counts, most))


def _between_steps(simulation: Simulation, count: int) -> Array:
    """The temperatures at `count` even times, each averaged with those before to remove ringing."""
    found = []
    for equation, u in zip(simulation.equations, simulation.trajectories, strict=True):
        grid, some = equation.grid, u[equation.schedule.whole[:: equation.schedule.steps // count]]
        found.append((some[1:] + some[:-1]) * grid.shares**0.5)
    return np.ravel(found)


def ringing(simulation: Simulation, job: Job) -> float:
    """The largest amplitude at which a node alternates, over the range of u. Collective."""

    def of_my_rows(equation: Equation, u: Stages) -> float:
        nodes, stages = (fields := kept(u)).reshape(len(fields), -1), equation.schedule.whole
        stages = stages if len(nodes) == len(u) else np.arange(len(nodes))[-SHOWN_IN:]

        def of(places: slice) -> float:
            size = places.stop - places.start
            found = alternation(stages, lambda some: nodes[some, places], size).max(initial=0.0)
            let_go(nodes)
            return found

        mine = share(equation.grid.size, job.comm)
        firsts = range(mine.start, mine.stop, _PLACES)
        pieces = (slice(first, min(first + _PLACES, mine.stop)) for first in firsts)
        return max(map(of, pieces), default=0.0) / temperature_range(u)

    return max(
        job.comm.allgather(max(map(of_my_rows, simulation.equations, simulation.trajectories)))
    )


def ringing_in_readings(fit: Fit, job: Job) -> float:
    """The root mean square amplitude at which the model's readings alternate, over their noise, in
    the worst experiment. Collective."""

    def of(equation: Equation, u: Stages, seen: Observation) -> float:
        sampler, read = recorded(seen.probe.sampler, u)
        found = alternation(equation.schedule.whole, lambda some: sampler(read[some]), sampler.size)
        return root_mean_square(found / seen.noise)

    return job.comm.bcast(max(map(of, fit.equations, fit.trajectories, fit.observations)))


def without_ringing(
    setup: Setup, given: Discretisation, simulation: Simulation, job: Job
) -> Discretisation:
    """The discretisation with damped steps, if stated ones ring in its simulation and that helps.
    It does not where the inputs alternate. Collective."""
    least = max(_AUDIBLE, _OF_DAMPING / given.t.total**2)
    if not setup.time.steps or (amplitude := ringing(simulation, job)) < least:
        return given
    if (damped := damped_throughout(setup, given, given.constants)) == given:
        return given
    with job.verifying():
        trial = simulate(setup, damped, job, keeping_of(given, job.sharers).trajectories(given))
    return damped if ringing(trial, job) < amplitude / 2 else given


def damped_throughout(
    setup: Setup, given: Discretisation, constants: Mapping[str, float]
) -> Discretisation:
    """The same stated steps, damped at the start and wherever an input changes abruptly; unchanged
    if the case says how many are damped."""
    steps, end = setup.time.steps, setup.time.end
    if not steps or setup.time.startup is not None:
        return given
    switches = first.followed_edges(setup, constants, "t")
    times = np.r_[switches, first.narrow_cells(setup, constants, "t").ravel()]
    numbers = sorted({floor(steps * time / end + 1e-6) for time in times} | {0, steps})
    return replace(
        given,
        t=Partition.of(end * (np.array(numbers) / steps), np.diff(numbers)),
        switches=tuple(range(1, len(numbers) - 1)),
        damped=(min(first.DAMPED_STEPS, steps),) * len(given.damped),
    )
