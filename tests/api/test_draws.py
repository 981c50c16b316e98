"""`Result.draw`, and the constants' correlation."""

import numpy as np
import pytest
from support.plates import TRUTH, turning_plate, with_readings

import parcpm

COUNT = 4000
CLOSE = 4 / (2 * COUNT) ** 0.5
"""Four standard errors of a sample's standard deviation, relative to it."""


def with_constants(changes=None):
    tables = turning_plate(8, 12, unknowns=["a", "b", "sink"])
    tables["constants"] = {"a": 0.2, "b": 0.15, "sink": -1.0, "c": 1.0}
    tables["material"] |= {"k11": "a", "k22": "b", "capacity": "c"}
    tables["experiment"]["source"] += " + sink"
    truth = {"constants.a": 0.3, "constants.b": 0.1, "constants.sink": -2.0}
    return with_readings(tables, truth, 0.1).replace(changes or {})


def correlation_of(result):
    rows = result.summary["constants_correlation"]
    return np.array([list(row.values()) for row in rows.values()])


def test_the_correlation_is_that_of_least_squares():
    case = with_constants({"solver.verify": False})
    result = parcpm.invert(case)
    with parcpm.forward_map(
        case.replace({f"constants.{n}": v for n, v in result.summary["constants"].items()})
    ) as model:
        rows = model.jacobian(model.start) @ np.eye(3)
    covariance = np.linalg.inv(rows.T @ rows)
    sizes = np.sqrt(np.diagonal(covariance))
    assert list(result.summary["constants_correlation"]) == ["a", "b", "sink"]
    assert correlation_of(result) == pytest.approx(covariance / sizes / sizes[:, None], abs=1e-4)


def test_constants_are_drawn_with_every_cause_in_the_budget(tmp_path):
    result = parcpm.invert(with_constants({"uncertain.c": 0.05}))
    summary, draws = result.summary, result.draw(COUNT, seed=1)
    assert summary["budget"]["a"]["c"] > summary["budget"]["a"]["noise"]
    for name, each in draws.items():
        std = summary["constants_std"][name]
        assert each.shape == (COUNT,) and each.std() == pytest.approx(std, rel=CLOSE)
        assert abs(each.mean() - summary["constants"][name]) < 2 * CLOSE * std
    assert np.corrcoef(list(draws.values())) == pytest.approx(correlation_of(result), abs=0.06)
    result.save(tmp_path, plot=False)
    again = parcpm.open_result(tmp_path).draw(COUNT, seed=1)
    assert all(np.array_equal(again[name], draws[name]) for name in ("a", "b", "sink"))
    assert not np.array_equal(result.draw(COUNT, seed=2)["a"], draws["a"])


@pytest.mark.parametrize(
    "inverse",
    [{"degree": 4}, {"degree": 16, "theta_degree": 2}, {"prior": "sharp", "cells": 4}],
    ids=["smooth", "more parameters than roots", "sharp"],
)
def test_functions_are_drawn_as_wide_as_their_bands(inverse, tmp_path):
    tables = turning_plate(inverse.get("degree", 4) + 2, 12, method="bayes", **inverse)
    tables["inverse"]["unknowns"].append("theta")
    parcpm.invert(with_readings(tables, TRUTH, 0.05)).save(tmp_path, plot=False)
    result = parcpm.open_result(tmp_path)
    draws = result.draw(COUNT, seed=0)
    assert list(draws) == ["k11", "k22", "theta"]
    for name in ("k11", "k22"):
        k, logarithms = getattr(result, name), np.log(draws[name])
        assert logarithms.shape == (COUNT, *k.shape)
        assert logarithms.std(axis=0) == pytest.approx(
            getattr(result, f"{name}_std") / k, rel=CLOSE
        )
        assert (
            np.abs(logarithms.mean(axis=0) - np.log(k)) < 2 * CLOSE * logarithms.std(axis=0)
        ).all()
    assert draws["theta"].std(axis=0) == pytest.approx(result.theta.std, rel=CLOSE)


@pytest.mark.slow
def test_drawn_fields_explain_the_readings_as_the_estimate_does():
    """Independent errors at the nodes would not: the readings fix their combinations closely."""
    tables = turning_plate(8, 12, method="bayes", degree=4) | {"solver": {"verify": False}}
    case = with_readings(tables, TRUTH, 0.05)
    result = parcpm.invert(case)
    draws, squares = result.draw(20, seed=0), []
    for k11, k22 in zip(draws["k11"], draws["k22"], strict=True):
        with parcpm.forward_map(case.replace({"material.k11": k11, "material.k22": k22})) as model:
            squares.append(np.sum(((model(model.start) - model.readings) / model.noise) ** 2))
    excess = np.mean(squares) - len(model.readings) * result.summary["misfit"] ** 2
    assert 0.5 < excess / result.summary["effective_parameters"] < 2


def test_a_constant_without_effect_is_not_a_number_and_correlated_with_nothing():
    changes = {"constants.idle": 1.0, "experiment.initial": "idle*(x > 7)"}
    result = parcpm.invert(
        with_constants(changes | {"inverse.unknowns": ["a", "idle", "b", "sink"]})
    )
    draws = result.draw(5, seed=0)
    assert np.isnan(draws["idle"]).all() and np.isfinite(draws["a"]).all()
    assert correlation_of(result)[1].tolist() == [0, 1, 0, 0]


def test_what_has_no_error_bars_is_not_drawn():
    case = with_readings(turning_plate(6, 6, degree=2), TRUTH, 0.1)
    with pytest.raises(parcpm.InputError, match="bayes"):
        parcpm.invert(case).draw(3)
    result = parcpm.forward(case)
    for arguments, words in (((3,), "simulation"), ((-1,), "count"), ((3, 0.5), "seed")):
        with pytest.raises(parcpm.InputError, match=words):
            result.draw(*arguments)
