"""How much of a residual is structure, which an error of the model leaves, and not noise.

Structure follows the model's temperatures or repeats with them. Or it exceeds the noise, and either
has few frequencies or far exceeds the scatter between neighbouring readings.
"""

from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from parcpm._review.residuals.correlation import SIGNIFICANT, Noise, cosines, spectra, surprise
from parcpm._review.residuals.regression import Evidence, Regression
from parcpm._types import Array

QUIETEST = 0.1
"""The least variance that noise is taken to have, relative to the stated. Readings that are far
better than that, as simulated ones are, leave a residual that is all structure and of no matter."""
_LEAST_RATIO = 3.0
"""That of what some shapes explain to what chance would. With many degrees of freedom, a smaller
excess is significant yet within the error of the noise's level."""
_MODES, _POOLED = 4, 8
"""The most shapes in time that are tested together, and a picture's blocks along each axis."""
_FEW = 12, 8
"""Noise that lasts for a twentieth of the run has half its power in so many of the slowest cosines,
and in about so many of the strongest."""
_FAR = 6.0
"""The residual over its neighbours' scatter, from which it is structure. A logger that smooths over
a few rows stays below that."""
_BESIDE_A_CAUSE = 1e-3
"""The factor on `QUIETEST` for what a suspect leaves, which a generous noise must not hide."""
_LINE, _BESIDE, _LINES = 8.0, 8, 24
"""A period of the model has the first times the median power of so many frequencies on each side;
and the most such frequencies."""


class Leftover:
    """For one experiment with `count` readings, whose digest may be of a `picture`."""

    def __init__(
        self, evidence: Evidence, picture: tuple[int, int] | None, count: int, tau: float
    ) -> None:
        self._evidence, self._picture, self._count, self._tau = evidence, picture, count, tau
        self._known: dict[Regression, float] = {}

    @cached_property
    def _shapes(self) -> list[Array]:
        """Sets of orthonormal shapes in time: the model's own, the slowest, and its periods."""
        model = self._evidence.whitened(self._evidence.shapes["gain"])
        model, times = model[:, :: 1 + model.shape[1] // 500], len(model)
        vectors, values, _ = np.linalg.svd(model, False)
        count, power = int(np.clip(times // 8, 1, _MODES)), (spectra(model) ** 2).sum(axis=1)
        beside = sliding_window_view(np.pad(power, _BESIDE, "edge"), 2 * _BESIDE + 1)
        lines = np.flatnonzero(power > _LINE * np.median(beside, axis=1) + 1)
        lines = lines[np.argsort(-power[lines] * lines**2)][: min(_LINES, times // 8)]
        sets = vectors[:, values > 1e-3 * values[0]].T[:count], cosines(times)[:count]
        periods = (cosines(times)[lines[:most]] for most in {min(count, len(lines)), len(lines)})
        return [each for each in (*sets, *periods) if len(each) and times > 3]

    def __call__(self, regression: Regression) -> float:
        """The squares of the structure that a regression leaves; 0 if there is no sign of any."""
        if regression not in self._known:
            least = QUIETEST * (_BESIDE_A_CAUSE if regression.suspects else 1)
            self._known[regression] = self._measured(regression.rest, regression.noise, least)
        return self._known[regression]

    def _measured(self, rest: Array, noise: Noise, least: float) -> float:
        evidence, read = self._evidence, self._evidence.weights > 0
        views = [(rest, read, evidence.order)]
        if picture := self._picture:
            weights = _pooled(evidence.weights, picture)
            pooled = _pooled(evidence.whitened(rest), picture) / np.sqrt(weights + 1e-300)
            views.append((pooled, weights > 0, np.arange(weights.shape[1])))
        along = max(
            (_along(shapes, least, *view) for shapes in self._shapes for view in views), default=0
        )
        white = max(1.0, noise.fastest)
        excess = (spectra(rest) ** 2).sum(axis=1) - white * read.mean(axis=0).sum()
        total, few = float(excess.sum()), [min(each, len(rest) // 8) for each in _FEW]
        narrow = max(excess[: few[0]].sum(), np.sort(excess)[::-1][: few[1]].sum()) > total / 2
        far = np.sum(rest**2) > _FAR**2 * np.sum(np.diff(rest, axis=0) ** 2) / 2 and len(rest) > 1
        exceeds = total > (self._tau**2 - 1) * white * self._count and noise.lasts
        return max(along, total) if along or (exceeds and (narrow or far)) else 0.0


def _pooled(values: Array, picture: tuple[int, int]) -> Array:
    values = values.reshape(-1, *picture)
    for axis, size in enumerate(picture, 1):
        values = np.add.reduceat(values, np.unique(np.arange(_POOLED) * size // _POOLED), axis)
    return values.reshape(len(values), -1)


def _along(shapes: Array, least: float, residual: Array, read: Array, order: Array) -> float:
    """The squares that some orthonormal shapes in time explain place by place, if significant."""
    pattern, present = shapes.T @ (shapes @ residual) * read, read.mean(axis=0)
    hidden = (spectra(shapes.T) ** 2).sum(axis=1)[:, None] * present
    noise = Noise(residual - pattern, read, order, hidden, residual[None][:0])
    explained, freedom = float(np.vdot(pattern, residual)), max(1.0, len(shapes) * present.sum())
    for level, count in ((noise.by_places(pattern), freedom), (noise.along(pattern), len(shapes))):
        ratio = explained / max(count, 1) / max(level.variance, least)
        if ratio < _LEAST_RATIO or surprise(ratio, count, level.freedom) < SIGNIFICANT:
            return 0.0
    return explained
