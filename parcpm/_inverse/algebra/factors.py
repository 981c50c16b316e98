"""Solves with a positive definite matrix that the ranks share: a KSP, and a factorisation.

A small matrix is factored on each rank, and a large one by ScaLAPACK. A PETSc without ScaLAPACK
iterates instead, with a preconditioner of which each rank factors only a part.
"""

import ctypes
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.linalg import cho_solve, solve_triangular
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpotrf, dpotri

from parcpm._errors import SolverError
from parcpm._inverse.algebra.symmetric import Map, Symmetric
from parcpm._parallel.collectives import add_up, joined
from parcpm._parallel.options import apply_ksp_options, given_options
from parcpm._parallel.petsc import Owner, c_interface
from parcpm._types import Array

SHARED_FROM, ITERATED_FROM = 1500, 3000
"""The numbers of rows from which the ranks share a solve: with ScaLAPACK, and without."""
_COARSE = 1200
"""The number of rows that the two-level preconditioner solves for exactly."""
_TOLERANCE, _TESTED = 1e-12, 1e-9
"""The tolerance of an iterative solve; the largest true residual if options change a solve."""
_CHOLESKY = 2
"""PETSc's MatFactorType."""


def has_scalapack() -> bool:
    return PETSc.Sys.hasExternalPackage("scalapack")


def by_scalapack(matrix: Symmetric) -> bool:
    return matrix.comm.size > 1 and len(matrix) >= SHARED_FROM and has_scalapack()


class Factorisation(ABC):
    """An exact or approximate factorisation. Making one raises LinAlgError on all ranks unless the
    matrix is positive definite. Vectors are whole, and all methods are collective."""

    exact = True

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
            changed = _configure(ksp, prefix, self.exact)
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


def _configure(ksp: PETSc.KSP, prefix: str, exact: bool) -> list[str]:
    """Set up the KSP, and return the names of the user's options that change it."""
    options = given_options(prefix) if prefix else {}
    ksp.setType("preonly" if exact and "pc_type" not in options else "cg")
    ksp.setNormType(ksp.NormType.NATURAL if not exact and not options else ksp.NormType.DEFAULT)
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


class Cholesky(Factorisation):
    """matrix = L Lᵀ."""

    log_determinant: float

    def _units(self) -> Array:
        """My columns of the identity."""
        size, count = self.matrix.columns.shape
        return np.eye(size, count, -self.matrix.mine.start)

    @abstractmethod
    def inverted(self) -> Symmetric: ...

    @abstractmethod
    def draws(self, white: Array) -> Array:
        """L⁻ᵀ times white[draw, entry]."""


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

    def draws(self, white: Array) -> Array:
        drawn = solve_triangular(self.lower, white.T, "T", lower=True, check_finite=False).T
        return self.matrix.comm.bcast(drawn)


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

    def draws(self, white: Array) -> Array:
        """Computed as (L Lᵀ)⁻¹ L white, since PETSc has no solve with L alone. PETSc hands out the
        entries of unfactored matrices only."""
        with Owner() as owner:
            self._factor.setUnfactored()
            lower = np.tril(self._my_rows(owner, self._factor), self.matrix.mine.start)
            c_interface().MatSetFactorType(ctypes.c_void_p(self._factor.handle), _CHOLESKY)
        with self.solver() as solve:
            return np.array([solve(each) for each in joined(self.matrix.comm, lower @ white.T).T])


class _TwoLevels(Factorisation):
    """A two-level preconditioner, exact on a sample of rows that all ranks share. Eliminating those
    removes most coupling, so each rank keeps only its diagonal block of the Schur complement."""

    exact = False

    def __init__(self, matrix: Symmetric) -> None:
        super().__init__(matrix)
        size, mine = len(matrix), np.arange(len(matrix))[matrix.mine]
        coarse = np.sort(np.random.default_rng(0).permutation(size)[: min(_COARSE, size // 2)])
        self._is_coarse = np.isin(mine, coarse)
        self._fine = fine = np.flatnonzero(~self._is_coarse)
        self._places = np.isin(coarse, mine)
        self.lower = _Copies(matrix.taken(coarse)).lower
        self._coupling = self._with_lower(matrix.columns[np.ix_(coarse, fine)])
        rest = matrix.columns[np.ix_(mine[fine], fine)]
        rest -= self._coupling.T @ self._coupling
        self._rest, failed = dpotrf(rest.T, lower=True, overwrite_a=True)
        if matrix.comm.allreduce(failed):
            raise np.linalg.LinAlgError

    def _with_lower(self, rhs: Array, transposed: bool = False) -> Array:
        return solve_triangular(self.lower, rhs, int(transposed), lower=True, check_finite=False)

    def apply(self, _: PETSc.PC, rhs: PETSc.Vec, out: PETSc.Vec) -> None:
        comm, given = self.matrix.comm, rhs.array_r
        half = self._with_lower(joined(comm, given[self._is_coarse]))
        fine = given[self._fine] - half @ self._coupling
        for transposed in (False, True) if len(fine) else ():
            fine = dtrsv(self._rest, fine, lower=True, trans=transposed)
        add_up(comm, pull := self._coupling @ fine)
        out.array[self._fine] = fine
        out.array[self._is_coarse] = self._with_lower(half - pull, True)[self._places]


def cholesky_of(matrix: Symmetric) -> Cholesky:
    """The Cholesky factorisation. Without ScaLAPACK, each rank factors a copy of any size."""
    return (_Scalapack if by_scalapack(matrix) else _Copies)(matrix)


def factorisation_of(matrix: Symmetric) -> Factorisation:
    """A factorisation for solves alone: Cholesky's, or a preconditioner for a large matrix."""
    if matrix.comm.size > 1 and len(matrix) >= ITERATED_FROM and not has_scalapack():
        return _TwoLevels(matrix)
    return cholesky_of(matrix)
