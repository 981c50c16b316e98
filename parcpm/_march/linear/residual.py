"""Judges a solve by its true residual r. A solver's own verdict depends on the user's options.

The rows of A differ in size by a factor of n⁴, so r is first turned into an error of the solution:
r / (shift C) is a cheap bound. Where that is too large, a solver that no option has touched gives a
close estimate: the default LU if it is there, and otherwise fast diagonalisation.
"""

from functools import cached_property
from math import inf, sqrt

import numpy as np
from petsc4py import PETSc

from parcpm._march.linear.systems import System
from parcpm._parallel.options import given_options
from parcpm._parallel.petsc import NotConverged, Owner
from parcpm._types import Array, Scalars

ACCEPTED = 1e-5
"""The largest accepted error, relative to the change that a solve makes."""
OVER_TOLERANCE, LOOSEST = 20, 2e-3
"""The accepted error under -ksp_rtol: a multiple of that tolerance, and its upper limit."""
_NEGLIGIBLE = 1e-12
"""An error relative to the solution itself that is always accepted."""
_SOLVER_OPTIONS = ("snes_", "ksp_", "pc_", "redundant_", "sub_", "elements_")


def changed_solvers(prefix: str = "") -> list[str]:
    """The PETSc options that change the solvers with this prefix."""
    return [f"-{prefix}{n}" for n in given_options(prefix) if n.startswith(_SOLVER_OPTIONS)]


class ResidualTest:
    def __init__(self, system: System) -> None:
        self._system, options = system, given_options(system.prefix)
        self._changes = changed_solvers(system.prefix)
        stated = system.ksp.rtol if "ksp_rtol" in options else 0.0
        self._accepted = min(max(ACCEPTED, OVER_TOLERANCE * stated), LOOSEST)
        capacity = np.tile(system.local.capacity.ravel(), system.batch)
        # A Dirichlet row has no capacity, and `pin` on its diagonal.
        self.mass = (
            capacity + (capacity == 0) * system.equation.pin / system.equation.schedule.shifts.max()
        )

    def excess(self, residual: Array, change: Array, solution: Array) -> float:
        """The error relative to the change if it is too large, and otherwise 0. Collective."""
        bound, size, level = self.norms(residual / self.mass, change, solution)
        allowed = self._accepted * size + _NEGLIGIBLE * level
        if bound <= allowed * self._system.shift:
            return 0.0
        error = self.estimate(residual)
        if error <= allowed or error <= allowed + self.estimate(self.rounding(solution)):
            return 0.0
        return error / size if size else inf

    def failure(self, what: str, excess: float) -> NotConverged:
        remedy = "The system is too ill-conditioned: check the units of k and of the capacity"
        if self._changes:
            remedy = f"Leave out or change {', '.join(self._changes)}"
        elif self._system.iterative:
            remedy = 'Set solver.operator = "assembled"'
        return NotConverged(
            f"{what} was not solved: its true residual shows a relative error of {excess:.2g}, "
            f"and at most {self._accepted:.2g} is accepted. {remedy}"
        )

    def norms(self, *arrays: Array) -> list[float]:
        squares = np.array([each.dot(each) for each in arrays])
        return list(map(sqrt, self._system.slab.sum(squares).tolist()))

    def estimate(self, residual: Array) -> float:
        """The norm of the error that a residual stands for."""
        system = self._system
        if system.iterative or self._changes:
            error = np.empty_like(residual)
            system.diagonalised()(residual, error)
            return self.norms(error)[0]
        with Owner() as owner:
            rhs, solved = map(owner.own, system.A.createVecs())
            rhs.array[:] = residual
            system.solve(rhs, solved)
            return solved.norm()

    @cached_property
    def _stiffness(self) -> Scalars:
        """The sum of the magnitudes in each row of the Laplacian."""
        closure, grid = self._system.local.closure, self._system.local.grid
        lines = (
            (axis.mean @ (np.abs(outer) @ np.abs(axis.derivative).sum(axis=1)))[nodes]
            for outer, (axis, nodes) in zip(closure.outer, grid.cut(closure.rows), strict=True)
        )
        return sum(grid.lattice(lines).values())

    def rounding(self, solution: Array) -> Array:
        """The most that rounding can leave in each row of the residual."""
        system = self._system
        closure, coefficients = system.local.closure, system.local.coefficients(system.time)
        trace = system.local.nodes.whole(coefficients.principal.sum(axis=0))
        rows = trace * self._stiffness + coefficients.loss
        for side in closure.open:
            rows[side.nodes] += coefficients.h[side] * closure.lines[side.axis].penalty_at(side.end)
        sizes = np.tile(rows.ravel(), system.batch) + system.shift * self.mass
        largest = max(system.slab.comm.allgather(np.abs(solution).max(initial=0)))
        return 4 * np.finfo(float).eps * largest * sizes


class StepSolves:
    """Tests each of a TS's solves by the residual of the scheme's own equation.

    SNES evaluates that anew for a monitor, with M at the right time, whatever matrix and solver it
    has used. The stages of a `rosenbrock` scheme are changes of u, and solve A x = b by design.
    """

    def __init__(self, system: System, snes: PETSc.SNES, rosenbrock: bool) -> None:
        self._system, self._rosenbrock, self._test = system, rosenbrock, ResidualTest(system)
        self._one_iteration = snes.getType() == "ksponly"
        snes.setMonitor(self._monitor)

    def begin(self, u: Array) -> None:
        """A step starts from these temperatures, on this rank's rows."""
        self._start = 0.0 if self._rosenbrock else u.ravel()
        self._excesses: list[float] = []

    def _monitor(self, snes: PETSc.SNES, iteration: int, _: float) -> None:
        if iteration == 0:
            self._excesses.append(inf)
            if self._one_iteration:
                self._b = snes.getFunction()[0].array_r.copy() if self._rosenbrock else None
                return
        solution, residual = snes.getSolution().getArray(True), snes.getFunction()[0].getArray(True)
        if self._one_iteration and self._b is not None:
            residual = self._b - self._system.times(snes.getSolutionUpdate())
        self._excesses[-1] = self._test.excess(residual, solution - self._start, solution)

    def verify(self, t: float) -> None:
        """Raise unless each solve of the step from that time met its equation."""
        if excess := sum(self._excesses) if self._excesses else inf:
            raise self._test.failure(f"the step from t = {t:g}", excess)
