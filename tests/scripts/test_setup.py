"""scripts/setup.sh where it must refuse, with stand-ins for the system's own programs."""

import os
import sys
from pathlib import Path

import pytest
from support.commands import ROOT, execute, write_program
from support.mpi import mpi_env

SETUP = ROOT / "scripts/setup.sh"


@pytest.mark.skipif(not Path("/etc/debian_version").exists(), reason="needs Debian's Python")
def test_without_root_the_exact_command_is_given(tmp_path):
    programs = tmp_path / "bin"
    write_program(programs / "id", "echo 1000")
    write_program(programs / "sudo", "exit 1")
    write_program(programs / "apt-get", f"touch '{tmp_path}/touched'")
    write_program(programs / "dpkg-query", "case $4 in *4py*) exit 1 ;; esac; echo installed")
    env = {"PATH": f"{programs}{os.pathsep}{mpi_env['PATH']}", "PYTHON": "/usr/bin/python3"}
    done = execute(SETUP, tmp_path / "venv", env=env, expect=(1,))
    missing = "python3-mpi4py python3-petsc4py-real python3-slepc4py-real"
    assert f"sudo apt-get install --no-install-recommends {missing}\n" in done.stderr
    assert "scripts/build-stack.sh" in done.stderr
    assert os.listdir(tmp_path) == ["bin"]


def test_a_named_python_without_petsc_is_refused_and_the_environment_stays(tmp_path):
    python = write_program(tmp_path / "python", f'exec "{sys.executable}" -S -E "$@"')
    kept = write_program(tmp_path / "venv/share/parcpm/python", "")
    done = execute(SETUP, tmp_path / "venv", env={"PYTHON": str(python)}, expect=(1,))
    assert "petsc4py or slepc4py is missing" in done.stderr
    assert kept.exists()


def test_a_folder_of_other_files_is_not_made_an_environment(tmp_path):
    python = write_program(tmp_path / "python", "exit 0")
    done = execute(SETUP, tmp_path, env={"PYTHON": str(python)}, expect=(1,))
    assert "is no virtual environment" in done.stderr
    assert os.listdir(tmp_path) == ["python"]
