"""Failures on some ranks, turned into a failure of all: no rank is left waiting."""

import contextlib
import functools
import pickle
import signal
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from types import TracebackType
from typing import TypeVar, cast

from parcpm._errors import InputError, Interrupted, SolverError
from parcpm._parallel import launcher
from parcpm._parallel.bindings import load_mpi
from parcpm._types import Comm

T = TypeVar("T")

FORESEEN = (InputError, SolverError, Interrupted)
GRACE = 3.0
"""Seconds for which a rank that has failed waits for the others to fail too."""
JOINING_SECONDS = 20


def exit_code(error: BaseException) -> int:
    if isinstance(error, InputError):
        return 2
    if isinstance(error, Interrupted | KeyboardInterrupt):
        return 75
    return 1


def describe(error: BaseException) -> str:
    """One message for a failure that is foreseen, and the traceback for any other."""
    if isinstance(error, FORESEEN):
        return str(error)
    if isinstance(error, KeyboardInterrupt):
        return "stopped by SIGINT"
    if isinstance(error, ImportError):
        return f"the installation is incomplete: {error}. `parcpm doctor` names the remedy"
    if isinstance(error, MemoryError):
        return "out of memory. Use a coarser mesh or more nodes; `parcpm check` estimates the need"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    trace = "".join(traceback.format_exception(error)).rstrip()
    return f"unexpected {type(error).__name__}\n{trace}"


@contextlib.contextmanager
def together(comm: Comm) -> Iterator[None]:
    """Leave the block on all ranks in the same way, or end the job. Collective.

    If every rank reaches the end of the block, with or without an exception, all raise that of
    the lowest rank that has one. A rank that fails while others wait for it in a collective call
    cannot be helped: it prints the cause and aborts the job.
    """
    if comm.size == 1:
        yield
        return
    private = comm.Dup()  # the meeting must not be matched with the collective that others are in
    error: BaseException | None = None
    try:
        yield
    except BaseException as raised:
        error = raised
    try:
        _meet(private, error)
        errors = private.allgather(portable(error))
        private.Free()
        first = next((each for each in errors if each is not None), None)
        if first is not None:
            same = type(error) is type(first) and str(error) == str(first)
            raise error if error is not None and (same or not any(errors[: comm.rank])) else first
    finally:
        # An exception held by its own traceback would keep the run's arrays alive.
        error = first = errors = None


def on_root(comm: Comm, function: Callable[[], T]) -> T:
    """Call `function` on rank 0; return its value, or raise its exception, on all. Large arrays in
    the value cannot be written to. Collective."""
    if comm.size == 1:
        return function()
    from parcpm._parallel.node import sent_from_root

    if comm.rank != 0:
        value, error = sent_from_root(comm, cast(tuple[T, BaseException | None], None))
        if error is not None:
            raise error
        return value
    try:
        value = function()
    except Exception as error:
        sent_from_root(comm, (None, portable(error)))
        raise
    return sent_from_root(comm, (value, None))[0]


@functools.cache
def end_job_with_script() -> None:
    """From now on, an exception that ends a script on one rank ends the whole job.

    Otherwise that rank would wait in MPI_Finalize for the others, and they for it.
    """
    earlier = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        earlier(kind, error, trace)
        if not hasattr(sys, "ps1"):  # at a prompt, an exception ends nothing
            _end_job()

    sys.excepthook = hook


def _end_job() -> None:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, ValueError):
            stream.flush()
    if "mpi4py.MPI" not in sys.modules and launcher.ignores_exits():
        # The others wait for this rank in MPI_Init. The alarm is for a job that never calls it.
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(JOINING_SECONDS)
        load_mpi()
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.size > 1:
        time.sleep(GRACE)  # others that fail too get to say why
        mpi.COMM_WORLD.Abort(1)


def _meet(comm: Comm, error: BaseException | None) -> None:
    """Wait for all ranks: without limit after success, and briefly after a failure."""
    arrival = comm.Ibarrier()
    if error is None:
        arrival.Wait()
        return
    # Higher ranks wait longer, so that of several that fail only the first is heard.
    deadline = time.monotonic() + GRACE * (1 + comm.rank / comm.size)
    while not arrival.Test():
        if time.monotonic() > deadline:
            try:
                sys.stderr.write(f"parcpm: rank {comm.rank} of {comm.size}: {describe(error)}\n")
                sys.stderr.flush()
            finally:
                comm.Abort(exit_code(error))
        time.sleep(0.001)


def portable(error: BaseException | None) -> BaseException | None:
    """A copy of the exception that can be sent to another rank."""
    if error is None:
        return None
    with contextlib.suppress(Exception):
        copy = pickle.loads(pickle.dumps(error))
        if not isinstance(error, FORESEEN):  # a traceback cannot be pickled
            copy.add_note("Raised at:\n" + "".join(traceback.format_tb(error.__traceback__)))
        return copy
    return SolverError(describe(error))
