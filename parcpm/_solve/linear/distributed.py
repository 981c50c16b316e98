"""The operator and fast diagonalisation on a slab of the grid.

Products along x are local. For those along y an all-to-all turns the slab into one of columns.
"""

import numpy as np

from parcpm._parallel.ranks import Slab, cuts, share
from parcpm._spectral.diagonalisation import Diagonalisation
from parcpm._spectral.kernels import Banded, analyse, synthesise
from parcpm._spectral.operator import EDGES, Operator, Terms
from parcpm._spectral.parity import Blocks
from parcpm._types import Array, Scalars


class SlabOperator:
    """Like all here, it takes coefficients and fields on this rank's rows only."""

    def __init__(self, operator: Operator, slab: Slab, fields: int) -> None:
        self._operator, self._slab, self._shape = operator, slab, (fields, *slab.shape)
        self._free = operator.closure.unpin(np.ones(slab.shape))
        grid = operator.closure.grid
        self._heights = np.diff(np.searchsorted(grid.y.owners, cuts(slab.ny, slab.comm.size)))
        self._fractions = grid.fractions[operator.closure.broken_rows] if grid.has_breaks else None

    def bind(self, terms: Terms, sign: float, mass: Scalars = 0.0) -> None:
        closure = self._operator.closure
        self._operator.bind(terms, sign, mass)
        self._robin = None
        if not closure.penalty:
            # Substitution puts the side's own flux, -h u . n, at the end nodes.
            self._robin = np.zeros((2, *closure.shape))
            for side in closure.edges.keys() & closure.open_sides:
                self._robin[side // 2][EDGES[side]] = terms.h[side] * (-1 if side % 2 else 1)

    def _along_y(self, matrix: Blocks | Banded, block: Array) -> Array:
        slab, heights = self._slab, self._heights
        lines = matrix.differentiate(slab.turn(block, int(heights.sum()), {1: heights}))
        return slab.turn(lines, block.shape[2], {2: heights})

    def __call__(self, u: Array, out: Array) -> None:
        operator, robin = self._operator, self._robin
        (ix, iy, ox, oy), transposed = operator.diffusion.blocks, operator.transposed
        u, k, pinned = u.reshape(self._shape), operator.k, bool(operator.closure.pinned)
        v = u * self._free if transposed and pinned else u
        closure, fractions = operator.closure, self._fractions
        if fractions is not None:
            v = closure.grid.split(v, closure.rows) * (fractions if transposed else 1.0)
        ux, uy = ix.differentiate(v), self._along_y(iy, v)
        qx, qy = k[0] * ux + k[1] * uy, k[2] * ux + k[3] * uy
        if robin is not None and not transposed:
            qx += robin[0] * u
            qy += robin[1] * u
        flow = ox.differentiate(qx)
        flow += self._along_y(oy, qy)
        if robin is not None and transposed:
            flow += robin[0] * ux + robin[1] * uy
        if fractions is not None:
            flow = np.asarray(closure.join(flow / fractions if transposed else flow))
        flow *= operator.sign * self._free if pinned and not transposed else operator.sign
        np.add(flow, operator.diagonal * u, out=out.reshape(u.shape))


class SlabDiagonalisation:
    def __init__(self, whole: Diagonalisation, slab: Slab, fields: int) -> None:
        self._whole, self._slab, self._shape = whole, slab, (fields, *slab.shape)
        self.exact, self.keeps_modes = whole.exact, whole.keeps_modes
        self._pinned = whole.closure.on_rows(slab.rows).pinned
        self._before, self._after = (weights[slab.rows] for weights in whole.weights)

    def bind(self, terms: Terms, mass: Array) -> None:
        whole, slab = self._whole, self._slab
        means = slab.sum(whole.means(terms, mass, slab.rows))
        self._gain = whole.tune(means, share(len(whole.x.values), slab.comm)).T.copy()
        self._pin = terms.pin

    def __call__(self, r: Array, out: Array) -> None:
        slab, x, y = self._slab, self._whole.x, self._whole.y
        r, out = r.reshape(self._shape), out.reshape(self._shape)
        lines = slab.turn(analyse(x.into, r * self._before), slab.ny)
        lines = synthesise(y.back, analyse(y.into, lines) * self._gain, slab.ny)
        field = synthesise(x.back, slab.turn(lines, len(x.values)), slab.nx)
        np.multiply(field, self._after, out=out)
        for edge in self._pinned:
            out[edge] = r[edge] / self._pin
