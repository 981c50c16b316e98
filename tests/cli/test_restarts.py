"""Runs that are stopped, killed or failed, and then resumed."""

import re
import shutil

import numpy as np
import pytest
from support import REFERENCE_CASES

from parcpm import open_result

pytestmark = pytest.mark.mpi


@pytest.fixture(scope="module")
def unbroken(parcpm, case, tmp_path_factory):
    """The folders of runs that nothing disturbed."""
    folder = tmp_path_factory.mktemp("unbroken")
    for command in ("invert", "forward"):
        job = parcpm(command, case, "-o", folder / command, "--no-plot", "--resume")
        assert job.returncode == 0, job.stderr
        assert "starting afresh" in job.stderr
    assert open_result(folder / "invert").summary["iterations"] > 2
    return folder


def assert_same_answer(folder, reference):
    result, expected = open_result(folder), open_result(reference)
    np.testing.assert_allclose(result.k11, expected.k11, rtol=1e-7)
    np.testing.assert_allclose(result.k22, expected.k22, rtol=1e-7)
    np.testing.assert_allclose(
        result.experiments["main"].u, expected.experiments["main"].u, atol=1e-7
    )
    for key in ("stop", "iterations"):
        assert result.summary.get(key) == expected.summary.get(key)
    if expected.history:
        np.testing.assert_allclose(result.history["misfit"], expected.history["misfit"], rtol=1e-7)


@pytest.mark.parametrize(
    ("command", "mishap", "ranks", "code", "said", "later_ranks"),
    [
        pytest.param("invert", "SIGTERM 1 2 3", 2, 75, "SIGTERM", 3, marks=pytest.mark.slow),
        ("invert", "SIGKILL 0 3 2", None, -9, "", None),
        ("invert", "SIGKILL 1 2 5", 2, None, "", None),
        pytest.param(
            "invert", "raise 1 2 4", 2, 1, "ArithmeticError: a mishap", None, marks=pytest.mark.slow
        ),
        ("forward", "SIGUSR1 0 0 4", 2, 75, "SIGUSR1", None),
    ],
)
def test_a_broken_run_resumes_to_the_same_answer(
    parcpm, case, unbroken, tmp_path, command, mishap, ranks, code, said, later_ranks
):
    line = (command, case, "-o", tmp_path, "--no-plot")
    broken = parcpm(*line, ranks=ranks, mishap=mishap)
    assert broken.returncode == code if code else broken.returncode != 0, broken.stderr
    assert said in broken.stderr
    assert not (tmp_path / "result.h5").exists()
    resumed = parcpm(*line, "--resume", ranks=later_ranks)
    assert resumed.returncode == 0, resumed.stderr
    assert "resuming from" in resumed.stderr
    assert_same_answer(tmp_path, unbroken / command)
    assert (tmp_path / "checkpoint.npz").exists() == (command == "invert")
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize(
    ("options", "mishap", "ranks", "said"),
    [([], "SIGUSR1 1 0 0", 2, "SIGUSR1"), (["--max-time", "0:00"], None, None, "time limit")],
)
def test_a_stop_during_start_up_spares_the_earlier_result(
    parcpm, case, unbroken, tmp_path, options, mishap, ranks, said
):
    shutil.copytree(unbroken / "forward", tmp_path, dirs_exist_ok=True)
    job = parcpm("invert", case, "-o", tmp_path, *options, mishap=mishap, ranks=ranks)
    assert job.returncode == 75, job.stderr
    assert job.stderr.count(said) == 1
    assert_same_answer(tmp_path, unbroken / "forward")


@pytest.mark.slow
def test_large_experiments_side_by_side_stop_together_and_resume(parcpm, tmp_path):
    """Each trajectory is large enough to be shared."""
    (case := tmp_path / "case.toml").write_text(
        'mesh.n = 64\ntime = { end = 1, steps = 70 }\nmaterial = { k11 = 1, k22 = "1 + x*y" }\n'
        '[[experiment]]\nname = "main"\ninitial = 0\nsource = "t*x"\nsensors = [[0.3, 0.4]]\n'
        '[[experiment]]\nname = "idle"\ninitial = 2\n'
    )
    line = ("forward", case, "--no-plot", "--set", "solver.verify=false", "-o")
    assert parcpm(*line, tmp_path / "whole").returncode == 0
    assert parcpm(*line, tmp_path / "broken", ranks=2, mishap="SIGTERM 1 0 66").returncode == 75
    with np.load(tmp_path / "broken/checkpoint.npz") as state:
        assert 60 < len(state["state/u0"]) == len(state["state/u1"]) < 71
    resumed = parcpm(*line, tmp_path / "broken", "--resume", ranks=3)
    assert resumed.returncode == 0, resumed.stderr
    assert_same_answer(tmp_path / "broken", tmp_path / "whole")
    assert open_result(tmp_path / "broken").experiments["idle"].u == pytest.approx(2)


def test_more_iterations_may_be_granted_but_the_case_may_not_change(
    parcpm, case, unbroken, tmp_path
):
    line = ("invert", case, "-o", tmp_path, "--no-plot", "--resume")
    assert parcpm(*line, "--set", "inverse.max_iterations=2").returncode == 3
    refused = parcpm(*line, "--set", "experiment.noise=0.01")
    assert refused.returncode == 2
    assert "noise was 0.008 and is now 0.01" in refused.stderr
    (tmp_path / "checkpoint.npz").write_bytes((tmp_path / "checkpoint.npz").read_bytes()[:-40])
    resumed = parcpm(*line)
    assert resumed.returncode == 0, resumed.stderr
    assert "is damaged" in resumed.stderr
    assert_same_answer(tmp_path, unbroken / "invert")


def test_a_finished_inversion_resumes_to_its_own_result(parcpm, case, unbroken, tmp_path):
    shutil.copy(unbroken / "invert/checkpoint.npz", tmp_path)
    assert parcpm("invert", case, "-o", tmp_path, "--no-plot", "--resume").returncode == 0
    assert_same_answer(tmp_path, unbroken / "invert")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "second", "named"),
    [
        ("", "-ts_type beuler", "-ts_type was left out"),
        ("-ts_type beuler", "", '-ts_type was "beuler"'),
        ("-ts_type theta", "-TS_TYPE theta -ts_theta_theta 1", "-ts_theta_theta"),
        ("", "-startup_ts_type bdf", "-startup_ts_type"),
    ],
)
def test_a_resumed_run_keeps_its_integrator(parcpm, case, tmp_path, first, second, named):
    line = ("forward", case, "-o", tmp_path / "out", "--no-plot", "--resume")
    assert parcpm(*line, mishap="SIGTERM 0 0 4", env={"PETSC_OPTIONS": first}).returncode == 75
    refused = parcpm(*line, env={"PETSC_OPTIONS": second})
    assert refused.returncode == 2
    assert named in refused.stderr
    (tmp_path / "options").write_text(first or "-ts_type cn")
    assert "resuming from" in parcpm(*line, "-options_file", tmp_path / "options").stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "mishap"), [("invert", "SIGTERM 0 6 50"), ("forward", "SIGTERM 0 0 900")]
)
def test_a_chosen_discretisation_is_resumed_from_the_checkpoint(parcpm, tmp_path, command, mishap):
    """The stop comes after a refinement, and the run goes on with another number of ranks."""
    line = (
        command,
        REFERENCE_CASES / "heater/case.toml",
        "--no-plot",
        "--set",
        "solver.tolerance=1e-3",
    )
    whole = parcpm(*line, "-o", tmp_path / "whole")
    assert parcpm(*line, "-o", tmp_path / "broken", mishap=mishap).returncode == 75
    resumed = parcpm(*line, "-o", tmp_path / "broken", "--resume", ranks=2)
    first, later = (re.findall(r"steps: (\d+) steps", job.stderr) for job in (whole, resumed))
    assert later == first[1:] != []
    assert_same_answer(tmp_path / "broken", tmp_path / "whole")


@pytest.mark.slow
@pytest.mark.parametrize("cycled", [False, True], ids=["a matrix that serves again", "refined"])
def test_coarse_sensitivities_resume_where_they_were(parcpm, tmp_path, cycled):
    case, iterates = REFERENCE_CASES / "rotating/case.toml", 4
    if cycled:
        source = "experiment.source=60*sin(18*pi*t)*exp(-((x - 0.4)**2 + (y - 0.5)**2)/0.1)"
        side = "experiment.left.value=5*sin(14*pi*t)"
        changes = ("--set", source, "--set", side, "--set", "inverse.degree=8")
        parcpm("synth", case, "-o", tmp_path, *changes)
        case, iterates = tmp_path / "case.toml", 5
    line = ("invert", case, "--no-plot", "--set", "inverse.method=bayes")
    parcpm(*line, "-o", tmp_path / "whole")
    broken = parcpm(*line, "-o", tmp_path / "broken", mishap=f"SIGTERM 0 {iterates} 2")
    assert broken.returncode == 75
    with np.load(tmp_path / "broken/checkpoint.npz") as state:
        assert ("state/matrix" in state) != cycled
        assert (state["state/level"].tolist() == [10, 10, 12]) != cycled
    parcpm(*line, "-o", tmp_path / "broken", "--resume", ranks=3)
    assert_same_answer(tmp_path / "broken", tmp_path / "whole")
    resumed, whole = (open_result(tmp_path / name) for name in ("broken", "whole"))
    assert resumed.k11_std == pytest.approx(whole.k11_std, rel=1e-6)
    assert resumed.summary["jacobians"] == whole.summary["jacobians"]


@pytest.mark.slow
def test_a_fit_with_learnt_weights_resumes_with_them(parcpm, tmp_path):
    line = ("invert", REFERENCE_CASES / "rod/case.toml", "--no-plot")
    whole = parcpm(*line, "-o", tmp_path / "whole")
    assert "errors of s6: offset" in whole.stderr and "from correlation" in whole.stderr
    expected = open_result(tmp_path / "whole").summary
    mishap = f"SIGTERM 0 {expected['iterations']} 2"
    broken = parcpm(*line, "-o", tmp_path / "broken", mishap=mishap)
    assert broken.returncode == 75 and "fitting again" in broken.stderr
    parcpm(*line, "-o", tmp_path / "broken", "--resume", ranks=2)
    assert_same_answer(tmp_path / "broken", tmp_path / "whole")
    found = open_result(tmp_path / "broken").summary
    assert found["constants_std"] == pytest.approx(expected["constants_std"], rel=1e-4)
