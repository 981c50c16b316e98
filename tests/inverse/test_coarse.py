"""Coarse sensitivities against the exact ones, which `test_jacobian.py` holds to differences."""

import numpy as np
import pytest
from support.plates import (
    ROUTES,
    TRUTH,
    cycled_plate,
    everything_moving,
    everything_unknown,
    lattice,
    normal_equations,
    opened,
    relative,
    turning_plate,
    with_readings,
)

import parcpm

BAYES = {"inverse.method": "bayes"}


def gap(found, expected):
    """Of JᵀJ, column by column."""
    sizes = np.sqrt(np.diagonal(expected[0]))
    return np.abs((found[0] - expected[0]) / sizes / sizes[:, None]).max()


def both(case, how="coarse"):
    return [parcpm.invert(case.replace({"solver.sensitivities": s})) for s in (how, "exact")]


def assert_same_posterior(found, exact):
    assert found.summary["succeeded"]
    for name in ("k11", "k22"):
        std = getattr(exact, f"{name}_std")
        assert np.abs((getattr(found, name) - getattr(exact, name)) / std).max() < 0.3
        assert getattr(found, f"{name}_std") == pytest.approx(std, rel=0.08)


@pytest.mark.slow
def test_the_matrix_converges_at_order_two_or_more():
    tables = turning_plate(18, 128, degree=3)
    case = with_readings(tables | {"time": {"end": 1, "steps": 8}}, TRUTH, 0.1)
    exact = normal_equations(
        case := case.replace({"time.steps": 128, "solver.sensitivities": "exact"})
    )

    def error(degree, steps):
        found = normal_equations(case, coarse=((degree,), (degree,), (steps,)))
        assert relative(found[1], exact[1]) < 1e-7
        return gap(found, exact)

    errors = np.array([error(degree, 128) for degree in (4, 8, 16)])
    assert (np.log2(errors[:-1] / errors[1:]) > 2).all()
    errors = np.array([error(18, steps) for steps in (8, 16, 32)])
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx(2, abs=0.3)


@pytest.fixture(scope="module")
def everything():
    changes = {"mesh.n": 18, "time.steps": 36}
    case = everything_unknown(sensitivities="exact").replace(changes)
    return case, normal_equations(case), normal_equations(case, coarse=((16,), (15,), (24,)))


def test_every_kind_of_unknown_and_of_side(everything):
    _, exact, coarse = everything
    assert 1e-3 < gap(coarse, exact) < 0.06
    assert relative(coarse[1], exact[1]) < 1e-6


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("way", ["columns", "rows", "products"])
def test_every_way_and_route_gives_one_coarse_matrix(way, route):
    coarse = (5,), (4,), (4,)
    expected = normal_equations(everything_unknown(), coarse=coarse)
    found = normal_equations(everything_unknown(jacobian=way, **ROUTES[route]), coarse=coarse)
    assert gap(found, expected) < 1e-5


@pytest.mark.parametrize("shape", ["plate", "cylinder"])
@pytest.mark.slow
def test_panels_unequal_steps_and_constants_that_move_them(shape):
    case = everything_moving(shape, sensitivities="exact").replace({"mesh.n": 8})
    with opened(case) as (_, fit):
        steps = tuple(-(-count // 3) for count in fit.equations[0].schedule.counts)
    exact, found = normal_equations(case), normal_equations(case, coarse=((6, 5), (5, 6), steps))
    assert gap(found, exact) < 0.03
    assert relative(found[1], exact[1]) < 1e-6


def test_unknowns_that_cancel_on_the_fine_grid_cancel_on_the_coarsest():
    """Scaling k, the capacity, h and the source together changes no temperature."""
    tables = turning_plate(12, 20, unknowns=["a", "b"])
    tables |= {"constants": {"a": 1.0, "b": 1.0}}
    tables["material"] |= {"k11": "0.2*a", "k22": "0.1*a*(1 + x)", "capacity": "b"}
    experiment = tables["experiment"]
    experiment["source"] += "*b"
    experiment["left"]["h"], experiment["top"]["h"] = "2*a", "b"
    matrix, _ = normal_equations(with_readings(tables, {}, 0.1), coarse=((3,), (3,), (3,)))
    smallest, largest = np.linalg.eigvalsh(matrix)
    assert abs(smallest) < 1e-12 * largest


@pytest.fixture(scope="module")
def plate():
    tables = turning_plate(18, 48)
    return with_readings(tables, TRUTH, 0.01, every=3)


@pytest.mark.slow
def test_auto_is_coarse_where_that_pays_and_gives_the_exact_posterior(plate):
    found, exact = both(plate.replace(BAYES), "auto")
    assert found.summary["route"]["sensitivities"].startswith("coarse")
    assert exact.summary["route"]["sensitivities"] == "exact"
    assert found.summary["counts"]["products"] > 0  # it has been checked
    assert_same_posterior(found, exact)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["columns", "products"])
def test_lm_takes_the_exact_steps_and_checks_each(plate, way):
    found, exact = both(plate.replace({"solver.jacobian": way, "inverse.degree": 10}))
    assert found.history["misfit"] == pytest.approx(exact.history["misfit"], rel=0.05)
    assert found.summary["counts"]["products"] >= found.summary["iterations"]
    assert relative(found.k11, exact.k11) < 0.01


@pytest.mark.parametrize("unknowns", [["k11", "k22"], ["a"]])
def test_auto_is_exact_for_a_small_plate_and_for_constants_alone(plate, unknowns):
    changes = {"constants": {"a": 0.2}, "material.k11": "a", "inverse.unknowns": unknowns}
    small = {"mesh.n": 11, "time.steps": 16, "inverse.degree": 3} if len(unknowns) > 1 else {}
    summary = parcpm.invert(plate.replace(changes | small | {"truth": None})).summary
    assert summary["route"]["sensitivities"] == "exact"


@pytest.mark.slow
def test_theta_constants_and_two_experiments():
    tables = turning_plate(13, 32, unknowns=["k11", "k22", "theta", "power"], theta_degree=3)
    tables["constants"] = {"power": 16.0}
    tables["experiment"]["source"] = tables["experiment"]["source"].replace("20*", "power*")
    truth = TRUTH | {"constants.power": 20, "material.theta": "0.3 + t*t"}
    other = tables["experiment"] | {"initial": "4*x*y", "sensors": lattice(5)}
    cases = [
        with_readings(each, truth, 0.02, 2, seed)
        for seed, each in enumerate([tables, tables | {"experiment": other}])
    ]
    experiments = [c._tables["experiment"] | {"name": f"e{n}"} for n, c in enumerate(cases)]
    found, exact = both(parcpm.Case(**tables | {"experiment": experiments}).replace(BAYES))
    assert_same_posterior(found, exact)
    assert found.theta.std == pytest.approx(exact.theta.std, rel=0.05)
    std = exact.summary["constants_std"]
    assert found.summary["constants_std"] == pytest.approx(std, rel=0.03)
    assert found.summary["constants"] == pytest.approx(
        exact.summary["constants"], abs=0.3 * std["power"]
    )


def coarse_sizes(result):
    words = result.summary["route"]["sensitivities"].replace(",", "").split()
    return int(words[2]), int(words[5])


@pytest.mark.slow
def test_steps_that_miss_the_heating_are_refined():
    found, exact = both(cycled_plate(method="bayes"))
    assert 30 < coarse_sizes(found)[1] < 144
    assert_same_posterior(found, exact)


@pytest.mark.slow
def test_a_grid_that_misses_a_strong_anisotropy_is_refined():
    tables = turning_plate(22, 24, method="bayes", degree=6)
    tables["material"]["k22"] = 0.005
    truth = {"material.k11": "0.3 + 0.1*x", "material.k22": "0.004*(1 + y)"}
    found, exact = both(with_readings(tables, truth, 0.02, 2).replace({"solver.verify": False}))
    assert coarse_sizes(found)[0] > 11**2
    assert_same_posterior(found, exact)


@pytest.mark.slow
def test_the_error_of_a_constant_is_checked_by_itself():
    case = cycled_plate().replace(
        {"constants": {"a": 0.3}, "material.k11": "a", "inverse.unknowns": ["a"], "truth": None}
    )
    found, exact = (each.summary for each in both(case))
    noise = exact["budget"]["a"]["noise"]  # the rest of the bar is the error of a uniform k11
    assert found["budget"]["a"]["noise"] == pytest.approx(noise, rel=0.03)
    assert found["constants"] == pytest.approx(exact["constants"], abs=0.01 * noise)


def test_a_rod():
    tables = {
        "mesh": {"shape": "rod", "n": 24},
        "time": {"end": 1, "steps": 60},
        "material": {"k": 0.2},
        "experiment": {
            "initial": 0,
            "left": {"type": "flux", "value": "sin(3*t)**2"},
            "sensors": [[x] for x in np.linspace(0.05, 0.95, 9)],
        },
    }
    plain = parcpm.Case(**tables)
    fine = plain.replace({"mesh.n": 36, "time.steps": 240, "material.k": "0.3 + x/9"})
    series = parcpm.forward(fine).experiments["main"].sensors
    noise = 0.003 * np.random.default_rng(0).normal(size=series.model[8::8].shape)
    tables["experiment"] |= {
        "readings": (series.t[8::8], series.model[8::8] + noise),
        "noise": 0.003,
    }
    found, exact = both(parcpm.Case(**tables, inverse={"unknowns": ["k"], "method": "bayes"}))
    assert coarse_sizes(found)[0] < 25
    assert_same_posterior(found, exact)
