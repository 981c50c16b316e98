"""Cholesky factorisation of a matrix that all ranks hold, with the flops shared among them."""

import numpy as np
from scipy.linalg.blas import dtrsm, dtrsv
from scipy.linalg.lapack import dpotrf

from parcpm._types import Array, Comm

_BLOCK = 128


class Cholesky:
    """matrix = Uᵀ U, on every rank. Raises LinAlgError on all ranks if it is not positive.

    Bands of rows are dealt to the ranks in turn. The owner finishes a band and broadcasts it, and
    each rank subtracts it from its own later bands.
    """

    def __init__(self, matrix: Array, comm: Comm) -> None:
        self._upper = upper = matrix.copy()
        n = len(matrix)
        if comm.size == 1 or n <= 4 * _BLOCK:
            failed = dpotrf(upper.T, lower=True, clean=False, overwrite_a=True)[1]
            if comm.allreduce(failed):
                raise np.linalg.LinAlgError
            return
        starts = range(0, n, _BLOCK)
        for number, start in enumerate(starts):
            band = upper[start : start + _BLOCK, start:].copy()
            if number % comm.size == comm.rank:
                lower, failed = dpotrf(band[:, :_BLOCK], lower=True)
                dtrsm(1.0, lower, band.T, side=1, lower=True, trans_a=True, overwrite_b=True)
                band[0, 0] = np.nan if failed else band[0, 0]
            comm.Bcast(band, number % comm.size)
            if np.isnan(band[0, 0]):
                raise np.linalg.LinAlgError
            upper[start : start + _BLOCK, start:] = band
            for later in starts[comm.rank :: comm.size]:
                if later > start:
                    rest = band[:, later - start :]
                    upper[later : later + _BLOCK, later:] -= rest[:, :_BLOCK].T @ rest

    def solve(self, rhs: Array) -> Array:
        lower = self._upper.T
        return dtrsv(lower, dtrsv(lower, rhs, lower=True), lower=True, trans=True)
