"""The two runs as functions. They print nothing: notes and warnings are in the summary."""

from parcpm._case.case import Case
from parcpm._output.result import Result, protecting
from parcpm._parallel import runtime
from parcpm._parallel.faults import together
from parcpm._parallel.threads import one_blas_thread
from parcpm._parallel.watch import Watch
from parcpm._types import Comm


def forward(case: Case, comm: Comm | None = None) -> Result:
    """Simulate the case with its `[material]`.

    Collective over `comm`, by default the world. Every rank gets the whole result.
    """
    comm = runtime.start(comm=comm)
    from parcpm._run.forward import run_forward

    with one_blas_thread(), together(comm):
        return protecting(run_forward(case._setup, comm, Watch()), case._setup.inputs)


def invert(case: Case, comm: Comm | None = None) -> Result:
    """Estimate the case's unknowns from its readings.

    Collective over `comm`, by default the world. Every rank gets the whole result. One that does
    not explain the readings is returned too, with `summary["succeeded"]` false.
    """
    comm = runtime.start(comm=comm)
    from parcpm._run.invert import run_invert

    with one_blas_thread(), together(comm):
        setup = case._with_readings()
        return protecting(run_invert(setup, comm, Watch()), setup.inputs)
