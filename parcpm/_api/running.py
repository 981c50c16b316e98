"""What the public functions share: starting PETSc, the time limit, and the checkpoints' folder."""

import math
import os
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from numbers import Real
from os import PathLike
from pathlib import Path

from parcpm._case.case import Case
from parcpm._case.setup import Setup
from parcpm._errors import InputError
from parcpm._output.checkpoint import Checkpoints, identify
from parcpm._output.claim import Claim
from parcpm._output.progress import Bar, Lines, Silent
from parcpm._parallel import launcher, runtime
from parcpm._parallel.faults import on_root, together
from parcpm._parallel.threads import one_blas_thread
from parcpm._types import Comm


@dataclass(frozen=True)
class _Deadline:
    end: float

    @property
    def reason(self) -> str | None:
        return "stopped by the time limit" if time.monotonic() >= self.end else None


@contextmanager
def running(
    comm: Comm | None, progress: bool = False, max_time: float | None = None
) -> Iterator[tuple[Comm, Silent]]:
    """A block that all ranks leave in the same way, with PETSc started. Collective."""
    started = time.monotonic()
    comm = runtime.start(comm=comm)
    with one_blas_thread(), together(comm):
        if not (max_time is None or (isinstance(max_time, Real) and max_time >= 0)):
            raise InputError(f"max_time: {max_time!r} is not a time. Give a number of seconds")
        kind = Silent
        if progress and comm.rank == 0:
            kind = Bar if launcher.has_terminal() or "ipykernel" in sys.modules else Lines
        deadline = _Deadline(math.inf if max_time is None else started + max_time)
        with closing(kind(deadline)) as watch:
            yield comm, watch


def checked(case: Case) -> Case:
    if not isinstance(case, Case):
        raise InputError(
            f"the case is a {type(case).__name__}. Make a Case with parcpm.load(path) or "
            "parcpm.Case(**tables)"
        )
    return case


def as_folder(name: str, folder: str | PathLike[str]) -> Path:
    """The path in the argument of that name."""
    if not (isinstance(folder, str | PathLike) and os.fspath(folder)):
        raise InputError(f"{name}: {folder!r} is not the name of a folder")
    return Path(folder)


@contextmanager
def checkpointing(
    command: str,
    setup: Setup,
    comm: Comm,
    watch: Silent,
    folder: str | PathLike[str] | None,
    resume: bool,
) -> Iterator[Checkpoints | None]:
    """A run's checkpoints, if it has a folder for them. Rank 0 holds that folder. Collective."""
    from parcpm._march.integrators import integrator_options

    if folder is None:
        if resume:
            raise InputError("resume: there is no folder to resume from. Name it with checkpoint")
        yield None
        return
    claim = Claim(as_folder("checkpoint", folder))
    identity = identify(command, setup, integrator_options())
    checkpoints = Checkpoints(claim, identity, comm, watch, resume=resume)

    def hold() -> None:
        stack.enter_context(claim)
        checkpoints.ask_for_folder()

    with ExitStack() as stack:
        on_root(comm, hold)
        yield checkpoints
