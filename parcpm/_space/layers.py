"""Fast diagonalisation for a plate of layers, whose coefficients vary along one axis only.

Divided by the conductivity along the layers, the step matrix is a sum of two lines' matrices. The
line that crosses the layers holds the mass, so its modes belong to one length of step.
"""

from functools import lru_cache

import numpy as np

from parcpm._space.diagonalisation import Diagonalisation, Modes, is_uniform, modes_of
from parcpm._space.grid import ALL
from parcpm._space.operator import Closure, Coefficients
from parcpm._space.sides import ENDS
from parcpm._types import Array

_MOST_NODES, _MOST_ASPECT = 256, 8
"""The most nodes across the layers, and their largest ratio to the nodes along them. Beyond these
limits the modes cost too much."""


def diagonalise(
    closure: Closure, typical: Coefficients, mass: Array, transposed: bool, steady: bool
) -> Diagonalisation:
    """Fast diagonalisation, with the layers' modes if the plate has layers and M is constant."""
    free = closure.unpin(np.ones(mass.shape, bool))
    if steady and closure.penalty and mass.ndim == 2 and free.any():
        inner = np.ix_(free.any(axis=1), free.any(axis=0))
        fields = *typical.principal, mass[inner], np.broadcast_to(typical.loss, mass.shape)
        varies = [not all(is_uniform(each, axis) for each in fields) for axis in (1, 0)]
        across, along = mass.shape if varies[1] else mass.shape[::-1]
        if sum(varies) == 1 and across <= min(_MOST_NODES, _MOST_ASPECT * along):
            return _Layers(closure, typical, mass, transposed, varies.index(True))
    return Diagonalisation(closure, typical, mass, transposed)


@lru_cache(maxsize=64)
def _modes(matrix: bytes, size: int, pinned: tuple[bool, bool], transposed: bool) -> Modes:
    return modes_of(np.frombuffer(matrix).reshape(size, size), pinned, False, transposed)


class _Layers(Diagonalisation):
    """Fast diagonalisation for coefficients that vary along x (`axis` 0) or along y (`axis` 1)."""

    keeps_modes = False

    def __init__(
        self, closure: Closure, typical: Coefficients, mass: Array, transposed: bool, axis: int
    ) -> None:
        self._axis, self._transposed = axis, transposed
        self._k_along = np.asarray(closure.grid.join(typical.principal[1 - axis]))
        super().__init__(closure, typical, mass, transposed)
        self._line, k = closure.lines[axis], self._across(self._k_along)
        start, end = (float(np.mean(typical.h[side])) for side in ENDS[axis])
        flow = self._line.second_derivative((start, end), self._across(typical.principal[axis]))
        loss = self._across(np.broadcast_to(typical.loss, mass.shape))
        self._stiffness, self._mass = (np.diag(loss) - flow) / k[:, None], self._across(mass) / k
        self._mean_mass = float(np.vdot(mass, self._shares))

    def _across(self, field: Array) -> Array:
        """The field's values on the middle grid line that crosses the layers."""
        return np.take(field, field.shape[self._axis] // 2, self._axis)

    def _row_sizes(self, coefficients: Coefficients, mass: Array) -> Array:
        return self._k_along

    def _separates(self, coefficients: Coefficients, mass: Array) -> bool:
        """Whether the step matrix separates: not if heat leaves by a side across the layers."""
        ends, sides = ([coefficients.h[s] for s in ENDS[n]] for n in (self._axis, 1 - self._axis))
        return all(map(is_uniform, ends)) and not any(map(np.any, sides))

    def means(self, coefficients: Coefficients, mass: Array, rows: slice = ALL) -> Array:
        """The weighted means of Kxx, Kyy and the mass, without the loss."""
        means = super().means(coefficients, mass, rows)
        means[2] = np.vdot(mass, self._shares[rows])
        return means

    def tune(self, means: Array) -> list[Array]:
        factor = float(f"{means[2] / self._mean_mass:.13e}")  # rounded to hit the modes' cache
        matrix = self._stiffness + np.diag(factor * self._mass)
        modes = _modes(matrix.tobytes(), len(matrix), self._line.dirichlet, self._transposed)
        self._set_modes([modes if n == self._axis else own for n, own in enumerate(self.modes)])
        return super().tune(np.array([1.0, 1.0, 0.0]))
