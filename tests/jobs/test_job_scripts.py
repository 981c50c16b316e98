"""The scripts in jobs/ with stand-ins for SLURM's commands, for what is hard to bring about."""

import os

import pytest
from support import ROOT
from support.commands import AWKWARD, execute, write_program
from support.mpi import mpi_env

WRITES = """
printf '%s\\n' "$*" >>launched
while [ "$1" != -o ]; do shift; done
mkdir -p "$2" && touch "$2/case.toml" "$2/summary.json"
"""


@pytest.fixture
def job(tmp_path):
    """Runs a script, and gives the lines that `srun` and `scontrol` were called with."""

    def run(script, *words, srun=WRITES, squeue="echo 10:00", expect=0, **variables):
        scontrol = 'echo "$*" >>launched'
        for name, text in {"srun": srun, "squeue": squeue, "scontrol": scontrol}.items():
            write_program(tmp_path / "bin" / name, text)
        env = {
            "PATH": f"{tmp_path}/bin{os.pathsep}{mpi_env['PATH']}",
            "PARCPM": "parcpm",
            "PARCPM_LAUNCHER": "srun",
            "SLURM_JOB_ID": "7",
            "SLURM_ARRAY_JOB_ID": "7",
            "SLURM_ARRAY_TASK_ID": "3",
            "SLURM_NTASKS": "2",
        }
        (tmp_path / "launched").touch()
        # The stand-ins find the script by this variable.
        start = 'export SCRIPT=$$; exec bash "$@"'
        command = ("sh", "-c", start, "sh", ROOT / "jobs" / script, "case.toml", *words)
        execute(*command, cwd=tmp_path, env=env | variables, expect=(expect,), timeout=30)
        return (tmp_path / "launched").read_text().splitlines()

    return run


@pytest.mark.parametrize("script", ["invert.sbatch", "noise.sbatch"])
def test_a_job_that_asked_for_nodes_uses_all_their_tasks(job, script):
    lines = job(script, AWKWARD, SLURM_NTASKS=None, SLURM_TASKS_PER_NODE="16(x3),4")
    assert {line.split()[1] for line in lines} == {"52"}


@pytest.mark.parametrize("script", ["invert.sbatch", "noise.sbatch"])
def test_a_launcher_that_returns_0_and_does_nothing_fails_the_job(job, script):
    job(script, "out")
    job(script, "out", srun="exit 0", expect=1)


def test_the_time_left_becomes_the_limit(job):
    (line,) = job("invert.sbatch", "out", squeue="echo 1-02:03:04")
    assert line.endswith(f"--max-time {86400 + 2 * 3600 + 3 * 60 + 4 - 60}")


@pytest.mark.parametrize(
    "stand_in",
    [
        {"squeue": "kill -USR1 $SCRIPT"},
        {"srun": "kill -USR1 $SCRIPT; exec sleep 60"},
        {
            "srun": "trap '' USR1; kill -USR1 $SCRIPT; sleep 1.2\n"
            "trap 'exit 75' USR1; for i in $(seq 600); do sleep 0.1; done"
        },
    ],
    ids=["before the launch", "the launcher dies of it", "the launcher drops it"],
)
def test_a_signal_during_start_up_requeues_this_task(job, stand_in):
    assert job("invert.sbatch", "out", expect=75, **stand_in) == ["requeue 7_3"]


def test_each_command_of_a_noise_draw_gets_its_options(job):
    words = "--set mesh.n=9 -ksp_rtol 1e-8 --max-time 60 -ts_type bdf --set=a.b=-1 -log_view"
    synth, invert = job("noise.sbatch", "out", *words.split())
    assert synth.endswith("3 --set mesh.n=9 -ksp_rtol 1e-8 -ts_type bdf --set=a.b=-1 -log_view")
    assert invert.endswith("--no-plot -ksp_rtol 1e-8 --max-time 60 -log_view")
