"""PETSc TS on F(t, u, u') = C u' - M(t) u - b(t) = 0."""

from collections.abc import Callable
from contextlib import suppress
from math import comb

import numpy as np
from petsc4py import PETSc

from parcpm._errors import InputError, SolverError
from parcpm._parallel.petsc import Owner, apply_options, check
from parcpm._parallel.ranks import Slab
from parcpm._solve.linear.systems import Route, System, open_system
from parcpm._solve.model import Model
from parcpm._types import Array

IMPLICIT_TYPES = ("cn", "beuler", "theta", "bdf", "rosw")
_FIXED_BY_THE_CASE = ("dt", "time_step", "init_time", "max_time", "final_time", "max_steps")
_ORDER = 7
_DIFFERENCES = np.array(
    [
        [(-1.0) ** back * comb(order, back) for back in range(_ORDER, -1, -1)]
        for order in range(1, _ORDER + 1)
    ]
)


def check_options(inverting: bool) -> None:
    """Refuse the TS options under which an answer would be wrong."""
    options = PETSc.Options("ts_")
    kind = options.getString("type", "cn")
    if inverting and (kind != "cn" or any(map(options.hasName, ("theta_theta", "theta_endpoint")))):
        raise InputError(
            f"-ts_type {kind}: the sensitivities are those of Crank-Nicolson, so `invert` takes "
            "-ts_type cn only, with no -ts_theta options. Leave them out"
        )
    if kind not in IMPLICIT_TYPES:
        raise InputError(
            f"-ts_type {kind}: that integrator does not take this stiff, implicit equation. "
            f"Use one of {', '.join(IMPLICIT_TYPES)}"
        )
    given = [name for name in _FIXED_BY_THE_CASE if options.hasName(name)]
    if options.getString("adapt_type", "none") != "none":
        given.append("adapt_type")
    if given:
        raise InputError(f"-ts_{given[0]}: the case fixes the steps. Set time.end and time.steps")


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
        # Only our own preconditioners turn the residual's norm into one of the error in u.
        self._floor = system.iterative and not any(
            map(PETSc.Options().hasName, ("ksp_type", "pc_type", "ksp_atol", "ksp_pc_side"))
        )

    def integrate(self, owner: Owner, first: int, last: int) -> int:
        """Run one TS, over the damped stages or over the others."""
        schedule, system = self._schedule, self._system
        damped = schedule.damped(last)
        ts = owner.own(PETSc.TS().create(self._slab.comm))
        ts.setOptionsPrefix("startup_" if damped else None)
        ts.setProblemType(ts.ProblemType.LINEAR)
        ts.setType("beuler" if damped else "cn")
        state, residual = map(owner.own, system.A.createVecs())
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
        _from_options(ts)
        self._snes.setKSP(system.ksp)
        self._one_stage = ts.getType() in ("cn", "beuler")
        if not self._one_stage:
            system.ksp.setInitialGuessNonzero(False)
        self._first = self._stage = first
        state.array[:] = self._u[first, self._slab.rows].ravel()
        ts.solve(state)
        if self._stage != last:
            check(system.ksp, f"the solve of the step from t = {schedule.t[self._stage]:g}")
            raise SolverError(
                f"the step from t = {schedule.t[self._stage]:g} failed: the temperature is no "
                "longer finite, or the PETSc options do not suit this equation"
            )
        return ts.getKSPIterations()

    def _function(self, _: PETSc.TS, t: float, u: PETSc.Vec, rate: PETSc.Vec, f: PETSc.Vec) -> None:
        t = self._schedule.snap(t)
        if t != self._t:
            self._t, self._b = t, self._forcing(t).ravel()
            self._system.set_operator(t)
        self._system.M.mult(u, f)
        out = f.getArray()
        out += self._b
        np.subtract(self._capacity * rate.getArray(True), out, out=out)

    def _forcing(self, t: float) -> Array:
        """Each rank evaluates its own rows. If one finds a fault there, all go and find it."""
        if self._slab.comm.size == 1:
            return self._model.forcing(t)
        b = None
        with suppress(InputError):
            b = self._system.local.forcing(t)
        if self._slab.sum(np.array([b is None], float))[0] or b is None:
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
            self._stage += 1
            ts.setTime(self._schedule.t[self._stage])  # so that rounding does not add up
            self._reached(self._stage)


def _from_options(ts: PETSc.TS) -> None:
    """Apply the user's options, with the step size held: petsc4py cannot reach a TSAdapt."""
    options = PETSc.Options(ts.getOptionsPrefix())
    given = options.hasName("ts_adapt_type")
    options.setValue("ts_adapt_type", "none")
    try:
        apply_options(ts)
    finally:
        if not given:
            options.delValue("ts_adapt_type")
