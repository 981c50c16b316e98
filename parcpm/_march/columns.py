"""The columns of J, as the sensitivity equations see them: each is an unknown times one mode."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from math import prod

from parcpm._heat.equation import Equation
from parcpm._space.tensor import along_each
from parcpm._types import Array


@dataclass(frozen=True, eq=False)
class Neighbours:
    """An experiment's equations for a slightly smaller and a slightly larger constant."""

    below: Equation
    above: Equation
    width: float

    def slope(self, quantity: Callable[[Equation], Array]) -> Array:
        return (quantity(self.above) - quantity(self.below)) / self.width


@dataclass(frozen=True, eq=False)
class InSpace:
    """An unknown function of the place. Its modes are the products of some bases, x fastest."""

    name: str
    bases: tuple[Array, ...]
    """For each axis, [mode, broken node]."""
    in_time: Callable[[Array], Array] | None = None
    """Their common factor at some times. A function of the time too has one of these for each of
    its modes in time."""

    @cached_property
    def count(self) -> int:
        return prod(map(len, self.bases))

    def series(self, vectors: Array, part: slice) -> Array:
        """Sums of its modes, with the factors vectors[sum, mode], on some broken rows."""
        series = vectors.reshape(len(vectors), *map(len, self.bases[::-1]))
        return along_each([each.T for each in self._on(part)], series)

    def moments(self, fields: Array, part: slice) -> Array:
        """The transpose of `series`."""
        return along_each(self._on(part), fields).reshape(len(fields), self.count)

    def _on(self, part: slice) -> list[Array]:
        return [*self.bases[:-1], self.bases[-1][:, part]]


@dataclass(frozen=True, eq=False)
class InTime:
    """An unknown that is the same everywhere. A constant has one mode."""

    name: str
    count: int
    modes: Callable[[Array], Array]
    """Gives [mode, time] for some times."""
    neighbours: Neighbours | None = None
    """For a constant that moves the nodes or the steps."""


@dataclass(frozen=True, eq=False)
class Directions:
    """First the columns of the `fields`, and then those of the `others`."""

    fields: tuple[InSpace, ...]
    others: tuple[InTime, ...]

    @cached_property
    def of_fields(self) -> list[tuple[InSpace, slice]]:
        ends = pairwise(accumulate((field.count for field in self.fields), initial=0))
        return [(field, slice(*pair)) for field, pair in zip(self.fields, ends, strict=True)]

    @cached_property
    def first_other(self) -> int:
        return sum(field.count for field in self.fields)

    @cached_property
    def count(self) -> int:
        return self.first_other + sum(other.count for other in self.others)
