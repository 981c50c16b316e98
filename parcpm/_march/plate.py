"""A case on its grid and its ranks, ready to be simulated with any material."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

from parcpm._case.field import Field
from parcpm._case.geometry import Pixels, Sensors, values_of
from parcpm._case.setup import Setup
from parcpm._errors import InputError
from parcpm._heat.equation import Equation
from parcpm._heat.mesh.anchors import moved, movers, quantities, ranges_of
from parcpm._heat.mesh.discretisation import Discretisation
from parcpm._heat.startup import starts_with_jump
from parcpm._march.budget import Keeping
from parcpm._march.linear.systems import IN_WORDS, Route
from parcpm._march.plan import assembled_instead, choose, patience, useful_sharing
from parcpm._march.stability import may_grow, refuse_growth
from parcpm._march.stepping import Reached, march
from parcpm._march.trajectory import Replay, Trajectory, shared_by
from parcpm._march.work import Work
from parcpm._parallel.job import Job
from parcpm._parallel.petsc import NotConverged
from parcpm._parallel.ranks import Division, Groups, Slab, split, unshared
from parcpm._space.grid import Grid
from parcpm._space.operator import Closure
from parcpm._space.sampling import Face, Reader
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
    keeping: Keeping
    tolerance: float
    unknowns: frozenset[str]
    given: tuple[Equation, ...]
    """Each experiment's model, with `[material]` and the discretisation's constants."""

    @property
    def grid(self) -> Grid:
        return self.given[0].grid

    @cached_property
    def moving(self) -> frozenset[str]:
        """The unknown constants that move a size, a break, an edge or a switch."""
        constants = self.unknowns.intersection(self.setup.constants)
        return constants and movers(self.setup, constants)

    @cached_property
    def placing(self) -> frozenset[str]:
        """The unknown constants that move a sensor or a picture."""
        layouts = (each.layout for each in self.setup.experiments if each.layout)
        return self.unknowns & frozenset().union(*(layout.moved_by for layout in layouts))

    def discretisation_at(self, constants: Mapping[str, float]) -> Discretisation:
        base = self.discretisation
        if all(constants[name] == base.constants[name] for name in self.moving):
            return replace(base, constants=constants)
        return moved(base, self.setup, constants)

    def equations(
        self, setup: Setup, constants: Mapping[str, float], patterns: Sequence[Equation] = ()
    ) -> list[Equation]:
        """Each experiment's model for the case with other functions, on panels and steps that move
        with the constants. The loads use the quadrature cells of `patterns`."""
        if not self.moving:
            return [equation.but_with(setup, constants) for equation in self.given]
        here = self.discretisation_at(constants)
        return _equations(setup, here, self.moving, patterns)

    def groups_for(self, equation: Equation, columns: bool) -> Groups:
        """The groups that solve on this model's grid. On a coarse grid each rank solves alone: its
        own columns, or the same few sensitivities as the rest of its group unless sharing pays."""
        groups, shape = self.column_groups if columns else self.groups, equation.grid.shape
        if shape == self.grid.shape:
            return groups
        alone = replace(groups, slab=unshared(shape))
        if columns:
            return replace(alone, across=groups.team)
        if groups.slab.comm.size > useful_sharing(shape):
            return alone
        return replace(groups, slab=Slab(groups.slab.comm, shape))

    def work(self, equation: Equation, fields: float | None = None, columns: bool = False) -> Work:
        """A sweep for the temperature, or for a block of `fields` right-hand sides in each group,
        which may be `columns` of J."""
        groups = self.groups_for(equation, columns)
        return Work.of(
            equation, groups.slab.comm.size, fields, groups.across.size if columns else 1
        )

    def route(
        self,
        equation: Equation,
        fields: float | None = None,
        columns: bool = False,
        tolerance: float = 0.0,
    ) -> Route:
        """The route for that `work`. Collective over a group, or for a block over a team."""
        groups, work = self.groups_for(equation, columns), self.work(equation, fields, columns)
        route = choose(
            self.setup.solver, equation, groups.slab, work, tolerance or self.tolerance, self.room
        )
        return (groups.slab.comm if fields is None else groups.team).bcast(route)

    def trajectory(self, equation: Equation) -> Trajectory:
        """An empty trajectory for this model. Collective."""
        grid, layout, thinned = equation.grid, equation.experiment.layout, self.keeping.replayed
        reader: Reader | None = None
        if thinned and isinstance(layout, Sensors):
            reader = layout.at(equation.constants).sampler(grid, equation.constants).halves()[0]
        elif isinstance(layout, Pixels) and layout.face:
            reader = Face(grid, layout.face)
        return Trajectory(self.job.comm, equation.schedule, grid.shape, thinned, reader)

    def simulate(
        self,
        equations: Sequence[Equation],
        trajectories: Sequence[Trajectory] = (),
        checked: bool = True,
    ) -> list[Stages]:
        """Each model's temperatures, continuing any `trajectories` that are given, and
        `checked` for growing modes. Collective."""
        job, groups = self.job, self.groups
        trajectories = trajectories or list(map(self.trajectory, equations))
        mine = () if groups.across.rank else range(len(equations))[groups.experiments]
        with job.phase("forward"):
            with job.apart(groups.slab.comm):
                routes = {n: self._march(equations[n], trajectories[n]) for n in mine}
            for trajectory in trajectories:
                trajectory.finish()
            found = [self._stages(*pair) for pair in zip(equations, trajectories, strict=True)]
            if checked and any(map(may_grow, equations)):
                with job.apart(groups.slab.comm):
                    for n, route in routes.items():
                        refuse_growth(
                            equations[n], route, groups.slab, shared_by(found[n], groups.slab), job
                        )
        return found

    def _stages(self, equation: Equation, trajectory: Trajectory) -> Stages:
        if not self.keeping.replayed:
            return trajectory.u
        solver, tolerance, room = self.setup.solver, self.tolerance, self.room
        routes: dict[int, Route] = {}

        def again(slab: Slab, start: Array, reached: Reached, first: int, last: int) -> None:
            if (ranks := slab.comm.size) not in routes:
                work = Work.of(equation, ranks)
                routes[ranks] = slab.comm.bcast(
                    choose(solver, equation, slab, work, tolerance, room)
                )
            march(equation, routes[ranks], slab, tolerance, start, reached, first, last)

        return Replay(trajectory, again)

    def _march(self, equation: Equation, trajectory: Trajectory) -> Route:
        job, slab = self.job, self.groups.slab
        if trajectory.reached < 0:
            trajectory.keep(0, slab, equation.initial()[slab.rows])

        def tick(stage: int, u: Array) -> None:
            trajectory.keep(stage, slab, u)
            job.counts["steps"] += 1
            job.tick("forward", stage, equation.schedule.stages)

        def go_on(route: Route, most: int | None = None) -> Route:
            job.chose(self.named("operator", equation), IN_WORDS[route])
            start, first = trajectory.u[trajectory.reached], trajectory.stages[trajectory.reached]
            iterations = march(
                equation,
                route,
                slab,
                self.tolerance,
                start[slab.rows],
                tick,
                int(first),
                most_iterations=most,
            )
            job.counts.update(ksp_iterations=iterations)
            return route

        work, route = Work.of(equation, slab.comm.size), self.route(equation)
        other = assembled_instead(self.setup.solver, work, self.room)
        try:
            return go_on(
                route, patience(work, route, other) if other and equation.nonlinear else None
            )
        except NotConverged:
            if other is None:
                raise
            return go_on(other)

    def named(self, what: str, equation: Equation) -> str:
        return what if len(self.given) == 1 else f"{what} of {equation.experiment.name}"


def _equations(
    setup: Setup,
    where: Discretisation,
    unknowns: Collection[str] = (),
    patterns: Sequence[Equation] = (),
) -> list[Equation]:
    grid, blends, equations = where.grid(), _blends(setup, unknowns), []
    kind = "penalty" if grid.has_breaks else setup.mesh.closure
    for number, experiment in enumerate(setup.experiments):
        held = [side for side, each in experiment.sides.items() if each.kind == "dirichlet"]
        closure = Closure(grid, kind, held)
        schedule, pattern = where.schedule(number), patterns[number] if patterns else None
        equations.append(
            Equation(
                closure, setup.material, experiment, where.constants, schedule, blends, pattern
            )
        )
    return equations


def _blends(setup: Setup, unknowns: Collection[str]) -> dict[Field, Field]:
    """The quantities with an unknown edge, blended so that the nodes feel the edge move even where
    no break follows it."""
    mesh, blends, unknowns = setup.mesh, {}, setup.constants.keys() & unknowns
    for field, *_ in quantities(setup) if unknowns else ():
        if moving := {n for level in field.levels() for n in level.names if n in unknowns}:
            blends[field] = field.blended(mesh.breaks is not None and not moving <= mesh.names)
    return blends


def with_start_settled(setup: Setup, given: Discretisation) -> Discretisation:
    """The discretisation with stated steps damped only where an experiment starts with a jump."""
    if setup.time.steps is None or setup.time.startup is not None:
        return given
    pairs = zip(given.damped, _equations(setup, given), strict=True)
    damped = (min(steps, given.t.total) * starts_with_jump(equation) for steps, equation in pairs)
    return replace(given, damped=tuple(damped))


def admissible(setup: Setup, given: Discretisation, name: str, value: float) -> bool:
    """Whether the sizes, the material, every h and every lag have a meaning at this value of a
    constant."""
    constants = {**given.constants, name: value}
    try:
        ranges_of(setup, constants)
        for equation in _equations(setup, replace(given, constants=constants)):
            _ = equation.capacity, equation.coefficients(0.0), equation.coefficients(setup.time.end)
    except InputError:  # a Python function may fail in its own way
        return False
    responses = (each.response.lag + each.response.spot for each in setup.experiments)
    return all((values_of(each, constants) >= 0).all() for each in responses)


def longest_gradual_step(setup: Setup, given: Discretisation) -> float:
    """The longest step that resolves all gradual loads; 0 if there are none."""
    equations = _equations(setup, given)
    return min((step for equation in equations for step in equation.gradual_steps), default=0.0)


@contextmanager
def open_plate(
    setup: Setup,
    discretisation: Discretisation,
    job: Job,
    divisions: Sequence[Division],
    room: float,
    keeping: Keeping,
    tolerance: float = FORWARD_TOLERANCE,
    unknowns: Collection[str] = (),
) -> Iterator[Plate]:
    """Check the coefficients and split the ranks. A second division is for the columns of J."""
    given = tuple(_equations(setup, discretisation, unknowns))
    for equation in given:
        equation.validate()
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
            keeping,
            tolerance,
            frozenset(unknowns),
            given,
        )
