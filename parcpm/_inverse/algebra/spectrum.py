"""Eigenvalues of the normal equations, from SLEPc on all ranks."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from parcpm._errors import SolverError
from parcpm._inverse.algebra.factors import Cholesky, by_scalapack
from parcpm._inverse.algebra.symmetric import Map, Symmetric, held
from parcpm._parallel.collectives import broadcast, joined
from parcpm._parallel.options import apply_options
from parcpm._parallel.petsc import Owner
from parcpm._types import Array, Comm

NEAR_SINGULAR = 1e13
"""A condition number at which a step keeps about three digits."""


@dataclass(frozen=True)
class Extremes:
    smallest: float
    largest: float

    @property
    def condition(self) -> float:
        return self.largest / self.smallest

    @property
    def row(self) -> dict[str, float]:
        """The two eigenvalues and the condition number, by their names in the history."""
        return {
            "eigenvalue_min": self.smallest,
            "eigenvalue_max": self.largest,
            "condition": self.condition,
        }


def extremes(product: Map, solve: Map, size: int, comm: Comm) -> Extremes:
    """The extreme eigenvalues of a positive definite matrix, from maps as `largest` takes."""
    return Extremes(1 / largest(solve, size, comm), largest(product, size, comm))


def extremes_of(factor: Cholesky) -> Extremes:
    matrix = factor.matrix
    with factor.solver() as solve:
        product, solve = (on_parts(f, len(matrix), matrix.comm) for f in (matrix.times, solve))
        return extremes(product, solve, len(matrix), matrix.comm)


def on_parts(whole: Map, size: int, comm: Comm) -> Map:
    """Wrap a map of whole vectors so that it takes and returns this rank's entries."""
    mine = held(size, comm)
    return lambda part: whole(joined(comm, part))[mine]


def largest(product: Map, size: int, comm: Comm) -> float:
    """The largest eigenvalue of a positive semidefinite matrix, by Krylov-Schur, to about three
    digits. `product` maps the entries that each rank holds."""
    start = np.random.default_rng(0).normal(size=size)[held(size, comm)]
    if size == 1:
        return float(joined(comm, product(np.ones(len(start))))[0])
    with Owner() as owner:
        matrix = owner.shell(lambda x, y: np.copyto(y, product(x)), (len(start), size), comm)
        eps = _solver(owner, matrix)
        eps.setDimensions(1, min(size, 10))
        eps.setTolerances(1e-3, 1000)
        apply_options(eps)
        (first := owner.own(matrix.createVecRight())).array[:] = start
        eps.setInitialSpace(first)
        eps.solve()
        _check(eps, 1)
        return float(eps.getEigenvalue(0).real)


def eigenpairs(matrix: Symmetric) -> tuple[Array, Array]:
    """All eigenvalues of a positive semidefinite matrix, largest first, and the eigenvectors as
    [vector, the entries that this rank holds]."""
    size, comm = len(matrix), matrix.comm
    shared = by_scalapack(matrix)
    given = matrix if shared else matrix.copied()
    values, vectors = np.empty(size), np.empty(given.columns.shape)
    with Owner() as owner:
        below = -(given.diagonal().max() or 1.0)
        operator = owner.own(given.for_scalapack(owner, below)) if shared else given.mat(owner)
        eps = _solver(owner, operator)
        eps.setType("scalapack" if shared else "lapack")
        if shared or comm.rank == 0:  # the vectors of nearly equal values depend on rounding
            eps.solve()
            _check(eps, size)
            vector = owner.own(operator.createVecRight())
            for number in range(size):
                values[number] = eps.getEigenpair(number, vector).real
                vectors[number] = vector.array_r[: vectors.shape[1]]
    if not shared:
        broadcast(comm, vectors)
    return comm.bcast(values), vectors if shared else vectors[:, matrix.mine]


def _solver(owner: Owner, matrix: PETSc.Mat) -> SLEPc.EPS:
    eps = owner.own(SLEPc.EPS().create(matrix.comm))
    eps.setOperators(matrix)
    eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
    # SLEPc has a KSP inside, which must not take the options meant for the time steps.
    owner.own(eps.getST()).setOptionsPrefix("eps_")
    return eps


def _check(eps: SLEPc.EPS, wanted: int) -> None:
    if eps.getConverged() < wanted:
        raise SolverError(
            "SLEPc found no eigenvalue of the normal equations. Check the -eps options"
        )
