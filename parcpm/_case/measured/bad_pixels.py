"""Pixels that measure nothing: those stuck at one value, and a camera's codes for a fault."""

import numpy as np

from parcpm._readers.values.cells import is_marked
from parcpm._readers.values.faults import CODES
from parcpm._types import Array

_MOST_STUCK = 0.02
"""The largest share of pixels that may be stuck. If more never change, none is left out."""
_FEWEST_FRAMES = 5
_AROUND = np.array([(down, right) for down in (-1, 0, 1) for right in (-1, 0, 1) if down or right])
_VALUES_AT_ONCE = 2**20


def stuck_pixels(film: Array, left_out: Array) -> Array:
    """A mask of the few pixels that keep one value where a good pixel could not have.

    In a quiet, coarsely rounded film some good pixels keep their value by chance. So a pixel is
    stuck only if its neighbours move by several rounding steps and so seldom repeat a value that
    no pixel of the picture is likely to do so throughout, or if it lies far from them.
    """
    still = ~left_out
    for frame in film[1:]:
        still &= frame == film[0]
    if len(film) < _FEWEST_FRAMES or not 0 < still.sum() <= _MOST_STUCK * still.size:
        return np.zeros_like(still)
    moving = ~still & ~left_out
    some = film[:: max(1, len(film) // 20)][:-1], film[1 :: max(1, len(film) // 20)]
    repeats = np.mean([((a == b) & moving).sum() for a, b in zip(*some, strict=False)])
    share = repeats / max(moving.sum(), 1)
    places = np.argwhere(still)
    for part in np.array_split(places, 1 + len(places) * len(film) * 8 // _VALUES_AT_ONCE):
        still[tuple(part.T)] = _is_stuck(film, part, moving, float(share))
    return still


def _is_stuck(film: Array, places: Array, moving: Array, share: float) -> Array:
    """Whether each unchanging pixel at `places` is stuck, judged by its eight neighbours. `share`
    is how often a pixel of the whole picture repeats its value from frame to frame."""
    rows, columns = (
        np.clip(places[:, None, axis] + _AROUND[:, axis], 0, moving.shape[axis] - 1)
        for axis in (0, 1)
    )
    around = np.where(moving[rows, columns], film[:, rows, columns], np.nan)
    steps = np.abs(np.diff(around, axis=0))
    counts = (~np.isnan(steps)).sum(axis=(0, 2))
    repeating = np.maximum((steps == 0).sum(axis=(0, 2)) / np.maximum(counts, 1), share)
    rounding = np.fmin.reduce(np.where(steps > 0, steps, np.nan), axis=(0, 2))
    high, low = np.fmax.reduce(around), np.fmin.reduce(around)
    is_moving = (high - low > 2.5 * rounding[:, None]).sum(axis=1) > (high >= low).sum(axis=1) / 2
    is_unlikely = repeating ** (len(film) - 1) * moving.size < 1e-3
    highest, lowest = np.fmax.reduce(high, axis=1), np.fmin.reduce(low, axis=1)
    value, reach = film[0][tuple(places.T)], 5 * (highest - lowest + rounding)
    is_far = (value > highest + reach) | (value < lowest - reach)
    is_fine = repeating == 0
    return ((is_moving | is_fine) & is_unlikely) | is_far


def drop_fault_codes(frame: Array) -> int:
    """Set codes like -9999 to NaN where they lie far from the rest of a frame, and count them."""
    low, high = np.fmin.reduce(frame, axis=None), np.fmax.reduce(frame, axis=None)
    if not (high - low > 100 and is_marked(np.array([low, high]), CODES).any()):
        return 0
    coded = is_marked(frame, CODES)
    others = frame[~coded & ~np.isnan(frame)]
    if not others.size:
        return 0
    reach = np.abs(frame) / 2
    coded &= (frame < others.min() - reach) | (frame > others.max() + reach)
    frame[coded] = np.nan
    return int(coded.sum())
