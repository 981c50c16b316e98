"""The range of a coordinate or of the time. Only a tube's radius starts elsewhere than at 0."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from parcpm._types import Array

APART = 1e-9
"""The distance below which two places are one, relative to the length of their range."""


class Range(NamedTuple):
    start: float
    stop: float

    @property
    def length(self) -> float:
        return self.stop - self.start

    def at(self, fractions: ArrayLike) -> Array:
        return self.start + self.length * np.asarray(fractions)

    def fractions(self, places: ArrayLike) -> Array:
        return (np.asarray(places) - self.start) / self.length

    def evenly(self, count: int) -> Array:
        return np.linspace(self.start, self.stop, count)

    def within(self, places: Array, apart: float = APART) -> Array:
        """The places that lie strictly inside, sorted and without near repeats."""
        places = np.sort(places[np.abs(self.fractions(places) - 0.5) < 0.5 - apart])
        return places[np.diff(places, prepend=self.start) > apart * self.length]

    def cut_at(self, places: Array, apart: float = APART) -> Array:
        """Its ends, and between them those of the places that are `within` it."""
        return np.r_[self.start, self.within(places, apart), self.stop]


Ranges = Mapping[str, Range]
