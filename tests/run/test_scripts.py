"""The Python interface in users' own MPI scripts."""

import sys
from pathlib import Path

import pytest
from support.commands import execute

SIDE_BY_SIDE = """
import numpy as np
from mpi4py import MPI
import parcpm

world = MPI.COMM_WORLD
team = world.Split([0, 0, 1, 2][world.rank])
if world.rank < 3:  # the last rank never calls parcpm, and the teams do different work
    k = [0.1, 0.1, 0.3][world.rank]
    t = np.linspace(0.1, 1, 10)
    case = parcpm.Case(
        constants={"a": 0.2},
        mesh={"n": [12, 2 + team.size]},
        time={"end": 1, "steps": 50 * team.size},
        material={"k": "a"},
        experiment={
            "initial": lambda x: np.cos(np.pi * x),
            "sensors": [(0, 0.5)],
            "readings": (t, np.exp(-k * np.pi**2 * t)[:, None]),
            "noise": 0.001,
        },
        inverse={"unknowns": ["a"]},
    )
    result = parcpm.invert(case, comm=team)
    assert result.summary["ranks"] == team.size
    assert abs(result.summary["constants"]["a"] / k - 1) < 1e-3
    result.save(f"out-{k}", plot=False)
world.Barrier()
assert parcpm.open_result("out-0.3").summary["ranks"] == 1
"""

AGAIN_AND_AGAIN = """
import gc
from support.plates import TRUTH, turning_plate, with_readings
import parcpm
from parcpm._heat.equation import Equation

case = with_readings(turning_plate(6, 4), TRUTH, 0.05)
from mpi4py import MPI

def held():
    probe = MPI.COMM_WORLD.Dup()  # takes the lowest handle that is free
    handle = probe.py2f()
    probe.Free()
    gc.collect()
    return handle, sum(isinstance(each, Equation) for each in gc.get_objects())

counts = []
for _ in range(3):
    for change in ({}, {"inverse.method": "bayes"}, {"solver.operator": "matrix-free"}):
        parcpm.invert(case.replace(change))
    counts.append(held())
assert counts[0] == counts[-1], counts
"""


@pytest.mark.slow
@pytest.mark.mpi
def test_inversions_run_side_by_side(launch, tmp_path):
    job = launch(4, "-m", "mpi4py", "-c", SIDE_BY_SIDE, cwd=tmp_path)
    assert job.returncode == 0, job.stderr


@pytest.mark.slow
@pytest.mark.mpi
def test_an_inversion_leaves_no_communicator_and_no_model_behind(launch):
    job = launch(2, "-m", "mpi4py", "-c", AGAIN_AND_AGAIN, cwd=Path(__file__).parents[1])
    assert job.returncode == 0, job.stderr


SMALL = """
import os, sys
import parcpm

def small(**changes):
    tables = dict(mesh={"n": 3}, time={"end": 1, "steps": 2}, material={"k": 1})
    return parcpm.Case(**tables | changes, experiment={"initial": 1})

rank = int(os.environ.get("OMPI_COMM_WORLD_RANK") or os.environ.get("PMI_RANK", 0))
"""


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize(
    ("ranks", "before", "fault"),
    [
        (2, "from mpi4py import MPI", "parcpm.load('absent.toml')"),
        (3, "parcpm.forward(small())", "parcpm.load('absent.toml')"),
        (2, "from mpi4py import MPI", "small(absent=1)"),
        (2, "parcpm.forward(small())", "open('absent')"),
    ],
)
def test_a_script_that_fails_on_one_rank_ends_on_all(launch, ranks, before, fault):
    script = f"{SMALL}\n{before}\nparcpm.forward({fault} if rank == 1 else small())"
    job = launch(ranks, "-c", script, timeout=40)
    assert job.returncode == 1
    assert "absent" in job.stderr


@pytest.mark.mpi
def test_a_script_may_catch_a_fault_on_one_rank(launch):
    script = (
        SMALL
        + """
from mpi4py import MPI
try:
    case = parcpm.load("absent.toml") if rank else small()
except parcpm.InputError:
    sys.exit()
print(parcpm.forward(case, MPI.COMM_SELF).summary["ranks"])
"""
    )
    job = launch(2, "-c", script, timeout=40)
    assert (job.returncode, job.stdout) == (0, "1\n"), job.stderr


def test_copies_of_a_one_rank_world_are_refused_unless_they_are_meant():
    script = (
        SMALL
        + """
from mpi4py import MPI
print(parcpm.forward(small(), MPI.COMM_SELF).summary["ranks"])
parcpm.forward(small())
"""
    )
    job = execute(sys.executable, "-c", script, env={"PMI_SIZE": "4", "PMI_RANK": "0"}, expect=(1,))
    assert job.stdout == "1\n"
    assert "InputError: the launcher started 4 copies" in job.stderr
