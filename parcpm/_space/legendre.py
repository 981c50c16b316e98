"""One polynomial on Legendre-Gauss-Lobatto nodes.

Their quadrature is exact to twice the degree less one, so collocation on them is Galerkin's method
with a diagonal mass matrix. It is symmetric and stable however coarse the grid.
"""

from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import legval

from parcpm._space.chebyshev import Chebyshev
from parcpm._types import Array


class Legendre(Chebyshev):
    """A panel with Legendre-Gauss-Lobatto nodes. Its degree must be 1 or more."""

    @cached_property
    def _points(self) -> Array:
        """The nodes on [-1, 1]: the ends, and the zeros of a Jacobi polynomial by Golub-Welsch."""
        m = np.arange(1.0, self.degree)
        recurrence = np.diag(np.sqrt(m * (m + 2) / (2 * m + 1) / (2 * m + 3)), -1)[:-1, :-1]
        points = np.r_[-1, np.linalg.eigvalsh(recurrence), 1]
        return (points - points[::-1]) / 2

    @cached_property
    def nodes(self) -> Array:
        return self.length * (1 + self._points) / 2

    @cached_property
    def _barycentric(self) -> Array:
        return 1 / legval(self._points, np.eye(self.degree + 1)[-1])

    @cached_property
    def weights(self) -> Array:
        return self.length * self._barycentric**2 / (self.degree * (self.degree + 1))

    @property
    def _gaps(self) -> Array:
        return self.length / 2 * (self._points[:, None] - self._points)

    def coefficients(self, lines: Array, degrees: Array) -> Array:
        return lines @ np.linalg.inv(self.polynomials(self.nodes))[degrees].T
