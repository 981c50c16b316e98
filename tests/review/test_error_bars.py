"""Error bars against the scatter of many draws, and against generalised least squares."""

import numpy as np
import pytest
from scipy.linalg import toeplitz
from support.rigs import CAMERA_ERRORS, ROD_ERRORS, STATED, in_standard_errors, rigs, summary_of

import parcpm
from parcpm._output.outcome import findings

T = np.arange(5.0, 3601, 5)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def rod_jacobian():
    """[constant, sensor, time], from the cosine series."""

    def slope(name, value):
        low, high = (rigs.rod_rise(T, rigs.ROD_PLACES, **{name: f * value}) for f in (0.999, 1.001))
        return (high - low).T / (0.002 * value)

    return np.array([slope(*item) for item in rigs.ROD.items()])


def test_the_budget_is_that_of_a_dense_covariance():
    """With independent noise, and with all stated errors written into one matrix a sensor."""
    stated = ROD_ERRORS | {"gain": 0.01, "drift": 0.05}
    summary = summary_of(rigs.rod(3, **stated), {STATED: stated})
    rise, beside = (rigs.rod_rise(T, rigs.ROD_PLACES + dx).T for dx in (0, 1e-6))
    shapes = [1 + 0 * rise, (beside - rise) / 1e-6, rise, T / 3600 + 0 * rise]
    columns = np.array([shape * size for shape, size in zip(shapes, stated.values(), strict=True)])
    covariances = 0.01 * np.eye(len(T)) + np.einsum("kst,ksu->stu", columns, columns)
    jacobian = rod_jacobian()
    weighted = np.linalg.solve(covariances, jacobian.transpose(1, 2, 0))
    influence = weighted @ np.linalg.inv(np.einsum("qst,str->qr", jacobian, weighted))
    parts = np.linalg.norm(np.einsum("kst,stq->kqs", columns, influence), axis=2)
    expected = dict(zip(stated, parts, strict=True))
    expected["noise"] = 0.1 * np.linalg.norm(influence, axis=(0, 1))
    for number, name in enumerate(rigs.ROD):
        budget = summary["budget"][name]
        assert np.linalg.norm(list(budget.values())) == pytest.approx(
            summary["constants_std"][name]
        )
        assert budget.pop("model") == budget.pop("inputs") == 0
        assert budget.pop("correlation") == 0 < budget.pop("discretisation")
        assert budget == pytest.approx({c: v[number] for c, v in expected.items()}, rel=0.07)
    assert summary["trusted"]


@pytest.mark.slow
def test_lasting_noise_widens_the_bars_as_its_covariance_says():
    jacobian = rod_jacobian()
    influence = np.linalg.pinv(jacobian.reshape(3, -1)).reshape(6, len(T), 3)
    covariance = 0.01 * toeplitz(np.exp(-(T - T[0]) / 45))
    expected = np.sqrt(np.einsum("stq,stq->q", covariance @ influence, influence))
    runs = [summary_of(rigs.rod(seed, lasts=45)) for seed in range(100, 104)]
    found = np.mean([list(run["constants_std"].values()) for run in runs], axis=0)
    assert found == pytest.approx(expected, rel=0.15)
    assert all(run["trusted"] for run in runs)
    generous = summary_of(rigs.rod(100, lasts=45), {"experiment.noise": 0.2})["budget"]["k0"]
    assert generous["correlation"] > 3 * generous["noise"]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lm", "bayes"])
def test_a_real_rod_is_right_within_its_bars(method):
    changes = {STATED: ROD_ERRORS, "inverse.method": method}
    seeds = range(3) if method == "lm" else range(3, 6)
    runs = [summary_of(rigs.rod(seed, lasts=45, **ROD_ERRORS), changes) for seed in seeds]
    assert rms([run["errors"]["k0"] for run in runs]) < 0.009
    assert 0.5 < rms([in_standard_errors(run, rigs.ROD) for run in runs]) < 1.6
    assert all(run["trusted"] for run in runs)
    for seed, run in zip(seeds, runs, strict=True):
        drawn = np.random.default_rng(seed).standard_normal((2, 6)).T * [0.3, 0.001]
        for sensor, (offset, x) in zip(run["instrument"]["main"].values(), drawn, strict=True):
            assert abs(sensor["offset"] - offset) < 3.5 * sensor["offset_std"] < 0.2
            assert abs(sensor["x"] - x) < 3.5 * sensor["x_std"]
    assert any(line.startswith("    from correlation") for line in findings(runs[0]))


@pytest.mark.slow
def test_a_real_camera_is_right_within_its_bars(tmp_path):
    scores = []
    for seed in range(3):
        tables = rigs.plate(seed, lasts=0.4, blur=1, **CAMERA_ERRORS)
        result = parcpm.invert(parcpm.Case(**tables).replace({STATED: CAMERA_ERRORS}))
        scores.append(in_standard_errors(result.summary, rigs.PLATE))
        assert result.summary["trusted"]
    assert 0.5 < rms(scores) < 1.6
    assert result.summary["budget"]["power"]["gain"] == pytest.approx(0.02 * 4e6, rel=0.06)
    result.save(tmp_path)
    stored, rng = parcpm.open_result(tmp_path).experiments["main"], np.random.default_rng(seed)
    dx, dy, _ = 2e-4 * rng.standard_normal(3)
    camera = result.summary["instrument"]["main"]["camera"]
    assert abs(camera["x"] - dx) < 2e-5 > abs(camera["y"] - dy)
    assert rms(stored.instrument["offset"] - 0.1 * rng.standard_normal((30, 40))) < 0.025
    assert rms(stored.sensors.model - stored.sensors.readings) < 0.06


@pytest.mark.slow
def test_blocks_of_pixels_give_the_budget_of_the_pixels(monkeypatch):
    tables = rigs.plate(1, pixels=(100, 130), **CAMERA_ERRORS)
    changes = {STATED: CAMERA_ERRORS, "mesh.n": 18, "time.steps": 25, "inverse.max_iterations": 4}
    in_blocks = summary_of(tables, changes)["budget"]["along"]
    monkeypatch.setattr("parcpm._review.residuals.digest._BINS_A_DEGREE", 100)
    whole = summary_of(tables, changes)["budget"]["along"]
    assert whole != in_blocks == pytest.approx(whole, rel=0.1, abs=1e-3 * whole["noise"])


@pytest.mark.slow
def test_a_field_on_a_real_rod_is_within_its_bands():
    changes = {"material.k": 120, "inverse": {"method": "bayes", "unknowns": ["k", "loss", "flux"]}}
    case = parcpm.Case(**rigs.rod(1002, lasts=45, **ROD_ERRORS)).replace(changes)
    result, naive = (parcpm.invert(case.replace({STATED: e})) for e in (ROD_ERRORS, None))
    assert result.summary["trusted"] and not naive.summary["trusted"]
    assert (abs(result.k11 - 160) < 2.5 * result.k11_std).all()
    assert np.median(result.k11_std) < 0.05 * 160


@pytest.mark.slow
def test_two_per_cent_on_the_capacity_is_two_per_cent_on_what_only_shows_over_it():
    changes = {"constants.c": 2.43e6, "material.capacity": "c", "uncertain.c": 48600}
    for more in ({}, {"solver.verify": False}):
        summary = summary_of(rigs.rod(0), changes | more)
        for name, value in summary["constants"].items():
            assert summary["budget"][name]["c"] == pytest.approx(0.02 * value, rel=1e-3)
    changes |= {
        "material.k": 120,
        "inverse": {"method": "bayes", "unknowns": ["k", "loss", "flux"]},
    }
    result = parcpm.invert(parcpm.Case(**rigs.rod(0)).replace(changes))
    assert np.median(result.k11_std / result.k11) == pytest.approx(0.02, rel=0.05)


def test_an_uncertain_length_moves_mesh_and_sensors():
    """If all lengths scale together, k goes with their square and the flux with them."""
    places = {f"s{n}": [f"{x}*scale"] for n, x in enumerate(rigs.ROD_PLACES, 1)}
    changes = {"constants.scale": 1, "uncertain.scale": 0.01, "mesh.size": ["0.3*scale"]}
    budget = summary_of(rigs.rod(0), changes | {"experiment.sensors": places})["budget"]
    assert [each["scale"] for each in budget.values()] == pytest.approx([3.2, 0, 190], 0.01, 0.01)


def test_a_given_factor_of_k_cancels_in_k_itself():
    changes = {
        "constants.f": 1,
        "uncertain.f": 0.1,
        "material.k": "f*k0",
        "inverse.method": "bayes",
    }
    result = parcpm.invert(parcpm.Case(**rigs.rod(0)).replace(changes))
    assert result.summary["constants_std"]["k0"] == pytest.approx(16, rel=0.01)
    assert result.k11_std.max() < 0.2


def test_an_uncertain_unknown_has_a_prior():
    free = summary_of(rigs.rod(0))
    value, deviation = free["constants"]["loss"], free["budget"]["loss"]["noise"]
    changes = {"constants.loss": value + 4 * deviation, "uncertain.loss": deviation}
    held = summary_of(rigs.rod(0), changes)
    assert (held["constants"]["loss"] - value) / deviation == pytest.approx(2, abs=0.3)
    for cause in ("loss", "noise"):
        assert held["budget"]["loss"][cause] == pytest.approx(deviation / 2, rel=0.05)


def test_a_prior_alone_tells_capacity_from_conductivity():
    changes = {"constants.c": 2.43e6, "material.capacity": "c", "uncertain.c": 48600}
    summary = summary_of(rigs.rod(0), changes | {"inverse.unknowns": [*rigs.ROD, "c"]})
    assert summary["budget"]["k0"]["c"] == pytest.approx(3.2, rel=0.02)


def test_a_noise_that_was_left_out_is_that_of_the_smoothed_readings():
    from scipy.ndimage import gaussian_filter1d

    tables = rigs.rod(0)
    noise = gaussian_filter1d(np.random.default_rng(0).normal(size=(720, 6)), 2, axis=0)
    values = 21 + rigs.rod_rise(T, rigs.ROD_PLACES) + 0.1 * noise / noise.std()
    summary = summary_of(tables, {"experiment.noise": None, "experiment.readings": (T, values)})
    assert summary["noise"]["main"] == pytest.approx(0.1, rel=0.05) and summary["trusted"]


def test_a_sensor_on_an_insulated_end_is_found_inside():
    tables = rigs.rod(0)
    values = tables["experiment"]["readings"][1]
    values[:, 5] += np.subtract(*rigs.rod_rise(T, np.array([0.27, 0.29])).T)
    changes = {"experiment.sensors.s6": [0.3], STATED: {"position": {"s6": 0.02, "default": 0}}}
    summary = summary_of(tables, changes)
    assert summary["instrument"]["main"]["s6"]["x"] == pytest.approx(-0.03, abs=0.002)


@pytest.mark.slow
@pytest.mark.parametrize("move", [0.4, 1.0, 2.5])
def test_a_sensor_at_a_peak_reads_less_whichever_way_it_is_misplaced(move):
    """Its stated place is the spot's centre, where no slope shows that it is out of place."""
    t, tables = np.arange(1, 101) / 10, rigs.plate(0)
    places = np.array([[0.019, 0.016], [0.025, 0.017], [0.012, 0.015], [0.02, 0.012]])
    true = places - np.outer([move, 0, 0, 0], [0, 4e-4])
    values = np.einsum("tss->ts", rigs.plate_rise(t, *true.T))
    values = 295 + values + 0.005 * np.random.default_rng(0).normal(size=values.shape)
    del tables["experiment"]["frames"]
    tables["experiment"] |= {"sensors": places, "readings": (t, values), "noise": 0.005}
    summary = summary_of(tables, {STATED: {"position": {"s1": 4e-4, "default": 0}}})
    assert summary["trusted"] and np.abs(in_standard_errors(summary, rigs.PLATE)).max() < 3
