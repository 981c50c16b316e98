"""The dense LU of each step matrix: the ranks take turns to factor one, and all solve with it."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from petsc4py import PETSc
from scipy.linalg.blas import dtrmv

from parcpm._errors import SolverError
from parcpm._heat.equation import Equation
from parcpm._parallel.collectives import broadcast
from parcpm._parallel.job import EVENTS
from parcpm._parallel.petsc import Action, Owner
from parcpm._space.assembly import assemble
from parcpm._space.dense import Factors, band_of, substitute
from parcpm._space.operator import Operator
from parcpm._types import Array, Comm

_VAST = 2.0**500
STREAMED_FROM = 1400
"""The grid size in nodes from which factors stay on one rank, which sends a few rows at a time."""


def step_matrix(operator: Operator, equation: Equation, stage: int) -> Operator:
    coefficients = equation.coefficients(float(equation.schedule.t[stage]))
    operator.bind(coefficients, -1.0, equation.schedule.shifts[stage] * equation.capacity)
    return operator


class SharedFactors:
    def __init__(self, owner: Owner, equation: Equation, comm: Comm, transposed: bool) -> None:
        self._equation, self._comm, self._transposed = equation, comm, transposed
        n = equation.grid.size
        self._operator, self._array = Operator(equation.closure), np.empty((n, n))
        self._matrix = owner.own(
            PETSc.Mat().createDense((n, n), array=self._array.ravel(), comm=PETSc.COMM_SELF)
        )
        self._natural = owner.own(PETSc.IS().createStride(n, comm=PETSc.COMM_SELF))
        self._numbers, self._solved = map(owner.own, self._matrix.createVecs())
        self._numbers.array[:] = np.arange(n)
        self._streams = comm.size > 1 and n >= STREAMED_FROM
        if not self._streams:
            self._mine, self._theirs = Factors(n), Factors(n)
        self._shift = 0.0

    def along(self, stages: Sequence[int]) -> Iterator[Action]:
        """Yield each stage's solve on [field, node]. Iterating and solving are collective."""
        comm, shifts = self._comm, self._equation.schedule.shifts
        if self._equation.steady:
            for stage in stages:
                if abs(shifts[stage] - self._shift) > 1e-12 * self._shift:
                    self._shift = shifts[stage]
                    if comm.rank == 0 or not self._streams:
                        self._factor(stage)
                yield partial(self._stream, 0) if self._streams else self._mine.solve
            return
        for first in range(0, len(stages), comm.size):
            turn = stages[first : first + comm.size]
            if comm.rank < len(turn):
                self._factor(turn[comm.rank])
            for owner in range(len(turn)):
                if self._streams:
                    yield partial(self._stream, owner)
                else:
                    factors = self._mine if owner == comm.rank else self._theirs
                    broadcast(comm, factors.data, owner)
                    yield factors.solve

    def _factor(self, stage: int) -> None:
        equation, array, matrix = self._equation, self._array, self._matrix
        with EVENTS["Assemble"]:
            assemble(
                step_matrix(self._operator, equation, stage),
                slice(0, equation.grid.shape[0]),
                array,
            )
        matrix.setUnfactored()
        matrix.assemble()
        matrix.factorLU(self._natural, self._natural)
        if not np.all(np.abs(np.diagonal(array)) > 0):  # or not a number
            raise SolverError(f"the step matrix at t = {equation.schedule.t[stage]:g} is singular")
        self._order = self._row_order()
        if self._streams:
            self._band = band_of(array)
        else:
            self._mine.set_triangles(array, self._transposed)
            self._mine.set_order(self._order, self._transposed)

    def _row_order(self) -> Array:
        """The LU's row permutation, which PETSc hides: with a vast diagonal in U, its solve gives
        L⁻¹ P, up to that scale."""
        diagonal = np.einsum("ii->i", self._array)
        kept, diagonal[:] = diagonal.copy(), _VAST
        self._matrix.solve(self._numbers, self._solved)
        diagonal[:] = kept
        order = dtrmv(self._array.T, _VAST * self._solved.array_r, lower=True, diag=True)
        return np.rint(order).astype(int)

    def _stream(self, owner: int, rhs: Array, out: Array) -> None:
        comm, transposed = self._comm, self._transposed
        order, band = comm.bcast((self._order, self._band) if comm.rank == owner else None, owner)

        def part(rows: slice, columns: slice) -> Array:
            stored = self._array[(rows, columns) if transposed else (columns, rows)]
            piece = stored.copy() if comm.rank == owner else np.empty(stored.shape)
            broadcast(comm, piece, owner)
            return piece if transposed else piece.T

        np.take(rhs, np.arange(len(order)) if transposed else order, 1, out, "clip")
        substitute(part, band, transposed, out)
        for field in out if transposed else ():
            field[order] = field.copy()
