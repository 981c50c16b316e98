"""One rank of counts.py: a simulation or an exact iteration, and what this rank did for it.

counted.py forward|iteration CASE OVERRIDES FOLDER RANKS_A_NODE
"""

import ctypes
import json
import sys
from collections.abc import Callable
from pathlib import Path

from parcpm._case.load import read_case
from parcpm._case.setup import Setup
from parcpm._parallel import runtime

WORLD = runtime.start()

from mpi4py import MPI  # noqa: E402

from parcpm._inverse.jacobian.linearisation import Linearisation  # noqa: E402
from parcpm._inverse.optimiser.driver import Iterate  # noqa: E402
from parcpm._inverse.optimiser.lm import lm_method  # noqa: E402
from parcpm._march.linear import systems  # noqa: E402
from parcpm._parallel import memory, node  # noqa: E402
from parcpm._parallel.job import Job  # noqa: E402
from parcpm._parallel.watch import Watch  # noqa: E402
from parcpm._run.fitting import open_problem, settings_of  # noqa: E402
from parcpm._run.forward import within_tolerance  # noqa: E402
from parcpm._space import library  # noqa: E402

FLOPS = ctypes.c_double.in_dll(ctypes.CDLL(None), "counted_flops")


def kernel_flops(name: str, arguments: tuple[int, ...]) -> float:
    """Of its matrix products, without their padding."""
    if name == "substitute":
        return 2.0 * arguments[0] ** 2 * arguments[6]
    if name not in ("diffuse", "filter", "along_x", "along_y"):
        return 0.0
    plan = (ctypes.c_int64 * 4).from_address(arguments[0])
    if name.startswith("along"):
        return 2.0 * plan[0] ** 2 / plan[1] * arguments[2]
    parts = (2, 2) if name == "diffuse" else plan[2:]
    return 4.0 * plan[0] * plan[1] * (plan[0] / parts[0] + plan[1] / parts[1]) * arguments[1]


def counting(name: str, variant: str, find: Callable = library._function) -> Callable[..., None]:
    def kernel(*arguments: int) -> None:
        FLOPS.value += kernel_flops(name, arguments)
        find(name, variant)(*arguments)

    return kernel


def work(what: str, setup: Setup, job: Job) -> None:
    if what == "forward":
        within_tolerance(setup, job)
        return
    with open_problem(setup, job) as (problem, parameters):
        fit = problem.fit(parameters, parameters.start)
        with Linearisation(problem, fit).normal() as normal, job.phase("step"):
            method = lm_method(settings_of(setup), parameters)
            method.propose(Iterate(fit, (fit.misfit,)), normal)


if __name__ == "__main__":
    library._function, systems.call_of = counting, lambda *_: None  # PETSc would call them unseen
    node._MOST_RANKS = int(sys.argv[5])
    setup, job = read_case(sys.argv[2], json.loads(sys.argv[3])), Job(WORLD, Watch())
    work(sys.argv[1], setup, job)
    found = {
        "flops": FLOPS.value,
        "memory": memory.peak(MPI.COMM_SELF),
    }
    Path(sys.argv[4], f"{WORLD.rank}.json").write_text(json.dumps(found))
