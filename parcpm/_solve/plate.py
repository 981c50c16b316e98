"""A case on its grid and its ranks, ready to be simulated with any material."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from parcpm._case.setup import Field, Material, Setup
from parcpm._errors import InputError
from parcpm._parallel.job import Job
from parcpm._parallel.petsc import NotConverged
from parcpm._parallel.ranks import Groups, alone, split
from parcpm._solve.linear.costs import Work
from parcpm._solve.linear.routes import Choice, assembled_instead, choose, route_in_words
from parcpm._solve.linear.systems import Route
from parcpm._solve.mesh.anchors import moved, movers, quantities
from parcpm._solve.mesh.discretisation import Discretisation
from parcpm._solve.model import Model
from parcpm._solve.stability import refuse_growth
from parcpm._solve.startup import starts_with_jump
from parcpm._solve.stepping import march
from parcpm._spectral.grid import Grid
from parcpm._spectral.operator import Closure
from parcpm._types import Array

FORWARD_TOLERANCE = 1e-10
"""Of an iterative solve, relative to the step's change of temperature."""


@dataclass(frozen=True, eq=False)
class Plate:
    setup: Setup
    discretisation: Discretisation
    job: Job
    groups: Groups
    room: float
    """Bytes that a rank has left for its matrices and their solver."""
    tolerance: float
    unknowns: frozenset[str]
    given: tuple[Model, ...]
    """Each experiment, with `[material]` and the discretisation's constants."""

    @property
    def grid(self) -> Grid:
        return self.given[0].grid

    @cached_property
    def moving(self) -> frozenset[str]:
        """The unknown constants that move a size, a break, an edge or a switch."""
        return self.unknowns and self.unknowns & movers(self.setup)

    def discretisation_at(self, constants: Mapping[str, float]) -> Discretisation:
        base = self.discretisation
        if all(constants[name] == base.constants[name] for name in self.moving):
            return replace(base, constants=constants)
        return moved(base, self.setup, constants)

    def models(
        self, material: Material, constants: Mapping[str, float], patterns: Sequence[Model] = ()
    ) -> list[Model]:
        """On panels and steps that follow the constants. `patterns` lend their quadratures."""
        if not self.moving:
            return [model.but_with(material, constants) for model in self.given]
        here = self.discretisation_at(constants)
        return _models(self.setup, here, material, self.given[0].blends, patterns)

    def groups_for(self, model: Model) -> Groups:
        """Each rank is a group of its own on a coarse grid."""
        if model.grid.shape == self.grid.shape:
            return self.groups
        return alone(self.groups.world, model.grid.shape)

    def _work(self, model: Model, fields: float | None = None, shared: bool = False) -> Work:
        groups, grid, schedule = self.groups_for(model), model.grid, model.schedule
        matrices = schedule.lengths if model.steady else schedule.stages
        ranks, sharing = groups.slab.comm.size, groups.across.size if shared else 1
        degrees = grid.x.degrees, grid.y.degrees
        return Work(grid.shape, schedule.stages, matrices, ranks, fields, sharing, degrees)

    def route(
        self,
        model: Model,
        fields: float | None = None,
        *,
        estimate: bool = False,
        shared: bool = False,
        tolerance: float | None = None,
    ) -> Choice:
        """For the temperature, or for a block of so many fields: in each group if the work is
        `shared`, and otherwise in the first. Collective."""
        work, slab = self._work(model, fields, shared), self.groups_for(model).slab
        tolerance = tolerance or self.tolerance
        choice = choose(self.setup.solver, model, slab, work, tolerance, self.room, estimate)
        return self.job.comm.bcast(choice)

    def simulate(
        self,
        model: Model,
        u: Array | None = None,
        start: int = 0,
        reached: Callable[[int], None] = lambda stage: None,
    ) -> Array:
        """u[stage, y, x] on every rank, going on from `start` if `u` is given. Collective."""
        job, stages, slab = self.job, model.schedule.stages, self.groups.slab
        u = np.empty((stages + 1, *self.grid.shape)) if u is None else u
        if start == 0:
            u[0] = model.initial()

        def tick(stage: int) -> None:
            nonlocal start
            start = stage
            job.counts["steps"] += 1
            reached(stage)
            job.tick("forward", stage, stages)

        def go_on(route: Route) -> None:
            job.chose(self.named("operator", model), route_in_words(route))
            job.counts.update(
                ksp_iterations=march(model, route, slab, self.tolerance, u, tick, start)
            )
            refuse_growth(model, route, slab, u, job)

        with job.phase("forward"):
            try:
                go_on(self.route(model).route)
            except NotConverged:
                other = assembled_instead(self.setup.solver, self._work(model), self.room)
                if other is None:
                    raise
                go_on(other)
        return u

    def named(self, what: str, model: Model) -> str:
        return what if len(self.given) == 1 else f"{what} of {model.experiment.name}"


def _models(
    setup: Setup,
    where: Discretisation,
    material: Material,
    blends: Mapping[Field, Field] | None = None,
    patterns: Sequence[Model] = (),
) -> list[Model]:
    grid, models = where.grid(), []
    kind = "penalty" if grid.has_breaks else setup.mesh.closure
    for number, experiment in enumerate(setup.experiments):
        closure = Closure(grid, kind, [side.kind == "dirichlet" for side in experiment.sides])
        schedule, pattern = where.schedule(number), patterns[number] if patterns else None
        models.append(
            Model(closure, material, experiment, where.constants, schedule, blends, pattern)
        )
    return models


def _blends(setup: Setup, unknowns: Collection[str]) -> dict[Field, Field]:
    """An unknown edge that no break follows is blended, or the nodes would not feel it move."""
    mesh, blends = setup.mesh, {}
    for field, *_ in quantities(setup) if unknowns else ():
        if moving := {n for level in field.levels() for n in level.names if n in unknowns}:
            blends[field] = field.blended(mesh.breaks is not None and not moving <= mesh.names)
    return blends


def with_start_settled(setup: Setup, given: Discretisation) -> Discretisation:
    """Stated steps are damped only if the start has a jump."""
    if setup.time.steps is None or setup.time.startup is not None:
        return given
    pairs = zip(given.damped, _models(setup, given, setup.material), strict=True)
    damped = (min(steps, given.t.total) * starts_with_jump(model) for steps, model in pairs)
    return replace(given, damped=tuple(damped))


@contextmanager
def open_plate(
    setup: Setup,
    discretisation: Discretisation,
    job: Job,
    ranks_per_solve: int,
    room: float,
    tolerance: float = FORWARD_TOLERANCE,
    unknowns: Collection[str] = (),
) -> Iterator[Plate]:
    """Checks the coefficients on the grid."""
    if job.comm.size % ranks_per_solve:
        raise InputError(
            f"{setup.origin}: solver.ranks_per_solve: {ranks_per_solve} does not divide the "
            f'{job.comm.size} ranks of this run. Use a number that does, or "auto"'
        )
    given = tuple(_models(setup, discretisation, setup.material, _blends(setup, unknowns)))
    for model in given:
        model.validate()
    sharing = 1 if setup.mesh.shape == "rod" else ranks_per_solve
    with split(job.comm, sharing, discretisation.shape) as groups:
        yield Plate(setup, discretisation, job, groups, room, tolerance, frozenset(unknowns), given)
