"""An experiment's readings, averaged into an array that is small enough to work on whole."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from parcpm._case.geometry import Pixels
from parcpm._instrument.errors import Errors
from parcpm._instrument.observation import Observation
from parcpm._instrument.probe import Calibration, Change, Probe
from parcpm._inverse.problem import Fit
from parcpm._space.grid import Axis
from parcpm._types import Array

_BINS_A_DEGREE = 4
"""The blocks of pixels for each degree of a panel along an axis, for a film with more pixels."""
_VALUES, _TIMES = 250_000, (12, 1024)
"""The number of values that a digest aims at, and the limits on its number of times."""


def _bins(axis: Axis, centres: Array, placed: Array) -> tuple[Array, Array]:
    """The first pixel and the middle of each block of some `centres`, which are `placed` somewhere
    along an axis. Blocks narrow at a panel's ends."""
    edges = replace(axis, degrees=tuple(_BINS_A_DEGREE * n for n in axis.degrees)).nodes
    starts = np.flatnonzero(np.diff(np.searchsorted(edges, placed), prepend=-1))
    return starts, np.add.reduceat(centres, starts) / np.diff(starts, append=len(centres))


class Digest:
    """Averages an experiment's readings over runs of times and over blocks of pixels, into arrays
    [time, place]. All methods are collective."""

    def __init__(self, fit: Fit, number: int) -> None:
        self.number, self.equation = number, fit.equations[number]
        self.whole, self.u = fit.observations[number], fit.trajectories[number]
        self.blocks = self.whole
        """The observation with a large film's pixels joined into blocks, with the same weights and
        no data. That serves for changes of the model, which are polynomials."""
        self._join: Callable[[Array], Array] = lambda values: values
        if isinstance(layout := self.whole.probe.layout, Pixels):
            self._divide(fit, layout)
        times = len(self.whole.by_time)
        self._run = -(-times // int(np.clip(_VALUES // len(self.blocks.by_place), *_TIMES)))
        self._starts = np.arange(0, times, self._run)
        self.averages = self._run > 1 or self.blocks is not self.whole

    def _divide(self, fit: Fit, layout: Pixels) -> None:
        whole, probe = self.whole, self.whole.probe
        grid, placed = probe.brief.sampler.grid, layout.at(probe.equation.constants)
        across, up = map(np.abs, placed.from_centre) if layout.centre else placed.places
        columns, x = _bins(grid.axes[0], layout.x, across)
        rows, y = np.zeros(1, int), layout.y.mean(keepdims=True)  # all rows show a rod alike
        if "y" in grid.space or layout.centre:
            rows, y = _bins(grid.axes[-1], layout.y, up)
        if 2 * len(x) * len(y) > len(whole.by_place):
            return

        def join(values: Array) -> Array:
            pictures = values.reshape(-1, len(layout.y), len(layout.x))
            sums = np.add.reduceat(np.add.reduceat(pictures, columns, axis=2), rows, axis=1)
            return sums.reshape(*values.shape[:-1], -1)

        weights, self._join = join(whole.place_weights), join
        values = np.where((whole.by_time > 0)[:, None] & (weights > 0), 0.0, np.nan)
        noise, errors = np.where(weights > 0, weights, 1) ** -0.5, probe.calibration
        kept = {
            term: errors.terms[term] for term in ("gain", "x", "y", "lag") if term in errors.terms
        }
        calibration = Calibration(kept, errors.reference)
        probe = Probe(probe.equation, replace(layout, x=x, y=y), probe.t, calibration)
        self.blocks = Observation(probe, values, noise, False, fit.plate.job.comm)
        if error_fit := whole.error_fit:
            joined = error_fit.errors.of_means(np.ones(len(values)), self._pixels)
            self.blocks = self.blocks.with_errors(joined, self.u, error_fit.ridge)

    @property
    def _pixels(self) -> Array:
        """The number of pixels with readings in each block, and at least 1."""
        return np.maximum(1, self._join(1.0 * (self.whole.by_place > 0)))

    def errors(self, errors: Errors) -> Errors:
        return errors.of_means(np.diff(self._starts, append=errors.times), self._pixels)

    def _sums(self, observation: Observation, change: Change) -> Array:
        weights, times = observation.weights, np.arange(len(observation.by_time)) // self._run
        sums = np.zeros((len(self._starts), len(self.blocks.by_place)))
        for chunk in weights.chunks:
            values = weights.at(chunk) * change(chunk)
            values = self._join(values) if observation is self.whole else values
            rows, starts = np.unique(times[chunk], return_index=True)
            sums[rows] += values if self._run == 1 else np.add.reduceat(values, starts)
        weights.add_up(sums)
        return sums

    @cached_property
    def weights(self) -> Array:
        """1 / the variance of each mean, by the stated noise."""
        return self._sums(self.whole, lambda chunk: np.ones(1))

    @cached_property
    def _block_weights(self) -> Array:
        if self.blocks is self.whole:
            return self.weights
        return self._sums(self.blocks, lambda chunk: np.ones(1))

    def __call__(self, change: Change) -> Array:
        """The digest's means of a change of the readings that is given on `blocks`."""
        return self._sums(self.blocks, change) / np.maximum(self._block_weights, 1e-300)

    def as_change(self, means: Array) -> Change:
        """A change on `blocks` that has these means."""
        rows = np.arange(len(self.whole.by_time)) // self._run
        return lambda chunk: means[rows[chunk]]

    def _uncalibrated(self, chunk: slice) -> Array:
        """model - reading, with the instrument's errors put back in."""
        whole = self.whole
        difference = whole.difference(self.u, chunk)
        if whole.error_fit:
            return whole.error_fit.subtract(difference[None], whole.fitted[None], chunk)[0]
        return difference

    def residual(self) -> Array:
        """reading - model, with the instrument's errors in it."""
        return -self._sums(self.whole, self._uncalibrated) / np.maximum(self.weights, 1e-300)

    def averaged_out(self) -> dict[str, tuple[float, float]]:
        """What the means hide of a camera's fixed pattern and of its flicker: the squares of the
        residual, and the variance."""
        if not (self.averages and self.whole.probe.filmed):
            return {}
        weights = self.whole.weights
        by_place, by_time = (
            np.zeros((2, len(n))) for n in (self.whole.by_place, self.whole.by_time)
        )
        for chunk in weights.chunks:
            sums = np.stack([w := weights.at(chunk), w * self._uncalibrated(chunk)])
            by_place += sums.sum(axis=1)
            by_time[:, chunk] = sums.sum(axis=2)
        hidden = {}
        in_runs = partial(np.add.reduceat, indices=self._starts, axis=1)
        for term, fine, join in (("offset", by_place, self._join), ("flicker", by_time, in_runs)):
            weights.add_up(fine)
            fitted, in_means = (np.sum(s**2 / (w + 1e-300)) for w, s in (fine, join(fine)))
            squares = max(0.0, float(fitted - in_means))
            hidden[term] = squares, squares / fine[0].sum()
        return hidden
