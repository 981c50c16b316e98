"""The two runs as functions. They print nothing: notes and warnings are in the summary."""

from dataclasses import replace

import numpy as np

from parcpm._case.case import Case
from parcpm._output.result import Result, protecting
from parcpm._parallel import runtime
from parcpm._parallel.faults import together
from parcpm._parallel.streaming import copy_into, is_shared
from parcpm._parallel.threads import one_blas_thread
from parcpm._parallel.watch import Watch
from parcpm._types import Comm


def _own(result: Result) -> Result:
    """A caller may write to the temperatures, so each rank gets its own."""
    for name, each in result.experiments.items():
        if is_shared(each.u):
            copy_into(u := np.empty(each.u.shape), each.u)
            result.experiments[name] = replace(each, u=u)
    return result


def forward(case: Case, comm: Comm | None = None) -> Result:
    """Simulate the case with its `[material]`.

    Collective over `comm`, by default the world. Every rank gets the whole result.
    """
    comm = runtime.start(comm=comm)
    from parcpm._run.forward import run_forward

    with one_blas_thread(), together(comm):
        return protecting(_own(run_forward(case._setup, comm, Watch())), case._setup.inputs)


def invert(case: Case, comm: Comm | None = None) -> Result:
    """Estimate the case's unknowns from its readings.

    Collective over `comm`, by default the world. Every rank gets the whole result. One that does
    not explain the readings is returned too, with `summary["succeeded"]` false.
    """
    comm = runtime.start(comm=comm)
    from parcpm._run.invert import run_invert

    with one_blas_thread(), together(comm):
        setup = case._with_readings()
        return protecting(_own(run_invert(setup, comm, Watch())), setup.inputs)
