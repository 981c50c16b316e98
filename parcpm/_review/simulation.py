"""A case's temperatures on any discretisation, and on those that show its error."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from parcpm._case.geometry import Pixels, Sensors
from parcpm._case.setup import Experiment, Setup
from parcpm._errors import InputError, SolverError
from parcpm._heat.equation import Equation
from parcpm._heat.mesh import finer
from parcpm._heat.mesh.corners import on_corners
from parcpm._heat.mesh.discretisation import Discretisation
from parcpm._instrument.probe import Probe
from parcpm._inverse.problem import Fit
from parcpm._march.budget import PROCESS, Keeping, TooLarge, forward_bytes, keeping_of, solver_bytes
from parcpm._march.plan import divide
from parcpm._march.plate import FORWARD_TOLERANCE, Plate, open_plate
from parcpm._parallel.job import Job
from parcpm._parallel.ranks import Division
from parcpm._types import Array, Stages

PARTS = ("mesh", "steps")
"""The two parts of a discretisation, whose errors are measured separately."""
USUAL_TIMES = 100
"""The number of reading times where neither the case nor its steps give them."""


@dataclass(frozen=True, eq=False)
class Simulation:
    equations: list[Equation]
    trajectories: list[Stages]

    def probe(self, number: int, layout: Sensors | Pixels, t: Array) -> tuple[Probe, Stages]:
        """For an experiment: a probe, and the trajectory to apply it to."""
        return Probe(self.equations[number], layout, t), self.trajectories[number]


def reading_times(setup: Setup, experiment: Experiment) -> Array:
    """An experiment's planned times, or else its readings' times, or else equally spaced ones."""
    if experiment.planned_times is not None:
        return experiment.planned_times
    if experiment.readings is not None:
        return experiment.readings.t
    return np.linspace(0, setup.time.end, (setup.time.steps or USUAL_TIMES) + 1)[1:]


@contextmanager
def plate_for(
    setup: Setup,
    where: Discretisation,
    job: Job,
    division: Division,
    held: float = 0.0,
    tolerance: float = FORWARD_TOLERANCE,
    unknowns: Collection[str] = (),
    keeping: Keeping | None = None,
) -> Iterator[Plate]:
    """Open a `Plate` for plain simulations, while `held` bytes are in other use."""
    ranks, keeping = division.ranks_per_solve, keeping or keeping_of(where, job.sharers)
    room = job.memory - forward_bytes(setup, where, ranks, job.memory, keeping, held)
    with open_plate(setup, where, job, [division], room, keeping, tolerance, unknowns) as plate:
        yield plate


def _keeping(setup: Setup, where: Discretisation, job: Job, held: float = 0.0) -> Keeping:
    whole = keeping_of(where, job.sharers)
    need = held + PROCESS + whole.trajectories(where) + solver_bytes(setup, where, 1)
    return whole if need <= job.memory else whole._replace(replayed=True)


def comparing_tolerance(setup: Setup) -> float:
    """The solves' tolerance at which their error is far below that of the mesh and the steps."""
    return min(1e-8, 1e-3 * setup.solver.tolerance)


def simulate(
    setup: Setup,
    where: Discretisation,
    job: Job,
    held: float = 0.0,
    unknowns: Collection[str] = (),
    tolerance: float = 0.0,
    checked: bool = True,
) -> Simulation:
    """Simulate at a looser tolerance, which suffices for a comparison or for noisy readings."""
    division = divide(setup, where, job.comm.size)
    tolerance = max(tolerance, comparing_tolerance(setup))
    keeping = _keeping(setup, where, job, held)
    with plate_for(setup, where, job, division, held, tolerance, unknowns, keeping) as plate:
        return Simulation(list(plate.given), plate.simulate(plate.given, checked=checked))


def reference(
    setup: Setup,
    given: Discretisation,
    part: str,
    job: Job,
    fit: Fit | None = None,
    tolerance: float = 0.0,
    followed: Setup | None = None,
) -> tuple[Simulation, float]:
    """A run with a finer mesh, or finer steps, and the factor that turns its difference from the
    given one into the error. If there is no room for a finer run, or it fails, a coarser serves.

    With a `fit`, it has that fit's material and blends its edges, unless new breaks follow them.
    A finer mesh gets breaks for the case `followed`, if that is given.
    """
    followed = followed or setup
    keeping = fit.plate.keeping if fit else _keeping(setup, given, job)
    held, fitted = keeping.trajectories(given) * (3 if fit else 1), fit.setup if fit else setup
    ways: list[tuple[Callable[[], Discretisation], float]] = [
        (lambda: finer.finer_mesh(followed, given, given.least_raise), 1.0),
        (lambda: finer.coarser_mesh(given), -1.0),
    ]
    if part == "steps":  # the scheme is of order 2
        ways = [
            (lambda: finer.finer_steps(setup, given), 4 / 3),
            (lambda: finer.with_steps(given, 0.5), -1 / 2),
        ]
    for variable in "t" if part == "steps" else setup.mesh.space:
        if many := finer.beyond_following(followed, given, variable):
            raise TooLarge(
                f"the case has {many}, which are too many to follow. Give the quantity's mean in "
                "their place"
            )
    if part == "steps" and on_corners(setup, given) is not given:
        del ways[1:]  # longer steps would not show the ripple
    failure: Exception | None = None
    for way, factor in ways:
        try:
            if (other := way()) != given:
                with job.verifying():
                    same_breaks = [p.ends for p in other.panels] == [p.ends for p in given.panels]
                    unknowns = fit.plate.unknowns if fit and same_breaks else ()
                    return simulate(fitted, other, job, held, unknowns, tolerance), factor
        except (InputError, SolverError) as error:
            failure = failure or error
    assert failure is not None
    raise failure
