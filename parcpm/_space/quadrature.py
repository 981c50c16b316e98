"""Gauss rules on pieces of an axis, and the least-squares polynomials that they give."""

from functools import cache, lru_cache

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

from parcpm._space.grid import Axis
from parcpm._types import Array

_gauss = cache(leggauss)


def gauss(cuts: Array, counts: Array | int) -> tuple[Array, Array]:
    """The points and weights of a composite Gauss rule, with `counts` points between cuts."""
    widths = np.diff(cuts)
    counts = np.broadcast_to(counts, widths.shape)
    first = np.cumsum(counts) - counts
    points, weights = np.empty((2, counts.sum()))
    for count in np.unique(counts).tolist():
        (nodes, unit), which = _gauss(count), np.flatnonzero(counts == count)[:, None]
        places = first[which] + np.arange(count)
        points[places] = cuts[which] + widths[which] * (nodes + 1) / 2
        weights[places] = widths[which] * unit / 2
    return points, weights


@lru_cache(maxsize=8)
def projection(axis: Axis, cuts: tuple[float, ...], counts: tuple[int, ...]) -> tuple[Array, Array]:
    """The points of `gauss`, and the matrix [whole node, point] of the L² projection onto each
    panel's polynomials. A node on a break takes the weighted mean of its two panels.

    The projection, summed with the nodes' `masses`, has the same integral as the Gauss rule gives.
    """
    points, weights = gauss(np.array(cuts), np.array(counts))
    matrix, which = np.zeros((axis.size, len(points))), axis.panel_of(points)
    weights = weights * points if axis.radial else weights
    factors = axis.fractions / axis.measure
    for number, panel in enumerate(axis.panels):
        mine = slice(*np.searchsorted(which, [number, number + 1]))
        at_nodes, at_points = (
            legvander(2 * local / panel.length - 1, panel.degree)
            for local in (panel.nodes, points[mine] - axis.ends[number])
        )
        at_nodes *= factors[axis.broken_slices[number], None]
        at_nodes *= (2 * np.arange(panel.degree + 1) + 1) / panel.length
        matrix[axis.whole_slices[number], mine] += at_nodes @ (at_points.T * weights[mine])
    return points, matrix
