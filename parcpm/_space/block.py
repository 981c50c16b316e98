"""The operator and fast diagonalisation on a block, or on some of its rows.

The principal axes turn about z. So each row is a plate, for the plates' kernels, and what remains
acts on the *pillars*: the grid lines along z, as [z, pillar].
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Protocol

import numpy as np

from parcpm._space.grid import ALL, Grid
from parcpm._space.kernels import Diffusion
from parcpm._space.library import aligned_zeros
from parcpm._space.pillars import PillarDiffusion
from parcpm._space.tensor import along, compact
from parcpm._types import Array, Scalars


class Turned(Protocol):
    """A field that is written by rows, and changed for a while by pillars."""

    rows: Array
    columns: slice

    def by_columns(self) -> AbstractContextManager[Array]: ...


Turn = Callable[[Array, int], Turned]
"""Makes one, given the grid row that each of its rows belongs to, and their length."""


class Unshared:
    """The `Turned` of a rank that has all rows."""

    columns = ALL

    def __init__(self, owners: Array, width: int) -> None:
        self.rows = aligned_zeros(len(owners), width)

    def by_columns(self) -> AbstractContextManager[Array]:
        return nullcontext(self.rows)


class Pillars:
    """This rank's pillars. Without a `turn` it has them all. All methods are collective."""

    def __init__(self, grid: Grid, turn: Turn | None) -> None:
        self.plane, self.axis, self._turn = grid.without(2), grid.axes[2], turn

    @cached_property
    def _whole(self) -> Turned:
        return (self._turn or Unshared)(np.arange(self.axis.size), self.plane.size)

    @cached_property
    def _broken(self) -> Turned:
        return (self._turn or Unshared)(self.axis.owners, self.plane.size)

    def of(self, field: Scalars, broken: bool) -> Array:
        """A field on the pillars, from this rank's rows. One that is broken stays so along z."""
        turned = self._broken if broken and self.axis.has_breaks else self._whole
        field = self.plane.join(compact(field)) if broken else field
        rows = len(turned.rows)
        turned.rows[:] = np.broadcast_to(field, (rows, *self.plane.shape)).reshape(
            turned.rows.shape
        )
        with turned.by_columns() as pillars:
            return pillars.copy()

    def apply(
        self, work: Callable[[Array, Array, bool], None], u: Array, out: Array, add: bool
    ) -> None:
        """Write or `add` to `out` what some work on the pillars makes of u, which may be `out`."""
        u, out = u.reshape(-1, self.plane.size), out.reshape(-1, self.plane.size)
        if not self._turn:
            work(u, out, add)
            return
        self._whole.rows[:] = u
        with self._whole.by_columns() as pillars:
            work(pillars, pillars, False)
        if add:
            out += self._whole.rows
        else:
            out[:] = self._whole.rows


class BlockDiffusion:
    """`Diffusion` on some rows of a block. Each part is linear in k, so it takes the mean of k
    across the breaks of the axes along which it does not act."""

    def __init__(
        self,
        grid: Grid,
        rows: slice,
        inner: Sequence[Array],
        outer: Sequence[Array],
        transposed: bool,
        turn: Turn | None,
    ) -> None:
        self._pillars, self._mean = Pillars(grid, turn), grid.axes[2].mean[rows, grid.broken(rows)]
        self._in_planes = Diffusion(self._pillars.plane, inner[:2], outer[:2], transposed)
        self._along = PillarDiffusion(grid.axes[2], inner[2], outer[2], transposed)
        self._tensor: Array | None = None

    def _by_row(self, fields: Array) -> Array:
        """[..., row, y, x] on the whole rows, or on one that stands for all."""
        fields = compact(fields)
        if fields.shape[-3] > 1 and self._pillars.axis.has_breaks:
            fields = along(self._mean, fields, 2)
        return np.broadcast_to(fields, (*fields.shape[:-2], *self._pillars.plane.broken_shape))

    def bind(self, k: Array, diagonal: Array, sign: float, drift: Array | None = None) -> None:
        if k is not self._tensor:
            self._tensor, self._k = k, (self._by_row(k[:2, :2]), self._pillars.of(k[2, 2], True))
        self._size = diagonal.size
        drifts = (
            (None, None)
            if drift is None
            else (self._by_row(drift[:2]), self._pillars.of(drift[2], True))
        )
        self._in_planes.bind(self._k[0], diagonal, sign, drifts[0])
        self._along.bind(self._k[1], sign, drifts[1])

    def __call__(self, u: Array, out: Array) -> None:
        """Apply the map to [field, ...]. `u` and `out` are distinct and contiguous."""
        for field, image in zip(u, out, strict=True):
            self._in_planes(field, image)
            self._pillars.apply(self._along, field, image, True)
