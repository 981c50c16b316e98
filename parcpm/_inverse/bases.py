"""The basis functions of an unknown field along one axis, and of theta in time."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from parcpm._spectral.chebyshev import Chebyshev
from parcpm._spectral.grid import Axis
from parcpm._types import Array


class Basis(ABC):
    """A set of functions on an axis, which stretch with the length of that axis."""

    @abstractmethod
    def at(self, length: float, points: Array, spans: Array | None = None) -> Array:
        """The functions' values, [mode, point]; spans[2, point] is each point's interval."""

    @abstractmethod
    def uniform(self) -> Array:
        """The parameters of the function 1."""


@dataclass(frozen=True)
class Nodal(Basis):
    """A polynomial's values on its Chebyshev nodes."""

    degree: int

    def at(self, length: float, points: Array, spans: Array | None = None) -> Array:
        return Chebyshev(self.degree, length).interpolation(points).T.copy()

    def uniform(self) -> Array:
        return np.ones(self.degree + 1)


@dataclass(frozen=True)
class Spectral(Basis):
    """A polynomial's Chebyshev coefficients. The axis is the middle `part` of their interval."""

    degree: int
    part: float = 1.0

    def at(self, length: float, points: Array, spans: Array | None = None) -> Array:
        inside = length / 2 + self.part * (points - length / 2)
        return Chebyshev(self.degree, length).polynomials(inside).T.copy()

    def uniform(self) -> Array:
        return np.eye(1, self.degree + 1)[0]


@dataclass(frozen=True)
class Piecewise(Basis):
    """One value between each two `edges`, which run from 0 to 1.

    A node takes the mean over its span. So a mesh that does not follow the cells still feels each
    of them, and smoothly as it moves.
    """

    edges: tuple[float, ...]

    def at(self, length: float, points: Array, spans: Array | None = None) -> Array:
        edges = length * np.array(self.edges)
        if spans is None:
            return np.eye(len(edges) - 1)[:, np.searchsorted(edges[1:-1], points, "right")]
        parts = np.diff(np.clip(edges[:, None], *spans), axis=0) / np.diff(spans, axis=0)
        parts[parts < 1e-9] = 0
        return parts / parts.sum(axis=0)

    def uniform(self) -> Array:
        return np.ones(len(self.edges) - 1)


@lru_cache(maxsize=4)
def on_broken_nodes(basis: Basis, axis: Axis) -> Array:
    """The basis at each panel's own nodes, as [mode, broken node]."""
    return basis.at(axis.length, axis.nodes[axis.owners], axis.spans)


def embedding(coarse: Basis, fine: Basis) -> Array:
    """The coarse functions in a fine basis of the same kind, as [coarse mode, fine mode]."""
    if isinstance(fine, Piecewise):
        return coarse.at(1.0, np.convolve(fine.edges, [0.5, 0.5], "valid"))
    if isinstance(fine, Nodal):
        return coarse.at(1.0, Chebyshev(fine.degree, 1.0).nodes)
    return np.eye(len(coarse.uniform()), len(fine.uniform()))
