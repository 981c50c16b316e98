"""Solves with the step matrices of a run, or with their transposes, on blocks of fields."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from parcpm._errors import SolverError
from parcpm._parallel.collectives import broadcast
from parcpm._parallel.job import EVENTS
from parcpm._parallel.options import given_options
from parcpm._parallel.petsc import Action, Owner, check_converged
from parcpm._parallel.ranks import Groups
from parcpm._solve.linear.residual import ResidualTest
from parcpm._solve.linear.systems import Route, open_system
from parcpm._solve.model import Model
from parcpm._spectral.assembly import assemble
from parcpm._spectral.dense import Factors
from parcpm._spectral.operator import Operator
from parcpm._types import Array

PREFIX = "sensitivity_"
_TESTED_TOLERANCE = 1e-8
"""The loosest of a solver that options have changed, and whose true residual is then tested."""


class BlockSolver(Protocol):
    def along(self, stages: Sequence[int]) -> Iterator[Action]:
        """For each stage in turn, its solve on [field, my rows, x]. Collective over the world.

        The second array of a solve holds the first guess.
        """


def open_blocks(
    owner: Owner,
    route: Route,
    model: Model,
    groups: Groups,
    tolerance: float,
    fields: int,
    transposed: bool,
) -> BlockSolver:
    """Shared factors go past PETSc's KSP, so they give way if the options name a solver."""
    named = given_options(PREFIX).keys() & {"ksp_type", "pc_type"}
    if route == "assembled" and groups.slab.comm.size == 1 and not named:
        return _SharedFactors(owner, model, groups, transposed)
    return _Krylov(owner, route, model, groups, tolerance, fields, transposed)


class _SharedFactors:
    """PETSc factors each step matrix on one rank, in turn, and all ranks get the factors."""

    def __init__(self, owner: Owner, model: Model, groups: Groups, transposed: bool) -> None:
        self._model, self._comm, self._transposed = model, groups.across, transposed
        n = model.grid.size
        self._operator, self._array = Operator(model.closure), np.empty((n, n))
        self._matrix = owner.own(
            PETSc.Mat().createDense((n, n), array=self._array.ravel(), comm=PETSc.COMM_SELF)
        )
        self._natural = owner.own(PETSc.IS().createStride(n, comm=PETSc.COMM_SELF))
        self._numbers, self._order = map(owner.own, self._matrix.createVecs())
        self._numbers.array[:] = np.arange(n)
        self._mine, self._theirs = Factors(n), Factors(n)
        self._shift = 0.0

    def along(self, stages: Sequence[int]) -> Iterator[Action]:
        comm = self._comm
        if self._model.steady:
            for stage in stages:
                if abs(self._model.schedule.shifts[stage] - self._shift) > 1e-12 * self._shift:
                    self._factor(stage)
                yield self._mine.solve
            return
        for first in range(0, len(stages), comm.size):
            turn = stages[first : first + comm.size]
            if comm.rank < len(turn):
                self._factor(turn[comm.rank])
            for owner in range(len(turn)):
                factors = self._mine if owner == comm.rank else self._theirs
                broadcast(comm, factors.data, owner)
                yield factors.solve

    def _factor(self, stage: int) -> None:
        model, array, matrix = self._model, self._array, self._matrix
        schedule = model.schedule
        with EVENTS["Assemble"]:
            terms = model.terms(float(schedule.t[stage]))
            self._operator.bind(terms, -1.0, schedule.shifts[stage] * model.capacity)
            assemble(self._operator, slice(0, model.grid.shape[0]), array)
        matrix.setUnfactored()
        matrix.assemble()
        matrix.factorLU(self._natural, self._natural)
        if not np.all(np.abs(np.diagonal(array)) > 0):
            raise SolverError(f"the step matrix at t = {schedule.t[stage]:g} is singular")
        self._mine.set_triangles(array, self._transposed)
        # PETSc keeps its pivots to itself. With L = U = I, its solve is the row order alone.
        array.fill(0)
        np.fill_diagonal(array, 1)
        matrix.solve(self._numbers, self._order)
        self._mine.set_order(self._order.array_r, self._transposed)
        self._shift = schedule.shifts[stage]


class _Krylov:
    """A KSP, with the options prefix `sensitivity_`, on a batch of fields at a time."""

    def __init__(
        self,
        owner: Owner,
        route: Route,
        model: Model,
        groups: Groups,
        tolerance: float,
        fields: int,
        transposed: bool,
    ) -> None:
        self._model, self._slab = model, groups.slab
        changed = given_options(PREFIX) or given_options("elements_")
        tolerance = min(tolerance, _TESTED_TOLERANCE) if changed else tolerance
        self._system = system = open_system(
            owner, route, model, groups.slab, tolerance,
            transposed=transposed, prefix=PREFIX, fields=fields,
        )  # fmt: skip
        self._x, self._b = map(owner.own, system.A.createVecs())
        self._t = self._shift = 0.0
        self._test = ResidualTest(system) if changed else None

    def along(self, stages: Sequence[int]) -> Iterator[Action]:
        for stage in stages:
            self._t = float(self._model.schedule.t[stage])
            self._shift = float(self._model.schedule.shifts[stage])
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
        sizes = np.sqrt(slab.sum((rhs * rhs).sum(axis=(1, 2), keepdims=True)))
        scales = (sizes > 0) / (sizes + (sizes == 0))
        for first in range(0, len(rhs), system.batch):
            batch = slice(first, first + system.batch)
            solved = self._solved(rhs[batch] * scales[batch], out[batch] * scales[batch])
            np.multiply(solved[: len(out[batch])], sizes[batch], out=out[batch])

    def _solved(self, rhs: Array, guess: Array) -> Array:
        """A whole batch; the fields that are not given are zero. The array is reused."""
        for vector, fields in ((self._b, rhs), (self._x, guess)):
            with vector as entries:
                entries[: fields.size] = fields.ravel()
                entries[fields.size :] = 0
        self._system.solve(self._b, self._x)
        self._verify(f"a sensitivity solve at t = {self._t:g}")
        return self._x.array_r.reshape(self._system.batch, *self._slab.shape)

    def _verify(self, what: str) -> None:
        check_converged(self._system.ksp, what)
        if self._test:
            x = self._x.array_r
            if excess := self._test.excess(self._b.array_r - self._system.times(self._x), x, x):
                raise self._test.failure(what, excess)
