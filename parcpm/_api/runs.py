"""`forward`, `invert` and `check` as functions.

The solvers are imported inside each function: they import PETSc, which must be started first.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from os import PathLike

import numpy as np

from parcpm._api.running import checked, checkpointing, running
from parcpm._case.case import Case
from parcpm._case.setup import Setup
from parcpm._errors import InputError, Interrupted
from parcpm._output.contents import Snapshot
from parcpm._output.result import Result, protecting
from parcpm._parallel.faults import together
from parcpm._parallel.streaming import copy_into, is_shared
from parcpm._types import Comm


def forward(
    case: Case,
    comm: Comm | None = None,
    *,
    checkpoint: str | PathLike[str] | None = None,
    resume: bool = False,
    max_time: float | None = None,
    progress: bool = False,
) -> Result:
    """Simulate the case with its ``[material]``.

    Parameters
    ----------
    case : Case
        The case. It needs no readings.
    comm : mpi4py.MPI.Comm, optional
        The ranks that share the work, by default all. Each of them must make the call.
    checkpoint : str or path, optional
        A folder in which the temperatures computed so far are saved every few seconds.
    resume : bool
        Go on from the checkpoint in that folder, or start afresh if it has none.
    max_time : float, optional
        Seconds after which the run saves a checkpoint, if it has a folder, and stops.
    progress : bool
        Print progress on standard error, with a bar in a terminal or a notebook.

    Returns
    -------
    Result
        The temperatures of each experiment. Every rank gets the whole result.

    Raises
    ------
    InputError
        If the case cannot be run, or the checkpoint is another case's.
    SolverError
        If a solver or the system fails.
    Interrupted
        If ``max_time`` has passed.
    """
    with running(comm, progress, max_time) as (comm, watch):
        from parcpm._run.forward import run_forward

        setup = checked(case)._setup
        with checkpointing("forward", setup, comm, watch, checkpoint, resume) as checkpoints:
            return _for_the_caller(run_forward(setup, comm, watch, checkpoints), setup)


def invert(
    case: Case,
    comm: Comm | None = None,
    *,
    checkpoint: str | PathLike[str] | None = None,
    resume: bool = False,
    max_time: float | None = None,
    progress: bool = False,
    callback: Callable[[Snapshot], object] | None = None,
) -> Result:
    """Estimate the case's unknowns from its readings.

    Parameters
    ----------
    case : Case
        A case with readings and an ``[inverse]`` table.
    comm : mpi4py.MPI.Comm, optional
        The ranks that share the work, by default all. Each of them must make the call.
    checkpoint : str or path, optional
        A folder in which each iterate is saved.
    resume : bool
        Go on from the checkpoint in that folder, or start afresh if it has none.
    max_time : float, optional
        Seconds after which the run stops.
    progress : bool
        Print a line for each iterate on standard error, with a bar in a terminal or a notebook.
    callback : callable, optional
        Is called with a `Snapshot` of each new iterate, once that is saved, on each rank that
        passes one. What it returns is ignored. An exception that it raises ends the run.

    Returns
    -------
    Result
        The estimate. Every rank gets the whole result. A fit that does not explain the readings
        is returned too, with ``summary["succeeded"]`` false.

    Raises
    ------
    InputError
        If the case cannot be inverted, or the checkpoint is another case's.
    SolverError
        If a solver or the system fails.
    Interrupted
        If ``max_time`` has passed, or the callback has raised ``StopIteration``.
    """
    with running(comm, progress, max_time) as (comm, watch):
        from parcpm._run.invert import run_invert

        if not (callback is None or callable(callback)):
            raise InputError(f"callback: {callback!r} is not a function")
        setup = checked(case)._with_readings()
        notify = (
            partial(_notify, comm, callback) if any(comm.allgather(callback is not None)) else None
        )
        with checkpointing("invert", setup, comm, watch, checkpoint, resume) as checkpoints:
            return _for_the_caller(run_invert(setup, comm, watch, checkpoints, notify), setup)


def check(case: Case, comm: Comm | None = None, *, progress: bool = False) -> str:
    """Say what was read, what a run will cost, and whether its mesh and steps are fine enough.

    Parameters
    ----------
    case : Case
        The case.
    comm : mpi4py.MPI.Comm, optional
        The ranks that share the work, and for which the cost is estimated; by default all.
    progress : bool
        Show the progress of the trial runs on standard error.

    Returns
    -------
    str
        The text that ``parcpm check`` prints. It is for reading, and its wording may change.
    """
    with running(comm, progress) as (comm, watch):
        from parcpm._run.checking.command import run_check

        return run_check(checked(case)._with_readings(), comm, watch)


def _notify(comm: Comm, callback: Callable[[Snapshot], object] | None, snapshot: Snapshot) -> None:
    """An exception of the callback on one rank is raised on all."""
    with together(comm):
        try:
            if callback is not None:
                callback(snapshot)
        except StopIteration:
            raise Interrupted("stopped by the callback") from None


def _for_the_caller(result: Result, setup: Setup) -> Result:
    """A caller may write to the temperatures, so each rank gets its own copy of shared ones."""
    for name, each in result.experiments.items():
        if is_shared(each.u):
            copy_into(u := np.empty(each.u.shape), each.u)
            result.experiments[name] = replace(each, u=u)
    return protecting(result, setup.inputs)
