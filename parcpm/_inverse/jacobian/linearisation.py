"""The seam between the physics and the driver: JᵀF and JᵀJ about one fit."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from parcpm._errors import InputError
from parcpm._inverse.jacobian import motion
from parcpm._inverse.jacobian.coarsening import Coarse
from parcpm._inverse.jacobian.normal import Normal, Sums, add_by_columns, add_by_rows
from parcpm._inverse.plan import keeps_sources
from parcpm._inverse.problem import Fit, Problem
from parcpm._inverse.readings.observation import Observation
from parcpm._inverse.readings.probe import Change
from parcpm._parallel.petsc import Owner
from parcpm._solve.coarse import CoarseSources, coarse_model
from parcpm._solve.linear.blocks import BlockSolver, open_blocks
from parcpm._solve.linear.routes import Choice
from parcpm._solve.model import Model
from parcpm._solve.plate import Plate
from parcpm._solve.sensitivity import Sweeps
from parcpm._solve.sources import ExactSources
from parcpm._types import Array

PRODUCT_TOLERANCE, CHECK_TOLERANCE = 1e-8, 1e-4
"""Of the iterative solves: the tightest for a gradient or a product, which need a digit fewer
than the temperatures; and that for what only measures an error."""


def way_of(
    problem: Problem, model: Model, seen: Observation, count: int, estimate: bool = False
) -> tuple[str, Choice]:
    """Whether J comes by `columns`, by `rows` or in `products`, and on which route."""
    plate, wanted = problem.plate, problem.plate.setup.solver.jacobian
    if problem.plan.products:
        return "products", plate.route(model, 1, estimate=estimate)
    groups, way, fields = plate.groups_for(model).across.size, "columns", float(count)
    if wanted != "columns" and not seen.probe.filmed:
        fits = 8 * seen.rows / groups * (count + 10 * plate.grid.size) < plate.room / 2
        if wanted == "rows" or (fits and seen.cost_of_rows < count):
            way, fields = "rows", seen.cost_of_rows / 2
    elif wanted == "rows":
        raise InputError(f'{plate.setup.origin}: solver.jacobian: "rows" needs sensors. Use "auto"')
    return way, plate.route(model, max(1, fields / groups), estimate=estimate, shared=True)


@dataclass(frozen=True, eq=False)
class _Experiment:
    """One experiment's sensitivities, exact or coarse."""

    plate: Plate
    sweeps: Sweeps
    observation: Observation

    def solver(self, owner: Owner, fields: int, tolerance: float, backwards: bool) -> BlockSolver:
        """For a few fields, on the first group."""
        model = self.sweeps.model
        route = self.plate.route(model, fields, tolerance=tolerance).route
        return open_blocks(owner, route, model, self.sweeps.groups, tolerance, fields, backwards)

    def pulled_back(self, loads: Array, tolerance: float) -> Array:
        """[load, parameter]: the gradients of the sums of loads[stage] . u[stage]."""
        with Owner() as owner:
            return self.sweeps.gradients(self.solver(owner, len(loads), tolerance, True), loads)


class Linearisation:
    """JᵀF is always exact. JᵀJ is that of the `coarse` sensitivities, or of the exact ones for
    None. The instrument's errors are eliminated from both, and the constants' priors added.

    All methods are collective, and give the same on every rank."""

    def __init__(self, problem: Problem, fit: Fit) -> None:
        self.problem, self.fit, self._job = problem, fit, problem.job
        self._tolerance = max(10 * problem.plate.tolerance, PRODUCT_TOLERANCE)
        layout = fit.parameters.layout
        self._moving = [layout.constants.start + layout.names.index(n) for n in problem.moving]
        self._prior_curvature = fit.variance * fit.departures[1] ** 2

    @cached_property
    def _near(self) -> dict[str, list[motion.Neighbours]]:
        fit, plate = self.fit, self.problem.plate
        units = {constant.name: abs(constant.unit) for constant in fit.parameters.constants}
        return {n: motion.neighbours(plate, fit.models, n, units[n]) for n in self.problem.moving}

    @cached_property
    def _exact(self) -> list[_Experiment]:
        fit, plate, experiments = self.fit, self.problem.plate, []
        directions = fit.parameters.directions(fit.point, fit.grid)
        kept = self.problem.plan.products or keeps_sources(
            plate.discretisation, fit.parameters.layout
        )
        for number, (model, u) in enumerate(zip(fit.models, fit.trajectories, strict=True)):
            own = replace(directions, moving={n: self._near[n][number] for n in plate.moving})
            seen, sources = fit.observations[number], ExactSources(model, u, own, kept)
            sweeps = Sweeps(self._job, plate.groups, sources, seen.observed)
            experiments.append(_Experiment(plate, sweeps, seen))
        return experiments

    def _experiments(self, coarse: Coarse | None) -> list[_Experiment]:
        if coarse is None:
            return self._exact
        plate, experiments = self.problem.plate, []
        for number, exact in enumerate(self._exact):
            model = coarse_model(exact.sweeps.model, coarse.x, coarse.y, coarse.steps)
            seen = self.problem.observation_through(number, exact.observation, model)
            sources = CoarseSources(exact.sweeps.sources, model)
            sweeps = Sweeps(self._job, plate.groups_for(model), sources, seen.observed)
            experiments.append(_Experiment(plate, sweeps, seen))
        return experiments

    def _projected(
        self, number: int, each: _Experiment, changes: Sequence[Change] = ()
    ) -> tuple[Array, Array]:
        """`Observation.project` of some changes, followed by what each constant that moves
        something does to the readings at a fixed u."""
        u, changes = self.fit.trajectories[number], [*changes, *self._direct_changes(number)]
        return self.fit.observations[number].project(u, changes, each.observation.probe)

    def _direct_changes(self, number: int) -> list[Change]:
        u, each = self.fit.trajectories[number], self._exact[number]
        probe, slopes = each.observation.probe, each.sweeps.directions.constants
        return [
            motion.direct_change(near[number], probe, u, slopes[name])
            for name, near in self._near.items()
        ]

    def images(self, number: int, vectors: Array) -> list[Change]:
        """J v for a few vectors, in one experiment: as temperatures, and with the instrument's
        errors held."""
        each, direct = self._exact[number], self._direct_changes(number)
        with Owner() as owner:
            solver = each.solver(owner, len(vectors), CHECK_TOLERANCE / 100, False)
            tangents = each.sweeps.tangents(solver, vectors)

        def image(s: Array, factors: Array, chunk: slice) -> Array:
            parts = (factor * change(chunk) for factor, change in zip(factors, direct, strict=True))
            return sum(parts, each.observation.probe.values(s, chunk))

        return [partial(image, s, v[self._moving]) for s, v in zip(tangents, vectors, strict=True)]

    def _direct(self, experiments: list[_Experiment], tolerance: float) -> motion.Direct:
        gradient = np.zeros(len(self._moving))
        rows = np.zeros((len(self._moving), len(self.fit.point)))
        for number, each in enumerate(experiments if self._moving else ()):
            products, loads = self._projected(number, each)
            gradient += products[:, -1]
            rows += each.pulled_back(loads, tolerance)
            rows[:, self._moving] += products[:, :-1] / 2
        return motion.Direct(self._moving, gradient, rows)

    def transposed(self, changes: Iterable[Sequence[Change]]) -> tuple[Array, Array]:
        """Jᵀ e and |e|² for some changes e of the readings, given experiment by experiment."""
        gradients, squares = [], []
        for number, (each, own) in enumerate(zip(self._exact, changes, strict=True)):
            count, (products, loads) = len(own), self._projected(number, each, own)
            gradients.append(each.pulled_back(loads[:count], CHECK_TOLERANCE))
            gradients[-1][:, self._moving] += products[:count, count:-1]
            squares.append(products.diagonal()[:count])
        return np.sum(gradients, axis=0), np.sum(squares, axis=0)

    @cached_property
    def _adjoint(self) -> Array:
        """JᵀF, but for its direct part."""
        pairs = zip(self._exact, self.fit.mismatches, strict=True)
        return np.sum([e.pulled_back(m.loads[None], self._tolerance)[0] for e, m in pairs], 0)

    @contextmanager
    def normal(self, coarse: Coarse | None = None, matrix: Array | None = None) -> Iterator[Normal]:
        """A given `matrix` stands for JᵀJ."""
        with Owner() as owner:
            with self._job.phase("jacobian"):
                experiments = self._experiments(coarse)
                ways = [self._chosen_way(each, coarse) for each in experiments]
                direct, gradient = self._direct(experiments, self._tolerance), None
                if self.problem.plan.products:
                    product = self._product(owner, experiments, direct, 1, self._tolerance)
                else:
                    if matrix is None:
                        gradient, matrix = self._formed(experiments, ways, coarse is None)
                        direct.add_to(matrix)
                        np.einsum("ii->i", matrix)[:] += self._prior_curvature
                    product = matrix.__rmatmul__
                gradient = self._adjoint.copy() if gradient is None else gradient
                gradient[self._moving] += direct.gradient
                gradient += self.fit.variance * np.prod(self.fit.departures, axis=0)
                del experiments
            yield Normal(gradient, matrix, product)

    def products(self, coarse: Coarse | None, vectors: Array) -> Array:
        """JᵀJ times a few vectors, to a few digits."""
        with Owner() as owner, self._job.phase("jacobian"):
            experiments = self._experiments(coarse)
            direct = self._direct(experiments, CHECK_TOLERANCE)
            return self._product(owner, experiments, direct, len(vectors), CHECK_TOLERANCE)(vectors)

    def _chosen_way(self, each: _Experiment, coarse: Coarse | None) -> tuple[str, Choice]:
        model, plate = each.sweeps.model, self.problem.plate
        way, choice = way_of(self.problem, model, each.observation, len(self.fit.point))
        self._job.chose(plate.named("jacobian", model), f"by {way}; {choice}")
        self._job.chose("sensitivities", str(coarse or "exact"))
        return way, choice

    def _formed(
        self, experiments: list[_Experiment], ways: list[tuple[str, Choice]], exact: bool
    ) -> tuple[Array | None, Array]:
        """JᵀF if the sensitivities are exact, and JᵀJ; both without their direct parts."""
        count, tolerance = len(self.fit.point), self.problem.plate.tolerance
        sums = Sums(count)
        for each, (way, choice), mismatch in zip(
            experiments, ways, self.fit.mismatches, strict=True
        ):
            backwards, sweeps, seen = way == "rows", each.sweeps, each.observation
            fields = len(seen.by_place) if backwards else -(-count // sweeps.groups.across.size)
            with Owner() as owner:
                solver = open_blocks(
                    owner, choice.route, sweeps.model, sweeps.groups, tolerance, fields, backwards
                )
                add = add_by_rows if backwards else add_by_columns
                add(sums, sweeps, solver, seen, mismatch.loads if exact else None)
        gradient, matrix = sums.total(self._job.comm)
        return gradient if exact else None, matrix

    def _product(
        self,
        owner: Owner,
        experiments: list[_Experiment],
        direct: motion.Direct,
        fields: int,
        tolerance: float,
    ) -> Callable[[Array], Array]:
        solvers = [
            [each.solver(owner, fields, tolerance, backwards) for backwards in (False, True)]
            for each in experiments
        ]

        def product(vectors: Array) -> Array:
            out = direct.times(vectors) + self._prior_curvature * vectors
            with self._job.phase("jacobian"):
                for each, (forwards, backwards) in zip(experiments, solvers, strict=True):
                    changes = each.sweeps.tangents(forwards, vectors)
                    for change in changes:
                        change[:] = each.observation.weigh(change)
                    out += each.sweeps.gradients(backwards, changes)
            self._job.counts.update(products=len(vectors))
            return out

        return product
