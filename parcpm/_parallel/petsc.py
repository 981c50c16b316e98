"""Ownership of PETSc objects, shells, and the outcome of a solve."""

import ctypes
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from typing import Any, TypeVar

from petsc4py import PETSc

from parcpm._errors import SolverError
from parcpm._types import Array, Comm

T = TypeVar("T")
Action = Callable[[Array, Array], None]
"""A linear map, which reads its first array and writes the result into its second."""


class NotConverged(SolverError):
    """A KSP gave up."""


class Owner(ExitStack):
    """Destroys PETSc objects in the same order on every rank; the garbage collector would not."""

    def __exit__(self, *raised: Any) -> None:
        error = raised[1]
        try:
            super().__exit__(*raised)
        except PETSc.Error:
            if error is None:  # otherwise an object left in mid-solve would hide the cause
                raise
        if isinstance(error, PETSc.Error):
            if error.__cause__ is not None:  # newer petsc4py wraps what a callback raises
                raise error.__cause__ from None
            raise SolverError(f"PETSc failed: {cause_of(error)}") from error

    def own(self, item: T) -> T:
        self.callback(item.destroy)  # type: ignore[attr-defined]
        return item

    def shell(self, action: Action, sizes: tuple[int, int], comm: Comm) -> PETSc.Mat:
        """A square matrix of (local, global) size that is known by its product."""
        matrix = self.own(PETSc.Mat().createPython((sizes, sizes), Shell(action), comm=comm))
        matrix.setUp()
        return matrix


class Shell:
    """The context of a Python Mat or PC."""

    def __init__(self, action: Action) -> None:
        self._action = action

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._action(x.getArray(True), y.getArray())

    apply = mult


@cache
def c_interface() -> ctypes.CDLL:
    """PETSc's C interface, for the functions that petsc4py does not wrap."""
    return ctypes.CDLL(PETSc.__file__)


def cause_of(error: PETSc.Error) -> str:
    """PETSc's error message, without its call stack."""
    lines = [line.partition("] ")[2] for line in str(error).splitlines()[1:]]
    return "; ".join(line for line in lines if line and "() at " not in line) or str(error)


def _reason_name(reasons: type, reason: int) -> str:
    return next((name for name, value in vars(reasons).items() if value == reason), str(reason))


def check_converged(ksp: PETSc.KSP, what: str) -> None:
    """Raise NotConverged if the KSP's last solve failed, since PETSc itself raises nothing."""
    reason = ksp.getConvergedReason()
    if reason < 0:
        raise NotConverged(
            f"{what} failed after {ksp.getIterationNumber()} iterations "
            f"(KSP {_reason_name(PETSc.KSP.ConvergedReason, reason)}). Check the PETSc options, "
            'or set solver.operator = "assembled"'
        )
