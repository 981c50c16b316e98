"""Inversions that depend on the temperature, from readings of finite volumes and of real ones."""

import numpy as np
import pytest
from support.commands import PARCPM, execute, resumed_on_other_ranks, rows_of
from support.plates import (
    ROUTES,
    adjoint_gap,
    by_differences,
    everything_hot,
    normal_equations,
    nudged,
    relative,
    replay_always,
)
from support.rigs import hot_rigs

import parcpm

FALLING = hot_rigs.CONDUCTION["falling"]


@pytest.mark.parametrize(
    ("breaks", "startup", "route"),
    [
        pytest.param(True, 1, "assembled", marks=pytest.mark.slow),
        (False, 0, "diagonalisation"),
        pytest.param(False, 1, "assembled", marks=pytest.mark.slow),
        pytest.param(True, 0, "elements", marks=pytest.mark.slow),
    ],
)
def test_the_jacobian_is_the_derivative_and_has_an_exact_transpose(breaks, startup, route):
    with parcpm.forward_map(everything_hot(breaks, startup, **ROUTES[route])) as model:
        point = nudged(model.start)
        directions = np.zeros((len(model.slices), len(point)))
        for row, own in zip(directions, model.slices.values(), strict=True):
            row[own] = np.cos(np.arange(len(row[own])))
        jacobian, expected = model.jacobian(point), by_differences(model, point, directions, 1e-5)
        assert max(map(relative, (jacobian @ directions.T).T, expected)) < 1e-7
        assert adjoint_gap(jacobian) < 1e-9
        assert model.unknowns(model.start)["along"] == pytest.approx(0.5 + 0.05 * model.T["along"])


def test_the_jacobian_is_exact_where_a_ripple_takes_the_capacity_below_zero():
    times = np.linspace(0.02, 0.2, 10)
    case = parcpm.Case(
        constants={"b": 9.0},
        mesh={"shape": "rod", "size": [0.1], "n": 12},
        time={"end": 0.2, "steps": 20},
        material={"k": "20*(1 + 9*T)", "capacity": "4e6*(1 + b*T)"},
        experiment={"initial": 0, "left": {"type": "dirichlet", "value": 1}, "noise": 0.1}
        | {"sensors": [[0.002], [0.007]], "readings": (times, np.zeros((10, 2)))},
        inverse={"unknowns": ["b"]},
    )
    with parcpm.forward_map(case) as model:
        assert model(model.start).min() < -1 / 9
        expected = by_differences(model, model.start, np.ones((1, 1)), 1e-6)[0]
        assert relative(model.jacobian(model.start) @ np.ones(1), expected) < 1e-5


@pytest.mark.slow
def test_every_way_and_a_replay_give_the_same_normal_equations(monkeypatch):
    expected = normal_equations(everything_hot(True, jacobian="columns"))
    found = [normal_equations(everything_hot(True, jacobian="rows"))]
    replay_always(monkeypatch)
    found.append(normal_equations(everything_hot(True, jacobian="columns")))
    assert max(max(map(relative, each, expected)) for each in found) < 1e-7


@pytest.fixture(scope="module")
def furnace():
    return parcpm.Case(**hot_rigs.furnace(FALLING, seed=0, count=150))


@pytest.fixture(scope="module")
def found(furnace):
    return parcpm.invert(furnace)


def judged(result, name, law, low, high):
    """The root mean square of a function's relative error, and the part that its band holds."""
    u = np.linspace(low, high, 100)
    value, lower, upper = (result.function_at(name, p, T=u) for p in ("value", "lower", "upper"))
    return np.sqrt(np.mean((value / law(u) - 1) ** 2)), np.mean((lower < law(u)) & (law(u) < upper))


def test_k_and_the_emissivity_in_a_furnace(found):
    error, held = judged(found, "conduction", FALLING, 50, 650)
    assert found.summary["trusted"] and error < 0.002 and held > 0.85
    assert abs(found.summary["constants"]["eps"] - 0.35) < 3 * found.summary["constants_std"]["eps"]
    assert found.k11 == pytest.approx(FALLING(21), abs=3 * found.k11_std.max())


@pytest.mark.slow
def test_a_function_spans_the_runs_temperatures_and_is_unknown_beyond(found, furnace, tmp_path):
    found.save(tmp_path)
    opened, u = parcpm.open_result(tmp_path), found.experiments["main"].u
    function = opened.functions["conduction"]
    assert function.T[[0, -1]] == pytest.approx([21, u.max()], abs=0.011 * np.ptp(u))
    assert opened.function_at("conduction", T=2000) == function.value[-1]
    assert opened.function_at("conduction", "std", T=2000) == np.inf
    assert next(iter(rows_of(tmp_path / "functions/conduction.csv")[0])) == "T"
    spread = opened.draw(400, seed=0)["conduction"].std(axis=0)
    assert np.mean(spread / function.std) == pytest.approx(1, abs=0.06)
    changes = {"constants.eps": 0.35, "inverse": None, "mesh.n": 16, "time.steps": 100}
    for file in (tmp_path, tmp_path / "functions/conduction.csv"):
        again = furnace.replace({"functions.conduction.value": {"file": str(file)}} | changes)
        assert parcpm.forward(again).temperature_at(1200, 0.15) == pytest.approx(
            u[-1, 0, -1], abs=0.3
        )


@pytest.mark.slow
def test_h_in_a_quench():
    h = hot_rigs.BOILING["oil"]
    result = parcpm.invert(parcpm.Case(**hot_rigs.quench(h, seed=1)))
    error, held = judged(result, "boiling", h, 150, 800)
    assert result.summary["trusted"] and error < 0.01 and held > 0.85


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "most"),
    [
        ({"inverse.method": "lm"}, 0.01),
        ({"functions.conduction.prior": "sharp"}, 0.01),
        ({"functions.conduction.prior": {"std": 0.5, "length": 500}}, 0.003),
        ({"functions.conduction.positive": False}, 0.003),
        ({"functions.conduction.of": ["T", "x"]}, 0.01),
    ],
    ids=str,
)
def test_other_ways_to_the_same_conductivity(furnace, changes, most, tmp_path):
    result, u = parcpm.invert(furnace.replace(changes)), np.linspace(50, 650, 50)
    result.save(tmp_path)
    where = {"x": 0.13} if "functions.conduction.of" in changes else {}
    error = parcpm.open_result(tmp_path).function_at("conduction", T=u, **where) / FALLING(u) - 1
    assert result.summary["succeeded"] and np.sqrt(np.mean(error**2)) < most


@pytest.mark.slow
def test_a_trial_at_which_k_turns_negative_is_rejected():
    times, places = np.linspace(0.05, 1, 20), [0.5, 0.9, 1.0]
    laws = (lambda u: 1 - 0.2 * u), np.ones_like, np.zeros_like
    clean = hot_rigs.volumes(1.0, False, 0.0, *laws, lambda t, u: 2.2, times, places)
    case = parcpm.Case(
        constants={"slope": 1.0},
        mesh={"shape": "rod"},
        time={"end": 1},
        material={"k": "1 + slope*T", "capacity": 1},
        experiment={"initial": 0, "right": {"type": "flux", "value": 2.2}, "noise": 0.01}
        | {"sensors": [[x] for x in places], "readings": (times, clean)},
        inverse={"unknowns": ["slope"]},
    )
    summary = parcpm.invert(case).summary
    assert summary["trusted"] and summary["constants"]["slope"] == pytest.approx(-0.2, abs=1e-3)
    with parcpm.forward_map(case) as model:
        assert np.isinf(model([-0.8])).all()


def test_a_fit_that_leaves_a_table_is_not_trusted(furnace, tmp_path):
    (file := tmp_path / "c.csv").write_text("T,c\n0,3.6e6\n800,5.12e6\n")
    changes = {"material.capacity": {"file": str(file)}, "inverse.max_iterations": 0}
    summary = parcpm.invert(furnace.replace(changes | {"solver.verify": False})).summary
    assert not summary["trusted"] and "covers T from 0 to 800" in str(summary["warnings"])


@pytest.mark.slow
def test_kaowool_agrees_with_an_independent_fit(shared):
    summary = parcpm.invert(parcpm.load(shared / "cases/kaowool/case.toml")).summary
    assert summary["constants"]["k260"] == pytest.approx(0.0598, rel=0.005)
    assert summary["constants"]["slope"] == pytest.approx(0.0168, rel=0.005)


@pytest.mark.slow
@pytest.mark.mpi
def test_a_run_resumes_on_other_ranks(launch, tmp_path):
    parcpm.synth(
        parcpm.example("furnace").replace({"experiment.readings": None, "experiment.times": 60}),
        tmp_path,
    )
    expected = parcpm.invert(parcpm.load(case := tmp_path / "case.toml"))
    assert "conduction, eps, by bayes" in execute(*PARCPM, "check", case).stdout
    found = parcpm.open_result(resumed_on_other_ranks(launch, case, tmp_path / "out"))
    assert found.history["misfit"] == pytest.approx(expected.history["misfit"], rel=1e-5)
    assert relative(*(each.functions["conduction"].value for each in (found, expected))) < 1e-5
