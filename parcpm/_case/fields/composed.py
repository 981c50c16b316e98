"""A formula that names functions, together with the fields that those stand for."""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from parcpm._case.field import Declared, Factors, Field
from parcpm._types import Array, Scalars


def composed(outer: Field, functions: Mapping[str, Declared]) -> Field:
    """The field in which the functions' names have their meaning. One that names none stays the
    same object, and so keeps whatever is known of it."""
    named = {name: each for name, each in functions.items() if name in outer.names}
    return _Composed(outer, named) if named else outer


class _Composed(Field):
    def __init__(self, outer: Field, functions: Mapping[str, Declared]) -> None:
        self._outer, self._functions = outer, functions
        self._inner = [each.value for each in functions.values()]
        variables = (each.variables for each in functions.values())
        self.names = outer.names.union(*variables, *(each.names for each in self._inner))
        self.label, self.bare_name = outer.label, outer.bare_name
        self.opaque = any(each.opaque for each in (outer, *self._inner))
        self.fitted = frozenset().union(*(each.fitted for each in self._inner))

    def __reduce__(self) -> tuple[Any, ...]:
        return _Composed, (self._outer, self._functions)

    def _filled(self, values: Mapping[str, Scalars]) -> dict[str, Scalars]:
        return {**values, **{name: each.value(values) for name, each in self._functions.items()}}

    def __call__(self, values: Mapping[str, Scalars]) -> Scalars:
        return self._outer(self._filled(values))

    def derivative(self, name: str, values: Mapping[str, Scalars]) -> Scalars:
        filled = self._filled(values)
        total = 0.0 if name in self._functions else self._outer.derivative(name, filled)
        for own, each in self._functions.items():
            if name in each.value.names:
                slope = each.value.derivative(name, values)
                total = total + self._outer.derivative(own, filled) * slope
        return total

    def given(self, functions: Mapping[str, Declared]) -> Field:
        if all(functions[name] is each for name, each in self._functions.items()):
            return self
        return composed(self._outer, functions)

    def _part(self, part: Field) -> Field:
        return self if part is self._outer else composed(part, self._functions)

    def _pairs(self, pairs: Factors) -> Factors:
        return [(a and self._part(a), b and self._part(b)) for a, b in pairs]

    @cached_property
    def _levels(self) -> list[Field]:
        inner = (level for each in self._inner for level in each.levels())
        return [*map(self._part, self._outer.levels()), *inner]

    def levels(self) -> Sequence[Field]:
        return self._levels

    def peaks(self) -> Sequence[Field]:
        inner = (peak for each in self._inner for peak in each.peaks())
        return [*map(self._part, self._outer.peaks()), *inner]

    def divisors(self) -> Sequence[Field]:
        inner = (divisor for each in self._inner for divisor in each.divisors())
        return [*map(self._part, self._outer.divisors()), *inner]

    def compared(self) -> frozenset[str]:
        return self._outer.compared()

    def knots(self, variable: str) -> tuple[Array, Array]:
        found = [each.knots(variable) for each in (self._outer, *self._inner)]
        nodes, sharp = map(np.concatenate, zip(*found, strict=True))
        return np.unique(nodes), np.isin(np.unique(nodes), nodes[sharp])

    @cached_property
    def _terms(self) -> Factors:
        return self._pairs(self._outer.terms())

    def terms(self) -> Factors:
        return self._terms

    def factored(self, names: Collection[str]) -> Factors:
        inner = (
            own
            for own, each in self._functions.items()
            if not each.value.names.union(each.variables).isdisjoint(names)
        )
        return self._pairs(self._outer.factored({*names, *inner}))

    def blended(self, straight: bool = False) -> Field:
        outer, functions = self._outer.blended(straight), dict(self._functions)
        for name, each in functions.items():
            functions[name] = each._replace(value=each.value.blended(straight))
        unchanged = outer is self._outer and functions == self._functions
        return self if unchanged else _Composed(outer, functions)
