"""Fast diagonalisation for a body of layers, whose coefficients vary along one axis only.

Divided by the conductivity along the layers, the step matrix is a sum of the lines' matrices. The
line that crosses the layers holds the mass, so its modes belong to one length of step.
"""

from functools import cached_property, lru_cache

import numpy as np

from parcpm._space.diagonalisation import (
    Diagonalisation,
    Modes,
    is_aligned,
    is_uniform,
    modes_of,
    uniform_modes,
)
from parcpm._space.grid import ALL, Grid
from parcpm._space.operator import Closure, Coefficients, Line
from parcpm._space.tensor import along, compact
from parcpm._types import Array, Scalars

_MOST_NODES, _MOST_ASPECT = 256, 8
"""The most nodes across a plate's layers, and their largest ratio to the nodes along them. Beyond
these limits the modes cost too much."""


def diagonalise(
    closure: Closure, typical: Coefficients, mass: Array, transposed: bool, steady: bool
) -> Diagonalisation:
    """Fast diagonalisation, with the layers' modes if the plate has layers and M is constant."""
    free = closure.unpin(np.ones(mass.shape, bool))
    if steady and closure.penalty and mass.ndim == 2 and free.any():
        axes = varying_axes(typical, mass[np.ix_(free.any(axis=1), free.any(axis=0))])
        for axis in axes:
            across, beside = mass.shape[::-1][axis], mass.shape[axis]
            if len(axes) == 1 and across <= min(_MOST_NODES, _MOST_ASPECT * beside):
                (layers := Layers(closure, typical, transposed, axes)).bind(typical, mass)
                return layers
    return Diagonalisation(closure, typical, mass, transposed)


def varying_axes(typical: Coefficients, capacity: Array) -> list[int]:
    """The axes along which the coefficients vary, the one with the most marked layers first."""
    count = capacity.ndim
    fields = [*compact(typical.principal), capacity, np.array(typical.loss, ndmin=count)]
    axes = [n for n in range(count) if not all(is_uniform(each, -1 - n) for each in fields)]

    def contrast(axis: int) -> float:
        others = tuple(-1 - n for n in range(count) if n != axis)
        return max(float(np.ptp(np.log(each).mean(others))) for each in fields[:-1])

    return sorted(axes, key=contrast, reverse=True) if axes[1:] else axes


def _profile(grid: Grid, values: Scalars, axis: int, rows: slice, broken: bool) -> Array:
    """What some rows add to the mean of a field in each layer across an axis."""
    values, places = (
        np.reshape(values, (1,) * (len(grid.axes) - np.ndim(values)) + np.shape(values)),
        ALL,
    )
    for number, (each, nodes) in enumerate(grid.cut(grid.broken(rows) if broken else rows)):
        shares = each.weights / each.weights.sum() if broken else each.shares
        if number == axis:
            profile, places = np.zeros(len(shares)), nodes
        elif values.shape[-1 - number] == len(shares[nodes]):
            values = along(shares[None, nodes], values, number)
        else:
            values = values * shares[nodes].sum()
    profile[places] = values.ravel()
    return profile if broken else profile[grid.axes[axis].owners]


@lru_cache(maxsize=128)
def _modes(line: Line, profiles: bytes, h: tuple[float, float], transposed: bool) -> Modes:
    k, beside, diagonal = np.frombuffer(profiles).reshape(3, -1)
    sizes, matrix = line.axis.mean @ beside, -line.second_derivative(h, k)
    matrix = (matrix + np.diag(diagonal[line.axis.beyond])) / sizes[:, None]
    symmetric = line.axis.symmetric and h[0] == h[1] and all(map(is_uniform, (k, sizes, diagonal)))
    return modes_of(matrix, line.dirichlet, symmetric, transposed, sizes[0] if symmetric else sizes)


class Layers(Diagonalisation):
    """The inverse for the mean coefficients in each layer across the first of the `varying_axes`,
    or else across the last axis. The mean of a conductivity is the geometric one."""

    keeps_modes = False

    def __init__(
        self, closure: Closure, typical: Coefficients, transposed: bool, varying: list[int]
    ) -> None:
        self.closure, self._transposed = closure, transposed
        self.axis = varying[0] if varying else len(closure.lines) - 1
        self.layered = len(varying) < 2 and all(map(is_uniform, typical.h.values()))
        self.exact = self.layered and is_aligned(typical)
        self._latest: tuple[Coefficients, Array] | None = None
        self.modes = []

    @cached_property
    def weights(self) -> tuple[Array, ...]:  # type: ignore[override]
        return (np.ones(self.closure.grid.shape),) * 2

    def means(self, coefficients: Coefficients, mass: Array, rows: slice = ALL) -> Array:
        """[quantity, broken node]: the profiles of mass + loss, of the logarithms of K's diagonal,
        of the part of the nodes that are not held, and of each side's h."""
        grid, axis = self.closure.grid, self.axis
        if not (self._latest and self._latest[0] is coefficients):
            logarithms = np.log(compact(coefficients.principal))
            free = 1.0 * (mass > 0) if self.closure.pinned else 1.0
            others = free * coefficients.loss, free, *(coefficients.h[s] for s in grid.sides)
            loss, *profiles = (_profile(grid, each, axis, rows, False) for each in others)
            k = (_profile(grid, each, axis, rows, True) for each in logarithms)
            self._latest = coefficients, np.array([loss, *k, *profiles])
        means = self._latest[1].copy()
        means[0] += _profile(grid, mass, axis, rows, False)
        return means

    def tune(self, means: Array) -> list[Array]:
        lines, axis = self.closure.lines, self.axis
        (diagonal,), logarithms, (free,), sides = np.split(means, np.cumsum([1, len(lines), 1]))
        shares = lines[axis].axis.weights / lines[axis].axis.weights.sum()
        beside = (logarithms.sum(axis=0) - logarithms[axis]) / (len(lines) - 1)
        scales, h = np.exp((logarithms - beside) @ shares), (sides @ shares).reshape(-1, 2).tolist()
        k, beside, scales[axis] = np.exp(logarithms[axis]), np.exp(beside), 1.0
        diagonal = np.divide(diagonal, free, out=np.full(len(free), diagonal.max()), where=free > 0)
        self.model = (
            [k if n == axis else scale * beside for n, scale in enumerate(scales)],
            diagonal[lines[axis].axis.beyond],
            dict(zip(self.closure.grid.sides, np.ravel(h), strict=True)),
        )
        """What it inverts: the profiles of K's diagonal and of mass + loss, and the sides' h."""
        modes = [
            _modes(line, np.r_[k, beside, diagonal].tobytes(), tuple(h[n]), self._transposed)
            if n == axis
            else uniform_modes(
                line, h[n], scales[n] * beside @ shares, self.exact, self._transposed
            )
            for n, line in enumerate(lines)
        ]
        if modes != self.modes:
            self._set_modes(modes)
        return super().tune(np.r_[scales, 0.0])
