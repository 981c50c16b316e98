"""What each unknown adds to a stage's right-hand side, by differentiating the discrete scheme.

With w the derivative of M u + b, and m that of the stage's mean load and storage, a Crank-Nicolson
stage has the source w_before + w + 2 m, and a damped one w + m. A constant that moves the panels,
the steps or an edge changes every part of the scheme, so its w and m are central differences.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parcpm._heat.equation import Equation
from parcpm._heat.stage import Stage
from parcpm._march.columns import Directions, InSpace, InTime, Neighbours
from parcpm._march.trajectory import shared_by
from parcpm._parallel.ranks import Slab
from parcpm._space.grid import ALL, Grid
from parcpm._space.operator import Coefficients, Operator
from parcpm._space.tensor import along, lying
from parcpm._types import Array, Stages

_CHUNK, _STAGES, _LARGEST_CHUNK = 1 << 14, 6, 1 << 19
"""The number of nodal temperatures, over several stages, whose sources are made at a time. Chunks
overlap by a stage, so they have at least so many, within the largest size."""


@dataclass(frozen=True, eq=False)
class Source:
    fluxes: Array
    """[field, part, ...] on this rank's broken rows: a mode's source is the `divergence` of this
    times the mode. The parts are those of a flux along each axis if any field conducts, and then a
    heat if any does more."""
    others: Array
    """[column, ...]: the sources of the columns after the fields'."""


class Sources(ABC):
    """The source terms of the sensitivity equations, on the nodes and steps of `equation`."""

    equation: Equation
    columns: Directions
    flux_grid: Grid
    """The grid of the temperatures, on which the fluxes and the fields' modes lie."""
    slab: Slab
    """The ranks that share that grid's rows. Each holds the fluxes on its own rows."""
    initial: Array
    """The derivative of u at the start, for the columns after the fields'."""
    initial_of_fields: Array | None
    """That for the fields, like `Source.fluxes`, if any. The first step is then damped."""

    @cached_property
    def part(self) -> slice:
        """This rank's broken rows."""
        return self.flux_grid.broken(self.slab.rows)

    def __call__(self, stage: int) -> Source:
        """A stage's source. That of stage 1 includes the derivative of the initial value."""
        source, equation = self.during(stage), self.equation
        if stage > 1 or not self.initial.any():
            return source
        start: Array = equation.carried(1) * self.initial
        if not equation.schedule.damped[1]:
            start += _times(Operator(equation.closure), equation.coefficients(0.0), self.initial)
            start -= equation.schedule.shifts[0] * equation.capacity * self.initial
        return Source(source.fluxes, source.others + start)

    @abstractmethod
    def during(self, stage: int) -> Source: ...

    @abstractmethod
    def only(self, others: slice) -> "Sources":
        """The same sources, with only the slice `others` of the columns after the fields'."""

    @abstractmethod
    def divergence(self, flux: Array) -> Array:
        """This rank's part of the source that a field's parts make."""

    @abstractmethod
    def divergence_transposed(self, fields: Array) -> list[Array]: ...

    @abstractmethod
    def lines(self, onto: Sequence[Array]) -> list[list[Array]]:
        """`divergence`, followed by a map of each axis's whole lines, as [part][axis] matrices."""

    @cached_property
    def _mode_maps(self) -> dict[str, tuple[Array, Array]]:
        """For each field of a plate, `divergence` after a mode's factor: [part, broken x, mode and
        node in x], and [mode, node in y, part and broken y]."""
        lines = self.lines([np.eye(n) for n in self.equation.grid.shape[::-1]])
        (along_x, along_y), maps = zip(*lines, strict=True), {}
        for name, (x, y) in {field.name: field.bases for field in self.columns.fields}.items():
            in_x = np.stack([each.T for each in along_x])[:, :, None] * x.T[:, :, None]
            in_y = np.hstack(along_y) * np.tile(y, len(lines))[:, None]
            maps[name] = in_x.reshape(len(lines), x.shape[1], -1), in_y
        return maps

    def _of_modes(self, rows: slice, field: InSpace, flux: Array) -> Array:
        """The sources of all of a field's modes, axis by axis, from that with the fewest."""
        *inner, last = (np.eye(n) for n in self.equation.grid.shape[::-1])
        onto, total = [*inner, last[rows]], 0.0
        order = np.argsort([len(basis) for basis in field.bases], kind="stable").tolist()
        for part, lines in zip(flux, self.lines(onto), strict=True):
            for axis in order:
                matrix = field.bases[axis][:, None] * lines[axis]
                part = along(matrix.reshape(-1, matrix.shape[2]), part, axis)
            total = total + part
        sizes = [
            len(each) for pair in zip(field.bases[::-1], onto[::-1], strict=True) for each in pair
        ]
        modes_first = [*range(0, len(sizes), 2), *range(1, len(sizes), 2)]
        return np.reshape(total, sizes).transpose(modes_first).reshape(field.count, *sizes[1::2])

    def add_modes(self, rhs: Array, rows: slice, field: InSpace, flux: Array, first: int) -> None:
        """Add the sources of a field's modes from `first` to a block on some rows. It needs the
        whole flux."""
        if len(field.bases) != 2:
            rhs += self._of_modes(rows, field, flux)[first : first + len(rhs)]
            return
        (in_x, in_y), count = self._mode_maps[field.name], len(field.bases[0])
        lines = (flux @ in_x).reshape(in_y.shape[2], count, -1).swapaxes(0, 1)
        needed = in_y[first // count : (first + len(rhs) - 1) // count + 1, None, rows]
        sources = (needed @ lines).reshape(len(needed) * count, *rhs.shape[1:])
        rhs += sources[first % count :][: len(rhs)]


def _times(operator: Operator, coefficients: Coefficients, fields: Array) -> Array:
    """M times some fields."""
    out = np.empty_like(fields)
    if operator.coefficients is not coefficients:
        operator.bind(coefficients, 1.0)
    operator(fields, out)
    return out


def _over_stages(values: Array, factors: Array | None, before: Array) -> Array:
    """What values at the stages' ends, times any factors, add to each stage after the first."""
    values = values if factors is None else values * factors
    return values[1:] + before * values[:-1]


class ExactSources(Sources):
    """The sources of the run's own scheme, about its trajectory u[stage]. They are `kept` for many
    sweeps, or else made anew in each."""

    def __init__(
        self,
        equation: Equation,
        u: Stages,
        columns: Directions,
        slab: Slab,
        kept: bool,
        others: slice = ALL,
    ) -> None:
        self.slab, self._u, self._kept = slab, shared_by(u, slab), kept
        self.equation, self.columns, self.flux_grid = equation, columns, equation.grid
        chosen = [(other, mode) for other in columns.others for mode in range(other.count)][others]
        self._modes: dict[InTime, list[int]] = {}
        for other, mode in chosen:
            self._modes.setdefault(other, []).append(mode)
        self._runs: dict[int, tuple[Array, Array]] = {}
        self._operators: dict[Equation, Operator] = {}
        self._conducting: dict[str, Operator] = {}
        """The derivatives of a steady conduction, which the operator's kernel applies fastest."""
        for other in (other for other in self._modes if not other.neighbours):
            if slope := equation.conduction_slope(other.name):
                self._conducting[other.name] = operator = Operator(equation.closure)
                operator.bind(slope, 1.0)
        starts = [np.zeros((0, *equation.grid.shape))]
        for other, modes in self._modes.items():
            near = other.neighbours
            start = near.slope(Equation.initial) if near else equation.initial_slope(other.name)
            starts.append(np.multiply.outer(other.modes(np.zeros(1))[modes, 0], start))
        self.initial, names = np.concatenate(starts), {field.name for field in columns.fields}
        conducts, heats = equation.enter(names)
        self._axes, self._heats = conducts * len(equation.grid.axes), heats or not conducts
        self.initial_of_fields = None
        if heats and equation.schedule.damped[1]:
            first = self._no_parts(equation)
            for parts, field in zip(first, columns.fields, strict=True):
                factor = field.in_time(np.zeros(1)) if field.in_time else 1
                parts[-1] = factor * equation.initial_change(field.name)
            self.initial_of_fields = first[:, :, self.part] if first.any() else None

    def _no_parts(self, equation: Equation, *stages: int) -> Array:
        parts = len(self.columns.fields), self._axes + self._heats
        return np.zeros((*stages, *parts, *equation.closure.broken_shape))

    def only(self, others: slice) -> Sources:
        return ExactSources(self.equation, self._u, self.columns, self.slab, False, others)

    def divergence(self, flux: Array) -> Array:
        closure, grid = self.equation.closure, self.flux_grid
        if not self._heats:
            return closure.divergence(flux, self.part)
        heat = np.zeros((len(flux[-1]), *grid.shape))
        grid.on_rows(heat, self.slab.rows)[:] = grid.join(flux[-1], self.slab.rows)
        return heat + closure.divergence(flux[:-1], self.part) if self._axes else heat

    def divergence_transposed(self, fields: Array) -> list[Array]:
        closure, grid = self.equation.closure, self.flux_grid
        parts = closure.divergence_transposed(fields, self.part) if self._axes else []
        if self._heats:
            parts.append(grid.on_rows(grid.split(fields) * grid.fractions, self.part))
        return parts

    def lines(self, onto: Sequence[Array]) -> list[list[Array]]:
        closure, axes = self.equation.closure, self.flux_grid.axes
        heat = [each @ axis.mean for each, axis in zip(onto, axes, strict=True)]
        across = [each.copy() for each in heat]
        along = [each @ outer for each, outer in zip(heat, closure.outer, strict=True)]
        for side in closure.held:  # their rows hold values, and not heat
            across[side.axis][side.end] = along[side.axis][side.end] = 0
            heat[side.axis][side.end] = axes[side.axis].mean[side.end]
        fluxes = [[*across[:n], along[n], *across[n + 1 :]] for n in range(self._axes)]
        return fluxes + [heat] * self._heats

    def during(self, stage: int) -> Source:
        size = self.flux_grid.size
        length = max(1, _CHUNK // size, min(_STAGES, _LARGEST_CHUNK // size))
        number, place = divmod(stage - 1, length)
        if number not in self._runs:
            if not self._kept:
                self._runs.clear()
            stages = range(len(self._u))[number * length : (number + 1) * length + 1]
            self._runs[number] = self._run(stages)
        return Source(*(each[place] for each in self._runs[number]))

    def _run(self, stages: range) -> tuple[Array, Array]:
        """The two parts of a `Source`, for each of some stages after the first."""
        # The sources of the other columns are made whole on each rank.
        equation = self.equation if self._modes else self.equation.on_rows(self.slab.rows)
        schedule, fields, u = (
            equation.schedule,
            self.columns.fields,
            self._u[stages[0] : stages.stop],
        )
        names = {each.name for each in fields} | {n.name for n in self._modes if not n.neighbours}
        ends, means = equation.partials(names, stages, u, self._conducting)
        before = lying("t", 1.0 - schedule.damped[stages[1:]], equation.grid.space)
        times = schedule.taken[stages], schedule.middles[stages[1:]]
        fluxes = self._no_parts(equation, len(before))
        for parts, field in zip(fluxes.swapaxes(0, 1), fields, strict=True):
            w, m = ends[field.name], means[field.name]
            at_ends, midway = (
                lying("t", field.in_time(t), equation.grid.space) if field.in_time else None
                for t in times
            )
            for axis, flux in enumerate(() if w.flux is None else w.flux):
                parts[:, axis] = _over_stages(flux, at_ends, before)
            if self._heats:
                parts[:, -1] = _over_stages(w.heat(equation.pin), at_ends, before)
                parts[:, -1] += (1 + before) * (1 if midway is None else midway) * m.heat(0.0)
        others, before = [np.zeros((len(before), 0, *self.flux_grid.shape))], before[:, None]
        for other, modes in self._modes.items():
            if other.neighbours:
                at_end, mean = self._by_differences(other.neighbours, stages, u)
            else:
                at_end, mean = ends[other.name].total(equation.pin), means[other.name].total(0.0)
            if other.name in self._conducting:
                self._conducting[other.name](u, flow := np.empty(u.shape))
                at_end += flow
            index = (..., *[None] * (u.ndim - 1))
            at_ends, midway = (other.modes(t)[modes].T[index] for t in times)
            others.append(_over_stages(at_end[:, None], at_ends, before))
            others[-1] += (1 + before) * midway * mean[:, None]
        fluxes = np.ascontiguousarray(fluxes[:, :, :, self.part]) if self._modes else fluxes
        return fluxes, np.concatenate(others, axis=1)

    def _by_differences(self, near: Neighbours, stages: range, u: Array) -> tuple[Array, Array]:
        """w and m for a constant that moves something."""

        def both(equation: Equation) -> Array:
            if equation not in self._operators:
                self._operators[equation] = Operator(equation.closure)
            found = np.zeros((2, *u.shape))
            for n, number in enumerate(stages):
                stage = Stage(equation, number, u[n - 1], u[n])
                flow = _times(self._operators[equation], stage.coefficients, u[n])
                found[0, n], found[1, n] = flow + stage.forcing, stage.mean() if n else 0.0
            return found

        at_ends, means = near.slope(both)
        return at_ends, means[1:]
