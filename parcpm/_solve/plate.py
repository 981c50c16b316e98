"""A case on its grid and its ranks, ready to be simulated with any material."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

from parcpm._case.setup import Field, Material, Setup
from parcpm._parallel.job import Job
from parcpm._parallel.petsc import NotConverged
from parcpm._parallel.ranks import Division, Groups, Slab, split, unshared
from parcpm._solve.budget import Storage
from parcpm._solve.linear.costs import Work
from parcpm._solve.linear.routes import Choice, assembled_instead, choose, route_in_words
from parcpm._solve.linear.systems import Route
from parcpm._solve.mesh.anchors import moved, movers, quantities
from parcpm._solve.mesh.discretisation import Discretisation
from parcpm._solve.model import Model
from parcpm._solve.stability import may_grow, refuse_growth
from parcpm._solve.startup import starts_with_jump
from parcpm._solve.stepping import Reached, march
from parcpm._solve.trajectory import Replay, Trajectory, shared_by
from parcpm._spectral.grid import Grid
from parcpm._spectral.operator import Closure
from parcpm._types import Array, Stages

FORWARD_TOLERANCE = 1e-10
"""The tolerance of an iterative solve, relative to the step's change of temperature."""


@dataclass(frozen=True, eq=False)
class Plate:
    setup: Setup
    discretisation: Discretisation
    job: Job
    groups: Groups
    """The division of the ranks that solves for the temperature and a few sensitivities."""
    column_groups: Groups
    """The division of the ranks that solves for the columns or the rows of J."""
    room: float
    """Bytes that a rank has left for its matrices and their solver."""
    storage: Storage
    tolerance: float
    unknowns: frozenset[str]
    given: tuple[Model, ...]
    """Each experiment's model, with `[material]` and the discretisation's constants."""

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
        """Each experiment's model, on panels and steps that move with the constants. The loads use
        the quadrature cells of `patterns`."""
        if not self.moving:
            return [model.but_with(material, constants) for model in self.given]
        here = self.discretisation_at(constants)
        return _models(self.setup, here, material, self.given[0].blends, patterns)

    def groups_for(self, model: Model, columns: bool) -> Groups:
        """The groups that solve on this model's grid. On a coarse grid each rank solves alone: its
        own columns, or the same few sensitivities as the rest of its group unless sharing pays."""
        groups, shape = self.column_groups if columns else self.groups, model.grid.shape
        if shape == self.grid.shape:
            return groups
        alone = replace(groups, slab=unshared(shape))
        if columns:
            return replace(alone, across=groups.team)
        shared = replace(groups, slab=Slab(groups.slab.comm, shape))
        return min(
            alone, shared, key=lambda each: _work(model, each.slab.comm.size, 1).typical_seconds()
        )

    def route(
        self,
        model: Model,
        fields: float | None = None,
        *,
        estimate: bool = False,
        columns: bool = False,
        tolerance: float | None = None,
    ) -> Choice:
        """Choose the route for the temperature (collective over a group), or for a block of
        `fields` right-hand sides in each group, which may be `columns` of J (collective over a
        team)."""
        groups, tolerance = self.groups_for(model, columns), tolerance or self.tolerance
        work = _work(model, groups.slab.comm.size, fields, groups.across.size if columns else 1)
        choice = choose(self.setup.solver, model, groups.slab, work, tolerance, self.room, estimate)
        return (groups.slab.comm if fields is None else groups.team).bcast(choice)

    def trajectory(self, model: Model) -> Trajectory:
        """An empty trajectory for this model. Collective."""
        return Trajectory(self.job.comm, model.schedule, model.grid.shape, self.storage.replayed)

    def simulate(
        self, models: Sequence[Model], trajectories: Sequence[Trajectory] = ()
    ) -> list[Stages]:
        """Each model's temperatures, continuing any `trajectories` that are given. Collective."""
        job, groups = self.job, self.groups
        trajectories = trajectories or list(map(self.trajectory, models))
        mine = () if groups.across.rank else range(len(models))[groups.experiments]
        with job.phase("forward"):
            with job.apart(groups.slab.comm):
                routes = {n: self._march(models[n], trajectories[n]) for n in mine}
            for trajectory in trajectories:
                trajectory.publish(len(trajectory.u) - 1)
            found = [self._stages(*pair) for pair in zip(models, trajectories, strict=True)]
            if any(map(may_grow, models)):
                with job.apart(groups.slab.comm):
                    for n, route in routes.items():
                        refuse_growth(
                            models[n], route, groups.slab, shared_by(found[n], groups.slab), job
                        )
        return found

    def _stages(self, model: Model, trajectory: Trajectory) -> Stages:
        if not self.storage.replayed:
            return trajectory.u
        solver, tolerance, room = self.setup.solver, self.tolerance, self.room
        routes: dict[int, Route] = {}

        def again(slab: Slab, start: Array, reached: Reached, first: int, last: int) -> None:
            if (ranks := slab.comm.size) not in routes:
                work = _work(model, ranks)
                routes[ranks] = slab.comm.bcast(
                    choose(solver, model, slab, work, tolerance, room).route
                )
            march(model, routes[ranks], slab, tolerance, start, reached, first, last)

        return Replay(trajectory, again)

    def _march(self, model: Model, trajectory: Trajectory) -> Route:
        job, slab = self.job, self.groups.slab
        if trajectory.reached < 0:
            trajectory.keep(0, slab.rows, model.initial()[slab.rows])

        def tick(stage: int, u: Array) -> None:
            trajectory.keep(stage, slab.rows, u)
            job.counts["steps"] += 1
            job.tick("forward", stage, model.schedule.stages)

        def go_on(route: Route) -> Route:
            job.chose(self.named("operator", model), route_in_words(route))
            start, first = trajectory.u[trajectory.reached], trajectory.stages[trajectory.reached]
            iterations = march(
                model, route, slab, self.tolerance, start[slab.rows], tick, int(first)
            )
            job.counts.update(ksp_iterations=iterations)
            return route

        try:
            return go_on(self.route(model).route)
        except NotConverged:
            other = assembled_instead(self.setup.solver, _work(model, slab.comm.size), self.room)
            if other is None:
                raise
            return go_on(other)

    def named(self, what: str, model: Model) -> str:
        return what if len(self.given) == 1 else f"{what} of {model.experiment.name}"


def _work(model: Model, ranks: int, fields: float | None = None, groups: int = 1) -> Work:
    grid, schedule = model.grid, model.schedule
    matrices = schedule.lengths if model.steady else schedule.stages
    degrees = grid.x.degrees, grid.y.degrees
    return Work(grid.shape, schedule.stages, matrices, ranks, fields, groups, degrees)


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
    """The quantities with an unknown edge, blended so that the nodes feel the edge move even where
    no break follows it."""
    mesh, blends = setup.mesh, {}
    for field, *_ in quantities(setup) if unknowns else ():
        if moving := {n for level in field.levels() for n in level.names if n in unknowns}:
            blends[field] = field.blended(mesh.breaks is not None and not moving <= mesh.names)
    return blends


def with_start_settled(setup: Setup, given: Discretisation) -> Discretisation:
    """The discretisation with stated steps damped only where an experiment starts with a jump."""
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
    divisions: Sequence[Division],
    room: float,
    storage: Storage,
    tolerance: float = FORWARD_TOLERANCE,
    unknowns: Collection[str] = (),
) -> Iterator[Plate]:
    """Check the coefficients and split the ranks. A second division is for the columns of J."""
    given = tuple(_models(setup, discretisation, setup.material, _blends(setup, unknowns)))
    for model in given:
        model.validate()
    with ExitStack() as stack:
        made = {
            division: stack.enter_context(split(job.comm, division, discretisation.shape))
            for division in dict.fromkeys(divisions)
        }
        groups = made[divisions[0]], made[divisions[-1]]
        yield Plate(
            setup,
            discretisation,
            job,
            *groups,
            room,
            storage,
            tolerance,
            frozenset(unknowns),
            given,
        )
