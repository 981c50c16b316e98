"""Inversions whose trajectories are kept at some steps only, against those that keep all."""

import numpy as np
import pytest
from support.plates import (
    ALL_ERRORS,
    ROUTES,
    TRUTH,
    everything_moving,
    everything_unknown,
    normal_equations,
    opened,
    relative,
    replay_always,
    turning_plate,
    with_readings,
)

import parcpm


@pytest.mark.parametrize("route", ROUTES)
def test_any_stages_come_back_in_any_order(monkeypatch, route):
    case = everything_moving(steps=64, **ROUTES[route]).replace({"time.startup": 2})
    with opened(case) as (_, fit):
        (whole,) = fit.trajectories
    replay_always(monkeypatch)
    with opened(case) as (_, fit):
        (replayed,) = fit.trajectories
    assert len(replayed.kept.u) < len(whole) / 3 and replayed.shape == whole.shape
    some = np.random.default_rng(0).permutation(len(whole))[:12]
    for stages in (some, slice(None, None, -1), slice(3, 99), 0, len(whole) - 1):
        assert relative(replayed[stages], whole[stages]) < 1e-9


@pytest.mark.parametrize("way", ["columns", "rows", "products"])
def test_normal_equations(monkeypatch, way):
    changes = {"time.steps": 20, "experiment.uncertain": ALL_ERRORS, "inverse.degree": 0}
    case = everything_unknown(sensors=3, jacobian=way).replace(changes)
    expected = normal_equations(case)
    replay_always(monkeypatch)
    assert max(map(relative, normal_equations(case), expected)) < 1e-7


@pytest.mark.slow
def test_a_run_too_long_for_the_memory_gives_the_same_answer(monkeypatch):
    tables = turning_plate(24, 300, unknowns=["a"]) | {"constants": {"a": 0.25}}
    tables["material"] |= {"k11": "a", "theta": 0.5}
    tables["experiment"]["sensors"] = [(0.3, 0.5), (0.6, 0.6)]
    case = with_readings(tables, {"material.k11": 0.3}, 0.01, every=10)
    whole = parcpm.invert(case)
    from parcpm._march.budget import PROCESS

    trajectory = whole.experiments["main"].u
    monkeypatch.setattr("parcpm._parallel.job.available", lambda _: PROCESS + 3 * trajectory.nbytes)
    replayed = parcpm.invert(case)
    assert "replayed" in replayed.summary["route"]["temperatures"]
    for key in ("constants", "constants_std"):
        assert replayed.summary[key] == pytest.approx(whole.summary[key], rel=1e-6)
    assert replayed.summary["warnings"] == whole.summary["warnings"]
    kept = replayed.experiments["main"]
    assert np.rint(300 * kept.t).tolist() == [*range(0, 300, 12), *range(295, 301)]
    assert relative(kept.u, trajectory[np.searchsorted(whole.experiments["main"].t, kept.t)]) < 1e-7
    assert relative(kept.sensors.model, whole.experiments["main"].sensors.model) < 1e-7


@pytest.mark.slow
def test_fields_and_theta_are_reported_at_every_step(monkeypatch, tmp_path):
    tables = turning_plate(8, 20, unknowns=["k11", "k22", "theta"], method="bayes", degree=3)
    case = with_readings(tables, TRUTH, 0.02)
    whole = parcpm.invert(case)
    replay_always(monkeypatch)
    parcpm.invert(case).save(tmp_path)
    replayed = parcpm.open_result(tmp_path)
    assert relative(replayed.k11_std, whole.k11_std) < 1e-6
    assert relative(replayed.theta.value, whole.theta.value) < 1e-6
    assert (tmp_path / "report.png").exists()
