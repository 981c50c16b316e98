"""The `lm` method: damped steps for as long as the readings demand more roughness.

The discrepancy principle is applied twice. The misfit must be at most `tau`. And one more step must
promise no more than it would gain on pure noise: among many readings, a signal that is far above
the noise in its own directions hardly shows in the misfit.
"""

import numpy as np

from parcpm._case.setup import Inverse
from parcpm._inverse.driver import Iterate, Memory, Method, Proposal, Stop, stalled
from parcpm._inverse.jacobian.normal import Normal
from parcpm._inverse.methods.scaling import Scaling
from parcpm._inverse.methods.step import DampedStep
from parcpm._inverse.parameters import Layout
from parcpm._inverse.problem import Fit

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


def lm_method(settings: Inverse, layout: Layout) -> Method:
    scaling = Scaling(layout, settings.scaling)

    def stop(iterate: Iterate) -> Stop | None:
        if layout.constants_alone:
            return None
        misfits = iterate.misfits[int(iterate.memory.get("free_from", 0)) :]
        if misfits[-1] <= min(settings.tau, _little_left(misfits[0], iterate.fit, settings.tau)):
            return "discrepancy"
        return "stalled" if stalled(misfits, settings) else None

    def propose(iterate: Iterate, normal: Normal) -> Proposal:
        if layout.constants_alone:
            return DampedStep(scaling, iterate, normal)
        return _FieldStep(settings.tau, scaling, iterate, normal)

    def named(iterate: Iterate, stop: Stop) -> Stop:
        """Any stop within `tau` is the discrepancy principle's."""
        return (
            stop if layout.constants_alone or iterate.fit.misfit > settings.tau else "discrepancy"
        )

    error_bars = bool(layout.names or layout.angle_modes)
    return Method(propose, stop, error_bars, layout.constants_alone, named=named)


def _little_left(of_levels: float, fit: Fit, tau: float) -> float:
    """The misfit below which no step is tried: one that the truth would hardly reach on the noise
    that `tau` allows, plus a slight part of what has been gained since the misfit `of_levels`."""
    unlikely = max(1.0, tau / _USUAL_TAU) * (1 - (2 / fit.count) ** 0.5)
    return (unlikely**2 + _OF_THE_EXPLAINED * max(of_levels**2 - fit.misfit**2, 0)) ** 0.5


class _FieldStep(DampedStep):
    """A damped step for fields, which has converged within `tau` if it promises no more than noise
    would. It remembers that gain on noise, which hardly changes."""

    def __init__(self, tau: float, scaling: Scaling, iterate: Iterate, normal: Normal) -> None:
        fit, memory = iterate.fit, iterate.memory
        super().__init__(scaling, iterate, normal, max(1.0, fit.misfit) ** _EASING)
        self._kept: Memory = {"free_from": memory.get("free_from", np.array(0))}
        if fit.misfit > tau:
            return
        modes = float(memory["modes"]) if "modes" in memory else self._gain_on_noise()
        self._kept = {**self._kept, "modes": np.array(modes)}
        least = _OF_NOISE * modes
        if "level" in memory:  # Laurent and Massart's bound for a weighted chi-square
            least = modes + 2 * (_BY_CHANCE * modes) ** 0.5 + 2 * _BY_CHANCE
        least = max(least * fit.variance * fit.readings_as_one, _OF_THE_SQUARES * fit.squares)
        self.converged = self._job.comm.bcast(bool(self.promise * fit.squares < least))

    def _gain_on_noise(self) -> float:
        """The trace of (JᵀJ + mu LᵀL)⁻¹ JᵀJ over the fields and theta, by Hutchinson's method."""
        scaling, comm, random = self._scaling, self._job.comm, np.random.default_rng(0)
        root, sums = np.sqrt(self._mu * scaling.values), list[float]()
        while len(sums) < _MOST_PROBES and sum(sums) < _ENOUGH_MODES:
            signs = random.choice([-1.0, 1.0], len(root))
            probe = scaling.rotate(
                np.divide(signs, root, 0 * root, where=root > 0), comm, back=True
            )
            step = self._step_for(self._normal.product(probe[None])[0], _PROBE_SIZE)
            sums.append(comm.bcast(-scaling.rotate(signs * root, comm, back=True) @ step))
        return max(0.0, float(np.mean(sums)))

    def accepted(self, fit: Fit, number: int) -> tuple[Fit, Memory]:
        fit, memory = super().accepted(fit, number)
        return fit, {**memory, **self._kept}
