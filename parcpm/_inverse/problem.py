"""The one seam between the physics and the driver: the misfit at a point, and its linearisation."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import sqrt

from parcpm._errors import InputError
from parcpm._inverse.normal import Normal, Sums, add_by_columns, add_by_rows
from parcpm._inverse.observation import Mismatch, Observation, Probe, sampler_of
from parcpm._inverse.parameters import Parameters
from parcpm._inverse.plan import Plan
from parcpm._inverse.products import Products
from parcpm._parallel.petsc import Owner
from parcpm._solve.linear.blocks import open_blocks
from parcpm._solve.linear.routes import Choice
from parcpm._solve.model import Model
from parcpm._solve.plate import Plate
from parcpm._solve.sensitivity import Sweeps
from parcpm._spectral.sampling import Points
from parcpm._types import Array

TOLERANCE = 1e-12
"""Of the iterative solves, which the answer must not feel at the level of 1e-7."""
PRODUCT_TOLERANCE = 1e-8
"""Of those within a product with JᵀJ, which only shapes the step."""


@dataclass(frozen=True, eq=False)
class Fit:
    """The model at one point, against the readings."""

    parameters: Parameters
    point: Array
    models: list[Model]
    trajectories: list[Array]
    mismatches: list[Mismatch]
    count: int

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


class Problem:
    """All methods are collective, and give the same on every rank."""

    def __init__(self, plate: Plate, plan: Plan) -> None:
        self.plate, self.job, self.products = plate, plate.job, plan.products
        self.observations = []
        with self.job.phase("misfit"):
            for model, condense in zip(plate.given, plan.condensed, strict=True):
                experiment, grid = model.experiment, plate.grid
                layout, readings, noise = experiment.layout, experiment.readings, experiment.noise
                assert layout is not None and readings is not None and noise is not None
                probe = Probe(sampler_of(grid, layout), model.schedule, readings.t)
                observation = Observation(probe, readings, noise, condense, self.job.comm)
                if condense:
                    _ = observation.space  # condensing is the one cost that grows with the pixels
                self.observations.append(observation)

    def fit(self, parameters: Parameters, point: Array) -> Fit:
        models = self.plate.models(*parameters.realise(point))
        trajectories = [self.plate.simulate(model) for model in models]
        with self.job.phase("misfit"):
            pairs = zip(self.observations, trajectories, strict=True)
            mismatches = [observation.mismatch(u) for observation, u in pairs]
        count = sum(observation.count for observation in self.observations)
        return Fit(parameters, point, models, trajectories, mismatches, count)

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

    def _experiments(
        self, fit: Fit
    ) -> Iterator[tuple[str, Choice, Sweeps, Observation, Array, Array]]:
        plate, directions = self.plate, fit.parameters.directions(fit.point)
        for model, observation, u, mismatch in zip(
            fit.models, self.observations, fit.trajectories, fit.mismatches, strict=True
        ):
            way, choice = self.way(model, observation, directions.count)
            self.job.chose(plate.named("jacobian", model), f"by {way}; {choice}")
            sweeps = Sweeps(self.job, plate.groups, model, directions, observation.observed)
            yield way, choice, sweeps, observation, u, mismatch.loads

    @contextmanager
    def linearised(self, fit: Fit) -> Iterator[Normal]:
        with Owner() as owner:
            with self.job.phase("jacobian"):
                normal = self._by_products(owner, fit) if self.products else self._formed(fit)
            yield normal

    def _formed(self, fit: Fit) -> Normal:
        groups, count = self.plate.groups, len(fit.point)
        sums = Sums(count)
        for way, choice, sweeps, observation, u, loads in self._experiments(fit):
            backwards = way == "rows"
            fields = len(observation.by_place) if backwards else -(-count // groups.across.size)
            with Owner() as owner:
                solver = open_blocks(
                    owner, choice.route, sweeps.model, groups, TOLERANCE, fields, backwards
                )
                add = add_by_rows if backwards else add_by_columns
                add(sums, sweeps, solver, observation, u, loads)
        return sums.total(self.job.comm)

    def _by_products(self, owner: Owner, fit: Fit) -> Normal:
        parts, gradient = [], 0 * fit.point
        for _, choice, sweeps, observation, u, loads in self._experiments(fit):
            solvers = (
                open_blocks(
                    owner,
                    choice.route,
                    sweeps.model,
                    sweeps.groups,
                    PRODUCT_TOLERANCE,
                    1,
                    backwards,
                )
                for backwards in (False, True)
            )
            products = Products(sweeps, u, *solvers)
            gradient += products.adjoint(loads)
            parts.append((products, observation))

        def product(v: Array, out: Array) -> None:
            with self.job.phase("jacobian"):
                out[:] = sum(each.adjoint(seen.weigh(each.tangent(v))) for each, seen in parts)
            self.job.counts.update(products=1)

        return Normal(gradient, None, product)
