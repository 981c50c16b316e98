"""Every compiled variant against its NumPy twin, and the twins against Kronecker products."""

import itertools
from functools import reduce

import numpy as np
import pytest
import scipy.linalg

from parcpm._space import assembly, dense, library
from parcpm._space.assembly import SparseRows, assemble
from parcpm._space.block_filter import BlockDiagonalisation
from parcpm._space.diagonalisation import Diagonalisation
from parcpm._space.elements import Elements
from parcpm._space.grid import Axis, Grid
from parcpm._space.layers import Layers, diagonalise, varying_axes
from parcpm._space.lines import derivative_maps
from parcpm._space.operator import Closure, Coefficients, Operator, tensor
from parcpm._space.sides import sides_of

PINS = [(0, 0, 0, 0), (1, 0, 0, 0), (1, 1, 0, 1), (0, 0, 1, 1), (1, 1, 1, 1)]
CLOSURES = list(itertools.product(["penalty", "substitution"], PINS))
SIDES = sides_of(3)
BODIES = pytest.mark.parametrize("n", [(7,), (6, 9), (4, 3, 5)], ids=["rod", "plate", "block"])


@pytest.fixture(params=["numpy", *library.usable_variants()])
def variant(request, monkeypatch):
    yield use(request.param, monkeypatch)
    library.instruction_set.cache_clear()


def use(name, monkeypatch):
    monkeypatch.setenv("PARCPM_KERNELS", name)
    library.instruction_set.cache_clear()
    return name


def grid_of(size, n):
    return Grid(tuple(Axis((0.0, end), (degree,)) for end, degree in zip(size, n, strict=False)))


def held(pins):
    """A block's front and back are like its left and right."""
    return list(itertools.compress(SIDES, pins + pins))


def by_side(values):
    return dict(zip(SIDES, values + values, strict=False))


def random_terms(shape, rng):
    count, loss = len(shape), rng.uniform(0.5, 2, shape)
    root = rng.uniform(-0.3, 0.3, (count, count, *shape))
    root[range(count), range(count)] += 1
    root[2:, :2] = root[:2, 2:] = 0  # the axes turn about z
    h = {side: rng.uniform(0, 3, loss[side.nodes].shape) for side in sides_of(count)}
    return Coefficients(np.einsum("ac...,bc...->ab...", root, root), loss, h, 7.0)


def kronecker_matrix(grid, kind, pins, terms):
    """M, written out as the method states it."""
    d = [
        reduce(np.kron, [a.derivative if a is axis else np.eye(a.size) for a in grid.axes[::-1]])
        for axis in grid.axes
    ]
    fluxes = [
        sum(k.reshape(-1, 1) * each for k, each in zip(row, d, strict=True)) for row in terms.tensor
    ]
    matrix = sum(map(np.matmul, d, fluxes)) - np.diag(terms.loss.ravel())
    index, identity = np.arange(grid.size).reshape(grid.shape), np.eye(grid.size)
    for side in set(grid.sides).difference(held(pins)):
        axis, flux, end = grid.axes[side.axis], fluxes[side.axis], side.end
        lines = np.moveaxis(index, -1 - side.axis, -1).reshape(-1, axis.size)
        lift = side.outward * axis.derivative[:, end]
        if kind == "penalty":
            lift = np.eye(len(lift))[end] * 2 * (len(lift) - 1) ** 2 / axis.length
            lift -= np.eye(len(lift))[end] * 2 * (len(lift) % 2) / axis.length
        for line, h in zip(lines, terms.h[side].ravel(), strict=True):
            defect = -h * identity[line[end]] - side.outward * flux[line[end]]
            matrix[line] += np.outer(lift, defect)
    for side in set(grid.sides).intersection(held(pins)):
        matrix[nodes] = -terms.pin * identity[nodes := index[side.nodes].ravel()]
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
@BODIES
def test_operator_its_transpose_and_its_rows_match_the_method(variant, kind, pins, n):
    grid = grid_of((2.0, 0.7, 1.2), n)
    terms = random_terms(grid.shape, np.random.default_rng(1))
    expected = kronecker_matrix(grid, kind, pins, terms)
    for transposed in (True, False):
        operator = Operator(Closure(grid, kind, held(pins)), transposed)
        operator.bind(terms, 1.0)
        assert_close(as_matrix(operator, grid.size), expected.T if transposed else expected)
    for rows in (slice(0, grid.shape[0]), slice(3, 5), slice(4, 4)):
        wanted = expected[np.arange(grid.size).reshape(grid.shape)[rows].ravel()]
        assemble(operator, rows, block := np.full(wanted.shape[::-1], np.nan))
        assert np.allclose(block.T, wanted, rtol=0, atol=1e-8)


@pytest.mark.parametrize(("kind", "pins"), CLOSURES)
@pytest.mark.parametrize("n", [(6, 9), (2, 3), (7,), (4, 3, 5)])
@pytest.mark.parametrize("h", [(1.0, 1.0, 2.0, 2.0), (0.5, 8.0, 2.0, 2.0), (0.5, 8.0, 9.0, 0.2)])
def test_diagonalisation_inverts_a_uniform_body(variant, kind, pins, n, h):
    grid = grid_of((2.0, 1.0, 0.8), n)
    closure = Closure(grid, kind, held(pins))
    k = np.multiply.outer(np.diag([2.0, 0.5, 0.8][: len(n)]), np.ones(grid.shape))
    terms = Coefficients(k, np.full(grid.shape, 0.3), by_side(h), 7.0)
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


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("radial", [False, True])
@pytest.mark.parametrize("transposed", [False, True])
def test_layers_are_inverted_for_every_length_of_step(variant, axis, radial, transposed):
    grid = Grid((Axis((0, 0.3, 0.4, 1), (5, 4, 6), radial), Axis((0, 0.3, 0.7), (6, 3))))
    z = np.meshgrid(*(each.inside for each in grid.axes))[axis]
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
    grid = Grid((Axis(x, (2, 1, 2) * 4), Axis(y, (1, 2) * 5)))
    k = tensor(*rng.uniform(0.5, 2, (3, *grid.broken_shape)), grid.broken_shape)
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


def panelled(n):
    return Grid(tuple(Axis((0, 0.3, 1 + number), (2, p)) for number, p in enumerate(n)))


@BODIES
@pytest.mark.parametrize("pins", PINS[:3])
def test_sparse_rows_hold_the_operator_on_panels(variant, n, pins):
    grid, rng = panelled(n), np.random.default_rng(6)
    operator = Operator(Closure(grid, "penalty", held(pins)))
    k = random_terms(grid.broken_shape, rng).tensor
    operator.bind(random_terms(grid.shape, rng)._replace(tensor=k), -1.0, 2.0)
    sparse, matrix = SparseRows(grid, slice(1, 4)), as_matrix(operator, grid.size)
    nodes, entries = np.arange(grid.size).reshape(grid.shape)[1:4].ravel(), sparse.entries(operator)
    found = np.zeros((len(nodes), grid.size))
    found[sparse.owners, sparse.columns] = entries
    assert_close(found, matrix[nodes])
    assert_close(entries[sparse.diagonal], matrix[nodes, nodes])


@BODIES
def test_elements_have_the_energy_of_a_linear_temperature(n):
    grid, rng = panelled(n), np.random.default_rng(7)
    root, slope = rng.normal(size=(len(n), len(n))), rng.normal(size=len(n))
    k = np.multiply.outer(root @ root.T, np.ones(grid.broken_shape))
    elements = Elements(Closure(grid, "penalty", ()))
    stencil = elements.stencil(Coefficients(k, 0.0, by_side((0.0,) * 4), 1.0), np.zeros(1))
    places = grid.lattice(axis.nodes for axis in grid.axes).values()
    u = sum(map(np.multiply, slope, places)).ravel()
    energy = u @ (stencil * u[elements.neighbours]).reshape(grid.size, -1).sum(axis=1)
    volume = np.prod([axis.length for axis in grid.axes])
    assert energy == pytest.approx(volume * np.sum((slope @ root) ** 2))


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


def block_of(panels):
    """More pillars than a kernel takes at a time, with odd and even numbers of nodes."""
    return panelled((5, 4, 3)) if panels else grid_of((1.0, 2.0, 3.0), (7, 6, 4))


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("panels", [False, True])
@pytest.mark.parametrize("varies", ["xyz", "z", "xy", ""])
def test_a_block_by_planes_and_pillars_is_the_operator_on_three_axes(
    variant, transposed, panels, varies
):
    grid, rng = block_of(panels), np.random.default_rng(8)
    shape = [n if v in varies else 1 for v, n in zip("zyx", grid.broken_shape, strict=True)]
    k11, k22, theta, k33 = rng.uniform(0.5, 2, (4, *shape))
    k, drift = (
        tensor(k11, k22, theta, grid.broken_shape, k33),
        rng.normal(size=(3, *grid.broken_shape)),
    )
    operator, u = (
        Operator(Closure(grid, "penalty", ()), transposed),
        rng.normal(size=(2, *grid.shape)),
    )
    operator.bind(Coefficients(k, 0.3, by_side((1.0, 2.0, 0.0, 3.0)), 7.0, drift), -1.0, 2.0)
    operator(u, found := np.empty_like(u))
    operator.diffusion.bind(k, operator.diagonal, -1.0, drift)
    operator.diffusion(u, expected := np.empty_like(u))
    assert_close(found, expected)


def block_inverse(closure, terms, capacity, transposed, shift):
    layers = Layers(closure, terms, transposed, varying_axes(terms, capacity))
    inverse = BlockDiagonalisation(layers, closure, transposed, mended=True)
    step, mass = (
        Operator(closure, transposed),
        shift * closure.unpin(np.ones(closure.shape) * closure.join(capacity)),
    )
    step.bind(terms, -1.0, mass)
    inverse.bind(terms, mass)
    return as_matrix(inverse, closure.grid.size), as_matrix(step, closure.grid.size)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("pins", [(0, 0, 0, 0), (1, 0, 0, 1)])
@pytest.mark.parametrize("axis", [0, 1, 2, None])
def test_a_block_of_layers_is_inverted(variant, transposed, pins, axis):
    grid = block_of(axis is not None)
    z = 0.0 if axis is None else list(grid.lattice(a.inside for a in grid.axes).values())[axis]
    k = [np.where(z < 0.3, *((80, 1) if n == axis else (0.1 + n, 5 + 50 * n))) for n in range(3)]
    h = {side: 2.0 * (side.axis == axis or axis is None) for side in SIDES}
    terms = Coefficients(tensor(*k[:2], 0.0, grid.broken_shape, k[2]), 0.3, h, 7.0)
    closure, capacity = (
        Closure(grid, "penalty", held(pins)),
        np.array(1.0 + 30 * (z < 0.3), ndmin=3),
    )
    free = np.ix_(*[closure.unpin(np.ones(grid.shape)).ravel() == 1] * 2)
    for shift in (0.1, 1e4):
        inverse, step = block_inverse(closure, terms, capacity, transposed, shift)
        assert_close(inverse[free], np.linalg.inv(step[free]), 1e-7)


def test_a_thin_insert_hardly_spreads_the_preconditioned_spectrum(variant):
    grid = Grid((*[Axis((0, 0.4, 1), (3, 3))] * 2, Axis((0, 0.03, 0.033, 0.1), (4, 3, 4))))
    x, y, z = grid.lattice(axis.inside for axis in grid.axes).values()
    k = np.where((x < 0.4) & (y < 0.4) & (z > 0.03) & (z < 0.033), 0.01, 1.0)
    terms = Coefficients(tensor(k, k, 0.0, k.shape, k), 0.0, by_side((0.0,) * 4), 1.0)
    (inverse, step), (transposed, _) = (
        block_inverse(Closure(grid, "penalty", ()), terms, np.ones((1, 1, 1)), t, 1e4)
        for t in (False, True)
    )
    sizes = np.abs(np.linalg.eigvals(inverse @ step))
    assert sizes.max() / sizes.min() < 3
    assert_close(transposed, inverse.T, 1e-9)
