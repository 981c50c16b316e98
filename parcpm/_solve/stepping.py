"""PETSc TS on F(t, u, u') = C u' - M(t) u - b(t) = 0."""

from collections.abc import Callable
from contextlib import suppress
from math import comb

import numpy as np
from petsc4py import PETSc

from parcpm._errors import InputError, SolverError
from parcpm._parallel.options import apply_options, given_options, mark_unused, standing_in
from parcpm._parallel.petsc import Owner, check_converged
from parcpm._parallel.ranks import Slab
from parcpm._solve.integrators import DEFAULT_TYPES
from parcpm._solve.linear.residual import StepSolves
from parcpm._solve.linear.systems import Route, System, open_system
from parcpm._solve.model import Model
from parcpm._types import Array

_ORDER = 7
_DIFFERENCES = np.array(
    [
        [(-1.0) ** back * comb(order, back) for back in range(_ORDER, -1, -1)]
        for order in range(1, _ORDER + 1)
    ]
)


def march(
    model: Model,
    route: Route,
    slab: Slab,
    tolerance: float,
    u: Array,
    reached: Callable[[int], None],
    start: int = 0,
) -> int:
    """Fill u[stage, y, x] after `start`, on all of the slab's ranks; gives the KSP iterations."""
    schedule = model.schedule
    if start == 0:
        u[0] = model.initial()
    damped = max(start, 2 * schedule.damped_steps)
    with Owner() as owner:
        equation = _Equation(model, open_system(owner, route, model, slab, tolerance), u, reached)
        return sum(
            equation.integrate(owner, first, last)
            for first, last in ((start, damped), (damped, schedule.stages))
            if first < last
        )


class _Equation:
    def __init__(self, model: Model, system: System, u: Array, reached: Callable[[int], None]):
        self._model, self._system, self._u, self._reached = model, system, u, reached
        self._schedule, self._slab = model.schedule, system.slab
        self._capacity = system.local.capacity.ravel()
        self._t = np.nan
        self._multiplied = np.empty(self._slab.size)
        # Only our own preconditioners turn the residual's norm into one of the error in u.
        changed = given_options().keys() & {"ksp_type", "pc_type", "ksp_atol", "ksp_pc_side"}
        self._floor = system.iterative and not changed

    def integrate(self, owner: Owner, first: int, last: int) -> int:
        """Run one TS, over the damped stages or over the others."""
        schedule, system = self._schedule, self._system
        damped = schedule.damped(last)
        ts = owner.own(PETSc.TS().create(self._slab.comm))
        prefix = "startup_" if damped else ""
        ts.setOptionsPrefix(prefix or None)
        ts.setProblemType(ts.ProblemType.LINEAR)
        ts.setType(DEFAULT_TYPES[prefix])
        state, residual = map(owner.own, system.A.createVecs())
        self._product, self._product_t = owner.own(residual.duplicate()), np.nan
        ts.setIFunction(self._function, residual)
        ts.setIJacobian(self._jacobian, system.A)
        ts.setTime(schedule.t[first])
        ts.setTimeStep(schedule.dt / 2 if damped else schedule.dt)
        ts.setMaxTime(2 * schedule.end)
        ts.setMaxSteps(last - first)
        ts.setExactFinalTime(ts.ExactFinalTime.STEPOVER)
        ts.setErrorIfStepFails(False)
        ts.setPostStep(self._stepped)
        self._snes = owner.own(ts.getSNES())
        # This KSP is replaced below, and must not take any options with it.
        self._snes.getKSP().setOptionsPrefix("replaced_")
        with standing_in(f"{prefix}ts_adapt_type", "none"):  # petsc4py cannot reach a TSAdapt
            apply_options(ts)
        mark_unused([f"{prefix}snes_ksp_ew"])  # it has gone to the KSP that is replaced
        self._snes.setKSP(system.ksp)
        self._solves = StepSolves(system, self._snes, rosenbrock=ts.getType() == "rosw")
        self._one_stage = ts.getType() in ("cn", "beuler")
        if not self._one_stage:
            system.ksp.setInitialGuessNonzero(False)
        self._first = self._stage = first
        state.array[:] = self._u[first, self._slab.rows].ravel()
        self._solves.begin(self._u[first, self._slab.rows])
        # The test of the residual needs A even if the options keep TS from asking for it.
        system.set_step(schedule.t[first + 1], schedule.shift)
        ts.solve(state)
        if self._stage != last:
            check_converged(
                system.ksp, f"the solve of the step from t = {schedule.t[self._stage]:g}"
            )
            raise SolverError(
                f"the step from t = {schedule.t[self._stage]:g} failed: the temperature is no "
                "longer finite, or the PETSc options do not suit this equation"
            )
        return ts.getKSPIterations()

    def _function(self, _: PETSc.TS, t: float, u: PETSc.Vec, rate: PETSc.Vec, f: PETSc.Vec) -> None:
        t = self._schedule.snap(t)
        if t != self._t:
            self._t, self._b = t, self._forcing(t).ravel()
        out = np.multiply(self._capacity, rate.getArray(True), out=f.getArray())
        out -= self._flow(t, u)
        out -= self._b

    def _flow(self, t: float, u: PETSc.Vec) -> Array:
        """M(t) u. The test of a step's residual and the start of the next step share it."""
        values, t = u.getArray(True), 0.0 if self._model.steady else t
        if t != self._product_t or self._slab.any((values != self._multiplied).any()):
            self._product_t, self._multiplied[:] = t, values
            self._system.set_operator(t)
            self._system.M.mult(u, self._product)
        return self._product.getArray(True)

    def _forcing(self, t: float) -> Array:
        """Each rank evaluates its own rows. If one finds a fault there, all go and find it."""
        if self._slab.comm.size == 1:
            return self._model.forcing(t)
        b = None
        with suppress(InputError):
            b = self._system.local.forcing(t)
        if self._slab.any(b is None) or b is None:
            return self._model.forcing(t)[self._slab.rows]
        return b

    def _jacobian(
        self, _: PETSc.TS, t: float, u: object, rate: object, shift: float, *__: object
    ) -> None:
        self._system.set_step(self._schedule.snap(t), shift)
        if self._system.iterative and self._one_stage:
            self._snes.getSolutionUpdate().getArray()[:] = -self._extrapolate()

    def _extrapolate(self) -> Array:
        """The next change of u, from as many backward differences as keep shrinking."""
        order = min(self._stage - self._first, _ORDER)
        slab, stages = self._slab, slice(self._stage - order, self._stage + 1)
        past = self._u[stages, slab.rows].reshape(order + 1, slab.size)
        differences = _DIFFERENCES[:order, _ORDER - order :] @ past
        # The last entry measures u itself, less any constant.
        spread = past[-1] - self._u[self._stage, 0, 0]
        squares = slab.sum(
            np.append(np.einsum("ij,ij->i", differences, differences), spread @ spread)
        )
        if self._floor:
            self._system.ksp.setTolerances(atol=max(1e-14 * squares[-1] ** 0.5, 1e-300))
        return differences[: squares[:-1].argmin() + 1 if order else 0].sum(axis=0)

    def _stepped(self, ts: PETSc.TS) -> None:
        if ts.getConvergedReason() < 0:
            return
        part = ts.getSolution().getArray(True)
        self._slab.gather(part, self._u[self._stage + 1])
        if abs(ts.getTime() - self._schedule.t[self._stage + 1]) > 1e-3 * self._schedule.dt:
            ts.setConvergedReason(ts.ConvergedReason.DIVERGED_STEP_REJECTED)
        elif not np.isfinite(self._slab.sum(part.sum(keepdims=True))[0]):
            ts.setConvergedReason(ts.ConvergedReason.DIVERGED_NONLINEAR_SOLVE)
        else:
            self._solves.verify(self._schedule.t[self._stage])
            self._stage += 1
            self._solves.begin(self._u[self._stage, self._slab.rows])
            ts.setTime(self._schedule.t[self._stage])  # so that rounding does not add up
            self._reached(self._stage)
