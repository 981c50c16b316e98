"""Starting MPI jobs from a process that is not part of one."""

import os
import shutil
import sys
from pathlib import Path

from parcpm._parallel import launcher

_LAUNCHER_PREFIXES = ("OMPI_", "PRTE_", "PMIX_", "PMI_", "PALS_", "SLURM_")
_PERMISSIONS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def find_mpirun() -> str | None:
    """The launcher of this Python's own environment, or else the one on PATH."""
    own = shutil.which("mpirun", path=Path(sys.executable).parent)
    return own or shutil.which("mpirun") or shutil.which("mpiexec")


def job_environment() -> dict[str, str]:
    """Variables for a new job, which Open MPI lets run as root and on more ranks than cores."""
    inherited = dict(os.environ)
    if (
        "PMIX_RANK" in inherited
        or inherited.keys() & {"PMI_RANK", "PMI_ID"}
        or launcher.place()[1] > 1
    ):
        # With these, the new job would try to join the one that started this process.
        inherited = {k: v for k, v in inherited.items() if not k.startswith(_LAUNCHER_PREFIXES)}
    return _PERMISSIONS | inherited


def count_cores() -> int:
    """The cores that this process may use. Like Open MPI, it does not count hardware threads."""
    if not hasattr(os, "sched_getaffinity"):
        return os.cpu_count() or 1
    threads = os.sched_getaffinity(0)
    try:
        siblings = "/sys/devices/system/cpu/cpu{}/topology/thread_siblings_list"
        return len({Path(siblings.format(thread)).read_text() for thread in threads})
    except OSError:
        return len(threads)
