"""The finite-element preconditioner: a distributed AIJ Mat and its sparse factorisation."""

import numpy as np
from petsc4py import PETSc

from parcpm._parallel.job import EVENTS
from parcpm._parallel.options import apply_options
from parcpm._parallel.petsc import Owner
from parcpm._parallel.ranks import Slab
from parcpm._spectral.elements import Elements
from parcpm._spectral.operator import Terms
from parcpm._types import Array


class ElementSolve:
    """Is bound to the whole plate's coefficients, and applied to this rank's rows."""

    def __init__(self, owner: Owner, elements: Elements, slab: Slab, transposed: bool) -> None:
        self._elements, self._rows, self._transposed = elements, slab.rows, transposed
        self._weights = elements.weights[slab.rows].ravel()
        neighbours = elements.neighbours[slab.rows]
        self._inside = neighbours >= 0
        starts = np.r_[0, self._inside.sum(axis=(2, 3)).cumsum()]
        self._pattern = starts.astype(PETSc.IntType), neighbours[self._inside].astype(PETSc.IntType)
        sizes = slab.size, slab.nx * slab.ny
        self._matrix = owner.own(
            PETSc.Mat().createAIJ((sizes, sizes), csr=self._pattern, comm=slab.comm)
        )
        self._x, self._y = map(owner.own, self._matrix.createVecs())
        self._pc = pc = owner.own(PETSc.PC().create(slab.comm))
        pc.setOptionsPrefix("elements_")
        pc.setOperators(self._matrix)
        pc.setType("lu" if slab.comm.size == 1 else "redundant")
        apply_options(pc)

    def bind(self, terms: Terms, mass: Array) -> None:
        with EVENTS["Assemble"]:
            entries = self._elements.stencil(terms, mass)[self._rows][self._inside]
            self._matrix.setValuesCSR(*self._pattern, entries)
            self._matrix.assemble()
        self._pc.setUp()

    def __call__(self, r: Array, out: Array) -> None:
        self._x.array[:] = r if self._transposed else self._weights * r
        self._pc.apply(self._x, self._y)
        out[:] = self._weights * self._y.array_r if self._transposed else self._y.array_r
