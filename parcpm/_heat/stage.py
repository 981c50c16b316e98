"""A stage of the scheme at given temperatures, and the equation's tangent about a run.

With θ = 1/2, or 1 if it is damped, stage i solves

    θ F(t_i, u_i) + (1 - θ) F(t_(i-1), u_(i-1)) + the mean load - the stored heat / dt = 0,

where F = M u + b has its coefficients at that u. The stored heat is a difference of enthalpies,
which keeps the order two and the heat when the capacity depends on the temperature.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parcpm._case.field import TEMPERATURE
from parcpm._heat.enthalpy import stored
from parcpm._heat.equation import MOST_KEPT, Equation
from parcpm._heat.nodes import Change, Run, between
from parcpm._heat.terms import Supply
from parcpm._space.operator import Coefficients
from parcpm._types import Array, Scalars, Stages

_AMPLIFIED = 4.0
"""How much higher a ripple may be where it lowers the capacity."""
_SLACK = 1e-4
"""The part of the temperatures' range by which the steps' error may take them beyond the true."""


class Linearised(NamedTuple):
    """A stage's tangent."""

    coefficients: Coefficients
    """Those with which shift C - M is the step matrix, for the equation's own constant C."""
    capacity: Array
    response: Scalars
    """The derivative of the mean load by the temperature that it takes."""


class Stage:
    """A stage that leads from the temperatures `before` to `u`. Both are on all grid rows."""

    def __init__(
        self, equation: Equation, number: int, before: Array, u: Array, strict: bool = False
    ) -> None:
        self._equation, self._number, self._before, self.u = equation, number, before, u
        self._t = float(equation.schedule.t[number])
        self.nodes = equation.nodes
        if equation.nonlinear:
            self.nodes = equation.nodes.about(equation.grid.split(u), strict)
        self._terms = [term for term in equation.terms if TEMPERATURE in term.names]
        self._supplies = [term for term in self._terms if isinstance(term, Supply)]

    @cached_property
    def coefficients(self) -> Coefficients:
        return self._equation.operator(self._t, self.nodes)

    @cached_property
    def forcing(self) -> Array:
        return self._equation.forcing(self._t, self.nodes)

    @cached_property
    def stored(self) -> Array:
        at, closure = self.nodes, self._equation.closure
        if TEMPERATURE not in self._equation.material.capacity.names:
            return self._equation.capacity * (self.u[closure.rows] - self._before[closure.rows])
        before, after = at.split(self._before[closure.rows]), at.temperatures[None]
        return closure.unpin(at.whole(stored(at, self._equation.material.capacity, before, after)))

    def mean(self) -> Array:
        """The mean load, less the stored heat over the stage's length."""
        equation, number = self._equation, self._number
        if self._supplies:
            u = between(self._before, self.u, equation.schedule.damped[number])
            load = equation.load(number, self.nodes.about(equation.grid.split(u)))
        else:
            load = equation.kept_load(number)
        return load - self.stored / equation.schedule.durations[number]

    @cached_property
    def capacity(self) -> Array:
        return self._equation.closure.unpin(self.nodes.whole(self._equation.mass(self.nodes)))

    def verify(self) -> None:
        """Raise if a quantity is out of its range by more than the mesh's ripples explain."""
        if self.nodes.strayed:
            both = np.stack([self._before, self.u])
            (low, high), slack = (
                self._equation.grid.without_ripples(both, _AMPLIFIED),
                _SLACK * np.ptp(both),
            )
            before, u = (
                np.clip(*each) for each in zip(both, low + slack, high - slack, strict=True)
            )
            strict = Stage(self._equation, self._number, before, u, True)
            _ = strict.coefficients, strict.stored

    def linearised(self) -> Linearised:
        equation, number, m = self._equation, self._number, self.coefficients
        change = Change(equation.closure, 1)
        response: Scalars = 0.0
        run = Run(equation.nodes, range(number, number + 1), self.u[None])
        for term in self._terms:
            term.partials(self.nodes, run, {TEMPERATURE: change})
        gain = self.nodes.whole(change.heat(0.0)[0])
        if self._supplies and number:
            run = Run(
                equation.nodes, range(number - 1, number + 1), np.stack([self._before, self.u])
            )
            mean = Change(equation.closure, 1)
            for term in self._supplies:
                term.mean_partials(run, {TEMPERATURE: mean})
            response = self.nodes.whole(mean.heat(0.0)[0])
        loss = m.loss + equation.schedule.shifts[number] * (self.capacity - equation.capacity)
        drift = None if change.flux is None else change.flux[:, 0]
        m = m._replace(loss=loss, drift=drift, gain=gain + response)
        return Linearised(m, self.capacity, response)


class Tangent(Equation):
    """The linear equation of small changes of a nonlinear one's temperatures. `stage` makes the
    stage with a number for an equation."""

    def __init__(self, base: Equation, stage: Callable[[Equation, int], Stage]) -> None:
        vars(self).update(vars(base))
        self._base, self._stage, self._parts = base, stage, {}
        for name in ("typical_time", "contrast"):
            vars(self).pop(name, None)
        self._stages: dict[int, Linearised] = {}

    @property
    def base(self) -> Equation:
        return self._base

    def on_rows(self, rows: slice) -> Equation:
        if rows == self.closure.rows:
            return self
        if (key := (rows.start, rows.stop)) not in self._parts:
            self._parts[key] = Tangent(self._base.on_rows(rows), self._stage)
        return self._parts[key]

    def _at(self, number: int) -> Linearised:
        if number not in self._stages:
            if 4 * self.grid.size * self.schedule.stages > MOST_KEPT and len(self._stages) > 2:
                del self._stages[next(iter(self._stages))]
            self._stages[number] = self._stage(self._base, number).linearised()
        return self._stages[number]

    def coefficients(self, t: float) -> Coefficients:
        return self._at(self.schedule.stage_at[t]).coefficients

    @cached_property
    def typical_time(self) -> float:
        """The time, among a few, at which the coefficients differ most from place to place."""
        return max(self.some_times(6), key=self._contrast_at)

    @cached_property
    def contrast(self) -> float:
        return max(self._contrast_at(self.typical_time), self._base.contrast)

    def _contrast_at(self, t: float) -> float:
        m, capacity, _ = self._at(self.schedule.stage_at[t])
        k, capacity = m.principal, capacity[capacity > 0]
        return float(k.max() / k.min() * capacity.max(initial=0) / capacity.min(initial=np.inf))

    def carried(self, stage: int) -> Array:
        schedule = self.schedule
        before, now = self._at(stage - 1), self._at(min(stage, schedule.stages))
        carried = schedule.shifts[stage] * before.capacity
        if not schedule.damped[stage]:
            carried += schedule.shifts[stage - 1] * before.capacity + now.response - before.response
        return carried


def tangent(equation: Equation, u: Stages) -> Equation:
    """The equation of small changes about a run. For a linear one that is itself."""
    if not equation.nonlinear:
        return equation
    return Tangent(equation, lambda base, n: Stage(base, n, u[max(n - 1, 0)], u[n]))
