"""The parts of scripts/setup.sh that must run in the interpreter they are about.

probe          print where a working petsc4py is, or fail with the reason
create FOLDER  make a virtual environment that sees all that this interpreter sees
pins           print the constraints that keep pip from replacing the compiled stack
"""

import contextlib
import importlib
import shlex
import shutil
import site
import subprocess
import sys
import sysconfig
import types
import venv
from importlib import metadata
from pathlib import Path

SCRIPTS = Path(__file__).resolve().parent


def locate_bindings() -> types.ModuleType:
    """Use the package's own search, though the package's dependencies may not be there yet."""
    package = types.ModuleType("parcpm")
    package.__path__ = [str(SCRIPTS.parent / "parcpm")]
    sys.modules["parcpm"] = package
    bindings = importlib.import_module("parcpm._parallel.bindings")
    try:
        bindings.locate_bindings()
    except RuntimeError:
        sys.exit("petsc4py or slepc4py is missing.")
    return bindings


def probe() -> None:
    if sys.version_info < (3, 11):  # noqa: UP036 - any Python on PATH may be asked
        sys.exit("parcpm needs Python 3.11 or newer.")
    bindings = locate_bindings()
    try:
        bindings.load_mpi()
        petsc, _ = map(importlib.import_module, ("petsc4py.PETSc", "slepc4py.SLEPc"))
    except (ImportError, ValueError, RuntimeError) as error:
        sys.exit(f"{type(error).__name__}: {error}")
    if petsc.Sys.getVersion() < (3, 18):
        sys.exit("parcpm needs PETSc 3.18 or newer.")
    if petsc.ScalarType.__name__ != "float64":
        sys.exit(f"PETSc's scalars are {petsc.ScalarType.__name__}; parcpm needs real doubles.")
    print(petsc.__file__)


def create(folder: Path) -> None:
    locate_bindings()
    sees_system = sys.base_prefix in site.PREFIXES
    try:
        venv.create(folder, system_site_packages=sees_system, symlinks=True, with_pip=True)
    except subprocess.CalledProcessError:
        sys.exit(f"{sys.executable} cannot put pip into a virtual environment: it lacks ensurepip.")
    code = "import sys; print(*sys.path, sep='\\n')"
    seen = subprocess.check_output([folder / "bin/python", "-I", "-c", code], text=True)
    # What came from a module's PYTHONPATH, or from another environment, must need no variable.
    known = {*seen.splitlines(), str(SCRIPTS)}
    inherited = [entry for entry in sys.path if entry not in known and Path(entry).is_dir()]
    packages = Path(sysconfig.get_path("purelib", "venv", vars={"base": str(folder)}))
    (packages / "parcpm-stack.pth").write_text("".join(f"{entry}\n" for entry in inherited))
    declare_debian_h5py(packages)
    link_mpirun(folder)


def declare_debian_h5py(packages: Path) -> None:
    """Debian's h5py goes by another name, so that pip would install a second one over it."""
    try:
        version = metadata.version("h5py._debian_h5py_serial")
    except metadata.PackageNotFoundError:
        return
    if any(metadata.distributions(name="h5py")):
        return
    record = packages / f"h5py-{version}.dist-info"
    record.mkdir()
    (record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: h5py\nVersion: {version}\n")
    (record / "RECORD").write_text(f"{record.name}/METADATA,,\n{record.name}/RECORD,,\n")


def link_mpirun(folder: Path) -> None:
    """A conda environment brings its own launcher, which need not be the one on PATH."""
    launcher = shutil.which("mpirun", path=Path(sys.executable).parent) or shutil.which("mpirun")
    if launcher:
        script = folder / "bin/mpirun"
        script.write_text(f'#!/bin/sh\nexec {shlex.quote(launcher)} "$@"\n')
        script.chmod(0o755)


def pins() -> None:
    for name in ("numpy", "mpi4py", "petsc4py", "slepc4py"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            print(f"{name}=={metadata.version(name)}")


if __name__ == "__main__":
    if sys.argv[1:] == ["probe"]:
        probe()
    elif sys.argv[1:] == ["pins"]:
        pins()
    elif len(sys.argv) == 3 and sys.argv[1] == "create":
        create(Path(sys.argv[2]))
    else:
        sys.exit(__doc__)
