"""The unknowns, and the vector of their parameters that the optimiser moves.

An unknown is a series: its parameters times a product of bases, one for each of its variables. A
constant has no basis, and one parameter. One that must keep its sign is its first guess times
exp(series), so that its unit drops out. Another function is its first guess plus the series, and
another constant is its unit times it.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import accumulate, pairwise
from math import inf, prod

import numpy as np

from parcpm._case.setup import Field, Material, Setup
from parcpm._heat.equation import Equation
from parcpm._inverse.bases import Basis, on_broken_nodes
from parcpm._march.columns import InSpace, InTime
from parcpm._space.tensor import expanded, lying
from parcpm._types import Array, Scalars

Degrees = Mapping[str, tuple[int, ...]]
"""By name, some functions' degrees in each of their variables."""


@dataclass(frozen=True)
class Unknown:
    name: str
    logarithmic: bool
    guess: Field
    bases: tuple[Basis, ...] = ()
    """In the order t, y, x."""
    unit: float = 1.0
    """A constant's value at the parameter 1, or at 0 if it is `logarithmic`."""
    reach: float = inf
    """The change of the series over which the readings are far from linear."""
    bounds: tuple[float, float] = (-inf, inf)
    deviation: float = 0.0
    """The standard deviation of a constant's first guess, if the case states one."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(basis.degree + 1 for basis in self.bases)

    @property
    def in_space(self) -> bool:
        return any(basis.variable != "t" for basis in self.bases)

    @cached_property
    def first(self) -> float:
        """A constant's first guess."""
        return float(self.guess({}))

    def value(self, p: float) -> float:
        """A constant's value."""
        return float(np.clip(self.unit * (np.exp(p) if self.logarithmic else p), *self.bounds))

    def of(self, guess: Scalars, series: Scalars) -> Scalars:
        """A function's values, from those of its first guess and of its series."""
        return guess * np.exp(series) if self.logarithmic else guess + series

    def slope(self, p: float) -> float:
        return self.value(p) if self.logarithmic else self.unit

    def parameter(self, value: float) -> float:
        ratio = value / self.unit
        return (float(np.log(ratio)) if ratio > 0 else -inf) if self.logarithmic else ratio

    @property
    def uniform(self) -> Array:
        """The parameters of the series 1."""
        return reduce(np.kron, (basis.uniform() for basis in self.bases), np.ones(1))

    def modes(self, equation: Equation) -> list[Array]:
        """Each of its bases at the nodes or the steps, as [mode, point]."""
        return [basis.on(equation) for basis in self.bases]

    def columns(self, p: Array, equation: Equation) -> InSpace | InTime:
        if self.in_space:
            return InSpace(
                self.name, (*map(on_broken_nodes, self.bases[::-1], equation.grid.axes),)
            )
        if self.bases:
            return InTime(self.name, p.size, partial(self.bases[0].at, equation.schedule.end))
        return InTime(self.name, 1, lambda t: np.full((1, len(t)), self.slope(float(p))))


class _Fitted(Field):
    """An unknown function at given parameters. Its first guess keeps the constants' own."""

    def __init__(self, unknown: Unknown, series: Array, setup: Setup) -> None:
        self._unknown, self._series, self._setup = unknown, series, setup
        self._lengths = dict(zip(setup.mesh.space, setup.mesh.lengths, strict=True))
        variables = {basis.variable for basis in unknown.bases}
        sizes = (self._lengths[variable].names for variable in variables - {"t"})
        self.names = frozenset([unknown.name, *variables]).union(*sizes)
        self.label, self.opaque = unknown.guess.label, unknown.guess.opaque

    def __call__(self, values: Mapping[str, Scalars]) -> Scalars:
        factors, shape = [], list[tuple[int, ...]]()
        for basis in self._unknown.bases:
            variable, points = basis.variable, np.asarray(values[basis.variable])
            length = self._setup.time.end if variable == "t" else self._lengths[variable](values)
            spans = values.get(f"{variable} span")
            factors.append(basis.at(float(length), points.ravel(), spans))  # type: ignore[arg-type]
            shape.append(points.shape)
        series = expanded(self._series, factors).reshape(np.broadcast_shapes(*shape))[()]
        return self._unknown.of(self._unknown.guess({**values, **self._setup.constants}), series)

    def derivative(self, name: str, values: Mapping[str, Scalars]) -> Scalars:
        """With respect to its own series. A size only stretches it with the nodes."""
        if name != self._unknown.name:
            return 0.0
        return self(values) if self._unknown.logarithmic else 1.0


class Unknowns:
    """The parameters are those of the fields, which are the functions of space; then those of the
    other functions; then the constants."""

    def __init__(self, unknowns: Sequence[Unknown]) -> None:
        self._all = sorted(unknowns, key=lambda each: (not each.bases, not each.in_space))
        self.functions = [each for each in self._all if each.bases]
        self.fields = [each for each in self.functions if each.in_space]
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

    def realise(self, p: Array, setup: Setup) -> tuple[Material, dict[str, float]]:
        """The material and all the constants of a case, at some parameters."""
        fields = {each.name: _Fitted(each, self.part(each, p), setup) for each in self.functions}
        values = {each.name: each.value(q) for each, q in self.with_constants(p)}
        return setup.material.with_functions(fields), {**setup.constants, **values}

    def values(self, p: Array, equation: Equation) -> dict[str, Scalars]:
        """Each unknown's value. A function's are at an equation's nodes or steps."""
        found, at = dict[str, Scalars](), equation.nodes
        for each in self.functions:
            series = expanded(self.part(each, p), each.modes(equation))
            if each.in_space:
                guess = equation.grid.beyond_breaks(at.value(each.guess, 0.0))
            else:
                times = equation.schedule.taken[equation.schedule.whole]
                guess = np.ravel(at.value(each.guess, lying("t", times, equation.grid.space)))
            found[each.name] = each.of(guess, series)
        return found | {each.name: each.value(q) for each, q in self.with_constants(p)}

    def series(self, p: Array, equation: Equation) -> dict[str, Array]:
        """Each unknown's series, at the nodes or the steps."""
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
    def levelled(self) -> "Unknowns":
        """With one parameter for each field: a factor on its first guess."""
        return self.with_degrees({each.name: (0,) * len(each.bases) for each in self.fields})

    def embedded(self, p: Array, finer: "Unknowns") -> Array:
        """The same functions as parameters of finer bases."""
        parts = []
        for old, new in zip(self, finer, strict=True):
            pairs = zip(old.bases, new.bases, strict=True) if old.bases != new.bases else ()
            parts.append(expanded(self.part(old, p), [fine.of(coarse) for coarse, fine in pairs]))
        return np.concatenate(parts, axis=None)
