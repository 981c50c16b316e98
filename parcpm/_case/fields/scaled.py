"""Products of two fields, the first of which has no edges or peaks of its own."""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from parcpm._case.field import Factors, Field
from parcpm._case.fields.kinds import constant
from parcpm._types import Array, Scalars


class Scaled(Field):
    """Tabulated values times a formula, plus a number."""

    def __init__(self, table: Field, scale: Field, offset: float = 0.0) -> None:
        self._offset = offset
        self.label, self.names = table.label, table.names | scale.names
        self._table, self._scale, self.opaque = table, scale, scale.opaque

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._table, self._scale, self._offset)

    def __call__(self, values: Mapping[str, Scalars]) -> Scalars:
        with np.errstate(all="ignore"):
            return self._table(values) * self._scale(values) + self._offset

    def derivative(self, name: str, values: Mapping[str, Scalars]) -> Scalars:
        if name not in self.names:
            return 0.0
        with np.errstate(all="ignore"):
            slope = self._table(values) * self._scale.derivative(name, values)
            return slope + self._table.derivative(name, values) * self._scale(values)

    def levels(self) -> Sequence[Field]:
        return self._scale.levels()

    def peaks(self) -> Sequence[Field]:
        return self._scale.peaks()

    def divisors(self) -> Sequence[Field]:
        return self._scale.divisors()

    def knots(self, variable: str) -> tuple[Array, Array]:
        return self._table.knots(variable)

    def blended(self, straight: bool = False) -> Field:
        scale = self._scale.blended(straight)
        return self if scale is self._scale else type(self)(self._table, scale, self._offset)

    def _times_table(self, factor: Field | None) -> Field:
        return Scaled(self._table, factor) if factor else self._table

    @cached_property
    def _terms(self) -> Factors:
        return self._products(self._scale.terms(), "t" not in self._table.names)

    def terms(self) -> Factors:
        return self._terms

    def factored(self, names: Collection[str]) -> Factors:
        return self._products(self._scale.factored(names), not self._table.names.isdisjoint(names))

    def _products(self, pairs: Factors, second: bool) -> Factors:
        """The scale's products, with the table in their first factors or in their `second`."""
        times = self._times_table
        products = [(a, times(b)) if second else (times(a), b) for a, b in pairs]
        return [*products, *constant(self._offset, self.label).terms()]

    def compared(self) -> frozenset[str]:
        return self._scale.compared()


class PerVolume(Scaled):
    """A face's quantity, such as its h or its flux, times the face's area per volume."""

    def __init__(self, area: Field, quantity: Field, offset: float = 0.0) -> None:
        super().__init__(area, quantity)
        self.label, self.bare_name = quantity.label, quantity.bare_name

    def divisors(self) -> Sequence[Field]:
        return [*self._table.divisors(), *self._scale.divisors()]

    def knots(self, variable: str) -> tuple[Array, Array]:
        return self._scale.knots(variable)

    def _times_table(self, factor: Field | None) -> Field:
        return PerVolume(self._table, factor) if factor else self._table
