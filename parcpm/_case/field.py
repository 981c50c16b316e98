"""What every quantity of a case offers, whether it is a number, a formula or a table."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from parcpm._space.tensor import COORDINATES, DEPTH
from parcpm._types import Array, Scalars

VARIABLES = ("t", *COORDINATES)
TEMPERATURE = "the temperature"
"""The variable that formulas write as T. A constant or a function of that name goes before it."""
Factors = Sequence[tuple["Field | None", "Field | None"]]
"""A sum of products of two factors, in which None stands for 1."""


def written(variable: str) -> str:
    """A variable's name in a case and in a result."""
    return {TEMPERATURE: "T", DEPTH: "z"}.get(variable, variable)


class Field(ABC):
    """A quantity that may vary with t, the place, the temperature, the constants and the functions.

    A field is called with `values`, which maps each of `names` to a number, except that the body's
    coordinates are arrays in the shapes of `tensor.lying`, and t may be one. A rod gives no y: it
    lies at y = 0. The temperature may be any array that broadcasts with those. The result
    broadcasts to all of them; it may hold NaN, without a warning. On a mesh, `values` also has
    "x span" and so on, as [2, point]: the ends of each point's interval in the quadrature.
    """

    label: str
    """Where it was written, for messages: `case.toml: material.k11`."""
    names: frozenset[str]
    """The variables, the constants and the functions that it depends on."""
    bare_name: str | None = None
    """The name of a constant or a function, if the field is that and nothing else."""
    opaque = False
    """Whether its jumps and peaks can only be found by sampling it."""
    fitted: frozenset[str] = frozenset()
    """The unknown functions in it that have been given parameters."""

    @abstractmethod
    def __call__(self, values: Mapping[str, Scalars]) -> Scalars: ...

    def derivative(self, name: str, values: Mapping[str, Scalars]) -> Scalars:
        """The derivative by a constant, or by the temperature or an unknown at the same point."""
        return 0.0

    def slope(self, variable: str) -> "Field | None":
        """The derivative with respect to a variable, if it is known."""
        return None

    def levels(self) -> Sequence["Field"]:
        """Fields that change their sign where this one jumps or has a kink."""
        return ()

    def peaks(self) -> Sequence["Field"]:
        """Broad fields that are largest where this one may have a narrow feature."""
        return ()

    def divisors(self) -> Sequence["Field"]:
        """Fields at whose zeros this one has no value."""
        return ()

    def compared(self) -> frozenset[str]:
        """The names that stand in its conditions."""
        return frozenset()

    def knots(self, variable: str) -> tuple[Array, Array]:
        """A tabulated field's nodes along a variable, and whether it turns sharply at each."""
        return np.zeros(0), np.zeros(0, bool)

    def terms(self) -> Factors:
        """The field as products whose first factors do not depend on the place."""
        return [(None, self) if self.names.intersection(COORDINATES) else (self, None)]

    def factored(self, names: Collection[str]) -> Factors:
        """The field as products whose first factors lack some names. Each second one is None, or
        has one of those."""
        return [(None, self) if self.names.intersection(names) else (self, None)]

    def given(self, functions: Mapping[str, "Declared"]) -> "Field":
        """The field with other values for the functions that it names."""
        return self

    def blended(self, straight: bool = False) -> "Field":
        """The field with its curved or moving edges smoothed over the spacing of the points, and
        with `straight` its straight ones too. Its integral is then smooth in an edge's place."""
        return self


class Declared(NamedTuple):
    """An entry of `[functions]`."""

    variables: tuple[str, ...]
    """What it depends on, in the order t, T, z, y, x."""
    value: Field
