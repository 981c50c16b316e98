"""Whole inversions. Readings never come from the mesh and step that invert them."""

import numpy as np
import pytest
from scipy.optimize import least_squares
from support.plates import TRUTH, lattice, relative, self_comm, turning_plate, with_readings

import parcpm


@pytest.fixture(scope="module")
def case():
    return with_readings(turning_plate(10, 20), TRUTH, 0.01)


def invert(case, **changes):
    return parcpm.invert(
        case.replace({key.replace("__", "."): value for key, value in changes.items()})
    )


def worst(result):
    return max(result.summary["errors"][key] for key in ("k11", "k22"))


@pytest.mark.parametrize("scaling", ["first", "second", "identity"])
def test_lm_stops_on_the_discrepancy(case, scaling):
    result = invert(case, inverse__scaling=scaling)
    summary, misfits = result.summary, result.history["misfit"]
    assert (summary["stop"], summary["succeeded"]) == ("discrepancy", True)
    assert 0.95 < misfits[-1] < 1.03
    assert (np.diff(misfits) < 0).all()
    assert summary["jacobians"] - 2 <= summary["iterations"] == len(misfits) - 1
    if scaling == "identity":  # it leaves the nodes that the readings hardly feel where they were
        assert worst(invert(case)) < worst(result) < result.history["error_k11"][0]
    else:
        assert worst(result) < 0.1


@pytest.mark.parametrize("method", ["lm", "bayes"])
@pytest.mark.parametrize(("first", "second"), [(5, 5), (0.2, 0.2), (5, 0.2)])
@pytest.mark.slow
def test_a_first_guess_five_times_off(case, method, first, second):
    result = invert(
        case, material__k11=0.35 * first, material__k22=0.12 * second, inverse__method=method
    )
    assert result.summary["succeeded"]
    assert worst(result) < 0.1


@pytest.mark.parametrize("method", ["lm", "bayes"])
def test_the_answer_does_not_depend_on_the_units(case, method):
    metre, second, kelvin, joule = 1e-3, 50.0, 1e4, 1e7
    k, capacity = joule / (second * metre * kelvin), joule / (metre**3 * kelvin)
    x, y, t = f"x/{metre}", f"y/{metre}", f"(t/{second})"
    readings = case._setup.experiments[0].readings
    spot = f"exp(-(({x} - 0.3 - 0.4*{t})**2 + ({y} - 0.5)**2)/0.1)"
    scaled = parcpm.Case(
        mesh={"n": 10, "size": [metre, metre]},
        time={"end": second, "steps": 20},
        material={"k11": 0.2 * k, "k22": 0.15 * k, "theta": f"0.2 + {t}", "capacity": capacity},
        experiment={
            "initial": 273 * kelvin,
            "source": f"{20 * joule / second / metre**3}*{t}*{spot}",
            "left": {"type": "robin", "h": 2 * k / metre, "value": f"{kelvin}*(273 + 5*{t}**2)"},
            "top": {"type": "robin", "h": 2 * k / metre, "value": f"{kelvin}*(273 - 4*{t}**2)"},
            "sensors": lattice(8, (metre, metre)),
            "readings": (readings.t * second, (readings.values + 273) * kelvin),
            "noise": 0.01 * kelvin,
        },
        inverse={"unknowns": ["k11", "k22"], "method": method},
    )
    found, expected = parcpm.invert(scaled), invert(case, inverse__method=method)
    assert relative(found.k11 / k, expected.k11) < 1e-7
    assert relative(found.k22 / k, expected.k22) < 1e-7


def test_an_unreachable_noise_level_is_admitted(case):
    summary = invert(case, experiment__noise=0.001).summary
    assert (summary["stop"], summary["succeeded"]) == ("stalled", False)
    assert "does not explain" in summary["reason"]
    summary = invert(case, inverse__max_iterations=1).summary
    assert (summary["stop"], summary["succeeded"], summary["iterations"]) == (
        "max_iterations",
        False,
        1,
    )


def test_products_take_the_same_steps(case):
    formed, products = invert(case), invert(case, solver__jacobian="products")
    assert products.summary["iterations"] == formed.summary["iterations"]
    assert relative(products.k11, formed.k11) < 1e-3
    assert products.history["eigenvalue_max"][1:] == pytest.approx(
        formed.history["eigenvalue_max"][1:], rel=0.02
    )
    # From products the smallest one is a lower bound, and of the right order.
    ratios = products.history["eigenvalue_min"][1:] / formed.history["eigenvalue_min"][1:]
    assert ((ratios > 0.1) & (ratios < 1.01)).all()


def test_slepc_finds_the_extreme_eigenvalues():
    comm = self_comm()
    from parcpm._inverse.algebra.spectrum import extremes

    second_differences = 2 * np.eye(80) - np.eye(80, k=1) - np.eye(80, k=-1)
    found = extremes(second_differences.dot, np.linalg.inv(second_differences).dot, 80, comm)
    assert (found.smallest, found.largest) == pytest.approx(
        2 - 2 * np.cos(np.array([1, 80]) * np.pi / 81), rel=1e-3
    )


def test_a_field_that_the_readings_do_not_feel_stays_at_its_first_guess():
    """Nothing varies in y, so the readings say nothing of k22."""
    tables = turning_plate(8, 10)
    tables["material"]["theta"] = 0
    tables["experiment"] = {
        key: tables["experiment"][key] for key in ("initial", "left", "sensors")
    }
    result = parcpm.invert(with_readings(tables, {"material.k11": 0.3}, 0.01))
    assert result.k22 == pytest.approx(0.15, rel=0.02)
    assert result.summary["succeeded"]
    assert result.summary["errors"]["k11"] < 0.05


@pytest.mark.parametrize("method", ["lm", "bayes"])
def test_a_finer_mesh_adds_no_unknowns(case, method):
    coarse, fine = (
        invert(case, mesh__n=n, inverse__degree=4, inverse__method=method) for n in (12, 24)
    )
    assert relative(fine.k11[::2, ::2], coarse.k11) < 5e-3
    assert worst(fine) < 0.1


def test_bayes_bands_hold_the_truth_and_beat_lm(case):
    result = invert(case, inverse__method="bayes")
    assert worst(result) < worst(invert(case))
    for name in ("k11", "k22"):
        value, truth, std = (getattr(result, name + end) for end in ("", "_truth", "_std"))
        assert np.mean(np.abs(value - truth) <= 1.96 * std) > 0.85
        assert np.median(std / value) < 0.05
    assert 5 < result.summary["effective_parameters"] < len(result.spectrum)
    assert result.summary["trusted"]


def test_bayes_with_twenty_sensors_knows_where_it_is_blind():
    tables = turning_plate(10, 20, method="bayes")
    tables["experiment"]["sensors"] = np.random.default_rng(4).random((20, 2)) * [0.5, 1]
    result = parcpm.invert(with_readings(tables, TRUTH, 0.01))
    assert result.summary["succeeded"]
    assert worst(result) < 0.15
    near, far = result.x < 0.4, result.x > 0.9
    assert result.k11_std[:, far].mean() > 2 * result.k11_std[:, near].mean()
    assert result.k11_support[:, far].mean() < result.k11_support[:, near].mean()


@pytest.mark.slow
def test_bars_widen_when_the_model_is_wrong(case):
    right = invert(case, inverse__method="bayes", inverse__degree=4)
    wrong = invert(case, inverse__method="bayes", inverse__degree=4, experiment__top__h=0.5)
    assert not wrong.summary["trusted"]
    assert np.median(wrong.k11_std / wrong.k11) > 2 * np.median(right.k11_std / right.k11)


@pytest.mark.parametrize("method", ["lm", "bayes"])
@pytest.mark.parametrize("guess", [0.7, 2.0])
@pytest.mark.slow
def test_theta_is_found_in_the_stated_convention(method, guess):
    """From 2.0 the iteration ends a quarter turn off, with k11 and k22 exchanged."""
    tables = turning_plate(10, 20, unknowns=["k11", "k22", "theta"], method=method)
    tables["material"]["theta"] = guess
    result = parcpm.invert(with_readings(tables, TRUTH | {"material.theta": "0.2 + t"}, 0.004))
    angle = result.theta
    assert result.summary["succeeded"]
    assert result.k11.mean() > result.k22.mean()
    assert np.degrees(np.abs(angle.value - 0.2 - angle.t)[angle.t >= 0.3]).max() < 2
    assert worst(result) < 0.1
    assert not angle.determined[0] and angle.determined[angle.t >= 0.5].all()


def constants_plate(unknowns, **constants):
    tables = turning_plate(12, 16, unknowns=unknowns)
    tables["constants"] = {
        "a": 2e-7,
        "b": 1e-7,
        "angle": 0.1,
        "power": 3e8,
        "h": 1.0,
        "share": 1.0,
    } | constants
    tables["material"] = {"k11": "1e6*a", "k22": "1e6*b", "theta": "angle"}
    tables["experiment"]["source"] = "1e-7*share*power*t*exp(-((x - 0.4)**2 + (y - 0.5)**2)/0.1)"
    tables["experiment"]["left"]["h"] = "h"
    return tables


CONSTANTS = {"a": 4e-7, "b": 0.8e-7, "angle": 0.6, "power": 2e8, "h": 2.5}
TRUE_CONSTANTS = {f"constants.{name}": value for name, value in CONSTANTS.items()}


@pytest.mark.slow
def test_constants_reach_scipys_minimum_and_its_standard_errors():
    case = with_readings(constants_plate(list(CONSTANTS)), TRUE_CONSTANTS, 0.02)
    case = case.replace({"solver.verify": False})
    summary, sizes = parcpm.invert(case).summary, np.array(list(CONSTANTS.values()))

    def residuals(ratios):
        trial = case.replace(dict(zip(TRUE_CONSTANTS, ratios * sizes, strict=True)))
        model = parcpm.forward(trial).experiments["main"].sensors.model[1:]
        return ((model - case._setup.experiments[0].readings.values) / 0.02).ravel()

    fit = least_squares(residuals, np.ones(5), diff_step=1e-5)
    errors = (
        sizes * np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac))) * max(1, summary["misfit"])
    )
    assert summary["stop"] == "converged"
    assert (np.abs(list(summary["constants"].values()) - fit.x * sizes) < 0.01 * errors).all()
    assert list(summary["constants_std"].values()) == pytest.approx(errors, rel=0.01)
    assert not summary["warnings"]


def test_a_bound_is_kept():
    tables = constants_plate(list(CONSTANTS))
    tables["inverse"]["bounds"] = {"h": [0.5, 2.0], "a": [1e-8, 1e-5]}
    summary = parcpm.invert(with_readings(tables, TRUE_CONSTANTS, 0.02)).summary
    assert (summary["stop"], summary["constants"]["h"]) == ("converged", 2.0)
    assert "h ends on a bound" in summary["warnings"][0]


@pytest.mark.parametrize("method", ["lm", "bayes"])
def test_a_pair_that_cannot_be_told_apart_is_named(method):
    tables = constants_plate([*CONSTANTS, "share"])
    summary = invert(with_readings(tables, TRUE_CONSTANTS, 0.02), inverse__method=method).summary
    (warning,) = summary["warnings"]
    assert "near-singular normal equations" in summary["route"]
    assert "cannot tell power and share apart" in warning
    assert summary["constants"]["power"] * summary["constants"]["share"] == pytest.approx(
        2e8, rel=0.01
    )
    assert summary["errors"]["a"] < 0.02


@pytest.mark.parametrize("guess", [(0.2, 0.2, 0.0), (0.3, 0.1, 2.0), (2.0, 0.02, -0.5)])
def test_two_conductivities_and_an_angle_keep_their_order(guess):
    tables = constants_plate(
        ["a", "b", "angle"], **dict(zip(("a", "b", "angle"), guess, strict=True))
    )
    tables["material"] |= {"k11": "a", "k22": "b"}
    truth = {"constants.a": 0.4, "constants.b": 0.08, "constants.angle": 0.6}
    found = parcpm.invert(with_readings(tables, truth, 0.02)).summary["constants"]
    assert list(found.values()) == pytest.approx([0.4, 0.08, 0.6], rel=0.01)


@pytest.mark.parametrize("method", ["lm", "bayes"])
def test_constants_together_with_fields(method):
    tables = constants_plate(["k11", "k22", "power", "h"])
    tables["material"] = turning_plate()["material"]
    truth = TRUTH | {"constants.power": 2e8, "constants.h": 2.5}
    result = invert(with_readings(tables, truth, 0.01), inverse__method=method)
    summary = result.summary
    assert summary["succeeded"]
    assert worst(result) < 0.1
    assert summary["errors"]["power"] < 0.01
    assert abs(summary["constants"]["h"] - 2.5) < 4 * summary["constants_std"]["h"] < 0.5
