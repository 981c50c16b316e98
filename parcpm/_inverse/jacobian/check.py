"""Checks a coarse JᵀJ against exact products, and finds a finer level if they disagree."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from parcpm._inverse.jacobian.coarsening import Level, coarse_at
from parcpm._inverse.jacobian.linearisation import Linearisation
from parcpm._inverse.jacobian.normal import Normal
from parcpm._inverse.problem import Fit
from parcpm._types import Array

FOR_ERRORS, FOR_STEPS = 0.06, 0.2
"""The largest accepted errors of JᵀJ v, in the norm of the inverse of the damped matrix and
relative to |J v|. A standard error is then wrong by about 3% at most, and a step, once mended with
its exact product, by 4%."""
Direction = tuple[Array, float]
"""A direction v, and the error that is accepted along it."""
_WITH_A_MARGIN = 0.75
_MOST_RAISES = 3
"""The most refinements after one check, since the error's norm comes from the failed matrix."""


def error_probes(inverse: Callable[[Array], Array], fit: Fit) -> list[Direction]:
    """The directions that decide the standard errors of the constants, and of each function of time
    at three times."""
    unknowns = fit.unknowns
    quantities = list(unknowns.unit_vectors())
    for each in unknowns.in_time:
        for modes in each.bases[0].at(1.0, np.linspace(0, 1, 3)).T:
            quantities.append(np.zeros(unknowns.count))
            quantities[-1][unknowns.slices[each.name]] = modes
    return [(inverse(quantity), FOR_ERRORS) for quantity in quantities]


class Check:
    """Compares coarse products JᵀJ v with exact ones, in the norm of `inverse`. Collective."""

    def __init__(
        self, linear: Linearisation, probes: Sequence[Direction], inverse: Callable[[Array], Array]
    ) -> None:
        self._linear, self._inverse = linear, inverse
        self._vectors, accepted = map(np.array, zip(*probes, strict=True))
        self._exact = linear.products(None, self._vectors)
        self._allowed = accepted**2 * np.abs(np.einsum("vp,vp->v", self._vectors, self._exact))

    def gaps(self, normal: Normal) -> Array:
        """[probe, parameter]: the exact products less the coarse ones."""
        return self._exact - normal.product(self._vectors)

    def _excess(self, gaps: Array) -> float:
        """The largest ratio of a probe's error to its accepted error."""
        squares = np.array([abs(gap @ self._inverse(gap)) for gap in gaps])
        worst = float((squares / (self._allowed + 1e-200)).max() ** 0.5)
        return self._linear.problem.job.comm.bcast(worst)

    def passes(self, gaps: Array) -> bool:
        return self._excess(gaps) <= 1

    def finer_level(self, level: Level) -> Level:
        """Refines the grid or the steps, whichever brings the products nearer the exact ones."""
        linear, unknowns = self._linear, self._linear.fit.unknowns
        at = partial(coarse_at, problem=linear.problem, unknowns=unknowns)
        level = level.for_unknowns(linear.problem.plate, unknowns)
        for _ in range(_MOST_RAISES):
            excesses = {
                each: self._excess(self._exact - linear.products(at(each), self._vectors))
                for each in (level.finer(True, False), level.finer(False, True))
                if at(each) not in (None, at(level))
            }
            if not excesses:  # the exact sensitivities are next, or rounding has hidden the raise
                return level.finer(True, True)
            level = min(excesses, key=excesses.__getitem__)
            if excesses[level] <= _WITH_A_MARGIN:
                break
        return level
