"""The commands as users type them."""

import json
import os
import pty
import re
import shutil
import subprocess
import sys

import pytest
from support.mpi import mpi_env, mpirun

from parcpm import open_result

FILES = {"result.h5", "result.xdmf", "summary.json", "readings.csv"}


def messages(job):
    assert "Traceback" not in job.stderr
    return [line for line in job.stderr.splitlines() if line.startswith("parcpm:")]


def snapshot(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.mpi
def test_invert_writes_its_folder_and_plot_redraws_from_result_h5(parcpm, case, tmp_path):
    out = tmp_path / "out"
    job = parcpm("invert", case, "-o", out, ranks=2)
    assert job.returncode == 0, job.stderr
    assert {path.name for path in out.iterdir()} == FILES | {
        "report.png",
        "checkpoint.npz",
        "checkpoint-previous.npz",
    }
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["ranks"], summary["stop"]) == (2, "discrepancy")
    assert summary["seconds"]["total"] > summary["seconds"]["jacobian"] > 0
    assert job.stdout == ""
    assert job.stderr.count("eig min") == 1
    assert "\r" not in job.stderr
    assert "\x1b" not in job.stderr

    shutil.copy(out / "result.h5", tmp_path)
    assert parcpm("plot", tmp_path).returncode == 0
    assert (tmp_path / "report.png").read_bytes() == (out / "report.png").read_bytes()


def test_forward_takes_overrides_and_petsc_options_and_leaves_matplotlib_alone(
    parcpm, case, tmp_path
):
    options = ["--no-plot", "--set", "time.steps=3", "-log_view", "-options_left", "-odd", "-1"]
    job = parcpm("forward", case, "-o", tmp_path, *options, env={"PYTHONPROFILEIMPORTTIME": "1"})
    assert job.returncode == 0, job.stderr
    assert {path.name for path in tmp_path.iterdir()} == FILES
    assert len((tmp_path / "readings.csv").read_text().splitlines()) == 1 + 4
    assert "steps = 3" in open_result(tmp_path).case
    assert "Performance Summary" in job.stdout
    assert "-odd -1" in job.stdout
    assert re.findall(r"option (\S+) had no effect", job.stderr) == ["-odd"]
    assert " h5py" in job.stderr
    assert "matplotlib" not in job.stderr


def test_an_inversion_that_falls_short_writes_its_result_and_says_why(parcpm, case, tmp_path):
    job = parcpm("invert", case, "-o", tmp_path, "--no-plot", "--set", "inverse.max_iterations=1")
    assert job.returncode == 3
    assert open_result(tmp_path).summary["reason"].rstrip(".") in job.stderr


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("options", "cause"),
    [("--set material.k11=-1", "k11"), ("--frob", "--frob"), ("-options_file none", "none")],
)
def test_bad_input_gets_one_message_on_three_ranks(parcpm, case, tmp_path, options, cause):
    (tmp_path / "result.h5").write_text("earlier")
    job = parcpm("invert", case, "-o", tmp_path, *options.split(), ranks=3)
    assert job.returncode == 2
    (message,) = messages(job)
    assert cause in message
    assert snapshot(tmp_path) == {"result.h5": b"earlier"}


@pytest.mark.parametrize("command", ["invert", "forward"])
def test_the_cases_own_folder_is_refused_before_the_work(parcpm, case, command):
    before = snapshot(case.parent)
    job = parcpm(command, case.name, "-o", ".", cwd=case.parent, mishap="raise 0 0 1")
    assert job.returncode == 2
    assert "readings.csv: is an input" in messages(job)[0]
    assert snapshot(case.parent) == before


def test_synth_spares_the_measurements_that_the_case_names(parcpm, case, tmp_path):
    (tmp_path / "readings.csv").write_text("measured")
    named = f"experiment.readings='{tmp_path}/readings.csv'"
    assert parcpm("synth", case, "-o", tmp_path, "--set", named).returncode == 2
    assert snapshot(tmp_path) == {"readings.csv": b"measured"}


@pytest.mark.parametrize("command", ["invert", "synth"])
def test_a_folder_that_cannot_be_made_is_refused_before_the_work(parcpm, case, command):
    job = parcpm(command, case, "-o", case / "out", mishap="raise 0 0 1")
    assert job.returncode == 2
    assert "cannot be the output folder" in messages(job)[0]


def test_copies_of_a_one_rank_world_are_explained(parcpm, case, tmp_path):
    job = parcpm("forward", case, "-o", tmp_path / "out", env={"PMI_SIZE": "4", "PMI_RANK": "0"})
    assert job.returncode == 2
    assert "4 copies" in messages(job)[0]
    assert not (tmp_path / "out").exists()


@pytest.mark.mpi
def test_only_rank_0_needs_the_files(case, tmp_path):
    shutil.copytree(case.parent, tmp_path / "0")
    (tmp_path / "1").mkdir()
    script = 'cd "${OMPI_COMM_WORLD_RANK:-$PMI_RANK}" && exec "$@"'
    command = [sys.executable, "-m", "parcpm", "invert", case.name, "-o", "out", "--no-plot"]
    launch = [*mpirun(2), "sh", "-c", script, "sh", *command]
    subprocess.run(launch, cwd=tmp_path, env=mpi_env, check=True, timeout=90)
    assert open_result(tmp_path / "0/out").summary["ranks"] == 2
    assert snapshot(tmp_path / "1") == {}


def test_examples_are_listed_and_written(parcpm, tmp_path):
    assert "orthotropic" in [line.split()[0] for line in parcpm("example").stdout.splitlines()]
    wrong = parcpm("example", "orthotropik", cwd=tmp_path)
    assert wrong.returncode == 2
    assert "is it orthotropic?" in messages(wrong)[0]
    assert parcpm("example", "orthotropic", cwd=tmp_path).stdout == "orthotropic/case.toml\n"
    assert (tmp_path / "orthotropic/case.toml").exists()


def test_check_reports_on_standard_output(parcpm, case):
    job = parcpm("check", case)
    assert job.returncode == 0, job.stderr
    assert "readings.csv" in job.stdout


@pytest.mark.mpi
@pytest.mark.parametrize("launcher", [[], mpirun(2)], ids=["alone", "mpirun"])
def test_a_terminal_gets_a_bar_with_the_time_left(case, tmp_path, launcher):
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "parcpm", "forward", case, "-o", tmp_path, "--no-plot"]
    env = mpi_env | {"TERM": "xterm"}
    with subprocess.Popen(
        [*launcher, *command], stdin=subprocess.DEVNULL, stderr=theirs, env=env
    ) as job:
        os.close(theirs)
        assert job.wait(timeout=90) == 0
    screen = b""
    with open(ours, "rb", buffering=0) as terminal:
        while b"the result is in" not in screen:
            screen += terminal.read(4096)
    assert re.search(rb"\rforward: .*/\d+ steps, .* left", screen)


def test_repeated_overrides_apply_in_their_order(parcpm, case, tmp_path):
    settings = ["time.steps=5", "time={end=0.5, steps=4}", "time.steps=3"]
    options = [f"--set={setting}" for setting in settings]
    assert parcpm("forward", case, "-o", tmp_path, "--no-plot", *options).returncode == 0
    assert open_result(tmp_path).experiments["main"].t.size == 3 + 1


def test_forward_spares_a_mask_that_it_does_not_read(parcpm, case, tmp_path):
    (tmp_path / "report.png").write_text("1,1\n1,0\n")
    film = f"{{initial=0, frames={{shape=[2, 2], mask='{tmp_path}/report.png'}}}}"
    job = parcpm("forward", case, "-o", tmp_path, "--set", f"experiment={film}")
    assert "report.png: is an input" in messages(job)[0]


@pytest.mark.slow
def test_commands_that_are_refused_or_only_read_leave_a_busy_run_its_folder(parcpm, case, tmp_path):
    """The holder is on another node, and too busy for a heartbeat."""
    line = ("invert", case, "-o", tmp_path, "--no-plot", "--resume")
    assert parcpm(*line, "--set", "inverse.max_iterations=1").returncode == 3
    holder = tmp_path / ".claim/elsewhere-1-2-3"
    holder.mkdir(parents=True)
    assert "cannot resume" in parcpm(*line, "--set", "mesh.n=5").stderr
    assert "gmrse" in parcpm(*line, "-ksp_type", "gmrse").stderr
    assert parcpm("plot", tmp_path).returncode == 0
    assert parcpm("gather", tmp_path, "-o", tmp_path / "table.csv").returncode == 0
    assert holder.exists()
    assert {"report.png", "table.csv"} < {path.name for path in tmp_path.iterdir()}
    assert parcpm(*line).returncode == 0
    assert not holder.exists()
