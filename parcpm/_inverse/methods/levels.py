"""First steps in which the fields keep the shape of their first guess.

Only their levels, theta and the constants are fitted. That takes a few columns of J, and leaves no
roughness that the way from a wrong first guess would bring.
"""

from dataclasses import replace

import numpy as np

from parcpm._inverse.driver import Iterate, Method, Proposal, Stop
from parcpm._inverse.jacobian.normal import Normal
from parcpm._inverse.methods.scaling import Scaling
from parcpm._inverse.methods.step import DampedStep

LEVELS = (0, 0)
"""The degree of the fields in those steps."""
_MOST_STEPS = 15
_SETTLED, _NEAR = 0.01, 0.01
"""The levels are fitted once a step promises less than this: in squared standard errors, or as a
fraction of |F|² while the misfit is above `tau`."""


def levels_first(then: Method, degree: tuple[int, int], tau: float) -> Method:
    """A method that fits the levels, from parameters at `LEVELS`, and then runs `then`. The memory
    that `then` takes over has the iterate's number as `free_from`, and a flag `level`."""

    def early(iterate: Iterate) -> bool:
        return iterate.fit.parameters.layout.degree == LEVELS != degree

    def stop(iterate: Iterate) -> Stop | None:
        if early(iterate):
            return "converged" if iterate.number >= _MOST_STEPS else None
        return then.stop(iterate)

    def propose(iterate: Iterate, normal: Normal) -> Proposal:
        return _LevelStep(tau, iterate, normal) if early(iterate) else then.propose(iterate, normal)

    def widened(iterate: Iterate) -> Iterate | None:
        if not early(iterate):
            return None
        memory = {**iterate.memory, "free_from": np.array(iterate.number), "level": np.array(1)}
        fit = iterate.fit.with_degree(degree)
        return Iterate(fit, iterate.misfits, memory, iterate.jacobians, iterate.row)

    return replace(then, propose=propose, stop=stop, widened=widened)


class _LevelStep(DampedStep):
    def __init__(self, tau: float, iterate: Iterate, normal: Normal) -> None:
        fit = iterate.fit
        super().__init__(Scaling(fit.parameters.layout, "first"), iterate, normal)
        enough = _NEAR * fit.squares if fit.misfit > tau else _SETTLED * fit.variance
        self.converged = self._undamped_promise() < enough
