"""A case on its grid and its ranks, ready to be simulated with any material."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from parcpm._case.setup import Material, Setup
from parcpm._errors import InputError
from parcpm._parallel.job import Job
from parcpm._parallel.petsc import NotConverged
from parcpm._parallel.ranks import Groups, split
from parcpm._solve.linear.costs import Work
from parcpm._solve.linear.routes import Choice, can_assemble_instead, choose, route_in_words
from parcpm._solve.linear.systems import Route
from parcpm._solve.model import Model
from parcpm._solve.schedule import Schedule
from parcpm._solve.startup import starts_with_jump
from parcpm._solve.stepping import march
from parcpm._spectral.grid import Grid, grid_of
from parcpm._spectral.operator import Closure
from parcpm._types import Array

FORWARD_TOLERANCE = 1e-10
"""Of an iterative solve, relative to the step's change of temperature."""
AUTOMATIC_DAMPING = 2


@dataclass(frozen=True, eq=False)
class Plate:
    setup: Setup
    job: Job
    groups: Groups
    room: float
    """Bytes that a rank has left for its matrices and their solver."""
    tolerance: float
    given: tuple[Model, ...]
    """Each experiment, with `[material]` and `[constants]`."""

    @property
    def grid(self) -> Grid:
        return self.given[0].grid

    def models(self, material: Material, constants: Mapping[str, float]) -> list[Model]:
        return [Model(m.closure, material, m.experiment, constants, m.schedule) for m in self.given]

    def _work(self, model: Model, fields: float | None = None) -> Work:
        ranks, groups = self.groups.slab.comm.size, self.groups.across.size
        return Work(self.grid.shape, model.schedule.stages, model.steady, ranks, fields, groups)

    def route(self, model: Model, fields: float | None = None, estimate: bool = False) -> Choice:
        """For the temperature, or for blocks of so many fields in each group. Collective."""
        work, slab = self._work(model, fields), self.groups.slab
        choice = choose(self.setup.solver, model, slab, work, self.tolerance, self.room, estimate)
        return self.job.comm.bcast(choice)

    def simulate(
        self,
        model: Model,
        u: Array | None = None,
        start: int = 0,
        reached: Callable[[int], None] = lambda stage: None,
    ) -> Array:
        """u[stage, y, x] on every rank, going on from `start` if `u` is given. Collective."""
        job, stages = self.job, model.schedule.stages
        u = np.empty((stages + 1, *self.grid.shape)) if u is None else u

        def tick(stage: int) -> None:
            nonlocal start
            start = stage
            job.counts.update(steps=1)
            reached(stage)
            job.tick("forward", stage, stages)

        def go_on(route: Route) -> None:
            job.chose(self.named("operator", model), route_in_words(route))
            iterations = march(model, route, self.groups.slab, self.tolerance, u, tick, start)
            job.counts.update(ksp_iterations=iterations)

        with job.phase("forward"):
            try:
                go_on(self.route(model).route)
            except NotConverged:
                if not can_assemble_instead(self.setup.solver, self._work(model), self.room):
                    raise
                go_on("assembled")
        return u

    def named(self, what: str, model: Model) -> str:
        return what if len(self.given) == 1 else f"{what} of {model.experiment.name}"


@contextmanager
def open_plate(
    setup: Setup, job: Job, ranks_per_solve: int, room: float, tolerance: float = FORWARD_TOLERANCE
) -> Iterator[Plate]:
    """Checks the coefficients on the grid, and settles the damped start for good."""
    grid, time = grid_of(setup.mesh.size, setup.mesh.n), setup.time
    if job.comm.size % ranks_per_solve:
        raise InputError(
            f"{setup.origin}: solver.ranks_per_solve: {ranks_per_solve} does not divide the "
            f'{job.comm.size} ranks of this run. Use a number that does, or "auto"'
        )
    given = []
    for experiment in setup.experiments:
        dirichlet = [side.kind == "dirichlet" for side in experiment.sides]
        closure = Closure(grid, setup.mesh.closure, dirichlet)
        schedule = Schedule(time.end, time.steps, min(time.startup or 0, time.steps))
        model = Model(closure, setup.material, experiment, setup.constants, schedule)
        model.validate()
        if time.startup is None and starts_with_jump(model):
            model.schedule = replace(schedule, damped_steps=min(AUTOMATIC_DAMPING, time.steps))
        given.append(model)
    with split(job.comm, ranks_per_solve, grid.shape) as groups:
        yield Plate(setup, job, groups, room, tolerance, tuple(given))
