"""The heat equation: at every node, these terms add up to 0.

    - C du/dt           Storage
    + div(K grad u)     Conduction
    + h (value - u)     Exchange, in the body or through a Robin side
    + ε s (value⁴ - u⁴) Radiation, likewise, with the Stefan-Boltzmann constant s
    + heat              Supply, a source in the body or a flux through a side

On a side that is `Held`, value - u = 0 takes their place.

The scheme needs the sum as C du/dt = M(t) u + b(t) + the stage's mean load. So each term says what
it adds to C, M, b and the load, and how its heat changes with an unknown that it mentions. Any of
its quantities may depend on the temperature, which it then treats like one more unknown.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from parcpm._case.field import TEMPERATURE, Field
from parcpm._case.fields.kinds import constant
from parcpm._case.setup import Experiment, Material
from parcpm._heat.enthalpy import stored
from parcpm._heat.nodes import Change, Inflow, Nodes, Run
from parcpm._space.operator import Coefficients, tensor
from parcpm._space.sides import Place, Side
from parcpm._space.tensor import compact, dot
from parcpm._types import Array, Scalars

STEFAN_BOLTZMANN = 5.670374419e-8
_ONE = constant(1.0, "1")


def heat_equation(material: Material, experiment: Experiment) -> Iterator["Term"]:
    yield Storage(material.capacity)
    yield Conduction(material.k11, material.k22, material.k33, material.theta)
    yield from _supplies(None, experiment.source)
    for place, condition in experiment.conditions:
        if place and condition.kind == "dirichlet":
            yield Held(place, condition.value)
        elif condition.kind == "flux":
            yield from _supplies(place, condition.value)
        else:
            yield Exchange(place, condition.h, condition.value)
        if condition.flux:
            yield from _supplies(place, condition.flux)
        if condition.emissivity and (zero := experiment.absolute_zero) is not None:
            yield Radiation(place, condition.emissivity, condition.value, zero)


def _supplies(place: Place, heat: Field) -> Iterator["Supply"]:
    if at_the_nodes := heat.fitted | (heat.names & {TEMPERATURE}):
        for known, factor in heat.factored(at_the_nodes):
            yield Supply(place, known or _ONE, factor or _ONE)
    elif heat.terms():
        yield Supply(place, heat, _ONE)


Partials = Mapping[str, Change]
"""For each of some unknowns, the derivative of the terms' heat with respect to its value."""


class Term:
    """A term overrides the methods for the parts of the scheme that it enters."""

    in_operator: tuple[str, ...] = ()
    in_forcing: tuple[str, ...] = ()
    """The names of its quantities that enter M, and b."""

    @cached_property
    def names(self) -> frozenset[str]:
        """The variables and the unknowns that its quantities mention."""
        fields = (each for each in vars(self).values() if isinstance(each, Field))
        return frozenset().union(*(field.names for field in fields))

    def varies(self, quantities: tuple[str, ...]) -> bool:
        """Whether any of these quantities depends on the time or on the temperature."""
        return any(getattr(self, name).names & {"t", TEMPERATURE} for name in quantities)

    def mass(self, at: Nodes) -> Scalars:
        """Its part of C, on the broken nodes."""
        return 0.0

    def operator(self, at: Nodes, t: float, m: Coefficients) -> Coefficients:
        """The coefficients of M with this term added."""
        return m

    def forcing(self, at: Nodes, t: float, b: Inflow) -> None:
        """Add its heat at u = 0."""

    def load(self, at: Nodes, stage: int, out: Inflow) -> None:
        """Add what it brings as a mean over a stage, whatever u is."""

    def partials(self, at: Nodes, run: Run, ends: Partials) -> None:
        """Add the derivatives of its heat at a fixed u, at the end of each stage of the run. They
        are by unknowns among its `names`."""

    def mean_partials(self, run: Run, means: Partials) -> None:
        """Likewise for what it brings as a mean over each stage after the first."""


@dataclass(frozen=True)
class Storage(Term):
    capacity: Field

    def mass(self, at: Nodes) -> Scalars:
        return at.positive(self.capacity, 0.0)

    def mean_partials(self, run: Run, means: Partials) -> None:
        u = run.ends.temperatures[None]
        for name, out in means.items():
            out.add(None, -stored(run.ends, self.capacity, u[:-1], u[1:], name) / run.durations)


@dataclass(frozen=True)
class Conduction(Term):
    """K = k11 e1 e1ᵀ + k22 e2 e2ᵀ + k33 e3 e3ᵀ, where e1 lies at the angle theta about e3 = z."""

    k11: Field
    k22: Field
    k33: Field
    theta: Field
    in_operator = ("k11", "k22", "k33", "theta")

    def axes(self, at: Nodes, t: Scalars) -> tuple[Scalars, Scalars, Scalars]:
        return at.positive(self.k11, t), at.positive(self.k22, t), at.value(self.theta, t)

    def operator(self, at: Nodes, t: float, m: Coefficients) -> Coefficients:
        shape, k33 = at.closure.broken_shape, at.positive(self.k33, t)
        return m._replace(tensor=tensor(*self.axes(at, t), shape, k33))

    def slope(self, at: Nodes, name: str) -> Array:
        """The derivative of K by an unknown that is the same everywhere, at the start."""
        (k11, k22, theta), shape = self.axes(at, 0.0), at.closure.broken_shape
        d11, d22, d33 = (at.slope(each, name, 0.0) for each in (self.k11, self.k22, self.k33))
        shear = at.slope(self.theta, name, 0.0) * (k11 - k22)
        parts = (
            tensor(d11, d22, theta, shape, d33),
            tensor(shear, -shear, theta + np.pi / 4, shape, 0.0),
        )
        return np.broadcast_to(np.add(*map(compact, parts)), parts[0].shape)

    def partials(self, at: Nodes, run: Run, ends: Partials) -> None:
        for name in ends.keys() & self.k33.names if run.gradient[2:] else ():
            ends[name].conduct(at.positive_slope(self.k33, name, run.t), (0, 0, run.gradient[2]))
        if self.k11 is self.k22:
            for name in ends.keys() & self.k11.names:
                ends[name].conduct(at.positive_slope(self.k11, name, run.t), run.gradient[:2])
            return
        k11, k22, theta = self.axes(at, run.t)
        c, s = np.cos(theta), np.sin(theta)
        e1, e2 = (c, s), (-s, c)
        along, across = dot(e1, run.gradient), dot(e2, run.gradient)
        for name, out in ends.items():
            if name in self.k11.names:
                out.conduct(at.positive_slope(self.k11, name, run.t) * along, e1)
            if name in self.k22.names:
                out.conduct(at.positive_slope(self.k22, name, run.t) * across, e2)
            if name in self.theta.names:
                shear = at.slope(self.theta, name, run.t) * (k11 - k22)
                out.conduct(shear * across, e1)
                out.conduct(shear * along, e2)


@dataclass(frozen=True)
class Exchange(Term):
    place: Place
    h: Field
    value: Field
    in_operator, in_forcing = ("h",), ("h", "value")

    def coefficient(self, at: Nodes, t: Scalars) -> Scalars:
        return at.value(self.h, t, self.place, least=0.0)

    def coefficient_slope(self, at: Nodes, t: Scalars, name: str) -> Scalars:
        return at.slope(self.h, name, t, self.place)

    def operator(self, at: Nodes, t: float, m: Coefficients) -> Coefficients:
        return m.losing(self.place, at.closure.join(self.coefficient(at, t)))

    def forcing(self, at: Nodes, t: float, b: Inflow) -> None:
        heat = self.coefficient(at, t) * at.value(self.value, t, self.place)
        b.add(self.place, at.closure.join(heat))

    def partials(self, at: Nodes, run: Run, ends: Partials) -> None:
        h, t, place = self.coefficient(at, run.t), run.t, self.place
        gap = at.value(self.value, t, place) - at.temperatures[place]
        for name, out in ends.items():
            dh, dvalue = self.coefficient_slope(at, t, name), at.slope(self.value, name, t, place)
            out.add(place, dh * gap + h * dvalue)


@dataclass(frozen=True)
class Radiation(Exchange):
    """An exchange with the coefficient ε s (v² + T²)(v + T), in kelvin. Its `h` is ε."""

    zero: float

    @cached_property
    def names(self) -> frozenset[str]:
        return self.h.names | self.value.names | {TEMPERATURE}

    def varies(self, quantities: tuple[str, ...]) -> bool:
        return True

    def _kelvins(self, at: Nodes, t: Scalars) -> tuple[Scalars, Array]:
        value = at.value(self.value, t, self.place, least=self.zero)
        return value - self.zero, at.temperatures[self.place] - self.zero

    def coefficient(self, at: Nodes, t: Scalars) -> Scalars:
        v, u = self._kelvins(at, t)  # a ripple of the mesh may take u below 0 for a moment
        return STEFAN_BOLTZMANN * super().coefficient(at, t) * (v * v + u * u) * np.abs(v + u)

    def coefficient_slope(self, at: Nodes, t: Scalars, name: str) -> Scalars:
        (v, u), emissivity = self._kelvins(at, t), super().coefficient(at, t)
        dv, du = at.slope(self.value, name, t, self.place), float(name == TEMPERATURE)
        squares, total = v * v + u * u, v + u
        slope = 2 * (v * dv + u * du) * total + squares * (dv + du)
        slope = emissivity * slope + super().coefficient_slope(at, t, name) * squares * total
        return STEFAN_BOLTZMANN * np.sign(total) * slope


@dataclass(frozen=True)
class Supply(Term):
    """Its `heat` is integrated as a `Load`, whose gradual part enters b. A `factor` with unknown
    functions or the temperature multiplies that at the nodes, and in the middle of a stage."""

    place: Place
    heat: Field
    factor: Field

    def _times_factor(self, at: Nodes, heat: Scalars, t: float) -> Scalars:
        if self.factor is _ONE:
            return heat
        return at.closure.join(at.split(heat) * at.value(self.factor, t, self.place))

    def forcing(self, at: Nodes, t: float, b: Inflow) -> None:
        if (load := at.loads[self.place, self.heat]).gradual_steps:
            b.add(self.place, self._times_factor(at, load.at(t, at.closure.rows), t))

    def load(self, at: Nodes, stage: int, out: Inflow) -> None:
        mean = at.loads[self.place, self.heat].mean(stage, at.closure.rows)
        out.add(self.place, self._times_factor(at, mean, float(at.schedule.middles[stage])))

    def _add(
        self, at: Nodes, t: Scalars, heat: Callable[[str | None], Scalars], out: Partials
    ) -> None:
        for name, change in out.items():
            if name in self.heat.names:
                change.add(self.place, heat(name) * at.value(self.factor, t, self.place))
            if name in self.factor.names:
                change.add(self.place, heat(None) * at.slope(self.factor, name, t, self.place))

    def partials(self, at: Nodes, run: Run, ends: Partials) -> None:
        if (load := at.loads[self.place, self.heat]).gradual_steps:
            rows, times = at.closure.rows, at.schedule.t[run.stages].tolist()
            heat = cache(lambda by: run.stacked(load.at(t, rows, by) for t in times))
            self._add(at, run.t, heat, ends)

    def mean_partials(self, run: Run, means: Partials) -> None:
        at = run.midway
        load, rows = at.loads[self.place, self.heat], at.closure.rows
        heat = cache(lambda by: run.stacked(load.mean(n, rows, by) for n in run.stages[1:]))
        self._add(at, run.middles, heat, means)


@dataclass(frozen=True)
class Held(Term):
    side: Side
    value: Field
    in_forcing = ("value",)

    def forcing(self, at: Nodes, t: float, b: Inflow) -> None:
        b.hold(self.side, at.closure.join(at.value(self.value, t, self.side)))

    def partials(self, at: Nodes, run: Run, ends: Partials) -> None:
        for name, out in ends.items():
            out.hold(self.side, at.slope(self.value, name, run.t, self.side))
