"""Chebyshev-Gauss-Lobatto nodes, differentiation and interpolation."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from parcpm._types import Array


@dataclass(frozen=True)
class Axis:
    """The degree + 1 nodes x_i = length (1 - cos(i pi / degree)) / 2; the middle at degree 0."""

    degree: int
    length: float

    @cached_property
    def nodes(self) -> Array:
        if self.degree == 0:
            return np.array([self.length / 2])
        return self.length * np.sin(np.arange(self.degree + 1) * np.pi / (2 * self.degree)) ** 2

    @cached_property
    def _barycentric(self) -> Array:
        weights = (-1.0) ** np.arange(self.degree + 1)
        weights[[0, -1]] /= 2
        return weights

    @cached_property
    def derivative(self) -> Array:
        """D, with D[n - i, n - j] = -D[i, j] to the last bit."""
        n = self.degree
        i, j = np.ogrid[: n + 1, : n + 1]
        # x_i - x_j as a product of sines, which does not cancel where the nodes crowd.
        angle = np.pi / (2 * n)
        gaps = (
            self.length * np.sin(np.minimum(i + j, 2 * n - i - j) * angle) * np.sin((i - j) * angle)
        )
        np.fill_diagonal(gaps, np.inf)
        matrix = self._barycentric[j] / self._barycentric[i] / gaps
        np.fill_diagonal(matrix, -matrix.sum(axis=1))
        return (matrix - matrix[::-1, ::-1]) / 2

    @cached_property
    def shares(self) -> Array:
        """The part of the axis that is nearest to each node; they sum to 1."""
        edges = np.r_[0, (self.nodes[1:] + self.nodes[:-1]) / 2, self.length]
        return np.diff(edges) / self.length

    def interpolation(self, points: Array) -> Array:
        """[point, node]. A point within rounding of a node takes that node's value."""
        gaps = np.asarray(points, float)[:, None] - self.nodes
        hits = np.abs(gaps) <= 1e-13 * self.length
        matrix = self._barycentric / np.where(hits, 1.0, gaps)
        matrix = np.where(hits.any(axis=1, keepdims=True), hits, matrix)
        return matrix / matrix.sum(axis=1, keepdims=True)

    def polynomials(self, points: Array) -> Array:
        """[point, m]: the Chebyshev polynomials T_m of this axis, up to its degree."""
        return chebvander(2 * np.asarray(points) / self.length - 1, self.degree)


@dataclass(frozen=True)
class Grid:
    """Fields are U[j, i], x fastest; blocks of fields are [..., j, i]."""

    x: Axis
    y: Axis

    @property
    def shape(self) -> tuple[int, int]:
        return self.y.degree + 1, self.x.degree + 1

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def gradient(self, u: Array) -> tuple[Array, Array]:
        return u @ self.x.derivative.T, self.y.derivative @ u

    def mean(self, field: Array) -> Array:
        """Over the plate's area, to second order."""
        return self.y.shares @ field @ self.x.shares

    def unresolved(self, u: Array) -> Array:
        """For each field, the root mean squares of its two highest degrees in x and in y."""
        tails = []
        for axis, lines in ((self.x, u), (self.y, np.swapaxes(u, -1, -2))):
            n = axis.degree
            # Coefficients n - 1 and n of the cosine transform.
            top = np.stack([2 * np.cos(np.arange(n + 1) * np.pi / n), np.ones(n + 1)], axis=1)
            coefficients = lines @ (top * axis._barycentric[:, None] / n)
            tails.append(np.sqrt((coefficients**2).mean(axis=(-1, -2))))
        return np.stack(tails, axis=-1)


@lru_cache(maxsize=4)
def grid_of(size: tuple[float, float], n: tuple[int, int]) -> Grid:
    """The grid on a plate, sharing its matrices with earlier runs on the same one."""
    return Grid(Axis(n[0], size[0]), Axis(n[1], size[1]))
