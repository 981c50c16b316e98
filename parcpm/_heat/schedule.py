"""The stages of a run: Crank-Nicolson steps, some of them taken as two backward Euler halves."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from parcpm._space.grid import INSIDE
from parcpm._types import Array


@dataclass(frozen=True)
class Schedule:
    """Spans of equal steps. Stage 0 is the start, and stage i solves with shifts[i] C - M(t[i])."""

    ends: tuple[float, ...]
    counts: tuple[int, ...]
    damped_steps: int
    """The number of damped steps at the start, and after each switch."""
    switches: tuple[int, ...] = ()
    """The indices of the `ends` at which a quantity may jump."""
    gradual_step: float = 0.0
    """Loads that steps of this length resolve are `gradual`: taken at the stages' ends, and not as
    means. At 0 there are none."""

    @property
    def end(self) -> float:
        return self.ends[-1]

    @property
    def steps(self) -> int:
        return sum(self.counts)

    @cached_property
    def _halves(self) -> Array:
        """For each step, whether it is damped."""
        halves, firsts = np.zeros(self.steps, bool), np.cumsum([0, *self.counts])
        for first in firsts[[0, *self.switches]]:
            halves[first : first + self.damped_steps] = True
        return halves

    @cached_property
    def stages(self) -> int:
        """The number of the last stage."""
        return self.steps + int(self._halves.sum())

    @cached_property
    def whole(self) -> Array:
        """The stages that end a step, and the start."""
        return np.r_[0, np.cumsum(1 + self._halves)]

    @cached_property
    def t(self) -> Array:
        spans = zip(pairwise(self.ends), self.counts, strict=True)
        starts = (a + (b - a) * (np.arange(2 * count) / (2 * count)) for (a, b), count in spans)
        kept = np.column_stack([np.ones(self.steps, bool), self._halves]).ravel()
        return np.r_[np.concatenate(list(starts))[kept], self.end]

    def _by_stage(self, by_step: Array) -> Array:
        """Each step's value for its stages, padded for stage 0 and the stage after the last."""
        by_stage = np.repeat(by_step, 1 + self._halves)
        return np.r_[by_stage[0], by_stage, by_stage[-1]]

    @cached_property
    def shifts(self) -> Array:
        """For each stage, 2 / the length of its step."""
        return self._by_stage(np.repeat(2 / (np.diff(self.ends) / self.counts), self.counts))

    @cached_property
    def damped(self) -> Array:
        return self._by_stage(self._halves)

    @cached_property
    def durations(self) -> Array:
        """Each stage's length."""
        return np.where(self.damped, 1, 2) / self.shifts

    @cached_property
    def typical_shift(self) -> float:
        return float(np.sort(self.shifts)[len(self.shifts) // 2])

    @cached_property
    def lengths(self) -> int:
        """How often the step takes a new length, the first time included."""
        return 1 + int(np.count_nonzero(np.abs(np.diff(np.log(self.shifts))) > 1e-12))

    @cached_property
    def stage_at(self) -> dict[float, int]:
        return {t: stage for stage, t in enumerate(self.t.tolist())}

    @cached_property
    def just_before(self) -> dict[float, float]:
        """For each switch, the time at which the step that ends on it takes its quantities."""
        return {self.ends[n]: self.ends[n] - INSIDE * self.end for n in self.switches}

    @cached_property
    def taken(self) -> Array:
        """The times at which the stages take their quantities."""
        return np.array([self.just_before.get(t, t) for t in self.t.tolist()])

    @cached_property
    def middles(self) -> Array:
        """The middle of each stage; 0 for the start."""
        return np.r_[0, (self.t[1:] + self.t[:-1]) / 2]

    def step_times(self) -> Array:
        """`t` without the half steps, as a new array."""
        return self.t[self.whole]
