"""The stages of a run: Crank-Nicolson steps, the first few taken as two backward Euler halves."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parcpm._types import Array


@dataclass(frozen=True)
class Schedule:
    """Stage 0 is the start. Every stage solves with the same matrix, shift C - M(t)."""

    end: float
    steps: int
    damped_steps: int

    @property
    def dt(self) -> float:
        return self.end / self.steps

    @property
    def shift(self) -> float:
        return 2 / self.dt

    @property
    def stages(self) -> int:
        """The number of the last stage."""
        return self.steps + self.damped_steps

    @cached_property
    def t(self) -> Array:
        halves = np.r_[: 2 * self.damped_steps, 2 * self.damped_steps : 2 * self.steps + 1 : 2]
        return self.end * (halves / (2 * self.steps))

    def step_times(self) -> Array:
        """`t` without the half steps, as a new array."""
        return self.whole_steps(self.t.copy())

    def damped(self, stage: int) -> bool:
        return stage <= 2 * self.damped_steps

    def snap(self, t: float) -> float:
        """A time that a sum of steps has led to, without the sum's rounding."""
        halves = round(t * self.shift)
        return self.end * (halves / (2 * self.steps)) if abs(t * self.shift - halves) < 1e-6 else t

    def whole_steps(self, by_stage: Array) -> Array:
        """Drop the half steps, reusing the array's memory."""
        for step in range(self.damped_steps - 1, -1, -1):
            by_stage[self.damped_steps + step] = by_stage[2 * step]
        return by_stage[self.damped_steps :]
