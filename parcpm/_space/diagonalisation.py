"""Fast diagonalisation: the exact inverse of the step matrix for the mean diagonal tensor."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np

from parcpm._space.grid import ALL, Axis
from parcpm._space.kernels import Filter, Kernel
from parcpm._space.operator import Closure, Coefficients, Line
from parcpm._space.parity import Blocks
from parcpm._space.sides import ENDS
from parcpm._space.tensor import along_each, compact
from parcpm._types import Array, Scalars


@dataclass(frozen=True, eq=False)
class Modes:
    """Eigenvalues of minus the second derivative on a line, and the maps to and from its modes."""

    values: Array
    into: Blocks
    back: Blocks


def _eigenpairs(matrix: Array, free: Array) -> tuple[Array, Array, Array]:
    """The eigenvalues, V⁻¹ and the eigenvectors V of the `free` rows and columns. The other nodes
    get modes that are zero."""
    values, into, back = np.ones(len(matrix)), np.zeros_like(matrix), np.zeros_like(matrix)
    if free.any():
        inside = np.ix_(free, free)
        # LAPACK's balancing would magnify a column of mere rounding. The shift prevents one.
        shift = np.median(np.abs(matrix.diagonal())) / len(matrix) ** 2
        found, vectors = np.linalg.eig(matrix[inside] + shift * np.eye(free.sum()))
        values[free] = np.abs(found - shift)
        # Rounding can split a double eigenvalue into a complex pair; this spans the same plane.
        back[inside] = vectors.real + vectors.imag
        into[inside] = np.linalg.inv(back[inside])
    return values, into, back


@lru_cache(maxsize=8)
def _modes(line: Line, biot: tuple[float, float], transposed: bool) -> Modes:
    matrix = -line.second_derivative((biot[0] / line.axis.length, biot[1] / line.axis.length))
    symmetric = line.axis.symmetric and biot[0] == biot[1]
    return modes_of(matrix, line.dirichlet, symmetric, transposed)


def uniform_modes(line: Line, h: list[float], k: float, exact: bool, transposed: bool) -> Modes:
    return _modes(line, _biot(line, h, k, exact), transposed)


def modes_of(
    matrix: Array,
    pinned: tuple[bool, bool],
    symmetric: bool,
    transposed: bool,
    sizes: Scalars = 1.0,
) -> Modes:
    """The modes of a line's matrix, which is `symmetric` if it commutes with reversing a line. A
    line is divided by the `sizes` on its way into them."""
    size = len(matrix)
    free = np.ones(size, bool)
    free[[0, -1]] = np.logical_not(pinned)
    if symmetric and free[0] == free[-1]:
        half = (size + 1) // 2
        middle = np.arange(half) == size // 2
        twice = np.where(middle, 1.0, 2.0)  # nodes that an entry of a part stands for
        even, odd = 2 * Blocks.of(matrix).matrices
        parts = [_eigenpairs(even, free[:half]), _eigenpairs(odd, free[:half] & ~middle)]
    else:
        parts = [_eigenpairs(matrix, free)]
    values, into, back = map(np.stack, zip(*parts, strict=True))
    into = into / sizes
    if transposed:
        into, back = back.swapaxes(1, 2), into.swapaxes(1, 2)
    if len(parts) == 2:
        into, back = (into * twice / 2, back / twice[:, None]) if transposed else (into / 2, back)
    return Modes(values.ravel(), Blocks(into), Blocks(back))


def _biot(line: Line, h: list[float], k: float, exact: bool) -> tuple[float, float]:
    """The Biot numbers h L / k at both ends. Unless they must be `exact`, they are rounded so that
    modes are reused, and made equal if nearly so."""
    if exact:
        return h[0] * line.axis.length / k, h[1] * line.axis.length / k
    levels = [
        0.0 if pinned else float(np.log1p(value * line.axis.length / k))
        for value, pinned in zip(h, line.dirichlet, strict=True)
    ]
    if line.axis.symmetric and abs(levels[0] - levels[1]) < 0.5 and not any(line.dirichlet):
        levels = [sum(levels) / 2] * 2
    start, end = (float(f"{max(np.expm1(level), 1e-3):.1e}") for level in levels)
    return start, end


@lru_cache(maxsize=8)
def _cubics(axis: Axis) -> tuple[Array, Array]:
    """The polynomials up to cubics as [node, degree], and the pseudo-inverse that fits them."""
    basis = axis.polynomials(min(3, axis.size - 1))
    return basis, np.linalg.pinv(basis)


def is_uniform(values: Scalars, axis: int | None = None) -> bool:
    return bool(np.max(np.ptp(values, axis)) <= 1e-14 * np.max(values))


def is_aligned(coefficients: Coefficients) -> bool:
    """Whether the principal axes lie along the grid's."""
    k = compact(coefficients.tensor)
    return len(k) == 1 or bool(np.abs(k[0, 1]).max() <= 1e-14 * k[0, 0].max())


class Diagonalisation:
    """An approximate inverse of mass - M, or of its transpose.

    Each row is divided by a smooth measure of its size, which takes out a gradual contrast; a
    rough measure would do harm. That measure and the modes belong to the `typical` step and stay.
    The eigenvalues follow the mean tensor of each step.
    """

    keeps_modes = True
    """Whether all lengths of step have the same modes."""

    def __init__(
        self, closure: Closure, typical: Coefficients, mass: Array, transposed: bool = False
    ) -> None:
        self.closure, grid = closure, closure.grid
        weights = 1 / self._row_sizes(typical, mass)
        self._shares = weights * grid.shares
        self.exact = closure.penalty and is_aligned(typical) and self._separates(typical, mass)
        """Whether this is the exact inverse, up to rounding."""
        modes = []
        for line, k, ends in zip(closure.lines, self.means(typical, mass)[:-1], ENDS, strict=False):
            h = [float(np.mean(typical.h[side] * weights[side.nodes])) for side in ends]
            modes.append(uniform_modes(line, h, k, self.exact, transposed))
        self._set_modes(modes)
        self.weights = (weights, np.ones(grid.shape))[:: -1 if transposed else 1]
        """The diagonal scalings before the transform to the modes, and after the transform back."""

    def _row_sizes(self, coefficients: Coefficients, mass: Array) -> Array:
        """The rows' sizes: mass - M on a mode of middle frequency, its log smoothed to a cubic."""
        grid = self.closure.grid
        waves = np.mean([np.pi**2 * (axis.size - 1) / axis.length**2 for axis in grid.axes])
        trace = grid.join(coefficients.principal.sum(axis=0))
        logarithm = np.log(mass + coefficients.loss + waves * trace / 2)
        bases, fits = zip(*map(_cubics, grid.axes), strict=True)
        smooth = along_each(bases, along_each(fits, logarithm))
        return np.exp(smooth - smooth.mean())

    def _separates(self, coefficients: Coefficients, mass: Array) -> bool:
        fields = (
            *coefficients.principal,
            mass[mass > 0],
            coefficients.loss,
            *coefficients.h.values(),
        )
        return all(np.size(each) and is_uniform(each) for each in fields)

    def _set_modes(self, modes: Sequence[Modes]) -> None:
        self.modes, shape = modes, self.closure.grid.shape
        self.filter = Filter(shape, [each.into for each in modes], [each.back for each in modes])

    def means(self, coefficients: Coefficients, mass: Array, rows: slice = ALL) -> Array:
        """The weighted means of K's diagonal and of mass + loss; or what some rows add to them."""
        k, shares = self.closure.grid.join(coefficients.principal, rows), self._shares[rows].ravel()
        fields = *np.asarray(k), mass + coefficients.loss
        return np.array([field.ravel().dot(shares) for field in fields])

    def tune(self, means: Array) -> list[Array]:
        """Each axis's terms, for a step with these means, whose sums are the eigenvalues."""
        terms = [k * each.values for k, each in zip(means.tolist(), self.modes, strict=False)]
        terms[0] += means[-1]
        return terms

    @property
    def kernel(self) -> Kernel | None:
        """The compiled kernel, if it alone applies the inverse. `bind` may replace it."""
        return self.filter if self.filter.is_compiled and not self.closure.pinned else None

    def bind(self, coefficients: Coefficients, mass: Array) -> None:
        self._pin = coefficients.pin
        gain = reduce(np.add.outer, self.tune(self.means(coefficients, mass))[::-1])
        self.filter.bind(np.reciprocal(gain, gain), *self.weights)

    def __call__(self, r: Array, out: Array) -> None:
        """Apply the inverse to a block of fields. `r` and `out` are distinct and contiguous."""
        self.filter(r, out)
        for edge in self.closure.pinned:
            shape = (-1, *self.closure.grid.shape)
            out.reshape(shape)[edge] = r.reshape(shape)[edge] / self._pin
