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

from parcpm._case.setup import Setup
from parcpm._parallel import memory
from parcpm._parallel.job import Job
from parcpm._parallel.options import ignored_options
from parcpm._parallel.streaming import by_pieces
from parcpm._run.refinement import chosen_parts
from parcpm._solve.mesh.discretisation import Discretisation
from parcpm._solve.model import Model
from parcpm._solve.trajectory import limits
from parcpm._spectral.grid import Grid
from parcpm._spectral.library import instruction_set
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
    for note in setup.notes:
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
    warnings = [*warnings, *option_warnings(job)]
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
        "notes": list(setup.notes),
        "warnings": warnings,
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
    """A result's nodes and breaks."""
    breaks = {"x": np.array(grid.x.ends), "y": np.array(grid.y.ends if grid.y.size > 1 else [0.0])}
    return {"x": grid.x.nodes.copy(), "y": grid.y.nodes.copy(), "breaks": breaks}


def describe(setup: Setup, used: Discretisation) -> dict[str, Any]:
    """The summary's `discretisation`, apart from its errors."""
    axes = {name: part for name, part in (("x", used.x), ("y", used.y)) if part.total}
    return {
        "shape": setup.mesh.shape,
        "chosen": chosen_parts(setup),
        "breaks": {name: list(part.ends) for name, part in axes.items()},
        "n": {name: list(part.counts) for name, part in axes.items()},
        "nodes": used.nodes,
        "steps": used.t.total,
        "switches": [used.t.ends[n] for n in used.switches if n < len(used.t.counts)],
    }


def principal_axes(model: Model) -> tuple[Array, Array, Array]:
    """k11 and k22 at the start, and theta at the start, the middle and the end."""
    nodal = model.grid.beyond_breaks
    k11, k22, _ = map(nodal, model.axes(0.0))
    times = np.linspace(0, model.schedule.end, 3).tolist()
    return k11, k22, np.stack([nodal(model.axes(t)[2]) for t in times])


def resolution_warnings(model: Model, u: Array) -> list[str]:
    """Warns if the highest Chebyshev modes of u[t] stand out from its range and from the noise."""
    experiment, grid = model.experiment, model.grid
    shown = u[1 :: max(1, len(u) // 20)]
    tails = np.sqrt((by_pieces(grid.unresolved, shown) ** 2).mean(axis=0))
    low, high = limits(shown)
    span = high - low
    least = (
        3e-3 * span
        if experiment.noise is None
        else max(float(experiment.noise.mean()), 1e-4 * span)
    )
    least += 1e-9 * max(high, -low)
    coarse = [name for name, tail in zip("xy", tails, strict=True) if tail > least]
    if not coarse:
        return []
    return [
        f"the mesh does not resolve the temperature of experiment {experiment.name} in "
        f"{' and '.join(coarse)}: its highest modes are as large as {tails.max():.2g}. "
        "Leave out mesh.n, or raise it; `parcpm check` says by how much"
    ]
