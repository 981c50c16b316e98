"""Unknown functions, from readings of series and of other discretisations."""

import numpy as np
import pytest
from support.commands import PARCPM, execute, resumed_on_other_ranks, rows_of
from support.plates import NORMALS, every_function, lattice, normal_equations, relative
from support.rigs import causes, series
from support.small_cases import refusal

import parcpm

FLUX, AREA = series.FLUXES["a triangle and a step"], ["x", "y"]
MIDDLES = series.TIMES - 0.1


@pytest.fixture(scope="module")
def wall():
    return parcpm.Case(**series.wall(series.wall_rise(FLUX), seed=0))


@pytest.fixture(scope="module")
def history(wall):
    return parcpm.invert(wall)


def error_of(values):
    return np.sqrt(np.mean((values - FLUX(MIDDLES))[MIDDLES < 115] ** 2)) / 2e5


def held(result, name, truth, **where):
    lower, upper = (result.function_at(name, part, **where) for part in ("lower", "upper"))
    return np.mean((lower <= truth) & (truth <= upper))


def test_a_flux_history_beats_beck_and_keeps_the_heat(wall, history):
    found, readings = history.function_at("flux", t=MIDDLES), wall._tables["experiment"]["readings"]
    assert history.summary["method"] == "bayes" and history.summary["trusted"]
    assert error_of(found) < min(error_of(series.by_beck(readings[1], r)) for r in range(2, 12))
    assert found.mean() == pytest.approx(FLUX(MIDDLES).mean(), rel=0.002)
    assert held(history, "flux", FLUX(MIDDLES), t=MIDDLES) > 0.9


def test_the_band_widens_where_the_readings_say_nothing(wall):
    t, values = wall._tables["experiment"]["readings"]
    back = {"experiment.sensors": [[0.015]], "experiment.readings": (t, values[:, 1:])}
    middle, end = parcpm.invert(wall.replace(back)).function_at("flux", "std", t=[60, 120])
    assert end > 2 * middle


@pytest.mark.parametrize(
    ("changes", "most"),
    [
        ({"inverse.method": "lm"}, 0.022),
        ({"functions.flux.value": 1e7}, 0.018),
        ({"functions.flux.prior": {"std": 1e5, "length": 10}}, 0.02),
        pytest.param({"functions.flux.prior": "sharp"}, 0.014, marks=pytest.mark.slow),
    ],
    ids=str,
)
@pytest.mark.slow
def test_other_ways_to_the_same_flux(wall, changes, most):
    result = parcpm.invert(wall.replace(changes))
    assert result.summary["succeeded"] and not causes(result.summary)
    assert error_of(result.function_at("flux", t=MIDDLES)) < most


K_TOO = {"constants.k0": 10.0, "material.k": "k0", "inverse.unknowns": ["flux", "k0"]}


def test_a_second_sensor_tells_the_conductivity_from_the_flux(wall):
    summary = parcpm.invert(wall.replace(K_TOO)).summary
    assert summary["trusted"] and not summary["warnings"]
    assert abs(summary["constants"]["k0"] - 16) < 3 * summary["constants_std"]["k0"] < 0.03


@pytest.mark.slow
def test_an_uncertain_capacity_widens_the_band_by_what_it_does_to_the_flux(wall, history):
    case = wall.replace({"constants.c": 3.9e6, "material.capacity": "c", "uncertain.c": 2e3})
    wider, moved = (
        parcpm.invert(case.replace(each))
        for each in ({}, {"constants.c": 3.902e6, "uncertain": None})
    )
    heat = [np.mean(each.function_at("flux", t=MIDDLES)) for each in (history, moved)]
    draws = wider.draw(2000, seed=0)["flux"].mean(axis=1)
    assert draws.std() == pytest.approx(
        np.hypot(np.ptp(heat), history.draw(2000, seed=0)["flux"].mean(axis=1).std()), rel=0.2
    )


def test_a_wrong_conductivity_is_not_trusted(wall):
    assert not parcpm.invert(wall.replace({"material.k": 17.0})).summary["trusted"]


def filmed(function, truth, seed=1, **changes):
    frames = {"shape": [12, 15], "count": 10, "rate": 1 / 3, "start": 3}
    case = parcpm.Case(
        mesh={"size": [0.05, 0.04]},
        time={"end": 30},
        material={"k": 15, "capacity": 3.6e6},
        experiment={"initial": 21, "frames": frames, "noise": 0.05},
    )
    own = {"functions.f": function, "truth.f": truth, "inverse.unknowns": ["f"]}
    return parcpm.synth(case.replace(own | changes), seed=seed)


BUMP = "exp(-((x - 0.03)^2 + (y - 0.02)^2)/0.012^2)"
HOT = {"experiment.initial": 60}
TURNED = {"k11": 25, "k22": 8, "theta": "f", "capacity": 3.6e6}
FIELDS = {
    "capacity": (
        AREA,
        3e6,
        f"3.6e6*(1 + 0.3*{BUMP})",
        {"material.capacity": "f", "experiment.source": 2e6},
    ),
    "loss": (AREA, 5e4, f"1e5*(1 + {BUMP})", HOT | {"experiment.loss": {"h": "f", "value": 21}}),
    "initial": (AREA, 21, f"21 + 10*{BUMP}", {"experiment.initial": "f"}),
    "side": (
        "y",
        21,
        "40 + 10*sin(99*y)",
        {"experiment.left": {"type": "dirichlet", "value": "f"}},
    ),
    "angle": ("x", 0, "0.3 + 12*x", {"material": TURNED, "experiment.source": f"3e7*{BUMP}"}),
    "time and place": (
        ["t", "y"],
        0,
        "3e4*sin(pi*t/30)^2*(1 + sin(60*y - t/20))",
        {"experiment.left": {"type": "flux", "value": "f"}},
    ),
}


@pytest.mark.parametrize("name", FIELDS)
@pytest.mark.slow
def test_a_function_in_any_input_is_recovered_within_its_band(name):
    of, guess, truth, changes = FIELDS[name]
    result = parcpm.invert(filmed({"of": of, "value": guess}, truth, **changes))
    found = result.functions["f"]
    assert result.summary["trusted"] and not result.summary["warnings"]
    assert np.sqrt(np.mean((found.value - found.truth) ** 2)) < 0.04 * np.ptp(found.truth)
    assert 0.4 < np.sqrt(np.mean(((found.value - found.truth) / found.std) ** 2)) < 1.6


@pytest.mark.slow
def test_a_prior_does_not_learn_the_errors_of_coarse_sensitivities():
    """With few sensors the exact gradient has parts that the coarse JᵀJ lacks."""
    truth = "5e6*exp(-((x - 0.02)^2 + (y - 0.015)^2)/0.003^2)"
    truth += " + 2e6*exp(-((x - 0.04)^2 + (y - 0.03)^2)/0.005^2)"
    sensors = [[i / 100, j / 100] for i in range(1, 5) for j in range(1, 4)]
    experiment = {
        "initial": 21,
        "source": "f*(t < 15)",
        "sensors": sensors,
        "times": 30,
        "noise": 0.03,
    }
    result = parcpm.invert(filmed({"of": AREA, "value": 0}, truth, 0, experiment=experiment))
    assert result.summary["trusted"] and result.history["misfit"].argmax() == 0


@pytest.mark.slow
def test_a_smooth_conductivity_beside_a_sharp_source():
    changes = {"experiment.source": "f", "material.k": 12, "truth.k": "15 + 60*x"}
    changes |= {"inverse.unknowns": ["k", "f"], "inverse.cells": [10, 8]}
    function = {"of": AREA, "value": 0, "prior": "sharp"}
    result = parcpm.invert(filmed(function, "6e6*(0.01 < x < 0.03)*(0.015 < y < 0.03)", **changes))
    assert result.function_at("f", x=0.02, y=0.022) == pytest.approx(6e6, rel=0.02)
    assert np.mean(np.abs(result.k11 - result.k11_truth) < 2 * result.k11_std) > 0.85
    assert result.field_at("k11_support", 0.03, 0.02) > 0.5


@pytest.mark.slow
def test_a_function_for_k_is_the_field_k():
    changes = {"material.k": "f", "experiment.source": f"1e7*{BUMP}"}
    case = filmed({"of": AREA, "value": 10}, "15 + 100*x", **changes)
    field = {"functions": None, "truth": None, "material.k": 10}
    field["inverse"] = {"unknowns": ["k"], "method": "bayes"}
    named, plain = parcpm.invert(case), parcpm.invert(case.replace(field))
    assert (np.abs(named.k11 - plain.k11) < 0.5 * plain.k11_std).all()
    assert named.k11_std == pytest.approx(plain.k11_std, rel=0.15)
    assert named.function_at("f", x=0.02, y=0.01) == pytest.approx(
        plain.function_at("k", x=0.02, y=0.01), rel=1e-3
    )


@pytest.mark.parametrize("method", ["bayes", "lm"])
@pytest.mark.slow
def test_a_free_source_capacity_and_conductivity_are_named(method):
    changes = {"constants": {"k0": 15, "c0": 3.6e6}, "material": {"k": "k0", "capacity": "c0"}}
    changes |= {"experiment.source": "f", "inverse.unknowns": ["f", "k0", "c0"]}
    case = filmed({"of": AREA, "value": 0}, f"3e6*{BUMP}", **changes)
    summary = parcpm.invert(case.replace({"inverse.method": method})).summary
    assert any("cannot tell c0, f and k0 apart" in each for each in summary["warnings"])
    assert not summary["trusted"] and summary["constants_std"]["k0"] == np.inf


@pytest.mark.slow
def test_the_product_of_a_shape_and_a_history_is_found_but_its_factors_are_named():
    changes = {"functions.g": {"of": "t", "value": 1}, "truth.g": "1 + t/20"}
    changes |= {"experiment.source": "f*g", "inverse.unknowns": ["f", "g"]}
    result = parcpm.invert(filmed({"of": AREA, "value": 1e6}, f"3e6*{BUMP}", **changes))
    assert "cannot tell f and g apart" in result.summary["warnings"][0]
    product = result.function_at("f", x=0.03, y=0.02) * result.function_at("g", t=10)
    assert product == pytest.approx(4.5e6, rel=0.03)


def unseen(function):
    """A source that no reading feels, since it sets in after the last."""
    readings = {"sensors": [[0.5, 0.5]], "readings": ([0.1, 0.2], [[0.0], [0.0]]), "noise": 1}
    return parcpm.Case(
        functions={"f": function},
        mesh={"size": [2, 1], "n": 16},
        time={"end": 1, "steps": 4},
        material={"k": 1},
        experiment={"initial": 0, "source": "f*(t > 0.5)"} | readings,
        inverse={"unknowns": ["f"]},
        solver={"verify": False},
    )


def test_without_readings_a_stated_prior_has_its_deviation_and_materns_correlation():
    result = parcpm.invert(unseen({"of": AREA, "value": 5, "prior": {"std": 2, "length": 0.5}}))
    found, draws = result.functions["f"], result.draw(2000, seed=0)["f"]
    assert found.value == pytest.approx(5)
    assert found.std == pytest.approx(2, rel=0.05)
    for rows, columns in ((0, 25), (50, 0), (20, 10)):
        r = np.sqrt(3) * np.hypot(found.y[rows], found.x[columns]) / 0.5
        pair = draws[:, 25, 30], draws[:, 25 + rows, 30 + columns]
        assert np.corrcoef(*pair)[0, 1] == pytest.approx((1 + r) * np.exp(-r), abs=0.06)


def test_the_deviation_of_a_level_may_be_stated():
    usual, stated = (
        parcpm.invert(unseen({"of": "x", "value": 1, "positive": True} | keys)).functions["f"].std
        for keys in ({}, {"level_std": 5})
    )
    assert stated**2 - usual**2 == pytest.approx(5**2 - 2**2)
    case = unseen({"of": "x", "value": 0}).replace(
        {"inverse": {"unknowns": "k", "method": "bayes"}}
    )
    usual, stated = (
        parcpm.invert(case.replace({"inverse.level_std": s})).k11_std for s in (None, 5)
    )
    assert stated**2 - usual**2 == pytest.approx(5**2 - 2**2)


@pytest.mark.slow
def test_a_fit_that_is_far_better_than_the_stated_noise_is_kept():
    """After Aristoff and Bangerth's benchmark, whose readings have no noise."""
    k = "1 - 0.9*(1 < 8*x < 3)*(1 < 8*y < 3) + 9*(5 < 8*x < 7)*(5 < 8*y < 7)"
    sides = {side: {"type": "dirichlet", "value": 0} for side in NORMALS}
    case = parcpm.Case(
        time={"end": 1.0, "steps": 12, "startup": 12},
        material={"k": k, "capacity": 1e-3},
        experiment={"initial": 0, "source": 10, "sensors": lattice(13), **sides},
    )
    fine = parcpm.forward(case.replace({"mesh": {"n": 10, "breaks": "auto"}}))
    changes = {"experiment.readings": ([1.0], fine.experiments["main"].sensors.model[-1:])}
    changes |= {"experiment.noise": 0.05, "material.k": 1}
    result = parcpm.invert(
        case.replace(changes | {"inverse": {"unknowns": "k", "method": "bayes"}})
    )
    assert result.summary["misfit"] < 0.35 and result.summary["trusted"]


@pytest.mark.slow
@pytest.mark.parametrize("name", series.DIES)
def test_the_power_of_each_block_of_a_die(name):
    result = parcpm.invert(parcpm.Case(**series.die(series.DIES[name], seed=0)))
    power, elsewhere = series.errors_of_die(result, series.DIES[name])
    assert power < 0.02 and elsewhere < 0.01 and result.summary["trusted"]


@pytest.mark.slow
def test_coarse_sensitivities_of_fields_are_near_the_exact_ones():
    case = every_function().replace({"mesh.n": 14, "time.steps": 32})
    exact, coarse = (normal_equations(case, coarse=c)[0] for c in (None, ((12,), (12,), (32,))))
    sizes = np.sqrt(np.diagonal(exact))
    with parcpm.forward_map(case) as model:
        felt = (sizes > 0.02 * sizes.max()) & (np.arange(len(sizes)) < model.slices["drive"].start)
    assert np.abs((coarse - exact) / sizes / sizes[:, None])[np.ix_(felt, felt)].max() < 0.02


@pytest.mark.slow
def test_a_function_is_saved_drawn_and_read_again(wall, history, tmp_path):
    history.save(tmp_path)
    rows, opened = rows_of(tmp_path / "functions/flux.csv"), parcpm.open_result(tmp_path)
    found = opened.functions["flux"]
    assert list(rows[0]) == ["t", "value", "std", "lower", "upper"]
    assert [float(row["std"]) for row in rows] == found.std.tolist()
    assert found.upper - found.value == pytest.approx(1.96 * found.std)
    assert "flux from" in repr(opened) and b"\nflux" in (tmp_path / "report.png").read_bytes()
    spread = opened.draw(400, seed=0)["flux"].std(axis=0)
    assert np.mean(spread / found.std) == pytest.approx(1, abs=0.05)
    model = history.experiments["main"].sensors
    for file in (tmp_path, tmp_path / "functions/flux.csv"):
        again = wall.replace({"functions.flux.value": {"file": str(file)}, "inverse": None})
        u = parcpm.forward(again.replace({"solver.tolerance": 1e-3})).temperature_at(model.t, 0.002)
        assert relative(u, model.model[:, 0]) < 2e-3


def test_a_functions_file_goes_with_its_result_unless_it_was_changed(wall, history, tmp_path):
    table, simulated = tmp_path / "functions/flux.csv", parcpm.forward(wall)
    history.save(tmp_path, plot=False)
    history.save(tmp_path, plot=False)
    simulated.save(tmp_path, plot=False)
    assert not table.exists()
    table.write_text("t,value\n0,1\n")
    assert "may hold measurements" in refusal(history.save, tmp_path, plot=False)
    assert table.read_text() == "t,value\n0,1\n"


@pytest.mark.parametrize(
    ("arguments", "where", "words"),
    [
        (["power"], {"t": 1}, "It has flux"),
        (["flux"], {"x": 0}, "flux is a function of t"),
        (["flux"], {"t": 121}, "outside the result"),
        (["flux", "truth"], {"t": 1}, "no 'truth' of flux"),
    ],
)
def test_function_at_refuses(history, arguments, where, words):
    assert words in refusal(history.function_at, *arguments, **where)


@pytest.mark.mpi
@pytest.mark.slow
@pytest.mark.parametrize("prior", ["smooth", "sharp"])
def test_a_run_resumes_on_other_ranks(launch, tmp_path, prior):
    changes = {"functions.flux.prior": prior, "experiment.times": 150}
    changes |= {"functions.back": {"of": "t", "value": 0}, "truth.back": "-2e4*sin(t/30)^2"}
    changes |= {"experiment.right": {"type": "flux", "value": "back"}}
    changes |= {"experiment.sensors.middle": [0.01], "inverse.unknowns": ["flux", "back"]}
    made = parcpm.example("history").replace({"experiment.readings": None} | changes)
    parcpm.synth(made, tmp_path)
    expected = parcpm.invert(parcpm.load(case := tmp_path / "case.toml"))
    assert "flux, back, by bayes" in execute(*PARCPM, "check", case).stdout
    found = parcpm.open_result(resumed_on_other_ranks(launch, case, tmp_path / "out"))
    assert found.history["misfit"] == pytest.approx(expected.history["misfit"], rel=1e-6)
    for name, function in expected.functions.items():
        assert relative(found.functions[name].value, function.value) < 1e-5
        assert relative(found.functions[name].std, function.std) < 1e-3
