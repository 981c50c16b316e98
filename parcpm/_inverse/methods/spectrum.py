"""Eigenvalues of the normal equations, from SLEPc."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from parcpm._errors import SolverError
from parcpm._parallel.options import apply_options
from parcpm._parallel.petsc import Owner
from parcpm._types import Array, Comm

Map = Callable[[Array], Array]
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
        """As the history keeps it."""
        return {
            "eigenvalue_min": self.smallest,
            "eigenvalue_max": self.largest,
            "condition": self.condition,
        }


def extremes(product: Map, solve: Map, size: int, comm: Comm) -> Extremes:
    """Of a positive matrix known on all ranks by its product and its solve. One rank takes each."""
    owners = 0, comm.size - 1
    found = [
        largest(f, size) if comm.rank == r else 0.0
        for f, r in zip((product, solve), owners, strict=True)
    ]
    top, inverse = (comm.bcast(value, rank) for value, rank in zip(found, owners, strict=True))
    return Extremes(1 / inverse, top)


def largest(product: Map, size: int) -> float:
    """Of a symmetric matrix that is not negative, by Krylov-Schur, to about three digits."""
    if size == 1:
        return float(product(np.ones(1))[0])
    with Owner() as owner:
        matrix = owner.shell(lambda x, y: np.copyto(y, product(x)), (size, size), PETSc.COMM_SELF)
        eps = _solver(owner, matrix)
        eps.setDimensions(1, min(size, 10))
        eps.setTolerances(1e-3, 1000)
        apply_options(eps)
        start = owner.own(matrix.createVecRight())
        start.array[:] = np.random.default_rng(0).normal(size=size)
        eps.setInitialSpace(start)
        eps.solve()
        _check(eps, 1)
        return float(eps.getEigenvalue(0).real)


def eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """All values of a symmetric matrix, falling, and its vectors as rows."""
    size = len(matrix)
    values, vectors = np.empty(size), np.empty((size, size))
    with Owner() as owner:
        dense = PETSc.Mat().createDense((size, size), array=matrix.flatten(), comm=PETSc.COMM_SELF)
        owner.own(dense).assemble()
        eps = _solver(owner, dense)
        eps.setType("lapack")
        eps.solve()
        _check(eps, size)
        vector = owner.own(dense.createVecRight())
        for number in range(size):
            values[number] = eps.getEigenpair(number, vector).real
            vectors[number] = vector.array_r
    return values, vectors


def _solver(owner: Owner, matrix: PETSc.Mat) -> SLEPc.EPS:
    eps = owner.own(SLEPc.EPS().create(PETSc.COMM_SELF))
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
