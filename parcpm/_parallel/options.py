"""PETSc's options: looking at them, applying them, and finding those that had no effect.

PETSc marks an option as used when anything reads it. So parcpm's own decisions look at the options
through `given_options`, which leaves no mark, and a mark means that a solver took the option.
Names are in lower case and without their dash.
"""

import ctypes
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from parcpm._errors import InputError
from parcpm._parallel.petsc import c_interface, cause_of
from parcpm._types import Comm

_OF_SOLVERS = (
    *("ts_", "snes_", "ksp_", "pc_", "redundant_", "sub_", "mat_", "eps_"),
    *("startup_", "sensitivity_", "elements_", "lm_"),
)
_TOLERANCES = ("rtol", "atol", "divtol", "max_it")
_READ_AT_THE_END = ("log_", "options_", "memory_view", "malloc_", "objects_dump", "citations")


def given_options(prefix: str = "") -> dict[str, str]:
    """The options that start with a prefix, keyed by the rest of their names."""
    pairs = ((name.lower(), value or "") for name, value in PETSc.Options().getAll().items())
    return {name.removeprefix(prefix): value for name, value in pairs if name.startswith(prefix)}


def apply_options(solver: Any) -> None:
    try:
        solver.setFromOptions()
    except PETSc.Error as error:
        raise InputError(f"a PETSc option is refused: {cause_of(error)}. Correct it") from None


def apply_ksp_options(ksp: PETSc.KSP) -> None:
    """Apply the options to a KSP. Tolerances that a direct solve reads still count as unused."""
    prefix, unused = ksp.getOptionsPrefix() or "", unused_options()
    apply_options(ksp)
    if ksp.getType() == "preonly":
        mark_unused(unused & {f"{prefix}ksp_{name}" for name in _TOLERANCES})


@contextmanager
def standing_in(name: str, value: str) -> Iterator[None]:
    """Give an option this value within the block. A value that the user gave counts as used."""
    options = PETSc.Options()
    before = given_options().get(name)
    options.setValue(name, value)
    try:
        yield
    finally:
        if before is None:
            options.delValue(name)
        else:
            options.setValue(name, before)
            options.hasName(name)


def unused_options() -> set[str]:
    unused = set()
    for name in given_options():
        used = ctypes.c_int(0)
        c_interface().PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
        if not used.value:
            unused.add(name)
    return unused


def mark_unused(names: Iterable[str]) -> None:
    options = PETSc.Options()
    for name in names:
        if options.hasName(name):
            value = options.getString(name, "") or None
            options.delValue(name)
            options.setValue(name, value)


@contextmanager
def leaving_no_mark() -> Iterator[None]:
    """Let no option count as used because a solver within the block took it."""
    unused = unused_options()
    try:
        yield
    finally:
        mark_unused(unused)


def forget_earlier_runs() -> None:
    """Let no solver's option count as used because an earlier run in this process took it."""
    mark_unused(name for name in given_options() if name.startswith(_OF_SOLVERS))


def ignored_options(comm: Comm) -> list[str]:
    """The options that no rank has used. Collective."""
    unused = set.intersection(*comm.allgather(unused_options()))
    return sorted(name for name in unused if not name.startswith(_READ_AT_THE_END))
