"""Axes that are cut into Chebyshev panels, and the tensor grid of one or more of them.

A whole field has one value at a break between two panels. A broken field has two, one for each.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from math import prod

import numpy as np

from parcpm._space.chebyshev import Chebyshev
from parcpm._space.ranges import Range, Ranges
from parcpm._space.sides import Side, sides_of
from parcpm._space.tensor import COORDINATES, Space, along, along_each, lines_of, lying, outer
from parcpm._types import Array, Scalars

ALL = slice(None)
INSIDE = 1e-10
"""How far inside its panel a coefficient is taken at a break, relative to the axis's length."""
_AXIS_RADIUS = 1e-6
"""The radius that stands for 0 on a cylinder's axis, relative to that of the next node. It leaves
that row a little mass, so that it is solved like the others."""


@dataclass(frozen=True)
class Axis:
    """Panels between `ends`."""

    ends: tuple[float, ...]
    degrees: tuple[int, ...]
    radial: bool = False
    """Whether the axis is a cylinder's radius, so that integrals along it carry the factor x."""
    panel: type[Chebyshev] = Chebyshev

    @property
    def range(self) -> Range:
        return Range(self.ends[0], self.ends[-1])

    @property
    def length(self) -> float:
        return self.range.length

    @property
    def size(self) -> int:
        return sum(self.degrees) + 1

    @property
    def has_breaks(self) -> bool:
        return len(self.degrees) > 1

    @property
    def symmetric(self) -> bool:
        """Whether the axis's matrices act on the even and odd parts of a line separately."""
        return not (self.has_breaks or self.radial)

    @cached_property
    def panels(self) -> list[Chebyshev]:
        spans = zip(self.degrees, pairwise(self.ends), strict=True)
        return [self.panel(degree, end - start) for degree, (start, end) in spans]

    @cached_property
    def whole_slices(self) -> list[slice]:
        """Each panel's nodes in a whole line."""
        return [slice(a, b + 1) for a, b in pairwise(np.cumsum([0, *self.degrees]).tolist())]

    @cached_property
    def broken_slices(self) -> list[slice]:
        return [slice(s.start + n, s.stop + n) for n, s in enumerate(self.whole_slices)]

    @cached_property
    def owners(self) -> Array:
        """For each node of a broken line, its number in the whole line."""
        return np.r_[tuple(self.whole_slices)]

    def broken(self, nodes: slice) -> slice:
        """The nodes of the broken line that are copies of these `nodes` of the whole line."""
        return slice(*np.searchsorted(self.owners, nodes.indices(self.size)[:2]).tolist())

    @cached_property
    def nodes(self) -> Array:
        starts = zip(self.ends, self.panels, strict=False)
        return np.concatenate([*(a + panel.nodes[:-1] for a, panel in starts), self.ends[-1:]])

    @cached_property
    def inside(self) -> Array:
        """The broken line's nodes, with those on a break moved just inside their panels."""
        nodes = self.nodes[self.owners]
        for piece in self.broken_slices[1:]:
            nodes[piece.start - 1 : piece.start + 1] += INSIDE * self.length * np.array([-1, 1])
        return nodes

    @cached_property
    def spans(self) -> Array:
        """[2, broken node]: the ends of each node's interval, which is as wide as its weight."""
        limits = np.cumsum(
            np.concatenate([self.ends[:1], *(panel.weights for panel in self.panels)])
        )
        return np.stack([limits[:-1], limits[1:]])

    @cached_property
    def beyond(self) -> Array:
        """For each node of a whole line, its broken node; on a break, that of the later panel."""
        return np.searchsorted(self.owners, range(self.size), "right") - 1

    @cached_property
    def measure(self) -> Array:
        """The factor in integrals at each broken node: the radius if `radial`, and otherwise 1."""
        if not self.radial:
            return np.ones(len(self.owners))
        return np.maximum(self.nodes[self.owners], _AXIS_RADIUS * self.nodes[1])

    @cached_property
    def weights(self) -> Array:
        """The quadrature weights on the broken line, including `measure`."""
        return self.measure * np.concatenate([panel.weights for panel in self.panels])

    @cached_property
    def masses(self) -> Array:
        """The quadrature weights on the whole line: the diagonal of the mass matrix."""
        return np.bincount(self.owners, self.weights)

    @cached_property
    def shares(self) -> Array:
        return self.masses / self.masses.sum()

    @cached_property
    def fractions(self) -> Array:
        """Each broken node's weight, as a fraction of its whole node's mass."""
        return self.weights / self.masses[self.owners]

    @cached_property
    def mean(self) -> Array:
        """The matrix [whole, broken] that averages the two values at a break, keeping integrals."""
        return (self.owners == np.arange(self.size)[:, None]) * self.fractions

    @cached_property
    def derivative(self) -> Array:
        """The block-diagonal matrix of the panels' D, which differentiates a broken line."""
        if not self.has_breaks:
            return self.panels[0].derivative
        matrix = np.zeros((len(self.owners),) * 2)
        for piece, panel in zip(self.broken_slices, self.panels, strict=True):
            matrix[piece, piece] = panel.derivative
        return matrix

    def polynomials(self, degree: int) -> Array:
        """[node, m]: the Chebyshev polynomials of the whole axis."""
        return Chebyshev(degree, self.length).polynomials(self.nodes - self.ends[0])

    def panel_of(self, points: Array) -> Array:
        return np.searchsorted(self.ends[1:-1], points, "right")

    def interpolation(self, points: Array, slopes: bool = False) -> Array:
        """The matrix [point, whole node] that interpolates values, or slopes, at the points."""
        points = np.asarray(points, float)
        matrix, which = np.zeros((len(points), self.size)), self.panel_of(points)
        for number in np.unique(which).tolist():
            panel, inside = self.panels[number], which == number
            rows = panel.interpolation(points[inside] - self.ends[number])
            matrix[inside, self.whole_slices[number]] = rows @ panel.derivative if slopes else rows
        return matrix

    def sampling(self, points: Array, slopes: bool = False) -> Array:
        """Like `interpolation`, but linear beyond the ends, where a polynomial would diverge."""
        inside = np.clip(points, *self.range)
        matrix = self.interpolation(inside, slopes)
        if not slopes and (beyond := inside != points).any():
            reach = (points - inside)[beyond, None]
            matrix[beyond] += reach * self.interpolation(inside[beyond], True)
        return matrix

    def integrals(self, lows: Array, highs: Array) -> Array:
        """The matrix [interval, whole node] that integrates over some intervals' parts on the axis,
        without the `measure`."""
        matrix = np.zeros((len(lows), self.size))
        for start, panel, own in zip(self.ends, self.panels, self.whole_slices, strict=False):
            low, high = (np.clip(each - start, 0, panel.length)[:, None] for each in (lows, highs))
            if (high > low).any():
                points = low + (high - low) * panel.nodes / panel.length
                values = panel.interpolation(points.ravel()).reshape(*points.shape, -1)
                matrix[:, own] += panel.weights @ values * (high - low) / panel.length
        return matrix

    def tails(self, lines: Array) -> Array:
        """[..., panel]: the root mean square of the two highest Chebyshev coefficients."""
        tails = np.zeros((*lines.shape[:-1], len(self.panels)))
        for number, (piece, panel) in enumerate(zip(self.whole_slices, self.panels, strict=True)):
            top = panel.coefficients(lines[..., piece], panel.degree - np.arange(2))
            tails[..., number] = np.sqrt((top**2).mean(axis=-1))
        return tails


@dataclass(frozen=True)
class Grid:
    """The tensor product of the axes x, y and z, or of the first of them.

    Fields are [z, y, x], and blocks of them [..., z, y, x]. A *row* is all the nodes that have one
    index along the last of the axes, which is a field's first.
    """

    axes: tuple[Axis, ...]

    @cached_property
    def space(self) -> Space:
        """The names of the coordinates."""
        return COORDINATES[: len(self.axes)]

    @cached_property
    def named(self) -> dict[str, Axis]:
        return dict(zip(self.space, self.axes, strict=True))

    @cached_property
    def ranges(self) -> Ranges:
        return {variable: axis.range for variable, axis in self.named.items()}

    @cached_property
    def sides(self) -> tuple[Side, ...]:
        return sides_of(len(self.axes))

    def without(self, axis: int) -> "Grid":
        """The grid of a cut across an axis."""
        return Grid(self.axes[:axis] + self.axes[axis + 1 :])

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in reversed(self.axes))

    @cached_property
    def broken_shape(self) -> tuple[int, ...]:
        return tuple(len(axis.owners) for axis in reversed(self.axes))

    @cached_property
    def size(self) -> int:
        return prod(self.shape)

    @cached_property
    def has_breaks(self) -> bool:
        return any(axis.has_breaks for axis in self.axes)

    @cached_property
    def fractions(self) -> Array:
        """Each broken node's weight, as a fraction of its whole node's mass."""
        return outer([axis.fractions for axis in self.axes])

    @property
    def shares(self) -> Array:
        """Each node's part of the body's volume."""
        return outer([axis.shares for axis in self.axes])

    def lattice(self, lines: Iterable[Scalars]) -> dict[str, Array]:
        """Points along each axis, by name and in shapes that broadcast to a field."""
        return {v: lying(v, line, self.space) for v, line in zip(self.space, lines, strict=True)}

    def broken(self, rows: slice) -> slice:
        """The broken rows that are copies of some whole ones."""
        return self.axes[-1].broken(rows)

    def cut(self, rows: slice) -> list[tuple[Axis, slice]]:
        """Each axis, with its nodes that are on some rows."""
        return [*((axis, ALL) for axis in self.axes[:-1]), (self.axes[-1], rows)]

    def on_rows(self, fields: Array, rows: slice) -> Array:
        """A view of some rows of a block of fields."""
        return fields[(..., rows, *[ALL] * (len(self.axes) - 1))]

    def split(self, u: Array, rows: slice = ALL) -> Array:
        """Turn whole fields on some rows into broken ones, by repeating the values on breaks.
        They pass unchanged along an axis on which one value stands for several."""
        for number, (axis, nodes) in enumerate(self.cut(rows) if self.has_breaks else ()):
            if axis.has_breaks and u.shape[-1 - number] == len(range(axis.size)[nodes]):
                u = u.take(axis.owners[axis.broken(nodes)] - (nodes.start or 0), -1 - number)
        return u

    def join(self, fields: Scalars, rows: slice = ALL) -> Scalars:
        """Turn broken fields on some rows into whole ones with the same integrals. They pass
        unchanged along an axis on which they have one value."""
        if self.has_breaks and isinstance(fields, np.ndarray):
            for number, (axis, nodes) in enumerate(self.cut(rows)[: fields.ndim]):
                if axis.has_breaks and fields.shape[-1 - number] != 1:
                    fields = along(axis.mean[nodes, axis.broken(nodes)], fields, number)
        return fields

    def beyond_breaks(self, field: Scalars) -> Array:
        """A broken field as a whole one that has, on a break, the value of the later panel."""
        later = np.ix_(*(axis.beyond for axis in reversed(self.axes)))
        return np.broadcast_to(field, self.broken_shape)[later]

    def on_nodes(self, fields: Sequence[Scalars]) -> Array:
        """A block of some fields `beyond_breaks`. A block's are broadcast where they can be."""
        if len(self.axes) < 3:
            return np.stack([*map(self.beyond_breaks, fields)])
        _, *own = np.broadcast_arrays(np.empty((1, 1, 1)), *fields)
        block = np.stack(own)
        for number, axis in enumerate(self.axes):
            block = block.take(axis.beyond, -1 - number) if block.shape[-1 - number] > 1 else block
        return np.broadcast_to(block, (len(fields), *self.shape))

    def gradient(self, u: Array, part: slice = ALL) -> list[Array]:
        """The gradient of whole fields, as broken fields on the broken rows `part`."""
        u, (*inner, last) = self.split(u), self.axes
        slopes = [along(axis.derivative, self.on_rows(u, part), n) for n, axis in enumerate(inner)]
        return [*slopes, along(last.derivative[part], u, len(inner))]

    def mean(self, fields: Array) -> Array:
        """The mean of whole fields over the body."""
        means = along_each([axis.shares[None] for axis in self.axes], fields)
        return means.reshape(fields.shape[: -len(self.axes)])

    def tails(self, u: Array) -> list[Array]:
        """For each axis, `Axis.tails` of each field as [..., line, panel]."""
        before = u.shape[: -len(self.axes)]
        lines = (lines_of(u, n).reshape(*before, -1, axis.size) for n, axis in enumerate(self.axes))
        return list(map(Axis.tails, self.axes, lines))

    def without_ripples(self, u: Array, times: float = 1.0) -> tuple[Array, Array]:
        """The lowest and the highest value of each field u[field], less so many `times` what an
        unresolved jump adds to them. Beside a jump, all of a panel's high modes add up."""
        sums = (each * axis.degrees for each, axis in zip(self.tails(u), self.axes, strict=True))
        flat, heights = u.reshape(len(u), -1), [s.reshape(len(u), -1).max(1) / 2 for s in sums]
        low, high = flat.min(axis=1), flat.max(axis=1)
        ripples = np.minimum(times * np.max(heights, axis=0), (high - low) / 2)
        return low + ripples, high - ripples

    def unresolved(self, u: Array) -> Array:
        """[..., axis]: the size of each field's two highest modes, in its worst panel."""
        return np.stack([np.sqrt((t**2).mean(axis=-2)).max(axis=-1) for t in self.tails(u)], -1)


@lru_cache(maxsize=16)
def shared(axis: Axis) -> Axis:
    """A cached equal axis, whose matrices are already computed; or else this one."""
    return axis
