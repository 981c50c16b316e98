"""`python -m parcpm._cli.doctor.probe PART` describes a part of the installation, as JSON.

Each part has a process to itself: a broken library may crash it, and the libraries that it has
loaded are then known to be that part's own.
"""

import importlib
import json
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from parcpm._parallel.bindings import load_mpi, locate_bindings

Facts = dict[str, Any]

MARK = "parcpm-probe: "
PACKAGES = (
    "numpy",
    "scipy",
    "h5py",
    "matplotlib",
    "pydantic",
    "threadpoolctl",
    "tomli_w",
    "tqdm",
    "tifffile",
    "openpyxl",
    "nptdms",
)


def loaded_libraries() -> list[str]:
    """The files mapped into this process, with links resolved. Empty where there is no /proc."""
    try:
        lines = Path("/proc/self/maps").read_text().splitlines()
    except OSError:
        return []
    return sorted({"/" + line.partition("/")[2] for line in lines if ".so" in line})


def packages() -> Facts:
    versions, failures = {}, {}
    for name in PACKAGES:
        try:
            versions[name] = importlib.import_module(name).__version__
        except Exception as error:
            failures[name] = _one_line(error)
    return {"versions": versions, "failures": failures}


def blas() -> Facts:
    import numpy as np
    import scipy.linalg  # noqa: F401 - it may bring a BLAS of its own
    from threadpoolctl import threadpool_info, threadpool_limits

    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    matrix = np.full((600, 600), 0.5)
    seconds = []
    with threadpool_limits(1):
        for _ in range(3):
            start = time.perf_counter()
            np.dot(matrix, matrix.copy())
            seconds.append(time.perf_counter() - start)
    rate = 2e-9 * len(matrix) ** 3 / min(seconds)
    return {"pools": pools, "rate": rate, "libraries": loaded_libraries()}


def kernels() -> Facts:
    from parcpm._space.library import instruction_set

    return {"variant": instruction_set()}


def mpi() -> Facts:
    import mpi4py

    mpi4py.rc.initialize = False
    from mpi4py import MPI

    library = MPI.Get_library_version().strip("\0 \n").splitlines()[0].split(", package")[0]
    return {
        "version": mpi4py.__version__,
        "library": " ".join(library.split()),
        "libraries": loaded_libraries(),
    }


def petsc() -> Facts:
    """Loads PETSc without starting it or MPI."""
    locate_bindings()
    import numpy as np
    import petsc4py.lib
    import slepc4py

    module = petsc4py.lib.ImportPETSc()
    return {
        "version": list(module.Sys.getVersion()),
        "slepc": slepc4py.__version__,
        "scalar": np.dtype(module.ScalarType).name,
        "index": np.dtype(module.IntType).name,
        "folder": os.path.dirname(petsc4py.__file__),
        "libraries": loaded_libraries(),
    }


def world() -> Facts:
    """Starts everything, and has the ranks count themselves through PETSc."""
    locate_bindings()
    load_mpi()
    names = ("mpi4py.MPI", "petsc4py.PETSc", "slepc4py.SLEPc")
    mpi_module, petsc_module, _ = map(importlib.import_module, names)
    ones = petsc_module.Vec().createMPI((1, None), comm=mpi_module.COMM_WORLD)
    ones.set(1.0)
    ranks = round(ones.norm() ** 2)
    ones.destroy()
    return {"ranks": ranks}


PARTS: dict[str, Callable[[], Facts]] = {
    part.__name__: part for part in (packages, blas, kernels, mpi, petsc, world)
}


def _one_line(error: Exception) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())


if __name__ == "__main__":
    try:
        facts = PARTS[sys.argv[1]]()
    except Exception as failure:
        facts = {"error": _one_line(failure)}
    sys.stdout.write(f"\n{MARK}{json.dumps(facts)}\n")
