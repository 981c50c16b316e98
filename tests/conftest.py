import os
import subprocess
import sys
from pathlib import Path

import pytest
from support.mpi import mpi_env, mpirun


@pytest.fixture(scope="session")
def shared():
    """The folder of the milling data and of LabVIEW files, which are not ours to ship."""
    folder = os.environ.get("PARCPM_SHARED")
    if not folder:
        pytest.skip("PARCPM_SHARED does not name the folder of other people's data")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def launch():
    """Run Python on some ranks. A job that outlasts its timeout is ended and fails the test."""

    def run(ranks, *arguments, timeout=120, cwd=None, env=None):
        command = [*mpirun(ranks), sys.executable, *map(str, arguments)]
        with subprocess.Popen(
            command,
            cwd=cwd,
            env=mpi_env | (env or {}),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        ) as job:
            try:
                out, err = job.communicate(timeout=timeout)
            except subprocess.TimeoutExpired:
                job.terminate()  # unlike a kill, this lets mpirun end its ranks
                out, err = job.communicate(timeout=30)
                pytest.fail(f"{command} hung:\n{out}\n{err}")
        return subprocess.CompletedProcess(command, job.returncode, out, err)

    return run
