import os
import subprocess
import sys

import pytest
from support.mpi import mpi_env

from parcpm._parallel.threads import THREAD_VARIABLES

pytestmark = pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="needs two cores")

COUNTS = """
def counts():
    from threadpoolctl import threadpool_info
    return {pool["num_threads"] for pool in threadpool_info() if pool["internal_api"] == "openblas"}
"""
COMMAND_LINE = """
from parcpm._cli.main import main
main(["example"])
import scipy.linalg
print(counts())
"""
SCRIPT = """
import parcpm
seen = []
parcpm.forward(parcpm.Case(
    mesh={"n": 2}, time={"end": 1, "steps": 1}, material={"k": 1},
    experiment={"initial": lambda x: seen.append(counts()) or x},
))
print(seen[-1])
"""


@pytest.mark.slow
@pytest.mark.parametrize("program", [COMMAND_LINE, SCRIPT], ids=["command line", "script"])
@pytest.mark.parametrize(
    ("variables", "threads"),
    [
        ({}, 1),
        ({"MKL_NUM_THREADS": "1"}, 1),
        ({"BLIS_NUM_THREADS": "2"}, 1),
        ({"OPENBLAS_NUM_THREADS": "0"}, 1),
        ({"OMP_NUM_THREADS": "2"}, 2),
        ({"OPENBLAS_NUM_THREADS": "2", "OMP_NUM_THREADS": "1"}, 2),
    ],
    ids=str,
)
def test_a_blas_follows_only_the_variables_that_it_reads(program, variables, threads):
    env = {name: value for name, value in mpi_env.items() if name not in THREAD_VARIABLES}
    command = [sys.executable, "-c", COUNTS + program]
    counts = subprocess.check_output(command, env=env | variables, text=True, timeout=60)
    if counts.endswith("set()\n"):
        pytest.skip("this NumPy does not use OpenBLAS")
    assert counts.splitlines()[-1] == str({threads})
