"""Every compiled variant against its NumPy twin, and the twins against Kronecker products."""

import itertools

import numpy as np
import pytest
import scipy.linalg

from parcpm._space import assembly, dense, library
from parcpm._space.assembly import assemble
from parcpm._space.diagonalisation import Diagonalisation
from parcpm._space.grid import Axis, Grid, grid_of
from parcpm._space.layers import diagonalise
from parcpm._space.lines import derivative_maps
from parcpm._space.operator import Closure, Coefficients, Operator, tensor
from parcpm._space.sides import SIDES

PINS = [(0, 0, 0, 0), (1, 0, 0, 0), (1, 1, 0, 1), (0, 0, 1, 1), (1, 1, 1, 1)]
CLOSURES = list(itertools.product(["penalty", "substitution"], PINS))


@pytest.fixture(params=["numpy", *library.usable_variants()])
def variant(request, monkeypatch):
    yield use(request.param, monkeypatch)
    library.instruction_set.cache_clear()


def use(name, monkeypatch):
    monkeypatch.setenv("PARCPM_KERNELS", name)
    library.instruction_set.cache_clear()
    return name


def held(pins):
    return list(itertools.compress(SIDES, pins))


def by_side(values):
    return dict(zip(SIDES, values, strict=True))


def random_terms(shape, rng):
    k11, k22, theta, loss = rng.uniform(0.5, 2, (4, *shape))
    h = {side: rng.uniform(0, 3, loss[side.nodes].shape) for side in SIDES}
    return Coefficients(tensor(k11, k22, theta, shape), loss, h, 7.0)


def kronecker_matrix(grid, kind, pins, terms):
    """M, written out as the method states it."""
    ny, nx = grid.shape
    dx, dy = np.kron(np.eye(ny), grid.x.derivative), np.kron(grid.y.derivative, np.eye(nx))
    kxx, kxy, _, kyy = terms.tensor.reshape(4, -1, 1)
    qx, qy = kxx * dx + kxy * dy, kxy * dx + kyy * dy
    matrix = dx @ qx + dy @ qy - np.diag(terms.loss.ravel())
    index, identity = np.arange(grid.size).reshape(ny, nx), np.eye(grid.size)
    for side in np.flatnonzero(np.logical_not(pins)):
        axis, lines, flux = (grid.x, index, qx) if side < 2 else (grid.y, index.T, qy)
        end, outward = (-1, 1) if side % 2 else (0, -1)
        lift = outward * axis.derivative[:, end]
        if kind == "penalty":
            lift = np.eye(len(lift))[end] * 2 * (len(lift) - 1) ** 2 / axis.length
            lift -= np.eye(len(lift))[end] * 2 * (len(lift) % 2) / axis.length
        for line, h in zip(lines, terms.h[SIDES[side]].ravel(), strict=True):
            matrix[line] += np.outer(lift, -h * identity[line[end]] - outward * flux[line[end]])
    for nodes, pinned in zip((index[:, 0], index[:, -1], index[0], index[-1]), pins, strict=True):
        if pinned:
            matrix[nodes] = -terms.pin * identity[nodes]
    return matrix


def as_matrix(apply, size):
    out = np.empty((size, size))
    apply(np.eye(size), out)
    return out.T


def assert_close(actual, expected, tolerance=1e-12):
    assert np.abs(actual - expected).max() <= tolerance * np.abs(expected).max()


def test_the_kernels_were_built():
    assert "portable" in library.usable_variants()


@pytest.mark.parametrize(("kind", "pins"), CLOSURES)
def test_operator_its_transpose_and_its_rows_match_the_method(variant, kind, pins):
    grid = grid_of((2.0, 0.7), (6, 9))
    terms = random_terms(grid.shape, np.random.default_rng(1))
    expected = kronecker_matrix(grid, kind, pins, terms)
    for transposed in (True, False):
        operator = Operator(Closure(grid, kind, held(pins)), transposed)
        operator.bind(terms, 1.0)
        assert_close(as_matrix(operator, grid.size), expected.T if transposed else expected)
    for rows in (slice(0, 10), slice(3, 7), slice(4, 4)):
        block = np.full((grid.size, 7 * (rows.stop - rows.start)), np.nan)
        assemble(operator, rows, block)
        assert np.allclose(block.T, expected[7 * rows.start : 7 * rows.stop], rtol=0, atol=1e-8)


@pytest.mark.parametrize(("kind", "pins"), CLOSURES)
@pytest.mark.parametrize("n", [(6, 9), (2, 3)])
@pytest.mark.parametrize("h", [(1.0, 1.0, 2.0, 2.0), (0.5, 8.0, 2.0, 2.0), (0.5, 8.0, 9.0, 0.2)])
def test_diagonalisation_inverts_a_uniform_plate(variant, kind, pins, n, h):
    grid = grid_of((2.0, 1.0), n)
    closure = Closure(grid, kind, held(pins))
    terms = Coefficients(
        tensor(2.0, 0.5, 0.0, grid.shape), np.full(grid.shape, 0.3), by_side(h), 7.0
    )
    free = closure.unpin(np.ones(grid.shape)).ravel() == 1
    operator = Operator(closure)
    operator.bind(terms, -1.0, 4.0)
    expected = np.linalg.inv(as_matrix(operator, grid.size)[np.ix_(free, free)])
    for transposed in (False, True):
        inverse = Diagonalisation(closure, terms, np.full(grid.shape, 4.0), transposed)
        inverse.bind(terms, np.full(grid.shape, 4.0))
        matrix = as_matrix(inverse, grid.size)
        assert_close(matrix[np.ix_(free, free)], expected.T if transposed else expected, 1e-9)
        assert np.allclose(np.diag(matrix)[~free], 1 / 7)


@pytest.mark.parametrize("n", [(2, 2), (15, 16), (47, 20), (64, 65), (79, 11), (290, 301)])
@pytest.mark.parametrize("pins", [(0, 0, 0, 0), (1, 0, 0, 1)])
@pytest.mark.parametrize("variant", library.usable_variants(), indirect=True)
def test_tensor_kernels_match_their_twins_at_every_tile_shape(variant, monkeypatch, n, pins):
    rng = np.random.default_rng(2)
    grid = grid_of((1.0, 1.0), n)
    closure, terms = Closure(grid, "penalty", held(pins)), random_terms(grid.shape, rng)
    u, results = rng.normal(size=(2, *grid.shape)), np.empty((2, 2, 2, *grid.shape))
    for name, (applied, inverted) in zip((variant, "numpy"), results, strict=True):
        use(name, monkeypatch)
        operator, inverse = Operator(closure), Diagonalisation(closure, terms, terms.loss)
        assert bool(operator.diffusion._kernel) == bool(inverse.filter._kernel) == (name != "numpy")
        operator.bind(terms, -1.0, 3.0)
        inverse.bind(terms, terms.loss)
        operator(u, applied)
        inverse(u, inverted)
    assert_close(results[0, 0], results[1, 0])
    assert_close(results[0, 1], results[1, 1])


@pytest.mark.parametrize(("size", "fields"), [(4, 1), (36, 32), (49, 9), (50, 55), (101, 20)])
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("band", [1, 13, 200])
def test_substitution_solves_a_block(variant, size, fields, transposed, band):
    rng = np.random.default_rng(3)
    matrix, rhs = rng.normal(size=(size, size)), rng.normal(size=(fields, size))
    matrix = np.triu(np.tril(matrix, band), -band)
    swaps, lower, upper = scipy.linalg.lu(matrix)
    factors, out = dense.Factors(size), np.empty_like(rhs)
    factors.set_triangles((lower + upper - np.eye(size)).T.copy(), transposed)
    factors.set_order(swaps.argmax(axis=0), transposed)
    factors.solve(rhs, out)
    assert_close(out.T, np.linalg.solve(matrix.T if transposed else matrix, rhs.T), 1e-10)


def test_advance_adds_each_columns_source(variant):
    rng = np.random.default_rng(4)
    rhs, s = rng.normal(size=(2, 7, 5, 11))
    mass, basis = rng.normal(size=(5, 11)), (rng.normal(size=(3, 11)), rng.normal(size=(4, 5)))
    along = (rng.normal(size=(3, 5, 11)), rng.normal(size=(4, 5, 11)))
    sources = np.einsum("jy,iyx->jiyx", basis[1], along[0])
    sources += np.einsum("ix,jyx->jiyx", basis[0], along[1])
    expected = mass * s - rhs + sources.reshape(12, 5, 11)[2:9]
    dense.advance(rhs, s, mass, -1.0, 2, basis, along)
    assert_close(rhs, expected)


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("radial", [False, True])
@pytest.mark.parametrize("transposed", [False, True])
def test_layers_are_inverted_for_every_length_of_step(variant, axis, radial, transposed):
    grid = Grid(Axis((0, 0.3, 0.4, 1), (5, 4, 6), radial), Axis((0, 0.3, 0.7), (6, 3)))
    z = np.meshgrid(grid.x.inside, grid.y.inside)[axis]
    h = (0.0, 0.0, 2.0, 0.5) if axis else (0.0, 3.0, 0.0, 0.0)
    k = tensor(np.where(z < 0.3, 80, 1 + z), np.where(z < 0.3, 0.1, 5), 0.0, z.shape)
    terms, capacity = (
        Coefficients(k, grid.join(z**2), by_side(h), 1.0),
        grid.join(np.where(z < 0.3, 1.0, 30)),
    )
    closure = Closure(grid, "penalty", ())
    step, inverse = (
        Operator(closure, transposed),
        diagonalise(closure, terms, capacity, transposed, True),
    )
    assert inverse.exact
    for shift in (0.1, 40.0, 1e5):
        step.bind(terms, -1.0, shift * capacity)
        inverse.bind(terms, shift * capacity)
        assert_close(as_matrix(inverse, grid.size), np.linalg.inv(as_matrix(step, grid.size)), 1e-7)


@pytest.mark.parametrize("pins", PINS)
def test_many_small_panels_are_assembled_by_products_as_by_blocks(monkeypatch, pins):
    rng = np.random.default_rng(5)
    x, y = (tuple(np.r_[0, rng.uniform(0.5, 1, count).cumsum()]) for count in (12, 10))
    grid = Grid(Axis(x, (2, 1, 2) * 4), Axis(y, (1, 2) * 5))
    k = tensor(*rng.uniform(0.5, 2, (3, len(grid.y.owners), len(grid.x.owners))), (25, 32))
    operator = Operator(Closure(grid, "penalty", held(pins)))
    operator.bind(
        Coefficients(k, rng.random(grid.shape), by_side((1.0, 2.0, 0.0, 3.0)), 7.0), -1.0, 2.0
    )
    assert assembly._is_probed(grid)
    for rows in (slice(0, grid.shape[0]), slice(3, 8)):
        matrices = np.empty((2, grid.size, grid.shape[1] * (rows.stop - rows.start)))
        assemble(operator, rows, matrices[0])
        with monkeypatch.context() as patch:
            patch.setattr(assembly, "_is_probed", lambda grid: False)
            assemble(operator, rows, matrices[1])
        assert_close(*matrices)


@pytest.mark.parametrize("axis", [(1,), (8,), (37,), (300,), (3, 4, 60, 2)], ids=str)
@pytest.mark.parametrize("lines", [0, 1, 13, 290])
def test_derivatives_along_some_rows_or_columns_of_a_larger_array(variant, axis, lines):
    axis, rng = Axis(tuple(np.linspace(0, 1, len(axis) + 1)), axis), np.random.default_rng(0)
    matrix = scipy.linalg.block_diag(*(panel.derivative for panel in axis.panels))
    rows = rng.normal(size=(lines, len(matrix) + 3))[:, 2:-1]
    columns = rng.normal(size=(len(matrix), lines + 3))[:, 1:-2]
    expected = rows @ matrix.T, matrix @ columns
    for piece in derivative_maps(axis, matrix):
        piece.along_x(rows, rows)
        piece.along_y(columns, columns)
    for found, wanted in zip((rows, columns), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-11 * np.abs(matrix).max())
