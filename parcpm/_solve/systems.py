"""M(t) and the step matrix A = mass - M(t) as distributed PETSc matrices, with A's KSP."""

from abc import ABC, abstractmethod
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np
from petsc4py import PETSc

from parcpm._errors import InputError
from parcpm._solve.distributed import SlabDiagonalisation, SlabOperator
from parcpm._solve.job import EVENTS
from parcpm._solve.model import Model
from parcpm._solve.petsc import Action, Owner, Shell, apply_options
from parcpm._solve.ranks import Slab
from parcpm._spectral.diagonalisation import Diagonalisation
from parcpm._spectral.elements import Elements
from parcpm._spectral.operator import Operator, Terms
from parcpm._types import Array

Route: TypeAlias = Literal["assembled", "diagonalisation", "elements"]
"""The matrix itself and its LU, or a shell and one of two preconditioners."""

_DIRECT = ("lu", "redundant", "svd", "qr")
RESTART = 60


class System(ABC):
    """Vectors hold this rank's rows of `batch` fields; a batch is solved as one system."""

    M: PETSc.Mat
    A: PETSc.Mat

    def __init__(self, owner: Owner, model: Model, slab: Slab, batch: int, prefix: str) -> None:
        self.model, self.slab, self.batch = model, slab, batch
        self.sizes = batch * slab.size, batch * model.grid.size
        self.ksp = owner.own(PETSc.KSP().create(slab.comm))
        self.ksp.setOptionsPrefix(prefix or None)
        self._prefix = prefix
        self._in_m: Terms | None = None
        self._in_a: Terms | None = None
        self._shift = 0.0

    def set_operator(self, terms: Terms) -> None:
        """Make M that of `terms`."""
        if terms is not self._in_m:
            self._in_m = terms
            self._update_m(terms)

    def set_step(self, terms: Terms, shift: float) -> None:
        """Make A = shift C - M. If it is that already, it and its factor stay untouched."""
        if terms is not self._in_a or abs(shift - self._shift) > 1e-12 * shift:
            self._in_a, self._shift = terms, shift
            self._update_a(terms, shift * self.model.capacity)

    def _configure(self, tolerance: float, direct: bool) -> None:
        """The defaults, then the user's options."""
        ksp, options = self.ksp, PETSc.Options(self._prefix or None)
        ksp.setOperators(self.A)
        exact = direct and options.getString("pc_type", "lu") in _DIRECT
        ksp.setType("preonly" if exact else "gmres")
        ksp.setGMRESRestart(RESTART)
        ksp.setTolerances(rtol=tolerance, atol=1e-300, divtol=1e50, max_it=3000)
        if not direct and options.getString("pc_type", "none") not in ("none", "python"):
            raise InputError(
                f"-{self._prefix}pc_type {options.getString('pc_type')} needs a matrix. "
                'Leave it out, or set solver.operator = "assembled"'
            )
        apply_options(ksp)
        if ksp.getType() == "preonly" and not exact:
            raise InputError(
                f"-{self._prefix}ksp_type preonly would take an approximate preconditioner for "
                'the solve. Leave it out, or use it with solver.operator = "assembled" and LU'
            )
        self.iterative = ksp.getType() != "preonly"
        ksp.setInitialGuessNonzero(self.iterative)

    @abstractmethod
    def _update_m(self, terms: Terms) -> None: ...

    @abstractmethod
    def _update_a(self, terms: Terms, mass: Array) -> None: ...

    def solve(self, rhs: PETSc.Vec, out: PETSc.Vec) -> None:
        self.ksp.solve(rhs, out)


class Assembled(System):
    """Dense, since the mixed terms couple all nodes. Each rank assembles its own rows."""

    def __init__(
        self,
        owner: Owner,
        model: Model,
        slab: Slab,
        tolerance: float,
        transposed: bool,
        prefix: str,
    ) -> None:
        super().__init__(owner, model, slab, 1, prefix)
        self._operator, self._transposed = Operator(model.closure), transposed
        self._m, self._a = np.empty((2, model.grid.size, slab.size))
        self.M, self.A = (
            owner.own(PETSc.Mat().createDense((self.sizes,) * 2, array=a.ravel(), comm=slab.comm))
            for a in (self._m, self._a)
        )
        self.ksp.getPC().setType("lu" if slab.comm.size == 1 else "redundant")
        self._configure(tolerance, direct=True)
        if slab.comm.size > 1 and self.ksp.getPC().getType() == "lu":
            self.ksp.getPC().setType("redundant")  # PETSc has no parallel dense LU of its own

    def _update_m(self, terms: Terms) -> None:
        with EVENTS["Assemble"]:
            self._operator.bind(terms, 1.0)
            self._operator.assemble(self.slab.rows, self._m)
        self.M.assemble()

    def _update_a(self, terms: Terms, mass: Array) -> None:
        self.set_operator(terms)
        np.negative(self._m, out=self._a)
        own = self._a[self.slab.rows.start * self.slab.nx :][: self.slab.size]
        np.einsum("ii->i", own)[:] += mass[self.slab.rows].ravel()
        self.A.assemble()

    def solve(self, rhs: PETSc.Vec, out: PETSc.Vec) -> None:
        (self.ksp.solveTranspose if self._transposed else self.ksp.solve)(rhs, out)


class MatrixFree(System):
    """Shells that apply the tensor structure. If `transposed`, A stands for its transpose."""

    def __init__(
        self,
        owner: Owner,
        model: Model,
        slab: Slab,
        tolerance: float,
        transposed: bool,
        prefix: str,
        route: Route,
        batch: int,
    ) -> None:
        super().__init__(owner, model, slab, batch, prefix)
        closure = model.closure
        self._m, apply_m = self._spread(Operator(closure), SlabOperator)
        self._a, apply_a = self._spread(Operator(closure, transposed), SlabOperator)
        precondition: Action
        if route == "elements":
            self._inverse = precondition = _ElementSolve(owner, Elements(closure), slab, transposed)
        else:
            mass = model.schedule.shift * model.capacity
            inverse = Diagonalisation(closure, model.typical, mass, transposed)
            self._inverse, precondition = self._spread(inverse, SlabDiagonalisation)
        self.M = owner.shell(apply_m, self.sizes, slab.comm)
        self.A = owner.shell(apply_a, self.sizes, slab.comm)
        self.ksp.getPC().setType("python")
        self.ksp.getPC().setPythonContext(Shell(precondition))
        if route == "elements" and not closure.penalty:
            tolerance /= 100  # they damp the highest mode and this closure does not: errors hide
        self._configure(tolerance, direct=False)

    def _spread(self, whole: Any, on_slab: type) -> tuple[Any, Action]:
        if self.slab.comm.size == 1:
            return whole, whole
        part = on_slab(whole, self.slab)
        return part, partial(part, fields=self.batch)

    def _update_m(self, terms: Terms) -> None:
        self._m.bind(terms, 1.0)

    def _update_a(self, terms: Terms, mass: Array) -> None:
        self._a.bind(terms, -1.0, mass)
        self._inverse.bind(terms, mass)


class _ElementSolve:
    """The finite-element matrix as a distributed AIJ Mat, solved by a sparse factorisation."""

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
        if slab.comm.size == 1:
            pc.setType("lu")
        elif PETSc.Sys.hasExternalPackage("mumps"):
            pc.setType("lu")
            pc.setFactorSolverType("mumps")
        else:
            pc.setType("redundant")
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


def open_system(
    owner: Owner,
    route: Route,
    model: Model,
    slab: Slab,
    tolerance: float,
    *,
    transposed: bool = False,
    prefix: str = "",
    fields: int = 1,
) -> System:
    """For up to `fields` right-hand sides; its `batch` says how many it takes at a time."""
    if route == "assembled":
        return Assembled(owner, model, slab, tolerance, transposed, prefix)
    batch = batch_size(route, model.grid.size // slab.comm.size, fields)
    return MatrixFree(owner, model, slab, tolerance, transposed, prefix, route, batch)


def batch_size(route: Route, nodes: int, fields: int) -> int:
    """Enough fields to hide the cost of a call from PETSc, and few enough to stay in cache."""
    most = max(1, 6000 // max(nodes, 1)) if route == "diagonalisation" else 1
    return max(1, -(-fields // max(1, -(-fields // most))))
