"""Each way of installing, in a new environment outside the checkout, runs a built-in case."""

import os
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from support.commands import ROOT, execute, summary_of, write_program
from support.mpi import mpi_env, mpirun

from parcpm._examples import DESCRIPTIONS
from parcpm._parallel.bindings import locate_bindings

pytestmark = pytest.mark.packaging

NO_VARIABLES = dict.fromkeys(
    ("PYTHONPATH", "PETSC_DIR", "SLEPC_DIR", "PARCPM_KERNELS", "MAKEFLAGS", "PYTHON", "VENV")
)
WHAT_RUNS = """
import numpy, parcpm
from parcpm._space.library import instruction_set
print(parcpm.__file__, numpy.__file__, instruction_set(), sep="\\n")
"""


@pytest.fixture(scope="module")
def dist(tmp_path_factory):
    """The sdist, and the wheel that is built from it."""
    folder = tmp_path_factory.mktemp("dist")
    execute(sys.executable, "-m", "build", "--outdir", folder, ROOT, cwd=folder)
    return folder


def make_environment(folder):
    """As the docs have it. A PETSc that is not Debian's is put on the path, as by a module."""
    execute(sys.executable, "-m", "venv", "--system-site-packages", folder)
    locate_bindings()
    stack = Path(find_spec("petsc4py").origin).parents[1]
    if not stack.is_relative_to("/usr/lib"):
        (next(folder.glob("lib/*/site-packages")) / "stack.pth").write_text(f"{stack}\n")


def assert_runs(environment, home, cwd):
    """The package is the one in `home`, on the stack's own NumPy and with its kernels."""

    def run(*command):
        return execute(*command, cwd=cwd, env=NO_VARIABLES).stdout

    package, numpy, kernels = run(environment / "bin/python", "-c", WHAT_RUNS).splitlines()
    assert Path(package).is_relative_to(home)
    assert numpy == np.__file__
    assert kernels != "None"
    parcpm = environment / "bin/parcpm"
    run(parcpm, "example", "orthotropic", "-o", "case")
    run(*mpirun(2), parcpm, "invert", "case/case.toml", "-o", "out")
    summary = summary_of(cwd / "out")
    assert (summary["ranks"], summary["stop"]) == (2, "discrepancy")
    assert (cwd / "out/report.png").exists()


def assert_every_example_runs(program, cwd):
    listing = execute(program, "example", cwd=cwd, env=NO_VARIABLES).stdout
    names = [line.split()[0] for line in listing.splitlines()]
    assert names == list(DESCRIPTIONS)
    for name in names:
        for command in (("example", name), ("invert", f"{name}/case.toml", "-o", f"{name}/out")):
            execute(program, *command, cwd=cwd, env=NO_VARIABLES)
        assert max(summary_of(cwd / name / "out")["errors"].values()) < 0.05
        assert (cwd / name / "out/report.png").exists()


@pytest.mark.parametrize("source", ["*.whl", "*.tar.gz", "git"])
def test_pip_installs_a_working_package(source, dist, tmp_path):
    environment = tmp_path / "environment"
    make_environment(environment)
    wanted = f"git+{ROOT.as_uri()}" if source == "git" else next(dist.glob(source))
    execute(environment / "bin/pip", "install", wanted, cwd=tmp_path, env=NO_VARIABLES)
    assert_runs(environment, environment, tmp_path)
    (site,) = environment.glob("lib/*/site-packages")
    assert (site / "parcpm/py.typed").exists()
    assert list(site.glob("parcpm-*.dist-info/licenses/LICENSE"))
    if source != "*.tar.gz":  # the wheel was built from it
        assert_every_example_runs(environment / "bin/parcpm", tmp_path)


def test_make_uses_a_petsc_on_the_path_and_rebuilds_changed_kernels(dist, tmp_path):
    (tmp_path / "with space").mkdir()
    execute("tar", "-xf", next(dist.glob("*.tar.gz")), "-C", tmp_path / "with space")
    (source,) = (tmp_path / "with space").iterdir()
    module = tmp_path / "module"
    make_environment(module)
    for program in ("apt-get", "sudo", "update-alternatives"):
        write_program(module / "bin" / program, f"touch '{tmp_path}/touched'; exit 1")
    env = NO_VARIABLES | {"PATH": f"{module}/bin{os.pathsep}{mpi_env['PATH']}"}

    demo = execute("make", "demo", cwd=source, env=env).stdout
    assert f"on {module}/bin/python3" in demo
    assert Path(demo.rpartition("The picture is ")[2].splitlines()[0]).is_file()
    assert not (tmp_path / "touched").exists()
    assert_runs(source / ".venv", source, tmp_path)
    listed = execute(source / ".venv/bin/ctest", "--test-dir", source / ".venv/build", "-N").stdout
    assert "cli/scale/test_scale.py" in listed

    with open(source / "parcpm/_space/c/dispatch.c", "a") as code:
        code.write("int added_by_the_test(void) { return 1; }\n")
    assert "Installing" not in execute("make", "setup", cwd=source, env=env).stdout
    assert b"added_by_the_test" in (source / "parcpm/_space/_kernels.so").read_bytes()
