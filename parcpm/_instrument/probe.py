"""What sensors or pixels read of a trajectory: polynomial in space, linear between stages."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from itertools import chain
from math import prod
from weakref import ref

import numpy as np

from parcpm._case.geometry import Pixels, Sensors, values_of
from parcpm._heat.equation import Equation
from parcpm._march.lag import Lag
from parcpm._march.trajectory import recorded
from parcpm._space.sampling import AtSensors, Reader, Sampled, Sampler
from parcpm._space.tensor import LETTERS
from parcpm._types import Array, Scalars, Stages

_CHUNK, _AT_A_TIME = 1 << 17, 1 << 20
"""The numbers of readings, and of temperatures, that are worked on at a time."""
_OF_A_STEP = 1e-4
"""The change of a lag for a central difference, relative to a mean step."""
Change = Callable[[slice], Array]
"""Gives [time, place] for a chunk of the readings' times."""


@dataclass(frozen=True, eq=False)
class Calibration:
    """An instrument's errors. It reads

    reference + (1 + gain) (u(place + (x, y, z)) - reference) + offset + drift t / end + flicker

    where u lags by `lag` more than the case states.
    """

    terms: Mapping[str, Array] = field(default_factory=dict)
    """The formula's terms by name: a value for each place or for all; `flicker` for each time."""
    reference: float = 0.0

    def __getitem__(self, term: str) -> Scalars:
        return self.terms.get(term, 0.0)


EXACT = Calibration()


class Probe:
    """Maps a trajectory to readings, at the places that the model's constants and the calibration
    give. Of the model it uses only the nodes, the steps and those constants."""

    def __init__(
        self,
        equation: Equation,
        layout: Sensors | Pixels,
        t: Array,
        calibration: Calibration = EXACT,
    ) -> None:
        self.equation, self.layout, self.t, times = equation, layout, t, equation.schedule.t
        self.stages = len(times)
        self._weights: dict[int, tuple[Array, Array]] = {}
        self._place(calibration)
        self.before = np.clip(np.searchsorted(times, t, "right") - 1, 0, len(times) - 2)
        later = np.clip((t - times[self.before]) / np.diff(times)[self.before], 0, 1)
        self.later = np.where(np.abs(later - np.round(later)) < 1e-9, np.round(later), later)
        """The weight of the stage after `before`."""
        rows = min(256, max(1, _CHUNK // self.sampler.size))
        self.chunks = [slice(first, first + rows) for first in range(0, len(t), rows)]

    def _place(self, calibration: Calibration) -> None:
        self.calibration, placed = calibration, self.layout.at(self.equation.constants)
        self.placed = placed.placed(
            map(np.add, placed.places, map(calibration.__getitem__, LETTERS))
        )
        self.sampler = self.placed.sampler(self.equation.grid, self.equation.constants)
        self.gain: Scalars = 1 + calibration["gain"]
        self.lag: Lag | None = None
        self._felt: dict[object, tuple[ref, Array]] = {}
        if (stated := self.layout.response.lag) or "lag" in calibration.terms:
            lags = values_of(stated, self.equation.constants) if stated else np.zeros(1)
            self.lag = Lag.of(self.equation.schedule, lags + calibration["lag"])

    def _halves(self, sampler: Sampler) -> tuple[Reader | None, Sampler]:
        """`Sampler.halves`. The lag comes between them, and each sensor may have its own."""
        if self.lag and isinstance(sampler, AtSensors) and not self.filmed:
            return sampler, Sampled(sampler.grid, sampler.size)
        return sampler.halves()

    def calibrated(self, calibration: Calibration) -> "Probe":
        other = copy(self)
        other._place(calibration)
        return other

    @property
    def filmed(self) -> bool:
        return isinstance(self.layout, Pixels)

    @property
    def reader(self) -> Reader | None:
        """The sensors if they are fewer than the nodes, or a block's face. A change of u, or a
        load, is then kept there alone."""
        return self._halves(self.sampler)[0]

    @property
    def brief(self) -> "Probe":
        """The probe for what the `reader` keeps, after the `lag`."""
        if not (self.reader or self.lag):
            return self
        other = copy(self)
        other.sampler, other.lag = self._halves(self.sampler)[1], None
        return other

    @property
    def directions(self) -> str:
        """Those in which a sensor or a picture can be misplaced."""
        return LETTERS[: min(len(self.equation.grid.axes), len(self.layout.places))]

    @property
    def series(self) -> tuple[int, ...]:
        """The shape of the array of stages that this probe takes."""
        return self.stages, *self.sampler.takes

    def on(self, equation: Equation) -> "Probe":
        return Probe(equation, self.layout, self.t, self.calibration)

    def weights(self, chunk: slice) -> tuple[Array, Array]:
        """The stages that one of the `chunks` depends on, and [time, those stages]."""
        if chunk.start not in self._weights:
            before, later = self.before[chunk, None], self.later[chunk, None]
            stages = np.union1d(before, before + 1)
            weights = (1 - later) * (stages == before) + later * (stages == before + 1)
            self._weights[chunk.start] = stages, weights
        return self._weights[chunk.start]

    def _lagged(self, sampler: Sampler, u: Stages) -> tuple[Sampler, Stages]:
        """A sampler and stages that have the lag in them. Those are kept for the other chunks."""
        if not self.lag:
            return sampler, u
        reader, rest = self._halves(sampler)
        if (key := reader and reader.key) not in self._felt or self._felt[key][0]() is not u:
            step, felt = max(1, _AT_A_TIME // prod(u.shape[1:])), np.empty((len(u), *rest.takes))
            pieces = (u[first : first + step] for first in range(0, len(u), step))
            series = chain.from_iterable(map(reader, pieces) if reader else pieces)
            for stage, values in enumerate(self.lag.felt(series)):
                felt[stage] = values
            self._felt[key] = ref(u), felt
        return rest, self._felt[key][1]

    def _sampled(self, sampler: Sampler, u: Stages, chunk: slice) -> Array:
        sampler, u = self._lagged(*recorded(sampler, u))
        (stages, weights), step = self.weights(chunk), max(2, _AT_A_TIME // prod(u.shape[1:]))
        if len(weights) < len(stages) <= step:
            return sampler(np.tensordot(weights, u[stages], 1))
        values = [sampler(u[stages[first : first + step]]) for first in range(0, len(stages), step)]
        return weights @ (np.concatenate(values) if len(values) > 1 else values[0])

    def values(self, u: Stages, chunk: slice) -> Array:
        """The part of the readings that is linear in u."""
        values = self._sampled(self.sampler, u, chunk)
        if "gain" in self.calibration.terms:
            values *= self.gain
        return values

    def readings(self, u: Stages, chunk: slice) -> Array:
        values, errors = self.values(u, chunk), self.calibration
        if errors.terms:
            values += errors["offset"] - errors["gain"] * errors.reference
        if "drift" in errors.terms:
            values += errors["drift"] * self._elapsed(chunk)
        if "flicker" in errors.terms:
            values += errors.terms["flicker"][chunk, None]
        return values

    def _elapsed(self, chunk: slice) -> Array:
        return self.t[chunk, None] / self.equation.schedule.t[-1]

    def __call__(self, u: Stages) -> Array:
        return np.concatenate([self.readings(u, chunk) for chunk in self.chunks])

    def shape(self, term: str, u: Stages) -> Change:
        """The derivative of the readings with respect to a term of the calibration. It may lack
        an axis along which it is constant."""
        if term == "gain":
            return lambda chunk: self._sampled(self.sampler, u, chunk) - self.calibration.reference
        if term in self.directions:
            slopes = self.placed.sampler(self.equation.grid, self.equation.constants, term)
            return lambda chunk: self.gain * self._sampled(slopes, u, chunk)
        if term == "lag":
            step = _OF_A_STEP * self.equation.schedule.end / self.stages
            more, less = self._either_way(term, np.array(step))
            return lambda chunk: (more.values(u, chunk) - less.values(u, chunk)) / (2 * step)
        return self._elapsed if term == "drift" else lambda chunk: np.ones((1, 1))

    def _either_way(self, term: str, reach: Array) -> list["Probe"]:
        errors = self.calibration
        return [
            self.calibrated(replace(errors, terms={**errors.terms, term: errors[term] + move}))
            for move in (reach, -reach)
        ]

    def bend(self, term: str, u: Stages, reach: Array) -> Change:
        """The mean change of the readings when each place moves by ±`reach` along an axis."""
        ways = self._either_way(term, reach)
        return lambda chunk: sum(way.values(u, chunk) for way in ways) / 2 - self.values(u, chunk)

    def spread(self, values: Array, chunk: slice, out: Array) -> None:
        """Apply the transpose of a `brief` probe's `values`, and add the result to `out`."""
        stages, weights = self.weights(chunk)
        if "gain" in self.calibration.terms:
            values = values * self.gain
        if len(weights) < len(stages):
            out[stages] += np.tensordot(weights.T, self.sampler.spread(values), 1)
        else:
            out[stages] += self.sampler.spread(weights.T @ values)
