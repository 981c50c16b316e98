"""Solves with the step matrices of a run, or with their transposes, on blocks of fields."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from parcpm._heat.equation import Equation
from parcpm._march.linear.residual import ResidualTest
from parcpm._march.linear.sharing import SharedFactors, step_matrix
from parcpm._march.linear.shells import set_shell
from parcpm._march.linear.systems import Route, open_system
from parcpm._parallel.options import apply_ksp_options, given_options
from parcpm._parallel.petsc import Action, Owner, check_converged
from parcpm._parallel.ranks import Groups
from parcpm._space.operator import Operator
from parcpm._types import Array

PREFIX = "sensitivity_"
_TESTED_TOLERANCE = 1e-8
"""The loosest tolerance for a solver that options have changed, whose true residual is tested."""


class BlockSolver(Protocol):
    iterates: bool
    """Whether it gains from a good first guess."""

    def along(self, stages: Sequence[int]) -> Iterator[Action]:
        """Yield each stage's solve on [field, this rank's rows, ...]. Collective over a team.

        The second array of a solve holds the first guess.
        """


def open_blocks(
    owner: Owner,
    route: Route,
    equation: Equation,
    groups: Groups,
    tolerance: float,
    fields: int,
    transposed: bool,
) -> BlockSolver:
    """The block solver: shared dense LU factors where they apply and no option names another
    solver, and otherwise a KSP on the route's system."""
    named = given_options(PREFIX).keys() & {"ksp_type", "pc_type"}
    if route == "assembled" and groups.slab.comm.size == 1 and not named:
        return _Direct(owner, equation, groups, transposed)
    return _Krylov(owner, route, equation, groups, tolerance, fields, transposed)


class _Direct:
    """A KSP on each rank's own block of fields, whose preconditioner is the LU that ranks share.

    PETSc's own LU solves one field at a time, many times slower.
    """

    iterates = False

    def __init__(self, owner: Owner, equation: Equation, groups: Groups, transposed: bool) -> None:
        self._equation, self._size = equation, 0
        self._factors = SharedFactors(owner, equation, groups.across, transposed)
        self._transposed, self._ksp = transposed, owner.own(PETSc.KSP().create(PETSc.COMM_SELF))
        self._ksp.setOptionsPrefix(PREFIX)
        self._ksp.setType("preonly")
        set_shell(self._ksp.getPC(), self._precondition, None)
        if given_options(PREFIX):
            apply_ksp_options(self._ksp)
        self._sized = owner.enter_context(Owner())

    def along(self, stages: Sequence[int]) -> Iterator[Action]:
        for stage, inverse in zip(stages, self._factors.along(stages), strict=True):
            self._stage, self._inverse = stage, inverse
            yield self._solve

    def _multiply(self, u: Array, out: Array) -> None:
        step_matrix(
            Operator(self._equation.closure, self._transposed), self._equation, self._stage
        )(u, out)

    def _precondition(self, rhs: Array, out: Array) -> None:
        nodes = self._equation.grid.size
        self._inverse(rhs.reshape(-1, nodes), out.reshape(-1, nodes))

    def _solve(self, rhs: Array, out: Array) -> None:
        if not rhs.size:  # this rank still takes its part in sharing the factors
            self._precondition(rhs, out)
            return
        if rhs.size != self._size:
            self._size = rhs.size
            self._ksp.reset()
            self._sized.close()
            self._ksp.setOperators(
                self._sized.shell(self._multiply, (rhs.size,) * 2, PETSc.COMM_SELF)
            )
        b, x = (PETSc.Vec().createWithArray(a.ravel(), comm=PETSc.COMM_SELF) for a in (rhs, out))
        self._ksp.solve(b, x)


class _Krylov:
    """A KSP, with the options prefix `sensitivity_`, on a batch of fields at a time."""

    def __init__(
        self,
        owner: Owner,
        route: Route,
        equation: Equation,
        groups: Groups,
        tolerance: float,
        fields: int,
        transposed: bool,
    ) -> None:
        self._equation, self._slab = equation, groups.slab
        changed = given_options(PREFIX) or given_options("elements_")
        tolerance = min(tolerance, _TESTED_TOLERANCE) if changed else tolerance
        self._system = system = open_system(
            owner, route, equation, groups.slab, tolerance,
            transposed=transposed, prefix=PREFIX, fields=fields,
        )  # fmt: skip
        self._x, self._b = map(owner.own, system.A.createVecs())
        self._t = self._shift = 0.0
        self.iterates, self._tolerance = system.iterative, tolerance * (not changed)
        system.ksp.setInitialGuessNonzero(False)
        self._defect, self._correction = map(owner.own, system.A.createVecs())
        self._test = ResidualTest(system) if changed else None

    def along(self, stages: Sequence[int]) -> Iterator[Action]:
        for stage in stages:
            self._t = float(self._equation.schedule.t[stage])
            self._shift = float(self._equation.schedule.shifts[stage])
            yield self._solve

    def _solve(self, rhs: Array, out: Array) -> None:
        if not len(rhs):
            return
        system, slab = self._system, self._slab
        system.set_step(self._t, self._shift)
        if system.batch == 1:
            for b, x in zip(rhs, out, strict=True):
                x[:] = self._solved(b, x)[0]
            return
        # A batch has one tolerance, so its fields are brought to one size.
        sizes = np.sqrt(slab.sum((rhs * rhs).sum(tuple(range(1, rhs.ndim)), keepdims=True)))
        scales = (sizes > 0) / (sizes + (sizes == 0))
        for first in range(0, len(rhs), system.batch):
            batch = slice(first, first + system.batch)
            solved = self._solved(rhs[batch] * scales[batch], out[batch] * scales[batch])
            np.multiply(solved[: len(out[batch])], sizes[batch], out=out[batch])

    def _solved(self, rhs: Array, guess: Array) -> Array:
        """Solve one batch, padded with zero fields, and return all of it. The array is reused."""
        for vector, fields in ((self._b, rhs), (self._x, guess)):
            with vector as entries:
                entries[: fields.size] = fields.ravel()
                entries[fields.size :] = 0
        system = self._system
        if self.iterates:  # from a guess, PETSc would precondition b only to take its norm
            np.subtract(self._b.array_r, system.times(self._x), out=self._defect.array)
            if self._tolerance:
                system.ksp.setTolerances(atol=self._tolerance * self._x.norm() + 1e-300)
            system.solve(self._defect, self._correction)
            self._x.axpy(1.0, self._correction)
        else:
            system.solve(self._b, self._x)
        self._verify(f"a sensitivity solve at t = {self._t:g}")
        return self._x.array_r.reshape(self._system.batch, *self._slab.shape)

    def _verify(self, what: str) -> None:
        check_converged(self._system.ksp, what)
        if self._test:
            x = self._x.array_r
            if excess := self._test.excess(self._b.array_r - self._system.times(self._x), x, x):
                raise self._test.failure(what, excess)
