"""PETSc TS on F(t, u, u') = C u' - M(t) u - b(t) - the mean load of the stage = 0. If anything
depends on the temperature, `Newton` gives F instead."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from itertools import pairwise

import numpy as np
from petsc4py import PETSc

from parcpm._errors import InputError, SolverError
from parcpm._heat.equation import Equation
from parcpm._march.integrators import DEFAULT_TYPES
from parcpm._march.linear.residual import StepSolves
from parcpm._march.linear.systems import Route, System, open_system
from parcpm._march.newton import Newton
from parcpm._march.prediction import Predictor
from parcpm._parallel.options import apply_options, given_options, mark_unused, standing_in
from parcpm._parallel.petsc import Owner, check_converged
from parcpm._parallel.ranks import Slab
from parcpm._types import Array

_ORDER = 7
Reached = Callable[[int, Array], None]
"""A callback that gets each stage and this rank's rows of its temperatures. The array is reused."""


def march(
    equation: Equation,
    route: Route,
    slab: Slab,
    tolerance: float,
    start: Array,
    reached: Reached,
    first: int = 0,
    last: int | None = None,
    most_iterations: int | None = None,
) -> int:
    """Step from `start`, this rank's rows at stage `first`, to stage `last` or the end. Returns the
    number of KSP iterations."""
    last = equation.schedule.stages if last is None else last
    damped = equation.schedule.damped[first + 1 : last + 1]
    changes = first + 1 + np.flatnonzero(damped[:-1] != damped[1:])
    with Owner() as owner:
        system = open_system(owner, route, equation, slab, tolerance)
        system.ksp.setTolerances(max_it=most_iterations)
        steps = _Integration(owner, system, reached, tolerance)
        steps.remember(first, start if first else system.local.impose(start.copy()))
        runs = pairwise([first, *changes.tolist(), last])
        return sum(steps.integrate(*ends) for ends in runs if ends[0] < ends[1])


class _Integration:
    def __init__(self, owner: Owner, system: System, reached: Reached, tolerance: float) -> None:
        equation = system.equation
        self._newton = Newton(system, tolerance) if equation.nonlinear else None
        self._equation, self._system, self._reached = equation, system, reached
        predicts = system.iterative or equation.nonlinear
        self._past = Predictor(equation.schedule, system.slab, _ORDER * predicts)
        self._owner, self._schedule, self._slab = owner, equation.schedule, system.slab
        self._capacity = system.local.capacity.ravel()
        self._t = self._product_t = np.nan
        self._known: Array | None = None
        """The sum of b and the load."""
        self._multiplied = b""
        self._state, self._residual = map(owner.own, system.A.createVecs())
        self._product = owner.own(self._residual.duplicate())
        self._steppers: dict[bool, tuple[PETSc.TS, PETSc.SNES, StepSolves | Newton]] = {}
        # Only our own preconditioners turn the residual's norm into one of the error in u.
        changed = given_options().keys() & {"ksp_type", "pc_type", "ksp_atol", "ksp_pc_side"}
        self._floor = system.iterative and not (changed or self._newton)

    def remember(self, stage: int, u: Array) -> None:
        self._now = self._past.remember(stage, u)

    def _stepper(self, damped: bool) -> tuple[PETSc.TS, PETSc.SNES, StepSolves | Newton]:
        """One TS takes the damped stages, and another the rest."""
        owner, system, newton = self._owner, self._system, self._newton
        ts = owner.own(PETSc.TS().create(self._slab.comm))
        prefix = "startup_" if damped else ""
        ts.setOptionsPrefix(prefix or None)
        ts.setProblemType(ts.ProblemType.NONLINEAR if newton else ts.ProblemType.LINEAR)
        ts.setType(DEFAULT_TYPES[prefix])
        ts.setIFunction(newton.function if newton else self._function, self._residual)
        ts.setIJacobian(newton.jacobian if newton else self._jacobian, system.A)
        ts.setMaxTime(2 * self._schedule.end)
        ts.setExactFinalTime(ts.ExactFinalTime.STEPOVER)
        ts.setErrorIfStepFails(False)
        ts.setPostStep(self._stepped)
        snes = owner.own(ts.getSNES())
        # This KSP is replaced below, and must not take any options with it.
        snes.getKSP().setOptionsPrefix("replaced_")
        with ExitStack() as defaults:  # petsc4py reaches neither a TSAdapt nor a line search
            defaults.enter_context(standing_in(f"{prefix}ts_adapt_type", "none"))
            if newton:
                search = given_options(prefix).get("snes_linesearch_type", "basic")
                defaults.enter_context(standing_in(f"{prefix}snes_linesearch_type", search))
                newton.attach(snes)
            apply_options(ts)
        mark_unused([f"{prefix}snes_ksp_ew"])  # only the KSP that is replaced has read it
        snes.setKSP(system.ksp)
        return ts, snes, newton or StepSolves(system, snes, rosenbrock=ts.getType() == "rosw")

    def integrate(self, first: int, last: int) -> int:
        """Step over stages that are all damped or all undamped. Returns the KSP iterations."""
        schedule, system = self._schedule, self._system
        damped = bool(schedule.damped[last])
        if damped not in self._steppers:
            self._steppers[damped] = self._stepper(damped)
        ts, self._snes, self._solves = self._steppers[damped]
        self._one_stage, self._multistep = ts.getType() in ("cn", "beuler"), ts.getType() == "bdf"
        system.ksp.setInitialGuessNonzero(system.iterative and self._one_stage and not self._newton)
        ts.setStepNumber(0)
        ts.setMaxSteps(last - first)
        self._last = last
        self._first = self._stage = first
        self._state.array[:] = self._now
        self._mean = self._mean_of(self._state.array_r)
        self._begin(ts)
        if not self._newton:  # the test of the residual needs A, even if TS never asks for it
            system.set_step(schedule.t[first + 1], schedule.shifts[first + 1])
        ts.solve(self._state)
        if self._stage != last:
            check_converged(
                system.ksp, f"the solve of the step from t = {schedule.t[self._stage]:g}"
            )
            if self._newton:
                raise self._newton.failure()
            raise SolverError(
                f"the step from t = {schedule.t[self._stage]:g} failed: the temperature is no "
                "longer finite, or the PETSc options do not suit this equation"
            )
        return ts.getKSPIterations()

    def _begin(self, ts: PETSc.TS) -> None:
        """Prepare the stage after the one that has been reached."""
        schedule, stage = self._schedule, self._stage + 1
        self._ends = float(schedule.t[stage - 1]), float(schedule.t[stage])
        self._length = length = float(schedule.durations[stage])
        ts.setTime(self._ends[0])  # so that rounding does not add up
        ts.setTimeStep(length)
        if isinstance(self._solves, Newton):
            self._solves.begin(stage, self._now, self._extrapolate())
            return
        self._solves.begin(self._now)
        if stage - 1 == self._first or self._multistep or self._equation.load_changes[stage]:
            self._load = self._on_my_rows(lambda equation: equation.load(stage))
            self._known = None
        if self._multistep and self._stage > self._first:  # BDF needs the load at the step's end
            earlier = self._on_my_rows(lambda equation: equation.load(stage - 1))
            self._load += (self._load - earlier) * length / (length + schedule.durations[stage - 1])

    def _snap(self, t: float) -> float:
        """A time that TS has summed, without the sum's rounding."""
        start, end = self._ends
        near = 1e-3 * self._length
        return end if abs(t - end) < near else start if abs(t - start) < near else t

    def _function(self, _: PETSc.TS, t: float, u: PETSc.Vec, rate: PETSc.Vec, f: PETSc.Vec) -> None:
        t = self._snap(t)
        if (moment := 0.0 if self._equation.steady_forcing else t) != self._t:
            self._t, self._b = moment, self._on_my_rows(lambda equation: equation.forcing(moment))
            self._known = None
        if self._known is None:
            self._known = self._b + self._load
        out = np.multiply(self._capacity, rate.getArray(True), out=f.getArray())
        out -= self._flow(t, u)
        out -= self._known

    def _flow(self, t: float, u: PETSc.Vec) -> Array:
        """M(t) u. The test of a step's residual and the start of the next step share it."""
        values, t = u.getArray(True), 0.0 if self._equation.steady else t
        if t != self._product_t or self._slab.any(values.tobytes() != self._multiplied):
            self._product_t, self._multiplied = t, values.tobytes()
            self._system.set_operator(t)
            self._system.M.mult(u, self._product)
        return self._product.getArray(True)

    def _on_my_rows(self, field: Callable[[Equation], Array]) -> Array:
        """A field on this rank's rows. If any rank meets a bad value, all evaluate the whole field,
        so that all raise the same error."""
        if self._slab.comm.size == 1:
            return field(self._equation).ravel()
        mine = None
        with suppress(InputError):
            mine = field(self._system.local)
        if self._slab.any(mine is None) or mine is None:
            mine = field(self._equation)[self._slab.rows]
        return mine.ravel()

    def _jacobian(
        self, _: PETSc.TS, t: float, u: object, rate: object, shift: float, *__: object
    ) -> None:
        self._system.set_step(self._snap(t), shift)
        if self._system.iterative and self._one_stage:
            self._snes.getSolutionUpdate().getArray()[:] = -self._extrapolate()

    def _extrapolate(self) -> Array:
        if self._floor:
            spread = self._now - self._mean
            size = self._slab.sum(np.array([spread.dot(spread)]))[0] ** 0.5
            self._system.ksp.setTolerances(atol=max(1e-14 * size, 1e-300))
        return self._past.change()

    def _mean_of(self, part: Array) -> float:
        return float(self._slab.sum(part.sum(keepdims=True))[0]) / self._equation.grid.size

    def _stepped(self, ts: PETSc.TS) -> None:
        if ts.getConvergedReason() < 0:
            return
        part = ts.getSolution().getArray(True)
        self._mean = self._mean_of(part)
        if self._snap(ts.getTime()) != self._ends[1]:
            ts.setConvergedReason(ts.ConvergedReason.DIVERGED_STEP_REJECTED)
        elif not np.isfinite(self._mean):
            ts.setConvergedReason(ts.ConvergedReason.DIVERGED_NONLINEAR_SOLVE)
        else:
            self._solves.verify(self._schedule.t[self._stage])
            self._stage += 1
            self.remember(self._stage, part)
            self._reached(self._stage, self._now.reshape(self._slab.shape))
            if self._stage < self._last:
                self._begin(ts)
