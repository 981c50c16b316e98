"""What each unknown adds to a stage's right-hand side, by differentiating the discrete scheme.

With w = dM u + db + d(load), a Crank-Nicolson stage has the source w_before + w - shift dC
(u - u_before); a damped one lacks w_before. A constant that moves the panels, the steps or an edge
changes every part of the scheme. Its source is a central difference of the scheme's equation.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from parcpm._solve.model import Model
from parcpm._spectral.operator import EDGES, Operator
from parcpm._types import Array, Scalars


@dataclass(frozen=True, eq=False)
class Neighbours:
    """An experiment's models for a slightly smaller and a slightly larger value of a constant."""

    below: Model
    above: Model
    width: float

    def slope(self, quantity: Callable[[Model], Array]) -> Array:
        return (quantity(self.above) - quantity(self.below)) / self.width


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
    moving: Mapping[str, Neighbours] = field(default_factory=dict)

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
    """[field, 2, y, x]: a mode's source is the divergence of this broken flux times the mode."""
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
        named = [(row, name) for row, name in enumerate(columns) if isinstance(name, str)]
        self._plain = [(row, name) for row, name in named if name not in directions.moving]
        self._moving = [(row, name) for row, name in named if name in directions.moving]
        self._rates: dict[int, Source] = {}
        self._operators: dict[Model, Operator] = {}
        shape = len(columns), *model.grid.shape
        self.initial, self._mass = np.zeros(shape), np.zeros(shape)
        """`initial` is the derivative of u at the start, for the other columns."""
        for row, name in self._plain:
            self.initial[row] = model.initial_slope(name)
            self._mass[row] = model.closure.join(model.slope(model.material.capacity, name, 0.0))
        for row, name in self._moving:
            self.initial[row] = directions.moving[name].slope(Model.initial)
        self._factors = np.ones((len(columns), 1, 1))
        self._factors[len(self._angle) :, 0, 0] = [directions.constants[name] for _, name in named]
        self.initial *= self._factors
        self._mass = model.closure.unpin(self._mass)
        self._has_mass = bool(self._mass.any())
        self._loaded = [(row, name) for row, name in self._plain if name in model.in_loads]

    def __call__(self, stage: int) -> Source:
        model, schedule = self.model, self.model.schedule
        ends = (stage,) if schedule.damped[stage] else (stage - 1, stage)
        self._rates = {end: self._rates.get(end) or self._rate(end) for end in ends}
        fluxes = sum(rate.fluxes for rate in self._rates.values())
        others = sum(rate.others for rate in self._rates.values())
        assert isinstance(fluxes, np.ndarray) and isinstance(others, np.ndarray)
        change = self._u[stage] - self._u[stage - 1]
        if self._has_mass:
            others -= self._mass * (schedule.shifts[stage] * change)
        for row, name in self._loaded:
            others[row] += len(ends) * model.load(stage, name)
        for row, name in self._moving:
            others[row] += self.directions.moving[name].slope(
                lambda m: len(ends) * m.load(stage) - m.schedule.shifts[stage] * m.capacity * change
            )
        others *= self._factors
        if stage == 1 and self.initial.any():
            others += schedule.shifts[1] * model.capacity * self.initial
            if not schedule.damped[stage]:
                others += self._product(model, 0, self.initial)
        return Source(fluxes, others)

    def _product(self, model: Model, stage: int, fields: Array) -> Array:
        """With M at the end of a stage."""
        terms, out = model.terms(float(model.schedule.t[stage])), np.empty_like(fields)
        operator = self._operators.get(model) or Operator(model.closure)
        if model not in self._operators or operator.terms is not terms:
            operator.bind(terms, 1.0)
        self._operators[model] = operator
        operator(fields, out)
        return out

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

        fluxes = np.empty((len(directions.fields), 2, *ux.shape))
        for row, name in enumerate(directions.fields):
            fluxes[row] = flux(k11 * (name != "k22"), k22 * (name != "k11"), 0.0)
        others = np.zeros_like(self.initial)
        if self._angle:
            turned = model.closure.divergence(*flux(0.0, 0.0, 1.0))
            others[: len(self._angle)] = directions.angle_basis(t)[self._angle, None, None] * turned
        in_tensor = material.k11, material.k22, material.theta
        for row, name in self._plain:
            if any(name in field.names for field in in_tensor):
                slopes = (model.slope(field, name, t) for field in in_tensor)
                others[row] = model.closure.divergence(*flux(*slopes))
            self._add_exchanges(others[row], name, t, u)
        for row, name in self._moving:
            others[row] = directions.moving[name].slope(
                lambda m: self._product(m, stage, u) + m.forcing(float(m.schedule.t[stage]))
            )
        return Source(fluxes, others)

    def _add_exchanges(self, w: Array, name: str, t: float, u: Array) -> None:
        """A constant's part through the face loss and the Robin and Dirichlet sides."""
        model = self.model
        for side, (h, value) in model.exchanges.items():
            if name in h.names or name in value.names:
                broken = model.grid.split(u)
                gap = model.sample(value, t, side) - (broken if side < 0 else broken[EDGES[side]])
                change = model.sample(h, t, side) * model.slope(value, name, t, side)
                change = change + model.slope(h, name, t, side) * gap
                model.add_heat(side, model.closure.join(change, side), w)
        if model.closure.pinned:
            model.impose(w, t, model.pin, name)


class KeptSources(Sources):
    """For many sweeps about one trajectory."""

    @cached_property
    def _kept(self) -> dict[int, Source]:
        return {}

    def __call__(self, stage: int) -> Source:
        if stage not in self._kept:
            self._kept[stage] = super().__call__(stage)
        return self._kept[stage]
