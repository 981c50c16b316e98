"""A smooth initial value from a noisy picture with holes."""

import math

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from parcpm._case.field import Field
from parcpm._case.fields.kinds import Gridded, polynomial_weights
from parcpm._case.geometry import Pixels
from parcpm._space.chebyshev import Chebyshev
from parcpm._types import Array

_DEGREES = (0, 1, 2, 3, 4, 6, 8, 11, 14, 18, 23, 28, 34, 40, 48)
_HOLE_WEIGHT = 1e-4


class _PixelLine:
    """Chebyshev polynomials between the outer edges of a row or column of pixels."""

    def __init__(self, centres: Array) -> None:
        half_pixel = np.ptp(centres) / (2 * centres.size - 2) if centres.size > 1 else 0.5
        self._start, self._length = centres.min() - half_pixel, np.ptp(centres) + 2 * half_pixel
        # Least squares on m even points stays stable up to a degree of a few sqrt(m).
        self.most = min(int(3 * math.sqrt(centres.size)), centres.size // 2)
        self.centres = centres

    def basis(self, points: Array, degree: int) -> Array:
        return chebvander(2 * (points - self._start) / self._length - 1, min(degree, self.most))

    def nodes(self, degree: int) -> Array:
        return self._start + Chebyshev(max(degree, 1), self._length).nodes


def fit_picture(picture: Array, pixels: Pixels, label: str) -> tuple[Field, int, float]:
    """A picture's polynomial fit, its degree by Schwarz's criterion (BIC), and the rms misfit.

    In the holes each fit is drawn weakly to that of the degree before, which keeps it bounded.
    """
    seen = ~np.isnan(picture)
    count = int(seen.sum())
    weights = np.where(seen, 1.0, _HOLE_WEIGHT)
    x, y = _PixelLine(pixels.x), _PixelLine(pixels.y)
    fitted = np.full(picture.shape, np.nanmean(picture, dtype=float))
    rounding = (1e-12 * np.nanmax(np.abs(picture)).item()) ** 2 + 1e-300
    fits: list[tuple[float, int, float, Array]] = []
    for degree in _DEGREES:
        across, down = x.basis(x.centres, degree), y.basis(y.centres, degree)
        size = across.shape[1] * down.shape[1]
        if fits and (2 * size > count or size == fits[-1][3].size):
            break
        coefficients = _least_squares(np.where(seen, picture, fitted), weights, across, down)
        fitted = down @ coefficients @ across.T
        variance = float(np.mean((fitted - picture)[seen] ** 2)) + rounding
        fits.append(
            (count * math.log(variance) + size * math.log(count), degree, variance, coefficients)
        )
        if degree >= 14 and degree > 2 * min(fits)[1]:
            break
    _, degree, variance, coefficients = min(fits)
    at_x, at_y = x.nodes(degree), y.nodes(degree)
    values = y.basis(at_y, degree) @ coefficients @ x.basis(at_x, degree).T
    return Gridded(at_x, at_y, values, polynomial_weights, label), degree, math.sqrt(variance)


def _least_squares(picture: Array, weights: Array, across: Array, down: Array) -> Array:
    """The weighted fit's coefficients [y, x]. The normal matrix is summed one axis at a time."""
    ny, nx = down.shape[1], across.shape[1]
    pairs_x = (across[:, :, None] * across[:, None, :]).reshape(-1, nx * nx)
    pairs_y = (down[:, :, None] * down[:, None, :]).reshape(-1, ny * ny)
    normal = (pairs_y.T @ (weights @ pairs_x)).reshape(ny, ny, nx, nx).transpose(0, 2, 1, 3)
    right = down.T @ (weights * picture) @ across
    return np.linalg.solve(normal.reshape(ny * nx, -1), right.ravel()).reshape(ny, nx)
