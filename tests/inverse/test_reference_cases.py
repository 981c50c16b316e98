"""The accuracy that is promised on the reference cases, with their defaults."""

import numpy as np
import pytest
from support import REFERENCE_CASES

import parcpm


def invert(path, **changes):
    return parcpm.invert(parcpm.load(REFERENCE_CASES / path, changes))


BAYES = {"inverse.method": "bayes"}


def test_the_readings_of_orthotropic_are_the_published_solution_plus_noise():
    (experiment,) = parcpm.load(REFERENCE_CASES / "orthotropic/case.toml")._setup.experiments
    x, y, t = experiment.layout.x, experiment.layout.y, experiment.readings.t[:, None]
    exact = np.exp(-t) * (np.sin(np.pi * x) * np.sin(np.pi * y) + (np.pi + 1) * (x + y) + 1)
    noise = np.linalg.norm(experiment.readings.values - exact) / np.linalg.norm(exact)
    assert noise == pytest.approx(1e-3, rel=0.03)


def test_the_finite_element_readings_of_rotating_are_reproduced_to_their_noise():
    case = parcpm.load(REFERENCE_CASES / "rotating/case.toml")
    truth = {f"material.{key}": value for key, value in case._tables["truth"].items()}
    model = parcpm.forward(case.replace(truth)).experiments["main"].sensors.model[4::4]
    difference = model - case._setup.experiments[0].readings.values
    assert np.sqrt(np.mean(difference**2)) == pytest.approx(0.02, rel=0.03)


def test_orthotropic():
    summary = invert("orthotropic/case.toml").summary
    assert summary["stop"] == "discrepancy"
    assert max(summary["errors"].values()) <= 0.025
    errors = invert("orthotropic/case.toml", **BAYES).summary["errors"]
    assert errors["k11"] <= 0.0216 / 3
    assert errors["k22"] <= 0.0199 / 3


def test_rotating():
    by_lm, by_bayes = (invert("rotating/case.toml", **c).summary["errors"] for c in ({}, BAYES))
    assert max(by_lm.values()) <= 0.035
    assert max(by_bayes.values()) <= max(by_lm.values())


@pytest.mark.parametrize(
    ("name", "errors", "bands"),
    [
        ("rotating", (0.0255, 0.0129), (0.00672, 0.00150)),
        ("filmed", (0.0087, 0.0074), (0.00391, 0.00076)),
    ],
)
@pytest.mark.slow
def test_coarse_sensitivities_keep_the_errors_and_bands_of_the_first_release(name, errors, bands):
    result = invert(f"{name}/case.toml", **BAYES)
    summary = result.summary
    assert summary["trusted"] and summary["route"]["sensitivities"].startswith("coarse")
    assert summary["jacobians"] == summary["iterations"]  # the last one has served twice
    assert np.divide(list(summary["errors"].values()), errors).max() < 1.15
    assert (result.k11_std.mean(), result.k22_std.mean()) == pytest.approx(bands, rel=0.05)


@pytest.mark.slow
def test_rotating_with_its_angle_unknown():
    changes = {
        "material.theta": 0.0,
        "truth.theta": "pi*t/2",
        "inverse.unknowns": ["k11", "k22", "theta"],
    }
    result = invert("rotating/case.toml", **BAYES | changes)
    t = result.theta.t
    assert np.degrees(np.abs(result.theta.value - np.pi * t / 2)[t >= 0.15]).max() <= 1.5
    assert max(result.summary["errors"][name] for name in ("k11", "k22")) <= 0.07


@pytest.mark.slow
def test_milling_field(shared):
    result = invert(shared / "cases/milling/case.toml")
    assert result.k11.min() > 0
    assert result.summary["residual"] < 0.79
    assert not result.summary["succeeded"]


@pytest.mark.slow
def test_milling_constants(shared):
    summary = invert(shared / "cases/milling/constants.toml").summary
    assert summary["residual"] < 0.80
    # SciPy finds 76.8 with a source that is sampled at the nodes, which the mesh barely resolves.
    assert abs(summary["constants"]["k0"] - 76.8) < summary["constants_std"]["k0"] / 5
    assert not summary["trusted"]


def test_the_published_iteration_gives_its_authors_errors():
    """Their program gives 0.0216 and 0.0199 on these readings."""
    changes = {"inverse.method": "published", "mesh.closure": "substitution"}
    result = invert("orthotropic/case.toml", **changes)
    assert list(result.summary["errors"].values()) == pytest.approx([0.0216, 0.0199], rel=0.04)
    assert result.history["misfit"][-1] <= 1.1 < result.history["misfit"][-2]


@pytest.mark.slow
@pytest.mark.parametrize(("level", "published"), [(0.015, 0.038), (0.03, 0.053)])
def test_lm_beats_the_published_errors_at_high_noise(level, published):
    case = parcpm.load(REFERENCE_CASES / "orthotropic/case.toml")
    (experiment,) = case._setup.experiments
    x, y, t = experiment.layout.x, experiment.layout.y, experiment.readings.t
    exact = np.exp(-t[:, None]) * (
        np.sin(np.pi * x) * np.sin(np.pi * y) + (np.pi + 1) * (x + y) + 1
    )
    noise, errors = level * np.sqrt(np.mean(exact**2)), []
    for seed in range(8):
        values = exact + noise * np.random.default_rng(seed).standard_normal(exact.shape)
        drawn = case.replace({"experiment.readings": (t, values), "experiment.noise": noise})
        summary = parcpm.invert(drawn).summary
        assert summary["stop"] == "discrepancy"
        errors += summary["errors"].values()
    assert np.mean(errors) < published
