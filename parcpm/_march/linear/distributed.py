"""The operator and fast diagonalisation on a slab, for one field at a time.

Products along the last axis need the field redistributed by columns; the others work on its rows.
"""

from functools import lru_cache
from typing import TypeAlias

import numpy as np

from parcpm._heat.equation import Equation
from parcpm._parallel.collectives import cuts
from parcpm._parallel.ranks import Slab
from parcpm._parallel.turning import Turning
from parcpm._space.block import Turn
from parcpm._space.block_filter import BlockDiagonalisation
from parcpm._space.diagonalisation import Diagonalisation
from parcpm._space.layers import Layers, diagonalise, varying_axes
from parcpm._space.lines import LineMap, combine, conduct, derivative_maps
from parcpm._space.operator import Closure, Coefficients, Line, Operator
from parcpm._space.tensor import outer
from parcpm._types import Array, Scalars


@lru_cache(maxsize=8)
def _maps(line: Line, divergence: bool, transposed: bool) -> list[LineMap]:
    matrix = line.divergence if divergence else line.axis.derivative
    return derivative_maps(line.axis, matrix.T if transposed else matrix)


Inverse: TypeAlias = "Diagonalisation | SlabDiagonalisation | BlockDiagonalisation"


def operator_on(
    slab: Slab, closure: Closure, transposed: bool = False
) -> "Operator | SlabOperator":
    """The operator for the closure on a slab's rows."""
    if slab.comm.size == 1 or len(slab.whole) == 3:
        return Operator(closure, transposed, _turn(slab))
    return SlabOperator(Operator(closure, transposed), slab)


def diagonalisation_on(slab: Slab, equation: Equation, transposed: bool) -> Inverse:
    closure, typical = equation.closure, equation.coefficients(equation.typical_time)
    if len(slab.whole) == 3:
        varying = varying_axes(typical, np.array(equation.mass(), ndmin=3))
        layers, local = Layers(closure, typical, transposed, varying), closure.on_rows(slab.rows)
        mended = equation.nonlinear or not layers.layered
        return BlockDiagonalisation(layers, local, transposed, mended, _turn(slab), slab.sum)
    mass = equation.schedule.typical_shift * equation.capacity
    whole = diagonalise(closure, typical, mass, transposed, equation.steady)
    return SlabDiagonalisation(whole, slab) if slab.comm.size > 1 else whole


def _turn(slab: Slab) -> Turn | None:
    def turning(owners: Array, width: int) -> Turning:
        return Turning(
            slab.comm, np.searchsorted(owners, cuts(slab.whole[0], slab.comm.size)), width
        )

    return turning if slab.comm.size > 1 else None


class SlabOperator:
    """The operator on a slab of a plate. It takes coefficients and fields on this rank's rows."""

    kernel = None

    def __init__(self, operator: Operator, slab: Slab) -> None:
        self._operator, closure, transposed = operator, operator.closure, operator.transposed
        grid, self._free = closure.grid, closure.unpin(np.ones(slab.shape))
        starts = np.searchsorted(grid.axes[1].owners, cuts(slab.whole[0], slab.comm.size))
        self._turning = Turning(slab.comm, starts, closure.broken_shape[1])
        self._in_x = np.empty(closure.broken_shape)
        self._inner, self._outer = (
            [_maps(line, closure.penalty and last, transposed) for line in closure.lines]
            for last in (transposed, not transposed)
        )
        self._fractions = None
        if grid.has_breaks:
            self._fractions = outer(
                [a.fractions[part] for a, part in grid.cut(closure.broken_rows)]
            )

    def bind(self, coefficients: Coefficients, sign: float, mass: Scalars = 0.0) -> None:
        closure = self._operator.closure
        self._operator.bind(coefficients, sign, mass)
        self._drift = coefficients.drift
        if not closure.penalty:
            # Substitution puts the side's own flux, -h u . n, at the end nodes.
            self._drift = np.zeros((2, *closure.shape))
            for side in closure.open:
                self._drift[side.axis][side.nodes] = -side.outward * coefficients.h[side]

    def _differentiate(self, maps: list[list[LineMap]], x: Array) -> None:
        """Differentiate `x` along x into `_in_x`, and `_turning`'s field along y in place."""
        for panel in maps[0]:
            panel.along_x(x, self._in_x)
        with self._turning.by_columns() as columns:
            for panel in maps[1]:
                panel.along_y(columns, columns)

    def __call__(self, u: Array, out: Array) -> None:
        operator, drift, x, y = self._operator, self._drift, self._in_x, self._turning.rows
        closure, transposed, fractions = operator.closure, operator.transposed, self._fractions
        u, out = u.reshape(closure.shape), out.reshape(closure.shape)
        v = u * self._free if transposed and closure.pinned else u
        if fractions is not None:
            v = closure.grid.split(v, closure.rows) * (fractions if transposed else 1.0)
        y[:] = v
        self._differentiate(self._inner, v)
        lifted = drift[0] * x + drift[1] * y if drift is not None and transposed else None
        conduct(operator.k, x, y)
        if drift is not None and not transposed:
            x += drift[0] * v
            y += drift[1] * v
        self._differentiate(self._outer, x)
        if lifted is None and fractions is None and not closure.pinned:
            combine(operator.diagonal, u, operator.sign, x, y, out)
            return
        flow = np.add(x, y, out=x)
        if lifted is not None:
            flow += lifted
        if fractions is not None:
            flow = np.asarray(closure.join(flow / fractions if transposed else flow))
        if not transposed:
            closure.unpin(flow)
        np.multiply(operator.diagonal, u, out=out)
        (np.add if operator.sign > 0 else np.subtract)(out, flow, out=out)


class SlabDiagonalisation:
    def __init__(self, whole: Diagonalisation, slab: Slab) -> None:
        self._whole, self._slab = whole, slab
        self.exact, self.keeps_modes = whole.exact, whole.keeps_modes
        self._pinned = whole.closure.on_rows(slab.rows).pinned
        self._before, self._after = (weights[slab.rows].copy() for weights in whole.weights)
        self._filter: object = None

    def bind(self, coefficients: Coefficients, mass: Array) -> None:
        whole, slab = self._whole, self._slab
        line_x, line_y = whole.tune(slab.sum(whole.means(coefficients, mass, slab.rows)))
        if whole.filter is not self._filter:  # the modes have changed
            self._filter, sizes = whole.filter, slab.whole[::-1]
            self._turning = Turning(slab.comm, cuts(slab.whole[0], slab.comm.size), len(line_x))
            self._into, self._back = (
                [LineMap(each, n, into, not into) for each, n in zip(maps, sizes, strict=True)]
                for maps, into in ((whole.filter.into, True), (whole.filter.back, False))
            )
        self._gain = 1 / np.add.outer(line_y, line_x[self._turning.columns])
        self._modes, self._pin = np.empty_like(self._gain), coefficients.pin

    def __call__(self, r: Array, out: Array) -> None:
        turning, modes = self._turning, self._modes
        r, out = r.reshape(self._slab.shape), out.reshape(self._slab.shape)
        self._into[0].along_x(np.multiply(r, self._before, out=out), turning.rows)
        with turning.by_columns() as columns:
            self._into[1].along_y(columns, modes)
            modes *= self._gain
            self._back[1].along_y(modes, columns)
        self._back[0].along_x(turning.rows, out)
        out *= self._after
        for edge in self._pinned:
            out[edge] = r[edge] / self._pin
