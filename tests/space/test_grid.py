"""Axes and samplers against polynomials."""

import numpy as np
import pytest

from parcpm._space.chebyshev import Chebyshev
from parcpm._space.grid import grid_of
from parcpm._space.legendre import Legendre
from parcpm._space.sampling import Points


@pytest.mark.parametrize("kind", [Chebyshev, Legendre])
def test_an_axis_is_exact_up_to_its_degree(kind):
    axis, points = kind(7, 3.0), np.array([0, 0.4, 1.5, 2.9, 3])
    assert axis.derivative @ axis.nodes**7 == pytest.approx(7 * axis.nodes**6, abs=1e-9)
    assert axis.interpolation(points) @ axis.nodes**7 == pytest.approx(points**7, abs=1e-10)


@pytest.mark.parametrize("degree", [1, 2, 7, 40])
def test_legendre_nodes_integrate_to_twice_their_degree_less_one(degree):
    axis, power = Legendre(degree, 2.0), 2 * degree - 1
    assert axis.weights @ (axis.nodes / 2) ** power == pytest.approx(2 / (power + 1), rel=1e-12)
    modes = axis.polynomials(axis.nodes).T
    assert axis.coefficients(modes, np.arange(degree + 1)) == pytest.approx(np.eye(degree + 1))


def test_the_polynomials_are_chebyshevs():
    angles = np.linspace(0, np.pi, 9)
    found = Chebyshev(5, 3.0).polynomials(1.5 * (1 + np.cos(angles)))
    assert found == pytest.approx(np.cos(np.outer(angles, range(6))), abs=1e-13)


def test_an_axis_of_degree_0_has_its_node_in_the_middle():
    assert Chebyshev(0, 3.0).nodes.tolist() == [1.5]


def test_condensing_keeps_the_sum_of_squares_where_a_node_is_not_seen():
    grid, rng = grid_of((1.0, 1.0), (2, 2)), np.random.default_rng(0)
    sampler, weights = Points(grid, rng.random(20), np.zeros(20)), rng.random(20)
    fields = rng.normal(size=(4, 3, 3))
    squares = (sampler.condensed(weights)(fields) ** 2).sum(axis=1)
    assert squares == pytest.approx(sampler(fields) ** 2 @ weights)
