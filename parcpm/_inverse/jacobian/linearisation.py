"""The seam between the physics and the driver: JᵀF and JᵀJ about one fit."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from parcpm._case.fields.kinds import constant
from parcpm._errors import InputError
from parcpm._heat.equation import Equation
from parcpm._heat.stage import tangent
from parcpm._instrument.observation import Observation
from parcpm._instrument.probe import Change, Probe
from parcpm._inverse.algebra.symmetric import Map, Symmetric
from parcpm._inverse.algebra.tiles import Tiles
from parcpm._inverse.jacobian import motion
from parcpm._inverse.jacobian.coarsening import Coarse
from parcpm._inverse.jacobian.normal import Normal, add_by_columns, add_by_rows
from parcpm._inverse.plan import keeps_sources
from parcpm._inverse.problem import Fit, Problem
from parcpm._inverse.unknowns import Unknown, Unknowns
from parcpm._march.coarse import CoarseSources, coarse_equation, coarse_tangent
from parcpm._march.columns import Directions, InSpace, InTime
from parcpm._march.linear.blocks import BlockSolver, open_blocks
from parcpm._march.linear.systems import IN_WORDS, Route, batch_size
from parcpm._march.plate import Plate
from parcpm._march.sensitivity import Sweeps
from parcpm._march.sources import ExactSources, Sources
from parcpm._parallel.collectives import add_up, share
from parcpm._parallel.node import common_zeros, publish
from parcpm._parallel.petsc import Owner
from parcpm._parallel.ranks import Slab, unshared
from parcpm._types import Array

_OF_A_BLOCK = 100
"""How much less accurately a block's sensitivities are solved than its temperatures. Their error
moves the answer only through the residual, which is far smaller than the temperatures."""
PRODUCT_TOLERANCE, CHECK_TOLERANCE = 1e-8, 1e-4
"""Tolerances of the iterative solves: the tightest for a gradient or a product, which need a digit
fewer than the temperatures; and that of solves that only measure an error."""


class Way(NamedTuple):
    name: str
    """Whether J comes by `columns`, by `rows` or in `products`."""
    fields: float
    """The mean number of right-hand sides in a group's block."""
    route: Route

    def __str__(self) -> str:
        return f"by {self.name}; {IN_WORDS[self.route]}"


def way_of(problem: Problem, equation: Equation, seen: Observation, count: int) -> Way:
    """Collective over a team."""
    plate, wanted = problem.plate, problem.plate.setup.solver.jacobian
    if problem.plan.products:
        return Way("products", 1, plate.route(equation, 1))
    groups, way, fields = plate.groups_for(equation, True).across.size, "columns", float(count)
    if wanted != "columns" and not seen.probe.filmed:
        fits = 8 * seen.rows / groups * (count + 10 * plate.grid.size) < plate.room / 2
        if wanted == "rows" or (fits and seen.cost_of_rows < count):
            way, fields = "rows", seen.cost_of_rows / 2
    elif wanted == "rows":
        raise InputError(f'{plate.setup.origin}: solver.jacobian: "rows" needs sensors. Use "auto"')
    return Way(way, fields := max(1, fields / groups), plate.route(equation, fields, columns=True))


@dataclass(frozen=True, eq=False)
class _Experiment:
    """One experiment's sensitivities, exact or coarse."""

    plate: Plate
    equation: Equation
    observation: Observation
    sources: Callable[[Slab], Sources]
    """Gives the sensitivities' sources for a slab of ranks that share the fine grid's rows."""

    def sweeps(self, way: str = "products") -> Sweeps:
        plate, columns = self.plate, way != "products"
        groups = plate.groups_for(self.equation, columns)
        slab = groups.slab if columns else plate.groups.slab
        if way == "columns" or slab.comm.size == 1:
            slab = unshared(plate.grid.shape)
        seen, probe = self.observation, self.observation.probe
        return Sweeps(plate.job, groups, self.sources(slab), seen.observed, probe.reader, probe.lag)

    def mine(self, vectors: int) -> slice:
        """My group's share of a few vectors. Those of a batch affect each other's last digits, so
        the batches are those of one rank."""
        batch = batch_size("diagonalisation", self.equation.grid.size, 1, vectors)
        batches = share(-(-vectors // batch), self.plate.groups.across)
        return slice(batch * batches.start, batch * batches.stop)

    def solver(self, owner: Owner, vectors: int, tolerance: float, backwards: bool) -> BlockSolver:
        """A solver for a few vectors, which a team's groups share. Collective over the team."""
        groups = self.plate.groups_for(self.equation, False)
        route = self.plate.route(self.equation, vectors, tolerance=tolerance)
        return open_blocks(owner, route, self.equation, groups, tolerance, vectors, backwards)


def _by_slab(make: Callable[[Slab], Sources]) -> Callable[[Slab], Sources]:
    """Cache `make`, so that the sources are made once for each number of ranks in a slab."""
    made: dict[int, Sources] = {}

    def sources(slab: Slab) -> Sources:
        if slab.comm.size not in made:
            made[slab.comm.size] = make(slab)
        return made[slab.comm.size]

    return sources


def _coarsened(exact: _Experiment, equation: Equation, slab: Slab) -> Sources:
    return CoarseSources(exact.sources(slab), equation)


class Linearisation:
    """JᵀF is always exact. JᵀJ is that of the `coarse` sensitivities, or of the exact ones for
    None. The instrument's errors are eliminated from both, and the constants' priors added.

    All methods are collective, and give the same on every rank."""

    def __init__(self, problem: Problem, fit: Fit) -> None:
        self.problem, self.fit, self._job = problem, fit, problem.job
        self._tolerance = max(10 * problem.plate.tolerance, PRODUCT_TOLERANCE)
        self._movers = [each for each in fit.unknowns.constants if each.name in problem.moving]
        self._moving = [fit.unknowns.slices[each.name].start for each in self._movers]
        self._prior_curvature = fit.variance * fit.departures[1] ** 2

    @cached_property
    def _near(self) -> dict[str, list[motion.Neighbours]]:
        return {n.name: motion.neighbours(self.fit, n.name, abs(n.unit)) for n in self._movers}

    def _columns(self, number: int) -> Directions:
        """The columns of J in one experiment."""
        fit, moving = self.fit, self.problem.plate.moving
        columns = [
            own
            for each in fit.unknowns
            for own in each.columns(fit.unknowns.part(each, fit.point), fit.equations[number])
        ]
        others = (
            replace(each, neighbours=self._near[each.name][number]) if each.name in moving else each
            for each in columns
            if isinstance(each, InTime)
        )
        return Directions(
            tuple(each for each in columns if isinstance(each, InSpace)), tuple(others)
        )

    @cached_property
    def _exact(self) -> list[_Experiment]:
        fit, plate, experiments = self.fit, self.problem.plate, []
        kept = keeps_sources(plate.discretisation, fit.unknowns)
        kept |= self.problem.plan.products and not plate.keeping.replayed
        for number, (equation, u) in enumerate(zip(fit.equations, fit.trajectories, strict=True)):
            linear = tangent(equation, u)
            sources = _by_slab(partial(ExactSources, linear, u, self._columns(number), kept=kept))
            experiments.append(_Experiment(plate, linear, fit.observations[number], sources))
        return experiments

    def _experiments(self, coarse: Coarse | None) -> list[_Experiment]:
        experiments = list(self._exact)
        for number, exact in enumerate(self._exact):
            if coarse:
                equation = coarse_equation(exact.equation, coarse.degrees, coarse.steps)
                seen = self.problem.observation_through(number, exact.observation, equation)
                equation = coarse_tangent(equation, exact.equation, self.fit.trajectories[number])
                sources = _by_slab(partial(_coarsened, exact, equation))
                experiments[number] = _Experiment(exact.plate, equation, seen, sources)
            _ = experiments[number].observation.elimination  # which all teams make together
        return experiments

    def _pulled_back(
        self,
        experiments: list[_Experiment],
        loads: Sequence[Array],
        tolerance: float,
        by_stage: Sequence[Array] = (),
    ) -> Array:
        """[load, parameter]: the gradients of the sums of loads[experiment][load, stage] . u."""
        groups, count = self.problem.plate.groups, len(loads[0])
        out = np.zeros((count, len(self.fit.point)))
        if not count:
            return out
        with self._job.apart(groups.team):
            for number, each in list(enumerate(experiments))[groups.experiments]:
                with Owner() as owner:
                    solver, mine = each.solver(owner, count, tolerance, True), each.mine(count)
                    parts = by_stage[number][mine] if by_stage else None
                    out[mine] += each.sweeps().gradients(solver, loads[number][mine], parts)
        for sums in (out, *by_stage):
            add_up(self._job.comm, sums)
        return out

    def _projected(
        self, number: int, each: _Experiment, changes: Sequence[Change] = ()
    ) -> tuple[Array, Array]:
        """`Observation.project` of some changes, followed by what each constant that moves
        something does to the readings at a fixed u."""
        u, changes = self.fit.trajectories[number], [*changes, *self._direct_changes(number)]
        return self.fit.observations[number].project(u, changes, each.observation.probe)

    def _direct_changes(self, number: int) -> list[Change]:
        u, probe = self.fit.trajectories[number], self.fit.observations[number].probe
        return [
            motion.direct_change(self._near[each.name][number], probe, u, each.slope(p))
            for each, p in zip(self._movers, self.fit.point[self._moving], strict=True)
        ]

    def images(
        self, vectors: Array, tolerance: float = CHECK_TOLERANCE / 100
    ) -> list[list[Change]]:
        """J v for each experiment and a few vectors, in units of temperature, with the instrument's
        errors held fixed."""
        groups, comm = self.problem.plate.groups, self._job.comm
        probes = [seen.probe.brief for seen in self.fit.observations]
        tangents = [common_zeros(comm, len(vectors), *probe.series) for probe in probes]
        with self._job.apart(groups.team):
            for each, out in list(zip(self._exact, tangents, strict=True))[groups.experiments]:
                with Owner() as owner:
                    solver = each.solver(owner, len(vectors), tolerance, False)
                    mine = each.mine(len(vectors))
                    each.sweeps().tangents(solver, vectors[mine], out[mine])

        def image(probe: Probe, direct: list[Change], s: Array, v: Array, chunk: slice) -> Array:
            pairs = zip(v[self._moving], direct, strict=True)
            return sum((factor * change(chunk) for factor, change in pairs), probe.values(s, chunk))

        found: list[list[Change]] = []
        for number, (probe, own) in enumerate(zip(probes, tangents, strict=True)):
            publish(comm, own)
            of_one = partial(image, probe, self._direct_changes(number))
            found.append([partial(of_one, s, v) for s, v in zip(own, vectors, strict=True)])
        return found

    def _direct_loads(self, experiments: list[_Experiment]) -> tuple[Array, Sequence[Array]]:
        """[DᵀD, DᵀF] for the D of `motion.Direct`, and each experiment's loads of D's columns."""
        if not self._moving:
            return np.zeros((0, 1)), [np.zeros(0)] * len(experiments)
        pairs = (self._projected(*each) for each in enumerate(experiments))
        products, loads = zip(*pairs, strict=True)
        return np.sum(products, axis=0), loads

    def _direct(self, products: Array, rows: Array) -> motion.Direct:
        rows[:, self._moving] += products[:, :-1] / 2
        return motion.Direct(self._moving, products[:, -1], rows)

    def _swept_direct(self, experiments: list[_Experiment], tolerance: float) -> motion.Direct:
        products, loads = self._direct_loads(experiments)
        return self._direct(products, self._pulled_back(experiments, loads, tolerance))

    def transposed(
        self,
        changes: Sequence[Sequence[Change]],
        tolerance: float = CHECK_TOLERANCE,
        by_stage: Sequence[Array] = (),
    ) -> tuple[Array, Array]:
        """Jᵀ e and |e|² for some changes e of the readings, given experiment by experiment. The
        parts of Jᵀ e go into any by_stage[experiment][change, stage, parameter]."""
        count, pairs = len(changes[0]), enumerate(zip(self._exact, changes, strict=True))
        products, loads = zip(*(self._projected(n, *pair) for n, pair in pairs), strict=True)
        total = np.sum(products, axis=0)[:count]
        own = [each[:count] for each in loads]
        gradients = self._pulled_back(self._exact, own, tolerance, by_stage)
        gradients[:, self._moving] += total[:, count:-1]
        return gradients, total.diagonal()

    @cached_property
    def _adjoint(self) -> Array:
        """JᵀF by an adjoint sweep, without its `motion.Direct` part and the priors."""
        loads = [each.loads[None] for each in self.fit.mismatches]
        return self._pulled_back(self._exact, loads, self._tolerance)[0]

    @contextmanager
    def normal(
        self, coarse: Coarse | None = None, matrix: Symmetric | None = None
    ) -> Iterator[Normal]:
        """Yield the normal equations. A given `matrix` is used as JᵀJ instead of forming it."""
        with Owner() as owner:
            with self._job.phase("jacobian"):
                experiments = self._experiments(coarse)
                ways = self._ways(experiments, coarse)
                gradient = None
                if matrix is None and not self.problem.plan.products:
                    gradient, direct, matrix = self._formed(experiments, ways, coarse is None)
                    direct.add_to(matrix)
                    matrix.add_diagonal(self._prior_curvature)
                else:
                    direct = self._swept_direct(experiments, self._tolerance)
                if matrix is None:
                    product = self._product(owner, experiments, direct, 1, self._tolerance)
                else:
                    product = matrix.times
                gradient = self._adjoint.copy() if gradient is None else gradient
                gradient[self._moving] += direct.gradient
                gradient += self.fit.variance * np.prod(self.fit.departures, axis=0)
                del experiments
            yield Normal(gradient, matrix, product)

    def products(self, coarse: Coarse | None, vectors: Array) -> Array:
        """JᵀJ times a few vectors, to a few digits."""
        with Owner() as owner, self._job.phase("jacobian"):
            experiments = self._experiments(coarse)
            direct = self._swept_direct(experiments, CHECK_TOLERANCE)
            return self._product(owner, experiments, direct, len(vectors), CHECK_TOLERANCE)(vectors)

    def _ways(self, experiments: list[_Experiment], coarse: Coarse | None) -> dict[int, Way]:
        """`way_of` for each experiment of my team, by its number. The job records the choices."""
        plate, ways = self.problem.plate, {}
        groups = plate.groups if self.problem.plan.products else plate.column_groups
        with self._job.apart(groups.team):
            for number, each in list(enumerate(experiments))[groups.experiments]:
                ways[number] = way_of(
                    self.problem, each.equation, each.observation, len(self.fit.point)
                )
                self._job.chose(plate.named("jacobian", each.equation), str(ways[number]))
        self._job.chose("sensitivities", str(coarse or "exact"))
        return ways

    def _formed(
        self, experiments: list[_Experiment], ways: dict[int, Way], exact: bool
    ) -> tuple[Array | None, motion.Direct, Symmetric]:
        """JᵀF if the sensitivities are exact, the direct parts, and JᵀJ without those."""
        count, plate, comm = len(self.fit.point), self.problem.plate, self._job.comm
        groups = plate.groups_for(experiments[0].equation, True)
        products, direct = self._direct_loads(experiments)
        gradients = np.zeros((len(products) + exact, count))
        with Owner() as outer, self._job.apart(groups.team):
            tiles = Tiles(outer, groups.team, groups.owned(count))
            for number, (way, _, route) in ways.items():
                each, backwards = experiments[number], way == "rows"
                seen = each.observation
                loads = [*direct[number], *[self.fit.mismatches[number].loads] * exact]
                fields = len(seen.by_place) if backwards else -(-count // groups.across.size)
                with Owner() as owner:
                    solver = open_blocks(
                        owner,
                        route,
                        each.equation,
                        groups,
                        plate.tolerance * (_OF_A_BLOCK if len(plate.grid.axes) == 3 else 1),
                        fields,
                        backwards,
                    )
                    add = add_by_rows if backwards else add_by_columns
                    gradients += add(tiles, each.sweeps(way), solver, seen, loads)
                del solver
            tiles.finish()
        add_up(comm, gradients)
        rows = gradients[: len(products)]
        return gradients[-1] if exact else None, self._direct(products, rows), tiles.total(comm)

    def _product(
        self,
        owner: Owner,
        experiments: list[_Experiment],
        direct: motion.Direct,
        fields: int,
        tolerance: float,
    ) -> Map:
        job, groups = self._job, self.problem.plate.groups
        with job.apart(groups.team):
            parts = [
                (each, [each.solver(owner, fields, tolerance, back) for back in (False, True)])
                for each in experiments[groups.experiments]
            ]

        def product(vectors: Array) -> Array:
            out = np.zeros(vectors.shape)
            with job.phase("jacobian"):
                with job.apart(groups.team):
                    for each, (forwards, backwards) in parts:
                        sweeps, seen = each.sweeps(), each.observation
                        comm, mine = sweeps.groups.slab.comm, each.mine(len(vectors))
                        changes = common_zeros(comm, len(out[mine]), *seen.probe.brief.series)
                        sweeps.tangents(forwards, vectors[mine], changes)
                        publish(comm, changes)
                        loads = [seen.weigh(change, comm) for change in changes]
                        del changes
                        out[mine] += sweeps.gradients(backwards, loads)
                add_up(job.comm, out)
            job.counts.update(products=len(vectors))
            if self.fit.unknowns.constants:
                out += direct.times(vectors) + self._prior_curvature * vectors
            return out

        return product


def effects(problem: Problem, fit: Fit, rises: Mapping[str, float]) -> list[list[Change]]:
    """[experiment][constant]: what a rise of each of some constants that the fit holds fixed does
    to the readings. Collective."""
    constants = fit.equations[0].constants
    held = (Unknown(n, False, constant(constants.get(n, 0), n), unit=rises[n]) for n in rises)
    return freeing(problem, fit, Unknowns([*held])).images(np.eye(len(rises)))


def freeing(problem: Problem, fit: Fit, held: Unknowns) -> Linearisation:
    """The linearisation whose unknowns are some that the fit holds at their first guesses."""
    problem = copy(problem)
    names = problem.plate.unknowns.union(held.slices)
    problem.plate = replace(problem.plate, unknowns=names)
    return Linearisation(
        problem, replace(fit, plate=problem.plate, unknowns=held, point=held.start)
    )
