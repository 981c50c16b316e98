"""After a fit has failed: whether a first guess is a thousand times off, as from a wrong unit."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from parcpm._errors import InputError, SolverError
from parcpm._inverse.optimiser.driver import Iterate, Method, levenberg_marquardt
from parcpm._inverse.problem import Fit, Problem
from parcpm._inverse.unknowns import Unknowns
from parcpm._review.residuals.advice import Explanation
from parcpm._types import Array

_FACTORS, _OF_THE_RANGE = (1e3, 1e-3), 0.02
_TRIED, _ITERATIONS, _GAIN = 2, 8, 0.5
"""How many other guesses are fitted, for how many iterations, and the fraction of the failed fit's
misfit that one must get below."""


@dataclass(frozen=True, eq=False)
class BetterGuess:
    name: str
    factor: float
    fit: Fit
    """The fit that the better guess has led to."""
    share: float
    """The fraction of the failed fit's |F|² that this fit removes."""

    def __str__(self) -> str:
        size = "small" if self.factor > 1 else "large"
        return f"the first guess of {self.name} seems about 1,000 times too {size}"

    @property
    def finding(self) -> Explanation:
        advice = f"{self}. Check its unit, and multiply it by {self.factor:g}"
        return Explanation("guess", self.share, advice)


def far_off(fit: Fit, tau: float) -> bool:
    """Whether the fit misses the readings by more than `tau` and a visible part of their range."""
    return fit.misfit > max(tau, _OF_THE_RANGE * min(each.span for each in fit.observations))


def _others(unknowns: Unknowns) -> Iterator[tuple[str, float, Array]]:
    """The first guess, with one unknown or both conductivities times a factor."""
    both = [unknowns.conductivities] * (len(unknowns.conductivities) > 1)
    groups = [[each] for each in unknowns.functions if each.logarithmic] + both
    for factor in _FACTORS:
        for group in groups:
            point = unknowns.start
            for field in group:
                point[unknowns.slices[field.name]] = np.log(factor) * field.uniform
            yield " and ".join(field.name for field in group), factor, point
        for constant in unknowns.constants:
            point, value = unknowns.start, factor * constant.first
            if value and constant.bounds[0] <= value <= constant.bounds[1]:
                point[unknowns.slices[constant.name]] = constant.parameter(value)
                yield constant.name, factor, point


def better_guess(
    problem: Problem, method: Method, unknowns: Unknowns, failed: Fit
) -> BetterGuess | None:
    """A rescaled first guess whose fit halves the failed fit's misfit, or None. Collective."""
    agreed, promising = problem.job.comm.bcast, []
    with problem.job.verifying():
        first = problem.fit(unknowns, unknowns.start).misfit
        for name, factor, point in _others(unknowns):
            with suppress(InputError, SolverError):
                if agreed((misfit := problem.fit(unknowns, point).misfit) < 0.99 * first):
                    promising.append((agreed(misfit), name, factor, point))
        for misfit, name, factor, point in sorted(promising, key=lambda each: each[0])[:_TRIED]:
            with suppress(InputError, SolverError):
                start = Iterate(problem.fit(unknowns, point), (misfit,))
                for iterate in levenberg_marquardt(problem, method, start, _ITERATIONS):
                    if (ratio := agreed(iterate.fit.misfit / failed.misfit)) < _GAIN:
                        return BetterGuess(name, factor, iterate.fit, 1 - ratio**2)
    return None
