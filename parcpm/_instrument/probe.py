"""What sensors or pixels read of a trajectory: polynomial in space, linear between stages."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from math import prod

import numpy as np

from parcpm._case.setup import Pixels, Sensors
from parcpm._heat.equation import Equation
from parcpm._march.trajectory import recorded
from parcpm._space.grid import Grid
from parcpm._space.sampling import Lattice, OnFace, Points, Reader, Sampler
from parcpm._space.tensor import LETTERS
from parcpm._types import Array, Scalars, Stages

_CHUNK, _AT_A_TIME = 1 << 17, 1 << 20
"""The numbers of readings, and of temperatures, that are worked on at a time."""
Change = Callable[[slice], Array]
"""Gives [time, place] for a chunk of the readings' times."""


def sampler_of(grid: Grid, layout: Sensors | Pixels, along: str = "") -> Sampler:
    if isinstance(layout, Sensors):
        return Points(grid, layout.places, along)
    if layout.face:
        return OnFace(grid, layout.face, layout.places, along)
    return Lattice(grid, layout.places, along)


@dataclass(frozen=True, eq=False)
class Calibration:
    """An instrument's errors. It reads

    reference + (1 + gain) (u(place + (x, y, z)) - reference) + offset + drift t / end + flicker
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
        self.sampler = sampler_of(self.equation.grid, self.placed)
        self.gain: Scalars = 1 + calibration["gain"]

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
        return self.sampler.halves()[0]

    @property
    def brief(self) -> "Probe":
        """The probe for what the `reader` keeps; this probe if there is none."""
        if not self.reader:
            return self
        other = copy(self)
        other.sampler = self.sampler.halves()[1]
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

    def _sampled(self, sampler: Sampler, u: Stages, chunk: slice) -> Array:
        sampler, u = recorded(sampler, u)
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
            slopes = sampler_of(self.equation.grid, self.placed, term)
            return lambda chunk: self.gain * self._sampled(slopes, u, chunk)
        return self._elapsed if term == "drift" else lambda chunk: np.ones((1, 1))

    def bend(self, term: str, u: Stages, reach: Array) -> Change:
        """The mean change of the readings when each place moves by ±`reach` along an axis."""
        errors = self.calibration
        ways = [
            self.calibrated(replace(errors, terms={**errors.terms, term: errors[term] + move}))
            for move in (reach, -reach)
        ]
        return lambda chunk: sum(way.values(u, chunk) for way in ways) / 2 - self.values(u, chunk)

    def spread(self, values: Array, chunk: slice, out: Array) -> None:
        """Apply the transpose of the method `values`, and add the result to `out`."""
        stages, weights = self.weights(chunk)
        if "gain" in self.calibration.terms:
            values = values * self.gain
        if len(weights) < len(stages):
            out[stages] += np.tensordot(weights.T, self.sampler.spread(values), 1)
        else:
            out[stages] += self.sampler.spread(weights.T @ values)
