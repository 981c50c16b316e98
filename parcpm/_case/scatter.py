"""The noise of series in time, from high differences, in which a smooth signal cancels."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from parcpm._types import Array

ORDERS = (2, 4, 6)
_LEAST_DIFFERENCES = 8
_ROWS = 30, 10_000
"""The fewest rows of an input that show its noise, and the most that are looked at."""
_JITTER, _ROUNDING = 1.3, 1e-9
"""The largest ratio of an input's two estimates, and its least noise over its values."""
_CLIP = 3.0
_CLIPPED_DEVIATION = 0.9848
"""The standard deviation of a unit normal variable after repeated clipping at 3 sigma."""


def jitter_of(t: Array, values: Array) -> float:
    """The noise of one logged series; 0 unless it plainly has some, which a table that was written
    by hand or computed does not."""
    estimates = by_order(t[: _ROWS[1]], values[: _ROWS[1], None])[1:]
    if t.size < _ROWS[0] or len(estimates) < 2 or not max(estimates) < _JITTER * min(estimates):
        return 0.0
    return estimates[0] * (estimates[0] > _ROUNDING * np.abs(values).max())


def by_order(t: Array, matrix: Array) -> list[float]:
    """The estimates from matrix[time, series], for those of the `ORDERS` that it has room for."""
    estimates = (_from_differences(t, matrix, order) for order in ORDERS)
    return [estimate for estimate in estimates if estimate is not None]


def _from_differences(t: Array, matrix: Array, order: int) -> float | None:
    """The noise estimated from divided differences of one order, over each sensor's own times."""
    if (np.diff(t) <= 0).any():
        t = np.arange(float(t.size))
    sensor, row = np.nonzero(~np.isnan(matrix.T))
    inside = sensor[order:] == sensor[:-order]
    if inside.sum() < _LEAST_DIFFERENCES * order // 2:
        return None
    times = sliding_window_view(t[row], order + 1)[inside]
    times = (times - times[:, :1]) / (times[:, -1:] - times[:, :1])
    weights = np.ones_like(times)
    for other, unit in enumerate(np.eye(order + 1)):
        weights /= times - times[:, other, None] + unit
    readings = sliding_window_view(matrix[row, sensor], order + 1)[inside]
    differences = (weights * (readings - readings[:, :1])).sum(axis=1)
    return _clipped_deviation(differences / np.linalg.norm(weights, axis=1))


def _clipped_deviation(samples: Array) -> float:
    """The root mean square without outliers. Unlike a median, it works on coarsely rounded data."""
    sizes = np.sort(np.abs(samples))
    deviations = np.sqrt(np.cumsum(sizes**2) / np.arange(1, sizes.size + 1))
    kept = int(np.searchsorted(sizes, 5 * _CLIP * sizes[int(0.6 * sizes.size)], "right"))
    while (fewer := int(np.searchsorted(sizes, _CLIP * deviations[kept - 1], "right"))) < kept:
        kept = fewer
    return float(deviations[kept - 1]) / _CLIPPED_DEVIATION
