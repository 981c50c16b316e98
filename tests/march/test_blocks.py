"""Blocks against closed forms, and against the plate and the rod."""

import numpy as np
import pytest
from support.blocks import (
    HEATED,
    SIZE,
    block_error,
    filmed_block,
    heated_face,
    manufactured_block,
    one_mode,
    thin_always,
)
from support.plates import relative

import parcpm

MIXED = ("dirichlet", "robin", "flux", "robin", "robin", "dirichlet")


def test_one_mode_in_z_is_the_plate_times_its_decay():
    errors = []
    for steps in (20, 40):
        *cases, rate = one_mode(steps=steps)
        plate, block = map(parcpm.forward, cases)
        mode = np.exp(-0.5 * rate) * np.cos(np.pi * block.z / 0.5)[:, None, None]
        ends = block.experiments["main"].u[-1], plate.experiments["main"].u[-1] * mode
        errors.append(relative(*ends))
    assert errors[1] < 2e-4 and errors[0] / errors[1] == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("kinds", [MIXED, MIXED[::-1], ("flux",) * 6])
@pytest.mark.parametrize("mesh", [{"n": [4, 5, 3]}, {"n": 3, "breaks": {"y": 0.3, "z": 0.2}}])
def test_a_polynomial_is_exact(mesh, kinds):
    k = ("1 + x", "0.3", "0.5 + z")
    tables, exact = manufactured_block("(1 + 2*t)*(x*y + y*z + z + x*z)", k, "0.4", kinds)
    mesh = mesh | {"shape": "block", "size": SIZE}
    case = parcpm.Case(mesh=mesh, time={"end": 1, "steps": 3, "startup": 0}, **tables)
    assert block_error(parcpm.forward(case), exact) < 1e-6


@pytest.mark.parametrize(
    ("k", "theta", "capacity"),
    [
        (("1", "0.3", "0.5 + x*z"), "t + 2*z", "1 + y"),
        (("1 + T/4", "0.3", "1 - T/5"), "z", "2 + T"),
    ],
    ids=["axes that turn with time and depth", "properties that follow T"],
)
def test_the_order_is_two(k, theta, capacity):
    tables, exact = manufactured_block("sin(2*t + x)*cos(y - z)", k, theta, MIXED, capacity)
    mesh, errors = {"shape": "block", "size": SIZE, "n": [9, 7, 7]}, []
    for steps in (8, 16):
        case = parcpm.Case(mesh=mesh, time={"end": 1, "steps": steps, "startup": 0}, **tables)
        errors.append(block_error(parcpm.forward(case), exact))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)


def test_plies_with_their_own_angles_conduct_like_their_mean_when_they_are_thin():
    """Two plies at plus and minus an angle lose the shear, and keep the mean of Kxx and of Kyy."""
    along, across = 0.3 * np.cos(0.6) ** 2 + 0.1 * np.sin(0.6) ** 2, 0.4
    case = parcpm.Case(
        mesh={"shape": "block", "size": [1.5, 0.8, 0.002]},
        time={"end": 0.5},
        material={"k11": 0.3, "k22": 0.1, "k33": 1, "theta": "where(z < 0.001, 0.6, -0.6)"},
        experiment={"initial": "cos(pi*x/1.5)*cos(pi*y/0.8)"},
    )
    result = parcpm.forward(case)
    rate = along * (np.pi / 1.5) ** 2 + (across - along) * (np.pi / 0.8) ** 2
    assert 0.001 in result.breaks["z"]
    expected = np.exp(-0.5 * rate) * np.cos(0.2 * np.pi) * np.cos(0.25 * np.pi)
    assert result.temperature_at(0.5, 0.3, 0.2, 0.0005) == pytest.approx(expected, abs=2e-4)


def test_layers_in_series_have_the_sum_of_their_resistances():
    case = parcpm.Case(
        mesh={"shape": "block", "size": SIZE},
        time={"end": 60},
        material={"k": "where(0.2 < z < 0.21, 0.01, 1)"},
        experiment={
            "initial": 0,
            "front": {"type": "flux", "value": 2},
            "back": {"type": "robin", "h": 4, "value": 0},
        },
    )
    front = parcpm.forward(case).temperature_at(60, 0.3, 0.4, 0)
    assert front == pytest.approx(2 * (0.49 + 0.01 / 0.01 + 1 / 4), rel=1e-4)


@pytest.mark.parametrize("thinned", [False, True])
def test_a_chosen_mesh_and_steps_meet_the_tolerance(monkeypatch, thinned):
    if thinned:
        thin_always(monkeypatch)
    places = np.array([[0.1, 0.1, 0.0], [0.7, 0.5, 0.1], [1.4, 0.3, 0.5]])
    case = parcpm.Case(
        constants={"power": 2},
        mesh={"shape": "block", "size": SIZE},
        time={"end": 1},
        material={"k11": 0.3, "k22": 0.05, "k33": 0.12},
        experiment={"initial": 0, "front": {"type": "flux", "value": HEATED}, "sensors": places},
        solver={"tolerance": 1e-3},
    )
    result = parcpm.forward(case)
    run, found = result.experiments["main"], result.summary["discretisation"]
    exact = heated_face((0.3, 0.05, 0.12), 2, run.sensors.t, *places.T)
    assert relative(run.sensors.model, exact) < 1e-3 and found["error"] < 1e-3
    assert len(run.sensors.t) == found["steps"] + 1 and not result.summary["warnings"]
    assert (len(run.t) < len(run.sensors.t) / 3) == thinned and run.t[-1] == 1
    assert result.temperature_at(1, *places.T) == pytest.approx(run.sensors.model[-1])


def test_a_block_that_cannot_fit_is_refused_with_the_ranks_it_needs(monkeypatch):
    monkeypatch.setattr("parcpm._parallel.job.available", lambda _: 4 * 2**30)
    case = filmed_block().replace({"mesh.n": 200, "time.steps": 50})
    for run in (parcpm.forward, parcpm.invert):
        with pytest.raises(parcpm.InputError, match=r"use \d+ ranks"):
            run(case)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"mesh.size": [1, 1]}, r"\[width, height, depth\] for a block"),
        ({"mesh.n": [4, 4]}, "should hold 3 value"),
        ({"material": {"k11": "a", "k22": "b*c"}}, "k33: missing"),
        ({"mesh.shape": "plate", "mesh.size": [1, 1]}, "a plate has no z"),
        ({"experiment.frames.face": "rear"}, "'front', 'back'"),
        ({"experiment.initial": "first frame", "experiment.frames.face": "left"}, "front or the"),
        (
            {"inverse": {"unknowns": ["k33"], "prior": "sharp"}},
            "prior: k33 is a field of x, y and z",
        ),
        ({"inverse": {"unknowns": ["k33"], "method": "bayes"}}, 'takes method "lm"'),
        (
            {"functions.f": {"of": ["x", "y", "z"], "value": 1, "prior": "sharp"}}
            | {"material.k33": "f", "inverse.unknowns": ["f"]},
            "functions.f.prior: f is a field of x, y and z",
        ),
        (
            {"functions.f": {"of": ["t", "x", "y", "z"], "value": 1}}
            | {"experiment.source": "f", "inverse.unknowns": ["f"]},
            "at most three variables",
        ),
    ],
)
def test_refusals(changes, words):
    with pytest.raises(parcpm.InputError, match=words):
        filmed_block().replace(changes)


def test_z_and_k33_stay_free_as_names_of_a_plates_constants():
    case = parcpm.Case(
        constants={"z": 2.0, "k33": 3.0},
        mesh={"n": 2},
        time={"end": 1, "steps": 1},
        material={"k": "k33"},
        experiment={"initial": 0, "source": "z"},
    )
    result = parcpm.forward(case)
    assert result.temperature_at(1, 0.5, 0.5) == pytest.approx(2) and result.z is result.k33 is None
