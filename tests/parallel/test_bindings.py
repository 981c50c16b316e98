import sys
import sysconfig

import pytest
from support.commands import execute

from parcpm import SolverError
from parcpm._parallel import bindings

SHARED_MEMORY = {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "^tcp,openib,uct,ofi,usnic"}
ALONE = {"OMPI_MCA_ess_singleton_isolated": "1", "OMPI_MCA_orte_create_session_dirs": "0"}
ONE_NODE = {"OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_LOCAL_SIZE": "4"}


@pytest.mark.parametrize(
    ("environment", "added"),
    [
        ({}, SHARED_MEMORY | ALONE),
        (ONE_NODE, SHARED_MEMORY),
        (ONE_NODE | {"OMPI_MCA_pml": "ucx"}, {}),
        (ONE_NODE | {"OMPI_MCA_mtl": "psm2"}, {}),
        (ONE_NODE | {"OMPI_COMM_WORLD_SIZE": "8"}, {}),
        # mpirun starts its daemons as a step that leaves out its own node.
        (ONE_NODE | {"OMPI_COMM_WORLD_SIZE": "8", "SLURM_STEP_NUM_NODES": "1"}, {}),
        ({"SLURM_STEP_NUM_NODES": "1", "PMIX_RANK": "0"}, SHARED_MEMORY),
        ({"SLURM_STEP_NUM_NODES": "2", "PMIX_RANK": "0"}, {}),
        ({"PMI_RANK": "0"}, {}),
    ],
)
def test_the_network_is_skipped_only_on_one_node_and_unless_the_user_chose(environment, added):
    assert bindings.mpi_defaults(environment) == added


ALONE_SCRIPT = """
import os
from parcpm._parallel.runtime import start_mpi
before = dict(os.environ)
start_mpi().Barrier()
assert dict(os.environ) == before
from mpi4py import MPI
name, version = MPI.get_vendor()
print(os.listdir(os.environ["TMPDIR"]) if (name, version[0]) == ("Open MPI", 4) else [])
"""


def test_a_lone_run_shares_no_folder_with_others_and_passes_no_settings_on(tmp_path):
    env = {"TMPDIR": str(tmp_path), "HOME": str(tmp_path)}
    assert execute(sys.executable, "-c", ALONE_SCRIPT, env=env, timeout=60).stdout == "[]\n"


@pytest.fixture
def debian(tmp_path, monkeypatch):
    """A Debian without the -dev packages. Gives a function that adds a build to it."""
    monkeypatch.setattr(bindings, "DEBIAN_LIBRARIES", tmp_path)
    monkeypatch.setattr(bindings, "find_spec", lambda name: None)
    monkeypatch.setattr(sys, "path", [*sys.path, bindings.DEBIAN_SITE])

    def add(library, version, scalar, suffix=None):
        build = tmp_path / f"{library}dir/{library}{version}/x86_64-linux-gnu-{scalar}"
        folder = build / "lib/python3/dist-packages"
        (folder / f"{library}4py/lib").mkdir(parents=True)
        suffix = suffix or sysconfig.get_config_var("EXT_SUFFIX")
        (folder / f"{library}4py/lib/Module{suffix}").touch()
        return str(folder)

    return add


def test_the_newest_real_build_for_this_python_is_found(debian):
    debian("petsc", "3.9", "real")
    debian("petsc", "3.24", "complex")
    debian("petsc", "3.25", "real", ".cpython-399-x86_64-linux-gnu.so")
    wanted = [debian("petsc", "3.22", "real"), debian("slepc", "3.22", "real")]
    bindings.locate_bindings()
    assert sys.path[-2:] == wanted


def test_debians_build_is_not_forced_on_a_python_with_another_numpy(debian):
    debian("petsc", "3.22", "real")
    sys.path[:] = [entry for entry in sys.path if entry != bindings.DEBIAN_SITE]
    with pytest.raises(SolverError, match=r"no petsc4py.*--system-site-packages"):
        bindings.locate_bindings()
