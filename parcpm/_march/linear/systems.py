"""M(t) and the step matrix A = mass - M(t) as distributed PETSc matrices, with A's KSP."""

from abc import ABC, abstractmethod
from contextlib import nullcontext
from functools import cached_property
from math import prod
from typing import Literal, TypeAlias

import numpy as np
from petsc4py import PETSc

from parcpm._errors import InputError
from parcpm._heat.equation import Equation
from parcpm._march.linear.distributed import Inverse, diagonalisation_on, operator_on
from parcpm._march.linear.shells import Call, call_of, set_shell, shell_matrix
from parcpm._march.linear.sparse import ElementSolve, lu_by_default
from parcpm._parallel.job import EVENTS
from parcpm._parallel.options import apply_ksp_options, given_options
from parcpm._parallel.petsc import Action, Owner
from parcpm._parallel.ranks import Slab
from parcpm._space.assembly import SparseRows, assemble
from parcpm._space.diagonalisation import Diagonalisation
from parcpm._space.elements import Elements
from parcpm._space.operator import Operator
from parcpm._types import Array

Route: TypeAlias = Literal["assembled", "sparse", "diagonalisation", "elements"]
"""The dense or the sparse matrix and its LU, or a shell and one of two preconditioners."""

IN_WORDS = {
    "assembled": "assembled, dense LU",
    "sparse": "assembled, sparse LU",
    "diagonalisation": "matrix-free, GMRES preconditioned by diagonalisation",
    "elements": "matrix-free, GMRES preconditioned by elements",
}

_DIRECT = ("lu", "redundant", "svd", "qr")


class System(ABC):
    """A step's matrices and KSP. Vectors hold this rank's rows of `batch` fields, solved as one."""

    M: PETSc.Mat
    A: PETSc.Mat

    def __init__(
        self,
        owner: Owner,
        equation: Equation,
        slab: Slab,
        batch: int,
        transposed: bool,
        prefix: str,
    ) -> None:
        self.equation, self.slab, self.batch, self.prefix = equation, slab, batch, prefix
        self.sizes = batch * slab.size, batch * equation.grid.size
        self.ksp = owner.own(PETSc.KSP().create(slab.comm))
        self.ksp.setOptionsPrefix(prefix or None)
        self.local = equation.on_rows(slab.rows)
        """The model on this rank's rows."""
        self.time = self.shift = np.nan
        """The time and the shift that A stands for."""
        self._owner, self._transposed = owner, transposed
        self._in_m = np.nan
        self._in_diagonalisation: tuple[float, float] | None = None

    def follow(self, tangent: Equation) -> None:
        """Stand for another tangent of the same equation."""
        self.equation, self.local = tangent, tangent.on_rows(self.slab.rows)
        self.time = self._in_m = np.nan
        self._in_diagonalisation = None

    def set_operator(self, t: float) -> None:
        """Update M to M(t)."""
        if (t := 0.0 if self.equation.steady else t) != self._in_m:
            self._in_m = t
            self._update_m(t)

    def set_step(self, t: float, shift: float) -> None:
        """Make A = shift C - M(t). If it is that already, it and its factor stay untouched."""
        t = 0.0 if self.equation.steady else t
        if t != self.time or abs(shift - self.shift) > 1e-12 * shift:
            self.time, self.shift = t, shift
            self._update_a(t, shift)

    @cached_property
    def _diagonalisation(self) -> Inverse:
        return diagonalisation_on(self.slab, self.equation.base, self._transposed)

    def diagonalised(self) -> Action:
        """An approximate inverse of the present A that no option can change. Collective."""
        if self._in_diagonalisation != (self.time, self.shift):
            self._in_diagonalisation, local = (self.time, self.shift), self.local
            self._diagonalisation.bind(local.coefficients(self.time), self.shift * local.capacity)
        return self._diagonalisation

    def _configure(self, tolerance: float, direct: bool) -> None:
        """Set up the KSP with the defaults, and then with the user's options."""
        ksp, prefix, options = self.ksp, self.prefix, given_options(self.prefix)
        ksp.setOperators(self.A)
        kinds = (options.get(name, "lu") for name in ("pc_type", "redundant_pc_type"))
        exact = direct and all(kind in _DIRECT for kind in kinds)
        ksp.setType("preonly" if exact else "gmres")
        ksp.setGMRESRestart(restart(self.sizes[1] // self.slab.comm.size))
        ksp.setTolerances(rtol=tolerance, atol=1e-300, divtol=1e50, max_it=3000)
        if not direct and options.get("pc_type", "none") not in ("none", "python"):
            raise InputError(
                f"-{prefix}pc_type {options['pc_type']} needs an assembled matrix. "
                'Leave it out, or set solver.operator = "assembled"'
            )
        with lu_by_default(ksp.getPC(), "aij" in self.A.type) if direct else nullcontext():
            apply_ksp_options(ksp)
        self.iterative = ksp.getType() != "preonly"
        if not (self.iterative or exact):
            raise InputError(
                f"-{prefix}ksp_type preonly would apply an approximate preconditioner in place of "
                'solving. Leave it out, or use it with solver.operator = "assembled" and LU'
            )
        ksp.setInitialGuessNonzero(self.iterative)

    @abstractmethod
    def _update_m(self, t: float) -> None: ...

    @abstractmethod
    def _update_a(self, t: float, shift: float) -> None: ...

    def solve(self, rhs: PETSc.Vec, out: PETSc.Vec) -> None:
        self.ksp.solve(rhs, out)

    @cached_property
    def _image(self) -> PETSc.Vec:
        return self._owner.own(self.A.createVecLeft())

    def times(self, x: PETSc.Vec) -> Array:
        """A x, or Aᵀ x if transposed, on this rank's rows. The array is reused."""
        self.A.mult(x, self._image)
        return self._image.array_r


class _Assembled(System):
    """A system with assembled matrices, of which each rank assembles its own rows."""

    def __init__(
        self,
        owner: Owner,
        equation: Equation,
        slab: Slab,
        tolerance: float,
        transposed: bool,
        prefix: str,
    ) -> None:
        super().__init__(owner, equation, slab, 1, transposed, prefix)
        self._operator = Operator(equation.closure)
        self.M, self.A = map(owner.own, self._matrices())
        self._configure(tolerance, direct=True)

    @abstractmethod
    def _matrices(self) -> list[PETSc.Mat]: ...

    def solve(self, rhs: PETSc.Vec, out: PETSc.Vec) -> None:
        (self.ksp.solveTranspose if self._transposed else self.ksp.solve)(rhs, out)

    def times(self, x: PETSc.Vec) -> Array:
        (self.A.multTranspose if self._transposed else self.A.mult)(x, self._image)
        return self._image.array_r


class _Dense(_Assembled):
    """Dense matrices: on one panel, the mixed derivatives couple all nodes."""

    def _matrices(self) -> list[PETSc.Mat]:
        self._m, self._a = arrays = np.empty((2, self.equation.grid.size, self.slab.size))
        sizes, comm = (self.sizes,) * 2, self.slab.comm
        return [PETSc.Mat().createDense(sizes, array=a.ravel(), comm=comm) for a in arrays]

    def _update_m(self, t: float) -> None:
        with EVENTS["Assemble"]:
            self._operator.bind(self.equation.coefficients(t), 1.0)
            assemble(self._operator, self.slab.rows, self._m)
        self.M.assemble()

    def _update_a(self, t: float, shift: float) -> None:
        self.set_operator(t)
        np.negative(self._m, out=self._a)
        own = self._a[self.slab.rows.start * prod(self.slab.shape[1:]) :][: self.slab.size]
        np.einsum("ii->i", own)[:] += shift * self.local.capacity.ravel()
        self.A.assemble()


class _Sparse(_Assembled):
    """Sparse AIJ matrices: a node is coupled only to the nodes of the panels that it is on."""

    def _matrices(self) -> list[PETSc.Mat]:
        self._rows = rows = SparseRows(self.equation.grid, self.slab.rows)
        self._pattern = rows.starts.astype(PETSc.IntType), rows.columns.astype(PETSc.IntType)
        sizes, comm = (self.sizes,) * 2, self.slab.comm
        return [PETSc.Mat().createAIJ(sizes, csr=self._pattern, comm=comm) for _ in range(2)]

    def _update_m(self, t: float) -> None:
        with EVENTS["Assemble"]:
            self._operator.bind(self.equation.coefficients(t), 1.0)
            self._entries = self._rows.entries(self._operator)
            self.M.setValuesCSR(*self._pattern, self._entries)
        self.M.assemble()

    def _update_a(self, t: float, shift: float) -> None:
        self.set_operator(t)
        entries = -self._entries
        entries[self._rows.diagonal] += shift * self.local.capacity.ravel()
        self.A.setValuesCSR(*self._pattern, entries)
        self.A.assemble()


class _MatrixFree(System):
    """Shell matrices that use the tensor structure. If `transposed`, A stands for its transpose."""

    _filter_call: Call | None = None

    def __init__(
        self,
        owner: Owner,
        equation: Equation,
        slab: Slab,
        tolerance: float,
        transposed: bool,
        prefix: str,
        route: Route,
        batch: int,
    ) -> None:
        super().__init__(owner, equation, slab, batch, transposed, prefix)
        closure = equation.closure
        self._m, self._a = (operator_on(slab, self.local.closure, t) for t in (False, transposed))
        self._elements = None
        if route == "elements":
            self._elements = ElementSolve(owner, Elements(closure), slab, transposed)
        self._calls = [call_of(each.kernel, batch) for each in (self._m, self._a)]
        self.M, self.A = (
            shell_matrix(owner, each, call, self.sizes, slab.comm)
            for each, call in zip((self._m, self._a), self._calls, strict=True)
        )
        solve = self._elements or self._diagonalisation
        if isinstance(solve, Diagonalisation) and "pc_type" not in given_options(prefix):
            self._filter_call = call_of(solve.kernel, batch)
        set_shell(self.ksp.getPC(), solve, self._filter_call)
        if route == "elements" and not closure.penalty:
            tolerance /= 100  # unlike this closure, elements damp the top mode, hiding its error
        self._configure(tolerance, direct=False)
        if route == "diagonalisation" and self._inverts(tolerance):
            self.ksp.setType("preonly")
            self.ksp.setInitialGuessNonzero(False)
            self.iterative = False

    def _inverts(self, tolerance: float) -> bool:
        """Whether the preconditioner alone meets the tolerance, and no option asks for more."""
        equation, options = self.equation, given_options(self.prefix)
        chosen = any(name.startswith(("ksp_", "pc_", "snes_", "ts_type")) for name in options)
        if (
            chosen
            or not (equation.steady and self._diagonalisation.exact)
            or equation.closure.pinned
        ):
            return False
        shifts = np.unique(equation.schedule.shifts)
        shifts = shifts[np.diff(shifts, prepend=0) > 1e-12 * shifts].tolist()
        tried = shifts[:1] if self._diagonalisation.keeps_modes else shifts
        first = self.slab.rows.start * prod(self.slab.shape[1:])
        rhs = np.tile(np.cos(np.arange(first, first + self.slab.size) ** 2.0 % 1e6), self.batch)
        return all(self._inverts_at(shift, rhs, tolerance) for shift in tried)

    def _inverts_at(self, shift: float, rhs: Array, tolerance: float) -> bool:
        self.set_step(0.0, shift)
        first, image, second = np.empty((3, len(rhs)))
        self._diagonalisation(rhs, first)
        self._a(first, image)
        self._diagonalisation(rhs - image, second)
        error, size = self.slab.sum(np.array([second @ second, first @ first]))
        return bool(error < tolerance**2 * size)

    def _update_m(self, t: float) -> None:
        self._m.bind(self.local.coefficients(t), 1.0)

    def _update_a(self, t: float, shift: float) -> None:
        self._a.bind(self.local.coefficients(t), -1.0, shift * self.local.capacity)
        if self._elements:
            self._elements.bind(self.equation.coefficients(t), shift * self.equation.capacity)
        elif isinstance(solve := self.diagonalised(), Diagonalisation) and self._filter_call:
            self._filter_call.use(solve.filter)


def open_system(
    owner: Owner,
    route: Route,
    equation: Equation,
    slab: Slab,
    tolerance: float,
    *,
    transposed: bool = False,
    prefix: str = "",
    fields: int = 1,
) -> System:
    """A route's system for up to `fields` right-hand sides, of which it takes `batch` at a time."""
    if route in ("assembled", "sparse"):
        kind = _Dense if route == "assembled" else _Sparse
        return kind(owner, equation, slab, tolerance, transposed, prefix)
    batch = batch_size(route, equation.grid.size, slab.comm.size, fields)
    return _MatrixFree(owner, equation, slab, tolerance, transposed, prefix, route, batch)


def batch_size(route: Route, nodes: int, ranks: int, fields: int) -> int:
    """Enough fields to hide the cost of a call from PETSc, and few enough to stay in cache."""
    most = max(1, 6000 // nodes) if route == "diagonalisation" and ranks == 1 else 1
    return max(1, -(-fields // max(1, -(-fields // most))))


def restart(entries: int) -> int:
    """GMRES's restart length for vectors of so many entries: what 400 MB can hold, from 60 to 300.
    Under strong anisotropy GMRES stagnates if it restarts."""
    return min(max(50_000_000 // max(entries, 1), 60), 300)
