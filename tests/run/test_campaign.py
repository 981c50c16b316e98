"""The independent solver of benchmarks/campaign.py against closed forms, and a few of its seeds."""

import subprocess
import sys

import numpy as np
import pytest
from scipy.special import erfc, j0, j1, jn_zeros
from support import ROOT
from support.rigs import galerkin

Body, History, Load, Profile = galerkin.Body, galerkin.History, galerkin.Load, galerkin.Profile


def assert_solves(body, history, load, points, t, exact):
    found = galerkin.Solution(body, [(history, [load])], t.max(), points)(t)
    assert abs(found - exact).max() < 1e-6 * np.ptp(exact)


def ierfc(z):
    return np.exp(-(z**2)) / np.pi**0.5 - z * erfc(z)


def test_reference_just_after_a_bath_is_stepped():
    x, since = np.array([1e-4, 1e-3, 1e-2]), np.logspace(-7, 1, 50)
    body = Body((0.2, 0.1), [(40.0, 1.0)], [4e6], h=(np.inf, 0, 0, 0))
    exact = 30 * erfc(x / np.sqrt(4e-5 * since[:, None]))
    step = History([0, 5, 5], [0, 0, 1])
    assert_solves(body, step, Load(30, side=0), np.c_[x, x], 5 + since, exact)


def test_reference_at_a_surface_under_a_flash():
    y, t = np.array([0, 1e-4, 3e-3]), np.logspace(-8, 1, 90)
    depth = np.sqrt(4e-5 * np.maximum(t[:, None] - [[[0]], [[2e-3]]], 1e-30))
    on, off = 1e6 / 40 * depth * ierfc(y / depth)
    body, flash = Body((0.1, 0.1), [(1.0, 40.0)], [4e6]), History([0, 2e-3, 2e-3], [1, 1, 0])
    assert_solves(body, flash, Load(1e6, side=2), np.c_[y, y], t, on - off)


def test_reference_beyond_a_joint():
    """Two half-spaces touch at y = 0.5, and one is heated throughout."""
    y, t = np.array([0.5, 0.501, 0.52]), np.logspace(-8, -3, 30)[:, None]
    body = Body((1.0, 1.0), [(3.0, 0.02), (5.0, 2.0)], [0.5, 1.5], joint=(1, 0.5))
    z = (y - 0.5) / np.sqrt(4 * 2 / 1.5 * t)
    exact = t / 0.5 * (erfc(z) - 2 * z * ierfc(z)) * 0.1 / (0.1 + 3**0.5)
    source = Load(1.0, profiles=(Profile(), Profile(high=0.5)))
    assert_solves(body, History(), source, np.c_[y, y], t[:, 0], exact)


@pytest.mark.parametrize("joint", [np.inf, 0.45])
@pytest.mark.slow
def test_reference_against_a_cosine_series(joint):
    """A spot in x and a strip in y, under a ramp and a sine, with a loss."""
    points, t = np.array([[0.5, 0.2], [0.4, 0.05], [1.0, 0.5]]), np.linspace(0, 1, 9)
    m, n = np.pi * np.arange(40)[:, None], np.pi / 0.5 * np.arange(3000)
    spot = np.where(m, 2, 1) * 0.1 * np.pi**0.5 * np.exp(-((0.05 * m) ** 2)) * np.cos(0.5 * m)
    strip = np.where(n, 2, 1) * (0.3 * np.sinc(0.3 * n / np.pi) - 0.1 * np.sinc(0.1 * n / np.pi))
    rate, s = (0.3 * m**2 + 0.1 * n**2 + 1.5) / 2, t[:, None, None]
    modes = (rate * s + np.expm1(-rate * s)) / rate**2
    modes += 0.5 * (rate * np.sin(7 * s) + 7 * (np.exp(-rate * s) - np.cos(7 * s))) / (rate**2 + 49)
    shapes = np.array([np.cos(m * x) * np.cos(n * y) for x, y in points])
    exact = np.tensordot(modes * spot * strip, shapes, [(1, 2), (1, 2)])
    body = Body((1.0, 0.5), [(0.3, 0.1)] * 2, [2.0] * 2, loss=1.5, joint=(0, joint))
    source = Load(1.0, profiles=(Profile(centre=0.5, width=0.1), Profile(0.1, 0.3)))
    assert_solves(body, History([0, 0.3, 1], [0, 0.3, 1], (0.5, 7)), source, points, t, exact)


def test_reference_against_a_bessel_series():
    """A cylinder whose curved side follows a relay for 500 cycles."""
    r, switches, roots = np.array([0, 0.9, 0.99]), np.arange(1000) / 2000, jn_zeros(0, 300)
    t = np.array([1e-4, 0.10001 + 1e-4, 0.3007, 0.4999])
    shapes = 2 * j0(np.outer(roots, r)) / (roots * j1(roots))[:, None]
    exact = [
        (-1) ** np.arange(len(since)) @ (1 - np.exp(-np.outer(since, roots**2)) @ shapes)
        for since in (now - switches[switches < now] for now in t)
    ]
    body = Body((1.0, 1.0), [(1.0, 3.0)], [1.0], h=(0, np.inf, 0, 0), radial=True)
    relay = History(np.repeat(switches, 2), np.tile([0, 1, 1, 0], 500))
    assert_solves(body, relay, Load(1.0, side=1), np.c_[r, r], t, np.array(exact))


def test_reference_with_convection():
    y, t = np.array([0, 0.01, 0.05]), np.logspace(-8, -2, 30)[:, None]
    z, biot = y / np.sqrt(4 * t), 20 * np.sqrt(t)
    exact = erfc(z) - np.exp(2 * z * biot + biot**2) * erfc(z + biot)
    body = Body((1.0, 1.0), [(5.0, 2.0)], [2.0], h=(0, 0, 0, 40.0))
    assert_solves(body, History(), Load(1.0, side=3), np.c_[y, 1 - y], t[:, 0], exact)


def campaign(*arguments):
    """What it prints. It has a process of its own, since it sets the number of threads."""
    command = [sys.executable, ROOT / "benchmarks" / "campaign.py", *map(str, arguments)]
    job = subprocess.run(command, capture_output=True, text=True)
    assert job.returncode == 0, job.stdout + job.stderr
    return job.stdout


@pytest.mark.slow
def test_reference_has_converged_in_random_cases():
    assert "| cases | 3 |" in campaign(2, 13, 18, "--only", "reference")


@pytest.mark.slow
def test_a_rod_a_plate_and_a_cylinder_pass_the_campaign():
    """A pulse of convection on a jointed rod, a pulsed spot, and a bath that is stepped late."""
    printed = campaign(9, 1, 8, "--max-time", 300)
    assert printed.count("| cases | 3 |") == 2
    for fault in ("warned", "false diagnosis", "not trusted", "failed", "out of time"):
        assert printed.count(f"| {fault} | 0 |") == printed.count(f"| {fault} |") > 0, printed
