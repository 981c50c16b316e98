"""The examples, `synth` and `check`, as a user meets them."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest
from support.mpi import mpi_env
from support.plates import self_comm, turning_plate

import parcpm


def command(*words, code=0, **variables):
    job = subprocess.run(
        [sys.executable, "-m", "parcpm", *map(str, words)],
        env=mpi_env | variables,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert job.returncode == code, job.stderr
    return job.stdout if code == 0 else job.stderr


@pytest.mark.slow
@pytest.mark.parametrize("name", parcpm.examples())
def test_every_example_recovers_its_truth(name):
    summary = parcpm.invert(parcpm.example(name)).summary
    assert summary["succeeded"] and summary.get("trusted", True)
    assert not summary["warnings"] + summary["notes"]
    assert max(summary["errors"].values()) < (0.01 if summary["constants"] else 0.05)


@pytest.fixture
def rod(tmp_path):
    """u = exp(-9 pi² k t) cos(3 pi x), with a source from a table that adds t²."""
    (tmp_path / "sensors.csv").write_text("name,x,y\na,0.1,0.5\nb,0.45,0.5\n")
    (tmp_path / "power.csv").write_text("t,power\n0,0\n1,2\n")
    (tmp_path / "case.toml").write_text("""
        mesh = { n = [8, 2] }
        time = { end = 1, steps = 4, startup = 0 }
        material = { k = 0.05 }
        truth = { k = 0.02 }
        inverse = { unknowns = ["k"] }
        [experiment]
        initial = "cos(3*pi*x)"
        source = { file = "power.csv" }
        sensors = "sensors.csv"
        times = 2000
        noise = 0.01
    """)
    return tmp_path / "case.toml"


@pytest.mark.slow
def test_synth_adds_seeded_noise_to_a_finer_solution(rod, tmp_path):
    drawn = []
    for seed in (1, 1, 2):
        command("synth", rod, "-o", tmp_path / "made", "--seed", seed)
        drawn.append(parcpm.load(tmp_path / "made" / "case.toml")._setup.experiments[0].readings)
    assert np.array_equal(drawn[0].values, drawn[1].values)
    assert not np.array_equal(drawn[0].values, drawn[2].values)
    t = drawn[0].t[:, None]
    noise = (
        drawn[0].values
        - t**2
        - np.exp(-0.02 * 9 * np.pi**2 * t) * np.cos(3 * np.pi * np.array([0.1, 0.45]))
    )
    assert noise.std() == pytest.approx(0.01, rel=0.04)
    (tmp_path / "power.csv").unlink()
    assert parcpm.forward(parcpm.load(tmp_path / "made" / "case.toml")).summary["ranks"] == 1


@pytest.mark.parametrize("edited", ["case.toml", "readings.csv"])
@pytest.mark.slow
def test_synth_keeps_what_a_user_has_changed(rod, tmp_path, edited):
    command("synth", rod, "-o", tmp_path / "made")
    mine = tmp_path / "made" / edited
    mine.write_text(text := mine.read_text() + "\n")
    assert "would be replaced" in command("synth", rod, "-o", tmp_path / "made", code=2)
    assert mine.read_text() == text


def test_synth_names_broken_readings_but_needs_none(rod, tmp_path):
    line = ("synth", rod, "-o", tmp_path / "made", "--set", "experiment.readings=log.csv")
    command(*line)
    (tmp_path / "log.csv").write_text("t,a,b\n0.5,1,2\n1,oops,2\n")
    assert "log.csv: line 3" in command(*line, code=2)


@pytest.mark.slow
def test_synth_can_try_other_sensors_than_those_of_the_readings(rod, tmp_path):
    command("synth", rod, "-o", tmp_path / "made")
    line = ("synth", tmp_path / "made/case.toml", "-o", tmp_path / "other")
    command(*line, "--set", "experiment.sensors={c=[0.2, 0.2]}")
    assert (tmp_path / "other/readings.csv").read_text().startswith("t,c\n")
    (tmp_path / "made/readings.csv").write_text("t,a,b\n0.5,1,2\n1,oops,2\n")
    assert "'oops' is not a number" in command(*line, "--set", "mesh.n=9", code=2)


def test_synth_carries_files_whose_paths_were_typed_on_windows(rod, tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "power.csv").rename(tmp_path / "data/power.csv")
    source = r"experiment.source.file='data\power.csv'"
    command("synth", rod, "-o", tmp_path / "made", "--set", source, "--set", "constants.file=pi")
    assert (tmp_path / "made/input-1-power.csv").read_text() == "t,power\n0,0\n1,2\n"
    assert parcpm.load(tmp_path / "made/case.toml")._setup.experiments[0].source({"t": 0.5}) == 1


def test_a_script_may_load_a_case_before_its_readings_exist(rod, tmp_path):
    case = parcpm.load(rod, {"experiment.readings": "log.csv", "inverse.max_iterations": 0})
    assert "'log.csv' does not exist" in parcpm.forward(case).summary["notes"][0]
    with pytest.raises(parcpm.InputError, match=r"no such file.*log\.csv"):
        parcpm.invert(case)
    (tmp_path / "log.csv").write_text("t,a,b\n0.5,1,2\n")
    assert parcpm.invert(case).experiments["main"].sensors.readings.tolist() == [[1, 2]]


@pytest.mark.parametrize("files", ["ir/*.csv", ["1.csv", "2.csv"]])
def test_a_script_may_load_a_case_before_its_film_exists(rod, tmp_path, files):
    case = parcpm.load(rod, {"experiment": {"initial": 1, "frames": {"files": files, "rate": 1}}})
    assert parcpm.forward(case).experiments["main"].u == pytest.approx(1)
    with pytest.raises(parcpm.InputError, match=r"frames\.files: no "):
        parcpm.invert(case)


def test_check_shows_the_first_and_last_rows_also_in_ascii(rod, tmp_path):
    rows = [f"{n / 10},{20 + n},{-127 if n == 9 else 30.5}\n" for n in range(11)]
    (tmp_path / "log.csv").write_text("".join(["t,\u00e4,b\n", *rows, "Mean,25,30\n"]), "utf-8")
    (tmp_path / "sensors.csv").write_text("name,x,y\n\u00e4,0.1,0.5\nb,0.45,0.5\n", "utf-8")
    said = command("check", rod, "--set", "experiment.readings=log.csv", PYTHONIOENCODING="ascii")
    table = "t \\xe4 b 0 20 30.5 0.1 21 30.5 0.2 22 30.5 ... ... ... 0.8 28 30.5 0.9 29 - 1 30 30.5"
    assert table in " ".join(said.split())
    assert "1 row below the last full row" in said and "code for a fault (-127)" in said


def test_a_capacity_that_vanishes_on_the_left_points_to_the_cylinder(rod):
    with pytest.raises(parcpm.InputError, match='shape = "cylinder"'):
        parcpm.forward(parcpm.load(rod, {"material.capacity": "x"}))


@pytest.mark.slow
def test_checks_advice_is_needed_and_enough(rod):
    said = command("check", rod)
    assert "2 sensors" in said and "ranks: 1 is enough" in said
    advice = re.findall(r"set (mesh.n|time.steps) = (.*)", said)
    assert [key for key, _ in advice] == ["mesh.n", "time.steps"]
    settings = [word for pair in advice for word in ("--set", "=".join(pair))]
    assert command("check", rod, *settings).count("fine enough") == 2
    series = (
        parcpm.forward(parcpm.load(rod, {key: json.loads(value) for key, value in advice}))
        .experiments["main"]
        .sensors
    )
    t = series.t[:, None]
    exact = t**2 + np.exp(-0.05 * 9 * np.pi**2 * t) * np.cos(3 * np.pi * series.x)
    assert np.sqrt(np.mean((series.model - exact) ** 2)) < 0.01


def test_larger_cases_and_more_experiments_are_advised_more_ranks():
    self_comm()
    from parcpm._parallel.job import Job
    from parcpm._parallel.watch import Watch
    from parcpm._run.checking.forecast import cost_of

    def advised(n, experiments):
        tables = turning_plate(n, 2)
        listed = [tables["experiment"] | {"name": f"run{i}"} for i in range(experiments)]
        setup = parcpm.Case(**tables | {"experiment": listed})._setup
        line = cost_of(setup, Job(self_comm(), Watch()), inverting=False).lines[-1]
        return int(next(word for word in line.split() if word.isdigit()))

    assert 1 == advised(20, 1) < advised(128, 1) < advised(256, 1) < advised(256, 4)
    assert advised(20, 4) == 4


@pytest.mark.parametrize(
    ("changes", "matrices"),
    [
        ({}, 1),
        ({"material.theta": "t"}, 16),
        ({"experiment.left.h": "2 + t"}, 16),
        ({"experiment.loss": {"h": "1 + t", "value": 0}}, 16),
    ],
)
def test_the_forecast_counts_a_matrix_for_each_step_if_m_depends_on_time(changes, matrices):
    self_comm()
    from parcpm._heat.mesh.first import first_discretisation
    from parcpm._march.budget import work_of

    steady = {"material.theta": 0.2, "time.startup": 0}
    setup = parcpm.Case(**turning_plate()).replace(steady | changes)._setup
    assert work_of(setup, first_discretisation(setup, {}), 1).matrices == matrices


def test_importing_starts_neither_mpi_nor_petsc():
    code = "import sys, parcpm; parcpm.Case, parcpm.invert, parcpm.open_result; print(*sys.modules)"
    modules = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "parcpm._api" in modules
    assert not {"mpi4py.MPI", "petsc4py.PETSc"} & set(modules)


def test_synth_draws_the_stated_errors(tmp_path):
    """On a plate that stays at 1 + x + 2 t, a straight line gives each sensor's errors."""
    rows = "".join(f"s{n},0.5,0.5\n" for n in range(400))
    (tmp_path / "sensors.csv").write_text("name,x,y\n" + rows)
    (tmp_path / "case.toml").write_text("""
        constants = { rate = 2.0, a = 1.0 }
        uncertain = { rate = 0.1, a = 0.5 }
        mesh = { n = 3 }
        time = { end = 1, steps = 4 }
        material = { k = "a" }
        truth = { a = 1.0 }
        [experiment]
        initial = "1 + x"
        source = "rate"
        left = { type = "flux", value = -1 }
        right = { type = "flux", value = 1 }
        sensors = "sensors.csv"
        noise = 1e-6
        uncertain = { offset = 0.03, position = 0.04, gain = 0.01 }
    """)
    drawn = parcpm.load(command("synth", tmp_path / "case.toml", "-o", tmp_path / "out").strip())
    truth, experiment = drawn._setup.truth.constants, drawn._setup.experiments[0]
    assert truth["a"] == 1 and 0 < abs(truth["rate"] - 2) < 0.4
    slopes, starts = np.polyfit(experiment.readings.t, experiment.readings.values, 1)
    assert slopes.mean() == pytest.approx(truth["rate"], rel=2e-3)
    assert [slopes.std() / 2, starts.std()] == pytest.approx([0.01, 0.05], rel=0.15)
    assert set(experiment.uncertain) == {"offset", "position", "gain"}
