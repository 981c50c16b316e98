"""The heat equation: at every node, these terms add up to 0.

    - C du/dt           Storage
    + div(K grad u)     Conduction
    + h (value - u)     Exchange, in the body or through a Robin side
    + heat              Supply, a source in the body or a flux through a side

On a side that is `Held`, value - u = 0 takes their place.

The scheme needs the sum as C du/dt = M(t) u + b(t) + the stage's mean load. So each term says what
it adds to C, M, b and the load, and how its heat changes with an unknown that it mentions.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parcpm._case.fields.kinds import constant
from parcpm._case.setup import Experiment, Field, Material
from parcpm._heat.nodes import Change, Inflow, Nodes, Run
from parcpm._space.operator import Coefficients, tensor
from parcpm._space.sides import Place, Side
from parcpm._space.tensor import dot
from parcpm._types import Scalars

_ONE = constant(1.0, "1")


def heat_equation(material: Material, experiment: Experiment) -> Iterator["Term"]:
    yield Storage(material.capacity)
    yield Conduction(material.k11, material.k22, material.theta)
    yield Exchange(None, experiment.loss_h, experiment.loss_value)
    yield from _supplies(None, experiment.source)
    for side, condition in experiment.sides.items():
        if condition.kind == "robin":
            yield Exchange(side, condition.h, condition.value)
        elif condition.kind == "flux":
            yield from _supplies(side, condition.value)
        else:
            yield Held(side, condition.value)


def _supplies(place: Place, heat: Field) -> Iterator["Supply"]:
    if heat.fitted:
        for known, factor in heat.factored(heat.fitted):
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
        """Whether any of these quantities depends on the time."""
        return any("t" in getattr(self, name).names for name in quantities)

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

    def partials(self, at: Nodes, run: Run, ends: Partials, means: Partials) -> None:
        """Add the derivatives of its heat at a fixed u: at the end of each stage of the run, and as
        a mean over each stage after the first. Both have only unknowns among its `names`."""


@dataclass(frozen=True)
class Storage(Term):
    capacity: Field

    def mass(self, at: Nodes) -> Scalars:
        return at.positive(self.capacity, 0.0)

    def partials(self, at: Nodes, run: Run, ends: Partials, means: Partials) -> None:
        for name, out in means.items():
            out.add(None, -at.slope(self.capacity, name, 0.0) * at.split(run.rate))


@dataclass(frozen=True)
class Conduction(Term):
    """K = k11 e1 e1ᵀ + k22 e2 e2ᵀ, where e1 lies at the angle theta and e2 across it."""

    k11: Field
    k22: Field
    theta: Field
    in_operator = ("k11", "k22", "theta")

    def axes(self, at: Nodes, t: Scalars) -> tuple[Scalars, Scalars, Scalars]:
        return at.positive(self.k11, t), at.positive(self.k22, t), at.value(self.theta, t)

    def operator(self, at: Nodes, t: float, m: Coefficients) -> Coefficients:
        return m._replace(tensor=tensor(*self.axes(at, t), at.closure.broken_shape))

    def partials(self, at: Nodes, run: Run, ends: Partials, means: Partials) -> None:
        k11, k22, theta = self.axes(at, run.t)
        c, s = np.cos(theta), np.sin(theta)
        e1, e2 = (c, s), (-s, c)
        along, across = dot(e1, run.gradient), dot(e2, run.gradient)
        for name, out in ends.items():
            if name in self.k11.names:
                out.conduct(at.slope(self.k11, name, run.t) * along, e1)
            if name in self.k22.names:
                out.conduct(at.slope(self.k22, name, run.t) * across, e2)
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

    def _at(self, at: Nodes, t: Scalars) -> tuple[Scalars, Scalars]:
        return at.value(self.h, t, self.place, least=0.0), at.value(self.value, t, self.place)

    def operator(self, at: Nodes, t: float, m: Coefficients) -> Coefficients:
        return m.losing(self.place, at.closure.join(at.value(self.h, t, self.place, least=0.0)))

    def forcing(self, at: Nodes, t: float, b: Inflow) -> None:
        h, value = self._at(at, t)
        b.add(self.place, at.closure.join(h * value))

    def partials(self, at: Nodes, run: Run, ends: Partials, means: Partials) -> None:
        h, value = self._at(at, run.t)
        gap = value - run.at(self.place)
        for name, out in ends.items():
            dh, dvalue = (at.slope(each, name, run.t, self.place) for each in (self.h, self.value))
            out.add(self.place, dh * gap + h * dvalue)


@dataclass(frozen=True)
class Supply(Term):
    """Its `heat` is integrated as a `Load`, whose gradual part enters b. A `factor` with unknown
    functions multiplies that at the nodes, and in the middle of a stage."""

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

    def partials(self, at: Nodes, run: Run, ends: Partials, means: Partials) -> None:
        load, rows, place = at.loads[self.place, self.heat], at.closure.rows, self.place
        times = at.schedule.t[run.stages].tolist()

        def add(out: Partials, t: Scalars, heat: Callable[[str | None], Scalars]) -> None:
            for name, change in out.items():
                if name in self.heat.names:
                    change.add(place, heat(name) * at.value(self.factor, t, place))
                if name in self.factor.names:
                    change.add(place, heat(None) * at.slope(self.factor, name, t, place))

        if load.gradual_steps:
            add(ends, run.t, lambda by: run.stacked(load.at(t, rows, by) for t in times))
        add(
            means,
            run.middles,
            lambda by: run.stacked(load.mean(n, rows, by) for n in run.stages[1:]),
        )


@dataclass(frozen=True)
class Held(Term):
    side: Side
    value: Field
    in_forcing = ("value",)

    def forcing(self, at: Nodes, t: float, b: Inflow) -> None:
        b.hold(self.side, at.closure.join(at.value(self.value, t, self.side)))

    def partials(self, at: Nodes, run: Run, ends: Partials, means: Partials) -> None:
        for name, out in ends.items():
            out.hold(self.side, at.slope(self.value, name, run.t, self.side))
