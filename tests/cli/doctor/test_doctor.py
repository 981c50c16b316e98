import os
import sys

import pytest
from support.commands import PARCPM, execute, write_program

from parcpm._cli.doctor import command as doctor
from parcpm._cli.doctor.diagnosis import diagnose, diagnose_launch

OPEN_MPI = "/usr/lib/x86_64-linux-gnu/libmpi.so.40.30.4"
OPENBLAS = "/usr/lib/x86_64-linux-gnu/openblas-pthread/libblas.so.3"
REFERENCE = "/usr/lib/x86_64-linux-gnu/blas/libblas.so.3.11.0"
HEALTHY = {
    "packages": {"versions": {}, "failures": {}},
    "blas": {"pools": [{}], "rate": 40.0, "libraries": [OPENBLAS]},
    "kernels": {"variant": "avx2"},
    "mpi": {"libraries": [OPEN_MPI]},
    "petsc": {
        "version": [3, 18, 5],
        "slepc": "3.18.2",
        "scalar": "float64",
        "libraries": [OPEN_MPI, OPENBLAS, "/usr/lib/x86_64-linux-gnu/libmpi_mpifh.so.40.30.0"],
    },
}


def test_a_healthy_stack_has_no_findings():
    assert diagnose(HEALTHY) == []


@pytest.mark.parametrize(
    ("part", "change", "cause", "remedy", "fatal"),
    [
        ("mpi", {"libraries": ["/usr/lib/libmpich.so.12.2"]}, "do not match", "--no-binary", True),
        ("mpi", {"libraries": ["/opt/lib/libmpi.so.40.40.7"]}, "/opt/lib", "--no-binary", True),
        ("petsc", {"scalar": "complex128"}, "complex", "--with-scalar-type=real", True),
        ("petsc", {"scalar": "float32"}, "not double", "--with-precision=double", True),
        ("petsc", {"version": [3, 9, 0], "slepc": "3.9.1"}, "too old", "3.18", True),
        ("petsc", {"slepc": "3.22.0"}, "does not belong", "slepc4py 3.18", True),
        ("petsc", {"error": "numpy.dtype size changed"}, "size changed", "uninstall numpy", True),
        ("petsc", {"libraries": [OPEN_MPI, REFERENCE]}, "reference BLAS", "OpenBLAS", False),
        ("blas", {"libraries": [REFERENCE]}, "reference BLAS", "OpenBLAS", False),
        ("blas", {"pools": [], "rate": 0.8, "libraries": []}, "0.8 GF/s", "OpenBLAS", False),
        ("kernels", {"variant": None}, "kernels", "make setup", False),
        ("packages", {"failures": {"h5py": "ImportError"}}, "h5py", "make setup", True),
    ],
)
def test_each_fault_gives_one_finding_with_its_remedy(part, change, cause, remedy, fatal):
    (finding,) = diagnose(HEALTHY | {part: HEALTHY[part] | change})
    assert cause in finding.cause
    assert remedy in finding.remedy
    assert finding.fatal == fatal


@pytest.mark.mpi
def test_this_installation_is_described_once_under_mpirun(launch):
    done = launch(2, "-m", "parcpm", "doctor")
    assert done.returncode == 0, done.stdout + done.stderr
    labels = [line.split()[0] for line in done.stdout.splitlines() if line]
    for label in ("MPI", "PETSc", "SLEPc", "DGEMM", "threads", "kernels", "launcher"):
        assert labels.count(label) == 1


def test_a_crash_and_a_complex_petsc_are_survived_and_named(tmp_path):
    (tmp_path / "mpi4py.py").write_text("import os; os.kill(os.getpid(), 11)")
    (tmp_path / "slepc4py.py").write_text("__version__ = '3.20.0'")
    (tmp_path / "petsc4py").mkdir()
    (tmp_path / "petsc4py/__init__.py").touch()
    (tmp_path / "petsc4py/lib.py").write_text(
        "class ImportPETSc:\n"
        "    ScalarType, IntType = complex, int\n"
        "    class Sys:\n"
        "        getVersion = lambda: (3, 20, 1)\n"
    )
    done = execute(*PARCPM, "doctor", env={"PYTHONPATH": str(tmp_path)}, expect=(1,))
    assert "mpi4py cannot be loaded: it crashed (Segmentation fault)" in done.stdout
    assert "scalars are complex" in done.stdout
    assert done.stderr == ""


def test_a_launcher_that_starts_lone_copies_is_named(tmp_path):
    foreign = str(write_program(tmp_path / "mpirun", 'shift 2; "$@"; "$@"'))
    (finding,) = diagnose_launch(doctor.ask("world", [foreign, "-n", "2"]), foreign, "Open MPI")
    assert "belongs to another MPI" in finding.cause
    assert "mpirun of Open MPI" in finding.remedy


def test_a_probe_that_hangs_is_given_up(tmp_path, monkeypatch):
    (tmp_path / "mpi4py.py").write_text("import time; time.sleep(500)")
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(tmp_path), *sys.path]))
    monkeypatch.setattr(doctor, "PROBE_SECONDS", 0.3)
    assert doctor.ask("mpi") == {"error": "no answer in 0.3 s"}
