"""The parts of a result that `forward` and `invert` have in common."""

import platform
from collections.abc import Sequence
from typing import Any

import mpi4py
import numpy as np
import scipy
from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

from parcpm._case.field import written
from parcpm._case.geometry import Pixels, Sensors
from parcpm._case.setup import PRINCIPAL, Setup
from parcpm._heat.equation import Equation
from parcpm._heat.mesh.discretisation import Discretisation
from parcpm._parallel import memory
from parcpm._parallel.job import Job
from parcpm._parallel.options import ignored_options
from parcpm._review.fineness.refinement import chosen_parts
from parcpm._review.fineness.symptoms import sampled_functions
from parcpm._space.grid import Grid
from parcpm._space.library import instruction_set
from parcpm._types import Array
from parcpm._version import __version__

_WHERE_OPTIONS_APPLY = {
    "elements_": 'It needs solver.operator = "matrix-free" and solver.preconditioner = "elements"',
    "sensitivity_": "It is for `invert`, and may need -sensitivity_ksp_type too",
    "lm_": "It is for the damped steps of `invert`, and may need -lm_ksp_type too",
    "startup_": "It is for the TS of the damped steps; see time.startup",
    "ksp_": 'Check its spelling; it may need solver.operator = "matrix-free"',
}


def announce(setup: Setup, job: Job) -> None:
    notes, _ = sampled_functions(setup)
    for note in (*setup.notes, *notes):
        job.watch.say(f"note: {note}")


def option_warnings(job: Job) -> list[str]:
    """Name the PETSc options that the run did not use. Collective."""
    warnings = []
    for name in ignored_options(job.comm):
        remedy = next(
            (remedy for start, remedy in _WHERE_OPTIONS_APPLY.items() if name.startswith(start)),
            "Check its spelling, and whether the solvers in use take it",
        )
        warnings.append(f"the PETSc option -{name} had no effect on this run. {remedy}")
    return warnings


def say_warnings(job: Job, warnings: Sequence[str]) -> None:
    for warning in warnings:
        job.watch.say(f"warning: {warning}")


def summary_of(command: str, setup: Setup, job: Job, warnings: Sequence[str]) -> dict[str, Any]:
    """The summary's entries common to both commands. It reports the warnings too. Collective."""
    notes, unsearched = sampled_functions(setup)
    warnings = [*setup.warnings, *warnings, *unsearched, *option_warnings(job)]
    say_warnings(job, warnings)
    seconds = {"total": job.elapsed} | job.seconds
    slowest = np.array(list(seconds.values()))
    job.comm.Allreduce(MPI.IN_PLACE, slowest, MPI.MAX)
    return {
        "command": command,
        "ranks": job.comm.size,
        "seconds": dict(zip(seconds, slowest.tolist(), strict=True)),
        "peak_memory": memory.peak(job.comm),
        "route": job.choices,
        "counts": dict(job.counts),
        "versions": _versions(),
        "checksums": dict(setup.checksums),
        "notes": [*setup.notes, *notes, *job.notes],
        "warnings": warnings,
        **({"nonlinear": True} if setup.nonlinear else {}),
    }


def _versions() -> dict[str, str]:
    """The versions of everything that computed a result."""
    return {
        "parcpm": __version__,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "slepc": ".".join(map(str, SLEPc.Sys.getVersion())),
        "mpi4py": mpi4py.__version__,
        "mpi": MPI.Get_library_version().splitlines()[0].split(",")[0].strip("\0 "),
        "kernels": instruction_set() or "numpy",
    }


def coordinates(grid: Grid) -> dict[str, Any]:
    """A result's nodes. Its fields are [y, x], also those of a rod, which lies at y = 0."""
    return {"y": np.zeros(1)} | {written(v): axis.nodes.copy() for v, axis in grid.named.items()}


def breaks_of(grid: Grid) -> dict[str, Array]:
    return {"y": np.zeros(1)} | {written(v): np.array(axis.ends) for v, axis in grid.named.items()}


def with_y(fields: Array) -> Array:
    """A block of fields as a result has them."""
    return fields[:, None] if fields.ndim == 2 else fields


def describe(setup: Setup, used: Discretisation) -> dict[str, Any]:
    """The summary's `discretisation`, apart from its errors."""
    axes = dict(zip(map(written, setup.mesh.space), used.panels, strict=True))
    return {
        "shape": setup.mesh.shape,
        "chosen": chosen_parts(setup),
        "breaks": {name: list(part.ends) for name, part in axes.items()},
        "n": {name: list(part.counts) for name, part in axes.items()},
        "nodes": used.nodes,
        "steps": used.t.total,
        "switches": [] if setup.time.steps else used.switch_times,
    }


def conductivities(k: Array) -> dict[str, Any]:
    """A result's fields, from a block of the principal conductivities."""
    return dict(zip(PRINCIPAL, with_y(k), strict=False))


def principal_axes(equation: Equation) -> Array:
    """theta at the start, the middle and the end."""
    times = np.linspace(0, equation.schedule.end, 3).tolist()
    return with_y(equation.grid.on_nodes([equation.axes(t)[2] for t in times]))


def places_of(layout: Sensors | Pixels) -> dict[str, Any]:
    return dict(zip("xyz", layout.places, strict=False))


def face_of(layout: Sensors | Pixels | None) -> str | None:
    return layout.face.name if isinstance(layout, Pixels) and layout.face else None
