"""The hot loops along a block's z. Each runs compiled, or else in NumPy.

Arrays are [z, pillar]. A row must be contiguous, but the rows need not follow one another.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from parcpm._space.axis_plans import plan_of
from parcpm._space.grid import Axis
from parcpm._space.library import address, aligned_zeros, compiled
from parcpm._space.lines import rows_of
from parcpm._space.parity import Blocks
from parcpm._types import Array

_STRIP = 48
"""The pillars that a kernel takes at a time; tensor.c has the same number."""


def _compiled(name: str, *operands: Array | float | None) -> Callable[..., None] | None:
    """A kernel with its first operands, which the caller keeps alive."""
    kernel = compiled(name)
    return kernel and partial(
        kernel, *(address(a) if isinstance(a, np.ndarray) else a for a in operands)
    )


class PillarDiffusion:
    """u -> sign O (k I u + drift u), with the matrices and the transpose as in `Diffusion`."""

    def __init__(self, axis: Axis, inner: Array, outer: Array, transposed: bool) -> None:
        self._axis, self._inner, self._outer, self._transposed = axis, inner, outer, transposed
        self._plan = plan_of(axis, inner, outer, transposed)
        self._work = aligned_zeros(3, len(axis.owners), _STRIP)

    def bind(self, k: Array, sign: float, drift: Array | None) -> None:
        self._k, self._sign, self._drift = k, sign, drift
        drifts = [drift, None][:: -1 if self._transposed else 1]
        self._kernel = _compiled(
            "diffuse_pillars", self._plan.address, self._work, k, *drifts, sign
        )

    def __call__(self, u: Array, out: Array, add: bool) -> None:
        if self._kernel:
            self._kernel(u.shape[1], *rows_of(u), *rows_of(out), add)
            return
        axis, drift, transposed = self._axis, self._drift, self._transposed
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
        self._into, self._back, self._own = into, back, own
        self._others, self._work = np.ascontiguousarray(others), aligned_zeros(2, len(own), _STRIP)
        arrays = into.for_y, back.for_y, self._work, own, self._others
        self._kernel = _compiled("filter_pillars", *arrays, size, len(into.matrices))

    def __call__(self, u: Array) -> None:
        if self._kernel:
            self._kernel(u.shape[1], *rows_of(u))
            return
        modes = self._into.apply(u.T, len(u), True, False) / np.add.outer(self._others, self._own)
        u[:] = self._back.apply(modes, len(u), False, True).T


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
        self._kernel = _compiled("ratio_of_pillars", self._work, *a, *b, self._transposed)

    def __call__(self, u: Array, out: Array, add: bool) -> None:
        a, b = self._a, self._b
        if self._kernel:
            self._kernel(*u.shape, *rows_of(u), *rows_of(out))
        else:
            out[:] = a.times(b.solve(u)) if self._transposed else b.solve(a.times(u))
