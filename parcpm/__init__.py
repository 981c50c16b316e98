"""Anisotropic conductivities of a plate from its temperatures, in parallel on PETSc.

The public interface is `__all__`. Importing the package starts neither MPI nor PETSc.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from parcpm._errors import InputError, Interrupted, SolverError
from parcpm._version import __version__ as __version__

__all__ = [
    "Case",
    "Design",
    "ForwardMap",
    "InputError",
    "Interrupted",
    "Result",
    "Snapshot",
    "SolverError",
    "check",
    "design",
    "example",
    "examples",
    "forward",
    "forward_map",
    "invert",
    "load",
    "open_result",
    "synth",
]

# Loaded on first use: the command line must set the BLAS threads before NumPy is imported.
_HOMES = {
    "Case": "_case.case",
    "load": "_case.case",
    "Result": "_output.result",
    "open_result": "_output.result",
    "Snapshot": "_output.contents",
    "check": "_api.runs",
    "forward": "_api.runs",
    "invert": "_api.runs",
    "ForwardMap": "_api.mapped",
    "forward_map": "_api.mapped",
    "Design": "_api.designing",
    "design": "_api.designing",
    "example": "_api.synthetic",
    "examples": "_api.synthetic",
    "synth": "_api.synthetic",
}

if TYPE_CHECKING:
    from parcpm._api.designing import Design, design
    from parcpm._api.mapped import ForwardMap, forward_map
    from parcpm._api.runs import check, forward, invert
    from parcpm._api.synthetic import example, examples, synth
    from parcpm._case.case import Case, load
    from parcpm._output.contents import Snapshot
    from parcpm._output.result import Result, open_result
else:  # a type checker that saw this function would accept any misspelt name

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        import_module(f"{__name__}._parallel.faults").end_job_with_script()
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
