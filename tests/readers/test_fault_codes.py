"""Loggers' and cameras' codes for a fault are gaps; what really happened is kept."""

import numpy as np
import pytest
from support.instruments import FILM, LOG, ROWS, assert_read, log_text, read_film, read_log

T = np.arange(200) / 10
NOISE = np.random.default_rng(0).normal(0, 0.05, T.size)
CODES = ["-127", "-127.00", "-9999", "9999.9", "-999.9", "9.9e37", "+9.90000000E+37", "32767"]
CODES += [
    "3276.7",
    "-32768",
    "8888",
    "2047.75",
    "1372",
    "-270",
    "OPEN",
    "+++++++",
    "BURNOUT",
    "-OL",
]


def read_back(folder, centre, **options):
    values = np.round(np.c_[centre, 20 + NOISE], 2)
    content = log_text("t,centre,edge", "{t},{a},{b}", step=0.1, values=values)
    return read_log(folder, content, end=20, **options), values


@pytest.mark.parametrize("rows", [[5], [11], [3, 4, 8], [7, 8, 9, 10, 11], [0, 1]], ids=str)
@pytest.mark.parametrize("code", CODES)
def test_a_code_for_a_fault_is_a_gap_and_is_counted(tmp_path, code, rows):
    def line(n, t, a, b, **_):
        return f"{t},{a},{code if n - 1 in rows else b}"

    read, expected = read_log(tmp_path, log_text("t,centre,edge", line)), LOG.copy()
    expected[rows, 1] = np.nan
    assert_read(read, ROWS, expected)
    assert f"{len(rows)} of 24 readings" in read[2]


@pytest.mark.parametrize("code", ["-127", "-9999", "9.9e37", "3276.7"])
def test_a_channel_that_was_never_plugged_in_is_silent(tmp_path, code):
    read = read_log(tmp_path, log_text("t,centre,edge", "{t},{a}," + code))
    assert np.isnan(read[1][:, 1]).all() and "no readings at all from edge" in read[2]


@pytest.mark.parametrize("rows", [[0], [60], [60, 130]], ids=str)
def test_the_85_of_a_chip_that_was_reset_is_a_gap(tmp_path, rows):
    read, values = read_back(tmp_path, np.where(np.isin(range(200), rows), 85, 20 + T + NOISE))
    values[rows, 0] = np.nan
    assert_read(read, T, values)


@pytest.mark.parametrize(
    "centre",
    [
        pytest.param(-127 + 147 * np.exp(-T), id="quench that settles at the code"),
        pytest.param(np.round(-127 + 147 * np.exp(-20 * T) + 10 * NOISE), id="fast and noisy"),
        pytest.param(np.round(-127 + 147 * np.exp(-12 * np.maximum(T - 5, 0))), id="fast, late"),
        pytest.param(np.round(-196 + 216 * np.exp(-T / 3)), id="quench through the code"),
        pytest.param(np.round(20 - 147 * np.exp(-((T - 9) ** 2) * 4)), id="dip"),
        pytest.param(np.where(T < 5, 20, 20 + 400 * np.exp(8 * (5 - T))) + NOISE, id="flash"),
        pytest.param(np.where(T < 5, 20, 20 + 65 * np.exp(20 * (5 - T))), id="flash to 85"),
        pytest.param(np.where(T < 5, 20 + NOISE, 85), id="thermostat at 85"),
        pytest.param(np.where(T < 5, 20 + NOISE, 0), id="ice bath"),
        pytest.param(np.where(T % 4 < 2, 20, 300) + NOISE, id="square wave"),
        pytest.param(np.round(990 + 30 * np.sin(T)), id="furnace through 999"),
        pytest.param(np.where(T < 0.15, 20, 300) + NOISE, id="step after two readings"),
        pytest.param(np.where(T < 19.85, 20, 300.3) + NOISE, id="step at the end"),
        pytest.param(np.r_[400, 20 + 30 * np.exp(-T[1:])], id="hot first reading"),
    ],
)
def test_a_real_excursion_is_kept(tmp_path, centre):
    read, values = read_back(tmp_path, centre)
    assert_read(read, T, values)
    assert "fault" not in read[2]


def test_valid_takes_the_place_of_the_search(tmp_path):
    centre = 20 + NOISE
    centre[[50, 90]] = -127, 70
    read, values = read_back(tmp_path, centre, valid=[-200, 60])
    values[90, 0] = np.nan
    assert_read(read, T, values)


@pytest.mark.parametrize("code", [-9999, -273.15, 65535, 9.9e37])
def test_a_cameras_code_is_a_gap(tmp_path, code):
    film, expected = FILM.copy(), FILM.copy()
    film[2:4, 1, 3], expected[2:4, 1, 3] = code, np.nan
    read = read_film(tmp_path, film)
    assert_read(read, range(7), expected)
    assert "2 of 336 readings" in read[2]


@pytest.mark.parametrize("frames", [5, 12, 60])
@pytest.mark.parametrize("noise", [0.01, 0.03, 0.06])
@pytest.mark.parametrize("step", [0.1, 0.25, 1.0])
def test_no_good_pixel_of_a_coarsely_rounded_film_is_stuck(tmp_path, step, noise, frames):
    t, y, x = np.ogrid[0 : 1 : frames * 1j, -1:1:30j, -1:1:40j]
    smooth = 20.02 + 0.1 * x + 6 * step * t * np.exp(-1.6 * (x**2 + y**2))
    noisy = smooth + np.random.default_rng(frames).normal(0, noise, smooth.shape)
    film = np.round(noisy / step) * step
    assert_read(read_film(tmp_path, film, end=60), range(frames), film)


def test_a_stuck_pixel_of_a_coarsely_rounded_film_is_found(tmp_path):
    noise = np.random.default_rng(0).normal(0, 0.05, (30, 30, 40))
    film = np.round(20 + 0.1 * np.arange(30)[:, None, None] + noise, 1)
    film[:, 4, 5] = 20.0
    _, values, notes = read_film(tmp_path, film, end=30)
    assert np.argwhere(np.isnan(values[0])).tolist() == [[4, 5]] and "1 pixel stuck" in notes
