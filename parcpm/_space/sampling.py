"""A field's values at sensors or pixels, by polynomial interpolation within each panel."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy

import numpy as np

from parcpm._space.grid import Grid
from parcpm._types import Array

_CHUNK = 1 << 22
"""About the most entries that a temporary array may have."""


class Sampler(ABC):
    """The sampling matrix P: fields [f, ny, nx] -> values [f, place], or slopes `along` x or y."""

    grid: Grid
    size: int

    @property
    def takes(self) -> tuple[int, int]:
        """The shape of the fields that P is applied to."""
        return self.grid.shape

    @abstractmethod
    def __call__(self, fields: Array) -> Array: ...

    @abstractmethod
    def spread(self, values: Array) -> Array:
        """Apply Pᵀ: from values [f, place] to fields."""

    @abstractmethod
    def gram(self, weights: Array) -> Array:
        """Pᵀ diag(weights) P."""

    def condensed(self, weights: Array) -> Callable[[Array], Array]:
        """A map R of no more rows than nodes, with Rᵀ R = Pᵀ diag(weights) P."""
        from scipy.linalg.lapack import dpstrf

        gram = self.gram(weights)
        scale = np.sqrt(np.diagonal(gram))
        scale[scale == 0] = 1
        gram /= scale
        gram /= scale[:, None]
        factor, order, rank, _ = dpstrf(gram.T, overwrite_a=True)
        root = np.triu(factor[:rank])[:, np.argsort(order)] * scale
        return lambda fields: fields.reshape(len(fields), len(scale)) @ root.T


class Sampled(Sampler):
    """The identity, for fields that are already sampled at the places, as [f, 1, place]."""

    def __init__(self, grid: Grid, size: int) -> None:
        self.grid, self.size = grid, size

    @property
    def takes(self) -> tuple[int, int]:
        return 1, self.size

    def __call__(self, fields: Array) -> Array:
        return fields[:, 0]

    def spread(self, values: Array) -> Array:
        return values[:, None]

    def gram(self, weights: Array) -> Array:
        return np.diag(weights)


class Lattice(Sampler):
    """Samples at every point of the tensor product of some x and some y, x fastest."""

    def __init__(self, grid: Grid, x: Array, y: Array, along: str = "") -> None:
        self.px, self.py = grid.x.sampling(x, along == "x"), grid.y.sampling(y, along == "y")
        self.grid, self.shape = grid, (len(y), len(x))
        self.size = len(x) * len(y)

    def __call__(self, fields: Array) -> Array:
        return _both_ways(self.py, fields, self.px)

    def spread(self, values: Array) -> Array:
        return self.py.T @ values.reshape(-1, *self.shape) @ self.px

    def gram(self, weights: Array) -> Array:
        px, py = self.px, self.py
        pairs_x, pairs_y = ((p[:, :, None] * p[:, None]).reshape(len(p), -1) for p in (px, py))
        nx, ny = px.shape[1], py.shape[1]
        gram = (pairs_y.T @ (weights.reshape(self.shape) @ pairs_x)).reshape(ny, ny, nx, nx)
        return gram.swapaxes(1, 2).reshape(nx * ny, -1)

    def condensed(self, weights: Array) -> Callable[[Array], Array]:
        if np.ptp(weights) > 0:
            return super().condensed(weights)
        rx, ry = (np.asarray(np.linalg.qr(p, "r")) for p in (self.px, self.py * weights[0] ** 0.5))
        return lambda fields: _both_ways(ry, fields, rx)


def _both_ways(left: Array, fields: Array, right: Array) -> Array:
    lines = fields.reshape(-1, right.shape[1]) @ right.T
    values = left @ lines.reshape(len(fields), left.shape[1], len(right))
    return values.reshape(len(fields), len(left) * len(right))


class Points(Sampler):
    """Samples at scattered sensors. Those on nodes or on a lattice cost less."""

    def __init__(self, grid: Grid, x: Array, y: Array, along: str = "") -> None:
        (xs, self._i), (ys, self._j) = (np.unique(z, return_inverse=True) for z in (x, y))
        self.grid, self.size, self._nodes = grid, len(x), grid.size
        self._lattice = lattice = Lattice(grid, xs, ys, along)
        self._crossing = self._j * len(xs) + self._i if lattice.size <= 4 * self.size else None
        self._node = None
        entries = np.count_nonzero(lattice.px) + np.count_nonzero(lattice.py)
        if entries == len(xs) + len(ys) and not along:
            i, j = lattice.px.argmax(axis=1)[self._i], lattice.py.argmax(axis=1)[self._j]
            self._node = j * grid.shape[1] + i
        self._all_nodes = self._node is not None and np.array_equal(self._node, range(grid.size))

    def on_rows(self, rows: slice) -> "Points":
        """P restricted to some grid rows. The values from all rows add up to those of P."""
        if rows == slice(0, self.grid.shape[0]):
            return self
        part = copy(self)
        part._node, part._lattice = None, copy(self._lattice)
        part._lattice.py = self._lattice.py[:, rows]
        return part

    def __call__(self, fields: Array) -> Array:
        """With a sensor on every node, in the nodes' order, the result is a view of `fields`."""
        if self._node is not None:
            flat = fields.reshape(len(fields), self._nodes)
            return flat if self._all_nodes else flat.take(self._node, axis=1)
        if self._crossing is not None:
            return self._lattice(fields).take(self._crossing, axis=1)
        px, py = self._lattice.px[self._i], self._lattice.py[self._j]
        values = np.empty((len(fields), self.size))
        step = max(1, _CHUNK // (1 + py.size))
        for first in range(0, len(fields), step):
            chunk = slice(first, first + step)
            np.einsum("fjs,sj->fs", fields[chunk] @ px.T, py, out=values[chunk])
        return values

    def spread(self, values: Array) -> Array:
        lattice = self._lattice
        if self._crossing is not None:
            summed = [np.bincount(self._crossing, row, lattice.size) for row in values]
            return lattice.spread(np.array(summed))
        px, py = lattice.px[self._i], lattice.py[self._j]
        return (py.T * values[:, None]) @ px

    def footprints(self, sensors: Array) -> Array:
        """The rows of P for these sensors, each shaped as a field."""
        px, py = self._lattice.px[self._i[sensors]], self._lattice.py[self._j[sensors]]
        return py[:, :, None] * px[:, None, :]

    def gram(self, weights: Array) -> Array:
        gram = np.zeros((self._nodes, self._nodes))
        for sensors in np.array_split(np.arange(self.size), 1 + self.size * self._nodes // _CHUNK):
            rows = self.footprints(sensors).reshape(-1, self._nodes)
            gram += (rows.T * weights[sensors]) @ rows
        return gram
