"""Levenberg and Marquardt's step: (JᵀJ + mu LᵀL) d = -JᵀF with mu = 0.2 |F|².

Constants have Marquardt's damping instead. Alone, they go on to the minimum.
"""

from dataclasses import replace

import numpy as np

from parcpm._inverse.jacobian.check import FOR_STEPS, Direction
from parcpm._inverse.jacobian.normal import Normal, Quadratic
from parcpm._inverse.optimiser.driver import BACKTRACK, FIRST_MARQUARDT, Iterate, Memory, Proposal
from parcpm._inverse.optimiser.solves import (
    Damping,
    Solution,
    solve_by_products,
    solve_formed,
    step_by_products,
)
from parcpm._inverse.optimiser.undetermined import to_hold
from parcpm._inverse.posterior import Posterior, correlation
from parcpm._inverse.priors.roughness import Roughness
from parcpm._inverse.problem import Fit
from parcpm._types import Array, Scalars

DAMPING = 0.2
LONGEST_STRIDE = 1.5
LEAST_MARQUARDT = 1e-12
SETTLED = {True: 1e-6, False: 2.5e-3}
"""The squared length of a step, in standard errors, at which constants have converged: on a stated
discretisation, and on a chosen one."""
AT_A_KINK = 4.0
"""That limit once steps gain next to nothing, if a constant moves a switch or an edge. The misfit
has a kink wherever that passes a reading, and a minimum may lie on one."""
_NEAR, _FORESEEN, _SHORT = 0.01, 0.75, 0.5
"""Where the readings fix little more than a product of powers, as of a flux over the root of k, the
valley is straight in the logarithms alone; where they fix a sum, in the values. So steps change
from one kind to the other if one that promises under the first part of |F|² gains under the second
part of that. A step of over the third part of a constant is always added."""
_MENDED = 100
"""How much less accurately a step's correction is solved than the step."""


def held_by_bounds(fit: Fit, gradient: Array) -> Array:
    """The parameters that lie on a bound and would cross it."""
    lower, upper = fit.unknowns.bounds
    return ((fit.point <= lower) & (gradient > 0)) | ((fit.point >= upper) & (gradient < 0))


def held_constants(
    fit: Fit, normal: Normal, among: Array | None = None, largest: Scalars = 0.0
) -> Array:
    """The constants that a step leaves alone: those that a bound holds, and those that the readings
    cannot see. `among` is JᵀJ among the constants, with a diagonal of so far at most `largest`.
    Collective."""
    columns, comm = fit.unknowns.of_constants, fit.plate.job.comm
    among = _block(normal, columns) if among is None else among
    bounded = held_by_bounds(fit, normal.gradient)[columns]
    return comm.bcast(to_hold(fit, among, normal.gradient[columns], bounded, largest))


def _block(normal: Normal, columns: slice) -> Array:
    """JᵀJ among a few columns."""
    if normal.matrix is not None:
        return normal.matrix.among(columns)
    out = np.zeros((columns.stop - columns.start, len(normal.gradient)))
    for number, row in enumerate(out, columns.start):
        row[:] = normal.product(np.eye(1, len(row), number))[0]
    return out[:, columns]


def easing_of(iterate: Iterate) -> float:
    """A function that is no part of the material may exceed its unit by far, as a pulse does. Then
    the damping halves with each step."""
    linear = any(np.isinf(each.reach) for each in iterate.fit.unknowns.functions)
    return 2.0 ** min(iterate.number - (iterate.memory.since or 0), 40) if linear else 1.0


class DampedStep(Proposal):
    """The damped step, with mu divided by `easing`."""

    def __init__(
        self, roughness: Roughness, iterate: Iterate, normal: Normal, easing: float = 1.0
    ) -> None:
        fit, memory = iterate.fit, iterate.memory
        self._roughness, self._fit, self._normal = roughness, fit, normal
        self._columns, self._alone = fit.unknowns.of_constants, not fit.unknowns.functions
        self._job, self._lambda = fit.plate.job, memory.marquardt
        self.gradient, self._by_factors = normal.gradient, self._alone and memory.by_factors
        self._among_constants = _block(normal, self._columns)
        self._curvature = np.diagonal(self._among_constants)
        self._largest = np.maximum(memory.curvature, self._curvature)
        self._held = held_constants(fit, normal, self._among_constants, self._largest)
        self._mu = DAMPING * fit.squares / easing
        self._full = self._solve(self._lambda, self._held)
        self.inverse = self._full.inverse
        self.row = {"damping": self._lambda if self._alone else self._mu}
        self.row |= self._full.extremes.row
        self.promise = float(-normal.gradient @ self._full.step / max(fit.squares, 1e-300))
        """The part of |F|² that the step is expected to remove, at least."""
        if self._alone:
            # What is left to gain, in squared standard errors.
            variance = fit.variance * np.clip(fit.misfit**2, 1e-12, 1)
            left = self._undamped_promise() / variance
            setup = fit.plate.setup
            settled = SETTLED[bool(setup.mesh.n and setup.time.steps)]
            self.converged, self.nearly_converged = bool(left < settled), bool(left < 1e-1)
            if fit.plate.moving and left < AT_A_KINK and self._lambda > FIRST_MARQUARDT:
                gained = memory.gained / variance
                self.converged |= bool(gained < min(left / 10, 1e-2))
                self.nearly_converged = True

    def _undamped_promise(self) -> float:
        """The fall of |F|² that a step promises if the constants have no damping."""
        return float(-self.gradient @ self._solve(0.0, self._held).step)

    def _damping(self, marquardt: float, held: Array) -> Damping:
        fit, columns, curvature = self._fit, self._columns, self._curvature
        # Each constant is scaled to the same curvature, so that its size and unit drop out.
        level = 1.0 if self._alone else max(self._mu, 1e-30)
        free = (curvature > 0) & ~held
        scale, extra = np.ones(len(fit.point)), np.zeros(len(fit.point))
        scale[columns] = free * np.sqrt(level / np.where(free, curvature, 1))
        # A constant with little effect is damped as if doubling it could explain the residual.
        sized = np.array([constant.first != 0 for constant in fit.unknowns.constants], bool)
        stiffness = np.maximum(
            self._largest, sized * fit.squares / np.maximum(1, fit.point[columns] ** 2)
        )
        extra[columns] = np.where(free, marquardt * stiffness * scale[columns] ** 2, level)
        return Damping(self._roughness, self._mu, scale, extra)

    def _solve(self, marquardt: float, held: Array) -> Solution:
        damping = self._damping(marquardt, held)
        if self._normal.matrix is None:
            return solve_by_products(self._normal, damping, self._fit.squares**0.5, self._job)
        return solve_formed(self._normal, damping, self._job)

    def trial(self, number: int) -> tuple[Array, float]:
        step, length = self._full.step, BACKTRACK**number
        if self._alone and number:
            step, length = self._solve(self._raised(number), self._held).step, 1.0
        length *= LONGEST_STRIDE / max(self._fit.stride(step), LONGEST_STRIDE)
        self._straight = step = length * step
        if self._by_factors:
            point, linear = self._fit.point, [not each.logarithmic for each in self._fit.unknowns]
            short = linear & (np.abs(step) < _SHORT * np.abs(point))
            step = np.where(short, point * np.expm1(short * step / np.where(short, point, 1)), step)
        return step, length

    def _raised(self, number: int) -> float:
        return max(self._lambda, 1e-6) * 4**number if number else self._lambda

    def accepted(self, fit: Fit, number: int) -> tuple[Fit, Memory]:
        factor = 0.1 if number == 0 else 1.0
        if self._alone:
            step = np.clip(self._fit.point + self._straight, *fit.unknowns.bounds) - self._fit.point
            foreseen = -2 * self.gradient @ step - step @ self._among_constants @ step
            gain = (self._fit.cost - fit.cost) / foreseen if foreseen > 0 else 0.0
            factor = max(0.1, 1 - (2 * gain - 1) ** 3)  # Nielsen's rule, with a faster fall
        marquardt = np.clip(self._raised(number) * factor, LEAST_MARQUARDT, 1e6)
        crawls = self._alone and self.promise < _NEAR and bool(number or gain < _FORESEEN)
        gained = self._fit.cost - fit.cost
        return fit, Memory(float(marquardt), self._largest, gained, self._by_factors != crawls)

    def quadratic(self, point: Array, normal: Normal) -> Quadratic:
        if (known := self._full.known) is None:
            return super().quadratic(point, normal)
        return Quadratic(point, None, known)

    def probe(self) -> Direction:
        return self._full.step, FOR_STEPS

    def mend(self, gap: Array) -> None:
        """One step of iterative refinement, with the coarse matrix as the preconditioner."""
        change = self._step_for(gap, _MENDED * self._fit.squares**0.5)
        self._full = replace(self._full, step=self._full.step + change)

    def _step_for(self, gradient: Array, size: float) -> Array:
        """Solve the full step's system for another JᵀF; `size` stands for |F|. Collective."""
        if self._normal.matrix is not None:
            return self._job.comm.bcast(-self.inverse(gradient))
        # `inverse` knows only the directions of the step's own solve.
        normal = replace(self._normal, gradient=gradient)
        return step_by_products(normal, self._damping(self._lambda, self._held), size, self._job)[0]

    def posterior(self) -> Posterior:
        """The constants' least-squares covariance, scaled up if the misfit is above the noise."""
        unknowns, columns, variance = self._fit.unknowns, self._columns, self._fit.variance
        self.inverse = inverse = self._solve(0.0, np.zeros(len(unknowns.constants), bool)).inverse
        units = unknowns.unit_vectors()
        covariance, roots = np.zeros((len(units),) * 2), np.zeros_like(units)
        for row, unit in zip(covariance, units, strict=True):
            row[:] = variance * inverse(unit)[columns]
        deviations = np.abs(np.diagonal(covariance)) ** 0.5
        if len(units):
            values, vectors = self._job.comm.bcast(np.linalg.eigh(correlation(covariance)))
            roots[:, columns] = (vectors * values.clip(0) ** 0.5) @ vectors.T * deviations
        covariance[np.diag(deviations == 0)] = np.inf
        in_time = (each.name for each in unknowns.in_time if not each.declared)
        information = {n: _block(self._normal, unknowns.slices[n]) / variance for n in in_time}
        return Posterior(covariance, roots, information, variance)
