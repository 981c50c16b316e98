"""What each unknown adds to a stage's right-hand side, by differentiating the discrete scheme.

With w = dM u + db + d(load), a Crank-Nicolson stage has the source w_before + w - shift dC
(u - u_before); a damped one lacks w_before. A constant that moves the panels, the steps or an edge
changes every part of the scheme. Its source is a central difference of the scheme's equation.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from parcpm._parallel.ranks import Slab
from parcpm._solve.model import Model
from parcpm._solve.trajectory import shared_by
from parcpm._spectral.dense import advance
from parcpm._spectral.grid import ALL, Grid
from parcpm._spectral.operator import EDGES, Closure, Operator
from parcpm._types import Array, Scalars, Stages

_CHUNK = 1 << 14
"""The number of nodal temperatures, over several stages, whose gradients are taken at a time."""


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
    """[mode, broken node] in x and in y. A field's modes are their products, x fastest."""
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
    """[field, 2, y, x] on this rank's rows: a mode's source is the divergence of this broken flux
    times the mode."""
    others: Array
    """[column, ny, nx]: the sources of the columns after the fields'."""


class Sources(ABC):
    """The source terms of the sensitivity equations, on the nodes and steps of `model`."""

    model: Model
    directions: Directions
    flux_grid: Grid
    """The grid of the temperatures, on which the fluxes and the fields' modes lie."""
    slab: Slab
    """The ranks that share that grid's rows. Each holds the fluxes on its own rows."""
    initial: Array
    """The derivative of u at the start, for the columns after the fields'."""

    @cached_property
    def part(self) -> slice:
        """This rank's broken rows."""
        return self.flux_grid.y.broken(self.slab.rows)

    def __call__(self, stage: int) -> Source:
        """A stage's source. That of stage 1 includes the derivative of the initial value."""
        source, model = self.during(stage), self.model
        if stage > 1 or not self.initial.any():
            return source
        start = model.schedule.shifts[1] * model.capacity * self.initial
        if not model.schedule.damped[1]:
            start += _times_m(Operator(model.closure), model, 0, self.initial)
        return Source(source.fluxes, source.others + start)

    @abstractmethod
    def during(self, stage: int) -> Source: ...

    @abstractmethod
    def only(self, others: slice) -> "Sources":
        """The same sources, with only the slice `others` of the columns after the fields'."""

    @abstractmethod
    def divergence(self, qx: Array, qy: Array) -> Array:
        """This rank's part of the source that a broken flux makes."""

    @abstractmethod
    def divergence_transposed(self, fields: Array) -> tuple[Array, Array]: ...

    @property
    @abstractmethod
    def lines(self) -> tuple[list[Array], list[Array]]:
        """`divergence` as matrices [node, broken node] in x and y: across a flux, and along it."""

    @cached_property
    def _mode_maps(self) -> tuple[Array, Array]:
        """`divergence` after a mode's factor: [flux, broken x, mode and node in x], and
        [mode, node in y, flux and broken y]."""
        (bx, by), ((across_x, across_y), (along_x, along_y)) = self.directions.basis, self.lines
        in_x = np.stack([along_x.T, across_x.T])[:, :, None] * bx.T[:, :, None]
        in_y = np.hstack([across_y, along_y]) * np.tile(by, 2)[:, None]
        return in_x.reshape(2, bx.shape[1], -1), in_y

    def advance(
        self, rhs: Array, s: Array, mass: Array, keep: float, flux: Array, first: int, rows: slice
    ) -> None:
        """rhs = mass s + keep rhs + the sources of a field's modes from `first`, on some rows.
        It needs the whole flux."""
        (in_x, in_y), modes = self._mode_maps, len(self.directions.basis[0])
        lines = (flux @ in_x).reshape(in_y.shape[2], modes, -1).swapaxes(0, 1)
        needed = in_y[first // modes : (first + len(rhs) - 1) // modes + 1, None, rows]
        sources = (needed @ lines).reshape(len(needed) * modes, *rhs.shape[1:])
        rhs *= keep
        rhs += mass * s
        rhs += sources[first % modes :][: len(rhs)]


def divergence_lines(closure: Closure, onto: Sequence[Array]) -> tuple[list[Array], list[Array]]:
    """`Sources.lines` of a closure, followed by a map of each axis's whole lines."""
    across = [
        each @ axis.mean for each, axis in zip(onto, (closure.grid.x, closure.grid.y), strict=True)
    ]
    along = [each @ outer for each, outer in zip(across, closure.outer, strict=True)]
    for side in np.flatnonzero(closure.dirichlet).tolist():
        across[side // 2][-(side % 2)] = along[side // 2][-(side % 2)] = 0
    return across, along


def _times_m(operator: Operator, model: Model, stage: int, fields: Array) -> Array:
    """M times some fields, with M taken at the end of a stage."""
    terms, out = model.terms(float(model.schedule.t[stage])), np.empty_like(fields)
    if operator.terms is not terms:
        operator.bind(terms, 1.0)
    operator(fields, out)
    return out


def _rectangles(first: int, count: int, width: int) -> list[tuple[slice, slice, slice, int]]:
    """Cut a run of modes, x fastest, into rectangles. Each has its slice of the run, its modes in x
    and in y, and the offset of its first mode among those."""
    j, i = divmod(first, width)
    if count >= width:
        return [(ALL, ALL, slice(j, (first + count - 1) // width + 1), i)]
    cut = min(count, width - i)
    parts = [(slice(cut), slice(i, i + cut), slice(j, j + 1), 0)]
    return parts + [(slice(cut, count), slice(count - cut), slice(j + 1, j + 2), 0)] * (cut < count)


def _by_stage(values: Sequence[Scalars]) -> Array:
    """Stack the stages' values as [stage, y, x], with a length of 1 on axes that broadcast."""
    if isinstance(values[0], float):
        return np.array(values)[:, None, None]
    if all(each is values[0] for each in values):
        return np.array(values[0], ndmin=3)
    return np.stack(np.broadcast_arrays(*map(np.atleast_2d, values)))


class _Gradients:
    """The temperature gradients at stage `first` and up to `length` more, in the principal axes and
    on the model's rows."""

    def __init__(
        self, model: Model, u: Stages, first: int, length: int, fields: Sequence[str]
    ) -> None:
        self.first, stages = first, slice(first, first + length + 1)
        axes = zip(*map(model.axes, model.schedule.t[stages].tolist()), strict=True)
        k11, k22, theta = map(_by_stage, axes)
        ux, uy = model.grid.gradient(u[stages], model.closure.broken_rows)
        c, s = np.cos(theta), np.sin(theta)
        along, across = c * ux + s * uy, c * uy - s * ux
        self._parts = along, across, c, s, k11 - k22
        ends = np.zeros((len(ux), len(fields), 2, *ux.shape[1:]))
        for number, name in enumerate(fields):
            for axis, size, x, y in (("k11", k11 * along, c, s), ("k22", k22 * across, -s, c)):
                if name in (axis, "k"):
                    ends[:, number, 0] += size * x
                    ends[:, number, 1] += size * y
        self.fluxes = ends[1:] + ends[:-1]
        """`Source.fluxes` for each stage after the first."""
        damped = model.schedule.damped[first + 1 : first + len(ux)]
        self.fluxes[damped] = ends[1:][damped]

    def flux(self, stage: int, d11: Scalars, d22: Scalars, turn: Scalars) -> tuple[Array, Array]:
        """dK grad u at the end of a stage."""
        along, across, c, s, gap = (part[(stage - self.first) % len(part)] for part in self._parts)
        shear = turn * gap
        first, second = d11 * along + shear * across, d22 * across + shear * along
        return c * first - s * second, s * first + c * second


class ExactSources(Sources):
    """The sources of the run's own scheme, about its trajectory u[stage]. They are `kept` for many
    sweeps, or else made anew in each."""

    def __init__(
        self,
        model: Model,
        u: Stages,
        directions: Directions,
        slab: Slab,
        kept: bool,
        others: slice = ALL,
    ) -> None:
        self.slab, self._u = slab, shared_by(u, slab)
        self.model, self.directions, self.flux_grid = model, directions, model.grid
        self._kept: dict[int, Source] | None = {} if kept else None
        columns = [*range(directions.angle_modes), *directions.constants][others]
        self._angle = [column for column in columns if isinstance(column, int)]
        named = [(row, name) for row, name in enumerate(columns) if isinstance(name, str)]
        self._plain = [(row, name) for row, name in named if name not in directions.moving]
        self._moving = [(row, name) for row, name in named if name in directions.moving]
        self._rates: dict[int, Array] = {}
        self._run: _Gradients | None = None
        self._operators: dict[Model, Operator] = {}
        shape = len(columns), *model.grid.shape
        self.initial, self._mass = np.zeros(shape), np.zeros(shape)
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

    def only(self, others: slice) -> Sources:
        return ExactSources(self.model, self._u, self.directions, self.slab, False, others)

    def divergence(self, qx: Array, qy: Array) -> Array:
        return self.model.closure.divergence(qx, qy, self.part)

    def divergence_transposed(self, fields: Array) -> tuple[Array, Array]:
        return self.model.closure.divergence_transposed(fields, self.part)

    @property
    def lines(self) -> tuple[list[Array], list[Array]]:
        return divergence_lines(self.model.closure, [np.eye(n) for n in self.flux_grid.shape[::-1]])

    def advance(
        self, rhs: Array, s: Array, mass: Array, keep: float, flux: Array, first: int, rows: slice
    ) -> None:
        closure, grid, (qx, qy) = self.model.closure, self.flux_grid, flux
        (bx, by), (gx, gy), mine = self.directions.basis, closure.outer, grid.y.broken(rows)
        whole_x, whole_y = bx[:, grid.x.beyond], by[:, grid.y.beyond]
        if (whole_x[:, grid.x.owners] != bx).any() or (whole_y[:, grid.y.owners] != by).any():
            super().advance(rhs, s, mass, keep, flux, first, rows)  # the modes jump at breaks
            return
        free = closure.unpin(np.ones(grid.shape))[rows]
        for block, i, j, offset in _rectangles(first, len(rhs), len(bx)):
            # A mode's factor in y passes through Dx, and its factor in x through Dy.
            along = (
                grid.join((qx[mine] * bx[i, None]) @ gx.T, rows) * free,
                grid.join(gy[mine] @ (qy * by[j, :, None]), rows) * free,
            )
            advance(rhs[block], s[block], mass, keep, offset, (whole_x[i], whole_y[j, rows]), along)

    def during(self, stage: int) -> Source:
        if self._kept is None:
            return self._source(stage)
        if stage not in self._kept:
            self._kept[stage] = self._source(stage)
        return self._kept[stage]

    def _gradients(self, stage: int) -> _Gradients:
        """The gradients of a run of stages that holds this stage and the one before."""
        length = max(1, _CHUNK // self.flux_grid.size)
        first = (stage - 1) // length * length
        if self._run is None or self._run.first != first:
            # The sources of theta and the constants are made whole on each rank.
            model = self.model if self.initial.size else self.model.on_rows(self.slab.rows)
            self._run = _Gradients(model, self._u, first, length, self.directions.fields)
        return self._run

    def _source(self, stage: int) -> Source:
        model, schedule, gradients = self.model, self.model.schedule, self._gradients(stage)
        fluxes = gradients.fluxes[stage - gradients.first - 1]
        if not self.initial.size:
            return Source(fluxes, self.initial)
        ends = (stage,) if schedule.damped[stage] else (stage - 1, stage)
        known = self._rates
        self._rates = {n: known[n] if n in known else self._rate(n, gradients) for n in ends}
        others, change = np.sum(list(self._rates.values()), 0), self._u[stage] - self._u[stage - 1]
        if self._has_mass:
            others -= self._mass * (schedule.shifts[stage] * change)
        for row, name in self._loaded:
            others[row] += len(ends) * model.load(stage, name)
        for row, name in self._moving:
            others[row] += self.directions.moving[name].slope(
                lambda m: len(ends) * m.load(stage) - m.schedule.shifts[stage] * m.capacity * change
            )
        others *= self._factors
        return Source(np.ascontiguousarray(fluxes[:, :, self.part]), others)

    def _flow(self, model: Model, stage: int) -> Array:
        """M u + b at the end of a stage."""
        if model not in self._operators:
            self._operators[model] = Operator(model.closure)
        flow = _times_m(self._operators[model], model, stage, self._u[stage])
        return flow + model.forcing(float(model.schedule.t[stage]))

    def _rate(self, stage: int, gradients: _Gradients) -> Array:
        """w without the loads at the end of a stage, for the columns after the fields'."""
        model, directions, material = self.model, self.directions, self.model.material
        t, u, flux = float(model.schedule.t[stage]), self._u[stage], partial(gradients.flux, stage)
        others = np.zeros(self.initial.shape)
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
            others[row] = directions.moving[name].slope(lambda m: self._flow(m, stage))
        return others

    def _add_exchanges(self, w: Array, name: str, t: float, u: Array) -> None:
        """Add a constant's terms from the face loss and the Robin and Dirichlet sides to w."""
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
