"""A case's temperatures on any discretisation, and on those that show its error."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from parcpm._case.setup import Experiment, Pixels, Sensors, Setup
from parcpm._errors import InputError, SolverError
from parcpm._inverse.problem import Fit
from parcpm._inverse.readings.probe import Probe
from parcpm._parallel.job import Job
from parcpm._parallel.ranks import Division
from parcpm._solve.budget import Storage, forward_bytes, solver_bytes
from parcpm._solve.division import for_sweeps
from parcpm._solve.linear.costs import PROCESS
from parcpm._solve.mesh import finer
from parcpm._solve.mesh.discretisation import Discretisation
from parcpm._solve.model import Model
from parcpm._solve.plate import FORWARD_TOLERANCE, Plate, open_plate
from parcpm._types import Array, Stages

PARTS = ("mesh", "steps")
"""The two parts of a discretisation, whose errors are measured separately."""
USUAL_TIMES = 100
"""The number of reading times where neither the case nor its steps give them."""


@dataclass(frozen=True, eq=False)
class Simulation:
    models: list[Model]
    trajectories: list[Stages]

    def probe(self, number: int, layout: Sensors | Pixels, t: Array) -> tuple[Probe, Stages]:
        """For an experiment: a probe, and the trajectory to apply it to."""
        return Probe(self.models[number], layout, t), self.trajectories[number]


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
    storage: Storage | None = None,
) -> Iterator[Plate]:
    """Open a `Plate` for plain simulations, while `held` bytes are in other use."""
    available, storage = job.memory - held, storage or Storage(job.sharers)
    room = available - forward_bytes(setup, where, division.ranks_per_solve, available, storage)
    with open_plate(setup, where, job, [division], room, storage, tolerance, unknowns) as plate:
        yield plate


def _storage(setup: Setup, where: Discretisation, job: Job, held: float = 0.0) -> Storage:
    whole = Storage(job.sharers)
    need = held + PROCESS + whole.trajectories(where) + solver_bytes(setup, where, 1)
    return whole if need <= job.memory else whole._replace(replayed=True)


def simulate(
    setup: Setup,
    where: Discretisation,
    job: Job,
    held: float = 0.0,
    unknowns: Collection[str] = (),
    tolerance: float = 0.0,
) -> Simulation:
    """Simulate at a looser tolerance, which suffices for a comparison or for noisy readings."""
    division = for_sweeps(setup, where, job.comm.size)
    tolerance = max(tolerance, min(1e-8, 1e-3 * setup.solver.tolerance))
    storage = _storage(setup, where, job, held)
    with plate_for(setup, where, job, division, held, tolerance, unknowns, storage) as plate:
        return Simulation(list(plate.given), plate.simulate(plate.given))


def reference(
    setup: Setup,
    given: Discretisation,
    part: str,
    job: Job,
    fit: Fit | None = None,
    tolerance: float = 0.0,
) -> tuple[Simulation, float]:
    """A run with a finer mesh, or finer steps, and the factor that turns its difference from the
    given one into the error. If there is no room for a finer run, or it fails, a coarser serves.

    With a `fit`, it has that fit's material and blends its edges, unless new breaks follow them.
    """
    storage = fit.parameters.plate.storage if fit else _storage(setup, given, job)
    held, fitted = storage.trajectories(given) * (3 if fit else 1), setup
    if fit:
        fitted = replace(setup, material=fit.models[0].material)
    ways: list[tuple[Callable[[], Discretisation], float]] = [
        (lambda: finer.finer_mesh(setup, given, given.least_raise), 1.0),
        (lambda: finer.coarser_mesh(given), -1.0),
    ]
    if part == "steps":  # the scheme is of order 2
        ways = [
            (lambda: finer.finer_steps(setup, given), 4 / 3),
            (lambda: finer.with_steps(given, 0.5), -1 / 2),
        ]
    failure: Exception | None = None
    for way, factor in ways:
        try:
            if (other := way()) != given:
                with job.verifying():
                    same_breaks = (other.x.ends, other.y.ends) == (given.x.ends, given.y.ends)
                    unknowns = fit.parameters.plate.unknowns if fit and same_breaks else ()
                    return simulate(fitted, other, job, held, unknowns, tolerance), factor
        except (InputError, SolverError) as error:
            failure = failure or error
    assert failure is not None
    raise failure
