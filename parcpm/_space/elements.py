"""Multilinear finite elements on the same nodes: a sparse preconditioner for the step matrix."""

from functools import cache
from itertools import product
from math import prod

import numpy as np

from parcpm._space.grid import Axis
from parcpm._space.operator import Closure, Coefficients
from parcpm._space.tensor import outer
from parcpm._types import Array


def _lumped_mass(axis: Axis) -> Array:
    """Each node's lumped mass: half of its two cells, or at a panel's end its quadrature weight."""
    mass = np.convolve(np.diff(axis.nodes), [0.5, 0.5])[axis.owners] * axis.measure * axis.fractions
    ends = [end for piece in axis.broken_slices for end in (piece.start, piece.stop - 1)]
    mass[ends] = axis.weights[ends]
    return np.bincount(axis.owners, mass)


@cache
def _edge(vertex: tuple[int, ...], axis: int) -> list[tuple[Array, int]]:
    """The two ends of a cell's edge through a vertex, in an array's order, with their signs."""
    ends = ((*vertex[:axis], end, *vertex[axis + 1 :]) for end in (0, 1))
    return [(np.array(end[::-1]), sign) for end, sign in zip(ends, (-1, 1), strict=True)]


class Elements:
    """A symmetric matrix E ~ weights (mass - M), by quadrature at the cells' vertices."""

    def __init__(self, closure: Closure) -> None:
        self.closure, grid = closure, closure.grid
        self._masses = list(map(_lumped_mass, grid.axes))
        self.weights, self._around = outer(self._masses), (3,) * len(grid.axes)
        index = np.pad(np.arange(grid.size).reshape(grid.shape), 1, constant_values=-1)
        self.neighbours = np.lib.stride_tricks.sliding_window_view(index, self._around)
        """The nodes around each node, 3 along each axis; -1 beyond the body."""

    def stencil(self, coefficients: Coefficients, mass: Array) -> Array:
        """E's entries, in the layout of `neighbours`."""
        closure, grid, count = self.closure, self.closure.grid, len(self._around)
        widths = list(grid.lattice(np.diff(axis.nodes) for axis in grid.axes).values())
        stencil = np.zeros((*self._around, *grid.shape))
        # Each cell's first vertex in a broken field.
        firsts = [np.flatnonzero(np.diff(axis.owners)) for axis in grid.axes]
        tensor, share = coefficients.tensor * grid.axes[0].measure, prod(widths) / 2**count
        for vertex in product((0, 1), repeat=count):
            # At this vertex of every cell, the gradient comes from the edges that meet there.
            k = tensor[(..., *np.ix_(*map(np.add, firsts[::-1], vertex[::-1])))]
            for a, b in product(range(count), repeat=2):
                weight = k[a, b] * (share / widths[a] / widths[b])
                for (test, sign), (trial, other) in product(_edge(vertex, a), _edge(vertex, b)):
                    cells = map(slice, test, test + grid.shape - 1)
                    stencil[(*(1 + trial - test), *cells)] += sign * other * weight
        centre = stencil[(1,) * count]
        centre += self.weights * (mass + coefficients.loss)
        for side in closure.open:
            lines = self._masses.copy()
            lines[side.axis] = grid.axes[side.axis].measure[[side.end]]
            centre[side.nodes] += coefficients.h[side] * outer(lines)
        stencil = np.moveaxis(stencil, range(count), range(count, 2 * count))
        if closure.pinned:
            free = closure.unpin(np.ones(grid.shape))
            stencil *= free.reshape(*grid.shape, *[1] * count) * free.ravel()[self.neighbours]
            centre += (1 - free) * self.weights * coefficients.pin
        return stencil
