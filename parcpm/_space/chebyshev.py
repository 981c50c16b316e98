"""One polynomial on Chebyshev-Gauss-Lobatto nodes: its derivative, integral and values."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from parcpm._types import Array


@dataclass(frozen=True)
class Chebyshev:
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

    @property
    def _gaps(self) -> Array:
        """x_i - x_j as a product of sines, which does not cancel where the nodes crowd."""
        n, angle = self.degree, np.pi / (2 * self.degree)
        i, j = np.ogrid[: n + 1, : n + 1]
        return (
            self.length * np.sin(np.minimum(i + j, 2 * n - i - j) * angle) * np.sin((i - j) * angle)
        )

    @cached_property
    def derivative(self) -> Array:
        """The differentiation matrix D, with D[n - i, n - j] = -D[i, j] to the last bit."""
        if self.degree == 0:
            return np.zeros((1, 1))
        gaps = self._gaps
        np.fill_diagonal(gaps, np.inf)
        matrix = self._barycentric / self._barycentric[:, None] / gaps
        np.fill_diagonal(matrix, -matrix.sum(axis=1))
        return (matrix - matrix[::-1, ::-1]) / 2

    @cached_property
    def weights(self) -> Array:
        """The Clenshaw-Curtis quadrature weights, which integrate the polynomial exactly."""
        if (n := self.degree) == 0:
            return np.array([self.length])
        integrals = np.zeros(n + 1)
        integrals[::2] = self.length / (1 - np.arange(0, n + 1, 2) ** 2)
        weights = np.fft.irfft(integrals, 2 * n)[: n + 1] * 2 * np.abs(self._barycentric)
        return (weights + weights[::-1]) / 2

    def coefficients(self, lines: Array, degrees: Array) -> Array:
        """[..., m]: the coefficients of T_m, up to sign, from nodal values on the last axis."""
        n = self.degree
        cosines = np.cos(np.outer(np.arange(n + 1), degrees) * np.pi / n)
        return lines @ (cosines * np.abs(self._barycentric)[:, None] * (2 - (degrees % n == 0)) / n)

    def interpolation(self, points: Array) -> Array:
        """The interpolation matrix [point, node]. Points within rounding of a node snap to it."""
        gaps = np.asarray(points, float)[:, None] - self.nodes
        hits = np.abs(gaps) <= 1e-13 * self.length
        matrix = self._barycentric / np.where(hits, 1.0, gaps)
        matrix = np.where(hits.any(axis=1, keepdims=True), hits, matrix)
        return matrix / matrix.sum(axis=1, keepdims=True)

    def polynomials(self, points: Array) -> Array:
        """[point, m]: the Chebyshev polynomials T_m on this length, up to its degree."""
        return chebvander(2 * np.asarray(points) / self.length - 1, self.degree)
