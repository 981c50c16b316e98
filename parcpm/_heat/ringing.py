"""The part of a solution that alternates from step to step.

Crank-Nicolson never damps a stiff mode. Whatever a jump has put into one changes its sign at every
step from then on.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np

from parcpm._types import Array

_IN_A_ROW = 4
"""How many second differences must alternate. A jump gives two, and a pulse of one step three."""
SHOWN_IN = _IN_A_ROW + 2
"""The number of consecutive temperatures that this takes."""
_CHUNK = 1 << 18
"""The number of values that are examined at a time."""


def alternation(stages: Array, values: Callable[[Array], Array], places: int) -> Array:
    """For each place, the largest amplitude with which it alternates over the stages that end some
    consecutive steps. `values` gives [stage, place] for some of those."""
    largest, length = np.zeros(places), max(2 * _IN_A_ROW, _CHUNK // max(places, 1))
    for first in range(0, len(stages) - 1 - _IN_A_ROW, length):
        bends = np.diff(values(stages[first : first + length + _IN_A_ROW + 1]), 2, axis=0)
        bends[::2] *= -1
        runs = [bends[n : len(bends) - _IN_A_ROW + 1 + n] for n in range(_IN_A_ROW)]
        for least in (reduce(np.minimum, runs), -reduce(np.maximum, runs)):
            np.maximum(largest, least.max(axis=0) / 4, out=largest)
    return largest
