"""The hot loops of the matrix-free route. NumPy serves any number of axes. The compiled kernels
know a plane: they take a line as a plane of one row, and a block's rows as many planes."""

import ctypes
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from parcpm._space.axis_plans import ONE_NODE, plan_of
from parcpm._space.grid import Grid
from parcpm._space.library import address, aligned_zeros, compiled
from parcpm._space.parity import Blocks, padded
from parcpm._space.tensor import along, dot, lines_of
from parcpm._types import Array


def _structure(counts: str, pointers: str, *more: tuple[str, type]) -> type:
    fields: list[tuple[str, type]] = [(name, ctypes.c_int64) for name in counts.split()]
    fields += [(name, ctypes.c_void_p) for name in pointers.split()]
    return type(
        "Plan", (ctypes.Structure,), {"_fields_": [*fields, *more, ("work", ctypes.c_void_p)]}
    )


_TERMS = (
    *((name, ctypes.c_void_p) for name in ("k", "diagonal", "drift", "drift_transposed")),
    *((f"{name}_step", ctypes.c_int64) for name in ("k", "diagonal", "drift")),
    ("sign", ctypes.c_double),
)
_DiffusionPlan = _structure("nx ny", "inner_x inner_y outer_x outer_y", *_TERMS)
_PanelPlan = _structure("", "x y", *_TERMS)
_FilterPlan = _structure("nx ny parts_x parts_y", "into_x into_y back_x back_y gain before after")
_SAME = Blocks(np.ones((1, 1, 1)))


class Kernel(ABC):
    """A linear map of fields, which runs compiled unless the NumPy version is in use."""

    _kernel: Callable[..., None] | None

    @property
    @abstractmethod
    def _plan(self) -> ctypes.Structure: ...

    @property
    def is_compiled(self) -> bool:
        return self._kernel is not None

    @cached_property
    def addresses(self) -> tuple[int | None, int]:
        """The addresses of the compiled function and of its plan, the C struct of its operands."""
        function: Any = self._kernel
        return ctypes.cast(function, ctypes.c_void_p).value, ctypes.addressof(self._plan)


def _by_plane(fields: Array, rank: int, stacked: bool) -> Array:
    """A vector or a tensor as [plane, component, ...], with zeros for a line's y."""
    if stacked:
        return np.ascontiguousarray(np.moveaxis(fields, rank, 0))
    if len(fields) == 1:
        return np.concatenate([fields.reshape(1, -1), np.zeros((2**rank - 1, fields.size))])[None]
    return np.ascontiguousarray(fields)[None]


class Diffusion(Kernel):
    """u -> diagonal u + sign (the sum over the axes a and b of O_a k_ab I_b u).

    The inner matrices I and the outer ones O act on the broken copy of u, and the weighted mean
    joins the outcome; if `transposed`, the weights come first instead. A drift v adds O_a v_a u to
    the sum, or if transposed v_b I_b u. If the coefficients have one more axis than the grid, they
    are those of a stack of planes.
    """

    def __init__(
        self, grid: Grid, inner: Sequence[Array], outer: Sequence[Array], transposed: bool
    ) -> None:
        self.inner, self.outer, self._grid, self._transposed = inner, outer, grid, transposed
        self._folded = [axis.symmetric for axis in grid.axes] == [True, True]
        self.k = np.zeros(0)
        name = "diffuse" if self._folded else "diffuse_panels"
        self._kernel = compiled(name) if len(grid.axes) <= 2 else None

    @cached_property
    def _plan(self) -> ctypes.Structure:
        return self._folded_plan() if self._folded else self._panel_plan()

    def _folded_plan(self) -> ctypes.Structure:
        ny, nx = self._grid.shape
        ix, iy, ox, oy = self._kept = [Blocks.of(m) for m in (*self.inner, *self.outer)]
        self._work = aligned_zeros(12, (ny + 1) // 2, padded((nx + 1) // 2))
        matrices = map(address, (ix.for_x, iy.for_y, ox.for_x, oy.for_y))
        return _DiffusionPlan(nx, ny, *matrices, work=address(self._work))

    def _panel_plan(self) -> ctypes.Structure:
        plans = map(plan_of, self._grid.axes, self.inner, self.outer, [self._transposed] * 2)
        self._axes = x, y = [*plans, ONE_NODE][:2]
        self._work = aligned_zeros(5, y.size, padded(x.size))
        return _PanelPlan(x.address, y.address, work=address(self._work))

    def bind(self, k: Array, diagonal: Array, sign: float, drift: Array | None = None) -> None:
        """Set the broken fields k and `drift`, and the whole field `diagonal`."""
        if self._kernel:
            plan, stacked = self._plan, diagonal.ndim > len(k)
            if k is not self.k:
                self._k = _by_plane(k, 2, stacked)
                plan.k, plan.k_step = address(self._k), self._k[1:2].size
            plan.diagonal, plan.sign = address(diagonal), sign
            plan.diagonal_step = self._grid.size * stacked
            self._drift = None if drift is None else _by_plane(drift, 1, stacked)
            plan.drift_step = 0 if self._drift is None else self._drift[1:2].size
            which = "drift_transposed" if self._transposed else "drift"
            setattr(plan, which, None if self._drift is None else address(self._drift))
        self.k, self.diagonal, self.sign, self.drift = k, diagonal, sign, drift

    def __call__(self, u: Array, out: Array) -> None:
        """Apply the map to a block of fields. `u` and `out` are distinct and contiguous."""
        if self._kernel:
            fields = u.size // self._grid.size
            self._kernel(ctypes.addressof(self._plan), fields, address(u), address(out))
            return
        grid, k, u = self._grid, self.k, u.reshape(-1, *self.diagonal.shape)
        fractions = grid.fractions if self._transposed else 1.0
        broken = grid.split(u) * fractions
        slopes = [along(matrix, broken, axis) for axis, matrix in enumerate(self.inner)]
        fluxes, flow = [dot(row, slopes) for row in k], np.zeros(1)
        if self.drift is not None and self._transposed:
            flow = dot(self.drift, slopes)
        elif self.drift is not None:
            fluxes = [flux + each * broken for flux, each in zip(fluxes, self.drift, strict=True)]
        flow = flow + sum(map(along, self.outer, fluxes, range(len(k))))
        np.add(self.diagonal * u, self.sign * grid.join(flow / fractions), out=out.reshape(u.shape))


class Filter(Kernel):
    """r -> after Back (gain Into (before r)), where Into and Back act along each axis."""

    def __init__(
        self, shape: tuple[int, ...], into: Sequence[Blocks], back: Sequence[Blocks]
    ) -> None:
        self.shape, self.into, self.back = shape, into, back
        self._kernel = compiled("filter") if len(shape) <= 2 else None

    @cached_property
    def _plan(self) -> ctypes.Structure:
        (ix, iy), (bx, by) = ([*each, _SAME][:2] for each in (self.into, self.back))
        sizes = [*self.shape[::-1], 1][:2]
        (parts_x, columns, _), (parts_y, rows, _) = ix.matrices.shape, iy.matrices.shape
        self._work = aligned_zeros(5, rows, padded(columns))
        matrices = map(address, (ix.for_x, iy.for_y, bx.for_x, by.for_y))
        return _FilterPlan(*sizes, parts_x, parts_y, *matrices, work=address(self._work))

    def bind(self, gain: Array, before: Array, after: Array) -> None:
        """Set the gain of each mode, and the two fields of weights."""
        self.gain, self.before, self.after = gain, before, after
        if self._kernel:
            plan = self._plan
            plan.gain, plan.before, plan.after = address(gain), address(before), address(after)

    def __call__(self, r: Array, out: Array) -> None:
        """Apply the map to a block of fields. `r` and `out` are contiguous, and of one size."""
        if self._kernel:
            fields = r.size // self.before.size
            self._kernel(ctypes.addressof(self._plan), fields, address(r), address(out))
            return
        modes = self._mapped(self.into, self.before * r.reshape(-1, *self.shape), True)
        back = self._mapped(self.back, modes * self.gain, False)
        np.multiply(self.after, back, out=out.reshape(back.shape))

    def laid_out(self, values: Array) -> Array:
        """A value for each of a plane's modes, in the order of `into_modes`; 1 in any gaps."""
        if not self._kernel:
            return values.ravel()
        (parts_x, columns, _), (parts_y, rows, _) = (each.matrices.shape for each in self.into)
        out = np.ones((parts_y, parts_x, rows, padded(columns)))
        out[..., :columns] = values.reshape(parts_y, rows, parts_x, columns).swapaxes(1, 2)
        return out.ravel()

    def into_modes(self, r: Array, modes: Array) -> None:
        """Into alone, from r[plane] to modes[plane]."""
        if kernel := compiled("into_modes"):
            kernel(ctypes.addressof(self._plan), len(r), address(r), address(modes))
        else:
            modes[:] = self._mapped(self.into, r, True).reshape(modes.shape)

    def from_modes(self, modes: Array, out: Array) -> None:
        if kernel := compiled("from_modes"):
            kernel(ctypes.addressof(self._plan), len(out), address(modes), address(out))
        else:
            shape = (each.matrices[..., 0].size for each in reversed(self.into))
            out[:] = self._mapped(self.back, modes.reshape(len(out), *shape), False)

    def _mapped(self, maps: Sequence[Blocks], fields: Array, into: bool) -> Array:
        for axis, (blocks, size) in enumerate(zip(maps, self.shape[::-1], strict=True)):
            fields = lines_of(blocks.apply(lines_of(fields, axis), size, into, not into), axis)
        return fields
