"""The map from the parameters to the readings as plain vectors, for optimisers other than ours."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parcpm._instrument.probe import Change
from parcpm._inverse.jacobian.linearisation import Linearisation
from parcpm._inverse.problem import Fit, Problem
from parcpm._inverse.unknowns import Unknowns
from parcpm._types import Array

TOLERANCE = 1e-12
"""That of the iterative solves, which is all that keeps J and its transpose from being exact."""
_MOST_VALUES = 1 << 24
"""About the most temperatures that are held for one batch of vectors."""


class VectorMap:
    """The readings are those that exist, by experiment, then time, then place. The instruments'
    errors are 0. All methods are collective, and give the same on every rank."""

    def __init__(self, problem: Problem, unknowns: Unknowns) -> None:
        self.problem, self.unknowns = problem, unknowns
        problem.plate = replace(problem.plate, tolerance=TOLERANCE)
        self._present = [~np.isnan(seen.data) for seen in problem.observations]
        self.readings = self._packed([seen.data for seen in problem.observations])
        self.noise = self._packed([seen.noise for seen in problem.observations])
        sizes = problem.plate.discretisation
        self._batch = max(1, _MOST_VALUES // max(sizes.nodes * sizes.stages, len(self.readings)))
        self._last: Fit | None = None

    def _packed(self, by_experiment: Sequence[Array]) -> Array:
        pairs = zip(by_experiment, self._present, strict=True)
        return np.concatenate([np.broadcast_to(each, there.shape)[there] for each, there in pairs])

    def _unpacked(self, vector: Array) -> list[Array]:
        """For each experiment [time, place], with 0 in the gaps."""
        ends = np.cumsum([there.sum() for there in self._present])
        arrays = [np.zeros(there.shape) for there in self._present]
        for array, there, values in zip(
            arrays, self._present, np.split(vector, ends), strict=False
        ):
            array[there] = values
        return arrays

    def fit(self, point: Array) -> Fit:
        """The simulation at a point. The last is kept, since J is usually wanted there next."""
        if self._last is None or (self._last.point != point).any():
            self.forget()
            self._last = self.problem.simulated(self.unknowns, point)
        return self._last

    def forget(self) -> None:
        self._last = None

    def predicted(self, fit: Fit) -> Array:
        pairs = zip(fit.observations, fit.trajectories, strict=True)
        return self._packed([seen.probe(u) for seen, u in pairs])

    def _batches(self, vectors: Array) -> list[Array]:
        return [
            vectors[first : first + self._batch] for first in range(0, len(vectors), self._batch)
        ]

    def times(self, linear: Linearisation, vectors: Array) -> Array:
        """J times vectors[vector, parameter]."""
        rows, chunks = [], [seen.probe.chunks for seen in linear.fit.observations]
        for batch in self._batches(vectors):
            for changes in zip(*linear.images(batch, TOLERANCE), strict=True):
                pairs = zip(changes, chunks, strict=True)
                rows.append(self._packed([np.concatenate([*map(*pair)]) for pair in pairs]))
        return np.reshape(rows, (len(vectors), len(self.readings)))

    def transposed_times(self, linear: Linearisation, vectors: Array) -> Array:
        """Jᵀ times vectors[vector, reading]."""
        rows = [np.zeros((0, self.unknowns.count))]
        for batch in self._batches(vectors * self.noise**2):  # the sweep divides by that
            by_experiment = zip(*map(self._unpacked, batch), strict=True)
            changes: list[list[Change]] = [[w.__getitem__ for w in own] for own in by_experiment]
            rows.append(linear.transposed(changes, TOLERANCE)[0])
        return np.concatenate(rows)
