"""What each unknown adds to a stage's right-hand side, by differentiating the discrete scheme.

With w the derivative of M u + b, and m that of the stage's mean load and storage, a Crank-Nicolson
stage has the source w_before + w + 2 m, and a damped one w + m. A constant that moves the panels,
the steps or an edge changes every part of the scheme, so its w and m are central differences.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from parcpm._heat.equation import Equation
from parcpm._heat.nodes import Run
from parcpm._march.columns import Directions, InSpace, InTime, Neighbours
from parcpm._march.trajectory import shared_by
from parcpm._parallel.ranks import Slab
from parcpm._space.grid import ALL, Grid
from parcpm._space.operator import Closure, Operator
from parcpm._space.tensor import lying
from parcpm._types import Array, Stages

_CHUNK = 1 << 14
"""The number of nodal temperatures, over several stages, whose sources are made at a time."""


@dataclass(frozen=True, eq=False)
class Source:
    fluxes: Array
    """[field, axis, ...] on this rank's rows: a mode's source is the divergence of this broken flux
    times the mode."""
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

    @cached_property
    def part(self) -> slice:
        """This rank's broken rows."""
        return self.flux_grid.broken(self.slab.rows)

    def __call__(self, stage: int) -> Source:
        """A stage's source. That of stage 1 includes the derivative of the initial value."""
        source, equation = self.during(stage), self.equation
        if stage > 1 or not self.initial.any():
            return source
        start = equation.schedule.shifts[1] * equation.capacity * self.initial
        if not equation.schedule.damped[1]:
            start += _times_m(Operator(equation.closure), equation, 0, self.initial)
        return Source(source.fluxes, source.others + start)

    @abstractmethod
    def during(self, stage: int) -> Source: ...

    @abstractmethod
    def only(self, others: slice) -> "Sources":
        """The same sources, with only the slice `others` of the columns after the fields'."""

    @abstractmethod
    def divergence(self, flux: Array) -> Array:
        """This rank's part of the source that a broken flux makes."""

    @abstractmethod
    def divergence_transposed(self, fields: Array) -> list[Array]: ...

    @property
    @abstractmethod
    def lines(self) -> tuple[list[Array], list[Array]]:
        """`divergence` as each axis's matrices [node, broken node]: across a flux, and along it."""

    @cached_property
    def _mode_maps(self) -> dict[InSpace, tuple[Array, Array]]:
        """For each field of a plate, `divergence` after a mode's factor: [flux, broken x, mode and
        node in x], and [mode, node in y, flux and broken y]."""
        ((across_x, across_y), (along_x, along_y)), maps = self.lines, {}
        for field in self.columns.fields:
            x, y = field.bases
            in_x = np.stack([along_x.T, across_x.T])[:, :, None] * x.T[:, :, None]
            in_y = np.hstack([across_y, along_y]) * np.tile(y, 2)[:, None]
            maps[field] = in_x.reshape(2, x.shape[1], -1), in_y
        return maps

    def add_modes(self, rhs: Array, rows: slice, field: InSpace, flux: Array, first: int) -> None:
        """Add the sources of a field's modes from `first` to a block on some rows. It needs the
        whole flux."""
        if len(field.bases) != 2:
            modes = field.series(np.eye(len(rhs), field.count, first), ALL)
            rhs += self.divergence(flux[:, None] * modes)[:, rows]
            return
        (in_x, in_y), count = self._mode_maps[field], len(field.bases[0])
        lines = (flux @ in_x).reshape(in_y.shape[2], count, -1).swapaxes(0, 1)
        needed = in_y[first // count : (first + len(rhs) - 1) // count + 1, None, rows]
        sources = (needed @ lines).reshape(len(needed) * count, *rhs.shape[1:])
        rhs += sources[first % count :][: len(rhs)]


def divergence_lines(closure: Closure, onto: Sequence[Array]) -> tuple[list[Array], list[Array]]:
    """`Sources.lines` of a closure, followed by a map of each axis's whole lines."""
    across = [each @ axis.mean for each, axis in zip(onto, closure.grid.axes, strict=True)]
    along = [each @ outer for each, outer in zip(across, closure.outer, strict=True)]
    for side in closure.held:
        across[side.axis][side.end] = along[side.axis][side.end] = 0
    return across, along


def _times_m(operator: Operator, equation: Equation, stage: int, fields: Array) -> Array:
    """M times some fields, with M taken at the end of a stage."""
    coefficients, out = (
        equation.coefficients(float(equation.schedule.t[stage])),
        np.empty_like(fields),
    )
    if operator.coefficients is not coefficients:
        operator.bind(coefficients, 1.0)
    operator(fields, out)
    return out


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
        starts = [np.zeros((0, *equation.grid.shape))]
        for other, modes in self._modes.items():
            near = other.neighbours
            start = near.slope(Equation.initial) if near else equation.initial_slope(other.name)
            starts.append(np.multiply.outer(other.modes(np.zeros(1))[modes, 0], start))
        self.initial = np.concatenate(starts)

    def only(self, others: slice) -> Sources:
        return ExactSources(self.equation, self._u, self.columns, self.slab, False, others)

    def divergence(self, flux: Array) -> Array:
        return self.equation.closure.divergence(flux, self.part)

    def divergence_transposed(self, fields: Array) -> list[Array]:
        return self.equation.closure.divergence_transposed(fields, self.part)

    @property
    def lines(self) -> tuple[list[Array], list[Array]]:
        return divergence_lines(
            self.equation.closure, [np.eye(n) for n in self.flux_grid.shape[::-1]]
        )

    def during(self, stage: int) -> Source:
        length = max(1, _CHUNK // self.flux_grid.size)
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
        names = [each.name for each in fields] + [n.name for n in self._modes if not n.neighbours]
        ends, means = equation.partials(names, stages, u)
        before = lying("t", 1.0 - schedule.damped[stages[1:]], equation.grid.space)[:, None]
        shape = equation.closure.broken_shape
        fluxes = np.zeros((len(before), len(fields), len(shape), *shape))
        for number, field in enumerate(fields):
            flux = ends[field.name].flux
            assert flux is not None
            fluxes[:, number] = flux.swapaxes(0, 1)[1:] + before * flux.swapaxes(0, 1)[:-1]
        others = [np.zeros((len(before), 0, *self.flux_grid.shape))]
        for other, modes in self._modes.items():
            if other.neighbours:
                w, m = self._by_differences(other.neighbours, stages, u)
            else:
                w, m = ends[other.name].total(equation.pin), means[other.name].total(0.0)
            factors = other.modes(schedule.taken[stages])[modes].T
            factors = factors.reshape(*factors.shape, *[1] * len(shape))
            later, earlier = (w[1:] + m)[:, None], (w[:-1] + m)[:, None]
            others.append(factors[1:] * later + before * factors[:-1] * earlier)
        fluxes = np.ascontiguousarray(fluxes[:, :, :, self.part]) if self._modes else fluxes
        return fluxes, np.concatenate(others, axis=1)

    def _by_differences(self, near: Neighbours, stages: range, u: Array) -> tuple[Array, Array]:
        """w and m for a constant that moves something."""

        def at_ends(equation: Equation) -> Array:
            if equation not in self._operators:
                self._operators[equation] = Operator(equation.closure)
            times_m = partial(_times_m, self._operators[equation], equation)
            flows = [times_m(*each) for each in zip(stages, u, strict=True)]
            return np.add(flows, [*map(equation.forcing, equation.schedule.t[stages].tolist())])

        def mean(equation: Equation) -> Array:
            stored = equation.capacity * Run(equation.nodes, stages, u).rate
            return np.array([equation.load(stage) for stage in stages[1:]]) - stored

        return near.slope(at_ends), near.slope(mean)
