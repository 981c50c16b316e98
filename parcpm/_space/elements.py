"""Bilinear finite elements on the same nodes: a sparse preconditioner for the step matrix."""

import itertools

import numpy as np

from parcpm._space.grid import Axis
from parcpm._space.operator import Closure, Coefficients
from parcpm._types import Array


def _lumped_mass(axis: Axis) -> Array:
    """Each node's lumped mass: half of its two cells, or at a panel's end its quadrature weight."""
    mass = np.convolve(np.diff(axis.nodes), [0.5, 0.5])[axis.owners] * axis.measure * axis.fractions
    ends = [end for piece in axis.broken_slices for end in (piece.start, piece.stop - 1)]
    mass[ends] = axis.weights[ends]
    return np.bincount(axis.owners, mass)


class Elements:
    """A symmetric nine-point matrix E, by vertex quadrature, with E ~ weights (mass - M)."""

    def __init__(self, closure: Closure) -> None:
        self.closure = closure
        self._masses = _lumped_mass(closure.grid.x), _lumped_mass(closure.grid.y)
        self.weights = np.outer(self._masses[1], self._masses[0])
        ny, nx = closure.grid.shape
        index = np.pad(np.arange(ny * nx).reshape(ny, nx), 1, constant_values=-1)
        self.neighbours = np.lib.stride_tricks.sliding_window_view(index, (3, 3))
        """[ny, nx, 3, 3]: the nodes around each node, -1 beyond the plate."""

    def stencil(self, coefficients: Coefficients, mass: Array) -> Array:
        """E's entries, in the layout of `neighbours`."""
        closure, grid = self.closure, self.closure.grid
        ny, nx = grid.shape
        dx, dy = np.diff(grid.x.nodes), np.diff(grid.y.nodes)[:, None]
        stencil = np.zeros((3, 3, ny, nx))
        # Each cell's first vertex in a broken field.
        top, left = (np.flatnonzero(np.diff(axis.owners)) for axis in (grid.y, grid.x))
        tensor = coefficients.tensor * grid.x.measure
        for b, a in itertools.product((0, 1), repeat=2):
            # At this vertex of every cell, the gradient comes from the two edges that meet there.
            kxx, kxy, _, kyy = tensor[:, top + b][..., left + a]
            along_x, along_y = [((b, 0), -1), ((b, 1), 1)], [((0, a), -1), ((1, a), 1)]
            for weight, tests, trials in (
                (kxx * dy / dx / 4, along_x, along_x),
                (kxy / 4, along_x, along_y),
                (kxy / 4, along_y, along_x),
                (kyy * dx / dy / 4, along_y, along_y),
            ):
                for ((j, i), sign), ((q, p), other) in itertools.product(tests, trials):
                    entries = stencil[1 + q - j, 1 + p - i, j : ny - 1 + j, i : nx - 1 + i]
                    entries += sign * other * weight
        centre = stencil[1, 1]
        centre += self.weights * (mass + coefficients.loss)
        areas = {"x": np.outer(self._masses[1], grid.x.measure), "y": self._masses[0][None]}
        for side in closure.open:
            centre[side.nodes] += coefficients.h[side] * areas[side.variable][side.nodes]
        stencil = stencil.transpose(2, 3, 0, 1)
        if closure.pinned:
            free = closure.unpin(np.ones(grid.shape))
            stencil *= free[..., None, None] * free.ravel()[self.neighbours]
            centre += (1 - free) * self.weights * coefficients.pin
        return stencil
