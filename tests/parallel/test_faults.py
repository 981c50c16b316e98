"""`together` and `on_root`, on real ranks."""

import pytest

pytestmark = pytest.mark.mpi

AGREEMENT = """
import resource, threading
import numpy as np
from mpi4py import MPI
from parcpm import InputError, SolverError
from parcpm._parallel.faults import describe, on_root, together
comm = MPI.COMM_WORLD

def outcome(action):
    try:
        with together(comm), together(comm):
            action()
    except Exception as error:
        return type(error).__name__, describe(error)

def fail(error, ranks=range(3)):
    if comm.rank in ranks:
        raise error

class Unsendable(Exception):
    def __init__(self):
        super().__init__(threading.Lock())

assert outcome(lambda: None) is None
assert outcome(lambda: fail(InputError("all"))) == ("InputError", "all")
assert outcome(lambda: fail(SolverError(f"rank {comm.rank}"), (1, 2))) == ("SolverError", "rank 1")
assert outcome(lambda: on_root(comm, lambda: fail(InputError("root")))) == ("InputError", "root")
assert "in fail" in outcome(lambda: fail(KeyError("odd"), (2,)))[1]
assert "Unsendable" in outcome(lambda: on_root(comm, lambda: fail(Unsendable())))[1]

peak = lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
before = peak()
film = on_root(comm, lambda: {"values": np.ones(20_000_000)})["values"]
assert film.sum() == film.size and peak() - before < 1.5 * film.nbytes

half = comm.Split(comm.rank // 2)
with together(half):
    assert on_root(half, lambda: comm.rank) == comm.rank // 2 * 2
"""

LEFT_WAITING = """
from mpi4py import MPI
from parcpm import InputError
from parcpm._parallel.faults import together
comm = MPI.COMM_WORLD
with together(comm):
    if comm.rank > 0:
        raise InputError("the " + "cause")
    comm.Barrier()
print("went on")
"""


def test_all_ranks_leave_in_the_same_way(launch):
    job = launch(3, "-m", "mpi4py", "-c", AGREEMENT, timeout=60)
    assert job.returncode == 0, job.stderr


def test_ranks_that_fail_while_another_waits_end_the_job(launch):
    job = launch(3, "-c", LEFT_WAITING, timeout=60)
    assert job.returncode == 2
    assert "of 3: the cause" in job.stderr
    assert "Traceback" not in job.stderr
    assert "went on" not in job.stdout
