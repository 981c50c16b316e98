"""Stops a fit from bending a field to explain the error of a stated mesh or of stated steps; or
a function of the temperature, which may come to need far shorter steps than its first guess."""

from contextlib import suppress
from math import hypot, inf

from parcpm._errors import InputError, SolverError
from parcpm._inverse.optimiser.driver import Iterate
from parcpm._inverse.problem import Fit, Problem
from parcpm._review.fineness.gauges import NoiseGauge
from parcpm._review.fineness.refinement import chosen_parts
from parcpm._review.simulation import PARTS, Simulation

_SLOW, _PATIENCE = 0.95, 5
"""A step is slow if it leaves more than this part of the misfit, and if so many like it would not
reach `tau`."""


class Brake:
    """The discrepancy principle for an inexact model: a misfit within the noise and the model's own
    error together calls for no more detail. That error is measured once a fit has slowed down."""

    def __init__(self, problem: Problem, tau: float) -> None:
        self._problem, self._tau, setup = problem, tau, problem.plate.setup
        self._stated = len(chosen_parts(setup)) < len(PARTS)
        self._error, self._measured_at = 0.0, inf

    def holds(self, before: Iterate, after: Iterate) -> bool:
        """Whether the step between two iterates only chases that error. Collective."""
        fit, agreed = before.fit, self._problem.job.comm.bcast
        bends = self._stated and fit.unknowns.count > fit.unknowns.levelled.count
        if not (fit.plate.setup.solver.verify and (bends or fit.unknowns.spans)):
            return False
        old, new = agreed((fit.misfit, after.fit.misfit))
        if new < _SLOW * old or min(old, new - _PATIENCE * (old - new)) <= self._tau:
            return False
        if new > old and agreed(after.row["step"]) == 1:  # a prior has smoothed the field
            return False
        if old < self._measured_at / 2:
            self._error, self._measured_at = self._measure(fit), old
        return old <= hypot(self._tau, self._error)

    def _measure(self, fit: Fit) -> float:
        plate, equation = self._problem.plate, fit.equations[0]
        gauge = NoiseGauge(fit.setup, plate.job, 1.0)
        simulation = Simulation(fit.equations, fit.trajectories)
        where = plate.discretisation_at(equation.constants)
        with suppress(InputError, SolverError):
            return hypot(*(gauge.error(simulation, where, part) for part in PARTS))
        return 0.0
