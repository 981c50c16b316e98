import numpy as np
import pytest
from support import REFERENCE_CASES
from support.rigs import rigs
from support.small_cases import refusal, with_experiment

import parcpm
from parcpm._case.geometry import Pixels, Sensors
from parcpm._case.load import read_case
from parcpm._case.measured.noise import estimate_noise
from parcpm._case.setup import Readings

NOISE = 0.02


def circling_spot(t, x, y):
    angle = 4 * np.pi * t
    distance = (x - 0.5 - 0.25 * np.cos(angle)) ** 2 + (y - 0.5 - 0.25 * np.sin(angle)) ** 2
    return 20 + 5 * t * np.exp(-distance / 0.1)


def noisy(t, side, seed=0):
    random = np.random.default_rng(seed)
    x, y = random.random((2, side * side))
    clean = circling_spot(t[:, None], x, y)
    return clean + random.normal(0, NOISE, clean.shape), Sensors(x, y, names=())


@pytest.mark.parametrize(("times", "side"), [(20, 12), (5, 16), (100, 3), (3000, 1), (20000, 2)])
def test_estimate_is_within_a_few_percent(times, side):
    t = np.linspace(0, 1, times)
    draws = [noisy(t, side, seed) for seed in range(4)]
    found = [estimate_noise(Readings(t, values), sensors) for values, sensors in draws]
    assert np.mean([each.deviation for each in found]) == pytest.approx(NOISE, rel=0.05)
    assert not any(each.doubtful for each in found)


def test_uneven_times_gaps_and_spikes():
    random = np.random.default_rng(5)
    t = np.sort(random.random(350))
    values, sensors = noisy(t, 3)
    values[random.random(values.shape) < 0.2] = np.nan
    values[random.random(values.shape) < 0.003] = 90
    assert estimate_noise(Readings(t, values), sensors).deviation == pytest.approx(NOISE, rel=0.07)


def test_rounding_sets_a_floor():
    t = np.linspace(0, 1, 300)
    values, sensors = noisy(t, 3)
    found = estimate_noise(Readings(t, np.round(values)), sensors)
    assert found.deviation == pytest.approx(12**-0.5)


@pytest.mark.parametrize("frames", [1, 8, 60])
def test_films(frames):
    t, pixels = np.linspace(1, 2, frames), Pixels(np.linspace(0, 1, 80), np.linspace(1, 0, 60))
    clean = circling_spot(t[:, None, None] / 4, pixels.x, pixels.y[:, None])
    values = (clean + np.random.default_rng(0).normal(0, NOISE, clean.shape)).astype("f4")
    values[:, :20, :30] = np.nan
    assert estimate_noise(Readings(t, values), pixels).deviation == pytest.approx(NOISE, rel=0.05)


def test_too_few_readings():
    t = np.linspace(0, 1, 8)
    values, sensors = noisy(t, 2)
    assert estimate_noise(Readings(t, values), sensors).doubtful
    for readings in (([1, 2], [[1.0], [3.0]]), (np.linspace(0, 1, 50), np.full((50, 1), 20.0))):
        message = refusal(with_experiment, sensors=[[1, 1]], readings=readings, noise=None)
        assert "too few or too smooth" in message


@pytest.mark.parametrize(("case", "noise"), [("rotating", 0.02), ("orthotropic", 0.0036)])
def test_reference_cases(case, noise):
    setup = read_case(REFERENCE_CASES / case / "case.toml", {"experiment.noise": None})
    assert setup.experiments[0].noise == pytest.approx(noise, rel=0.05)
    assert setup.experiments[0].noise_estimated and "estimated" in setup.notes[0]


def test_real_thermocouples(shared):
    setup = read_case(shared / "cases/milling/case.toml", {"experiment.noise": None})
    assert setup.experiments[0].noise == pytest.approx(0.03, rel=0.2)


@pytest.mark.parametrize("noise", [None, [1, 2], {"b": 2, "a": 1}, {"b": 2, "default": 1}])
def test_noise_by_sensor(tmp_path, noise):
    column = (1, 2) if noise is None else (7, 7)
    (tmp_path / "s.csv").write_text("name,x,y,noise\na,0,0,{}\nb,1,1,{}\n".format(*column))
    setup = with_experiment(tmp_path, sensors="s.csv", noise=noise)
    assert list(setup.experiments[0].noise) == [1, 2]


@pytest.mark.parametrize(
    ("noise", "words"),
    [([1], "1 value for 2 sensors"), ({"s1": 1}, "for s2"), ({"S2": 1}, "did you mean 's2'")],
)
def test_noise_must_fit_the_sensors(noise, words):
    assert words in refusal(with_experiment, sensors=[[0, 0], [1, 1]], noise=noise)


@pytest.mark.parametrize("rows", [3, 9])
def test_a_smoothed_noise_is_not_taken_for_a_small_one(rows):
    t = np.arange(5.0, 3601, 5)
    noise = 0.1 * rigs.lasting_noise(np.random.default_rng(0), (720, 6), rows)
    readings = Readings(t, rigs.rod_rise(t, rigs.ROD_PLACES) + noise)
    found = estimate_noise(readings, Sensors(rigs.ROD_PLACES, np.zeros(6), names=()))
    assert found.deviation == pytest.approx(0.1, rel=0.2)


@pytest.mark.parametrize(
    ("uncertain", "words"),
    [
        ({"ofset": 1}, "experiment.uncertain.ofset: unknown key; did you mean 'offset'"),
        ({"offset": -1}, "uncertain.offset: a standard deviation lies between 0"),
        ({"offset": "0.3"}, "should be a finite number"),
        ({"gain": 2}, "such as 0.01 for 1%"),
        ({"position": 1.0}, "has the unit of mesh.size"),
        ({"drift": [1]}, "1 value for 2 sensors"),
        ({"flicker": 1}, "only a camera has one"),
        (0.3, "should be a table"),
    ],
)
def test_stated_errors_must_make_sense(uncertain, words):
    assert words in refusal(with_experiment, sensors=[[0, 0], [1, 1]], uncertain=uncertain)


@pytest.mark.parametrize(
    ("uncertain", "words"),
    [
        ({"los": 1}, "uncertain.los: is not a name under [constants] (did you mean 'loss'"),
        ({"offset": 1}, "it belongs in experiment.uncertain"),
        ({"loss": float("nan")}, "should be a finite number"),
    ],
)
def test_uncertain_constants_must_exist(uncertain, words):
    assert words in refusal(parcpm.Case, **rigs.rod(0), uncertain=uncertain)
