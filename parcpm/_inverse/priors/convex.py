"""The linearised problem under the sharp prior: its strength, its minimum and its curvature.

Noise gives |F|² a gradient in the cells, its *pull*, which the prior balances across the faces. The
prior's strength is the root mean square pull through a face, which follows from JᵀJ.
"""

from itertools import product

import numpy as np
from scipy.linalg import block_diag

from parcpm._inverse.algebra.factors import Cholesky, cholesky_of
from parcpm._inverse.algebra.symmetric import Symmetric
from parcpm._inverse.priors.jumps import Faces
from parcpm._inverse.priors.prior import MEAN_DEVIATION, Linear
from parcpm._types import Array, Scalars

_ROUNDED, _USUAL = 0.2, 2.0
"""Two jumps, times the strength: that below which the penalty is rounded to a parabola, and that at
which such a parabola has the prior's variance."""
_DAMPING = 0.1
"""Marquardt's damping of the cells. Coarse sensitivities miss much of what a single cell does."""
_MOST_NEWTON_STEPS, _SETTLED, _OF_THE_GAIN = 30, 0.1, 1e-3
_WAVES = 8


def pull_of_noise(fields: int, faces: Faces, linear: Linear, units: Array) -> float:
    """The prior's strength: the noise's pull once the levels and the other unknowns are fitted."""
    waves = faces.waves(_WAVES)
    shapes = block_diag(*[waves] * fields, np.diag(units[fields * faces.areas.size :]))
    curvature, numbers = linear.matrix.times(shapes) @ shapes.T, np.arange(len(shapes))
    free = (numbers % len(waves) == 0) | (numbers >= len(waves) * fields)
    across = curvature[free][:, ~free]
    taken = np.linalg.solve(curvature[free][:, free] + 1e-3 * np.eye(free.sum()), across)
    squares = np.trace(curvature[~free][:, ~free]) - np.sum(across * taken)
    return max(float(squares) / max(len(faces.lengths), 1), 1.0) ** 0.5


class Convex:
    """The linearised misfit plus the total variation of so many `fields`. The parameters after
    theirs have Gaussian priors whose deviations are their `units`, and 0 holds one fixed. The
    factored matrices are scaled by these units. Methods that involve JᵀJ are collective."""

    def __init__(
        self, fields: int, faces: Faces, linear: Linear, units: Array, strength: float
    ) -> None:
        self._fields, self._faces, self._linear = fields, faces, linear
        self._units, self._strength, self._cells = units, strength, fields * faces.areas.size
        levels = faces.areas.ravel() / faces.areas.size / MEAN_DEVIATION**2
        self._ridge = np.r_[np.tile(levels, fields), np.ones(len(units) - self._cells)]
        self._precision = np.divide(self._ridge, units**2, out=0 * units, where=units > 0)
        self._slopes = strength * faces.lengths
        self._damping = _DAMPING * linear.diagonal
        self._damping[self._cells :] = 0

    def _jumps(self, point: Array, rounded: float = _ROUNDED) -> tuple[Array, Array]:
        """The jumps [field, face], and each face's norm of them, rounded off near 0."""
        jumps = self._faces.jumps(point[: self._cells].reshape(self._fields, -1))
        return jumps, np.sqrt((jumps**2).sum(axis=0) + (rounded / self._strength) ** 2)

    def penalty(self, offset: Array) -> float:
        return float(self._slopes @ self._jumps(offset)[1] + self._precision @ offset**2 / 2)

    def pull(self, offset: Array) -> Array:
        """The penalty's gradient."""
        (jumps, sizes), gradient = self._jumps(offset), self._precision * offset
        pull = self._faces.gathered(self._slopes * jumps / sizes)
        gradient[: pull.size] += pull.ravel()
        return gradient

    def _curved(self, step: Array) -> Array:
        return self._linear.matrix.times(step) + self._damping * step

    def foreseen(self, step: Array) -> float:
        """The change of |F|² / 2 plus the penalty that the damped linearisation predicts."""
        linear = self._linear
        penalty = self.penalty(linear.offset + step) - self.penalty(linear.offset)
        change = step @ (linear.gradient + self._curved(step) / 2) + penalty
        return linear.matrix.comm.bcast(float(change))

    def _matrix(self, units: Array, weights: Array, damping: Scalars = 0.0) -> Symmetric:
        """The Hessian in `units`; weights[field, field, face] are relative to the penalty's
        slope."""
        matrix = self._linear.matrix.scaled(units)
        for pair in product(range(self._fields), repeat=2):
            row, column = (number * self._faces.areas.size for number in pair)
            self._faces.add_to(matrix, row, column, self._slopes * weights[pair])
        # The last term keeps it positive under rounding.
        matrix.add_diagonal(self._ridge + damping + 1e-13 * matrix.diagonal())
        return matrix

    def step(self) -> Array:
        """The step to the minimum, by the primal-dual Newton method of Chan, Golub and Mulet."""
        linear, units = self._linear, self._units
        step, merit = np.zeros(len(units)), 0.0
        dual = 0 * self._jumps(step)[0]
        for _ in range(_MOST_NEWTON_STEPS):
            jumps, sizes = self._jumps(linear.offset + step)
            outer = dual[:, None] * jumps / sizes
            weights = (np.eye(len(dual))[..., None] - (outer + outer.swapaxes(0, 1)) / 2) / sizes
            gradient = linear.gradient + self._curved(step) + self.pull(linear.offset + step)
            matrix = self._matrix(units, weights, self._damping)
            change = -units * cholesky_of(matrix).solve(units * gradient)
            moved = self._jumps(change)[0]
            dual = (jumps + moved - dual * (jumps * moved).sum(axis=0) / sizes) / sizes
            dual /= np.maximum(1, np.linalg.norm(dual, axis=0))
            lengths = 0.5 ** np.arange(8)
            merits = [self.foreseen(step + length * change) for length in lengths]
            if min(merits) < merit:
                step, merit = step + lengths[np.argmin(merits)] * change, min(merits)
            if matrix.comm.bcast(-gradient @ change) < max(_SETTLED, -_OF_THE_GAIN * merit):
                break
        return step

    def factor(self, units: Array) -> Cholesky:
        """The Cholesky factor of a Gaussian posterior's precision. A jump varies as the prior lets
        it, or as freely as the largest one beside it, so an edge may lie a cell away."""
        jumps, sizes = self._jumps(self._linear.offset, _USUAL)
        weights = np.eye(len(jumps))[..., None] / self._faces.nearby(sizes)
        return cholesky_of(self._matrix(units, weights))
