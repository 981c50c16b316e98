"""The model at a point of the parameters, against the readings."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import hypot, sqrt

import numpy as np

from parcpm._case.setup import Sensors
from parcpm._inverse.observation import Mismatch, Observation, probe_of
from parcpm._inverse.parameters import Parameters
from parcpm._inverse.plan import Plan
from parcpm._solve.checks import Inadmissible
from parcpm._solve.linear.residual import changed_solvers
from parcpm._solve.model import Model
from parcpm._solve.plate import Plate
from parcpm._spectral.grid import Grid
from parcpm._types import Array

_LOOSEST = 1e-6
_OFF_THE_PLATE = 0.01
"""How far beyond a side a sensor may stray during a fit, relative to the size."""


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


class Problem:
    """All methods are collective, and give the same on every rank."""

    def __init__(self, plate: Plate, plan: Plan) -> None:
        self.plate, self.job, self.plan = plate, plate.job, plan
        layouts = (e.layout for e in plate.setup.experiments if e.layout)
        placing = plate.unknowns & frozenset().union(*(layout.moved_by for layout in layouts))
        self.moving = sorted(plate.moving | placing)
        """The unknown constants that move the nodes, the steps or the sensors."""
        self._coarse: dict[int, tuple[object, Observation]] = {}
        with self.job.phase("misfit"):
            self.observations = self._observations(plate.given)

    def _observations(self, models: Sequence[Model]) -> list[Observation]:
        observations = []
        for model, condense in zip(models, self.plan.condensed, strict=True):
            layout, readings = model.experiment.layout, model.experiment.readings
            noise = model.experiment.noise
            assert layout is not None and readings is not None and noise is not None
            _refuse_strays(model, self.plate.setup.origin)
            probe = probe_of(model, layout, readings.t)
            observations.append(Observation(probe, readings, noise, condense, self.job.comm))
        return observations

    def loosen_solves(self) -> None:
        """Let the iterative solves stop where their errors could move the answer by a hundredth of
        a standard error, if they all pulled one way. Solvers that options change stay as they are.
        """
        plate, spans = self.plate, (each.span * sqrt(each.count) for each in self.observations)
        tolerance = 0.01 / max(hypot(*spans), 0.01 / _LOOSEST)
        # GMRES sees its error through a preconditioner that knows the mean tensor only.
        tolerance /= max(1.0, *(model.contrast / 10 for model in plate.given))
        if tolerance > plate.tolerance and not changed_solvers():
            self.plate = replace(plate, tolerance=tolerance)

    def observation_through(self, number: int, coarse: Model) -> Observation:
        """An experiment's readings against a coarse model. The last one is kept, since condensing
        a film's pixels is dear."""
        fine, key = self.observations[number], (coarse.grid, coarse.schedule)
        if self.moving or self._coarse.get(number, (None,))[0] != key:
            layout, readings = coarse.experiment.layout, coarse.experiment.readings
            assert layout is not None and readings is not None
            condense = self.plan.condenses(number, coarse.grid.size, len(fine.by_place))
            self._coarse[number] = key, fine.through(probe_of(coarse, layout, readings.t), condense)
        return self._coarse[number][1]

    def fit(self, parameters: Parameters, point: Array) -> Fit:
        models = self.plate.models(*parameters.realise(point))
        observations = self._observations(models) if self.moving else self.observations
        trajectories = [self.plate.simulate(model) for model in models]
        with self.job.phase("misfit"):
            pairs = zip(observations, trajectories, strict=True)
            mismatches = [observation.mismatch(u) for observation, u in pairs]
        return Fit(parameters, point, models, observations, trajectories, mismatches)


def _refuse_strays(model: Model, origin: str) -> None:
    layout = model.experiment.layout
    if isinstance(layout, Sensors):
        placed = layout.at(model.constants)
        places = np.stack([placed.x / model.grid.x.length, placed.y / model.grid.y.length])
        for number in np.flatnonzero(~(np.abs(places - 0.5) < 0.5 + _OFF_THE_PLATE).all(axis=0)):
            raise Inadmissible(
                f"{origin}: sensor {layout.names[number]!r} would lie outside the plate. Write its "
                "place as a formula of the size, or set inverse.bounds"
            )
