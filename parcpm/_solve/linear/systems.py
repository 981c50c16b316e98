"""M(t) and the step matrix A = mass - M(t) as distributed PETSc matrices, with A's KSP."""

from abc import ABC, abstractmethod
from typing import Literal, TypeAlias

import numpy as np
from petsc4py import PETSc

from parcpm._errors import InputError
from parcpm._parallel.job import EVENTS
from parcpm._parallel.petsc import Owner, Shell, apply_options
from parcpm._parallel.ranks import Slab
from parcpm._solve.linear.distributed import SlabDiagonalisation, SlabOperator
from parcpm._solve.linear.sparse import ElementSolve
from parcpm._solve.model import Model
from parcpm._spectral.diagonalisation import Diagonalisation
from parcpm._spectral.elements import Elements
from parcpm._spectral.operator import Operator

Route: TypeAlias = Literal["assembled", "diagonalisation", "elements"]
"""The matrix itself and its LU, or a shell and one of two preconditioners."""

_DIRECT = ("lu", "redundant", "svd", "qr")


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
        self.local = model.on_rows(slab.rows)
        """The model on this rank's rows."""
        self._in_m = self._in_a = self._shift = np.nan

    def set_operator(self, t: float) -> None:
        """Make M that at time t."""
        if (t := 0.0 if self.model.steady else t) != self._in_m:
            self._in_m = t
            self._update_m(t)

    def set_step(self, t: float, shift: float) -> None:
        """Make A = shift C - M(t). If it is that already, it and its factor stay untouched."""
        t = 0.0 if self.model.steady else t
        if t != self._in_a or abs(shift - self._shift) > 1e-12 * shift:
            self._in_a, self._shift = t, shift
            self._update_a(t, shift)

    def _configure(self, tolerance: float, direct: bool) -> None:
        """The defaults, then the user's options."""
        ksp, options = self.ksp, PETSc.Options(self._prefix or None)
        ksp.setOperators(self.A)
        exact = direct and options.getString("pc_type", "lu") in _DIRECT
        ksp.setType("preonly" if exact else "gmres")
        ksp.setGMRESRestart(restart(self.sizes[1] // self.slab.comm.size))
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
    def _update_m(self, t: float) -> None: ...

    @abstractmethod
    def _update_a(self, t: float, shift: float) -> None: ...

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

    def _update_m(self, t: float) -> None:
        with EVENTS["Assemble"]:
            self._operator.bind(self.model.terms(t), 1.0)
            self._operator.assemble(self.slab.rows, self._m)
        self.M.assemble()

    def _update_a(self, t: float, shift: float) -> None:
        self.set_operator(t)
        np.negative(self._m, out=self._a)
        own = self._a[self.slab.rows.start * self.slab.nx :][: self.slab.size]
        np.einsum("ii->i", own)[:] += shift * self.local.capacity.ravel()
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
        closure, shared = model.closure, slab.comm.size > 1
        operators = Operator(self.local.closure), Operator(self.local.closure, transposed)
        self._m, self._a = (SlabOperator(o, slab, batch) if shared else o for o in operators)
        self._inverse: ElementSolve | Diagonalisation | SlabDiagonalisation
        if route == "elements":
            self._inverse = ElementSolve(owner, Elements(closure), slab, transposed)
        else:
            typical, mass = model.terms(model.typical_time), model.schedule.shift * model.capacity
            whole = Diagonalisation(closure, typical, mass, transposed)
            self._inverse = SlabDiagonalisation(whole, slab, batch) if shared else whole
        self._seen_by_inverse = model if route == "elements" else self.local
        self.M, self.A = (owner.shell(each, self.sizes, slab.comm) for each in (self._m, self._a))
        self.ksp.getPC().setType("python")
        self.ksp.getPC().setPythonContext(Shell(self._inverse))
        if route == "elements" and not closure.penalty:
            tolerance /= 100  # they damp the highest mode and this closure does not: errors hide
        self._configure(tolerance, direct=False)

    def _update_m(self, t: float) -> None:
        self._m.bind(self.local.terms(t), 1.0)

    def _update_a(self, t: float, shift: float) -> None:
        local, seen = self.local, self._seen_by_inverse
        self._a.bind(local.terms(t), -1.0, shift * local.capacity)
        self._inverse.bind(seen.terms(t), shift * seen.capacity)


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


def restart(entries: int) -> int:
    """Of GMRES, which stagnates under strong anisotropy if it restarts: what 400 MB can hold."""
    return min(max(50_000_000 // max(entries, 1), 60), 300)
