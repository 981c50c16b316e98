"""The numbers that loggers write for an open or overloaded channel.

A number is a fault only where the readings jump to it and away from it. A temperature that
really gets there leaves readings on the way, or scatters about it.
"""

import numpy as np

from parcpm._readers.values.cells import is_marked
from parcpm._types import Array

OVERLOAD = 1e30
"""Instruments write numbers such as 9.9e37 for an open or overloaded channel."""

_PATTERNS = [round(int(d * n) / 10**k, k) for d in "89" for n in range(3, 10) for k in range(n - 2)]
_FULL_SCALE = [2**bits / 10**k for bits in (15, 31) for k in range(3)]
_FULL_SCALE += [(2**bits - 1) / 10**k for bits in (15, 16, 31, 32) for k in range(3)]
_SIGNED = [*_PATTERNS, *_FULL_SCALE, 6999, 7999, 1023.75, 2047.75, 2047.9375]
CODES = [*_SIGNED, *(-code for code in _SIGNED), -127, -196.6, -242.02, -273.15, -459.67, 988.79]
"""The known fault codes: runs of nines or eights, converters' limits, and common chips' codes."""
_RESETS = [0.0, 85.0, 185.0]
"""What a chip gives when it has just been reset. These are also ordinary temperatures."""

_LEAST_JUMP = 10.0
"""The smallest jump between readings that is suspect, in degrees."""
_FAR = 100.0
"""How many degrees a number that is no known code must lie from the sensor's other readings."""
_FEWEST_READINGS = 8
"""The fewest readings among which a value can be judged to lie far from the rest."""
_NEIGHBOURS = 4


def fault_codes(values: Array, scale: float = 1.0, known_only: bool = False) -> Array:
    """Which of the values [time, sensor] are faults. `scale` turns their differences into degrees.

    `known_only` looks only for `CODES`, for a quantity that may really jump.
    """
    faults = np.zeros(values.shape, bool)
    constant = []
    for sensor, column in enumerate(values.T):
        rows = np.flatnonzero(~np.isnan(column))
        series = column[rows]
        if series.size and series.min() == series.max():
            constant.append(sensor)
        elif series.size and np.abs(np.diff(series)).max() * scale > _LEAST_JUMP:
            faults[rows, sensor] = _in_series(series, scale, known_only)
    if constant and (coded := is_marked(values[:, constant], CODES)).any():
        others = np.where(faults | is_marked(values, CODES), np.nan, values)
        others = others[~np.isnan(others)]
        for sensor, rows in zip(constant, coded.T, strict=True):
            if rows.any() and others.size:
                code = values[rows, sensor][0]
                faults[:, sensor] = rows & (np.abs(others - code).min() > abs(code) / 2)
    return faults


def _in_series(series: Array, scale: float, known_only: bool) -> Array:
    """A mask of one sensor's faults. Each run of one suspect number is judged by the nearest
    readings that are not suspect."""
    known, reset = is_marked(series, CODES), is_marked(series, _RESETS) & (not known_only)
    suspect = known | reset
    if suspect.all():
        suspect = known
    if not known_only:
        suspect[~suspect] = _far_extremes(series[~suspect] * scale)
    sound = np.flatnonzero(~suspect)
    if sound.size in (0, series.size):
        return np.zeros(series.size, bool)
    starts = np.flatnonzero(np.diff(series, prepend=np.inf))
    lengths = np.diff(starts, append=series.size)
    chosen = suspect[starts]
    runs, length = starts[chosen], lengths[chosen]
    padded = np.pad(series[sound] * scale, _NEIGHBOURS, constant_values=np.nan)
    around = padded[np.searchsorted(sound, runs)[:, None] + np.arange(2 * _NEIGHBOURS)]
    before, after = around[:, _NEIGHBOURS - 1], around[:, _NEIGHBOURS]
    steps = np.nan_to_num(np.abs(np.diff(around)))
    early, late = steps[:, : _NEIGHBOURS - 1].max(axis=1), steps[:, _NEIGHBOURS:].max(axis=1)
    step, value = np.maximum(early, late), series[runs] * scale
    jump = np.fmin(np.abs(value - before), np.abs(value - after))
    trace = np.abs(after - before)  # NaN at either end of the series

    # One hot or cold moment that is real leaves a trace in the readings after it.
    drift = (length + 2) * np.where(early > 0, np.minimum(early, late), 0)
    returns = trace <= drift + jump / 200
    is_code = (jump > 3 * step) & ((length > 1) | ~(trace > drift + jump / 4))
    is_reset = (step > 0) & (returns | ((runs == 0) & (length <= 2) & (value != 0)))
    is_round_end = (runs == series.size - 1) & (series[runs] % 1 == 0)
    is_stray = returns | is_round_end | ((length > 1) & (step > 0)) | (value < -500)
    verdict = np.where(
        known[runs], is_code, (jump > 10 * step) & np.where(reset[runs], is_reset, is_stray)
    )
    chosen[chosen] = verdict & (jump > _LEAST_JUMP)
    return np.repeat(chosen, lengths)


def _far_extremes(series: Array) -> Array:
    """A mask of the few highest and lowest values, if they lie far beyond all others."""
    levels = np.unique(series)
    far = np.zeros(series.size, bool)
    for low, high in np.ndindex(3, 3):
        rest = levels[low : levels.size - high]
        if rest.size < 2 or series.size < _FEWEST_READINGS:
            continue
        reach = max(_FAR, 3 * (rest[-1] - rest[0]))
        outside = np.r_[levels[:low], levels[levels.size - high :]]
        if ((outside < rest[0] - reach) | (outside > rest[-1] + reach)).all():
            far |= (series < rest[0]) | (series > rest[-1])
    return far
