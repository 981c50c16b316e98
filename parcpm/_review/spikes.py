"""Readings that leave the smooth course of their neighbours in time, and come back to it.

They are left out before an unknown history is fitted, which would bend to explain them.
"""

import numpy as np

from parcpm._case.geometry import Sensors
from parcpm._case.setup import Experiment
from parcpm._review.residuals.outliers import LONGEST_RUN, limit_of
from parcpm._types import Array

_BESIDE, _SMOOTH = 4, 2.0
"""The neighbours on each side, and how far they may scatter about a parabola, over the noise."""
_MOST_TRIED = 100_000


def spikes_of(experiment: Experiment) -> Array:
    """Those of sensors, as indices into the flat readings."""
    readings, noise = experiment.readings, experiment.noise
    assert readings is not None and noise is not None
    if not isinstance(experiment.layout, Sensors) or len(readings.t) <= 2 * _BESIDE:
        return np.zeros(0, int)
    t, values, limit = readings.t, readings.values / noise, limit_of(readings.values.size)
    bends = np.nan_to_num(np.abs(np.diff(values, 2, axis=0)))
    scatter = np.maximum(1, np.median(bends, axis=0) / (0.6745 * 6**0.5))
    # A spike bends the curve at the reading before it, by its own size.
    before, sensors = (each[:_MOST_TRIED] for each in np.nonzero(bends > limit / 2 * scatter))
    found = []
    for length in range(1, LONGEST_RUN + 1):
        rows = before[:, None] + 2 + np.arange(-_BESIDE, length + _BESIDE)
        inside = (rows[:, 0] >= 0) & (rows[:, -1] < len(t))
        rows, own = rows[inside], sensors[inside, None]
        run = slice(_BESIDE, _BESIDE + length)
        stand_out = _stands_out(t[rows], values[rows, own] / scatter[own], run, limit)
        found.append((rows[:, run] * values.shape[1] + own)[stand_out])
    return np.unique(np.concatenate(found, axis=None))


def _stands_out(t: Array, values: Array, run: slice, limit: float) -> Array:
    """For each row: whether all its values but a run lie on a parabola, and all of that run off."""
    times = (t - t[:, run.start, None]) / np.maximum(t[:, -1:] - t[:, :1], 1e-300)
    powers = times[..., None] ** np.arange(3)
    solved = np.linalg.pinv(np.delete(powers, run, 1)) @ np.delete(values, run, 1)[..., None]
    residuals = values - (powers @ solved)[..., 0]
    smooth = (np.delete(residuals, run, 1) ** 2).sum(axis=1) < _SMOOTH**2 * (2 * _BESIDE - 3)
    return smooth & (np.abs(residuals[:, run]) > _SMOOTH * limit).all(axis=1)
