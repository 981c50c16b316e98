"""What each unknown adds to a stage's right-hand side, by differentiating the discrete scheme.

With w = dM u + db, a Crank-Nicolson stage has the source w_before + w - shift dC (u - u_before);
a damped one lacks w_before.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from parcpm._solve.model import Model
from parcpm._spectral.operator import EDGES, Operator
from parcpm._types import Array, Scalars


@dataclass(frozen=True, eq=False)
class Directions:
    """The Jacobian's columns, in order: modes of log k field by field, of theta(t), constants."""

    fields: tuple[str, ...]
    basis: tuple[Array, Array]
    """[mode, node] in x and in y. A field's modes are their products, x fastest."""
    angle_modes: int
    angle_basis: Callable[[float], Array]
    constants: Mapping[str, float]
    """The derivative of each constant with respect to its parameter."""

    @property
    def modes(self) -> int:
        return len(self.basis[0]) * len(self.basis[1])

    @property
    def field_columns(self) -> int:
        return len(self.fields) * self.modes

    @property
    def count(self) -> int:
        return self.field_columns + self.angle_modes + len(self.constants)


@dataclass(frozen=True, eq=False)
class Source:
    fluxes: Array
    """[field, 2, ny, nx]: a mode's source is the divergence of this flux times the mode."""
    others: Array
    """[column, ny, nx]: the sources of the columns after the fields'."""


class Sources:
    """For the trajectory u[stage], with the columns after the fields' cut down to `others`."""

    def __init__(
        self, model: Model, u: Array, directions: Directions, others: slice = slice(None)
    ) -> None:
        self.model, self.directions, self._u = model, directions, u
        columns = [*range(directions.angle_modes), *directions.constants][others]
        self._angle = [column for column in columns if isinstance(column, int)]
        self._names = [column for column in columns if isinstance(column, str)]
        self._rates: dict[int, Source] = {}
        shape = len(columns), *model.grid.shape
        self.initial, self._mass = np.zeros(shape), np.zeros(shape)
        """`initial` is the derivative of u at the start, for the other columns."""
        for row, name in enumerate(self._names, len(self._angle)):
            experiment, factor = model.experiment, directions.constants[name]
            start = model.whole(model.slope(experiment.initial, name, 0.0))
            self.initial[row] = factor * model.impose(start, self._side_slopes(name, 0.0))
            self._mass[row] = factor * model.slope(model.material.capacity, name, 0.0)
        model.closure.unpin(self._mass)

    def __call__(self, stage: int) -> Source:
        model, schedule = self.model, self.model.schedule
        ends = (stage,) if schedule.damped(stage) else (stage - 1, stage)
        self._rates = {end: self._rates.get(end) or self._rate(end) for end in ends}
        fluxes = sum(rate.fluxes for rate in self._rates.values())
        others = sum(rate.others for rate in self._rates.values())
        assert isinstance(fluxes, np.ndarray) and isinstance(others, np.ndarray)
        if self._names:
            others -= self._mass * (schedule.shift * (self._u[stage] - self._u[stage - 1]))
        if stage == 1 and self.initial.any():
            others += schedule.shift * model.capacity * self.initial
            if not schedule.damped(stage):
                operator, flow = Operator(model.closure), np.empty_like(self.initial)
                operator.bind(model.terms(0.0), 1.0)
                operator(self.initial, flow)
                others += flow
        return Source(fluxes, others)

    def _rate(self, stage: int) -> Source:
        """w at one time."""
        model, directions, material = self.model, self.directions, self.model.material
        t, u = float(model.schedule.t[stage]), self._u[stage]
        ux, uy = model.grid.gradient(u)
        k11, k22, theta = model.axes(t)
        c, s = np.cos(theta), np.sin(theta)
        along, across = c * ux + s * uy, c * uy - s * ux

        def flux(d11: Scalars, d22: Scalars, turn: Scalars) -> tuple[Array, Array]:
            """dK grad u, worked out in the principal axes."""
            shear = turn * (k11 - k22)
            first, second = d11 * along + shear * across, d22 * across + shear * along
            return c * first - s * second, s * first + c * second

        fluxes = np.empty((len(directions.fields), 2, *u.shape))
        for row, name in enumerate(directions.fields):
            fluxes[row] = flux(k11 * (name != "k22"), k22 * (name != "k11"), 0.0)
        others = np.zeros_like(self.initial)
        if self._angle:
            turned = model.closure.divergence(*flux(0.0, 0.0, 1.0))
            others[: len(self._angle)] = directions.angle_basis(t)[self._angle, None, None] * turned
        in_tensor = material.k11, material.k22, material.theta
        for w, name in zip(others[len(self._angle) :], self._names, strict=True):
            if any(name in field.names for field in in_tensor):
                w += model.closure.divergence(*flux(*(model.slope(f, name, t) for f in in_tensor)))
            self._add_forcing(w, name, t, u)
            w *= directions.constants[name]
        return Source(fluxes, others)

    def _add_forcing(self, w: Array, name: str, t: float, u: Array) -> None:
        """A constant's part through the source, the face loss and the sides."""
        model, experiment = self.model, self.model.experiment
        w += model.slope(experiment.source, name, t)
        exchanges = [(-1, experiment.loss_h, experiment.loss_value)]
        exchanges += [
            (n, experiment.sides[n].h, experiment.sides[n].value) for n in model.closure.open_sides
        ]
        for side, h, value in exchanges:
            if name not in h.names and name not in value.names:
                continue
            change = model.slope(value, name, t, side)
            if side < 0 or experiment.sides[side].kind == "robin":
                gap = model.sample(value, t, side) - (u if side < 0 else u[EDGES[side]])
                change = model.sample(h, t, side) * change + model.slope(h, name, t, side) * gap
            if side < 0:
                w += change
            else:
                model.closure.add_inflow(side, change, w)
        if model.closure.pinned:
            model.impose(w, self._side_slopes(name, t), model.pin)

    def _side_slopes(self, name: str, t: float) -> list[Scalars]:
        model = self.model
        return [
            model.slope(side.value, name, t, number) if side.kind == "dirichlet" else 0.0
            for number, side in enumerate(model.experiment.sides)
        ]
