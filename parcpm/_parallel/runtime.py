"""Starts MPI and PETSc. Importing this module starts neither."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from parcpm._errors import SolverError
from parcpm._parallel.bindings import locate_bindings, prepare_mpi, threads_chosen
from parcpm._types import Comm


def start(petsc_options: Sequence[str] = (), comm: Comm | None = None) -> Comm:
    """Start whatever has not been started, and return `comm`, by default the world.

    PETSc's start is collective. If `comm` is a part of the world, the other ranks may never come
    here, so each rank then starts PETSc by itself.
    """
    locate_bindings()
    prepare_mpi()
    import petsc4py
    from mpi4py import MPI

    comm = MPI.COMM_WORLD if comm is None else comm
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
    return comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep each rank to one BLAS thread, unless the environment names a number."""
    if threads_chosen():
        yield
        return
    import scipy.linalg  # noqa: F401  it may bring a BLAS of its own
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, user_api="blas"):
        yield
