"""Values on the nodes of a stored result, as one polynomial for each panel."""

import numpy as np

from parcpm._space.grid import Axis
from parcpm._types import Array


def axis_through(nodes: Array, ends: Array) -> Axis:
    """The axis that has these nodes, if they are those of Chebyshev panels with these ends."""
    degrees = np.diff(np.searchsorted(nodes, ends.ravel()))
    return Axis(tuple(ends.ravel().tolist()), tuple(degrees.tolist()))


def across_jumps(axis: Axis, points: Array) -> Array:
    """Like `Axis.interpolation`, for a field that may jump at the breaks.

    The node on a break holds the later panel's value, so the earlier panel takes the polynomial
    through its other nodes, which is one degree lower.
    """
    matrix, owner = axis.interpolation(points), axis.panel_of(points)
    for number, piece in enumerate(axis.whole_slices[:-1]):
        highest = axis.panels[number].coefficients(
            np.eye(piece.stop - piece.start), np.array([axis.degrees[number]])
        )[:, 0]
        mine = owner == number
        matrix[mine, piece] -= matrix[mine, piece.stop - 1, None] * (highest / highest[-1])
    return matrix
