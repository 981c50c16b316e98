"""Constants that the readings cannot see.

Left free, one runs away after a slight gain, to where the linearisation no longer tells how it
bears on the others.
"""

import numpy as np

from parcpm._inverse.problem import Fit
from parcpm._types import Array, Scalars

_OF_A_LINEAR = 3.0
_EVIDENT = 4.0
"""The standard errors at which the readings contradict a linear constant, whose size may be no more
than that of a careless first guess."""
_FADED = 0.01
"""The part of its largest curvature below which a constant is running away, as h may towards
infinity, however the readings contradict it."""


def sizes_of(fit: Fit) -> Array:
    """For each constant's parameter, the standard error above which it is not determined: a factor
    of e, or three times the value and the first guess. One guessed as 0 has no size."""
    pairs = fit.unknowns.with_constants(fit.point)
    return np.array(
        [
            1.0 if each.logarithmic else _OF_A_LINEAR * max(1.0, abs(p)) if each.first else np.inf
            for each, p in pairs
        ]
    )


def to_hold(fit: Fit, curvature: Array, gradient: Array, held: Array, largest: Scalars) -> Array:
    """The constants that are `held` already, and those that are not determined and whose change by
    their size would gain less than noise does. It takes JᵀJ and JᵀF among the constants, and
    the `largest` that the diagonal has been."""
    held, sizes, diagonal = held.copy(), sizes_of(fit), np.diagonal(curvature) / fit.variance
    linear = np.array([not each.logarithmic for each in fit.unknowns.constants], bool)
    evident = np.where(linear & (np.diagonal(curvature) > _FADED * largest), _EVIDENT, np.inf)
    while len(free := np.flatnonzero(~held & (diagonal > 0))):
        scale = diagonal[free] ** -0.5
        scaled = scale[:, None] * curvature[np.ix_(free, free)] * scale / fit.variance
        inverse = np.linalg.inv(scaled + 1e-12 * np.eye(len(free)))
        spreads = np.abs(np.diagonal(inverse)) ** 0.5
        # The full step, and the constant's size, both in its standard errors.
        wanted = np.abs(inverse @ (scale * gradient[free])) / fit.variance / spreads
        size = sizes[free] / (scale * spreads)
        reach = np.minimum(wanted, size)
        idle = (size < 1) & (reach * (2 * wanted - reach) < 1) & (wanted < evident[free])
        if not idle.any():
            break
        held[free[np.where(idle, size, np.inf).argmin()]] = True
    return held
