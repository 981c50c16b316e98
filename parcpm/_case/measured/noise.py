"""The noise level of readings, from the readings alone.

Two things cancel a smooth signal and leave the noise: high differences in time, and the small
singular values of the matrix [time, sensor]. What signal is left can only raise either estimate.
The first is taken unless the second is clearly lower, as it is with few times and sharp signals.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from parcpm._case.geometry import Pixels, Sensors
from parcpm._case.scatter import ORDERS, by_order
from parcpm._case.setup import Readings
from parcpm._types import Array

_MOST_VALUES = 60_000
_MANY_TIMES = 30
_LONG_RECORD = 400
"""The number of rows from which on the readings are tested for a logger's smoothing."""
_FEWEST_ROWS, _PHASES = 30, 4
"""The fewest rows that a stride must leave, and the most starting rows tried for each stride."""
_GROWTH, _ALIKE = 3.0, 1.15
"""The largest factor by which noise grows when the stride doubles, and the largest ratio of two
estimates that count as equal."""


@dataclass(frozen=True)
class NoiseLevel:
    deviation: float
    doubtful: bool
    """Whether the estimate may still hold some signal, so that the noise may be less."""


def estimate_noise(readings: Readings, layout: Sensors | Pixels) -> NoiseLevel | None:
    """The noise of one reading, or None if the readings are too few or show no scatter."""
    t, values = readings.t, readings.values
    if isinstance(layout, Pixels) and t.size < min(_MANY_TIMES, layout.y.size):
        # A short film is smoother down the columns of its pictures than in time.
        t, values = -layout.y, values.transpose(1, 0, 2)
    times, matrix, chosen = _sample(t, values)
    estimates = by_order(times, matrix)
    complete = len(estimates) == len(ORDERS)
    spectral = None
    if not (complete and t.size >= _MANY_TIMES and max(estimates) <= 1.03 * min(estimates)):
        places = (layout.x[chosen], layout.y[chosen]) if isinstance(layout, Sensors) else None
        spectral = _from_singular_values(matrix, places)
        if spectral is not None and 1.02 * spectral < min(estimates, default=math.inf):
            estimates.append(spectral)
    if not estimates:
        return None
    noise = min(estimates)
    if t.size >= _LONG_RECORD:
        some = np.unravel_index(chosen[:100], values.shape[1:])
        noise = _beyond_smoothing(t, values[(slice(None), *some)], noise)
    levels = np.unique(matrix[~np.isnan(matrix)])
    resolution = np.diff(levels).min() if levels.size > 1 else 0.0
    if levels.size < matrix.size / 2:
        noise = max(noise, resolution / math.sqrt(12))
    if noise <= 1e-14 * np.abs(levels).max():
        return None
    settled = spectral is not None or (complete and estimates[1] < 1.1 * noise)
    large = t.size < _MANY_TIMES and noise > 0.1 * np.nanstd(matrix)
    return NoiseLevel(float(noise), doubtful=bool(large or not settled))


def _beyond_smoothing(t: Array, values: Array, noise: float) -> float:
    """The estimate `noise`, raised to that between distant rows if the logger smooths.

    As rows further apart are taken, smoothed noise grows slowly, and alike in differences of all
    orders. A signal grows fast, so only the smoother half of the sensors is used.
    """
    before = math.inf
    for stride in (2**n for n in range(int(math.log2(t.size / _FEWEST_ROWS)) + 1)):
        roughness = np.nan_to_num(np.abs(np.diff(values[::stride], 4, axis=0))).sum(axis=0)
        live = np.flatnonzero(roughness)
        quiet = values[:, live[np.argsort(roughness[live])[: -(-len(live) // 2)]]]
        phases = range(0, stride, -(-stride // _PHASES)) if len(live) else ()
        estimates = [by_order(*_sample(t[n::stride], quiet[n::stride])[:2]) for n in phases]
        if not estimates or any(len(each) < len(ORDERS) for each in estimates):
            break
        _, lower, level = np.mean(estimates, axis=0).tolist()
        if level > _GROWTH * before:
            break
        if stride > 1 and level > max(_ALIKE * noise, lower / _ALIKE):
            noise = level
        before = level
    return noise


def _sample(t: Array, values: Array) -> tuple[Array, Array, Array]:
    """The first times, the matrix of some sensors' readings at them, and those sensors."""
    t, values = t[: _MOST_VALUES // 8], values[: _MOST_VALUES // 8]
    chosen, count = np.arange(values[0].size), max(_MOST_VALUES // t.size, 8)
    if chosen.size > count:
        live = np.flatnonzero(~np.isnan(values[:: 1 + t.size // 16]).all(axis=0))
        chosen = np.random.default_rng(0).permutation(live if live.size else chosen)[:count]
    matrix = values[(slice(None), *np.unravel_index(chosen, values.shape[1:]))]
    return t, matrix.astype(float), chosen


def _from_singular_values(matrix: Array, places: tuple[Array, Array] | None) -> float | None:
    """The noise estimated from the small singular values of the readings. With many sensors, the
    smooth patterns in space are projected out first, so that fewer singular values hold signal."""
    gaps = np.isnan(matrix)
    rows, columns = np.ones(len(matrix), bool), ~gaps.any(axis=0)
    live = ~gaps.all(axis=0)
    if (full := ~gaps[:, live].any(axis=1)).sum() * live.sum() > rows.sum() * columns.sum():
        rows, columns = full, live
    columns &= np.ptp(matrix[rows], axis=0) > 0
    matrix = matrix[np.ix_(rows, columns)]
    if not (places and 20 <= columns.sum() <= 1000):
        return _noise_floor(matrix)
    x, y = places[0][columns], places[1][columns]
    degrees = [round(math.sqrt(2 * share * x.size) - 1.5) for share in (0.2, 0.35, 0.55)]
    floors = [_noise_floor(matrix @ _rough_patterns(x, y, degree)) for degree in degrees]
    # The least of three such estimates is, on average, 1.5% too low.
    return min((1.015 * floor for floor in floors if floor), default=None)


def _noise_floor(matrix: Array) -> float | None:
    """The noise in a matrix, or None. The largest singular values are dropped until the rest lie
    within the Marchenko-Pastur edge for their own variance."""
    short, long = sorted(matrix.shape)
    if short < 3:
        return None
    squares = np.linalg.svd(matrix, compute_uv=False) ** 2
    for rank in range(short - 1):
        height, width = short - rank, long - rank
        if height * width < 50:
            break
        variance = squares[rank:].sum() / (height * width)
        if squares[rank] <= variance * (math.sqrt(height - 0.5) + math.sqrt(width - 0.5)) ** 2:
            return math.sqrt(variance) or None
    return None


def _rough_patterns(x: Array, y: Array, degree: int) -> Array:
    """An orthonormal basis of the patterns that are orthogonal to polynomials of that degree."""
    across, down = (
        chebvander(2 * (each - each.min()) / (np.ptp(each) or 1) - 1, degree) for each in (x, y)
    )
    smooth = [across[:, i] * down[:, j] for i in range(degree + 1) for j in range(degree + 1 - i)]
    return np.linalg.qr(np.transpose(smooth), mode="complete")[0][:, len(smooth) :]
