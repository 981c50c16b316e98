"""`forward_map`: its predictions, and its derivatives against finite differences."""

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.special import erfc
from support.plates import (
    ALL_ERRORS,
    ROUTES,
    adjoint_gap,
    by_differences,
    every_function,
    everything_moving,
    everything_unknown,
    nudged,
    relative,
    three_experiments,
    turning_plate,
)

import parcpm


def filmed(**inverse):
    pictures = np.random.default_rng(1).normal(size=(7, 9, 11))
    pictures[:, 2:5, :4] = pictures[3, 7] = np.nan
    tables = turning_plate([4, 5], 5, **inverse)
    del tables["experiment"]["sensors"]
    tables["experiment"] |= {"frames": {"files": pictures, "rate": 7.0, "start": 0.05}, "noise": 2}
    return parcpm.Case(**tables)


def with_python_functions():
    """Constants in the material, in a load, in a side, and in the time of a switch."""
    rng, names = np.random.default_rng(3), ["slope", "power", "width", "off", "air"]
    return parcpm.Case(
        constants=dict(zip(names, [0.3, 5.0, 0.2, 0.31, 0.0], strict=True)),
        mesh={"n": 5},
        time={"end": 0.5, "steps": 5},
        material={"k": lambda x, slope: 0.4 + slope * x},
        experiment={
            "initial": 0,
            "source": lambda x, y, power, width: power * np.exp(-(x**2 + y**2) / width**2),
            "left": {"type": "flux", "value": lambda t, off: 1.0 * (t < off)},
            "top": {"type": "robin", "h": 2, "value": lambda t, air: air * t + 1},
            "sensors": rng.random((4, 2)),
            "readings": (np.linspace(0.1, 0.5, 5), rng.normal(size=(5, 4))),
            "noise": 0.1,
        },
        inverse={"unknowns": names},
    )


CASES = {
    "penalty": lambda: everything_unknown("penalty", 0),
    "damped": lambda: everything_unknown("penalty", 2),
    "substitution": lambda: everything_unknown("substitution", 0),
    "bayes": lambda: everything_unknown().replace({"inverse.method": "bayes"}),
    "moving": lambda: everything_moving("cylinder", 7),
    "experiments": lambda: three_experiments(degree=1),
    "film": lambda: filmed(degree=2),
    "cells": lambda: filmed(prior="sharp", cells=[3, 2]),
    "instruments": lambda: everything_unknown().replace({"experiment.uncertain": ALL_ERRORS}),
    "functions": lambda: every_function().replace({"inverse.method": "bayes"}),
    "functions on panels": lambda: every_function(breaks=True),
    "python": with_python_functions,
}


@pytest.mark.parametrize("name", CASES)
def test_the_jacobian_is_the_derivative_and_has_an_exact_transpose(name):
    with parcpm.forward_map(CASES[name]()) as model:
        point = nudged(model.start)
        jacobian, directions = (
            model.jacobian(point),
            np.random.default_rng(0).normal(size=(3, len(point))),
        )
        assert jacobian.shape == (len(model.readings), len(point))
        expected = by_differences(model, point, directions, 1e-4)
        assert relative(jacobian @ directions.T, expected.T) < 1e-6
        assert relative(jacobian @ directions[0], expected[0]) < 1e-6
        assert adjoint_gap(jacobian) < 1e-9


@pytest.mark.parametrize("route", ROUTES)
def test_the_transpose_is_exact_on_every_route(route):
    with parcpm.forward_map(everything_unknown(**ROUTES[route])) as model:
        assert adjoint_gap(model.jacobian(nudged(model.start))) < 1e-9


def test_the_taylor_remainder_falls_at_order_two():
    with parcpm.forward_map(everything_unknown()) as model:
        point, direction = (
            nudged(model.start),
            np.random.default_rng(7).normal(size=len(model.start)),
        )
        here, slope = model(point), model.jacobian(point) @ direction
        steps = 1e-3 / 2.0 ** np.arange(5)
        remainders = [
            np.linalg.norm(model(point + h * direction) - here - h * slope) for h in steps
        ]
    assert np.log2(np.divide(remainders[:-1], remainders[1:])) == pytest.approx(2, abs=0.02)


def test_predictions_follow_the_readings_order_and_a_closed_form():
    """A bath on a long rod, on a mesh and steps that are chosen for the noise."""
    t, x = np.linspace(5, 200, 40), np.array([0.005, 0.01, 0.03])
    exact = 20 + 40 * erfc(x / np.sqrt(4e-5 * t[:, None]))
    values, noise = exact.copy(), np.array([0.01, 0.02, 0.03])
    values[3, 1] = values[7] = np.nan
    case = parcpm.Case(
        constants={"k0": 30.0},
        mesh={"shape": "rod", "size": 0.4},
        time={"end": 200},
        material={"k": "k0", "capacity": 4e6},
        experiment={
            "initial": 20,
            "left": {"type": "dirichlet", "value": 60},
            "sensors": x.tolist(),
            "readings": (t, values),
            "noise": noise.tolist(),
        },
        inverse={"unknowns": ["k0"]},
    )
    with parcpm.forward_map(case) as model:
        read, truth = np.isfinite(values), model.start + np.log(40 / 30)
        assert np.array_equal(model.readings, exact[read])
        assert np.array_equal(model.noise, (noise * read)[read])
        assert model.unknowns(truth) == {"k0": pytest.approx(40)}
        assert np.linalg.norm((model(truth) - model.readings) / model.noise) < 1


def test_unknowns_are_given_in_the_cases_units():
    with parcpm.forward_map(everything_unknown()) as model:
        point = model.start.copy()
        point[model.slices["k11"]], point[model.slices["theta"]] = np.log(2), 0.1
    found = model.unknowns(point)
    assert found["k11"] == pytest.approx(2 * (0.5 + 0.1 * model.x) + 0 * model.y[:, None])
    assert found["theta"] == pytest.approx(0.4 + model.t)
    assert [found[name] for name in "abc"] == pytest.approx([1.1, 0.4, 2.0])


@pytest.mark.slow
def test_scipy_reaches_the_answer_of_invert():
    case = parcpm.example("heater")
    with parcpm.forward_map(case) as model:
        fit = least_squares(
            lambda p: (model(p) - model.readings) / model.noise,
            model.start,
            jac=lambda p: model.jacobian(p) @ np.eye(len(p)) / model.noise[:, None],
        )
    summary = parcpm.invert(case).summary
    for name, value in model.unknowns(fit.x).items():
        assert abs(value - summary["constants"][name]) < summary["constants_std"][name]


def test_parameters_without_a_meaning_give_infinite_predictions_and_no_jacobian():
    with parcpm.forward_map(everything_unknown()) as model:
        before = model(model.start)
        for name, value in (("e", -1.0), ("k11", 1e4)):  # a negative loss; an overflow
            point = model.start.copy()
            point[model.slices[name]] = value
            assert np.isposinf(model(point)).all()
            with pytest.raises(parcpm.InputError):
                model.jacobian(point)
        assert model.bounds[0][model.slices["e"]] == 0
        assert np.array_equal(model(model.start), before)


def test_a_jacobian_stays_that_of_its_point():
    with parcpm.forward_map(everything_unknown()) as model:
        point = model.start.copy()
        first, second = model.jacobian(point), model.jacobian(point)
        expected = first @ np.ones(len(point))
        point += 0.3
        assert relative(model(point), model(model.start)) > 0.01
        assert np.array_equal(second @ np.ones(len(point)), expected)


def test_wrong_uses_are_refused():
    with parcpm.forward_map(everything_unknown()) as model:
        jacobian = model.jacobian(model.start)
        for wrong in (model.start[1:], model.start * np.nan, "text", model.start * 1j):
            with pytest.raises(parcpm.InputError, match="finite numbers"):
                model(wrong)
        with pytest.raises(parcpm.InputError, match="finite entries"):
            jacobian @ (model.start * np.nan)
    for use in (model, jacobian.dot):
        with pytest.raises(parcpm.InputError, match="closed"):
            use(model.start)
    with (
        pytest.raises(parcpm.InputError, match="no readings"),
        parcpm.forward_map(parcpm.Case(**turning_plate())),
    ):
        pass
