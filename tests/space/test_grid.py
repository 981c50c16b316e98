"""Axes and samplers against polynomials."""

import numpy as np
import pytest

from parcpm._space.chebyshev import Chebyshev
from parcpm._space.grid import Axis, Grid
from parcpm._space.legendre import Legendre
from parcpm._space.sampling import Lattice, Points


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
    grid, rng = Grid((Axis((0, 1), (2,)),) * 2), np.random.default_rng(0)
    sampler, weights = Points(grid, (rng.random(20), np.zeros(20))), rng.random(20)
    fields = rng.normal(size=(4, 3, 3))
    squares = (sampler.condensed(weights)(fields) ** 2).sum(axis=1)
    assert squares == pytest.approx(sampler(fields) ** 2 @ weights)


BODIES = [
    Grid((Axis((0, 0.4, 2), (3, 4)), Axis((0, 1), (5,)), Axis((0, 0.2, 0.5), (3, 3)))[:count])
    for count in (1, 2, 3)
]


def cubic(x, y=0.0, z=0.0):
    return x**3 * (1 + y - 2 * z**2) + y**2 * z


def on_nodes(grid):
    return cubic(*grid.lattice(axis.nodes for axis in grid.axes).values())


@pytest.mark.parametrize("grid", BODIES, ids=["rod", "plate", "block"])
def test_a_body_with_any_number_of_axes_is_exact_for_a_cubic(grid):
    places = grid.lattice(axis.nodes[axis.owners] for axis in grid.axes)
    for variable, slope in zip(grid.space, grid.gradient(on_nodes(grid)), strict=True):
        nudged = places | {variable: places[variable] + 1e-20j}
        assert slope == pytest.approx(cubic(*nudged.values()).imag * 1e20, abs=1e-10)
    assert grid.join(grid.split(on_nodes(grid))) == pytest.approx(on_nodes(grid))
    mean = [2, 3, 2 * (1.5 - 1 / 6) + 1 / 12][len(grid.axes) - 1]
    assert grid.mean(on_nodes(grid)) == pytest.approx(mean)


@pytest.mark.parametrize("kind", [Points, Lattice])
@pytest.mark.parametrize("grid", BODIES, ids=["rod", "plate", "block"])
def test_samplers_interpolate_and_have_their_transposes(grid, kind):
    rng = np.random.default_rng(1)
    lines = [axis.length * rng.random(6) for axis in grid.axes]
    sampler, places = kind(grid, lines), grid.lattice(lines).values() if kind is Lattice else lines
    assert sampler(on_nodes(grid)[None])[0] == pytest.approx(cubic(*places).ravel())
    matrix = sampler(np.eye(grid.size).reshape(-1, *grid.shape)).T
    weights = rng.random(sampler.size)
    assert sampler.spread(weights[None]).ravel() == pytest.approx(weights @ matrix)
    assert sampler.gram(weights) == pytest.approx(matrix.T * weights @ matrix)
