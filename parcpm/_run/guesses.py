"""First guesses that a fit has shown to be wrong."""

from parcpm._inverse.driver import Iterate
from parcpm._inverse.problem import Problem
from parcpm._inverse.residuals.advice import Finding


def doubts(problem: Problem, last: Iterate) -> list[Finding]:
    return []
