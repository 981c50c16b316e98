"""The operator and fast diagonalisation on a slab of the grid.

Products along x are local. For those along y an all-to-all turns the slab into one of columns.
"""

import numpy as np

from parcpm._solve.ranks import Slab, share
from parcpm._spectral.diagonalisation import Diagonalisation
from parcpm._spectral.kernels import analyse, synthesise
from parcpm._spectral.operator import EDGES, Operator, Terms
from parcpm._spectral.parity import Blocks
from parcpm._types import Array, Scalars


class SlabOperator:
    def __init__(self, whole: Operator, slab: Slab) -> None:
        self.whole, self.slab = whole, slab
        closure = whole.closure
        self._free = closure.unpin(np.ones(closure.grid.shape))[slab.rows]

    def bind(self, terms: Terms, sign: float, mass: Scalars = 0.0) -> None:
        whole = self.whole
        whole.bind(terms, sign, mass)
        self._robin = None
        if not whole.closure.penalty:
            # Substitution puts the side's own flux, -h u . n, at the end nodes.
            robin = np.zeros((2, *whole.closure.grid.shape))
            for side in whole.closure.open_sides:
                robin[side // 2][EDGES[side]] = terms.h[side] * (-1 if side % 2 else 1)
            self._robin = robin[:, self.slab.rows]

    def _along_y(self, matrix: Blocks, block: Array) -> Array:
        slab = self.slab
        return slab.turn(matrix.differentiate(slab.turn(block, slab.ny)), slab.nx)

    def __call__(self, u: Array, out: Array, fields: int) -> None:
        whole, rows, robin = self.whole, self.slab.rows, self._robin
        ix, iy, ox, oy = whole.diffusion.blocks
        pinned = bool(whole.closure.pinned)
        u, k = u.reshape(fields, *self.slab.shape), whole.k[:, rows]
        v = u * self._free if whole.transposed and pinned else u
        ux, uy = ix.differentiate(v), self._along_y(iy, v)
        qx, qy = k[0] * ux + k[1] * uy, k[2] * ux + k[3] * uy
        if robin is not None and not whole.transposed:
            qx += robin[0] * u
            qy += robin[1] * u
        flow = ox.differentiate(qx)
        flow += self._along_y(oy, qy)
        if robin is not None and whole.transposed:
            flow += robin[0] * ux + robin[1] * uy
        flow *= whole.sign * self._free if pinned and not whole.transposed else whole.sign
        np.add(flow, whole.diagonal[rows] * u, out=out.reshape(u.shape))


class SlabDiagonalisation:
    def __init__(self, whole: Diagonalisation, slab: Slab) -> None:
        self.whole, self.slab = whole, slab
        self._pinned = whole.closure.unpin(np.ones(whole.closure.grid.shape))[slab.rows] == 0

    def bind(self, terms: Terms, mass: Array) -> None:
        self.whole.bind(terms, mass)
        gain = self.whole.filter.gain
        self._gain = gain[:, share(gain.shape[1], self.slab.comm)].T.copy()

    def __call__(self, r: Array, out: Array, fields: int) -> None:
        slab, whole, weights = self.slab, self.whole, self.whole.filter
        r, out = r.reshape(fields, *slab.shape), out.reshape(fields, *slab.shape)
        lines = slab.turn(analyse(whole.x.into, r * weights.before[slab.rows]), slab.ny)
        lines = synthesise(whole.y.back, analyse(whole.y.into, lines) * self._gain, slab.ny)
        field = synthesise(whole.x.back, slab.turn(lines, len(whole.x.values)), slab.nx)
        np.multiply(field, weights.after[slab.rows], out=out)
        if whole.closure.pinned:
            out[:, self._pinned] = r[:, self._pinned] / whole.pin
