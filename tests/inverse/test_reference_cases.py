"""The accuracy that is promised on the reference cases, with their defaults."""

import numpy as np
import pytest

import parcpm


@pytest.fixture
def invert(shared):
    return lambda name, **changes: parcpm.invert(parcpm.load(shared / "cases" / name, changes))


BAYES = {"inverse.method": "bayes"}


def test_orthotropic(invert):
    summary = invert("orthotropic/case.toml").summary
    assert summary["stop"] == "discrepancy"
    assert max(summary["errors"].values()) <= 0.025
    errors = invert("orthotropic/case.toml", **BAYES).summary["errors"]
    assert errors["k11"] <= 0.0216 / 3
    assert errors["k22"] <= 0.0199 / 3


def test_rotating(invert):
    by_lm, by_bayes = (invert("rotating/case.toml", **c).summary["errors"] for c in ({}, BAYES))
    assert max(by_lm.values()) <= 0.05
    assert all(by_bayes[name] <= by_lm[name] for name in by_lm)


def test_rotating_with_its_angle_unknown(invert):
    changes = {
        "material.theta": 0.0,
        "truth.theta": "pi*t/2",
        "inverse.unknowns": ["k11", "k22", "theta"],
    }
    result = invert("rotating/case.toml", **BAYES | changes)
    t = result.theta.t
    assert np.degrees(np.abs(result.theta.value - np.pi * t / 2)[t >= 0.15]).max() <= 1.5
    assert max(result.summary["errors"][name] for name in ("k11", "k22")) <= 0.07


def test_milling_field(invert):
    result = invert("milling/case.toml")
    assert result.k11.min() > 0
    assert result.summary["residual"] < 0.79
    assert not result.summary["succeeded"]


def test_milling_constants(invert):
    summary = invert("milling/constants.toml").summary
    assert summary["residual"] < 0.80
    assert summary["constants"]["k0"] == pytest.approx(76.8, abs=0.1)
    assert not summary["trusted"]
