"""How gradually a load changes, and so whether steps may take it at their ends.

The scheme takes M u at the ends of a step. Where the body follows a load, the two nearly cancel,
and their errors cancel only if both are taken at the same times.
"""

import numpy as np

from parcpm._case.field import Field
from parcpm._case.fields.edges import Region, curved_levels, edges
from parcpm._space.quadrature import gauss
from parcpm._types import Array

_RESOLVED = 2e-3
"""The error of Simpson's rule in a step, over the mean size of the factor. That is about five steps
to a period."""


def longest_step(factor: Field, region: Region, t: Array, cuts: Array) -> float:
    """The longest step that resolves a load's factor, judged from equal steps that end at `t`; 0 if
    it has a switch. It is smooth between the `cuts`, which include those times."""
    moving_edges = any("t" in level.names for level in curved_levels(factor, region))
    if moving_edges or len(edges(factor, "t", region)):
        return 0.0
    places = {variable: region.scattered(variable, 4) for variable in region.free(factor)}
    points, weights = gauss(cuts, 3)
    inner, ends, middles = (
        region.lines(factor, "t", places | {"t": times})
        for times in (points, t, (t[1:] + t[:-1]) / 2)
    )
    means = np.add.reduceat(inner * weights, 3 * np.searchsorted(cuts, t[:-1]), 1) / np.diff(t)
    error = np.abs(means - (ends[:, 1:] + 4 * middles + ends[:, :-1]) / 6).sum(axis=0).max()
    accepted = _RESOLVED * np.abs(inner).sum(axis=0) @ weights / t[-1]
    return float(t[1] * (accepted / max(error, 1e-12 * accepted, 1e-300)) ** 0.25)
