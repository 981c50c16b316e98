"""Starts MPI and PETSc. Importing this module starts neither."""

import sys
from collections.abc import Sequence

from parcpm._errors import SolverError
from parcpm._parallel.bindings import load_mpi, locate_bindings
from parcpm._parallel.launcher import refuse_copies
from parcpm._types import Comm


def start_mpi(comm: Comm | None = None) -> Comm:
    """Start MPI if that has not been done, and return `comm`, by default the world.

    Refuses processes that were launched together but each have a world of one rank, unless `comm`
    is COMM_SELF, which says that each is meant to work alone.
    """
    locate_bindings()
    load_mpi()
    from mpi4py import MPI

    comm = MPI.COMM_WORLD if comm is None else comm
    comm = comm.tompi4py() if hasattr(comm, "tompi4py") else comm
    if comm != MPI.COMM_SELF:
        refuse_copies(MPI.COMM_WORLD.size)
    return comm


def start(petsc_options: Sequence[str] = (), comm: Comm | None = None) -> Comm:
    """Start MPI, PETSc and SLEPc where needed, and return `comm`, by default the world.

    PETSc's start is collective. If `comm` is a part of the world, the other ranks may never come
    here, so each rank then starts PETSc by itself.
    """
    comm = start_mpi(comm)
    import petsc4py
    from mpi4py import MPI

    if "petsc4py.PETSc" not in sys.modules:
        whole = comm.size == MPI.COMM_WORLD.size
        petsc4py.init(["parcpm", *petsc_options], comm=None if whole else MPI.COMM_SELF)
    import numpy as np
    from petsc4py import PETSc
    from slepc4py import SLEPc  # noqa: F401  its start is collective too

    if PETSc.ScalarType is not np.float64:
        raise SolverError(
            f"this PETSc computes in {np.dtype(PETSc.ScalarType)}, and parcpm needs real double "
            "precision. `parcpm doctor` names the remedy"
        )
    return comm
