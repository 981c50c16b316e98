"""A field's values at sensors or pixels, by polynomial interpolation within each panel."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from math import prod

import numpy as np

from parcpm._space.grid import ALL, Grid
from parcpm._space.tensor import along_each, at_points
from parcpm._types import Array

_CHUNK = 1 << 22
"""About the most entries that a temporary array may have."""


class Sampler(ABC):
    """The sampling matrix P: fields [f, ...] -> values [f, place], or slopes `along` an axis."""

    grid: Grid
    size: int

    @property
    def takes(self) -> tuple[int, ...]:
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
    """The identity, for fields that are already sampled at the places, as [f, place]."""

    def __init__(self, grid: Grid, size: int) -> None:
        self.grid, self.size = grid, size

    @property
    def takes(self) -> tuple[int, ...]:
        return (self.size,)

    def __call__(self, fields: Array) -> Array:
        return fields

    def spread(self, values: Array) -> Array:
        return values

    def gram(self, weights: Array) -> Array:
        return np.diag(weights)


class Lattice(Sampler):
    """Samples at every point of the tensor product of some `lines` of points, x fastest. Along a
    line for which the grid has no axis, fields are level."""

    def __init__(self, grid: Grid, lines: Sequence[Array], along: str = "") -> None:
        pairs = zip(grid.named.items(), lines, strict=False)
        self.matrices = [axis.sampling(line, name == along) for (name, axis), line in pairs]
        self.matrices += [np.ones((len(line), 1)) for line in lines[len(grid.axes) :]]
        self.grid, self.shape = grid, tuple(map(len, lines))[::-1]
        self.size = prod(self.shape)

    def __call__(self, fields: Array) -> Array:
        return _flat(self.matrices, fields)

    def spread(self, values: Array) -> Array:
        fields = along_each([each.T for each in self.matrices], values.reshape(-1, *self.shape))
        return fields.reshape(len(fields), *fields.shape[-len(self.grid.axes) :])

    def gram(self, weights: Array) -> Array:
        pairs = [(p[:, :, None] * p[:, None]).reshape(len(p), -1).T for p in self.matrices]
        sizes = np.repeat([p.shape[1] for p in self.matrices[::-1]], 2)
        gram = along_each(pairs, weights.reshape(self.shape)).reshape(sizes)
        order = [*range(0, gram.ndim, 2), *range(1, gram.ndim, 2)]
        return gram.transpose(order).reshape(self.grid.size, -1)

    def condensed(self, weights: Array) -> Callable[[Array], Array]:
        if np.ptp(weights) > 0:
            return super().condensed(weights)
        roots = [np.asarray(np.linalg.qr(each, "r")) for each in self.matrices]
        roots[-1] *= weights[0] ** 0.5
        return partial(_flat, roots)


def _flat(matrices: Sequence[Array], fields: Array) -> Array:
    fields = fields.reshape(len(fields), *(each.shape[1] for each in reversed(matrices)))
    return along_each(matrices, fields).reshape(len(fields), prod(map(len, matrices)))


class Points(Sampler):
    """Samples at scattered sensors, whose `coordinates` are given axis by axis. Those on nodes or
    on a lattice cost less."""

    def __init__(self, grid: Grid, coordinates: Sequence[Array], along: str = "") -> None:
        distinct = (np.unique(each, return_inverse=True) for each in coordinates[: len(grid.axes)])
        lines, self._indices = zip(*distinct, strict=True)
        self.grid, self.size = grid, len(coordinates[0])
        self._lattice = lattice = Lattice(grid, lines, along)
        self._crossing = self._node = None
        if lattice.size <= 4 * self.size:
            self._crossing = np.ravel_multi_index(self._indices[::-1], lattice.shape)
        if not along and all(np.count_nonzero(each) == len(each) for each in lattice.matrices):
            nodes = [each.argmax(axis=1) for each in self._factors()]
            self._node = np.ravel_multi_index(nodes[::-1], grid.shape)
        self._all_nodes = self._node is not None and np.array_equal(self._node, range(grid.size))

    def _factors(self, sensors: Array | slice = ALL) -> list[Array]:
        """Each axis's matrix [sensor, node]."""
        pairs = zip(self._lattice.matrices, self._indices, strict=True)
        return [matrix[indices[sensors]] for matrix, indices in pairs]

    def on_rows(self, rows: slice) -> "Points":
        """P restricted to some grid rows. The values from all rows add up to those of P."""
        if rows == slice(0, self.grid.shape[0]):
            return self
        part, (*inner, last) = copy(self), self._lattice.matrices
        part._node, part._lattice = None, copy(self._lattice)
        part._lattice.matrices = [*inner, last[:, rows]]
        return part

    def __call__(self, fields: Array) -> Array:
        """With a sensor on every node, in the nodes' order, the result is a view of `fields`."""
        if self._node is not None:
            flat = fields.reshape(len(fields), self.grid.size)
            return flat if self._all_nodes else flat.take(self._node, axis=1)
        if self._crossing is not None:
            return self._lattice(fields).take(self._crossing, axis=1)
        chunks = np.array_split(fields, 1 + prod(fields.shape[:-1]) * self.size // _CHUNK)
        return np.concatenate([*map(partial(at_points, self._factors()), chunks)])

    def spread(self, values: Array) -> Array:
        lattice = self._lattice
        if self._crossing is not None:
            summed = [np.bincount(self._crossing, row, lattice.size) for row in values]
            return lattice.spread(np.array(summed))
        first, *others = self._factors()
        for factor in reversed(others):
            values = values[..., None, :] * factor.T
        return values @ first

    def footprints(self, sensors: Array) -> Array:
        """The rows of P for these sensors, each shaped as a field."""
        fields, *others = self._factors(sensors)
        for factor in others:
            fields = np.einsum("sj,s...->sj...", factor, fields)
        return fields

    def gram(self, weights: Array) -> Array:
        nodes = self.grid.size
        gram = np.zeros((nodes, nodes))
        for sensors in np.array_split(np.arange(self.size), 1 + self.size * nodes // _CHUNK):
            rows = self.footprints(sensors).reshape(-1, nodes)
            gram += (rows.T * weights[sensors]) @ rows
        return gram
