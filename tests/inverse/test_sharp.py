"""The sharp prior. Films come from finite volumes, and the rod's readings from a fitted mesh."""

import tomllib
import weakref

import numpy as np
import pytest
from PIL import Image
from scipy.optimize import minimize
from support.plates import lattice, self_comm, turning_plate, with_readings
from support.rigs import sheets
from support.small_cases import refusal

import parcpm

SHARP = {"inverse.prior": "sharp"}
ROD = """
    mesh = { shape = "rod", size = [1], n = 30, breaks = { x = [0.37] } }
    time = { end = 1, steps = 200 }
    material = { k = 0.6 }
    inverse = { unknowns = ["k"] }
    [experiment]
    initial = 0
    left = { type = "flux", value = "5*sin(4*t)**2" }
    right = { type = "flux", value = "3*sin(3*t)**2" }
"""
JOINT, CHOSEN = "where(x < 0.37, 1.0, 0.3)", dict.fromkeys(("mesh.n", "mesh.breaks", "time.steps"))
BOX = "where((0.25 < x < 0.625)*(0.375 < y < 0.75), 0.4, 1)"


@pytest.fixture(scope="module")
def rod():
    tables = tomllib.loads(ROD)
    tables["experiment"]["sensors"] = np.linspace(0.01, 0.99, 30).tolist()
    return with_readings(tables, {"material.k": JOINT}, 0.005, 4).replace(CHOSEN)


@pytest.fixture(scope="module")
def joint(rod):
    return parcpm.invert(rod.replace(SHARP))


@pytest.mark.slow
def test_a_flaw_between_the_cells_is_found_with_its_contrast():
    sheet = sheets.SHEETS["three times k"]
    result = parcpm.invert(parcpm.Case(**sheets.filmed(sheet, 0, 24, 5)))
    found, summary = sheets.scores(sheet, result), result.summary
    assert summary["trusted"] and not summary["warnings"]
    assert found["inside"][0] < 0.06 and found["outside"][0] < 0.015
    assert found["inside"][1] > 0.8 and found["outside"][1] > 0.95
    assert summary["structure"]["variation"]["called_for"]
    assert summary["route"]["sensitivities"].startswith("coarse")


@pytest.mark.slow
def test_a_sheet_without_a_flaw_has_none():
    result = parcpm.invert(parcpm.Case(**sheets.filmed(sheets.SHEETS["none"], 1, 24, 5)))
    assert np.abs(result.cells.k11 / 15 - 1).max() < 0.005
    assert result.summary["cells"] == [24, 24]
    assert result.summary["structure"]["variation"]["called_for"] is False


def test_a_joint_in_a_rod_is_a_step_and_its_cells_are_split(joint):
    cells = joint.cells
    centres, k, std = (cells.x[:-1] + cells.x[1:]) / 2, cells.k11[0], cells.k11_std[0]
    truth, far = np.where(centres < 0.37, 1.0, 0.3), np.abs(centres - 0.37) > 0.05
    assert joint.summary["trusted"]
    assert k[far] == pytest.approx(truth[far], rel=0.02)
    assert (np.abs(k - truth)[far] < 3 * std[far]).all()
    assert (std / k)[~far].max() > 10 * np.median(std / k)
    assert np.diff(cells.x)[np.abs(centres - 0.37).argmin()] < np.diff(cells.x).max() / 3
    assert np.interp(centres, joint.x, joint.k11[0])[far] == pytest.approx(k[far], rel=1e-3)


def test_the_smooth_prior_suggests_the_sharp_one_at_a_joint(rod):
    (warning,) = parcpm.invert(rod.replace({"inverse.method": "bayes"})).summary["warnings"]
    assert 'inverse.prior = "sharp"' in warning


def test_cells_that_are_too_coarse_are_named(rod):
    summary = parcpm.invert(rod.replace(SHARP | {"inverse.cells": 6})).summary
    assert not summary["succeeded"] and "Raise inverse.cells" in summary["warnings"][-1]


def test_the_cells_are_stored_and_drawn_with_sharp_edges(joint, tmp_path):
    from parcpm._output.report.maps import resample, with_sharp_edges

    joint.save(tmp_path)
    stored = parcpm.open_result(tmp_path)
    for name, values in vars(joint.cells).items():
        assert np.array_equal(getattr(stored.cells, name), values)
    view, x = with_sharp_edges(stored), np.random.default_rng(0).random(1000)
    expected = joint.cells.k11[0, np.searchsorted(joint.cells.x, x) - 1]
    assert resample(view, view.k11, x, view.y)[0] == pytest.approx(expected)
    assert "call for a varying field" in Image.open(tmp_path / "report.png").info["Description"]


@pytest.mark.slow
def test_two_fields_and_an_angle_share_their_edges():
    tables = turning_plate(4, 20, unknowns=["k11", "k22", "theta"], theta_degree=1)
    tables["mesh"]["breaks"] = {"x": [0.25, 0.625], "y": [0.375, 0.75]}
    tables["experiment"]["sensors"] = lattice(12)
    truth = {
        "material.k11": f"0.3*{BOX}",
        "material.k22": f"0.1*{BOX}",
        "material.theta": "0.3 + t",
    }
    case = with_readings(tables, truth, 0.005).replace(CHOSEN | SHARP | {"inverse.cells": 8})
    result = parcpm.invert(case)
    factor = np.ones((8, 8))
    factor[3:6, 2:5] = 0.4
    assert result.summary["succeeded"]
    assert result.cells.k11 == pytest.approx(0.3 * factor, rel=0.15)
    assert result.cells.k22 == pytest.approx(0.1 * factor, rel=0.15)
    assert np.abs(result.theta.value - 0.3 - result.theta.t).max() < 0.01


def small_problem(fields):
    comm = self_comm()
    from parcpm._inverse.algebra.symmetric import Symmetric
    from parcpm._inverse.priors.jumps import Faces
    from parcpm._inverse.priors.prior import Linear

    count, rng = 12 * fields, np.random.default_rng(0)
    jacobian = 3 * rng.normal(size=(40, count))
    gradient = 10 * jacobian.T @ rng.normal(size=40)
    linear = Linear(Symmetric(comm, jacobian.T @ jacobian), gradient, rng.normal(size=count))
    return Faces.of(((0, 0.2, 0.3, 0.7, 1), (0, 0.5, 0.6, 1))), linear


@pytest.mark.parametrize("fields", [1, 2])
def test_a_step_reaches_scipys_minimum_of_the_convex_problem(fields):
    faces, linear = small_problem(fields)
    from parcpm._inverse.priors.convex import Convex, Group

    ones = np.ones(12 * fields)
    convex = Convex([Group(0, fields, faces, 30.0)], linear, ones, ones / 48, 0.1 * linear.diagonal)
    best = minimize(convex.foreseen, np.zeros(12 * fields), method="BFGS")
    assert convex.foreseen(convex.step) == pytest.approx(best.fun, rel=1e-3)


def test_the_strength_is_the_pull_that_noise_sends_through_a_face():
    """Along a line of cells, that is the running sum of Jᵀ noise once the level is fitted."""
    comm = self_comm()
    from parcpm._inverse.algebra.symmetric import Symmetric
    from parcpm._inverse.priors.convex import Group, pulls_of_noise
    from parcpm._inverse.priors.jumps import Faces
    from parcpm._inverse.priors.prior import Linear

    x, rng = (np.arange(40) + 0.5) / 40, np.random.default_rng(0)
    jacobian = 20 * np.exp(-(((np.linspace(0, 1, 90)[:, None] - x) / 0.15) ** 2))
    noise, level = rng.normal(size=(90, 4000)), jacobian.sum(axis=1, keepdims=True)
    noise -= level @ np.linalg.lstsq(level, noise, rcond=None)[0]
    flows = np.cumsum(jacobian.T @ noise, axis=0)[:-1]
    faces = Faces.of((tuple(np.linspace(0, 1, 41)), (0, 1)))
    linear = Linear(Symmetric(comm, jacobian.T @ jacobian), 0 * x, 0 * x)
    (found,) = pulls_of_noise([Group(0, 1, faces)], linear, x**0)
    assert found == pytest.approx(np.sqrt(np.mean(flows**2)), rel=0.03)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (SHARP | {"inverse.method": "lm"}, 'is for method = "bayes"'),
        (SHARP | {"inverse.degree": 5}, "give inverse.cells"),
        (SHARP | {"inverse.unknowns": ["theta"]}, "is for a field"),
        ({"inverse.cells": 8}, 'is for prior = "sharp"'),
        (SHARP | {"inverse.cells": 0}, "inverse.cells"),
        ({"inverse.method": "published", "inverse.unknowns": ["k11", "theta"]}, "k22 only"),
    ],
)
def test_keys_that_do_not_go_together_are_refused(changes, words):
    assert words in refusal(parcpm.Case(**turning_plate()).replace, changes)


def run(launch, ranks, *words, code=0):
    job = launch(ranks, "-m", "parcpm", *words)
    assert job.returncode == code, job.stderr


@pytest.mark.mpi
@pytest.mark.slow
def test_a_run_resumes_on_other_ranks_before_and_after_its_cells_are_split(launch, tmp_path):
    sensors = np.linspace(0.01, 0.99, 30).tolist()
    more = f'sensors = {sensors}\nnoise = 0.005\n[truth]\nk = "{JOINT}"'
    text = ROD.replace(", n = 30, breaks = { x = [0.37] }", "").replace(", steps = 200", "")
    (tmp_path / "rod.toml").write_text(text.replace('["k"]', '["k"], prior = "sharp"') + more)
    run(launch, 1, "synth", tmp_path / "rod.toml", "-o", tmp_path / "made")
    expected = parcpm.invert(parcpm.load(case := tmp_path / "made/case.toml"))
    words = "invert", case, "-o", tmp_path / "out", "--no-plot", "--resume"
    (split,) = np.flatnonzero(np.isnan(expected.history["step"]))[1:2]
    for ranks, last in ((2, split - 2), (1, split + 1)):
        run(launch, ranks, *words, "--set", f"inverse.max_iterations={last}", code=3)
    run(launch, 3, *words)
    found = parcpm.open_result(tmp_path / "out")
    assert found.cells.x == pytest.approx(expected.cells.x)
    assert found.cells.k11 == pytest.approx(expected.cells.k11, rel=1e-5)
    assert found.cells.k11_std == pytest.approx(expected.cells.k11_std, rel=1e-3)


@pytest.mark.mpi
@pytest.mark.slow
def test_a_plate_gives_the_same_cells_on_any_number_of_ranks(launch, tmp_path):
    run(launch, 1, "example", "flaw", "-o", tmp_path)
    changes = {"inverse.cells": 10, "solver.sensitivities": "coarse", "inverse.tau": 3}
    expected = parcpm.invert(parcpm.load(tmp_path / "case.toml", changes))
    assert expected.cells.k11[5:7, 3:5] == pytest.approx(7, rel=0.2)
    assert expected.cells.k11[:3] == pytest.approx(15, rel=0.02)
    options = [word for key, value in changes.items() for word in ("--set", f"{key}={value}")]
    for ranks in (2, 3):
        run(
            launch,
            ranks,
            "invert",
            tmp_path / "case.toml",
            "-o",
            tmp_path / "out",
            "--no-plot",
            *options,
        )
        found = parcpm.open_result(tmp_path / "out")
        assert found.cells.k11 == pytest.approx(expected.cells.k11, rel=1e-4)


def test_a_factor_frees_its_memory():
    matrix = small_problem(1)[1].matrix
    from parcpm._inverse.algebra.factors import cholesky_of

    factor = cholesky_of(matrix)
    entries = weakref.ref(factor.lower.base)
    factor.solve(np.ones(12))
    del factor
    assert entries() is None
