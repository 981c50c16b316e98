"""JᵀJ and JᵀF against finite differences, on every way and route to them."""

import numpy as np
import pytest
from support.plates import (
    ROUTES,
    by_differences,
    every_function,
    everything_moving,
    everything_unknown,
    lattice,
    normal_equations,
    nudged,
    relative,
    turning_plate,
)

import parcpm


def expected_of(case, step=2e-3):
    """JᵀJ and JᵀF with no condensing, from differences of the predictions."""
    with parcpm.forward_map(case) as model:
        point = nudged(model.start)
        rows = by_differences(model, point, np.eye(len(point)), step) / model.noise
        return rows @ rows.T, rows @ ((model(point) - model.readings) / model.noise)


def assert_same(found, expected, tolerance):
    """Column by column, so that a small one cannot hide."""
    sizes = np.sqrt(np.diagonal(expected[0]))
    sizes = np.maximum(sizes, 1e-4 * sizes.max())
    assert np.abs((found[0] - expected[0]) / sizes / sizes[:, None]).max() < tolerance
    assert relative(found[1] / sizes, expected[1] / sizes) < tolerance


@pytest.fixture(scope="module", params=[("penalty", 0), ("penalty", 2), ("substitution", 0)])
def reference(request):
    return request.param, expected_of(everything_unknown(*request.param))


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("way", ["columns", "rows", "products"])
def test_every_kind_of_unknown_on_every_way(reference, way, route):
    settings, expected = reference
    found = normal_equations(everything_unknown(*settings, jacobian=way, **ROUTES[route]))
    assert_same(found, expected, 1e-5 if way == "products" and route != "assembled" else 1e-8)


@pytest.fixture(scope="module", params=[False, True], ids=["one panel", "breaks"])
def of_functions(request):
    return request.param, expected_of(every_function(request.param))


@pytest.mark.parametrize("way", ["columns", "rows", "products"])
@pytest.mark.slow
def test_a_function_in_every_place_on_every_way(of_functions, way):
    breaks, expected = of_functions
    found = normal_equations(every_function(breaks, jacobian=way, operator="assembled"))
    assert_same(found, expected, 1e-7)


def small_case(experiment, unknowns=("k11", "k22"), **material):
    tables = turning_plate([4, 5], 5, unknowns=list(unknowns))
    del tables["experiment"]["sensors"]
    tables["experiment"] |= experiment | {"noise": 0.3}
    return parcpm.Case(**tables | ({"material": material} if material else {}))


def film(holes):
    pictures = np.random.default_rng(1).normal(size=(13, 9, 11))
    if holes:
        pictures[:, 2:5, :4] = pictures[6] = np.nan
    return {"frames": {"files": pictures, "rate": 14.0, "start": 0.05}}


def sensors(places):
    times = np.linspace(0.1, 1, 17)
    return {
        "sensors": places,
        "readings": (times, np.random.default_rng(2).normal(size=(17, len(places)))),
    }


NODES = [
    (a, b)
    for b in np.sin(np.arange(6) * np.pi / 10) ** 2
    for a in np.sin(np.arange(5) * np.pi / 8) ** 2
]
LAYOUTS = {
    "film": film(False),
    "masked film": film(True),
    "all nodes": sensors(NODES),
    "some nodes": sensors(NODES[::-4]),
    "lattice": sensors(lattice(3)),
    "more sensors than nodes": sensors(np.random.default_rng(3).random((70, 2))),
}


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_nodal_fields_for_every_layout_of_readings(layout):
    case = small_case(LAYOUTS[layout])
    expected = expected_of(case)
    for way in ("auto", "columns", "products"):
        found = normal_equations(
            case.replace({"solver": {"jacobian": way, "operator": "assembled"}})
        )
        assert_same(found, expected, 1e-8)


def test_an_isotropic_field_with_a_constant_matrix():
    case = small_case(LAYOUTS["lattice"], ["k"], k="0.2 + 0.1*x")
    assert_same(normal_equations(case), expected_of(case), 1e-8)


def test_passing_gaps_in_a_film_leave_the_gradient_exact():
    experiment = film(False)
    experiment["frames"]["files"][3:6, 4:6, 5:8] = np.nan
    case = small_case(experiment)
    found, expected = normal_equations(case), expected_of(case)
    assert relative(found[1], expected[1]) < 1e-8
    assert relative(found[0], expected[0]) < 0.05


@pytest.mark.slow
def test_experiments_add_up():
    one, two = (small_case(LAYOUTS[name])._tables["experiment"] for name in ("lattice", "film"))
    experiments = [one | {"name": "one"}, two | {"name": "two", "noise": 2.0, "initial": "x"}]
    case = parcpm.Case(**turning_plate([4, 5], 5) | {"experiment": experiments})
    assert_same(normal_equations(case), expected_of(case), 1e-8)


def test_a_large_masked_film_need_not_be_condensed(monkeypatch):
    case = small_case(film(True)).replace({"inverse.degree": 1})
    condensed = normal_equations(case)
    monkeypatch.setattr("parcpm._inverse.plan._CHEAP_FACTOR", 0)
    monkeypatch.delattr("parcpm._space.sampling.Lattice.condensed")
    monkeypatch.delattr("parcpm._space.sampling.Sampler.condensed")
    assert_same(normal_equations(case), condensed, 1e-10)


@pytest.fixture(scope="module", params=[("plate", "auto", 1e-6), ("cylinder", 7, 1e-5)])
def moving(request):
    """The difference is so short that no reading passes from one time step into the next."""
    *settings, step = request.param
    return settings, expected_of(everything_moving(*settings, operator="assembled"), step)


@pytest.mark.parametrize(
    ("way", "route"),
    [*(("columns", r) for r in ROUTES), ("rows", "assembled"), ("products", "assembled")],
)
def test_panels_unequal_steps_and_constants_that_move_them(moving, way, route):
    settings, expected = moving
    assert_same(
        normal_equations(everything_moving(*settings, jacobian=way, **ROUTES[route])),
        expected,
        1e-6,
    )


def test_the_radius_of_a_disc_and_the_size_under_a_camera():
    tables = turning_plate(8, 5, unknowns=["radius", "width"]) | {
        "constants": {"radius": 0.2, "width": 1.0}
    }
    tables["mesh"]["size"] = ["width", 1]
    tables["experiment"] = film(False) | {"initial": 0, "noise": 0.01}
    tables["experiment"]["source"] = "(x - 0.4)**2 + (y - 0.5)**2 < radius**2"
    case = parcpm.Case(**tables)
    assert_same(normal_equations(case), expected_of(case), 1e-2)
