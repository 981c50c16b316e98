"""The hot loops of the matrix-free route. Each runs compiled, or else as its NumPy twin."""

import ctypes
from functools import cached_property

import numpy as np

from parcpm._spectral.library import address, aligned_zeros, compiled
from parcpm._spectral.parity import Blocks, fold, padded, unfold
from parcpm._types import Array


def _structure(counts: str, pointers: str, *more: tuple[str, type]) -> type:
    fields: list[tuple[str, type]] = [(name, ctypes.c_int64) for name in counts.split()]
    fields += [(name, ctypes.c_void_p) for name in pointers.split()]
    return type(
        "Plan", (ctypes.Structure,), {"_fields_": [*fields, *more, ("work", ctypes.c_void_p)]}
    )


_DiffusionPlan = _structure(
    "nx ny", "inner_x inner_y outer_x outer_y k diagonal", ("sign", ctypes.c_double)
)
_FilterPlan = _structure("nx ny parts_x parts_y", "into_x into_y back_x back_y gain before after")


class Diffusion:
    """u -> diagonal u + sign (Ox (k0 Ix u + k1 Iy u) + Oy (k2 Ix u + k3 Iy u)).

    The inner matrices I and the outer ones O are given as (x, y), and anticommute with reversal.
    """

    def __init__(self, inner: tuple[Array, Array], outer: tuple[Array, Array]) -> None:
        self.inner, self.outer = inner, outer
        self._kernel = compiled("diffuse")

    @cached_property
    def blocks(self) -> tuple[Blocks, ...]:
        """Of Ix, Iy, Ox and Oy."""
        return tuple(Blocks.of(matrix) for matrix in (*self.inner, *self.outer))

    @cached_property
    def _plan(self) -> ctypes.Structure:
        nx, ny = map(len, self.inner)
        ix, iy, ox, oy = self.blocks
        self._work = aligned_zeros(12, (ny + 1) // 2, padded((nx + 1) // 2))
        matrices = map(address, (ix.for_x, iy.for_y, ox.for_x, oy.for_y))
        return _DiffusionPlan(nx, ny, *matrices, work=address(self._work))

    def bind(self, k: Array, diagonal: Array, sign: float) -> None:
        """Set k[4, ny, nx] and diagonal[ny, nx]."""
        self.k, self.diagonal, self.sign = k, diagonal, sign
        if self._kernel:
            plan = self._plan
            plan.k, plan.diagonal, plan.sign = address(k), address(diagonal), sign

    def __call__(self, u: Array, out: Array) -> None:
        """On any number of fields, in two distinct contiguous arrays of one size."""
        if self._kernel:
            fields = u.size // self.diagonal.size
            self._kernel(ctypes.addressof(self._plan), fields, address(u), address(out))
            return
        u, k = u.reshape(-1, *self.diagonal.shape), self.k
        ux, uy = u @ self.inner[0].T, self.inner[1] @ u
        flow = (k[0] * ux + k[1] * uy) @ self.outer[0].T + self.outer[1] @ (k[2] * ux + k[3] * uy)
        np.add(self.diagonal * u, self.sign * flow, out=out.reshape(u.shape))


def analyse(into: Blocks, lines: Array) -> Array:
    """From nodes to modes along the last axis; the even modes come first."""
    return np.concatenate(into(fold(lines) if len(into.matrices) == 2 else (lines,)), axis=-1)


def synthesise(back: Blocks, modes: Array, size: int) -> Array:
    """From modes to `size` nodes along the last axis."""
    parts = back(tuple(np.split(modes, len(back.matrices), axis=-1)))
    return unfold(parts[0], parts[1], size) if len(parts) == 2 else parts[0]


class Filter:
    """r -> after Back (gain Into (before r)), where Into and Back act along x and along y."""

    def __init__(
        self, shape: tuple[int, int], into: tuple[Blocks, Blocks], back: tuple[Blocks, Blocks]
    ) -> None:
        self.shape, self.into, self.back = shape, into, back
        self._kernel = compiled("filter")

    @cached_property
    def _plan(self) -> ctypes.Structure:
        (ix, iy), (bx, by) = self.into, self.back
        (parts_x, columns, _), (parts_y, rows, _) = ix.matrices.shape, iy.matrices.shape
        self._work = aligned_zeros(5, rows, padded(columns))
        matrices = map(address, (ix.for_x, iy.for_y, bx.for_x, by.for_y))
        return _FilterPlan(*self.shape[::-1], parts_x, parts_y, *matrices, work=address(self._work))

    def bind(self, gain: Array, before: Array, after: Array) -> None:
        """Set gain[mode in y, mode in x] and the two weights [ny, nx]."""
        self.gain, self.before, self.after = gain, before, after
        if self._kernel:
            plan = self._plan
            plan.gain, plan.before, plan.after = address(gain), address(before), address(after)

    def __call__(self, r: Array, out: Array) -> None:
        """On any number of fields, in two contiguous arrays of one size."""
        if self._kernel:
            fields = r.size // self.before.size
            self._kernel(ctypes.addressof(self._plan), fields, address(r), address(out))
            return
        r = r.reshape(-1, *self.shape)
        modes = analyse(self.into[1], analyse(self.into[0], self.before * r).swapaxes(1, 2))
        lines = synthesise(self.back[1], modes * self.gain.T, self.shape[0]).swapaxes(1, 2)
        field = synthesise(self.back[0], lines, self.shape[1])
        np.multiply(self.after, field, out=out.reshape(r.shape))
