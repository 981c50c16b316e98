"""The Python interface in users' own MPI scripts."""

from pathlib import Path

import pytest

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
from parcpm._solve.model import Model

case = with_readings(turning_plate(6, 4), TRUTH, 0.05)
from mpi4py import MPI

def held():
    probe = MPI.COMM_WORLD.Dup()  # takes the lowest handle that is free
    handle = probe.py2f()
    probe.Free()
    gc.collect()
    return handle, sum(isinstance(each, Model) for each in gc.get_objects())

counts = []
for _ in range(3):
    for change in ({}, {"inverse.method": "bayes"}, {"solver.operator": "matrix-free"}):
        parcpm.invert(case.replace(change))
    counts.append(held())
assert counts[0] == counts[-1], counts
"""


@pytest.mark.mpi
def test_inversions_run_side_by_side(launch, tmp_path):
    job = launch(4, "-m", "mpi4py", "-c", SIDE_BY_SIDE, cwd=tmp_path)
    assert job.returncode == 0, job.stderr


@pytest.mark.mpi
def test_an_inversion_leaves_no_communicator_and_no_model_behind(launch):
    job = launch(2, "-m", "mpi4py", "-c", AGAIN_AND_AGAIN, cwd=Path(__file__).parents[1])
    assert job.returncode == 0, job.stderr
