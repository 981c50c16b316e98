"""Solves with a positive definite matrix that the ranks share: a KSP, and a factorisation.

ScaLAPACK factors a large matrix, if PETSc has it. Otherwise each rank factors a copy.
"""

import ctypes
import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.linalg import cho_solve
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dpotri

from parcpm._errors import SolverError
from parcpm._inverse.algebra.symmetric import Map, Symmetric
from parcpm._parallel.collectives import joined
from parcpm._parallel.options import apply_ksp_options, given_options
from parcpm._parallel.petsc import Owner, c_interface
from parcpm._types import Array

SHARED_FROM = 1500
"""The number of rows from which the ranks share a factorisation."""
_TOLERANCE, _TESTED = 1e-12, 1e-9
"""The tolerance of an iterative solve; the largest true residual if options change a solve."""
_CHOLESKY = 2
"""PETSc's MatFactorType."""


def is_divided(size: int) -> bool:
    """Whether several ranks share a factorisation, and do not each make a copy."""
    return size >= SHARED_FROM and PETSc.Sys.hasExternalPackage("scalapack")


def by_scalapack(matrix: Symmetric) -> bool:
    return matrix.comm.size > 1 and is_divided(len(matrix))


class Cholesky(ABC):
    """matrix = L Lᵀ. Making one raises LinAlgError on all ranks unless the matrix is positive
    definite. Vectors are whole, and all methods are collective."""

    log_determinant: float

    def __init__(self, matrix: Symmetric) -> None:
        self.matrix = matrix

    @abstractmethod
    def apply(self, _: PETSc.PC, rhs: PETSc.Vec, out: PETSc.Vec) -> None:
        """Solve with the factors. PETSc calls this as the KSP's preconditioner."""

    @contextmanager
    def solver(self, prefix: str = "") -> Iterator[Map]:
        """Yield a function for repeated solves. With a `prefix`, PETSc options reach its KSP."""
        matrix = self.matrix
        with Owner() as owner:
            ksp, operator = owner.own(PETSc.KSP().create(matrix.comm)), matrix.mat(owner)
            ksp.setOperators(operator)
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(self)
            changed = _configure(ksp, prefix)
            x, b = map(owner.own, operator.createVecs())

            def solve(rhs: Array) -> Array:
                b.array[:] = rhs[matrix.mine]
                ksp.solve(b, x)
                solved = joined(matrix.comm, x.array_r.copy())
                if changed and not _satisfies(matrix, rhs, solved):
                    raise SolverError(
                        "the normal equations were not solved, as their true residual shows. Leave "
                        f"out or change {', '.join(changed)}"
                    )
                if ksp.getConvergedReason() < 0:
                    raise np.linalg.LinAlgError
                return solved

            yield solve

    def solve(self, rhs: Array, prefix: str = "") -> Array:
        with self.solver(prefix) as solve:
            return solve(rhs)

    def _units(self) -> Array:
        """My columns of the identity."""
        size, count = self.matrix.columns.shape
        return np.eye(size, count, -self.matrix.mine.start)

    @abstractmethod
    def inverted(self) -> Symmetric: ...

    @abstractmethod
    def times(self, vectors: Array) -> Array:
        """L times vectors[vector, entry]."""

    def draws(self, white: Array) -> Array:
        """L⁻ᵀ times a few white[draw, entry], as (L Lᵀ)⁻¹ L: PETSc has no solve with L alone."""
        with self.solver() as solve:
            return np.array([solve(each) for each in self.times(white)])


def _configure(ksp: PETSc.KSP, prefix: str) -> list[str]:
    """Set up the KSP, and return the names of the user's options that change it."""
    options = given_options(prefix) if prefix else {}
    ksp.setType("preonly" if "pc_type" not in options else "cg")
    ksp.setTolerances(rtol=_TOLERANCE, atol=1e-300, divtol=1e50, max_it=5000)
    if not options:
        return []
    ksp.setOptionsPrefix(prefix)
    apply_ksp_options(ksp)
    return [f"-{prefix}{name}" for name in options]


def _satisfies(matrix: Symmetric, rhs: Array, solved: Array) -> bool:
    sizes = np.sqrt(matrix.diagonal())
    residual, given = (np.linalg.norm(v / sizes) for v in (rhs - matrix.times(solved), rhs))
    rounding = len(rhs) * np.finfo(float).eps * np.linalg.norm(solved * sizes)
    return bool(matrix.comm.bcast(residual <= _TESTED * given + 10 * rounding))


def _factor(matrix: PETSc.Mat) -> bool:
    """Factor by Cholesky in place, and return whether the matrix is positive definite."""
    with Owner() as owner:
        try:
            matrix.factorCholesky(owner.own(PETSc.IS().createStride(0, comm=PETSc.COMM_SELF)))
        except PETSc.Error:
            return False
    return True


class _Copies(Cholesky):
    def __init__(self, matrix: Symmetric) -> None:
        super().__init__(matrix)
        entries = matrix.copied().columns
        self.lower = entries.T
        self._factor = PETSc.Mat().createDense(
            entries.shape, array=entries.ravel(), comm=MPI.COMM_SELF
        )
        self._factor.assemble()
        self._factor.setOption(PETSc.Mat.Option.SPD, True)
        self._x, self._b = self._factor.createVecs()
        for each in (self._factor, self._x, self._b):  # PETSc 3.18 would keep them until its end
            weakref.finalize(self, each.destroy).atexit = False
        if not matrix.comm.allreduce(_factor(self._factor), MPI.LAND):
            raise np.linalg.LinAlgError
        self.log_determinant = matrix.comm.bcast(2 * np.log(np.diagonal(entries)).sum())

    def apply(self, _: PETSc.PC, rhs: PETSc.Vec, out: PETSc.Vec) -> None:
        self._b.array[:] = joined(self.matrix.comm, rhs.array_r)
        self._factor.solve(self._b, self._x)
        out.array[:] = self._x.array_r[self.matrix.mine]

    def inverted(self) -> Symmetric:
        comm, mine = self.matrix.comm, self.matrix.mine
        if comm.size > 3:  # my columns then cost less than the whole inverse
            units = self._units()
            return Symmetric(comm, cho_solve((self.lower, True), units, check_finite=False).copy())
        lower = dpotri(self.lower, lower=True)[0]
        return Symmetric(
            comm, np.tril(lower[:, mine], -mine.start) + np.triu(lower[mine].T, 1 - mine.start)
        )

    def times(self, vectors: Array) -> Array:
        return self.matrix.comm.bcast(dtrmm(1.0, self.lower, vectors.T, lower=True).T)


class _Scalapack(Cholesky):
    """ScaLAPACK's factor. It may outlive any `with` block, so PETSc's collector destroys it."""

    def __init__(self, matrix: Symmetric) -> None:
        super().__init__(matrix)
        PETSc.garbage_cleanup(matrix.comm)
        with Owner() as owner:
            self._factor = matrix.for_scalapack(owner, 1.0)
        if not _factor(self._factor):
            raise np.linalg.LinAlgError
        self._x, self._b = self._factor.createVecs()
        self._factor.getDiagonal(self._x)
        self.log_determinant = 2 * np.log(joined(matrix.comm, self._x.array_r)).sum()

    def apply(self, _: PETSc.PC, rhs: PETSc.Vec, out: PETSc.Vec) -> None:
        self._b.array[: rhs.local_size] = rhs.array_r
        self._factor.solve(self._b, self._x)
        out.array[:] = self._x.array_r[: rhs.local_size]

    def _my_rows(self, owner: Owner, matrix: PETSc.Mat) -> Array:
        rows = owner.own(matrix.convert("dense", PETSc.Mat())).getDenseArray()
        return rows[: self.matrix.columns.shape[1], : len(self.matrix)]

    def inverted(self) -> Symmetric:
        inverse = Symmetric(self.matrix.comm, self._units())
        with Owner() as owner:
            units = owner.own(inverse.for_scalapack(owner, 1.0))
            self._factor.matSolve(units, solved := owner.own(units.duplicate()))
            inverse.columns[:] = self._my_rows(owner, solved).T
        return inverse

    def times(self, vectors: Array) -> Array:
        """PETSc hands out the entries of unfactored matrices only."""
        with Owner() as owner:
            self._factor.setUnfactored()
            lower = np.tril(self._my_rows(owner, self._factor), self.matrix.mine.start)
            c_interface().MatSetFactorType(ctypes.c_void_p(self._factor.handle), _CHOLESKY)
        return joined(self.matrix.comm, lower @ vectors.T).T


def cholesky_of(matrix: Symmetric) -> Cholesky:
    return (_Scalapack if by_scalapack(matrix) else _Copies)(matrix)
