"""The one seam between the physics and the driver: the misfit at a point, and its linearisation."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from parcpm._errors import InputError
from parcpm._inverse import motion
from parcpm._inverse.normal import Normal, Sums, add_by_columns, add_by_rows
from parcpm._inverse.observation import Change, Mismatch, Observation, probe_of
from parcpm._inverse.parameters import Parameters
from parcpm._inverse.plan import Plan
from parcpm._inverse.products import Products
from parcpm._parallel.petsc import Owner
from parcpm._solve.linear.blocks import open_blocks
from parcpm._solve.linear.routes import Choice
from parcpm._solve.linear.systems import Route
from parcpm._solve.model import Model
from parcpm._solve.plate import Plate
from parcpm._solve.sensitivity import Sweeps
from parcpm._solve.sources import Sources
from parcpm._spectral.grid import Grid
from parcpm._spectral.sampling import Points
from parcpm._types import Array

PRODUCT_TOLERANCE = 1e-8
"""Of the iterative solves for what only shapes a step, or measures an error."""


@dataclass(frozen=True, eq=False)
class Fit:
    """The model at one point, against the readings."""

    parameters: Parameters
    point: Array
    models: list[Model]
    observations: list[Observation]
    trajectories: list[Array]
    mismatches: list[Mismatch]

    @property
    def grid(self) -> Grid:
        return self.models[0].grid

    @property
    def count(self) -> int:
        return sum(observation.count for observation in self.observations)

    @property
    def squares(self) -> float:
        """|F|², in units of the noise."""
        return sum(each.squares for each in self.mismatches)

    @property
    def misfit(self) -> float:
        return sqrt(self.squares / self.count)

    @property
    def correlation(self) -> float:
        """Of neighbouring residuals: near 0 for noise, and near 1 for an error of the model."""
        return sum(each.lagged for each in self.mismatches) / (self.squares or 1.0)

    @property
    def residual(self) -> float:
        """In units of temperature."""
        return sqrt(sum(each.raw_squares for each in self.mismatches) / self.count)


@dataclass(frozen=True, eq=False)
class _Experiment:
    """What the linearisation needs of one experiment."""

    sweeps: Sweeps
    observation: Observation
    u: Array
    loads: Array
    direct: list[Change]
    """What each constant that moves something does to the readings at a fixed u."""


class Problem:
    """All methods are collective, and give the same on every rank."""

    def __init__(self, plate: Plate, plan: Plan) -> None:
        self.plate, self.job, self.products, self.plan = plate, plate.job, plan.products, plan
        layouts = (e.layout for e in plate.setup.experiments if e.layout)
        placing = plate.unknowns & frozenset().union(*(layout.moved_by for layout in layouts))
        self._moving = sorted(plate.moving | placing)
        with self.job.phase("misfit"):
            self.observations = self._observations(plate.given)
            for observation, condense in zip(self.observations, plan.condensed, strict=True):
                if condense and not self._moving:
                    _ = observation.space  # condensing is the one cost that grows with the pixels

    def _observations(self, models: Sequence[Model]) -> list[Observation]:
        observations = []
        for model, condense in zip(models, self.plan.condensed, strict=True):
            layout, readings = model.experiment.layout, model.experiment.readings
            noise = model.experiment.noise
            assert layout is not None and readings is not None and noise is not None
            motion.refuse_strays(model, self.plate.setup.origin)
            probe = probe_of(model, layout, readings.t)
            observations.append(Observation(probe, readings, noise, condense, self.job.comm))
        return observations

    def fit(self, parameters: Parameters, point: Array) -> Fit:
        models = self.plate.models(*parameters.realise(point))
        observations = self._observations(models) if self._moving else self.observations
        trajectories = [self.plate.simulate(model) for model in models]
        with self.job.phase("misfit"):
            pairs = zip(observations, trajectories, strict=True)
            mismatches = [observation.mismatch(u) for observation, u in pairs]
        return Fit(parameters, point, models, observations, trajectories, mismatches)

    def way(self, model: Model, observation: Observation, count: int) -> tuple[str, Choice]:
        """Whether J comes by `columns`, by `rows` or in `products`, and on which route."""
        plate, wanted = self.plate, self.plate.setup.solver.jacobian
        groups, way, fields = plate.groups.across.size, "columns", float(count)
        if self.products:
            way, fields = "products", groups
        elif wanted != "columns" and isinstance(observation.probe.sampler, Points):
            last = observation.sensor_rows()[1]
            active = 1 + last.sum() / last.max(initial=1)
            fits = 8 * len(last) / groups * (count + 8 * plate.grid.size) < plate.room / 2
            # A row costs about twice a column, since each stage also projects it on the unknowns.
            if wanted == "rows" or (fits and 2 * active < count):
                way, fields = "rows", active
        elif wanted == "rows":
            raise InputError(
                f'{plate.setup.origin}: solver.jacobian: "rows" needs sensors. Use "auto"'
            )
        return way, plate.route(model, max(1, fields / groups), estimate=True)

    def _experiments(self, fit: Fit) -> list[_Experiment]:
        plate, directions = self.plate, fit.parameters.directions(fit.point, fit.grid)
        units = {constant.name: abs(constant.unit) for constant in fit.parameters.constants}
        near = {
            name: motion.neighbours(plate, fit.models, name, units[name]) for name in self._moving
        }
        experiments = []
        for number, (model, u) in enumerate(zip(fit.models, fit.trajectories, strict=True)):
            observation = fit.observations[number]
            own = replace(directions, moving={name: near[name][number] for name in plate.moving})
            sweeps = Sweeps(self.job, plate.groups, model, own, observation.observed)
            direct = [
                motion.direct_change(near[n][number], u, own.constants[n]) for n in self._moving
            ]
            experiments.append(
                _Experiment(sweeps, observation, u, fit.mismatches[number].loads, direct)
            )
        return experiments

    def _chosen_way(self, experiment: _Experiment) -> tuple[str, Route]:
        model, count = experiment.sweeps.model, experiment.sweeps.directions.count
        way, choice = self.way(model, experiment.observation, count)
        self.job.chose(self.plate.named("jacobian", model), f"by {way}; {choice}")
        return way, choice.route

    def _moving_columns(self, fit: Fit) -> list[int]:
        layout = fit.parameters.layout
        return [layout.constants.start + layout.names.index(name) for name in self._moving]

    def _pulled_back(self, experiment: _Experiment, loads: Array) -> Array:
        """[load, parameter]: the gradients of the sums of loads[stage] . u[stage]."""
        sweeps, count = experiment.sweeps, len(loads)
        with Owner() as owner:
            route = self.plate.route(sweeps.model, count).route
            solver = open_blocks(
                owner, route, sweeps.model, sweeps.groups, PRODUCT_TOLERANCE, count, True
            )
            return sweeps.gradients(
                solver, Sources(sweeps.model, experiment.u, sweeps.directions), loads
            )

    def transposed(self, fit: Fit, changes: Iterable[Sequence[Change]]) -> tuple[Array, Array]:
        """Jᵀ e and |e|² for some changes e of the readings, given experiment by experiment."""
        gradients, squares, columns = [], [], self._moving_columns(fit)
        for experiment, own in zip(self._experiments(fit), changes, strict=True):
            count, observation = len(own), experiment.observation
            products, loads = observation.project(experiment.u, [*own, *experiment.direct])
            gradients.append(self._pulled_back(experiment, loads[:count]))
            gradients[-1][:, columns] += products[:count, count:-1]
            squares.append(products.diagonal()[:count])
        return np.sum(gradients, axis=0), np.sum(squares, axis=0)

    @contextmanager
    def linearised(self, fit: Fit) -> Iterator[Normal]:
        with Owner() as owner:
            with self.job.phase("jacobian"):
                parts = self._experiments(fit)
                normal = self._by_products(owner, parts) if self.products else self._formed(parts)
                for each in parts if self._moving else ():
                    products, loads = each.observation.project(each.u, each.direct)
                    crossed = self._pulled_back(each, loads)
                    normal = motion.with_direct_part(
                        normal, self._moving_columns(fit), products, crossed
                    )
            yield normal

    def _formed(self, experiments: list[_Experiment]) -> Normal:
        groups, count = self.plate.groups, experiments[0].sweeps.directions.count
        sums = Sums(count)
        for each in experiments:
            way, route = self._chosen_way(each)
            backwards, sweeps = way == "rows", each.sweeps
            fields = (
                len(each.observation.by_place) if backwards else -(-count // groups.across.size)
            )
            with Owner() as owner:
                solver = open_blocks(
                    owner, route, sweeps.model, groups, self.plate.tolerance, fields, backwards
                )
                add = add_by_rows if backwards else add_by_columns
                add(sums, sweeps, solver, each.observation, each.u, each.loads)
        return sums.total(self.job.comm)

    def _by_products(self, owner: Owner, experiments: list[_Experiment]) -> Normal:
        parts, gradient = [], np.zeros(experiments[0].sweeps.directions.count)
        for each in experiments:
            route, sweeps = self._chosen_way(each)[1], each.sweeps
            solvers = (
                open_blocks(
                    owner, route, sweeps.model, sweeps.groups, PRODUCT_TOLERANCE, 1, backwards
                )
                for backwards in (False, True)
            )
            products = Products(sweeps, each.u, *solvers)
            gradient += products.adjoint(each.loads)
            parts.append((products, each.observation))

        def product(v: Array, out: Array) -> None:
            with self.job.phase("jacobian"):
                out[:] = sum(each.adjoint(seen.weigh(each.tangent(v))) for each, seen in parts)
            self.job.counts.update(products=1)

        return Normal(gradient, None, product)
