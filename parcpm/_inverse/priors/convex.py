"""The linearised problem under the sharp prior: its strength, its minimum and its curvature.

Noise gives |F|² a gradient in the cells, its *pull*, which the prior balances across the faces. The
prior's strength is the root mean square pull through a face, which follows from JᵀJ.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from parcpm._inverse.algebra.factors import Cholesky, cholesky_of
from parcpm._inverse.algebra.symmetric import Symmetric
from parcpm._inverse.posterior import signs
from parcpm._inverse.priors.jumps import Faces
from parcpm._inverse.priors.prior import Linear
from parcpm._types import Array, Scalars

_ROUNDED, _USUAL = 0.2, 2.0
"""Two jumps, times the strength: that below which the penalty is rounded to a parabola, and that at
which such a parabola has the prior's variance."""
_MOST_NEWTON_STEPS, _SETTLED, _OF_THE_GAIN = 30, 0.1, 1e-3
_WAVES, _DRAWS = 8, 64
_CHARGE = 4.0
"""Twice what Mallows' rule asks of a parameter, since a jump is also free to choose its place."""


@dataclass(frozen=True, eq=False)
class Group:
    """So many fields whose jumps count together, from the parameter `first` on."""

    first: int
    fields: int
    faces: Faces
    strength: float = 1.0

    @property
    def cells(self) -> slice:
        return slice(self.first, self.first + self.fields * self.faces.areas.size)

    @property
    def slopes(self) -> Array:
        return self.strength * self.faces.lengths

    def jumps(self, point: Array, rounded: float = _ROUNDED) -> tuple[Array, Array]:
        """The jumps [field, face], and each face's norm of them, rounded off near 0."""
        jumps = self.faces.jumps(point[self.cells].reshape(self.fields, -1))
        return jumps, np.sqrt((jumps**2).sum(axis=0) + (rounded / self.strength) ** 2)

    def add_to(self, matrix: Symmetric, weights: Array) -> None:
        """Add a curvature; weights[field, field, face] are relative to the penalty's slope."""
        for pair in product(range(self.fields), repeat=2):
            row, column = (self.first + number * self.faces.areas.size for number in pair)
            self.faces.add_to(matrix, row, column, self.slopes * weights[pair])

    def add_gaussian(self, matrix: Symmetric, point: Array) -> None:
        """Add the precision of a Gaussian in the prior's place. A jump varies as the prior lets it,
        or as freely as the largest one beside it, so an edge may lie a cell away."""
        sizes = self.faces.nearby(self.jumps(point, _USUAL)[1])
        self.add_to(matrix, np.eye(self.fields)[..., None] / sizes)


def pulls_of_noise(groups: Sequence[Group], linear: Linear, units: Array) -> list[float]:
    """Each group's strength: the noise's pull once its levels and all else are fitted."""
    others, rows, owners = np.ones(len(units), bool), [], []
    for number, group in enumerate(groups):
        waves, others[group.cells] = group.faces.waves(_WAVES), False
        rows.append(np.zeros((group.fields * len(waves), len(units))))
        rows[-1][:, group.cells] = np.kron(np.eye(group.fields), waves)
        owners += [-1, *[number] * (len(waves) - 1)] * group.fields
    shapes = np.concatenate([*rows, np.diag(units)[others]])
    curvature, strengths = linear.matrix.times(shapes) @ shapes.T, []
    for number, group in enumerate(groups):
        free = np.r_[np.array(owners) != number, np.ones(others.sum(), bool)]
        across = curvature[free][:, ~free]
        taken = np.linalg.solve(curvature[free][:, free] + 1e-3 * np.eye(free.sum()), across)
        squares = np.trace(curvature[~free][:, ~free]) - np.sum(across * taken)
        strengths.append(max(float(squares) / max(len(group.faces.lengths), 1), 1.0) ** 0.5)
    return linear.matrix.comm.bcast(strengths)


class Convex:
    """The linearised misfit, plus the total variation of some groups, plus a Gaussian prior with
    the deviations units / sqrt(ridge). The factored matrices are scaled by the `units`, which are 1
    for cells, and 0 holds a parameter fixed. Methods that involve JᵀJ are collective."""

    def __init__(
        self, groups: Sequence[Group], linear: Linear, units: Array, ridge: Array, damping: Array
    ) -> None:
        self._groups, self._linear, self._units = groups, linear, units
        self._ridge, self._damping = ridge, damping
        self._precision = np.divide(ridge, units**2, out=0 * units, where=units > 0)

    def penalty(self, offset: Array) -> float:
        variation = sum(each.slopes @ each.jumps(offset)[1] for each in self._groups)
        return float(variation + self._precision @ offset**2 / 2)

    def pull(self, offset: Array) -> Array:
        """The penalty's gradient."""
        gradient = self._precision * offset
        for each in self._groups:
            jumps, sizes = each.jumps(offset)
            gradient[each.cells] += each.faces.gathered(each.slopes * jumps / sizes).ravel()
        return gradient

    def _curved(self, step: Array) -> Array:
        return self._linear.matrix.times(step) + self._damping * step

    def foreseen(self, step: Array) -> float:
        """The change of |F|² / 2 plus the penalty that the damped linearisation predicts."""
        linear = self._linear
        penalty = self.penalty(linear.offset + step) - self.penalty(linear.offset)
        change = step @ (linear.gradient + self._curved(step) / 2) + penalty
        return linear.matrix.comm.bcast(float(change))

    def _factored(self, matrix: Symmetric, damping: Scalars = 0.0) -> Cholesky:
        # The last term keeps it positive under rounding.
        matrix.add_diagonal(self._ridge + damping + 1e-13 * matrix.diagonal())
        return cholesky_of(matrix)

    def _newton(self, point: Array, duals: Sequence[Array]) -> Cholesky:
        matrix = self._linear.matrix.scaled(self._units)
        for group, dual in zip(self._groups, duals, strict=True):
            jumps, sizes = group.jumps(point)
            outer = dual[:, None] * jumps / sizes
            weights = np.eye(len(dual))[..., None] - (outer + outer.swapaxes(0, 1)) / 2
            group.add_to(matrix, weights / sizes)
        return self._factored(matrix, self._damping)

    @cached_property
    def step(self) -> Array:
        """The step to the minimum."""
        return self._descent(_OF_THE_GAIN)

    def _descent(self, of_the_gain: float) -> Array:
        """By the primal-dual Newton method of Chan, Golub and Mulet."""
        linear, units = self._linear, self._units
        step, merit = np.zeros(len(units)), 0.0
        duals = [0.0 * group.jumps(step)[0] for group in self._groups]
        for _ in range(_MOST_NEWTON_STEPS):
            point = linear.offset + step
            gradient = linear.gradient + self._curved(step) + self.pull(point)
            change = -units * self._newton(point, duals).solve(units * gradient)
            for group, dual in zip(self._groups, duals, strict=True):
                (jumps, sizes), moved = group.jumps(point), group.jumps(change)[0]
                dual[:] = (jumps + moved - dual * (jumps * moved).sum(axis=0) / sizes) / sizes
                dual /= np.maximum(1, np.linalg.norm(dual, axis=0))
            lengths = 0.5 ** np.arange(8)
            merits = [self.foreseen(step + length * change) for length in lengths]
            if min(merits) < merit:
                step, merit = step + lengths[np.argmin(merits)] * change, min(merits)
            if linear.matrix.comm.bcast(-gradient @ change) < max(_SETTLED, -of_the_gain * merit):
                break
        return step

    @cached_property
    def risk(self) -> float:
        """The misfit at the minimum, with a charge for each number that the readings determine."""
        linear = self._linear
        self.step = step = self._descent(0.0)
        point = linear.offset + step
        factor = self._newton(point, [np.divide(*each.jumps(point)) for each in self._groups])
        draws = factor.draws(signs(_DRAWS, len(step))) * self._units
        misfit = step @ (2 * linear.gradient + linear.matrix.times(step))
        taken = np.sum(linear.matrix.times(draws) * draws)
        return linear.matrix.comm.bcast(float(misfit + _CHARGE * taken))

    def factor(self, units: Array) -> Cholesky:
        """The Cholesky factor of a Gaussian posterior's precision."""
        matrix = self._linear.matrix.scaled(units)
        for group in self._groups:
            group.add_gaussian(matrix, self._linear.offset)
        return self._factored(matrix)
