"""One experiment's readings against a trajectory: polynomial in space, linear between stages."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parcpm._case.setup import Pixels, Readings, Sensors
from parcpm._parallel.collectives import add_up
from parcpm._solve.model import Model
from parcpm._solve.schedule import Schedule
from parcpm._spectral.grid import Grid
from parcpm._spectral.sampling import Lattice, Points, Sampler
from parcpm._types import Array, Comm

_CHUNK = 1 << 17
"""Readings worked on at a time."""
Change = Callable[[slice], Array]
"""Gives [time, place] for a chunk of the readings' times."""


def sampler_of(grid: Grid, layout: Sensors | Pixels) -> Sampler:
    return (Points if isinstance(layout, Sensors) else Lattice)(grid, layout.x, layout.y)


class Probe:
    """A trajectory's values at some places and times."""

    def __init__(self, sampler: Sampler, schedule: Schedule, t: Array) -> None:
        self.sampler, self.stages, times = sampler, schedule.stages + 1, schedule.t
        self.before = np.clip(np.searchsorted(times, t, "right") - 1, 0, len(times) - 2)
        later = np.clip((t - times[self.before]) / np.diff(times)[self.before], 0, 1)
        self.later = np.where(np.abs(later - np.round(later)) < 1e-9, np.round(later), later)
        """The weight of the stage after `before`."""
        rows = min(256, max(1, _CHUNK // sampler.size))
        self.chunks = [slice(first, first + rows) for first in range(0, len(t), rows)]

    def weights(self, chunk: slice) -> tuple[Array, Array]:
        """The stages that some times depend on, and [time, those stages]."""
        before, later = self.before[chunk], self.later[chunk, None]
        stages = np.union1d(before, before + 1)
        return stages, (1 - later) * (stages == before[:, None]) + later * (
            stages == before[:, None] + 1
        )

    def values(self, u: Array, chunk: slice) -> Array:
        stages, weights = self.weights(chunk)
        if len(weights) < len(stages):
            return self.sampler(np.tensordot(weights, u[stages], 1))
        return weights @ self.sampler(u[stages])

    def __call__(self, u: Array) -> Array:
        return np.concatenate([self.values(u, chunk) for chunk in self.chunks])

    def spread(self, values: Array, chunk: slice, out: Array) -> None:
        """Add the transpose of `values`."""
        stages, weights = self.weights(chunk)
        if len(weights) < len(stages):
            out[stages] += np.tensordot(weights.T, self.sampler.spread(values), 1)
        else:
            out[stages] += self.sampler.spread(weights.T @ values)


def probe_of(model: Model, layout: Sensors | Pixels, t: Array) -> Probe:
    """With the sensors or pixels where the model's constants put them."""
    return Probe(sampler_of(model.grid, layout.at(model.constants)), model.schedule, t)


@dataclass(frozen=True, eq=False)
class Mismatch:
    squares: float
    """The sum of ((model - reading) / noise)²."""
    raw_squares: float
    """The sum of (model - reading)²."""
    lagged: float
    """Like `squares`, but of each term times the next: in time, or for a film along its rows."""
    loads: Array
    """[stage, y, x]: the derivative of squares / 2 with respect to u."""


class Observation:
    """The misfit is exact. For JᵀJ the readings are condensed, to at most one row a stage and node.

    The rows of stage i are `space(alpha_i s_i + beta_i s_(i+1))`, where alpha and beta are the
    Cholesky factor of the tridiagonal normal matrix of the interpolation in time.
    """

    def __init__(
        self, probe: Probe, readings: Readings, noise: Array, condense: bool, comm: Comm
    ) -> None:
        self._comm = comm
        self._data = readings.values.reshape(len(readings.t), -1)
        places = self._data.shape[1]
        self._inverse_noise = np.broadcast_to(1 / noise, places)
        self.by_time, self.by_place = np.zeros(len(self._data), int), np.zeros(places, int)
        """How many readings there are."""
        for chunk in probe.chunks:
            present = ~np.isnan(self._data[chunk])
            self.by_time[chunk] = present.sum(axis=1)
            self.by_place += present.sum(axis=0)
        self.count = int(self.by_time.sum())
        self._gaps = self.count < self._data.size
        # A film's passing gaps enter JᵀJ by their averages in time and in space. Those of
        # sensors enter exactly, with a factor for each sensor.
        times = np.count_nonzero(self.by_time)
        regular = self.count == times * np.count_nonzero(self.by_place)
        self._separable = regular or not isinstance(probe.sampler, Points)
        self.place_weights = self._inverse_noise**2 * (
            self.by_place / times if self._separable else 1
        )
        self._use(probe, condense)

    def _use(self, probe: Probe, condense: bool) -> None:
        self.probe, self._condensed = probe, self._separable and condense
        self.alpha, self.beta = self._time_factor()
        self.observed = self.alpha.any(axis=1) | np.r_[False, self.beta[:-1].any(axis=1)]
        for name in ("space", "cost_of_rows"):
            vars(self).pop(name, None)

    def through(self, probe: Probe, condense: bool) -> "Observation":
        """The same readings against trajectories on another grid, or with other steps."""
        other = copy(self)
        other._use(probe, condense)
        return other

    def _time_factor(self) -> tuple[Array, Array]:
        probe = self.probe
        diagonal, upper = np.zeros((2, probe.stages, 1 if self._separable else len(self.by_place)))
        usual = self.by_time[self.by_time > 0].mean()
        for chunk in probe.chunks:
            present = (
                self.by_time[chunk, None] / usual
                if self._separable
                else ~np.isnan(self._data[chunk])
            )
            before, later = probe.before[chunk], probe.later[chunk, None]
            np.add.at(diagonal, before, present * (1 - later) ** 2)
            np.add.at(diagonal, before + 1, present * later**2)
            np.add.at(upper, before, present * later * (1 - later))
        alpha, beta = np.zeros_like(diagonal), np.zeros_like(upper)
        for stage in range(probe.stages):
            rest = diagonal[stage] - beta[stage - 1] ** 2
            alpha[stage] = np.sqrt(np.where(rest > 1e-13 * diagonal[stage], rest, 0))
            np.divide(upper[stage], alpha[stage], out=beta[stage], where=alpha[stage] > 0)
        return alpha, beta

    @cached_property
    def space(self) -> tuple[Callable[[Array], Array], Array]:
        """A map from fields to the rows of one stage, and the weights that they still lack."""
        if self._condensed:
            return self.probe.sampler.condensed(self.place_weights), np.ones(1)
        return self.probe.sampler, np.sqrt(self.place_weights)

    def _differences(self, u: Array) -> Iterator[tuple[slice, Array]]:
        """model - reading, 0 at gaps, for my share of the readings."""
        for chunk in self.probe.chunks[self._comm.rank :: self._comm.size]:
            difference = self.probe.values(u, chunk)
            difference -= self._data[chunk]
            if self._gaps:
                np.copyto(difference, 0, where=np.isnan(difference))
            yield chunk, difference

    def mismatch(self, u: Array) -> Mismatch:
        """Collective."""
        sums, loads = np.zeros(3), np.zeros_like(u)
        for chunk, difference in self._differences(u):
            sums[1] += np.vdot(difference, difference)
            difference *= self._inverse_noise
            sums[0] += np.vdot(difference, difference)
            series = difference if isinstance(self.probe.sampler, Points) else difference.ravel()
            sums[2] += np.vdot(series[1:], series[:-1])
            difference *= self._inverse_noise
            self.probe.spread(difference, chunk, loads)
        add_up(self._comm, loads)
        squares, raw_squares, lagged = self._comm.allreduce(sums).tolist()
        return Mismatch(squares, raw_squares, lagged, loads)

    def project(self, u: Array, changes: Sequence[Change], onto: Probe) -> tuple[Array, Array]:
        """For changes of the model's readings, scaled like F: their inner products with each other
        and, in a last column, with F; and the loads of each on a probe's trajectories, as in
        `Mismatch`. Collective."""
        products = np.zeros((len(changes), len(changes) + 1))
        loads = np.zeros((len(changes), onto.stages, *onto.sampler.grid.shape))
        for chunk, difference in self._differences(u):
            weights = self._inverse_noise * ~np.isnan(self._data[chunk])
            scaled = np.stack([*(change(chunk) for change in changes), difference]) * weights
            products += np.tensordot(scaled[:-1], scaled, ((1, 2), (1, 2)))
            for values, out in zip(scaled, loads, strict=False):
                onto.spread(values * weights, chunk, out)
        add_up(self._comm, products)
        add_up(self._comm, loads)
        return products, loads

    def profiles(self, u: Array) -> tuple[Array, Array]:
        """The misfit by time and by place; NaN where nothing was read. Collective."""
        by_time, by_place = np.zeros(len(self.by_time)), np.zeros(len(self.by_place))
        for chunk, difference in self._differences(u):
            squares = (difference * self._inverse_noise) ** 2
            by_time[chunk] = squares.sum(axis=1)
            by_place += squares.sum(axis=0)
        with np.errstate(invalid="ignore"):
            total = self._comm.allreduce
            return np.sqrt(total(by_time) / self.by_time), np.sqrt(total(by_place) / self.by_place)

    def weigh(self, s: Array) -> Array:
        """The loads that a change s[stage] of the trajectory adds: Oᵀ O s for the rows O."""
        sampler, loads = self.probe.sampler, np.zeros_like(s)
        for stage in np.flatnonzero(self.alpha.any(axis=1)):
            pair = slice(stage, stage + 1 + self.beta[stage].any())
            factors = np.stack([self.alpha[stage], self.beta[stage]])[: pair.stop - stage]
            row = (factors * sampler(s[pair])).sum(axis=0) * self.place_weights
            loads[pair] += sampler.spread(factors * row)
        return loads

    @property
    def span(self) -> float:
        """The readings' range over the least noise."""
        span = np.fmax.reduce(self._data, axis=None) - np.fmin.reduce(self._data, axis=None)
        return float(span * self._inverse_noise.max())

    @property
    def rows(self) -> int:
        """Of J, for sensors."""
        return int(np.count_nonzero(self.alpha * self.place_weights))

    @cached_property
    def cost_of_rows(self) -> float:
        """The number of columns that cost as much as J by rows. A row lives until its reading, and
        costs about twice a column, since each stage also projects it on the unknowns."""
        last = self.sensor_rows()[1]
        return 2 * float(1 + last.sum() / last.max(initial=1))

    def sensor_rows(self) -> tuple[Array, Array, Array]:
        """The first stage, the last stage and the sensor of each row, the latest rows first."""
        stage, sensor = np.nonzero(self.alpha * self.place_weights)
        last = stage + (self.beta[stage, sensor % self.beta.shape[1]] != 0)
        order = np.argsort(-last, kind="stable")
        return stage[order], last[order], sensor[order]
