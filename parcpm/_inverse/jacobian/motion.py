"""Unknown constants that move something: a size, a break, an edge, a switch or a sensor.

Such a constant changes the readings through the temperatures at the nodes, and also directly, since
the sensors and their times then lie elsewhere among the nodes and steps. J is the sum of both.
"""

from dataclasses import dataclass

import numpy as np

from parcpm._heat.checks import Inadmissible
from parcpm._instrument.probe import Change, Probe
from parcpm._inverse.algebra.symmetric import Symmetric
from parcpm._inverse.problem import Fit
from parcpm._march.columns import Neighbours
from parcpm._types import Array, Stages

_STEP, _MOST_STRETCH = 1e-6, 1e-4
"""The central difference's relative step, and the most that it may stretch a panel."""


def neighbours(fit: Fit, name: str, unit: float) -> list[Neighbours]:
    """Each experiment's models with one constant a little lower and a little higher."""
    plate, constants = fit.plate, fit.equations[0].constants
    step, here = _STEP * max(abs(constants[name]), unit), plate.discretisation_at(constants)
    for _ in range(3):
        try:
            pair = [{**constants, name: constants[name] + sign * step} for sign in (-1, 1)]
            stretch = max(
                np.abs(there.named[variable].widths / part.widths - 1).max()
                for there in map(plate.discretisation_at, pair)
                for variable, part in here.named.items()
            )
        except Inadmissible:
            stretch = 1.0
        if stretch < 2 * _MOST_STRETCH:
            break
        step *= _MOST_STRETCH / stretch
    below, above = (plate.equations(fit.setup, each, fit.equations) for each in pair)
    width = pair[1][name] - pair[0][name]
    return [Neighbours(*each, width) for each in zip(below, above, strict=True)]


def direct_change(near: Neighbours, probe: Probe, u: Stages, factor: float) -> Change:
    """The derivative of the readings at fixed temperatures on the nodes, times a factor."""
    below, above = probe.on(near.below), probe.on(near.above)
    return lambda chunk: (above.values(u, chunk) - below.values(u, chunk)) * (factor / near.width)


@dataclass(frozen=True, eq=False)
class Direct:
    """For J = S + D, what D adds to the normal equations of S. D has only the given `columns`."""

    columns: list[int]
    gradient: Array
    """DᵀF."""
    rows: Array
    """DᵀS + DᵀD / 2. JᵀJ gains these rows, and their transpose."""

    def add_to(self, matrix: Symmetric) -> None:
        if self.columns:
            own, others = np.ix_(self.columns, range(len(matrix)))
            matrix.add(own, others, self.rows)
            matrix.add(others, own, self.rows)

    def times(self, vectors: Array) -> Array:
        out = vectors[:, self.columns] @ self.rows
        out[:, self.columns] += vectors @ self.rows.T
        return out
