"""Sparse factorisations of distributed AIJ matrices, and the finite-element preconditioner."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np
from petsc4py import PETSc

from parcpm._parallel.job import EVENTS
from parcpm._parallel.options import apply_options, given_options, standing_in
from parcpm._parallel.petsc import Owner
from parcpm._parallel.ranks import Slab
from parcpm._space.elements import Elements
from parcpm._space.operator import Coefficients
from parcpm._types import Array

SHARED_FROM = 40_000
"""The least product of rows and ranks at which MUMPS shares an LU. Below it, copies are faster."""


def by_mumps(rows: int, ranks: int) -> bool:
    return ranks > 1 and rows * ranks >= SHARED_FROM and PETSc.Sys.hasExternalPackage("mumps")


@contextmanager
def lu_by_default(pc: PETSc.PC, sparse: bool) -> Iterator[None]:
    """Make LU the default PC, around a block that applies the options. PETSc has no parallel LU of
    its own, so each rank factors a copy unless another package shares the work."""
    prefix, matrix = pc.getOptionsPrefix() or "", pc.getOperators()[1]
    options, ranks = given_options(prefix), pc.comm.size
    named = sparse and "pc_factor_mat_solver_type" in options
    mumps = sparse and not named and by_mumps(matrix.size[0], ranks)
    copies = ranks > 1 and not (named or mumps)
    pc.setType("redundant" if copies else "lu")
    if mumps:
        pc.setFactorSolverType("mumps")
    copies &= options.get("pc_type") == "lu"
    with standing_in(f"{prefix}pc_type", "redundant") if copies else nullcontext():
        yield
    if mumps and pc.getType() == "lu":
        pc.setFactorSetUpSolverType()
        pc.getFactorMatrix().setMumpsIcntl(14, 100)  # room for the fill that pivoting adds


class ElementSolve:
    """The finite-element preconditioner: bound on the whole body, applied on this rank's rows."""

    def __init__(self, owner: Owner, elements: Elements, slab: Slab, transposed: bool) -> None:
        self._elements, self._rows, self._transposed = elements, slab.rows, transposed
        self._weights = elements.weights[slab.rows].ravel()
        neighbours = elements.neighbours[slab.rows]
        self._inside = neighbours >= 0
        starts = np.r_[
            0, self._inside.reshape(slab.size, 3 ** len(slab.shape)).sum(axis=1).cumsum()
        ]
        self._pattern = starts.astype(PETSc.IntType), neighbours[self._inside].astype(PETSc.IntType)
        sizes = slab.size, elements.weights.size
        self._matrix = owner.own(
            PETSc.Mat().createAIJ((sizes, sizes), csr=self._pattern, comm=slab.comm)
        )
        self._x, self._y = map(owner.own, self._matrix.createVecs())
        self._pc = pc = owner.own(PETSc.PC().create(slab.comm))
        pc.setOptionsPrefix("elements_")
        pc.setOperators(self._matrix)
        with lu_by_default(pc, sparse=True):
            apply_options(pc)

    def bind(self, coefficients: Coefficients, mass: Array) -> None:
        with EVENTS["Assemble"]:
            entries = self._elements.stencil(coefficients, mass)[self._rows][self._inside]
            self._matrix.setValuesCSR(*self._pattern, entries)
            self._matrix.assemble()
        self._pc.setUp()

    def __call__(self, r: Array, out: Array) -> None:
        self._x.array[:] = r if self._transposed else self._weights * r
        self._pc.apply(self._x, self._y)
        out[:] = self._weights * self._y.array_r if self._transposed else self._y.array_r
