"""The unknowns, and the vector of their parameters that the optimiser moves.

An unknown is a series: its parameters times a product of bases, one for each of its variables. A
constant has no basis, and one parameter. One that must keep its sign is its first guess times
exp(series), so that its unit drops out. Another constant is its unit times the series, and
another function is its first guess plus that.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import accumulate, pairwise
from math import inf, prod
from typing import Literal

import numpy as np

from parcpm._case.field import TEMPERATURE, Field
from parcpm._case.setup import PROPERTIES, Matern, Setup
from parcpm._heat.equation import Equation
from parcpm._inverse.bases import LATTICE, Basis, Cosines, Hats, on_broken_nodes, on_lattice
from parcpm._march.columns import InSpace, InTime
from parcpm._space.tensor import COORDINATES, expanded, lying
from parcpm._types import Array, Scalars

Degrees = Mapping[str, tuple[int, ...]]
"""By name, some functions' degrees in each of their variables."""
Spans = Mapping[str, tuple[float, float]]
"""By name, the lowest and the highest temperature at which some functions are used."""
_BEYOND_THE_SPAN = 0.01
"""The weight of other temperatures when a function is moved to a new span."""


@dataclass(frozen=True)
class Unknown:
    name: str
    logarithmic: bool
    guess: Field
    bases: tuple[Basis, ...] = ()
    """In the order t or T, z, y, x."""
    unit: float = 1.0
    """The change of its value as the series rises by 1, or a `logarithmic` constant's first."""
    reach: float = inf
    """The change of the series over which the readings are far from linear."""
    bounds: tuple[float, float] = (-inf, inf)
    deviation: float = 0.0
    """The standard deviation of a constant's first guess, if the case states one."""
    prior: Literal["smooth", "sharp"] | Matern = "smooth"
    """A function's. The lengths of a stated one are relative to its cosines' intervals."""
    level_std: float | None = None
    span: tuple[float, float] | None = None
    """The temperatures that a basis in T covers."""

    @property
    def declared(self) -> bool:
        """Whether it is one of `[functions]`."""
        return bool(self.bases) and self.name not in PROPERTIES

    @property
    def strength_is_searched(self) -> bool:
        """Whether it has the sharp prior along one variable, which takes an exact JᵀJ."""
        return self.declared and self.prior == "sharp" and len(self.bases) == 1

    @property
    def needs_unit(self) -> bool:
        return self.declared and not (self.logarithmic or isinstance(self.prior, Matern))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(basis.degree + 1 for basis in self.bases)

    @property
    def in_space(self) -> bool:
        return any(basis.variable in COORDINATES for basis in self.bases)

    @cached_property
    def first(self) -> float:
        """A constant's first guess."""
        return float(self.guess({}))

    def value(self, p: float) -> float:
        """A constant's value."""
        return float(np.clip(self.unit * (np.exp(p) if self.logarithmic else p), *self.bounds))

    def of(self, guess: Scalars, series: Scalars) -> Scalars:
        """A function's values, from those of its first guess and of its series."""
        return guess * np.exp(series) if self.logarithmic else guess + self.unit * series

    def slope(self, p: float) -> float:
        return self.value(p) if self.logarithmic else self.unit

    def parameter(self, value: float) -> float:
        ratio = value / self.unit
        return (float(np.log(ratio)) if ratio > 0 else -inf) if self.logarithmic else ratio

    @property
    def uniform(self) -> Array:
        """The parameters of the series 1."""
        return reduce(np.kron, (basis.uniform() for basis in self.bases), np.ones(1))

    @property
    def lattice(self) -> dict[str, Array]:
        """The points at which a declared function is reported, from 0 to 1."""
        return {b.variable: b.lattice(LATTICE[len(self.bases) - 1]) for b in self.bases}

    def modes(self, equation: Equation) -> list[Array]:
        """Each of its bases where it is reported, as [mode, point]: on its `lattice`, or for a
        property of the material at the nodes or the steps."""
        if self.declared:
            return [on_lattice(basis, LATTICE[len(self.bases) - 1]) for basis in self.bases]
        return [basis.on(equation) for basis in self.bases]

    def points(self, equation: Equation) -> dict[str, Array]:
        """The `lattice` in the case's units."""
        return {
            v: np.interp(
                points,
                (0, 1),
                self.span if v == TEMPERATURE and self.span else equation.ranges[v],
            )
            for v, points in self.lattice.items()
        }

    @property
    def temperatures(self) -> Array:
        """Those at which `Basis.on` takes its basis in T."""
        return np.interp(self.bases[0].lattice(LATTICE[0]), (0, 1), self.span or (0, 0))

    @property
    def by_temperature(self) -> list[str]:
        """A name for the factor on each of its modes in T. Those vary with the temperatures, so the
        equation's terms differentiate by each."""
        return [f"{self.name} {mode}" for mode in range(self.shape[0])] if self.span else []

    def moved_from(self, other: "Unknown", p: Array) -> Array:
        """The parameters that come nearest to those of the same function on another span."""
        assert self.span and other.span
        (low, high), points = self.span, np.linspace(-0.5, 1.5, 16 * self.shape[0])
        before = other.bases[0].at(np.ptp(other.span), low + (high - low) * points - other.span[0])
        weights = np.where(np.abs(points - 0.5) <= 0.5, 1.0, _BEYOND_THE_SPAN)
        series, after = (weights * before).T @ p.reshape(len(p), -1), self.bases[0].at(1.0, points)
        return np.linalg.lstsq((weights * after).T, series, rcond=None)[0]

    def columns(self, p: Array, equation: Equation) -> Sequence[InSpace | InTime]:
        if not self.bases:
            return [InTime(self.name, 1, lambda t: np.full((1, len(t)), self.slope(float(p))))]
        bases, end = {basis.variable: basis for basis in self.bases}, equation.schedule.end
        if self.span and not self.in_space:
            return [InTime(name, 1, lambda t: np.ones((1, len(t)))) for name in self.by_temperature]
        if not self.in_space:
            return [InTime(self.name, p.size, partial(bases["t"].at, end))]
        in_space = tuple(
            on_broken_nodes(bases[v], axis) if v in bases else np.ones((1, len(axis.owners)))
            for v, axis in equation.grid.named.items()
        )
        if "t" not in bases:
            return [InSpace(name, in_space) for name in self.by_temperature or [self.name]]

        def in_time(mode: int, t: Array) -> Array:
            return bases["t"].at(end, t)[mode]

        return [InSpace(self.name, in_space, partial(in_time, mode)) for mode in range(len(p))]


def sampled(field: Field, equation: Equation, points: Mapping[str, Array]) -> Array:
    """A field on a lattice, with an axis for each variable of the `points`."""
    space, values = equation.grid.space, dict[str, Scalars](equation.constants)
    values |= {v: lying(v, 0.0, space) for v in space}
    values |= {v: lying(v if v in space else "t", each, space) for v, each in points.items()}
    shape = np.broadcast_shapes(*(np.shape(values[v]) for v in (*points, *space)))
    return np.broadcast_to(field(values), shape).reshape([len(each) for each in points.values()])


class _Fitted(Field):
    """An unknown function at given parameters. Its first guess keeps the constants' own."""

    def __init__(self, unknown: Unknown, series: Array, setup: Setup) -> None:
        self._unknown, self._series, self._setup = unknown, series, setup
        variables = {basis.variable for basis in unknown.bases}
        sizes = (each.names for v in variables for each in setup.mesh.ends.get(v, ()))
        self._modes = {name: mode for mode, name in enumerate(unknown.by_temperature)}
        own = unknown.guess.names & {TEMPERATURE}
        self.names = own.union([unknown.name], variables, self._modes, *sizes)
        self.label, self.opaque = unknown.guess.label, unknown.guess.opaque
        self.fitted = frozenset([unknown.name])
        self._given = {n: value for n, value in setup.constants.items() if n != TEMPERATURE}
        self._latest: tuple[Scalars, Array] | None = None

    def _in_temperature(self, values: Mapping[str, Scalars], slopes: bool = False) -> Array:
        """Its modes in T, or their slopes, as [..., mode]. The terms ask for them many times."""
        u, basis, span = values[TEMPERATURE], self._unknown.bases[0], self._unknown.span
        assert span and isinstance(basis, Cosines | Hats)
        if not slopes and self._latest and self._latest[0] is u:
            return self._latest[1]
        found = (basis.slopes if slopes else basis.at)(span[1] - span[0], np.ravel(u) - span[0])
        found = found.T.reshape(*np.shape(u), len(found))
        self._latest = self._latest if slopes else (u, found)
        return found

    def _summed(self, values: Mapping[str, Scalars], slope: bool = False) -> Scalars:
        """The series, or its slope in T."""
        if len(self._modes) == self._series.size:
            return self._in_temperature(values, slope) @ self._series.ravel()
        factors, shape = [], list[tuple[int, ...]]()
        for basis in self._unknown.bases[bool(self._modes) :]:
            variable, points = basis.variable, np.asarray(values[basis.variable])
            start, stop = 0.0, self._setup.time.end
            if variable != "t":
                start, stop = self._setup.mesh.range_at(variable, values)
            spans = values.get(f"{variable} span")
            spans = None if spans is None else np.subtract(spans, start)
            factors.append(basis.at(stop - start, points.ravel() - start, spans))
            shape.append(points.shape)
        if not self._modes:
            return expanded(self._series, factors).reshape(np.broadcast_shapes(*shape))[()]
        series = expanded(self._series, factors)
        series = series.reshape(len(series), *np.broadcast_shapes(*shape))
        return np.einsum("...m,m...->...", self._in_temperature(values, slope), series)

    def __call__(self, values: Mapping[str, Scalars]) -> Scalars:
        return self._unknown.of(
            self._unknown.guess({**values, **self._given}), self._summed(values)
        )

    def derivative(self, name: str, values: Mapping[str, Scalars]) -> Scalars:
        """By its own series, by one of its modes in T, or by the temperature. A size only stretches
        it with the nodes."""
        unknown = self._unknown
        if name not in (unknown.name, TEMPERATURE) and name not in self._modes:
            return 0.0
        slope = self(values) if unknown.logarithmic else unknown.unit
        if name in self._modes:
            return slope * self._in_temperature(values)[..., self._modes[name]]
        if name == unknown.name:
            return slope
        own = slope * self._summed(values, True) if self._modes else 0.0
        if TEMPERATURE not in unknown.guess.names:
            return own
        given = unknown.guess.derivative(name, {**values, **self._given})
        return own + (unknown.of(given, self._summed(values)) if unknown.logarithmic else given)

    def knots(self, variable: str) -> tuple[Array, Array]:
        """Along the temperature, where the stored heat's integral must be cut."""
        if variable != TEMPERATURE:
            return super().knots(variable)
        unknown, rows = self._unknown, self._unknown.guess.knots(variable)[0]
        rows = np.union1d(
            rows, np.linspace(*unknown.span, unknown.shape[0]) if unknown.span else []
        )
        return rows, np.zeros(len(rows), bool)


class Unknowns:
    """The parameters are those of the fields, which are the functions of space, and among which the
    conductivities come first; then those of the other functions; then the constants."""

    def __init__(self, unknowns: Sequence[Unknown]) -> None:
        self._all = sorted(unknowns, key=lambda each: (not each.bases, not each.in_space))
        self.functions = [each for each in self._all if each.bases]
        self.fields = [each for each in self.functions if each.in_space]
        self.conductivities = [each for each in self.fields if not each.declared]
        self.declared = [each for each in self.functions if each.declared]
        self.in_time = self.functions[len(self.fields) :]
        self.constants = self._all[len(self.functions) :]
        ends = list(accumulate((prod(each.shape) for each in self._all), initial=0))
        self.count = ends[-1]
        self.slices = {
            each.name: slice(*pair) for each, pair in zip(self._all, pairwise(ends), strict=True)
        }
        self.of_fields = slice(0, ends[len(self.fields)])
        self.of_constants = slice(ends[len(self.functions)], self.count)

    def __iter__(self) -> Iterator[Unknown]:
        return iter(self._all)

    def part(self, unknown: Unknown, vectors: Array) -> Array:
        """An unknown's entries of a vector, or of vectors[..., parameter], in its shape."""
        return vectors[..., self.slices[unknown.name]].reshape(vectors.shape[:-1] + unknown.shape)

    def with_constants(self, p: Array) -> Iterator[tuple[Unknown, float]]:
        """Each constant with its entry of a vector."""
        return zip(self.constants, p[self.of_constants].tolist(), strict=True)

    def unit_vectors(self) -> Array:
        """The direction of each constant, as [constant, parameter]."""
        return np.eye(len(self.constants), self.count, self.of_constants.start)

    @property
    def start(self) -> Array:
        constants = [each.parameter(each.first) for each in self.constants]
        return np.r_[np.zeros(self.of_constants.start), constants]

    @cached_property
    def bounds(self) -> Array:
        """The lower and upper bounds, as [2, parameter]."""
        bounds = np.repeat([[-inf], [inf]], self.count, axis=1)
        for column, constant in enumerate(self.constants, self.of_constants.start):
            bounds[:, column] = sorted(map(constant.parameter, constant.bounds))
        return bounds

    def realise(self, p: Array, setup: Setup) -> tuple[Setup, dict[str, float]]:
        """The case with its functions, and all its constants, at some parameters."""
        fields = {each.name: _Fitted(each, self.part(each, p), setup) for each in self.functions}
        values = {each.name: each.value(q) for each, q in self.with_constants(p)}
        return setup.given(fields), {**setup.constants, **values}

    def values(self, p: Array, equation: Equation) -> dict[str, Scalars]:
        """Each unknown's value. A function's are where `Basis.on` takes its bases."""
        found, grid, schedule = dict[str, Scalars](), equation.grid, equation.schedule
        points = {v: axis.inside[axis.beyond] for v, axis in grid.named.items()}
        points["t"] = schedule.taken[schedule.whole]
        for each in self.functions:
            series = expanded(self.part(each, p), [basis.on(equation) for basis in each.bases])
            points |= {TEMPERATURE: each.temperatures} if each.span else {}
            own = {basis.variable: points[basis.variable] for basis in each.bases}
            found[each.name] = each.of(sampled(each.guess, equation, own), series)
        return found | {each.name: each.value(q) for each, q in self.with_constants(p)}

    def series(self, p: Array, equation: Equation) -> dict[str, Array]:
        """Each unknown's series, where it is reported."""
        return {each.name: expanded(self.part(each, p), each.modes(equation)) for each in self}

    def stride(self, step: Array, equation: Equation) -> float:
        """The most that a step changes any series, relative to its `reach`."""
        series = self.series(step, equation)
        return max(float(np.abs(series[each.name]).max()) / each.reach for each in self)

    @property
    def degrees(self) -> Degrees:
        return {each.name: tuple(b.degree for b in each.bases) for each in self.functions}

    def with_degrees(self, degrees: Degrees) -> "Unknowns":
        def changed(each: Unknown) -> Unknown:
            pairs = zip(each.bases, degrees[each.name], strict=True)
            return replace(each, bases=tuple(replace(basis, degree=n) for basis, n in pairs))

        return Unknowns([changed(each) if each.name in degrees else each for each in self])

    @property
    def units(self) -> dict[str, float]:
        return {each.name: each.unit for each in self.functions if each.needs_unit}

    def with_units(self, units: Mapping[str, float]) -> "Unknowns":
        return Unknowns([replace(each, unit=units.get(each.name, each.unit)) for each in self])

    @property
    def spans(self) -> Spans:
        return {each.name: each.span for each in self.functions if each.span}

    @property
    def levelled(self) -> "Unknowns":
        """With one parameter for each field: a factor on its first guess, or a shift."""
        return self.with_degrees({each.name: (0,) * len(each.bases) for each in self.fields})

    def embedded(self, p: Array, finer: "Unknowns") -> Array:
        """The same functions as parameters of finer bases, or of bases on other spans."""
        parts = []
        for old, new in zip(self, finer, strict=True):
            if old.span != new.span:
                parts.append(new.moved_from(old, self.part(old, p)))
                continue
            pairs = zip(old.bases, new.bases, strict=True) if old.bases != new.bases else ()
            parts.append(expanded(self.part(old, p), [fine.of(coarse) for coarse, fine in pairs]))
        return np.concatenate(parts, axis=None)
