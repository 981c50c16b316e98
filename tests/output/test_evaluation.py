"""A result's fields and temperatures at any points, against formulas."""

import dataclasses
import gzip

import numpy as np
import pytest
from support import ROOT
from support.plates import manufactured

import parcpm
from parcpm._output.contents import CellFields

X, Y, T = np.random.default_rng(0).random((3, 500))


def simulated(k, **mesh):
    tables = {"time": {"end": 1, "steps": 1}, "experiment": {"initial": 1}}
    return parcpm.forward(parcpm.Case(**tables, mesh=mesh, material={"k": k}))


@pytest.fixture(scope="module")
def smooth():
    """u is linear in t, so that the steps are exact; the panels differ in width."""
    tables, _ = manufactured("(1 + t)*sin(2*x + y)", "1 + sin(3*x)*y/2", "exp(x*y)", "0.3")
    tables |= {"mesh": {"n": 12, "breaks": {"x": [0.3], "y": [0.6]}}}
    return parcpm.forward(parcpm.Case(**tables | {"time": {"end": 1, "steps": 4}}))


def test_smooth_fields_and_temperatures_have_the_accuracy_of_the_mesh(smooth):
    np.testing.assert_allclose(smooth.field_at("k11", X, Y), 1 + np.sin(3 * X) * Y / 2, atol=1e-9)
    np.testing.assert_allclose(smooth.field_at("k22", X, Y), np.exp(X * Y), atol=1e-9)
    exact = (1 + T) * np.sin(2 * X + Y)
    np.testing.assert_allclose(smooth.temperature_at(T, X, Y), exact, atol=1e-7)


def test_points_are_broadcast(smooth):
    u = smooth.experiments["main"]
    lattice = smooth.temperature_at(u.t[:, None, None], smooth.x, smooth.y[:, None])
    np.testing.assert_allclose(lattice, u.u, atol=1e-13)
    assert isinstance(smooth.field_at("k11", 0.3, 1), float)
    assert smooth.temperature_at([], 0, 0).shape == smooth.field_at("k11", [], 0).shape == (0,)


def test_a_joint_on_a_break_is_exact_on_both_sides():
    result = simulated("where(x < 0.4, 100 + x*y, where(y < 0.7, 1, 2))", n=5, breaks="auto")
    x = np.r_[X, 0.4 - 1e-9, 0.4]
    y = np.r_[Y, 0.5, 0.5]
    exact = np.where(x < 0.4, 100 + x * y, np.where(y < 0.7, 1, 2))
    np.testing.assert_allclose(result.field_at("k11", x, y), exact, rtol=1e-10)


def test_an_edge_inside_a_panel_leaves_no_ripples():
    k = simulated("where(x + y < 1.03, 20, 1)", n=16).field_at("k11", X, Y)
    away = np.abs(X + Y - 1.03) > 0.2
    np.testing.assert_allclose(k[away], np.where(X + Y < 1.03, 20, 1)[away])
    assert k.min() >= 1 and k.max() <= 20


def test_a_sharp_field_has_the_value_of_its_cell(smooth):
    k = np.array([[1.0, 2.0], [3.0, 4.0]])
    x, y = np.array([0, 0.2, 1]), np.array([0, 0.5, 1])
    cells = CellFields(x=x, y=y, k11=k, k22=k, k11_std=k, k22_std=k)
    result = dataclasses.replace(smooth, cells=cells, summary={"unknowns": ["k11"]})
    assert result.field_at("k11", [0, 0.2, 0.19, 1], [0, 0.49, 0.5, 1]).tolist() == [1, 2, 3, 4]
    assert result.field_at("k22", 0.5, 0.5) == pytest.approx(np.exp(0.25))


def test_a_rod_needs_no_y():
    case = parcpm.Case(
        mesh={"shape": "rod", "size": [2]},
        time={"end": 1},
        material={"k": 0.5},
        experiment=[{"name": n, "initial": f"{n}*cos(pi*x/2)"} for n in "13"],
        solver={"tolerance": 1e-5},
    )
    result = parcpm.forward(case)
    exact = 3 * np.exp(-0.5 * (np.pi / 2) ** 2 * T) * np.cos(np.pi * X)
    np.testing.assert_allclose(result.temperature_at(T, 2 * X, experiment="3"), exact, atol=3e-4)
    assert result.field_at("k11", 1.234) == pytest.approx(0.5)
    with pytest.raises(parcpm.InputError, match="Choose from '1', '3'"):
        result.temperature_at(0, 0)


def test_a_result_of_the_first_release_gives_its_own_sensors(tmp_path):
    stored = ROOT / "tests/output/format-1/two-experiments/result.h5.gz"
    (tmp_path / "result.h5").write_bytes(gzip.decompress(stored.read_bytes()))
    result = parcpm.open_result(tmp_path)
    for name, experiment in result.experiments.items():
        at = experiment.sensors
        values = result.temperature_at(at.t[:, None], at.x, at.y, experiment=name)
        np.testing.assert_allclose(values, at.model, atol=1e-12)
    assert repr(result).startswith("Estimate of")


def test_steps_that_were_not_kept_are_not_guessed(smooth):
    main = smooth.experiments["main"]
    some = dataclasses.replace(main, t=main.t[::2], u=main.u[::2])
    result = dataclasses.replace(smooth, experiments={"main": some})
    assert result.temperature_at(0.5, 0.2, 0.3) == smooth.temperature_at(0.5, 0.2, 0.3)
    with pytest.raises(parcpm.InputError, match=r"t = 0\.25: this run was too long"):
        result.temperature_at([0.5, 0.25], 0.2, 0.3)


@pytest.mark.parametrize(
    ("method", "arguments", "words"),
    [
        ("field_at", ("k11", 1.01, 0.5), "x = 1.01 is outside"),
        ("field_at", ("k11", 0.5, [0, np.nan]), "y = nan is outside"),
        ("field_at", ("k11", 0.5), "y is missing"),
        ("field_at", ("k11_std", 0, 0), "It has k11, k22"),
        ("field_at", ("k11", [0, 1], [0, 1, 1]), "broadcast"),
        ("temperature_at", (-0.1, 0, 0), "t = -0.1 is outside"),
        ("temperature_at", ("noon", 0, 0), "give numbers"),
    ],
)
def test_what_cannot_be_evaluated_is_refused(smooth, method, arguments, words):
    with pytest.raises(parcpm.InputError, match=words):
        getattr(smooth, method)(*arguments)
