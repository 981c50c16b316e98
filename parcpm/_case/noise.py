"""The noise level of readings, from the readings alone.

Two things cancel a smooth signal and leave the noise: high differences in time, and the small
singular values of the matrix [time, sensor]. What signal is left can only raise either estimate.
The first is taken unless the second is clearly lower, as it is with few times and sharp signals.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from parcpm._types import Array

_MOST_VALUES = 100_000
_LEAST_DIFFERENCES = 8
_CLIP = 3.0
_CLIPPED_DEVIATION = 0.9848
"""Of a standard normal variable that is cut, again and again, at 3 times what is left."""


def estimate_noise(t: Array, values: Array, steps: int) -> float | None:
    """The deviation of one reading, or None if the readings are too few or show no scatter."""
    if values.ndim == 3 and t.size < 4:  # too short a film: go down the columns of its pictures
        t, values = np.arange(float(values.shape[1])), values.transpose(1, 0, 2)
    t, matrix = _sample(t, values, steps)
    by_order = [_from_differences(t, matrix, order) for order in (2, 3, 4)]
    estimates = [estimate for estimate in by_order if estimate is not None]
    spectral = _from_singular_values(matrix)
    if spectral is not None and not (estimates and _agree(estimates, spectral)):
        estimates.append(spectral)
    if not estimates:
        return None
    levels = np.unique(matrix[~np.isnan(matrix)])
    resolution = np.diff(levels).min() if levels.size > 1 else 0.0
    noise = max(min(estimates), resolution / math.sqrt(12))
    return float(noise) if noise > 1e-14 * np.abs(levels).max() else None


def _agree(by_order: list[float], spectral: float) -> bool:
    """Whether the differences are free of signal: settled, or borne out by the other."""
    settled = len(by_order) == 3 and by_order[0] < 1.03 * by_order[-1]
    return settled or min(by_order) < 1.03 * spectral


def _sample(t: Array, values: Array, steps: int) -> tuple[Array, Array]:
    """Some sensors, at times far enough apart that a fast logger's noise is not correlated."""
    stride = max(1, t.size // max(2 * steps, 200))
    t, values = t[::stride][:_MOST_VALUES], values[::stride][:_MOST_VALUES]
    live = np.flatnonzero(~np.isnan(values[:: 1 + t.size // 16]).all(axis=0))
    count = max(_MOST_VALUES // t.size, 16)
    if values[0].size > count and live.size:
        chosen = np.random.default_rng(0).permutation(live)[:count]
        values = values[(slice(None), *np.unravel_index(chosen, values.shape[1:]))]
    return t, values.reshape(t.size, -1).astype(float)


def _from_differences(t: Array, matrix: Array, order: int) -> float | None:
    """Divided differences over each sensor's own times, scaled to the noise's deviation."""
    if (np.diff(t) <= 0).any():
        t = np.arange(float(t.size))
    sensor, row = np.nonzero(~np.isnan(matrix.T))
    if row.size <= order:
        return None
    inside = sensor[order:] == sensor[:-order]
    times = sliding_window_view(t[row], order + 1)[inside]
    if len(times) < _LEAST_DIFFERENCES:
        return None
    times = (times - times[:, :1]) / (times[:, -1:] - times[:, :1])
    weights = 1 / (times[:, :, None] - times[:, None, :] + np.eye(order + 1)).prod(axis=2)
    readings = sliding_window_view(matrix[row, sensor], order + 1)[inside]
    differences = (weights * (readings - readings[:, :1])).sum(axis=1)
    return _clipped_deviation(differences / np.linalg.norm(weights, axis=1))


def _clipped_deviation(samples: Array) -> float:
    """The root mean square without outliers. Unlike a median, it bears coarsely rounded data."""
    sizes = np.sort(np.abs(samples))
    deviations = np.sqrt(np.cumsum(sizes**2) / np.arange(1, sizes.size + 1))
    kept = int(np.searchsorted(sizes, 5 * _CLIP * sizes[int(0.6 * sizes.size)], "right"))
    while (fewer := int(np.searchsorted(sizes, _CLIP * deviations[kept - 1], "right"))) < kept:
        kept = fewer
    return float(deviations[kept - 1]) / _CLIPPED_DEVIATION


def _from_singular_values(matrix: Array) -> float | None:
    """Drop the largest until the rest lie within the Marchenko-Pastur edge of their own mean."""
    matrix = matrix[:400, ~np.isnan(matrix[:400]).all(axis=0)]
    gaps = np.isnan(matrix)
    full_rows, full_columns = matrix[~gaps.any(axis=1)], matrix[:, ~gaps.any(axis=0)]
    matrix = max(full_rows, full_columns, key=np.size)
    matrix = matrix[:, np.ptp(matrix, axis=0) > 0] if matrix.size else matrix
    short, long = sorted(matrix.shape)
    if short < 3:
        return None
    squares = np.linalg.svd(matrix, compute_uv=False) ** 2
    for rank in range(short - 1):
        rows, columns = short - rank, long - rank
        if rows * columns < 50:
            break
        variance = squares[rank:].sum() / (rows * columns)
        if squares[rank] <= variance * (math.sqrt(rows) + math.sqrt(columns)) ** 2:
            return math.sqrt(variance)
    return None
