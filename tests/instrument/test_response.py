"""Lags, spots, windows and a camera on a cylinder's end, against closed forms."""

import numpy as np
import pytest
from scipy.signal import lsim
from scipy.special import j0, j1
from support import REFERENCE_CASES
from support.closed_forms import angstrom
from support.discs import HEIGHT, WAVES, disc_tables, filmed_disc, flashed_disc
from support.plates import (
    adjoint_gap,
    by_differences,
    every_instrument,
    normal_equations,
    nudged,
    relative,
    replay_always,
)
from support.rigs import in_standard_errors, rigs

import parcpm


def mode(shape="rod", size=(1.0,), initial="cos(pi*x)", n=16, steps=100, **experiment):
    return parcpm.Case(
        mesh={"shape": shape, "size": list(size), "n": n},
        time={"end": 1.0, "steps": steps},
        material={"k": 0.1},
        experiment={"initial": initial} | experiment,
    )


def read(case):
    return parcpm.forward(case).experiments["main"].sensors


def test_a_lag_follows_its_equation_to_second_order():
    lags, rate, errors = np.array([0, 0.004, 0.3, 50]), 0.1 * np.pi**2, []
    for steps in (40, 80):
        series = read(mode(sensors=[0.0] * 4, lag=lags.tolist(), steps=steps))
        t = series.t[1:, None]
        exact = np.exp(-rate * t) - rate * lags * np.exp(-t / (lags + 1e-12))
        errors.append(np.abs(series.model[1:] - exact / (1 - rate * lags)).max(axis=0))
    assert errors[1].max() < 3e-5
    assert (errors[0] / errors[1])[[0, 2, 3]] == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize(
    ("shape", "size", "initial", "sensor", "centre", "wave"),
    [
        ("rod", [1], "cos(pi*x)", [0.35], np.cos(0.35 * np.pi), np.pi),
        ("plate", [1, 2], "cos(pi*x)*cos(pi*y)", [0.3, 1], -np.cos(0.3 * np.pi), 2**0.5 * np.pi),
        ("plate", [1, 2], "cos(pi*x)*cos(pi*y)", [0, 0], 1, 2**0.5 * np.pi),
        ("cylinder", [1, 1], "cos(pi*y)", [1, 0.3], np.cos(0.3 * np.pi), np.pi),
        ("block", [1, 1, 1], "cos(pi*x)*cos(pi*z)", [0.3, 0.5, 1], -np.cos(0.3 * np.pi), np.pi),
        (
            "block",
            [1, 1, 1],
            "cos(pi*x)*cos(pi*z)",
            [0.3, 0, 1 / 3],
            np.cos(0.3 * np.pi) / 2,
            4.443,
        ),
    ],
)
def test_a_spot_damps_a_wave_by_a_bessel_function(shape, size, initial, sensor, centre, wave):
    """That holds in a corner too, where the wave is even about both sides."""
    case = mode(shape, size, initial, 10, 1, sensors=[sensor], spot=0.25)
    if shape == "plate":
        case = case.replace({"mesh.breaks": {"x": [0.2, 0.4], "y": [0.1, 0.9, 1.2]}})
    exact = centre * 2 * j1(0.25 * wave) / (0.25 * wave)
    assert read(case).model[0, 0] == pytest.approx(exact, abs=1e-5)


def test_spots_on_a_flashed_disc():
    places, radii = np.array([0, 0.2, 0.6, 0.3]), np.array([0.5, 0.4, 0.3, 0])
    tables = disc_tables(sensors=[[r, HEIGHT] for r in places], spot=radii.tolist(), lag=0.02)
    series = read(parcpm.Case(**tables))
    widths = np.outer(WAVES, radii) + 1e-12
    exact = 0.6 * flashed_disc(series.t[::9], 0.4, 0.02)
    exact = exact @ (j0(np.outer(WAVES, places)) * 2 * j1(widths) / widths)
    assert np.abs(series.model[::9] - exact).max() < 2e-4 * exact.max()


@pytest.mark.parametrize("shape", ["plate", "cylinder"])
def test_derivatives_and_their_transpose(shape):
    with parcpm.forward_map(every_instrument(shape)) as model:
        jacobian, units = model.jacobian(point := nudged(model.start)), np.eye(len(model.start))
        expected = by_differences(model, point, units, 1e-3)
        assert max(map(relative, (jacobian @ units).T, expected)) < 1e-5
        assert adjoint_gap(jacobian) < 1e-9


def test_a_replayed_run_lags_alike(monkeypatch):
    expected = normal_equations(every_instrument())
    replay_always(monkeypatch)
    assert max(map(relative, normal_equations(every_instrument()), expected)) < 1e-6


def test_a_camera_on_a_cylinders_end(tmp_path):
    result = parcpm.invert(filmed_disc())
    assert result.summary["trusted"] and result.experiments["main"].face == "top"
    assert np.abs(in_standard_errors(result.summary, {"k0": 0.7, "energy": 1})).max() < 3
    assert result.summary["constants"]["k0"] == pytest.approx(0.7, rel=2e-3)
    result.save(tmp_path)
    assert (tmp_path / "report.png").exists()


def test_such_a_film_can_be_simulated(tmp_path):
    frames = {"shape": [9, 9], "count": 10, "face": "top", "extent": [-1.1, 1, -1, 1.1]}
    tables = disc_tables(frames=frames | {"centre": [0, 0]}, noise=1e-3)
    case = parcpm.synth(parcpm.Case(**tables, truth={"k0": 0.7}), tmp_path)
    x, y = -1.1 + (np.arange(9) + 0.5) * 2.1 / 9, 1.1 - (np.arange(9) + 0.5) * 2.1 / 9
    film, r = np.load(tmp_path / "frames.npy"), np.hypot(x, y[:, None])
    exact = 0.6 * flashed_disc([0.1], 0.7)[0] @ j0(np.outer(WAVES, r[r <= 1]))
    assert np.abs(film[1, r <= 1] - exact).max() < 4e-3 and np.isnan(film[:, r > 1]).all()
    assert parcpm.invert(case).summary["constants"]["k0"] == pytest.approx(0.7, rel=0.01)


def test_a_film_of_a_cylinder_without_a_face_is_warned_of():
    case = parcpm.Case(**disc_tables(frames={"shape": [4, 8], "count": 3}))
    case = case.replace({"mesh.n": 8, "time.steps": 4, "solver.verify": False})
    assert 'set face = "top"' in parcpm.forward(case).summary["warnings"][0]


def test_a_window_leaves_out_the_rest_before_the_noise_is_estimated():
    tables = rigs.rod(0)
    t, values = tables["experiment"]["readings"]
    values[t < 300] += np.random.default_rng(0).normal(9, 3, values[t < 300].shape)
    changes = {"experiment.window": [300, 3000], "experiment.noise": None}
    result = parcpm.invert(parcpm.Case(**tables).replace(changes))
    assert result.experiments["main"].sensors.t[[0, -1]].tolist() == [300, 3000]
    assert result.summary["noise"]["main"] == pytest.approx(tables["experiment"]["noise"], rel=0.05)
    assert result.summary["trusted"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"experiment.lag": -1}, "experiment.lag: is -1"),
        ({"experiment.lag": "t"}, "may not depend on t"),
        ({"experiment.lag": [1, 2]}, "2 values for 1 sensor"),
        ({"experiment.lag": {"s2": 1}}, "no sensor is named"),
        ({"experiment.spot": True}, "finite number"),
        ({"experiment.spot": 0.1, "experiment.sensors": [[0, 0.2]]}, "inside the cylinder"),
        ({"experiment.window": [2, 1]}, "lower end"),
        ({"experiment.window": [1, 2]}, "window: holds no reading"),
        ({"experiment.frames": {"face": "right"}}, '"top" or the "bottom"'),
        ({"experiment.frames": {"face": "top", "extent": [0, 2, 0, 2]}}, "centre: missing"),
        ({"experiment.frames": {"face": "top", "centre": [0, 0]}}, "needs an extent"),
        ({"experiment.frames": {"centre": [0, 0]}}, "centre: is for a cylinder's face"),
        ({"experiment.frames": {"extent": [0, 1]}}, "should hold 4 values"),
        ({"experiment.frames": {"shape": [3, 3]}, "experiment.spot": 1}, "spot: is for sensors"),
        ({"inverse.outliers": "ignore"}, "'drop' or 'keep'"),
    ],
)
def test_refusals(changes, words):
    sensors = None if "experiment.frames" in changes else [[0, HEIGHT]]
    with pytest.raises(parcpm.InputError, match=words):
        parcpm.Case(**disc_tables()).replace({"experiment.sensors": sensors} | changes)


def lagged(t, values, lags):
    pairs = zip(values.T, lags, strict=True)
    return np.transpose([v[0] + lsim(([1], [lag, 1]), v - v[0], t)[1] for v, lag in pairs])


@pytest.mark.slow
def test_each_sensors_lag_is_fitted_within_its_stated_deviation():
    places, lags, t = (
        np.array([0.1, 0.3, 0.5, 0.7]),
        [0.02, 0.05, 0.035, 0.06],
        np.arange(4001) / 1e3,
    )
    wave = (1.0, 0.5, 1.0, 2.0, 1.0)
    values = lagged(t, angstrom(places, t, *wave), lags)[::10]
    values += np.random.default_rng(0).normal(0, 1e-3, values.shape)
    case = parcpm.Case(
        constants={"k0": 0.3},
        mesh={"shape": "rod"},
        time={"end": 4.0},
        material={"k": "k0"},
        experiment={
            "initial": lambda x: angstrom(x.ravel(), 0.0, *wave),
            "left": {"type": "flux", "value": "sin(2*pi*t)"},
            "loss": {"h": 2.0},
            "sensors": places.tolist(),
            "readings": (t[::10], values),
            "noise": 1e-3,
            "lag": 0.04,
        },
        inverse={"unknowns": ["k0"]},
    )
    assert not parcpm.invert(case).summary["trusted"]
    summary = parcpm.invert(case.replace({"experiment.uncertain.lag": 0.02})).summary
    found = np.array([[e["lag"], e["lag_std"]] for e in summary["instrument"]["main"].values()])
    assert summary["trusted"] and abs(in_standard_errors(summary, {"k0": 0.5})[0]) < 3
    assert (np.abs(0.04 + found[:, 0] - lags) < 3.5 * found[:, 1]).all() and found[
        :, 1
    ].max() < 2e-3


@pytest.mark.parametrize("guess", [0.0, 30.0])
def test_the_reference_rod_with_sluggish_sensors(guess):
    summary = parcpm.invert(
        parcpm.load(REFERENCE_CASES / "sluggish" / "case.toml", {"constants.tau": guess})
    ).summary
    assert summary["trusted"] and max(summary["errors"].values()) < 5e-3


@pytest.mark.slow
def test_the_reference_detector():
    summary = parcpm.invert(parcpm.load(REFERENCE_CASES / "detector" / "case.toml")).summary
    assert summary["trusted"] and summary["errors"]["k0"] < 5e-3
    assert sorted(each["t"] for each in summary["outliers"]) == [0.0455, 0.206, 0.452]
