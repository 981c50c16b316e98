"""Shell matrices and preconditioners. Where one compiled kernel does all of the work, PETSc calls
it directly: on a small grid, the way through Python costs more than the kernel."""

import ctypes
from functools import cache
from typing import Any

from petsc4py import PETSc

from parcpm._parallel.petsc import Action, Owner, Shell, c_interface
from parcpm._space.kernels import Kernel
from parcpm._space.library import library
from parcpm._types import Comm

_MATOP_MULT = 3
_FOR_THE_KERNELS = (
    "MatShellGetContext",
    "PCShellGetContext",
    "VecGetArrayRead",
    "VecRestoreArrayRead",
    "VecGetArray",
    "VecRestoreArray",
)
"""The PETSc functions that the C shells call, in the order of `petsc_functions` in shell.c."""


class Call(ctypes.Structure):
    """A call of a compiled kernel on so many fields. It must outlive the shell that uses it."""

    _fields_ = (("kernel", ctypes.c_void_p), ("plan", ctypes.c_void_p), ("fields", ctypes.c_int64))

    def use(self, kernel: Kernel) -> None:
        self._kept = kernel
        self.kernel, self.plan = kernel.addresses


@cache
def _petsc() -> Any:
    """PETSc's C interface, for what petsc4py does not wrap; None if it cannot be reached."""
    try:
        petsc = c_interface()
        found: Any = [ctypes.cast(petsc[name], ctypes.c_void_p) for name in _FOR_THE_KERNELS]
        (ctypes.c_void_p * len(found)).in_dll(library(), "petsc_functions")[:] = found
    except (OSError, AttributeError, ValueError):
        return None
    return petsc


def call_of(kernel: Kernel | None, fields: int) -> Call | None:
    if kernel is None or _petsc() is None:
        return None
    call = Call(fields=fields)
    call.use(kernel)
    return call


def _invoke(name: str, target: Any, *arguments: object) -> None:
    if code := _petsc()[name](ctypes.c_void_p(target.handle), *arguments):
        raise PETSc.Error(code)


def shell_matrix(
    owner: Owner, action: Action, call: Call | None, sizes: tuple[int, int], comm: Comm
) -> PETSc.Mat:
    if call is None:
        return owner.shell(action, sizes, comm)
    matrix = owner.own(PETSc.Mat().create(comm))
    matrix.setSizes((sizes, sizes))
    matrix.setType("shell")
    matrix.setUp()
    _invoke("MatShellSetContext", matrix, ctypes.byref(call))
    _invoke("MatShellSetOperation", matrix, _MATOP_MULT, library().shell_mult)
    return matrix


def set_shell(pc: PETSc.PC, action: Action, call: Call | None) -> None:
    if call is None:
        pc.setType("python")
        pc.setPythonContext(Shell(action))
        return
    pc.setType("shell")
    _invoke("PCShellSetContext", pc, ctypes.byref(call))
    _invoke("PCShellSetApply", pc, library().shell_apply)
