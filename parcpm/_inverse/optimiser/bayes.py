"""The `bayes` method: Gauss-Newton towards the most probable unknowns, under a learnt prior."""

from collections.abc import Callable
from functools import partial
from math import isfinite

from parcpm._case.setup import Inverse
from parcpm._inverse.jacobian.check import Direction
from parcpm._inverse.jacobian.normal import Normal
from parcpm._inverse.optimiser.damped import DampedStep, easing_of, held_constants
from parcpm._inverse.optimiser.driver import (
    BACKTRACK,
    Iterate,
    Memory,
    Method,
    Proposal,
    Stop,
    stalled,
)
from parcpm._inverse.posterior import Posterior
from parcpm._inverse.priors.confounding import pinned
from parcpm._inverse.priors.prior import Learnt, Linear, Prior
from parcpm._inverse.priors.roughness import Roughness
from parcpm._inverse.priors.sharp import Sharp
from parcpm._inverse.priors.smooth import Smooth
from parcpm._inverse.problem import Fit
from parcpm._types import Array

NEAR, MOST_DAMPED_STEPS = 3.0, 25
"""The first steps are those of `lm`, until the misfit is `NEAR` or they cease to gain."""
_PLAINLY_CORRELATED = 0.3
BETTER_THAN_STATED = 0.6
"""A misfit below this is not the stated noise, however correlated. Such a fit is kept."""

Learn = Callable[[Fit, Linear, Array, Learnt], Prior]
"""Makes a prior, given which constants are free and what has been learnt before."""


def smooth_method(settings: Inverse, weighed: bool) -> Method:
    """`weighed` says that an earlier round has found the noise correlated."""

    def propose(iterate: Iterate, normal: Normal) -> Proposal:
        # Far from the answer the linearisation is poor, and a prior learnt from it would be rough.
        far = iterate.memory.learnt.hyper is None and iterate.fit.misfit > NEAR
        far &= any(isfinite(each.reach) for each in iterate.fit.unknowns)
        if far and iterate.number < min(MOST_DAMPED_STEPS, settings.max_iterations):
            roughness = Roughness(iterate.fit.unknowns, "spectral")
            step = DampedStep(roughness, iterate, normal, easing_of(iterate))
            if step.promise > 0.01:
                return step
        return ProbableStep(Smooth, settings.tau, weighed, iterate, normal)

    return Method(propose, partial(_stalled, settings), error_bars=True, seeks_minimum=True)


def sharp_method(settings: Inverse, weighed: bool, roughly: bool) -> Method:
    """`roughly` says that the cells will be split if there are edges."""
    propose = partial(ProbableStep, partial(Sharp, roughly=roughly), settings.tau, weighed)
    stop = partial(_stalled, settings)
    return Method(propose, stop, True, True, reused_within=1.0, damps_errors=True)


def _stalled(settings: Inverse, iterate: Iterate) -> Stop | None:
    since = iterate.memory.since
    return "stalled" if since is not None and stalled(iterate.misfits[since:], settings) else None


def noise_variance(fit: Fit, tau: float, weighed: bool) -> float:
    """The variance to assume for a reading, relative to the stated noise's.

    An unexplained residual counts as noise, and as fewer readings if neighbours share it. So does
    a plainly correlated one, until it has been `weighed`: the fields would ripple to explain it.
    """
    counts = fit.misfit > tau or (fit.correlation > _PLAINLY_CORRELATED and not weighed)
    return max(fit.variance, fit.misfit**2 * fit.readings_as_one * (counts and fit.correlation > 0))


def _at_a_variance(
    learnt: Callable[[Linear], Prior], fit: Fit, normal: Normal, variance: float
) -> tuple[Prior, Linear]:
    """The prior at that variance, unless the stated noise leads to a far better fit than itself."""
    agreed = fit.plate.job.comm.bcast
    if agreed(variance > fit.variance and fit.misfit < NEAR):
        prior = learnt(linear := Linear.of(fit, normal, 1.0))
        left = fit.squares + prior.step @ (2 * linear.gradient + linear.matrix.times(prior.step))
        if agreed(left < BETTER_THAN_STATED**2 * fit.count):
            return prior, linear
    return learnt(linear := Linear.of(fit, normal, variance)), linear


class ProbableStep(Proposal):
    """A Gauss-Newton step, with a prior in place of the damping."""

    def __init__(
        self, learn: Learn, tau: float, weighed: bool, iterate: Iterate, normal: Normal
    ) -> None:
        fit, memory = iterate.fit, iterate.memory
        free = ~held_constants(fit, normal)

        def learnt(linear: Linear) -> Prior:
            return learn(fit, pinned(fit, linear, memory.learnt)[0], free, memory.learnt)

        # What a declared function has yet to explain is correlated too, and may be most of its
        # detail. There only a review of the whole fit may find the noise to be so.
        variance = fit.variance if fit.unknowns.declared else noise_variance(fit, tau, weighed)
        prior, linear = _at_a_variance(learnt, fit, normal, variance)
        self._prior, self._variance, variance = prior, linear.variance, linear.variance
        self._since = iterate.number if memory.since is None else memory.since
        self._centre = fit.point - linear.offset
        self.gradient = linear.gradient + prior.pull(linear.offset)
        self.inverse = lambda v: prior.solve(v) / variance
        self.row = {"damping": variance, **prior.extremes().row}
        excess = fit.plate.job.comm.bcast(float(prior.left / prior.enough))
        self.converged, self.nearly_converged = excess < 1 and prior.settled, excess < 10

    def trial(self, number: int) -> tuple[Array, float]:
        return self._prior.shortened(BACKTRACK**number)

    def merit(self, fit: Fit) -> float:
        return fit.cost / self._variance / 2 + self._prior.penalty(fit.point - self._centre)

    def accepted(self, fit: Fit, number: int) -> tuple[Fit, Memory]:
        fit = fit.with_degrees(self._prior.degrees)
        return fit, Memory(since=self._since, learnt=self._prior.embedded(fit.unknowns))

    def probe(self) -> Direction:
        return self._prior.probe()

    def posterior(self) -> Posterior:
        return self._prior.posterior()
