"""One experiment's heat equation on a grid and its steps: the sum of its terms."""

from collections.abc import Collection, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from parcpm._case.field import TEMPERATURE, Field
from parcpm._case.fields.kinds import constant
from parcpm._case.setup import Condition, Experiment, Material, Setup
from parcpm._heat.enthalpy import stored
from parcpm._heat.loads import Load, Setting
from parcpm._heat.nodes import Change, Inflow, Nodes, Run
from parcpm._heat.schedule import Schedule
from parcpm._heat.terms import Conduction, Partials, Supply, Term, heat_equation
from parcpm._space.operator import Closure, Coefficients
from parcpm._space.ranges import Range, Ranges
from parcpm._space.tensor import compact
from parcpm._types import Array, Scalars

_GOLDEN = (5**0.5 - 1) / 2
_BISECTIONS = 52
MOST_KEPT = 1 << 20
"""The most values of the tensor, over all stages, that are cached for later sweeps."""


def is_steady(material: Material, experiment: Experiment) -> bool:
    """Whether steps of one length have one matrix."""
    terms = heat_equation(material, experiment)
    return not any(term.varies(term.in_operator) or TEMPERATURE in term.names for term in terms)


class Equation:
    """C du/dt = M(t) u + b(t) + the stage's mean load, for given values of the unknowns.

    `blends` is as for `Nodes`. The loads use the quadrature cells of `pattern`, if one is given.
    Whatever depends on the temperature is taken at the initial one, unless a method is given other
    nodes `at` which to take it.
    """

    def __init__(
        self,
        closure: Closure,
        material: Material,
        experiment: Experiment,
        constants: Mapping[str, float],
        schedule: Schedule,
        blends: Mapping[Field, Field] | None = None,
        pattern: "Equation | None" = None,
    ) -> None:
        self.grid, self.schedule, self.blends = closure.grid, schedule, blends or {}
        self.material, self.experiment, self.constants = material, experiment, constants
        self.terms = list(heat_equation(material, experiment))
        self._varying = [term for term in self.terms if term.varies(term.in_operator)]
        self.nonlinear = any(TEMPERATURE in term.names for term in self.terms)
        self.steady = not (self._varying or self.nonlinear)
        self._conduction = next(term for term in self.terms if isinstance(term, Conduction))
        self._supplies = [term for term in self.terms if isinstance(term, Supply)]
        self._setting: Setting = Setting(self.grid, schedule, constants)
        settings = self._setting, (pattern or self)._setting
        self._loads = {
            (each.place, each.heat): Load(each.heat, each.place, *settings)
            for each in self._supplies
        }
        self._cover(closure)

    def _cover(self, closure: Closure) -> None:
        self.closure = closure
        self.nodes = Nodes(closure, self.schedule, self.constants, self.blends, self._loads)
        if self.nonlinear:
            everywhere = Nodes(
                closure.on_rows(slice(0, self.grid.shape[0])),
                self.schedule,
                self.constants,
                self.blends,
                {},
            )
            start = everywhere.value(self.experiment.initial, 0.0)
            self.nodes = self.nodes.about(np.broadcast_to(start, self.grid.broken_shape), True)
        self._latest_load: tuple[int, Array | None] = 0, None
        self._coefficients: dict[float, Coefficients] = {}
        self._parts: dict[tuple[int, int], Equation] = {}
        for name in ("capacity", "_lasting", "_joined_start"):
            vars(self).pop(name, None)

    @property
    def base(self) -> "Equation":
        """The equation itself, of which this may be a tangent."""
        return self

    @property
    def ranges(self) -> Ranges:
        return {"t": Range(0.0, self.schedule.end), **self.grid.ranges}

    def on_rows(self, rows: slice) -> "Equation":
        """The same equation, evaluated on some grid rows only."""
        if rows == self.closure.rows:
            return self
        if (key := (rows.start, rows.stop)) not in self._parts:
            self._parts[key] = part = copy(self)
            part.pin = self.pin
            part._cover(self.closure.on_rows(rows))
        return self._parts[key]

    def but_with(self, setup: Setup, constants: Mapping[str, float]) -> "Equation":
        """The equation with other quantities and constants, on the same nodes and steps."""
        experiment = next(each for each in setup.experiments if each.name == self.experiment.name)
        other = Equation(self.closure, setup.material, experiment, constants, self.schedule)
        for place, heat in self._loads.keys() & other._loads.keys():
            if all(constants.get(name) == self.constants.get(name) for name in heat.names):
                other._loads[place, heat] = self._loads[place, heat]
        return other

    def with_terms(self, terms: Sequence[Term], initial: Field) -> "Equation":
        """The equation with more terms that add no heat, and the same initial values in another
        field. Both may have derivatives by further unknowns."""
        other = copy(self)
        other.terms, other.experiment = (
            [*self.terms, *terms],
            replace(self.experiment, initial=initial),
        )
        other._cover(self.closure)
        return other

    def unforced(self, more: Mapping[str, Condition]) -> "Equation":
        """The equation of a change of u that starts at 0, and that nothing drives but `more`
        conditions per volume. Its coefficients are those of the initial temperature."""
        zero, given, schedule = constant(0.0, "0"), self.experiment, self.schedule
        quiet = {key: replace(each, value=zero, flux=None) for key, each in given.losses.items()}
        sides = {side: replace(each, value=zero, flux=None) for side, each in given.sides.items()}
        experiment = replace(given, source=zero, losses={**quiet, **more}, sides=sides)
        if not self.steady:
            # Crank-Nicolson then bounds (1 - M dt / 2) u, and a damped step makes that the start.
            schedule = replace(schedule, damped_steps=max(1, schedule.damped_steps))
        other = Equation(self.closure, self.material, experiment, self.constants, schedule)
        other.nonlinear, other._joined_start = False, np.zeros(self.closure.shape)
        return other

    def mass(self, at: Nodes | None = None) -> Scalars:
        """C on the broken nodes."""
        return sum((term.mass(at or self.nodes) for term in self.terms), 0.0)

    @cached_property
    def capacity(self) -> Array:
        """The diagonal of C."""
        return self.closure.unpin(self.nodes.whole(self.mass()))

    def carried(self, stage: int) -> Array:
        """The factor on the earlier change of u in a stage's right-hand side; see `Sweeps`."""
        shifts = self.schedule.shifts
        return (
            float(shifts[stage] + shifts[stage - 1] * ~self.schedule.damped[stage]) * self.capacity
        )

    @cached_property
    def pin(self) -> float:
        k = np.mean(self.nodes.positive(self.material.k11, 0.0))
        return float(k) * sum(line.penalty_at(0) ** 2 for line in self.closure.lines)

    @cached_property
    def _lasting(self) -> Coefficients:
        """The coefficients of the terms whose part of M is the same at all times."""
        m = Coefficients.none(self.grid.sides, self.pin)
        for term in self.terms:
            m = m if term in self._varying else term.operator(self.nodes, 0.0, m)
        return m

    def operator(self, t: float, at: Nodes) -> Coefficients:
        m = self._lasting
        for term in self._varying:
            m = term.operator(at, t, m)
        return m

    def coefficients(self, t: float) -> Coefficients:
        """The coefficients of M(t): the same object for as long as M is the same."""
        if self.steady:
            return self._lasting
        if t not in self._coefficients:
            m = self.operator(t, self.nodes)
            if m.tensor.size * self.schedule.stages > MOST_KEPT:
                self._coefficients.clear()
            self._coefficients[t] = m
        return self._coefficients[t]

    def forcing(self, t: float, at: Nodes | None = None) -> Array:
        """b(t)."""
        b = Inflow(self.closure)
        for term in self.terms:
            term.forcing(at or self.nodes, t, b)
        return b.heat(self.pin)

    def load(self, stage: int, at: Nodes | None = None) -> Array:
        out = Inflow(self.closure)
        for term in self.terms:
            term.load(at or self.nodes, stage, out)
        return out.heat(0.0)

    def kept_load(self, stage: int) -> Array:
        """`load`, as the same array for as long as consecutive stages have the same."""
        known, load = self._latest_load
        if load is None or not (
            stage == known or (stage == known + 1 and not self.load_changes[stage])
        ):
            load = self.load(stage)
        self._latest_load = stage, load
        return load

    def partials(
        self, names: Collection[str], stages: range, u: Array, apart: Collection[str] = ()
    ) -> tuple[Partials, Partials]:
        """The sums of `Term.partials` for these unknowns, about the temperatures of some stages.
        Those that are `apart` lack the part of their `conduction_slope`."""
        run = Run(self.nodes, stages, u)
        both = [{n: Change(self.closure, len(stages) - fewer) for n in names} for fewer in (0, 1)]
        for term in self.terms:
            known = term.names.difference(apart if term is self._conduction else ())
            if own := [name for name in names if name in known]:
                ends, means = ({name: each[name] for name in own} for each in both)
                term.partials(run.ends, run, ends)
                term.mean_partials(run, means)
        return both[0], both[1]

    def conduction_slope(self, name: str) -> Coefficients | None:
        """What a constant in the conduction adds to M, if that is the same at all times."""
        if self._conduction in self._varying or name not in self._conduction.names:
            return None
        slope = self._conduction.slope(self.nodes, name)
        return Coefficients.none(self.grid.sides, 0.0)._replace(tensor=slope)

    def enter(self, names: Collection[str]) -> tuple[bool, bool]:
        """Whether any of some unknowns enter the conduction, and whether anything else."""
        others = (term.names for term in self.terms if term is not self._conduction)
        elsewhere = self.experiment.initial.names.union(*others)
        return not self._conduction.names.isdisjoint(names), not elsewhere.isdisjoint(names)

    @cached_property
    def gradual_steps(self) -> list[float]:
        """For each gradual term of the loads, the longest step that resolves it."""
        return [step for load in self._loads.values() for step in load.gradual_steps]

    @cached_property
    def steady_forcing(self) -> bool:
        """Whether b is the same at all times."""
        return not (self.gradual_steps or any(term.varies(term.in_forcing) for term in self.terms))

    @cached_property
    def load_changes(self) -> Array:
        """For each stage, whether its load may differ from that of the stage before."""
        timed = any("t" in each.factor.names for each in self._supplies)
        changes = np.full(self.schedule.stages + 1, timed)
        for load in self._loads.values():
            changes |= load.changes()
        return changes

    def initial(self) -> Array:
        """The initial temperature."""
        return self._started(self._joined_start.copy())

    @cached_property
    def _joined_start(self) -> Array:
        """On a break it is the temperature that keeps the heat of both sides."""
        at, capacity = self.nodes, self.material.capacity
        start = at.value(self.experiment.initial, 0.0)
        if not (self.grid.has_breaks and isinstance(start, np.ndarray)):
            return at.whole(start)
        if TEMPERATURE not in capacity.names:
            return at.whole(self.mass() * start) / at.whole(self.mass())
        u, start = at.whole(start), at.temperatures[None]
        reach = at.whole(np.abs(at.split(u) - start) / self.grid.fractions)
        for _ in range(_BISECTIONS if reach.max() > 1e-8 * np.abs(u).max() else 0):
            reach /= 2
            u -= reach * np.sign(at.whole(stored(at, capacity, start, at.split(u))))
        return u

    def initial_slope(self, name: str) -> Array:
        """The derivative of `initial` with respect to a constant."""
        return self._started(self.nodes.whole(self.initial_change(name)), name)

    def initial_change(self, name: str) -> Scalars:
        """That derivative as a broken field, for a first step that is damped."""
        at, initial = self.nodes, self.experiment.initial
        if not self.grid.has_breaks:
            return at.slope(initial, name, 0.0)
        start, joined = at.value(initial, 0.0), at.split(self._joined_start)
        heat = self.mass() * at.slope(initial, name, 0.0)
        if isinstance(start, np.ndarray) and name in self.material.capacity.names:
            heat = heat + stored(at, self.material.capacity, joined, start, name)
        return heat / at.split(at.whole(self.mass(at.about(joined))))

    def _started(self, field: Array, name: str | None = None) -> Array:
        """`impose` at the start, unless the first step is damped and so has no use for it. A side
        that is stepped then leaves no ripple in what the sensors read at t = 0."""
        return field if self.schedule.damped[1] else self.impose(field, name)

    def impose(self, field: Array, name: str | None = None) -> Array:
        """Give the sides that are held their first values, or the derivatives of those with respect
        to a constant."""
        for side in self.closure.held:
            at, given = self.nodes, self.experiment.sides[side].value
            value = at.slope(given, name, 0.0, side) if name else at.value(given, 0.0, side)
            field[side.nodes] = self.closure.join(value)
        return field

    def initial_at(self, *point: float) -> float:
        """The initial temperature at a point. Beside a jump, the nodes' polynomial would ripple."""
        field, grid = self.experiment.initial, self.grid
        for side in self.closure.held:
            if side.outward * (point[side.axis] - grid.axes[side.axis].ends[side.end]) >= 0:
                field = self.experiment.sides[side].value
        place = grid.lattice(point[: len(grid.axes)])
        return np.asarray(field({**self.constants, "t": 0.0, **place})).item()

    def axes(self, t: Scalars) -> tuple[Scalars, Scalars, Scalars]:
        """k11, k22 and theta."""
        return self._conduction.axes(self.nodes, t)

    def principal(self, t: Scalars) -> list[Scalars]:
        """k11 and k22, and in a block k33."""
        own = [self.material.k11, self.material.k22, self.material.k33]
        return [self.nodes.positive(each, t) for each in own[: max(2, len(self.grid.axes))]]

    @cached_property
    def typical_time(self) -> float:
        """The time, among a few, at which the principal axes lie most askew to the grid's."""

        def skew(t: float) -> float:
            k = compact(self.coefficients(t).tensor)
            return float((k[0, 1] ** 2 / (k[0, 0] * k[1, 1])).mean()) if len(k) > 1 else 0.0

        return self.schedule.end if self.steady else max(self.some_times(6), key=skew)

    @cached_property
    def contrast(self) -> float:
        """The largest conductivity over the smallest, times the same ratio of the capacity."""
        k, capacity = self.principal(self.typical_time), self.mass()
        ratio = max(map(np.max, k)) / min(map(np.min, k))
        return float(ratio * np.max(capacity) / np.min(capacity))

    @cached_property
    def rounding(self) -> float:
        """About the most that rounding changes u in the run, relative to its size. M does not quite
        take a uniform temperature to 0, and nothing damps the drift in an insulated body."""
        stiffness = sum((1 / np.diff(axis.nodes)).sum() / axis.length for axis in self.grid.axes)
        diffusivity = sum(map(np.mean, self.principal(0.0))) / np.mean(self.mass())
        growth = self.schedule.stages + self.schedule.end * diffusivity * stiffness
        return float(4 * np.finfo(float).eps * growth)

    def validate(self) -> None:
        """Refuse at once what would otherwise fail late in the run."""
        _ = self.capacity, self.initial()
        for t in [0.0, *self.some_times(6)]:
            self.coefficients(t)
            self.forcing(t)
            for supply in self._supplies:
                self.nodes.value(supply.heat, t, supply.place)

    def some_times(self, count: int) -> list[float]:
        """The end and some earlier times, spaced so that no period repeats the same phase."""
        t = self.schedule.t
        stages = np.searchsorted(t, t[-1] * (-_GOLDEN * np.arange(1, count) % 1))
        return t[np.union1d(stages, len(t) - 1)].tolist()
