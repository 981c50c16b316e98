"""Heaters, joints and pulses, on a mesh and steps that are chosen, and on stated ones."""

import numpy as np
import pytest
from support import REFERENCE_CASES, closed_forms
from support.plates import turning_plate

import parcpm

MOVING_HEATER = {
    "experiment.source": "6e6*(0.03 < x < edge)*(0.025 < y < 0.035)*(5 < t < off)",
    "constants.edge": 0.0475,
    "constants.off": 68,
    "truth.edge": 0.05,
    "truth.off": 65,
    "inverse.unknowns": ["k0", "loss", "edge", "off"],
}


def invert(name, changes=None):
    """The summary, and each constant's error as a part of the truth and in standard errors."""
    case = parcpm.load(REFERENCE_CASES / name / "case.toml", changes)
    return judged(parcpm.invert(case).summary, case._tables["truth"])


def judged(summary, truth):
    found, std = summary["constants"], summary["constants_std"]
    errors = {name: abs(found[name] - truth[name]) for name in found}
    return (
        summary,
        max(e / truth[n] for n, e in errors.items()),
        max(e / std[n] for n, e in errors.items()),
    )


@pytest.mark.parametrize(
    "name", ["heater", "joint", "flash", pytest.param("pulse", marks=pytest.mark.slow)]
)
def test_the_constants_are_found_with_nothing_stated(name):
    summary, relative, sigmas = invert(name)
    assert summary["succeeded"] and summary["trusted"] and not summary["warnings"]
    assert relative < 0.003 and sigmas < 3.5
    chosen = summary["discretisation"]
    assert chosen["chosen"] == ["mesh", "steps"]
    for key, shift in chosen["shift"].items():
        assert 0 < shift < max(summary["constants_std"][key] / 3, 1e-3 * summary["constants"][key])


def test_an_edge_and_a_switch_may_be_unknown():
    summary, relative, sigmas = invert("heater", MOVING_HEATER)
    assert summary["trusted"] and relative < 0.005 and sigmas < 3.5
    chosen, found = summary["discretisation"], summary["constants"]
    assert chosen["switches"] == pytest.approx([5, found["off"]], rel=1e-12)
    assert chosen["breaks"]["x"] == pytest.approx([0, 0.03, found["edge"], 0.1], rel=1e-12)


@pytest.mark.parametrize("mesh", [{}, {"mesh.n": 16}])
def test_the_place_of_a_joint_may_be_unknown(mesh):
    changes = {
        "material": {"k": "where(x < a, k1, k2)", "capacity": "where(x < a, 3.2e6, 3.9e6)"},
        "constants.a": 0.033,
        "truth.a": 0.035,
        "inverse.unknowns": ["k1", "k2", "a"],
    }
    summary, _, sigmas = invert("joint", changes | mesh)
    assert sigmas < 3.5
    assert summary["trusted"] == (not mesh)


def test_breaks_that_would_cross_are_named():
    breaks = {"x": [0.03, "edge", 0.048], "y": [0.025, 0.035]}
    stated = {"mesh.n": 4, "mesh.breaks": breaks, "time.steps": 24}
    summary = invert("heater", MOVING_HEATER | stated)[0]
    assert not summary["succeeded"]
    assert "the break 0.048 would cross the break 'edge'" in summary["reason"]


@pytest.mark.parametrize("name", ["heater", "joint", "flash", "pulse"])
@pytest.mark.parametrize(("n", "steps"), [(8, 30), (16, 60)])
@pytest.mark.slow
def test_a_coarse_mesh_owns_up_even_where_the_noise_would_hide_it(name, n, steps):
    """The noise is overstated, so that the misfit gives no sign."""
    noise = {"heater": 0.7, "joint": 0.12, "flash": 0.17, "pulse": 0.8}[name]
    summary, _, sigmas = invert(name, {"mesh.n": n, "time.steps": steps, "experiment.noise": noise})
    assert summary["succeeded"] and sigmas < 3.5
    assert any("too coarse" in text and '= "auto"' in text for text in summary["warnings"])
    shifts, std = summary["discretisation"]["shift"], summary["constants_std"]
    assert summary["trusted"] == all(shifts[key] ** 2 <= std[key] ** 2 / 2 for key in std)


@pytest.mark.slow
def test_the_shift_is_what_a_finer_mesh_and_finer_steps_bring():
    stated = {"mesh.n": 5, "mesh.breaks": "auto", "time.steps": 240}
    coarse, fine = (
        invert("heater", stated)[0],
        invert("heater", {"mesh.n": 14, "mesh.breaks": "auto", "time.steps": 240})[0],
    )
    for key, shift in coarse["discretisation"]["shift_of"]["mesh"].items():
        assert shift == pytest.approx(
            abs(coarse["constants"][key] - fine["constants"][key]), rel=0.1
        )
    unverified = invert("heater", stated | {"solver.verify": False})[0]
    assert (
        unverified["constants"] == coarse["constants"]
        and "shift" not in unverified["discretisation"]
    )
    for key, shift in coarse["discretisation"]["shift"].items():
        assert coarse["constants_std"][key] == pytest.approx(
            np.hypot(shift, unverified["budget"][key]["noise"])
        )
    assert [each["cause"] for each in coarse["diagnosis"]] == ["discretisation"]


def wavy_rod(unknowns, **constants):
    """Ångström's closed form plus noise, for a rod of 0.12 with a sensor on its far end."""
    rod = {"length": 0.12, "k": 160.0, "capacity": 2.43e6, "loss": 2600.0, "period": 200.0}
    t, places = np.arange(2.0, 600, 2), np.array([0.01, 0.04, 0.07, 0.12])
    start = [2e4 * closed_forms.angstrom(places, t, **rod)]
    readings = start[0] + 0.01 * np.random.default_rng(0).normal(size=start[0].shape)
    return parcpm.Case(
        constants={"k0": 160.0, "length": 0.12, "third": 0.07} | constants,
        mesh={"shape": "rod", "size": ["length"]},
        time={"end": 600},
        material={"k": "k0", "capacity": 2.43e6},
        experiment={
            "initial": lambda x: 2e4 * closed_forms.angstrom(x.ravel(), [0.0], **rod),
            "left": {"type": "flux", "value": "2e4*sin(2*pi*t/200)"},
            "loss": {"h": 2600},
            "sensors": [0.01, 0.04, "third", "length"],
            "readings": (t, readings),
            "noise": 0.01,
        },
        inverse={"unknowns": unknowns},
    )


def test_a_length_and_the_place_of_a_sensor_may_be_unknown():
    result = parcpm.invert(wavy_rod(["k0", "length", "third"], k0=120, length=0.11, third=0.075))
    summary, relative, sigmas = judged(result.summary, {"k0": 160, "length": 0.12, "third": 0.07})
    assert summary["trusted"] and relative < 0.002 and sigmas < 3.5
    found, sensors = summary["constants"], result.experiments["main"].sensors
    assert result.x[-1] == sensors.x[3] == found["length"] and sensors.x[2] == found["third"]


@pytest.mark.parametrize("method", ["lm", "bayes"])
@pytest.mark.slow
def test_a_rods_field_on_a_chosen_mesh(method, tmp_path):
    result = parcpm.invert(wavy_rod(["k"], k0=140).replace({"inverse.method": method}))
    assert result.summary["succeeded"] and result.summary["discretisation"]["shift"]["k"] < 0.01
    assert np.abs(result.k11[0, result.x < 0.08] / 160 - 1).max() < 0.03
    result.save(tmp_path)
    assert parcpm.open_result(tmp_path).breaks["x"].tolist() == result.breaks["x"].tolist()


def test_without_the_memory_to_refine_the_answer_has_its_true_error(monkeypatch):
    from parcpm._parallel import runtime

    runtime.start()
    from parcpm._march.budget import PROCESS

    monkeypatch.setattr("parcpm._parallel.job.available", lambda _: PROCESS + 1e6)
    summary, _, sigmas = invert("flash")
    assert sigmas < 3.5 and not summary["trusted"]
    assert "no memory for a finer one" in " ".join(summary["warnings"])
    forward = parcpm.forward(parcpm.load(REFERENCE_CASES / "flash/case.toml")).summary
    assert forward["discretisation"]["error"] > 1e-4
    assert "no memory for a finer one" in forward["warnings"][0]


def test_a_result_on_panels_is_the_start_of_another_run(tmp_path):
    case = parcpm.load(REFERENCE_CASES / "joint/case.toml", {"solver.tolerance": 0.01})
    first = parcpm.forward(case)
    first.save(tmp_path, plot=False)
    earlier = {"file": str(tmp_path)}
    changes = {"material.k": earlier, "experiment.initial": earlier, "inverse": None, "truth": None}
    second = parcpm.forward(
        case.replace(changes | {"mesh.n": 5, "mesh.breaks": "auto", "time.steps": 1})
    )
    assert np.allclose(second.k11, np.where(second.x < 0.035, 70, 30), rtol=1e-12)
    ends = np.ix_([0, -1], [0, -1])
    assert np.allclose(second.experiments["main"].u[0][ends], first.experiments["main"].u[-1][ends])


@pytest.mark.parametrize("masked", [False, True])
def test_a_large_film_gives_the_same_shift_from_blocks_of_pixels(monkeypatch, masked):
    tables = turning_plate(7, 10, unknowns=["a"])
    del tables["experiment"]["sensors"]
    film = np.zeros((5, 120, 170))
    film[:, 30:70, :50] = np.nan if masked else 0
    tables["experiment"] |= {"frames": {"files": film, "rate": 5.0, "start": 0.2}, "noise": 0.1}
    tables["material"]["k11"] = "a"
    case = parcpm.Case(constants={"a": 0.2}, **tables).replace({"inverse.max_iterations": 0})
    binned = parcpm.invert(case).summary["discretisation"]
    monkeypatch.setattr("parcpm._review.residuals.digest._BINS_A_DEGREE", 100)
    whole = parcpm.invert(case).summary["discretisation"]
    assert binned["error_to_noise"] != whole["error_to_noise"]
    assert binned["error_to_noise"] == pytest.approx(whole["error_to_noise"], rel=0.1)
    assert binned["shift"] == pytest.approx(whole["shift"], rel=0.1)
