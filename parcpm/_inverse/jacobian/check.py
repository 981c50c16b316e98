"""Checks a coarse JᵀJ against exact products, and finds a finer level if they disagree."""

from collections.abc import Callable, Sequence

import numpy as np

from parcpm._inverse.jacobian.coarsening import Level, coarse_at
from parcpm._inverse.jacobian.linearisation import Linearisation
from parcpm._inverse.jacobian.normal import Normal
from parcpm._types import Array

FOR_ERRORS, FOR_STEPS = 0.08, 0.25
"""The largest accepted errors of JᵀJ v, in the norm of the inverse of the damped matrix and
relative to |J v|. A standard error is then wrong by 4% at most, and a step loses 6% of its gain."""
Direction = tuple[Array, float]
"""A direction v, and the error that is accepted along it."""
_MOST_RAISES = 3
"""Of the level after one check. The norm itself comes from the matrix that has failed."""


def finer_level(
    linear: Linearisation,
    level: Level,
    normal: Normal,
    probes: Sequence[Direction],
    inverse: Callable[[Array], Array],
) -> Level | None:
    """None if the coarse `normal` of this level agrees on the probes."""
    problem, fit = linear.problem, linear.fit
    vectors, accepted = map(np.array, zip(*probes, strict=True))
    exact = linear.products(None, vectors)
    allowed = accepted**2 * np.einsum("vp,vp->v", vectors, exact)

    def excess(images: Array) -> float:
        squares = np.array([gap @ inverse(gap) for gap in images - exact])
        return problem.job.comm.bcast(float((squares / (allowed + 1e-300)).max() ** 0.5))

    if excess(normal.product(vectors)) <= 1:
        return None
    for _ in range(_MOST_RAISES):
        present = coarse_at(level, problem, fit.parameters)
        finer = {each: coarse_at(each, problem, fit.parameters) for each in level.finer()}
        errors = {
            each: excess(linear.products(coarse, vectors))
            for each, coarse in finer.items()
            if coarse not in (None, present)
        }
        if not errors:  # only the exact sensitivities are left, unless rounding up hides a step
            return Level(level.space + 1, level.time + 1)
        level = min(errors, key=errors.__getitem__)
        if errors[level] <= 0.75:
            break
    return level
