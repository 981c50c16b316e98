"""The `lm` method: damped steps for as long as the readings demand more roughness.

The discrepancy principle is applied twice. The misfit must be at most `tau`. And one more step must
promise no more than it would gain on pure noise: among many readings, a signal that is far above
the noise in its own directions hardly shows in the misfit.
"""

from dataclasses import replace

import numpy as np

from parcpm._case.setup import Inverse
from parcpm._inverse.jacobian.normal import Normal
from parcpm._inverse.optimiser.damped import DampedStep, easing_of
from parcpm._inverse.optimiser.driver import Iterate, Memory, Method, Proposal, Stop, stalled
from parcpm._inverse.priors.roughness import Roughness
from parcpm._inverse.problem import Fit
from parcpm._inverse.unknowns import Unknowns

_OF_NOISE, _OF_THE_SQUARES = 0.5, 1e-3
"""Within `tau`, a step must promise these fractions of its gain on pure noise, and of |F|²."""
_OF_THE_EXPLAINED = 1e-3
"""Within `tau`, stop if the signal left is below this fraction of what roughness explained."""
_BY_CHANCE = 5.0
"""Minus the logarithm of the probability with which noise alone may bring the first roughness."""
_USUAL_TAU = 1.1
_EASING = 0.5
"""mu is divided by this power of the misfit, so that the first steps are longer."""
_ENOUGH_MODES, _MOST_PROBES, _PROBE_SIZE = 60, 16, 300.0
"""The gain on noise is a mean over random probes. These are the sum at which probing stops, the
most probes, and the value that stands for |F| in the tolerance of their solves."""


def lm_method(settings: Inverse, unknowns: Unknowns) -> Method:
    roughness, alone = Roughness(unknowns, settings.scaling), not unknowns.functions

    def stop(iterate: Iterate) -> Stop | None:
        if alone:
            return None
        misfits = iterate.misfits[iterate.memory.since :]
        if misfits[-1] <= min(settings.tau, _little_left(misfits[0], iterate.fit, settings.tau)):
            return "discrepancy"
        return "stalled" if stalled(misfits, settings) else None

    def propose(iterate: Iterate, normal: Normal) -> Proposal:
        if alone:
            return DampedStep(roughness, iterate, normal)
        return _FieldStep(settings.tau, roughness, iterate, normal)

    def named(iterate: Iterate, stop: Stop) -> Stop:
        """Any stop within `tau` is the discrepancy principle's."""
        return stop if alone or iterate.fit.misfit > settings.tau else "discrepancy"

    error_bars = unknowns.count > unknowns.of_fields.stop
    return Method(propose, stop, error_bars, alone, named=named)


def _little_left(of_levels: float, fit: Fit, tau: float) -> float:
    """The misfit below which no step is tried: one that the truth would hardly reach on the noise
    that `tau` allows, plus a slight part of what has been gained since the misfit `of_levels`."""
    unlikely = max(1.0, tau / _USUAL_TAU) * (1 - (2 / fit.count) ** 0.5)
    return (unlikely**2 + _OF_THE_EXPLAINED * max(of_levels**2 - fit.misfit**2, 0)) ** 0.5


class _FieldStep(DampedStep):
    """A damped step for fields, which has converged within `tau` if it promises no more than noise
    would. It remembers that gain on noise, which hardly changes."""

    def __init__(self, tau: float, roughness: Roughness, iterate: Iterate, normal: Normal) -> None:
        fit, memory = iterate.fit, iterate.memory
        easing = max(1.0, fit.misfit) ** _EASING * (easing_of(iterate) if fit.misfit > tau else 1)
        super().__init__(roughness, iterate, normal, easing)
        self._since, self._modes = memory.since or 0, None
        if fit.misfit > tau:
            return
        self._modes = modes = self._gain_on_noise() if memory.modes is None else memory.modes
        least = _OF_NOISE * modes
        if memory.level:  # Laurent and Massart's bound for a weighted chi-square
            least = modes + 2 * (_BY_CHANCE * modes) ** 0.5 + 2 * _BY_CHANCE
        least = max(least * fit.variance * fit.readings_as_one, _OF_THE_SQUARES * fit.squares)
        self.converged = self._job.comm.bcast(bool(self.promise * fit.squares < least))

    def _gain_on_noise(self) -> float:
        """The trace of (JᵀJ + mu LᵀL)⁻¹ JᵀJ over the functions, by Hutchinson's method."""
        roughness, comm, random = self._roughness, self._job.comm, np.random.default_rng(0)
        root, sums = np.sqrt(self._mu * roughness.values), list[float]()
        while len(sums) < _MOST_PROBES and sum(sums) < _ENOUGH_MODES:
            signs = random.choice([-1.0, 1.0], len(root))
            probe = roughness.rotate(
                np.divide(signs, root, 0 * root, where=root > 0), comm, back=True
            )
            step = self._step_for(self._normal.product(probe[None])[0], _PROBE_SIZE)
            sums.append(comm.bcast(-roughness.rotate(signs * root, comm, back=True) @ step))
        return max(0.0, float(np.mean(sums)))

    def accepted(self, fit: Fit, number: int) -> tuple[Fit, Memory]:
        fit, memory = super().accepted(fit, number)
        return fit, replace(memory, since=self._since, modes=self._modes)
