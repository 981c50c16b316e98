"""Outliers are left out and listed, and the answer is that of the other readings."""

import numpy as np
import pytest
from support import REFERENCE_CASES
from support.discs import HEIGHT, disc_tables, filmed_disc, flashed_disc
from support.plates import TRUTH, relative, turning_plate, with_readings
from support.rigs import causes, rigs, summary_of

import parcpm


def spiked(case, times, sensors, sizes):
    """The case with spikes of so many times the noise, and with gaps in their place."""
    experiment = case._setup.experiments[0]
    spiky, gappy = np.array([experiment.readings.values] * 2)
    spiky[times, sensors] += np.multiply(sizes, experiment.noise)
    gappy[times, sensors] = np.nan
    t = experiment.readings.t
    return [case.replace({"experiment.readings": (t, each)}) for each in (spiky, gappy)]


@pytest.mark.parametrize("size", [10, 500])
def test_spikes_count_as_gaps(size):
    cases = spiked(parcpm.Case(**rigs.rod(0)), [99, 300, 301], [2, 4, 4], [1.5 * size, size, -size])
    found, expected = map(parcpm.invert, cases)
    summary, series = found.summary, found.experiments["main"].sensors
    assert summary["trusted"] and expected.summary["outliers"] == []
    for name, value in expected.summary["constants"].items():
        assert abs(summary["constants"][name] - value) < 0.3 * summary["constants_std"][name]
    assert summary["misfit"] == pytest.approx(expected.summary["misfit"], rel=0.01)
    worst, noise = summary["outliers"][0], summary["noise"]["main"]
    assert (len(summary["outliers"]), worst["sensor"], worst["t"]) == (3, "s3", series.t[99])
    assert worst["residual"] == pytest.approx(1.5 * size * noise, abs=4 * noise)
    assert worst["reading"] - worst["residual"] == pytest.approx(series.model[99, 2])
    assert np.isnan(series.readings).sum() == 3 and "3 outliers" in summary["notes"][-1]


def test_one_that_bends_the_fit_around_it():
    t = np.arange(5, 401) / 800
    values = flashed_disc(t, 0.8).sum(axis=1) + np.random.default_rng(0).normal(0, 0.001, len(t))
    values[[32, 222, 223]] += [-0.23, 0.14, -0.17]
    tables = disc_tables(sensors=[[0, HEIGHT]], readings=(t, values[:, None]), noise=0.001)
    summary = summary_of(tables)
    assert summary["trusted"] and len(summary["outliers"]) == 3


def test_too_many_are_not_trusted():
    times = np.arange(5, 700, 9)
    summary = parcpm.invert(spiked(parcpm.Case(**rigs.rod(0)), times, times % 5, 40)[0]).summary
    assert causes(summary) == ["outliers"] and not summary["trusted"]
    assert len(summary["outliers"]) == len(times)


@pytest.mark.parametrize("method", ["lm", "bayes"])
@pytest.mark.slow
def test_a_field_keeps_no_trace_of_them(method):
    case = with_readings(turning_plate(10, 32, method=method, degree=4), TRUTH, 0.01)
    found, expected = map(parcpm.invert, spiked(case, [9, 20], [7, 30], [300, -40]))
    assert len(found.summary["outliers"]) == 2 and found.summary["succeeded"]
    assert relative(found.k11, expected.k11) < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("size", [20, 50, 1000])
def test_a_history_does_not_absorb_one(size):
    cases = spiked(parcpm.load(REFERENCE_CASES / "history" / "case.toml"), [150], [0], [size])
    found, expected = map(parcpm.invert, cases)
    assert len(found.summary["outliers"]) == 1 and found.summary["trusted"]
    assert found.summary["errors"]["flux"] < 1.1 * expected.summary["errors"]["flux"]


def test_a_brief_pulse_that_the_model_has_is_kept():
    """The heater and the cooler act for a second each, which no neighbouring reading shows."""
    t = np.arange(1.0, 101)
    values = 1.0 * (t == 50) + np.random.default_rng(0).normal(0, 0.01, 100)
    case = parcpm.Case(
        constants={"q": 0.3, "start": 0.1},
        mesh={"shape": "rod"},
        time={"end": 100.0},
        material={"k": 1.0},
        experiment={
            "initial": "start",
            "source": "q*((49 < t < 50) - (50 < t < 51))",
            "sensors": [0.5],
            "readings": (t, values[:, None]),
            "noise": 0.01,
        },
        inverse={"unknowns": ["q", "start"]},
    )
    summary = parcpm.invert(case).summary
    assert summary["outliers"] == [] and summary["constants"]["q"] == pytest.approx(1, abs=0.03)


def test_those_of_a_film():
    summary = parcpm.invert(filmed_disc(spikes=True)).summary
    listed = {(each["sensor"], round(each["t"], 9)) for each in summary["outliers"]}
    assert summary["trusted"] and listed == {("row 8, column 9", 0.1), ("row 5, column 12", 0.42)}


def test_a_restart_remembers_them(tmp_path):
    case = spiked(parcpm.Case(**rigs.rod(0)), [99], [2], [80])[0]
    whole = parcpm.invert(case, checkpoint=tmp_path).summary
    again = parcpm.invert(case, checkpoint=tmp_path, resume=True).summary
    assert again["outliers"] == [pytest.approx(*whole["outliers"])]
    assert again["iterations"] == whole["iterations"]
