"""A field's values at sensors or pixels, by polynomial interpolation within each panel."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from math import prod

import numpy as np

from parcpm._space.grid import ALL, Grid
from parcpm._space.sides import Side
from parcpm._space.tensor import LETTERS, along_each, at_points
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

    def halves(self) -> tuple["Reader | None", "Sampler"]:
        """P in two steps: one to fewer values than nodes, if there is any, and the rest."""
        return None, self

    def gram(self, weights: Array) -> Array:
        """Pᵀ diag(weights) P."""
        rows = self.spread(np.eye(self.size)).reshape(self.size, -1)
        return (rows.T * weights) @ rows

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


class Lattice(Sampler):
    """Samples at every point of the tensor product of some `lines` of points, x fastest. Along a
    line for which the grid has no axis, fields are level."""

    def __init__(self, grid: Grid, lines: Sequence[Array], along: str = "") -> None:
        pairs = zip(grid.axes, lines, LETTERS, strict=False)
        self.matrices = [axis.sampling(line, letter == along) for axis, line, letter in pairs]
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


class AtSensors(Sampler):
    """Samples at some sensors, each of which has a row of P of its own."""

    key: tuple[bytes, str]

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    @abstractmethod
    def on_rows(self, rows: slice) -> "AtSensors":
        """P restricted to some grid rows. The values from all rows add up to those of P."""

    @abstractmethod
    def footprints(self, sensors: Array) -> Array:
        """The rows of P for these sensors, each shaped as a field."""

    def halves(self) -> tuple["Reader | None", Sampler]:
        return (self, Sampled(self.grid, self.size)) if self.size < self.grid.size else (None, self)

    def gram(self, weights: Array) -> Array:
        nodes = self.grid.size
        gram = np.zeros((nodes, nodes))
        for sensors in np.array_split(np.arange(self.size), 1 + self.size * nodes // _CHUNK):
            rows = self.footprints(sensors).reshape(-1, nodes)
            gram += (rows.T * weights[sensors]) @ rows
        return gram


class Points(AtSensors):
    """Samples at scattered sensors, whose `coordinates` are given axis by axis. Those on nodes or
    on a lattice cost less."""

    def __init__(self, grid: Grid, coordinates: Sequence[Array], along: str = "") -> None:
        distinct = (np.unique(each, return_inverse=True) for each in coordinates[: len(grid.axes)])
        lines, self._indices = zip(*distinct, strict=True)
        self.grid, self.size = grid, len(coordinates[0])
        self.key = np.ravel(coordinates).tobytes(), along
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
        fields, *others = self._factors(sensors)
        for factor in others:
            fields = np.einsum("sj,s...->sj...", factor, fields)
        return fields


class Rings(Points):
    """Samples fields of the radius alone at a lattice of points, whose `lines` x and y are counted
    from the axis. Beyond the face, the rim's values hold."""

    def __init__(self, grid: Grid, lines: Sequence[Array], along: str = "") -> None:
        places = dict(zip(LETTERS, map(np.ravel, np.meshgrid(*lines)), strict=False))
        radii = np.hypot(*places.values())
        super().__init__(grid, [np.clip(radii, *grid.axes[0].range)], "x" * bool(along))
        self._cosines = places[along] / np.maximum(radii, 1e-300) if along else 1.0

    def __call__(self, fields: Array) -> Array:
        return super().__call__(fields) * self._cosines

    def halves(self) -> tuple[None, Sampler]:
        return None, self


class Face:
    """Takes a body's values on one side, as fields of the side's own `grid`."""

    def __init__(self, block: Grid, side: Side) -> None:
        self.grid, self.key, self._side = block.without(side.axis), side.name, side
        self.shape, self._block = self.grid.shape, block.shape
        self._part: slice | None = ALL

    def on_rows(self, rows: slice) -> "Face":
        """As for `AtSensors`."""
        part, numbers = copy(self), range(self._block[0])
        part._block, part._part = (len(numbers[rows]), *self._block[1:]), rows
        if self._side.axis == len(self._block) - 1:
            part._part = ALL if numbers[self._side.end] in numbers[rows] else None
        return part

    def __call__(self, fields: Array) -> Array:
        values = np.zeros((len(fields), *self.shape))
        if self._part:
            values[:, self._part] = fields[self._side.nodes].squeeze(-1 - self._side.axis)
        return values

    def spread(self, values: Array) -> Array:
        fields = np.zeros((len(values), *self._block))
        if self._part:
            fields[self._side.nodes] = np.expand_dims(values[:, self._part], -1 - self._side.axis)
        return fields


Reader = AtSensors | Face
"""Takes from a field all that an instrument needs, in an array of its `shape`. Those with the same
`key` take the same."""


class OnFace(Sampler):
    """Samples a side of the body by a `picture`, which takes fields of the side's own grid."""

    def __init__(self, grid: Grid, side: Side, picture: Sampler) -> None:
        self._face, self._picture = Face(grid, side), picture
        self.grid, self.size = grid, self._picture.size

    def halves(self) -> tuple[Reader, Sampler]:
        return self._face, self._picture

    def __call__(self, fields: Array) -> Array:
        return self._picture(self._face(fields))

    def spread(self, values: Array) -> Array:
        return self._face.spread(self._picture.spread(values))
