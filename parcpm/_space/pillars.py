"""The hot loops along a block's z. Each runs compiled, or else in NumPy.

Arrays are [z, pillar]. A row must be contiguous, but the rows need not follow one another.
"""

import ctypes
from typing import NamedTuple

import numpy as np

from parcpm._space.grid import Axis
from parcpm._space.kernels import AxisPlan
from parcpm._space.library import address, aligned_zeros, compiled
from parcpm._space.lines import LineMap, rows_of
from parcpm._space.parity import Blocks
from parcpm._types import Array

_STRIP = 48
"""The pillars that a kernel takes at a time; tensor.c has the same number."""


class PillarDiffusion:
    """u -> sign O (k I u + drift u), with the matrices and the transpose as in `Diffusion`."""

    def __init__(self, axis: Axis, inner: Array, outer: Array, transposed: bool) -> None:
        self._axis, self._inner, self._outer, self._transposed = axis, inner, outer, transposed
        self._plan = AxisPlan(axis, inner, outer, transposed)
        self._work = aligned_zeros(3, len(axis.owners), _STRIP)

    def bind(self, k: Array, sign: float, drift: Array | None) -> None:
        self._k, self._sign, self._drift = k, sign, drift

    def __call__(self, u: Array, out: Array, add: bool) -> None:
        axis, drift, transposed = self._axis, self._drift, self._transposed
        if kernel := compiled("diffuse_pillars"):
            drifts = [None if drift is None else address(drift), None][:: -1 if transposed else 1]
            operands = self._plan.address, address(self._work), address(self._k), *drifts
            kernel(*operands, self._sign, u.shape[1], *rows_of(u), *rows_of(out), add)
            return
        fractions = axis.fractions[:, None] if transposed else 1.0
        slope = self._inner @ (broken := u[axis.owners] * fractions)
        flow = self._outer @ (self._k * slope)
        if drift is not None:
            flow += drift * slope if transposed else self._outer @ (drift * broken)
        out[:] = (out if add else 0.0) + self._sign * axis.mean @ (flow / fractions)


class PillarFilter:
    """u -> Back (Into u / eigenvalues) in place. Those are the sums of the modes' own and the
    pillars'."""

    def __init__(self, into: Blocks, back: Blocks, size: int, own: Array, others: Array) -> None:
        self._maps = LineMap(into, size, True, False), LineMap(back, size, False, True)
        self._own, self._others = own, np.ascontiguousarray(others)
        self._modes = aligned_zeros(len(own), _STRIP)

    def __call__(self, u: Array) -> None:
        into, back = self._maps
        if kernel := compiled("filter_pillars"):
            arrays = map(address, (into.work, self._modes, self._own, self._others))
            plans = (ctypes.addressof(each.plan("y")) for each in self._maps)
            kernel(*plans, *arrays, u.shape[1], *rows_of(u))
            return
        into.along_y(u, modes := np.empty((len(self._own), u.shape[1])))
        back.along_y(modes / np.add.outer(self._own, self._others), u)


class Tridiagonal(NamedTuple):
    """Each pillar's symmetric matrix: the sums of its rows, and minus the entries beside the
    diagonal."""

    sums: Array
    links: Array

    def times(self, u: Array) -> Array:
        flux = np.pad(self.links * np.diff(u, axis=0), [(1, 1), (0, 0)])
        return self.sums * u - np.diff(flux, axis=0)

    def solve(self, b: Array) -> Array:
        u, parts, rest = b.copy(), np.empty_like(self.links), self.sums[0]
        for n, link in enumerate(self.links):
            u[n] /= rest + link
            parts[n] = link / (rest + link)
            u[n + 1] += link * u[n]
            rest = self.sums[n + 1] + parts[n] * rest
        u[-1] /= rest
        for n in reversed(range(len(parts))):
            u[n] += parts[n] * u[n + 1]
        return u


class PillarRatio:
    """u -> B⁻¹ A u, or the transpose of that."""

    def __init__(self, transposed: bool) -> None:
        self._transposed = transposed

    def bind(self, a: Tridiagonal, b: Tridiagonal) -> None:
        self._a, self._b, self._work = a, b, aligned_zeros(3, len(a.sums), _STRIP)

    def __call__(self, u: Array, out: Array, add: bool) -> None:
        a, b = self._a, self._b
        if kernel := compiled("ratio_of_pillars"):
            arrays = map(address, (self._work, *a, *b))
            kernel(*arrays, self._transposed, *u.shape, *rows_of(u), *rows_of(out))
        else:
            out[:] = a.times(b.solve(u)) if self._transposed else b.solve(a.times(u))
