"""Starting a study's runs: one after another here, or as SLURM jobs."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from parcpm._cli.scale.study import Point, Study
from parcpm._errors import InputError, SolverError
from parcpm._output.summary import SUMMARY
from parcpm._parallel import spawn

PARCPM = (sys.executable, "-P", "-m", "parcpm")
SRUN = ("srun", "--mpi=pmix", "--kill-on-bad-exit=0", "--wait=10")
"""These options end a job whose rank has died, but let all ranks leave with their own exit code."""
FINISHED = (0, 3)
"""The exit codes that leave a result. A study cuts its inversions short, so 3 is usual."""


def choose_launcher(given: list[str] | None, slurm: bool) -> list[str]:
    words = given or shlex.split(os.environ.get("PARCPM_LAUNCHER", ""))
    if not words and (slurm or "SLURM_JOB_ID" in os.environ):
        words = list(SRUN)
    words = words or [spawn.find_mpirun() or "mpirun"]
    if not shutil.which(words[0]):
        raise InputError(f"{words[0]}: no such launcher on PATH. Name one with --launcher")
    return words


def _runs(study: Study, folder: Path, launch: list[str]) -> list[tuple[Point, Path, list[str]]]:
    """Each run's point, log and command line."""
    return [
        (
            point,
            folder / f"{run}.log",
            [*launch, "-n", str(point.ranks), *PARCPM, *study.arguments(point, folder / run)],
        )
        for point in study.points
        for run in study.folders(point)
    ]


def run_here(study: Study, folder: Path, launch: list[str]) -> None:
    cores = spawn.count_cores()
    if "SLURM_JOB_ID" not in os.environ and study.points[-1].ranks > cores:
        print(f"parcpm: with {cores} cores here, times on more ranks mean little", file=sys.stderr)
    runs = _runs(study, folder, launch)
    for index, (point, log, command) in enumerate(runs):
        print(
            f"run {index + 1} of {len(runs)}: {study.command}, n = {point.nx}, -n {point.ranks}",
            file=sys.stderr,
        )
        with open(log, "wb") as stream:
            code = subprocess.call(
                command,
                env=spawn.job_environment(),
                stdin=subprocess.DEVNULL,
                stdout=stream,
                stderr=stream,
            )
        if code not in FINISHED and index == 0:  # the other runs are larger, and would fail too
            lines = log.read_text(errors="replace").splitlines()
            cause = [line.removeprefix("parcpm: ") for line in lines if line.startswith("parcpm: ")]
            failure = InputError if code == 2 else SolverError
            raise failure(f"{cause[-1] if cause else f'the first run exited with {code}'} ({log})")


def submit(study: Study, folder: Path, launch: list[str], options: list[str]) -> None:
    jobs = []
    for point, log, command in _runs(study, folder, launch):
        summary = shlex.quote(str(log.with_suffix("").absolute() / SUMMARY))
        lines = [
            shlex.join(command),
            'status=$?; case $status in 0 | 3) ;; *) exit "$status" ;; esac # 3: cut short',
            f"test -e {summary} # srun can return 0 without having launched anything",
        ]
        job = _sbatch(lines, log, [f"--ntasks={point.ranks}", "--exclusive", *options])
        print(f"job {job}: {study.command}, n = {point.nx}, -n {point.ranks}", file=sys.stderr)
        jobs.append(job)
    lines = [shlex.join([*PARCPM, "scale", "--report", "-o", str(folder.absolute())])]
    after = f"--dependency=afterany:{':'.join(jobs)}"
    job = _sbatch(lines, folder / study.batch / "report.log", ["--ntasks=1", *options, after])
    print(f"job {job} then writes the table and the plot into {folder}", file=sys.stderr)
    print(job)


def _sbatch(commands: list[str], log: Path, options: list[str]) -> str:
    """Keep a job's script beside its log, submit it, and return the job's id."""
    script = log.with_suffix(".sbatch").absolute()
    lines = ["#!/bin/bash", f"cd {shlex.quote(os.getcwd())} || exit 1", *commands]
    script.write_bytes(os.fsencode("\n".join(lines) + "\n"))
    # In the name of a log, SLURM expands what follows a per cent sign.
    output = f"--output={str(log.absolute()).replace('%', '%%')}"
    done = subprocess.run(
        ["sbatch", "--parsable", "--job-name=parcpm-scale", output, *options, script],
        env=spawn.job_environment(),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        cause = " ".join(done.stderr.split())
        raise InputError(
            f"{script}: {cause}. Change --ranks or --sbatch; any jobs listed above stay submitted"
        )
    return done.stdout.split()[-1].partition(";")[0]
