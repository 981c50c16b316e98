"""SNES on the stages of an equation that depends on the temperature.

The rows of the residual differ in size by a factor of n⁴. So Newton's method judges an iterate by
the error that its residual stands for, both to stop and to shorten an update.
"""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from parcpm._case.field import TEMPERATURE, written
from parcpm._heat.checks import Inadmissible, StepFailed
from parcpm._heat.enthalpy import stored
from parcpm._heat.equation import Equation
from parcpm._heat.stage import Stage, Tangent
from parcpm._march.linear.distributed import operator_on
from parcpm._march.linear.residual import ResidualTest, changed_solvers
from parcpm._march.linear.systems import System
from parcpm._types import Array

_HALVINGS, _BISECTIONS = 6, 16
_ROUNDING = 1e-14
_SERVES_AGAIN = 1e-3
"""The ratio of the error that an update leaves to its size, below which the matrix is kept."""
_LINEAR_GAIN = 1e-5
"""The most by which an iterative solve reduces an update's error."""
_OVERSTORED = 2.0
"""The most heat that an update may store at a node, over what the tangent foresaw."""


class _Iterate(NamedTuple):
    """Temperatures on this rank's rows, with M u + b and the stage's residual."""

    u: Array
    stage: Stage
    flow: Array
    residual: Array


class Newton:
    """The callbacks of a TS and its SNES. All are collective over the system's ranks."""

    def __init__(self, system: System, tolerance: float) -> None:
        self._system, self._tolerance, self._test = system, tolerance, ResidualTest(system)
        self._equation, self._local, self._slab = system.equation, system.local, system.slab
        self._m, self._tunes = operator_on(self._slab, self._local.closure), not changed_solvers()
        self._latest: _Iterate | None = None
        self._renew = True
        """Whether the next iteration needs a new matrix."""
        self._measured: tuple[_Iterate | None, float] = None, 0.0

    def attach(self, snes: PETSc.SNES) -> None:
        snes.setInitialGuess(self._predict)
        snes.setLineSearchPreCheck(self._restrain)
        snes.setConvergenceTest(self._judge)

    def begin(self, stage: int, u: Array, change: Array) -> None:
        """A stage starts from these temperatures, and is expected to change them so much."""
        self._start, self._change, self._obstacle = u.copy(), change, ""
        self._before, self._converged, self._renew = self._whole(self._start), False, True
        schedule, self._number = self._equation.schedule, stage
        if schedule.damped[stage]:
            self._earlier_flow = np.zeros(len(u))
        elif self._latest:
            self._earlier_flow = self._latest.flow
        else:
            start = Stage(self._local, stage - 1, self._before, self._before)
            self._earlier_flow = self._flow(start, u)
        self._latest, self._t = None, float(schedule.t[stage - 1])

    def _whole(self, u: Array) -> Array:
        return self._slab.gather(u.reshape(1, *self._slab.shape))[0]

    def _flow(self, stage: Stage, u: Array) -> Array:
        flow = np.empty(len(u))
        self._m.bind(stage.coefficients, 1.0)
        self._m(u, flow)
        return flow + stage.forcing.ravel()

    def _at(self, u: Array) -> _Iterate | None:
        """The iterate with these temperatures; None if some quantity has no meaning there."""
        if self._latest and not self._slab.any(self._latest.u.tobytes() != u.tobytes()):
            return self._latest
        whole = self._whole(u := u.copy())
        if not np.abs(whole).max() < 1e30:
            return None
        stage, mean = Stage(self._local, self._number, self._before, whole), None
        try:
            _, mean = (stage.coefficients, stage.forcing), stage.mean().ravel()
        except Inadmissible as error:
            self._obstacle = str(error)
        if self._slab.any(mean is None) or mean is None:
            return None
        flow = self._flow(stage, u)
        share = 1 if self._equation.schedule.damped[self._number] else 2
        self._latest = _Iterate(u, stage, flow, -(flow + self._earlier_flow + share * mean))
        return self._latest

    def function(self, _: PETSc.TS, t: float, u: PETSc.Vec, rate: object, f: PETSc.Vec) -> None:
        """TS adds up its values at the two ends of a Crank-Nicolson step."""
        if t - self._t < self._equation.schedule.durations[self._number] / 2:
            f.getArray()[:] = -self._earlier_flow
        elif iterate := self._at(u.getArray(True)):
            f.getArray()[:] = iterate.residual + self._earlier_flow
        else:
            f.getArray()[:] = np.nan

    def _predict(self, _: PETSc.SNES, u: PETSc.Vec) -> None:
        if self._at(guess := self._start + self._change):
            u.getArray()[:] = guess

    def jacobian(self, _: PETSc.TS, t: float, u: PETSc.Vec, *__: object) -> None:
        self._now = iterate = self._at(u.getArray(True))
        assert iterate
        system, schedule, number = self._system, self._equation.schedule, self._number

        def stage(equation: Equation, _: int) -> Stage:
            if equation is self._local:
                return iterate.stage
            return Stage(equation, number, self._before, iterate.stage.u)

        if self._renew:
            system.follow(Tangent(self._equation, stage))
            system.set_step(float(schedule.t[number]), schedule.shifts[number])
        if system.iterative and self._tunes:
            # Once an iterate has been found wanting, the KSP's own measure must not overrule that.
            enough = 0.0 if self._measured[0] is iterate else self._allowed(iterate.u) / 3
            system.ksp.setTolerances(rtol=_LINEAR_GAIN, atol=enough + 1e-300)

    def _allowed(self, u: Array) -> float:
        change, level = self._test.norms(u - self._start, u)
        return self._tolerance * change + _ROUNDING * level

    def _restrain(self, u: PETSc.Vec, minus_update: PETSc.Vec) -> bool:
        """Shorten an update until the quantities have a meaning and the error falls."""
        now, update = self._now, -minus_update.getArray(True)
        assert now
        for _ in range(_HALVINGS):
            trial = self._at(now.u + update)
            if trial and (held := self._held_back(now, trial)) is not None:
                trial = self._at(now.u + (update := held))
            if trial:
                error, size = self._error(trial), self._test.norms(update)[0]
                self._renew = error > _SERVES_AGAIN * size
                falls = error < size / 2 or error < self._test.estimate(now.residual)
                if falls or held is not None or self._is_solved(trial):
                    break
            update = update / 2
        minus_update.getArray()[:] = -update
        return True

    def _held_back(self, now: _Iterate, trial: _Iterate) -> Array | None:
        """The update, if it crosses a latent heat that the tangent has not seen. Such nodes stop
        where they have stored about what it foresaw."""
        at, capacity, shape = now.stage.nodes, self._local.material.capacity, self._slab.shape
        if TEMPERATURE not in capacity.names:
            return None
        u, update = now.u.reshape(shape), (trial.u - now.u).reshape(shape)
        most = _OVERSTORED * now.stage.capacity * np.abs(update)
        rounding = 1e-8 * np.abs(now.stage.stored) + _ROUNDING * now.stage.capacity * np.abs(u)
        over = np.abs(trial.stage.stored - now.stage.stored) > most + rounding
        if not self._slab.any(over.any()):
            return None
        part = np.full(shape, 0.5)
        for halving in range(2, _BISECTIONS + 2):
            heat = at.whole(stored(at, capacity, at.split(u), at.split(u + over * part * update)))
            part -= np.sign(np.abs(heat) - most) / 2**halving
        return (update * np.where(over, part + 2.0 ** -(_BISECTIONS + 1), 1.0)).ravel()

    def _error(self, iterate: _Iterate) -> float:
        if self._measured[0] is not iterate:
            self._measured = iterate, self._test.estimate(iterate.residual)
        return self._measured[1]

    def _is_solved(self, iterate: _Iterate) -> bool:
        excess = self._error(iterate) - self._allowed(iterate.u)
        if excess <= 0 or not self._renew:
            return excess <= 0
        return excess <= self._test.estimate(self._test.rounding(iterate.u))

    def _judge(self, snes: PETSc.SNES, iteration: int, _: object) -> int:
        iterate = iteration and self._at(snes.getSolution().getArray(True))
        self._converged = bool(iterate and self._is_solved(iterate))
        reasons = snes.ConvergedReason
        return reasons.CONVERGED_FNORM_RELATIVE if self._converged else reasons.ITERATING

    def verify(self, t: float) -> None:
        """Raise unless the step was solved: an option may have ended the iteration."""
        try:
            if self._converged and self._latest:
                self._obstacle = ""
                self._latest.stage.verify()
        except Inadmissible as error:
            self._obstacle = str(error)
        if not self._converged or self._slab.any(bool(self._obstacle)):
            raise self.failure()

    def failure(self) -> Exception:
        """Why the step has failed; or where, at the node that is furthest from its balance."""
        grid, last = self._equation.grid, self._latest
        cause = next(filter(None, self._slab.comm.allgather(self._obstacle)), "")
        if last is None and self._number == 1 and cause:  # no step mends the start
            return Inadmissible(cause)
        defects = last.residual / self._test.mass if last else self._start
        node = self._whole(np.nan_to_num(np.abs(defects))).argmax()
        indices = zip(grid.named.items(), np.unravel_index(node, grid.shape)[::-1], strict=True)
        place = ", ".join(
            f"{written(variable)} = {axis.nodes[n]:.4g}" for (variable, axis), n in indices
        )
        remedy = (
            "Unless the temperature runs away there, leave out any time.steps, and write a jump at "
            "that T as a smooth step, with tanh"
        )
        if options := changed_solvers():
            remedy = f"Leave out or change {', '.join(options)}"
        failure = StepFailed(
            f"the step from t = {self._t:.6g} failed: {cause}"
            if cause
            else f"Newton's method failed in the step from t = {self._t:.6g}, at T = "
            f"{self._before.flat[node]:.6g} ({place}). {remedy}"
        )
        # A start that has no meaning is the fault of the step before.
        failure.t = self._t if last else float(self._equation.schedule.t[max(self._number - 2, 0)])
        return failure
