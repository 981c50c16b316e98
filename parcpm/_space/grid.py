"""Axes that are cut into Chebyshev panels, and the tensor grid of two of them.

A whole field has one value at a break between two panels. A broken field has two, one for each.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from parcpm._space.chebyshev import Chebyshev
from parcpm._types import Array, Scalars

ALL = slice(None)
INSIDE = 1e-10
"""How far inside its panel a coefficient is taken at a break, relative to the axis's length."""
_AXIS_RADIUS = 1e-6
"""The radius that stands for 0 on a cylinder's axis, relative to that of the next node. It leaves
that row a little mass, so that it is solved like the others."""


@dataclass(frozen=True)
class Axis:
    """Panels between `ends`. A rod's y is one panel of degree 0, with its node at 0."""

    ends: tuple[float, ...]
    degrees: tuple[int, ...]
    radial: bool = False
    """Whether the axis is a cylinder's radius, so that integrals along it carry the factor x."""
    panel: type[Chebyshev] = Chebyshev

    @property
    def length(self) -> float:
        return self.ends[-1]

    @property
    def size(self) -> int:
        return sum(self.degrees) + 1

    @property
    def has_breaks(self) -> bool:
        return len(self.degrees) > 1

    @property
    def symmetric(self) -> bool:
        """Whether the axis's matrices act on the even and odd parts of a line separately."""
        return not (self.has_breaks or self.radial) and self.size > 1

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
        if self.size == 1:
            return np.zeros(1)
        starts = zip(self.ends, self.panels, strict=False)
        return np.concatenate([*(a + panel.nodes[:-1] for a, panel in starts), [self.length]])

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
        limits = np.cumsum(np.concatenate([[0], *(panel.weights for panel in self.panels)]))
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

    def join(self, lines: Scalars, nodes: slice = ALL) -> Scalars:
        """Apply `mean` along the last axis, for some whole nodes. A constant passes unchanged."""
        if not self.has_breaks or np.shape(lines)[-1:] in ((), (1,)):
            return lines
        return lines @ self.mean[nodes, self.broken(nodes)].T

    @cached_property
    def derivative(self) -> Array:
        """The block-diagonal matrix of the panels' D, which differentiates a broken line."""
        if not self.has_breaks:
            return self.panels[0].derivative
        matrix = np.zeros((len(self.owners),) * 2)
        for piece, panel in zip(self.broken_slices, self.panels, strict=True):
            matrix[piece, piece] = panel.derivative
        return matrix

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
        inside = np.clip(points, 0, self.length)
        matrix = self.interpolation(inside, slopes)
        if not slopes and (beyond := inside != points).any():
            reach = (points - inside)[beyond, None]
            matrix[beyond] += reach * self.interpolation(inside[beyond], True)
        return matrix

    def tails(self, lines: Array) -> Array:
        """[..., panel]: the root mean square of the two highest Chebyshev coefficients."""
        tails = np.zeros((*lines.shape[:-1], len(self.panels)))
        for number, (piece, panel) in enumerate(zip(self.whole_slices, self.panels, strict=True)):
            if panel.degree:
                top = panel.coefficients(lines[..., piece], panel.degree - np.arange(2))
                tails[..., number] = np.sqrt((top**2).mean(axis=-1))
        return tails


@dataclass(frozen=True)
class Grid:
    """The tensor product of two axes. Fields are U[j, i], x fastest; blocks are [..., j, i]."""

    x: Axis
    y: Axis

    @cached_property
    def shape(self) -> tuple[int, int]:
        return self.y.size, self.x.size

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @cached_property
    def has_breaks(self) -> bool:
        return self.x.has_breaks or self.y.has_breaks

    @cached_property
    def fractions(self) -> Array:
        """Each broken node's weight, as a fraction of its whole node's mass."""
        return np.outer(self.y.fractions, self.x.fractions)

    def split(self, u: Array, rows: slice = ALL) -> Array:
        """Turn whole fields on some grid rows into broken ones, by repeating values on breaks."""
        if not self.has_breaks:
            return u
        owners = self.y.owners[self.y.broken(rows)] - (rows.start or 0)
        return u.take(owners, axis=-2).take(self.x.owners, axis=-1)

    def join(self, fields: Scalars, rows: slice = ALL) -> Scalars:
        """Turn broken fields on some grid rows into whole ones with the same integrals."""
        fields = self.x.join(fields)
        if not self.y.has_breaks or np.shape(fields)[-2:-1] in ((), (1,)):
            return fields
        return self.y.mean[rows, self.y.broken(rows)] @ fields

    def beyond_breaks(self, field: Scalars) -> Array:
        """A broken field as a whole one that has, on a break, the value of the later panel."""
        broken = np.broadcast_to(field, (len(self.y.owners), len(self.x.owners)))
        return broken[np.ix_(self.y.beyond, self.x.beyond)]

    def gradient(self, u: Array, part: slice = ALL) -> tuple[Array, Array]:
        """The gradient (ux, uy) of whole fields, as broken fields on the broken rows `part`."""
        u = self.split(u)
        return u[..., part, :] @ self.x.derivative.T, self.y.derivative[part] @ u

    def mean(self, field: Array) -> Array:
        """The mean of a whole field over the plate."""
        return self.y.shares @ field @ self.x.shares

    def unresolved(self, u: Array) -> Array:
        """[..., x or y]: the size of each field's two highest modes, in its worst panel."""
        tails = self.x.tails(u), self.y.tails(np.swapaxes(u, -1, -2))
        return np.stack([np.sqrt((t**2).mean(axis=-2)).max(axis=-1) for t in tails], axis=-1)


@lru_cache(maxsize=16)
def shared(axis: Axis) -> Axis:
    """A cached equal axis, whose matrices are already computed; or else this one."""
    return axis


def grid_of(size: tuple[float, float], n: tuple[int, int]) -> Grid:
    """The grid of one panel with this size and these degrees."""
    return Grid(*(shared(Axis((0.0, end), (degree,))) for end, degree in zip(size, n, strict=True)))
