"""First steps in which the fields keep the shape of their first guess.

Only their levels and the other unknowns are fitted. That takes a few columns of J, and leaves no
roughness that the way from a wrong first guess would bring.
"""

from dataclasses import replace

from parcpm._inverse.jacobian.normal import Normal
from parcpm._inverse.optimiser.damped import DampedStep
from parcpm._inverse.optimiser.driver import Iterate, Method, Proposal, Stop
from parcpm._inverse.priors.roughness import Roughness
from parcpm._inverse.unknowns import Degrees

_MOST_STEPS = 15
_SETTLED, _NEAR = 0.01, 0.01
"""The levels are fitted once a step promises less than this: in squared standard errors, or as a
fraction of |F|² while the misfit is above `tau`."""


def levels_first(then: Method, degrees: Degrees, tau: float) -> Method:
    """A method that fits `Unknowns.levelled`, and then runs `then` with these degrees."""

    def early(iterate: Iterate) -> bool:
        unknowns = iterate.fit.unknowns
        return unknowns.degrees == unknowns.levelled.degrees != degrees

    def stop(iterate: Iterate) -> Stop | None:
        if early(iterate):
            return "converged" if iterate.number >= _MOST_STEPS else None
        return then.stop(iterate)

    def propose(iterate: Iterate, normal: Normal) -> Proposal:
        return _LevelStep(tau, iterate, normal) if early(iterate) else then.propose(iterate, normal)

    def widened(iterate: Iterate) -> Iterate | None:
        if not early(iterate):
            return None
        memory = replace(iterate.memory, since=iterate.number, level=True)
        fit = iterate.fit.with_degrees(degrees)
        return Iterate(fit, iterate.misfits, memory, iterate.jacobians, iterate.row)

    return replace(then, propose=propose, stop=stop, widened=widened)


class _LevelStep(DampedStep):
    def __init__(self, tau: float, iterate: Iterate, normal: Normal) -> None:
        fit = iterate.fit
        super().__init__(Roughness(fit.unknowns, "first"), iterate, normal)
        enough = _NEAR * fit.squares if fit.misfit > tau else _SETTLED * fit.variance
        self.converged = self._undamped_promise() < enough
