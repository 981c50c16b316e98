"""The hot loops of the assembled route. Each runs compiled, or else in NumPy."""

from collections.abc import Callable, Sequence

import numpy as np

from parcpm._space.library import address, aligned_zeros, compiled
from parcpm._types import Array

_STRIP = 6
_PANEL = 32
_DEPTH = 192
"""Rows of the factors that `substitute` takes at a time."""


def mixed_terms(
    inner: Sequence[Array],
    outer: Sequence[Array],
    k: Array,
    sign: float,
    rows: slice,
    out: Array,
) -> None:
    """out[from y, from x, y in rows, x] = sign (Ox kxy Iy + Oy kyx Ix)."""
    ix, ox = (np.ascontiguousarray(matrices[0].T) for matrices in (inner, outer))
    iy, oy = (np.ascontiguousarray(matrices[1]) for matrices in (inner, outer))
    if kernel := compiled("mixed_terms"):
        arrays = map(address, (ix, iy, ox, oy, k))
        kernel(len(ix), len(iy), rows.start, rows.stop, *arrays, sign, address(out))
        return
    np.multiply((sign * iy[rows].T[:, None] * k[0, 1, rows].T)[..., None], ox[:, None], out=out)
    out += sign * oy[rows].T[:, None, :, None] * (k[1, 0][:, None] * ix)[:, :, None]


def band_of(matrix: Array) -> int:
    """The matrix's half-bandwidth, which is small if there are many panels in y."""
    if matrix[0, -1] or matrix[-1, 0]:
        return len(matrix)
    present, rows = matrix != 0, np.arange(len(matrix))
    return int(max((rows - each.argmax(axis=1)).max() for each in (present, present[::-1, ::-1])))


def substitute(
    part: Callable[[slice, slice], Array], band: int, transposed: bool, x: Array
) -> None:
    """x[field] = (L U)⁻¹ x[field] in place, or the same with the transpose of L U.

    `part` returns a block of the array that holds L and U, or of its transpose. So only a few rows
    of the factors are needed at a time.
    """
    from scipy.linalg.blas import dtrsm

    size = x.shape[1]
    for lower in (True, False):
        for top in range(0, size, _DEPTH)[:: 1 if lower else -1]:
            end = min(size, top + _DEPTH)
            first, stop = (max(0, top - band), end) if lower else (top, min(size, end + band))
            rows, known = part(slice(top, end), slice(first, stop)), x[:, first:stop]
            own = slice(top - first, end - first)
            others = slice(0, own.start) if lower else slice(own.stop, None)
            if len(x):
                rest = (known[:, own] - known[:, others] @ rows[:, others].T).T
                unit = lower != transposed
                known[:, own] = dtrsm(1.0, rows[:, own], rest, lower=lower, diag=unit).T


class Factors:
    """The factors A[order] = L U, laid out for solves with A or Aᵀ on blocks of fields.

    They lie in the one array `data`, so that one message hands them to another rank.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        n = -(-size // _STRIP) * _STRIP
        self.data = aligned_zeros(n * n + 4 * n + 1)
        self._strips, scales, order, self._band = np.split(self.data, n * np.r_[n, n + 2, n + 4])
        self._scales = scales.reshape(2, n)
        self._gather, self._scatter = order.view(np.int64).reshape(2, n)[:, :size]
        self._work = aligned_zeros(n * _PANEL)

    def set_triangles(self, lu: Array, transposed: bool) -> None:
        """Copy L and U from LAPACK's storage by columns: lu[column, row]."""
        n = self.size
        self._band[:], self._scales[:, :n] = band_of(lu), 1
        self._scales[int(not transposed), :n] = 1 / np.diagonal(lu)
        if kernel := compiled("pack"):
            kernel(n, address(lu), *((n, 1) if transposed else (1, n)), address(self._strips))
        else:
            self._strips[: n * n].reshape(n, n)[:] = lu.T if transposed else lu

    def set_order(self, order: Array, transposed: bool) -> None:
        same = np.arange(self.size)
        self._gather[:], self._scatter[:] = (same, order) if transposed else (order, same)

    def solve(self, rhs: Array, out: Array) -> None:
        n = self.size
        if kernel := compiled("substitute"):
            plan = map(address, (self._strips, self._scales, self._gather, self._scatter))
            kernel(
                n,
                int(self._band[0]),
                *plan,
                len(rhs),
                address(rhs),
                address(out),
                address(self._work),
            )
            return
        matrix = self._strips[: n * n].reshape(n, n).T
        block = rhs.reshape(-1, n).take(self._gather, axis=1)
        transposed = bool((self._scales[1, :n] == 1).all())
        substitute(lambda *index: matrix[index], int(self._band[0]), transposed, block)
        out.reshape(-1, n)[:, self._scatter] = block
