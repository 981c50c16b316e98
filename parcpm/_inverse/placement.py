"""Which of many candidate sensors make the unknowns' variances least: an A-optimal design.

The parameters have a prior of unit variance. A candidate adds the rows J of its readings, in units
of their noise, so the covariance of some chosen ones is (I + sum of JᵀJ)⁻¹. The criterion is the
trace of that, weighted by a matrix.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from parcpm._types import Array

_UNFELT = 1e-4
"""The singular value of a candidate's rows below which it adds nothing to the prior."""
_MOST_PASSES, _WORTH_A_MOVE = 10, 1e-4


def condensed(rows: Array) -> Array:
    """rows[candidate, row, parameter] as few rows with nearly the same JᵀJ."""
    _, values, vectors = np.linalg.svd(rows, full_matrices=False)
    rank = max(1, np.count_nonzero(values.max(axis=0) > _UNFELT))
    return values[:, :rank, None] * vectors[:, :rank]


@dataclass(frozen=True, eq=False)
class Candidates:
    places: Array
    """[candidate, axis]"""
    rows: Array
    """[candidate, row, parameter]"""
    weights: Array
    """[term, parameter]: the criterion is the sum of these terms' variances."""

    def root(self, chosen: Sequence[int]) -> Array:
        """The matrix S for which S Sᵀ is the covariance."""
        prior = np.eye(self.rows.shape[2])
        return np.linalg.inv(np.linalg.qr(np.vstack([*self.rows[list(chosen)], prior]), "r"))

    def with_one_more(self, chosen: Sequence[int]) -> tuple[float, Array]:
        """The criterion, and what it becomes with each candidate added."""
        weights = self.weights @ (root := self.root(chosen))
        _, values, vectors = np.linalg.svd(self.rows @ root, full_matrices=False)
        along, now = ((vectors @ weights.T) ** 2).sum(axis=2), float(np.sum(weights**2))
        return now, now - (along * values**2 / (1 + values**2)).sum(axis=1)

    def free(self, chosen: Sequence[int], spacing: float) -> Array:
        """Which candidates keep their distance from the chosen."""
        distances = np.linalg.norm(self.places - self.places[list(chosen), None], axis=2)
        return ((distances >= spacing) & (distances > 0)).all(axis=0)

    def best(self, count: int, spacing: float, tick: Callable[[int], None]) -> list[int]:
        """So many, or as many as find room. They are placed one by one, and then each is moved to
        its best place beside the others, for as long as that helps."""
        chosen: list[int] = []
        while len(chosen) < count:
            if not (free := self.free(chosen, spacing)).any():
                return chosen
            chosen.append(int(np.where(free, self.with_one_more(chosen)[1], np.inf).argmin()))
            tick(len(chosen))
        for _ in range(_MOST_PASSES):
            before = list(chosen)
            for number, own in enumerate(before):
                others = chosen[:number] + chosen[number + 1 :]
                after = np.where(self.free(others, spacing), self.with_one_more(others)[1], np.inf)
                if after.min() < (1 - _WORTH_A_MOVE / count) * after[own]:
                    chosen[number] = int(after.argmin())
                tick(number + 1)
            if chosen == before:
                break
        return chosen
