"""What must be settled before MPI and PETSc are imported. Needs only the standard library."""

import os
import sys
import sysconfig
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path

from parcpm._errors import SolverError

DEBIAN_LIBRARIES = Path("/usr/lib")
DEBIAN_SITE = "/usr/lib/python3/dist-packages"

HOW_TO_INSTALL = (
    "Run `make demo` in parcpm's source folder, which sets everything up; or load a module or "
    "conda environment that has petsc4py and slepc4py; or, on Debian, install python3-petsc4py "
    "and python3-slepc4py and use `/usr/bin/python3 -m venv --system-site-packages`."
)


def locate_bindings() -> None:
    """Make petsc4py and slepc4py importable, or say how to get them.

    Debian keeps them off Python's path, behind a link that only its -dev packages make.
    """
    for library in ("petsc", "slepc"):
        if find_spec(f"{library}4py") is not None:
            continue
        folder = _debian_folder(library)
        if folder is None:
            raise SolverError(f"{sys.executable} has no {library}4py. {HOW_TO_INSTALL}")
        sys.path.append(str(folder))


def _debian_folder(library: str) -> Path | None:
    """Debian's newest real-scalar build, if this Python sees the NumPy it was compiled for."""
    if DEBIAN_SITE not in sys.path:
        return None
    extension = f"{library}4py/lib/*{sysconfig.get_config_var('EXT_SUFFIX')}"
    builds = DEBIAN_LIBRARIES.glob(f"{library}dir/{library}[0-9]*/*-real/lib/python3/dist-packages")

    def version(folder: Path) -> list[int]:
        numbers = folder.parents[3].name.removeprefix(library).split(".")
        return [int(number) for number in numbers if number.isdigit()]

    return max((build for build in builds if any(build.glob(extension))), key=version, default=None)


def load_mpi() -> None:
    """Import mpi4py.MPI, sparing a job on one node the slow parts of Open MPI's start.

    The settings suit this process alone, so the programs that it starts do not inherit them.
    """
    if "mpi4py.MPI" in sys.modules:
        return
    own_settings = Path(os.path.expanduser("~/.openmpi/mca-params.conf"))
    defaults = {} if os.path.exists(own_settings) else mpi_defaults(os.environ)
    added = {name: value for name, value in defaults.items() if name not in os.environ}
    os.environ.update(added)
    try:
        import mpi4py.MPI  # noqa: F401
    finally:
        for name in added:
            del os.environ[name]


def mpi_defaults(environment: Mapping[str, str]) -> dict[str, str]:
    """The variables that `load_mpi` adds to this environment. Other MPIs ignore them."""
    chosen = ("pml", "mtl", "btl", "ess_singleton_isolated", "mca_base_param_files")
    if any(f"OMPI_MCA_{name}" in environment for name in chosen):
        return {}
    # Left to choose, Open MPI probes for Omni-Path and InfiniPath cards, whose libraries sleep
    # for a quarter of a second, and opens TCP ports. Ranks on one node need neither.
    shared_memory = {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "^tcp,openib,uct,ofi,usnic"}
    if size := environment.get("OMPI_COMM_WORLD_SIZE"):
        return shared_memory if environment.get("OMPI_COMM_WORLD_LOCAL_SIZE") == size else {}
    if nodes := environment.get("SLURM_STEP_NUM_NODES"):
        return shared_memory if nodes == "1" else {}
    if any(name.startswith(("PMI_", "PMIX_RANK", "PALS_", "ALPS_")) for name in environment):
        return {}
    # A lone process would start a daemon, which serves only to spawn more processes. Without
    # one, all lone processes would make and remove the same folder, and now and then collide.
    alone = {"OMPI_MCA_ess_singleton_isolated": "1", "OMPI_MCA_orte_create_session_dirs": "0"}
    return shared_memory | alone
