"""The basis functions of an unknown along one variable."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from parcpm._case.field import TEMPERATURE
from parcpm._case.fields.kinds import linear_weights
from parcpm._heat.equation import Equation
from parcpm._space.chebyshev import Chebyshev
from parcpm._space.grid import Axis
from parcpm._types import Array

LATTICE = (400, 100, 40)
"""The least intervals along each axis of a function's lattice, for one, two and three variables."""


@dataclass(frozen=True)
class Basis(ABC):
    """degree + 1 functions of one variable, which stretch with that variable's range."""

    variable: str
    degree: int
    most: int
    """The highest degree that it may be given."""

    @abstractmethod
    def at(self, length: float, points: Array, spans: Array | None = None) -> Array:
        """The functions' values, [mode, point]; spans[2, point] is each point's interval."""

    def on(self, equation: Equation) -> Array:
        """Their values at the nodes, at the ends of the steps, or on a lattice of temperatures."""
        if self.variable == TEMPERATURE:
            return on_lattice(self, LATTICE[0])
        if self.variable == "t":
            return self.at(equation.schedule.end, equation.schedule.step_times())
        axis = equation.grid.named[self.variable]
        return on_broken_nodes(self, axis)[:, axis.beyond]

    def lattice(self, least: int) -> Array:
        """Points from 0 to 1, so that straight lines between its values there follow a series."""
        return np.linspace(0, 1, max(least, 4 * self.degree) + 1)

    def uniform(self) -> Array:
        """The parameters of the function 1."""
        return np.ones(self.degree + 1)

    @abstractmethod
    def of(self, coarse: "Basis") -> Array:
        """The functions of a coarser basis of its kind, as [coarse mode, mode]."""


class Nodal(Basis):
    """A polynomial's values on its Chebyshev nodes."""

    def at(self, length: float, points: Array, spans: Array | None = None) -> Array:
        return Chebyshev(self.degree, length).interpolation(points).T.copy()

    def of(self, coarse: Basis) -> Array:
        return coarse.at(1.0, Chebyshev(self.degree, 1.0).nodes)


class Hats(Basis):
    """Straight lines between values at equal distances."""

    def at(self, length: float, points: Array, spans: Array | None = None) -> Array:
        return linear_weights(np.linspace(0, length, self.degree + 1), points).T

    def slopes(self, length: float, points: Array) -> Array:
        cells, modes = np.floor(points * self.degree / length), np.arange(self.degree + 1)[:, None]
        inside = (cells >= 0) & (cells < self.degree)
        return (1.0 * (modes == cells + 1) - (modes == cells)) * inside * self.degree / length

    def lattice(self, least: int) -> Array:
        parts = max(self.degree, 1)
        return np.linspace(0, 1, parts * -(-least // parts) + 1)

    def of(self, coarse: Basis) -> Array:
        return coarse.at(1.0, np.linspace(0, 1, self.degree + 1))


@dataclass(frozen=True)
class Spectral(Basis):
    """A polynomial's Chebyshev coefficients. The range is the middle `part` of their interval."""

    part: float = 1.0

    def at(self, length: float, points: Array, spans: Array | None = None) -> Array:
        inside = length / 2 + self.part * (points - length / 2)
        return Chebyshev(self.degree, length).polynomials(inside).T.copy()

    def uniform(self) -> Array:
        return np.eye(1, self.degree + 1)[0]

    def of(self, coarse: Basis) -> Array:
        return np.eye(coarse.degree + 1, self.degree + 1)

    @property
    def finest(self) -> slice:
        """The modes that call for a `finer` degree if the readings inform them."""
        return slice(-2, None)

    @property
    def finer(self) -> int:
        return self.degree + (4 if self.degree < 24 else 8)


class Cosines(Spectral):
    """The coefficients of cosines with so many half periods in their interval. They resolve the
    middle as well as the ends, and are independent under a prior that is the same everywhere.
    Beyond their interval they keep their values, with no kink."""

    def _phases(self, length: float, points: Array) -> Array:
        inside = np.minimum(np.maximum(0.5 + self.part * (points / length - 0.5), 0), 1)
        return np.arange(self.degree + 1)[:, None] * (np.pi * inside)

    def at(self, length: float, points: Array, spans: Array | None = None) -> Array:
        return np.cos(self._phases(length, points))

    def slopes(self, length: float, points: Array) -> Array:
        rates = np.arange(self.degree + 1)[:, None] * (np.pi * self.part / length)
        return -rates * np.sin(self._phases(length, points))

    @property
    def finest(self) -> slice:
        return slice(-min(max(2, self.degree // 4), 8), None)

    @property
    def finer(self) -> int:
        return 2 * self.degree


@dataclass(frozen=True)
class Piecewise(Basis):
    """One value in each cell; at degree 0, one for all of them.

    A node takes the mean over its span. So a mesh that does not follow the cells still feels each
    of them, and smoothly as it moves.
    """

    cells: tuple[float, ...]
    """Their edges, from 0 to 1."""

    @property
    def edges(self) -> Array:
        return np.array(self.cells if self.degree else (0.0, 1.0))

    def at(self, length: float, points: Array, spans: Array | None = None) -> Array:
        edges = length * self.edges
        if spans is None:
            return np.eye(len(edges) - 1)[:, np.searchsorted(edges[1:-1], points, "right")]
        parts = np.diff(np.clip(edges[:, None], *spans), axis=0) / np.diff(spans, axis=0)
        parts[parts < 1e-9] = 0
        return parts / parts.sum(axis=0)

    def lattice(self, least: int) -> Array:
        """Each cell has points just inside its ends."""
        counts = np.ceil(least * np.diff(self.edges)).astype(int) + 1
        points = map(np.linspace, self.edges[:-1] + 1e-8, self.edges[1:] - 1e-8, counts)
        return np.r_[0, np.concatenate([*points])[1:-1], 1]

    def of(self, coarse: Basis) -> Array:
        return coarse.at(1.0, np.convolve(self.edges, [0.5, 0.5], "valid"))


@lru_cache(maxsize=8)
def on_lattice(basis: Basis, least: int) -> Array:
    return basis.at(1.0, basis.lattice(least))


@lru_cache(maxsize=4)
def on_broken_nodes(basis: Basis, axis: Axis) -> Array:
    """The basis at each panel's own nodes, as [mode, broken node]."""
    start = axis.range.start
    return basis.at(axis.length, axis.nodes[axis.owners] - start, axis.spans - start)
