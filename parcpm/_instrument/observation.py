"""The misfit of one experiment's readings to a trajectory, and their rows of J."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from parcpm._heat.equation import Equation
from parcpm._instrument.elimination import Elimination, OfCamera, OfSensors
from parcpm._instrument.error_fit import ErrorFit, Weights
from parcpm._instrument.errors import Errors
from parcpm._instrument.probe import Change, Probe
from parcpm._parallel.collectives import add_up, share
from parcpm._parallel.node import summed
from parcpm._types import Array, Comm, Stages

NONE_DROPPED = np.zeros(0, int)
_CALIBRATED, _MOST_CALIBRATIONS = 1e-6, 30
"""The fit of an instrument's errors ends at this squared step, in standard errors, or after this
many steps."""
_LONGEST_MOVE, _REACH = 3.0, 0.03
"""A sensor's longest move in one step, and its move for a second difference; in deviations."""
_RIDGE = 1e-14
"""What is added to the diagonal of the normal matrix in time, relative to it: well above rounding,
so that solves with its factor are stable."""


@dataclass(frozen=True, eq=False)
class Mismatch:
    squares: float
    """The sum of ((model - reading) / noise)²."""
    raw_squares: float
    """The sum of (model - reading)²."""
    lagged: float
    """Like `squares`, but of each term times the next: in time, or for a film along its rows."""
    peak: float
    """The largest |model - reading| / noise."""
    loads: Array
    """The derivative of squares / 2 with respect to u, as `Probe.brief` has it."""


class Observation:
    """One experiment's readings and their weights. The misfit is exact; for JᵀJ the readings are
    condensed, to at most one row for each stage and node.

    The rows of stage i are `space(alpha_i s_i + beta_i s_(i+1))`, where alpha and beta are the
    Cholesky factor of the tridiagonal normal matrix of the interpolation in time.

    With an `error_fit`, all inner products are those that remain once the instrument's errors are
    fitted to each of their two sides. The readings that are `dropped`, as indices into the flat
    values, count as gaps. Making one is collective.
    """

    def __init__(
        self,
        probe: Probe,
        values: Array,
        noise: Array,
        condense: bool,
        comm: Comm,
        dropped: Array = NONE_DROPPED,
    ) -> None:
        self._comm, self.noise, self.dropped = comm, noise, dropped
        self.error_fit: ErrorFit | None = None
        self.uncalibrated: Observation | None = None
        """That from which this one is `calibrated`."""
        self.fitted = np.zeros(0)
        """The instrument's errors, in units of their deviations."""
        self.data = values.reshape(len(probe.t), -1)
        places = self.data.shape[1]
        self._inverse_noise = np.broadcast_to(1 / noise, places)
        self.by_time, self.by_place = np.zeros(len(self.data), int), np.zeros(places, int)
        """The number of readings at each time, and at each place."""
        self._chunks = probe.chunks[share(len(probe.chunks), comm)]
        """This rank's chunks of the readings' times."""
        for chunk in self._chunks:
            present = ~np.isnan(self._read(chunk))
            self.by_time[chunk] = present.sum(axis=1)
            self.by_place += present.sum(axis=0)
        for counts in (self.by_time, self.by_place):
            add_up(comm, counts)
        self.count = int(self.by_time.sum())
        self._gaps = self.count < self.data.size
        # A film's passing gaps enter JᵀJ by their averages in time and in space. Those of
        # sensors enter exactly, with a factor for each sensor.
        times = np.count_nonzero(self.by_time)
        regular = self.count == times * np.count_nonzero(self.by_place)
        self._separable, self._averaged = regular or probe.filmed, probe.filmed and not regular
        self.time_weights = self.by_time * (times / self.count)
        # A few dropped pixels must not cost a whole film the factor that separates in x and y.
        counts = self.by_place + np.bincount(dropped % places, minlength=places) * probe.filmed
        self.place_weights = self._inverse_noise**2 * (counts / times if self._separable else 1)
        self._use(probe, condense)

    def _read(self, chunk: slice) -> Array:
        """Some times' readings, with NaN at gaps."""
        values = self.data[chunk]
        own = self.dropped - chunk.start * values.shape[1]
        if len(own := own[(own >= 0) & (own < values.size)]):
            values = values.copy()
            values.flat[own] = np.nan
        return values

    def of_places(self, places: Array) -> Array:
        """[time, place]: the readings of some places."""
        return np.concatenate([self._read(chunk)[:, places] for chunk in self.probe.chunks])

    def with_none_dropped(self) -> "Observation":
        """A copy whose `difference` and `weights` have all the readings."""
        other = copy(self)
        other.dropped = NONE_DROPPED
        return other

    def _use(self, probe: Probe, condense: bool) -> None:
        self.probe, self._condensed = probe, self._separable and condense
        self.alpha, self.beta = self._time_factor()
        self.observed = self.alpha.any(axis=1) | np.r_[False, self.beta[:-1].any(axis=1)]
        self.row_weights = self.place_weights * probe.gain**2
        for name in ("space", "cost_of_rows", "elimination"):
            vars(self).pop(name, None)

    def through(self, equation: Equation, condense: bool) -> "Observation":
        """The same readings against trajectories on another grid, or with other steps."""
        other = copy(self)
        other._use(self.probe.on(equation), condense)
        return other

    def _weights(self, averaged: bool) -> Weights:
        squares = self._inverse_noise**2

        def at(chunk: slice) -> Array:
            if averaged:
                return self.time_weights[chunk, None] * self.place_weights
            if not self._gaps:
                return np.broadcast_to(squares, self.data[chunk].shape)
            return squares * ~np.isnan(self._read(chunk))

        return Weights(at, self._chunks, self._comm)

    def with_errors(self, errors: Errors, u: Stages, ridge: float) -> "Observation":
        """A copy with an `error_fit` linearised about the present calibration. Collective."""
        other, shapes = copy(self), {term: self.probe.shape(term, u) for term in errors.deviations}
        other.error_fit = ErrorFit(errors, shapes, self._weights(self._averaged), ridge)
        return other

    def calibrated(
        self, errors: Errors, u: Stages, ridge: float, near: Array | None
    ) -> "Observation":
        """A copy with the errors a that minimise |F|² + ridge |a|², by Newton's method. Minima may
        be several, so it starts from the displacements `near` of another fit. Collective."""
        other, weights, comm = copy(self), self._weights(False), self._comm
        a, moves = errors.start(self.probe, near), errors.moves
        other.probe = self.probe.calibrated(errors.calibration(a))
        for _ in range(_MOST_CALIBRATIONS):
            shapes = {term: other.probe.shape(term, u) for term in errors.deviations}
            other.error_fit = ErrorFit(errors, shapes, weights, ridge, partial(other.difference, u))
            gradient = other.error_fit.given + ridge * a
            stiffened = other.error_fit.stiffened(other._stiffness(errors, u))
            step = comm.bcast(-stiffened.solve(gradient[None])[0])
            left = comm.bcast(-gradient @ step / ridge)
            step *= _LONGEST_MOVE / np.abs(step[moves]).max(initial=_LONGEST_MOVE)
            other.probe = self.probe.calibrated(errors.calibration(a := a + step))
            if left < _CALIBRATED or not (moves.any() or self._averaged):
                break
        other.fitted, other.uncalibrated = a, self
        other._use(other.probe, self._condensed)
        return other.with_errors(errors, u, ridge) if self._averaged or moves.any() else other

    def _stiffness(self, errors: Errors, u: Stages) -> Array:
        """What the curvature of u adds to the second derivative of |F|² / 2 in each sensor's moves,
        if that is positive. It dominates where u is level. Collective."""
        sums, weights = np.zeros(errors.size), self.weights
        terms = [term for term in self.probe.directions if term in errors.own]
        bends = {t: self.probe.bend(t, u, _REACH * errors.deviations[t]) for t in terms}
        for chunk in weights.chunks if terms else ():
            weighted = weights.at(chunk) * self.difference(u, chunk)
            for term, bend in bends.items():
                sums[errors.slices[term]] += (weighted * bend(chunk)).sum(axis=0)
        if terms:
            weights.add_up(sums)
        return np.maximum(sums, 0) * (2 / _REACH**2)

    @cached_property
    def elimination(self) -> Elimination | None:
        """What takes the instrument's errors out of JᵀJ, if it has any. Collective."""
        if self.error_fit and self.probe.filmed:
            return OfCamera(self.error_fit, self.probe.brief, self.time_weights, self.place_weights)
        return OfSensors(self.error_fit, self.probe) if self.error_fit else None

    def _time_factor(self) -> tuple[Array, Array]:
        """alpha and beta. The matrix is singular if there are fewer readings than stages, and
        rounding then grows from step to step. So what each step leaves to the next is kept
        positive. A stage gets no row for what is little more than the `_RIDGE`."""
        probe, width = self.probe, 1 if self._separable else len(self.by_place)
        starts, mixed, ends = np.zeros((3, probe.stages, width))  # the 2 x 2 matrix of each step
        for chunk in probe.chunks:
            present = (
                self.time_weights[chunk, None] if self._separable else ~np.isnan(self._read(chunk))
            )
            before, later = probe.before[chunk], probe.later[chunk, None]
            np.add.at(starts, before, present * (1 - later) ** 2)
            np.add.at(mixed, before, present * later * (1 - later))
            np.add.at(ends, before, present * later**2)
        (alpha, beta), left = np.zeros((2, *starts.shape)), np.zeros(width)
        for stage, (start, end) in enumerate(zip(starts, ends, strict=True)):
            needed = (start > 0) | (left > 1000 * _RIDGE * ends[stage - 1])
            np.sqrt(left + start, out=alpha[stage], where=needed)
            np.divide(mixed[stage], alpha[stage], out=beta[stage], where=needed)
            left = np.maximum(end - beta[stage] ** 2, 0) + _RIDGE * end
        return alpha, beta

    @cached_property
    def space(self) -> tuple[Callable[[Array], Array], Array]:
        """A map from fields, as `Probe.brief` has them, to the rows of one stage; and the weights
        that those still lack."""
        sampler = self.probe.brief.sampler
        if self._condensed:
            return sampler.condensed(self.row_weights), np.ones(1)
        return sampler, np.sqrt(self.row_weights)

    def difference(self, u: Stages, chunk: slice) -> Array:
        """model - reading, and 0 at gaps."""
        difference = self.probe.readings(u, chunk)
        difference -= self._read(chunk)
        if self._gaps:
            np.copyto(difference, 0, where=np.isnan(difference))
        return difference

    def _differences(self, u: Stages) -> Iterator[tuple[slice, Array]]:
        """Each chunk of this rank's share of the readings, with its model - reading."""
        return ((chunk, self.difference(u, chunk)) for chunk in self.weights.chunks)

    @property
    def weights(self) -> Weights:
        """1 / noise² of each reading."""
        return self._weights(False)

    def mismatch(self, u: Stages) -> Mismatch:
        """The sums of the residuals of a trajectory, and their adjoint loads. Collective."""
        brief = self.probe.brief
        sums, loads, peak = np.zeros(3), np.zeros(brief.series), 0.0
        for chunk, difference in self._differences(u):
            sums[1] += np.vdot(difference, difference)
            difference *= self._inverse_noise
            sums[0] += np.vdot(difference, difference)
            peak = max(peak, difference.max(), -difference.min())
            series = difference.ravel() if self.probe.filmed else difference
            sums[2] += np.vdot(series[1:], series[:-1])
            difference *= self._inverse_noise
            brief.spread(difference, chunk, loads)
        loads = self.weights.summed(brief, loads)
        squares, raw_squares, lagged = self._comm.allreduce(sums).tolist()
        return Mismatch(squares, raw_squares, lagged, float(max(self._comm.allgather(peak))), loads)

    def project(self, u: Stages, changes: Sequence[Change], onto: Probe) -> tuple[Array, Array]:
        """For changes of the model's readings, scaled like F: their inner products with each other
        and, in a last column, with F; and the loads of each on a probe's trajectories, as in
        `Mismatch`. Collective."""
        products, onto = np.zeros((len(changes), len(changes) + 1)), onto.brief
        loads = np.zeros((len(changes), *onto.series))

        def stacked(chunk: slice) -> Array:
            return np.stack([change(chunk) for change in changes])

        error_fit, weights = self.error_fit, (self.error_fit or self).weights
        fitted = error_fit.fitted(stacked, len(changes)) if error_fit else np.zeros(0)
        for chunk, difference in self._differences(u):
            values = stacked(chunk)
            rests = error_fit.subtract(values, fitted, chunk) if error_fit else values
            rests = rests * weights.at(chunk)
            products[:, :-1] += np.tensordot(values, rests, ((1, 2), (1, 2)))
            products[:, -1] += np.tensordot(values, difference * self._inverse_noise**2, 2)
            for rest, out in zip(rests, loads, strict=True):
                onto.spread(rest, chunk, out)
        add_up(self._comm, products)
        return products, weights.summed(onto, loads)

    def profiles(self, u: Stages) -> tuple[Array, Array]:
        """The misfit by time and by place; NaN where nothing was read. Collective."""
        by_time, by_place = np.zeros(len(self.by_time)), np.zeros(len(self.by_place))
        for chunk, difference in self._differences(u):
            squares = (difference * self._inverse_noise) ** 2
            by_time[chunk] = squares.sum(axis=1)
            by_place += squares.sum(axis=0)
        with np.errstate(invalid="ignore"):
            total = self._comm.allreduce
            return np.sqrt(total(by_time) / self.by_time), np.sqrt(total(by_place) / self.by_place)

    def weigh(self, s: Array, comm: Comm) -> Array:
        """The loads that a change s[stage] of the trajectory adds: Oᵀ O s for the rows O. Both
        are as `Probe.brief` has them. Collective over the ranks that have s."""
        sampler, loads, mine = self.probe.brief.sampler, np.zeros(s.shape), share(len(s), comm)
        for stage in mine.start + np.flatnonzero(self.alpha[mine].any(axis=1)):
            pair = slice(stage, stage + 1 + self.beta[stage].any())
            factors = np.stack([self.alpha[stage], self.beta[stage]])[: pair.stop - stage]
            row = (factors * sampler(s[pair])).sum(axis=0) * self.row_weights
            loads[pair] += sampler.spread(factors * row)
        if elimination := self.elimination:
            trace = np.zeros((1, elimination.size))
            for stage in (mine.start + np.flatnonzero(self.observed[mine])).tolist():
                elimination.add(trace, stage, s[None, stage])
            add_up(comm, trace)
            if mine.start < mine.stop:
                loads[mine] -= elimination.spread(elimination.dual(trace)[0], mine)
        return summed(comm, loads, slice(mine.start, mine.stop + 1))

    @property
    def span(self) -> float:
        """The readings' range over the least noise. Collective."""
        ends = [f.reduce(self._read(c), None) for c in self._chunks for f in (np.fmin, np.fmax)]
        ends = np.concatenate(self._comm.allgather(ends))
        return float((np.nanmax(ends) - np.nanmin(ends)) * self._inverse_noise.max())

    @property
    def rows(self) -> int:
        """The number of rows of J, for sensors."""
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

    def as_rows(self, factors: Array) -> Array:
        """Turn factors[..., stage, sensor] on the sensors' values into the equivalent factors on
        the rows of J, which have the same indices."""
        rows, root = np.zeros_like(factors), np.sqrt(self.row_weights)
        for stage, alpha in enumerate(self.alpha):
            rest = factors[..., stage, :] - self.beta[stage - 1] * root * rows[..., stage - 1, :]
            np.divide(rest, alpha * root, out=rows[..., stage, :], where=alpha * root > 0)
        return rows
