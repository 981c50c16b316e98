"""The scripts in jobs/, under a real SLURM, each with srun and with mpirun."""

import os
import shlex
import sys
from pathlib import Path

import pytest
from support.commands import (
    AWKWARD,
    PARCPM,
    PLATE,
    ROOT,
    SMALL,
    assert_same_fields,
    execute,
    rows_of,
    summary_of,
    write_program,
)
from support.private_slurm import private_slurm

pytestmark = pytest.mark.slurm

JOBS = ROOT / "jobs"
DONE = {"JobState": "COMPLETED", "ExitCode": "0:0", "Restarts": "0"}
LONG = ("--no-plot", "--set", "mesh.n=26", "--set", "material.k11=1", "--set", "inverse.tau=1.05")
QUICK = ("--no-plot", "--set", "mesh.n=14", "--set", "inverse.tau=5")


@pytest.fixture
def unpacked():
    root = os.environ.get("PARCPM_SLURM")
    if not root or os.geteuid():
        pytest.skip("needs root, and PARCPM_SLURM to name a folder from scripts/unpack-slurm.sh")
    return Path(root).resolve()


@pytest.fixture
def slurm(unpacked):
    with private_slurm(unpacked) as cluster:
        yield cluster


@pytest.fixture(params=["srun", "mpirun"])
def env(request):
    return {"PARCPM_LAUNCHER": "mpirun" if request.param == "mpirun" else ""}


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    folder = tmp_path_factory.mktemp("case") / AWKWARD
    execute(*PARCPM, "synth", PLATE, "-o", folder)
    return folder / "case.toml"


@pytest.fixture(scope="module")
def reference(case, launch):
    """The long inversion, run without a break."""
    done = launch(2, "-m", "parcpm", "invert", case, "-o", case.parent / "out", *LONG, timeout=400)
    assert done.returncode == 0, done.stderr
    return case.parent / "out"


def log_of(folder):
    return "".join(path.read_text() for path in folder.glob("slurm-*.out"))


def test_the_daemons_listen_on_the_loopback_alone(slurm):
    listening = [line.split()[4] for line in slurm.run("ss", "-Hltun").stdout.splitlines()]
    assert sorted(listening) == ["127.0.0.1:6817", "127.0.0.1:6818"]


def test_an_inversion_requeues_itself_at_the_time_limit(slurm, env, case, reference, tmp_path):
    # However fast the machine, the first start meets its limit of ten seconds: it is held at its
    # first checkpoint until then.
    held = "until [ -e */checkpoint.npz ]; do sleep 0.05; done\n"
    held += "kill -STOP $$; sleep 10; kill -CONT $$"
    wrapper = f'[ -z "$SLURM_RESTART_COUNT" ] && {{ ({held}) & }}\nexec {shlex.join(PARCPM)} "$@"'
    env |= {"PARCPM": str(write_program(tmp_path / "parcpm", wrapper)), "PARCPM_MARGIN": "590"}
    script = ("--time=10", JOBS / "invert.sbatch", case, AWKWARD, *LONG)
    job = slurm.submit(*script, cwd=tmp_path, env=env)
    checkpoint = tmp_path / AWKWARD / "checkpoint.npz"
    slurm.wait_until(lambda: checkpoint.exists() and "the time limit" in log_of(tmp_path), "a stop")
    # On a busy machine so little time might never be enough for an iteration.
    slurm.run("scontrol", "update", f"JobId={job}", "TimeLimit=20")
    (ended,) = slurm.finish(job)
    assert ended["JobState"] == "COMPLETED", log_of(tmp_path)
    assert int(ended["Restarts"]) >= 1
    assert "resuming" in log_of(tmp_path)
    assert summary_of(tmp_path / AWKWARD)["ranks"] == 2
    assert_same_fields(tmp_path / AWKWARD, reference)


def test_a_signal_requeues_and_scancel_does_not(slurm, env, case, tmp_path):
    job = slurm.submit(JOBS / "invert.sbatch", case, "out", *LONG, cwd=tmp_path, env=env)
    checkpoint = tmp_path / "out/checkpoint.npz"
    slurm.wait_until(checkpoint.exists, "a checkpoint")
    slurm.run("scancel", "--batch", "--signal=USR1", job)
    slurm.wait_until(lambda: "start 2" in log_of(tmp_path), "a second start")
    assert "SIGUSR1" in log_of(tmp_path)
    slurm.run("scancel", job)
    (ended,) = slurm.finish(job)
    assert (ended["JobState"], ended["Restarts"]) == ("CANCELLED", "1")
    assert checkpoint.exists()


def test_the_death_of_one_rank_ends_the_job(slurm, env, case, tmp_path):
    doomed = "(until [ -e out/checkpoint.npz ]; do sleep 0.1; done; kill -KILL $$) &"
    script = f'[ "$PMIX_RANK" = 1 ] && {{ {doomed} }}\nexec {shlex.join(PARCPM)} "$@"'
    env |= {"PARCPM": str(write_program(tmp_path / "parcpm", script))}
    job = slurm.submit(JOBS / "invert.sbatch", case, "out", *LONG, cwd=tmp_path, env=env)
    (ended,) = slurm.finish(job)
    assert (ended["JobState"], ended["Restarts"]) == ("FAILED", "0")
    assert (tmp_path / "out/checkpoint.npz").exists()
    assert not (tmp_path / "out/result.h5").exists()


def test_a_job_that_cannot_advance_is_not_requeued_for_ever(slurm, case, tmp_path):
    script = (JOBS / "invert.sbatch", case, "out", "--max-time=0")
    job = slurm.submit(*script, cwd=tmp_path, env={"PARCPM_MAX_RESTARTS": "1"})
    assert slurm.finish(job) == [{"JobState": "FAILED", "ExitCode": "75:0", "Restarts": "1"}]
    assert "Not requeued" in log_of(tmp_path)


def test_bad_input_ends_the_job_with_its_exit_code(slurm, env, tmp_path):
    job = slurm.submit(JOBS / "invert.sbatch", "missing.toml", "out", cwd=tmp_path, env=env)
    assert slurm.finish(job) == [{"JobState": "FAILED", "ExitCode": "2:0", "Restarts": "0"}]
    assert log_of(tmp_path).count("missing.toml") == 1


@pytest.mark.parametrize(
    ("options", "ranks"),
    [
        ("--nodes=1 --ntasks-per-node=1", 1),
        ("--ntasks-per-node=2", 2),
        ("--nodes=1 --exclusive", 2),
    ],
)
def test_a_job_gets_the_tasks_that_the_user_asks_for(slurm, case, tmp_path, options, ranks):
    script = (*options.split(), JOBS / "invert.sbatch", case, "out", *QUICK)
    assert slurm.finish(slurm.submit(*script, cwd=tmp_path)) == [DONE], log_of(tmp_path)
    assert summary_of(tmp_path / "out")["ranks"] == ranks


def test_a_launch_that_fails_fails_the_job_though_an_earlier_result_is_there(slurm, case, tmp_path):
    execute(*PARCPM, "invert", case, "-o", tmp_path / "out", *QUICK)
    env = {"SLURM_PMIX_TMPDIR": "/proc/none"}
    job = slurm.submit(JOBS / "invert.sbatch", case, "out", *QUICK, cwd=tmp_path, env=env)
    assert slurm.finish(job)[0]["JobState"] == "FAILED"
    assert "launch failed" in log_of(tmp_path)


def test_a_task_of_an_array_requeues_itself_alone(slurm, case, tmp_path):
    wrapper = '[ "$SLURM_ARRAY_TASK_ID$SLURM_RESTART_COUNT" = 2 ] && exit 75\n'
    wrapper += (
        '[ "$SLURM_ARRAY_TASK_ID" = 1 ] && until grep -q "start 2" slurm-*; do sleep 1; done\n'
    )
    wrapper += f'exec {shlex.join(PARCPM)} "$@"'
    env = {"PARCPM": str(write_program(tmp_path / "parcpm", wrapper))}
    script = ("--ntasks=1", "--array=1-2", JOBS / "invert.sbatch", case, "out", *QUICK)
    tasks = slurm.finish(slurm.submit(*script, cwd=tmp_path, env=env))
    assert sorted(task["Restarts"] for task in tasks) == ["0", "1"], log_of(tmp_path)


def test_a_signal_to_ranks_that_are_still_starting_requeues(slurm, env, case, tmp_path):
    wrapper = '[ -z "$SLURM_RESTART_COUNT" ] && touch starting && exec sleep 100\n'
    wrapper += f'exec {shlex.join(PARCPM)} "$@"'
    env |= {"PARCPM": str(write_program(tmp_path / "parcpm", wrapper))}
    job = slurm.submit(JOBS / "invert.sbatch", case, "out", *QUICK, cwd=tmp_path, env=env)
    slurm.wait_until((tmp_path / "starting").exists, "the ranks")
    slurm.run("scancel", "--batch", "--signal=USR1", job)
    assert slurm.finish(job) == [DONE | {"Restarts": "1"}], log_of(tmp_path)


def test_two_of_these_slurms_run_jobs_of_one_id_at_once(slurm, unpacked, tmp_path):
    meet = 'touch "$0"; until [ -e 0 ] && [ -e 1 ]; do sleep 0.1; done'
    with private_slurm(unpacked) as other:
        jobs = {
            each: each.submit(f"--wrap=srun --mpi=pmix sh -c '{meet}' {number}", cwd=tmp_path)
            for number, each in enumerate((slurm, other))
        }
        slurm.wait_until(lambda: len(list(tmp_path.glob("[01]"))) == 2, "both launches", 30)
        assert [each.finish(job) for each, job in jobs.items()] == [[DONE], [DONE]]


def test_a_script_whose_load_fails_on_one_rank_ends_under_srun(slurm, case, tmp_path):
    script = "import os, sys, parcpm\n"
    script += "parcpm.forward(parcpm.load(sys.argv[1 + int(os.environ['SLURM_PROCID'])]))"
    command = ("srun", "--mpi=pmix", "-n2", sys.executable, "-c", script, case, "absent.toml")
    done = slurm.run(*command, check=False)
    assert done.returncode != 0
    assert "absent.toml" in done.stderr


def test_an_array_of_noise_draws_is_gathered(slurm, env, tmp_path):
    options = ("--set", "mesh.n=14", "--set", "experiment.noise=0.1")
    script = ("--array=9-10", JOBS / "noise.sbatch", PLATE, AWKWARD, *options)
    assert slurm.finish(slurm.submit(*script, cwd=tmp_path, env=env)) == 2 * [DONE], log_of(
        tmp_path
    )
    execute(*PARCPM, "gather", AWKWARD, "-o", "draws.csv", cwd=tmp_path)
    rows = rows_of(tmp_path / "draws.csv")
    assert [row["folder"] for row in rows] == [f"{AWKWARD}/draw-{s}/result" for s in (9, 10)]
    assert all(row["ranks"] == "2" and float(row["errors.k11"]) < 0.2 for row in rows)
    assert rows[0]["errors.k11"] != rows[1]["errors.k11"]


def test_the_three_studies_run_in_one_job(slurm, env, case, tmp_path):
    job = slurm.submit(JOBS / "scaling.sbatch", case, AWKWARD, *SMALL, cwd=tmp_path, env=env)
    assert slurm.finish(job) == [DONE], log_of(tmp_path)
    runs = {
        study: [(row["ranks"], row["n"]) for row in rows_of(folder / "scaling.csv")]
        for study in ("strong", "weak", "size")
        if (folder := tmp_path / AWKWARD / study)
    }
    assert runs == {
        "strong": [("1", "10"), ("2", "10")],
        "weak": [("1", "10"), ("2", "11")],
        "size": [("2", "10"), ("2", "13"), ("2", "16")],
    }


def test_scale_submits_a_job_for_each_run(slurm, env, case, tmp_path):
    command = (*PARCPM, "scale", "strong", case, "-o", AWKWARD, "--ranks=1,2", "--slurm", *SMALL)
    report = slurm.run(*command, "--sbatch=--time=5", cwd=tmp_path, env=env).stdout.strip()
    assert slurm.finish(report) == [DONE]
    runs = tmp_path / AWKWARD / "runs-1"
    assert [summary_of(runs / f"ranks-{p}-n-10-run-1")["ranks"] for p in (1, 2)] == [1, 2]
    assert "jacobian_efficiency" in (runs / "report.log").read_text()
    assert len(rows_of(tmp_path / AWKWARD / "scaling.csv")) == 2


def test_srun_without_pmix_does_not_run_copies(slurm, case, tmp_path):
    command = ("srun", "--mpi=none", "-n2", *PARCPM, "invert", case, "-o", tmp_path / "out")
    done = slurm.run(*command, check=False)
    assert done.returncode != 0
    assert "pmi" in done.stderr.lower()
    assert not (tmp_path / "out/result.h5").exists()
