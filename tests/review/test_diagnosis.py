"""Each fault is put into readings from a cosine series, and must be named with its size."""

import re

import numpy as np
import pytest
from support import REFERENCE_CASES
from support.rigs import CAMERA_ERRORS, ROD_ERRORS, STATED, causes, rigs, summary_of

import parcpm
from parcpm._output.outcome import verdict

GENEROUS = {"experiment.noise": 0.6}


def first_number(summary):
    return float(re.search(r"[-+]?\d*\.?\d+(e[-+]\d+)?", summary["diagnosis"][0]["advice"])[0])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_clean_readings_have_no_diagnosis_and_keep_their_bars(seed):
    for tables in (rigs.rod(seed), rigs.plate(seed)):
        summary = summary_of(tables)
        assert summary["diagnosis"] == [] and summary["trusted"]
        assert all(budget["correlation"] == 0 for budget in summary["budget"].values())


@pytest.mark.parametrize("seed", range(2))
def test_offsets_are_named_under_a_generous_noise(seed):
    summary = summary_of(rigs.rod(seed, lasts=45, **ROD_ERRORS), GENEROUS)
    assert summary["succeeded"] and not summary["trusted"] and causes(summary)[0] == "offset"
    assert summary["diagnosis"][0]["share"] > 0.5
    assert "experiment.uncertain" in verdict(summary)[2]


@pytest.mark.parametrize(
    ("fault", "cause", "size"),
    [
        ({"gain": 0.03}, "gain", None),
        ({"position": 0.004}, "position", None),
        ({"drift": 0.3}, "drift", None),
        ({"late": 8}, "clock", 8),
        ({"start": 1.0}, "initial", 1),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faults_of_a_rod(fault, cause, size):
    summary = summary_of(rigs.rod(1, lasts=20, **fault), GENEROUS)
    assert causes(summary) == [cause] and not summary["trusted"]
    assert size is None or first_number(summary) == pytest.approx(size, rel=0.2)


def test_the_advice_on_a_clock_mends_it():
    tables = rigs.rod(1, late=8)
    move = float(re.search(r"start by (\S+),", summary_of(tables)["diagnosis"][0]["advice"])[1])
    t, values = tables["experiment"]["readings"]
    assert summary_of(tables, {"experiment.readings": (t[2:] + move, values[2:])})["misfit"] < 1.05


def test_a_missing_loss():
    changes = {"experiment.loss": None, "inverse.unknowns": ["k0", "flux"]}
    summary = summary_of(rigs.rod(0, loss=400), changes)
    assert causes(summary) == ["loss"] and first_number(summary) == pytest.approx(400, rel=0.1)


def test_one_misplaced_sensor_is_named():
    summary = summary_of(rigs.rod(0), {"experiment.sensors.s3": [0.11]})
    assert causes(summary) == ["position"]
    size = re.search(r"sensor s3 .* by about (\S+)\. ", summary["diagnosis"][0]["advice"])[1]
    assert float(size) == pytest.approx(0.01, rel=0.1)


def test_swapped_sensors():
    changes = {"experiment.sensors.s2": [0.24], "experiment.sensors.s5": [0.06]}
    summary = summary_of(rigs.rod(0, offset=0.3), changes | {STATED: {"offset": 0.3}})
    assert causes(summary) == ["swap"] and "s2 and s5" in summary["diagnosis"][0]["advice"]


@pytest.mark.parametrize("size", [1.0, 50.0])
def test_outliers_that_are_kept(size):
    tables = rigs.rod(0)
    tables["experiment"]["readings"][1][[99, 300, 301], [2, 4, 4]] += [1.5 * size, size, -size]
    summary = summary_of(tables, {"inverse.outliers": "keep"})
    assert causes(summary) == ["outliers"] and not summary["trusted"]
    assert re.match("3 single.*worst: s3 at t = 500", summary["diagnosis"][0]["advice"])


@pytest.mark.parametrize("cause", ["offset", "position", "flicker"])
@pytest.mark.slow
def test_faults_of_a_camera(cause):
    summary = summary_of(rigs.plate(0, **{cause: CAMERA_ERRORS[cause]}), GENEROUS)
    assert causes(summary) == [cause] and not summary["trusted"]


@pytest.mark.slow
def test_the_fixed_pattern_of_a_large_film_has_its_own_size():
    summary = summary_of(rigs.plate(0, offset=0.1, pixels=(240, 320)))
    assert causes(summary) == ["offset"] and first_number(summary) == pytest.approx(0.1, rel=0.05)
    assert summary["diagnosis"][0]["share"] == pytest.approx(0.8, abs=0.02)


def test_blurred_noise_is_no_flicker():
    summary = summary_of(rigs.plate(0, blur=2))
    assert summary["trusted"]
    budget = summary["budget"]["along"]
    assert np.hypot(budget["noise"], budget["correlation"]) / budget["noise"] == pytest.approx(
        3, 0.3
    )


def test_a_wrong_source_is_an_error_of_the_model():
    tables = rigs.plate(0)
    source = tables["experiment"]["source"].replace("0.004", "0.0045")
    summary = summary_of(tables, GENEROUS | {"experiment.source": source})
    assert summary["succeeded"] and "model" in causes(summary)


@pytest.mark.parametrize(
    ("changes", "cause", "words"),
    [
        ({"experiment.noise": 0.05}, "noise", "experiment.noise to 0.1"),
        ({"constants.loss": 2800, "uncertain.loss": 20}, "loss", "raise uncertain.loss"),
        (
            {"constants.loss": 2800, "uncertain.loss": 200, "inverse.unknowns": ["k0", "flux"]},
            "loss",
            "list it in inverse.unknowns",
        ),
    ],
)
@pytest.mark.slow
def test_what_the_case_states_may_be_wrong(changes, cause, words):
    summary = summary_of(rigs.rod(1), changes)
    assert causes(summary) == [cause] and words in summary["diagnosis"][0]["advice"]


@pytest.mark.slow
def test_errors_that_are_larger_than_stated():
    summary = summary_of(rigs.rod(1, offset=0.3), {STATED: {"offset": 0.03}})
    assert causes(summary) == ["offset"] and "Raise offset" in summary["diagnosis"][0]["advice"]


@pytest.mark.slow
def test_experiments_that_disagree():
    tables, other = rigs.rod(1), rigs.rod(2, k0=165)["experiment"]
    tables["experiment"] = [tables["experiment"] | {"name": "a"}, other | {"name": "b"}]
    found = summary_of(tables)["diagnosis"]
    assert {(d["cause"], d["experiment"]) for d in found} == {("experiments", n) for n in "ab"}


def test_lm_says_when_a_generous_noise_has_stopped_it():
    case = parcpm.load(REFERENCE_CASES / "rotating/case.toml", {"experiment.noise": 0.2})
    summary = parcpm.invert(case).summary
    assert causes(summary) == ["noise"] and summary["succeeded"] and not summary["trusted"]


@pytest.mark.slow
def test_a_first_guess_in_the_wrong_unit_is_recovered_from_or_named():
    case = parcpm.load(REFERENCE_CASES / "flash/case.toml", {"constants.radial": 0.05})
    summary = parcpm.invert(case).summary
    assert summary["trusted"] and summary["errors"]["radial"] < 2e-3
    summary = parcpm.invert(case.replace({"inverse.max_iterations": 10})).summary
    assert causes(summary) == ["guess"] and not summary["succeeded"]
    assert "radial seems about 1,000 times too small" in summary["diagnosis"][0]["advice"]


@pytest.mark.slow
def test_milling_is_not_explained(shared):
    summary = parcpm.invert(parcpm.load(shared / "cases/milling/case.toml")).summary
    assert not summary["succeeded"] and causes(summary) == ["model"]
