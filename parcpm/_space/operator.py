"""M u + b = sum over axes of D q + sum over sides of lift (h (f - u) - q . n) + g - q (u - u_air).

That holds on each box of panels, with no flux through its ends, and a break takes the weighted
mean of its two sides. The rows of a side that is held at f are `pin * (f - u)` instead, with no
capacity.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from parcpm._space.block import BlockDiffusion, Turn
from parcpm._space.grid import ALL, Axis, Grid
from parcpm._space.kernels import Diffusion, Kernel
from parcpm._space.sides import ENDS, Place, Side
from parcpm._space.tensor import along, lying
from parcpm._types import Array, Scalars


class Coefficients(NamedTuple):
    """The coefficients of M at one time."""

    tensor: Array
    """K as [axis, axis, ...], in broken fields. The other coefficients are whole."""
    loss: Scalars
    h: Mapping[Side, Scalars]
    """The heat transfer coefficient along each side."""
    pin: float
    """The factor on the rows that are held: any positive number of the size of M's diagonal."""
    drift: Array | None = None
    gain: Scalars = 0.0
    """Where the others depend on the temperature, M's tangent gains div(drift u) + gain u. The
    drift is [axis, ...] in broken fields. The preconditioners leave both out."""

    @staticmethod
    def none(sides: Iterable[Side], pin: float) -> "Coefficients":
        return Coefficients(np.zeros(0), 0.0, dict.fromkeys(sides, 0.0), pin)

    @property
    def principal(self) -> Array:
        """The diagonal of K: the conductivity along each axis."""
        return np.einsum("aa...->a...", self.tensor)

    def losing(self, place: Place, h: Scalars) -> "Coefficients":
        """With the further term -h u, in the body or through a side."""
        if place is None:
            return self._replace(loss=self.loss + h)
        return self._replace(h={**self.h, place: self.h[place] + h})


def tensor(
    k11: Scalars, k22: Scalars, theta: Scalars, shape: tuple[int, ...], k33: Scalars = 1.0
) -> Array:
    """R(theta) diag(k11, k22, k33) R(theta)^T in fields of a shape, as far as that has axes. A
    block's is broadcast along the axes on which it does not depend, and takes no memory there."""
    if len(shape) < 3:
        return _in_plane(k11, k22, theta, shape)[: len(shape), : len(shape)]
    own = np.broadcast_shapes((1, 1, 1), *map(np.shape, (k11, k22, theta, k33)))
    k = np.zeros((3, 3, *own))
    k[:2, :2], k[2, 2] = _in_plane(k11, k22, theta, own), k33
    return np.broadcast_to(k, (3, 3, *shape))


def _in_plane(k11: Scalars, k22: Scalars, theta: Scalars, shape: tuple[int, ...]) -> Array:
    c, s = np.cos(theta), np.sin(theta)
    out = np.empty((4, *shape))
    if isinstance(c, float):
        axes = np.empty((2, *shape))
        axes[0], axes[1] = k11, k22
        turn = np.array([[c * c, s * s], [c * s, -c * s], [c * s, -c * s], [s * s, c * c]])
        np.dot(turn, axes.reshape(2, -1), out.reshape(4, -1))
    else:
        out[0] = c * c * k11 + s * s * k22
        out[1] = out[2] = c * s * (k11 - k22)
        out[3] = s * s * k11 + c * c * k22
    return out.reshape(2, 2, *shape)


@dataclass(frozen=True)
class Line:
    """One axis, with the closure that imposes the boundary conditions at its two ends."""

    axis: Axis
    penalty: bool
    dirichlet: tuple[bool, bool]

    def penalty_at(self, end: int) -> float:
        """The reciprocal of the weight of the node at the start (0) or the end (-1)."""
        return float(1 / self.axis.panels[end].weights[0])

    def lift(self, end: int) -> Array:
        """How a flux defect at the start (0) or the end (-1) spreads along the line."""
        if self.penalty:
            lift = np.zeros(self.axis.size)
            lift[end] = self.penalty_at(end)
            return lift
        return self.axis.derivative[:, end] * (1 if end else -1) * (not self.dirichlet[end])

    @cached_property
    def divergence(self) -> Array:
        """The matrix D on a broken line, plus the lifts of the flux -q . n at the panels' ends."""
        axis, matrix = self.axis, self.axis.derivative.copy()
        if not self.penalty:
            matrix[:, 0] += self.lift(0)
            matrix[:, -1] -= self.lift(-1)
            return matrix
        for piece, panel in zip(axis.broken_slices, axis.panels, strict=True):
            matrix[piece.start, piece.start] += 1 / panel.weights[0]
            matrix[piece.stop - 1, piece.stop - 1] -= 1 / panel.weights[0]
        return matrix * axis.measure / axis.measure[:, None] if axis.radial else matrix

    def second_derivative(self, h: tuple[float, float], k: Scalars = 1.0) -> Array:
        """The matrix of (k u')' on a whole line, for a broken k and Robin coefficients h."""
        axis, broken = self.axis, (self.divergence * k) @ self.axis.derivative
        matrix = axis.mean @ broken @ (axis.mean.T > 0) if axis.has_breaks else broken
        for end in (0, -1):
            matrix[:, end] -= self.lift(end) * h[end]
        return matrix


_line = lru_cache(maxsize=8)(Line)


class Closure:
    """The boundary conditions on a grid: the parts of M and b that no coefficient changes."""

    def __init__(self, grid: Grid, kind: str, dirichlet: Collection[Side]) -> None:
        self.grid, self.penalty, self.dirichlet = grid, kind == "penalty", frozenset(dirichlet)
        self.lines = [
            _line(axis, self.penalty, (start in dirichlet, end in dirichlet))
            for axis, (start, end) in zip(grid.axes, ENDS, strict=False)
        ]
        self.outer = [line.divergence for line in self.lines]
        self._cover(slice(0, grid.shape[0]))

    def _cover(self, rows: slice) -> None:
        grid, cut = self.grid, self.grid.cut(rows)
        self.rows, self.shape = rows, (rows.stop - rows.start, *grid.shape[1:])
        self.broken_rows = broken = grid.broken(rows)
        self.broken_shape = broken.stop - broken.start, *grid.broken_shape[1:]
        self.lifts: dict[Side, Array] = {}
        sides = []
        for side in grid.sides:
            axis, nodes = cut[side.axis]
            lift = self.lines[side.axis].lift(side.end)[nodes]
            self.lifts[side] = lying(side.variable, lift, grid.space)
            sides += [side] * (side.end % axis.size in range(axis.size)[nodes])
        self.held = [side for side in sides if side in self.dirichlet]
        """The Dirichlet sides on these rows. Where two meet, the later one has the corner."""
        self.open = [side for side in sides if side not in self.dirichlet]
        self.pinned = [side.nodes for side in self.held]

    def on_rows(self, rows: slice) -> "Closure":
        """The closure for fields on some grid rows only, which may lack a side."""
        part = copy(self)
        part._cover(rows)
        return part

    def fields(self, block: Array) -> Array:
        """A view of a block as [field, ...]. Without rows it counts as one field."""
        return block.reshape(-1 if self.shape[0] else 1, *self.shape)

    def join(self, values: Scalars) -> Scalars:
        """Turn broken values, in the body or on a side, into whole ones."""
        return self.grid.join(values, self.rows)

    def add_inflow(self, side: Side, flux: Scalars, out: Array) -> None:
        """Add the lift of a flux into the body through one side."""
        if not self.penalty:
            out += flux * self.lifts[side]
        elif side in self.open:
            out[side.nodes] += self.lifts[side][side.nodes] * flux

    def unpin(self, fields: Array) -> Array:
        """Zero the Dirichlet nodes, in place."""
        for edge in self.pinned:
            fields[edge] = 0
        return fields

    def divergence(self, flux: Sequence[Array] | Array, part: slice = ALL) -> Array:
        """A broken flux's term in M u. The flux may be given on the broken rows `part` only."""
        *inner, last = self.outer
        broken = along(last[:, part], flux[-1], len(inner))
        for axis, matrix in enumerate(inner):
            self.grid.on_rows(broken, part)[:] += along(matrix, flux[axis], axis)
        return self.unpin(np.asarray(self.join(broken)))

    def divergence_transposed(self, fields: Array, part: slice = ALL) -> list[Array]:
        grid, (*inner, last) = self.grid, self.outer
        fields = self.unpin(fields.copy()) if self.pinned else fields
        if grid.has_breaks:
            fields = grid.split(fields) * grid.fractions
        flux = [along(each.T, grid.on_rows(fields, part), n) for n, each in enumerate(inner)]
        return [*flux, along(last[:, part].T, fields, len(inner))]


class Operator:
    """The matrix-free operator mass + sign M, for a sign of 1 or -1, or its transpose.

    If the closure covers only some grid rows, the operator can be bound but not applied; but a
    block's can, collectively, if it has the ranks' `turn`.
    """

    def __init__(
        self, closure: Closure, transposed: bool = False, turn: Turn | None = None
    ) -> None:
        self.closure, self.transposed = closure, transposed
        inner = [axis.derivative for axis in closure.grid.axes]
        # Substitution drops columns of D. That moves into k, so that D keeps its symmetry.
        outer = closure.outer if closure.penalty else inner
        if transposed:
            inner, outer = [each.T for each in outer], [each.T for each in inner]
        self.diffusion = Diffusion(closure.grid, inner, outer, transposed)
        self._diffuse: Diffusion | BlockDiffusion = self.diffusion
        if len(inner) == 3:
            self._diffuse = BlockDiffusion(
                closure.grid, closure.rows, inner, outer, transposed, turn
            )
        self._applies = bool(turn) or closure.shape == closure.grid.shape
        self.coefficients: Coefficients | None = None

    @property
    def kernel(self) -> Kernel | None:
        """The compiled kernel, if it alone applies the whole operator; otherwise None."""
        plain = self.closure.penalty and not self.closure.pinned
        return self.diffusion if plain and self.diffusion.is_compiled else None

    def bind(self, coefficients: Coefficients, sign: float, mass: Scalars = 0.0) -> None:
        closure, k, before = self.closure, coefficients.tensor, self.coefficients
        if not (before and before.h is coefficients.h and before.loss is coefficients.loss):
            self._losses = np.empty(closure.shape)
            self._losses[:] = coefficients.loss
            for side in closure.open if closure.penalty else ():
                if isinstance(h := coefficients.h[side], np.ndarray) or h:
                    closure.add_inflow(side, h, self._losses)
        diagonal = mass - self._losses if sign > 0 else mass + self._losses
        if not closure.penalty:
            k = k.copy()
            for side in closure.open:
                k[side.axis][side.nodes] = 0
        if isinstance(coefficients.gain, np.ndarray):
            diagonal += sign * coefficients.gain
        for edge in closure.pinned:
            diagonal[edge] = -sign * coefficients.pin
        self.coefficients, self.sign, self.diagonal = coefficients, sign, diagonal
        self.drift = coefficients.drift
        self.k = k.swapaxes(0, 1).copy() if self.transposed and not closure.penalty else k
        if self._applies:
            self._diffuse.bind(self.k, diagonal, sign, self.drift)

    def lifted_sides(self) -> Iterator[tuple[Side, Scalars]]:
        """The sides whose Robin term is not on the diagonal, each with its factor on u."""
        if self.coefficients and not self.closure.penalty:
            for side in self.closure.open:
                yield side, -self.sign * self.coefficients.h[side]

    def __call__(self, u: Array, out: Array) -> None:
        """Apply the operator to a block of fields. `u` and `out` are distinct and contiguous."""
        closure = self.closure
        u, out = closure.fields(u), closure.fields(out)
        if closure.penalty and not closure.pinned:
            self._diffuse(u, out)
            return
        if self.transposed:
            free = closure.unpin(u.copy())
            self._diffuse(free, out)
            for side, factor in self.lifted_sides():
                lifted = (free * closure.lifts[side]).sum(-1 - side.axis, keepdims=True)
                out[side.nodes] += factor * lifted
            for edge in closure.pinned:
                out[edge] += self.diagonal[edge] * (u[edge] - free[edge])
                free[edge] = u[edge]  # a corner counts once
            return
        self._diffuse(u, out)
        for side, factor in self.lifted_sides():
            closure.add_inflow(side, factor * u[side.nodes], out)
        for edge in closure.pinned:
            out[edge] = self.diagonal[edge] * u[edge]
