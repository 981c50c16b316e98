"""A sensor's lag: it reads w, where lag dw/dt + w = s, and w starts at the temperature s.

For an s that is linear between the stages, a stage of length dt gives exactly

    d = kept d_before - trail (s - s_before),    d = w - s,

with kept = exp(-dt / lag) and trail = (1 - kept) lag / dt. A fit may try a lag below 0. It is then
a clock that runs ahead, and d = -lag ds/dt, which continues this smoothly.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from parcpm._heat.schedule import Schedule
from parcpm._types import Array, Scalars

Backwards = Callable[[int, Array], Array]
"""Is called with each stage in turn, from the last, and with the loads on what is read at it."""


@dataclass(frozen=True, eq=False)
class Lag:
    """Both factors are [stage, sensor], or have one column for all that is read."""

    kept: Array
    trail: Array

    @staticmethod
    def of(schedule: Schedule, lags: Array) -> "Lag":
        ratios = lags / schedule.durations[:-1, None]
        ratios[0] = 0
        lost = -np.expm1(-1 / np.maximum(ratios, 1e-3))
        return Lag(1 - lost, ratios * lost)

    def of_sensors(self, sensors: Array) -> "Lag":
        columns = sensors % self.kept.shape[1]
        return Lag(self.kept[:, columns], self.trail[:, columns])

    def felt(self, series: Iterable[Array]) -> Iterator[Array]:
        """w at each stage from the start, given s."""
        before: Scalars = 0.0
        behind: Scalars = 0.0
        for s, kept, trail in zip(series, self.kept, self.trail, strict=False):
            behind, before = kept * behind - trail * (s - before), s.copy()
            yield s + behind

    def backwards(self) -> Backwards:
        """The transpose of `felt`: it turns loads on w into loads on s."""
        later: list[Scalars] = [0.0, 0.0]

        def load(stage: int, given: Array) -> Array:
            dual = given + later[0]
            found = given - self.trail[stage] * dual + later[1]
            later[:] = self.kept[stage] * dual, self.trail[stage] * dual
            return found

        return load
