"""Watches for growing modes, which collocation can have under an extreme anisotropy.

With no source, the energy of a disturbance must not grow. A cheap test of the last changes of
temperature raises the suspicion, and a run without sources from such a change settles it.
"""

import numpy as np

from parcpm._errors import SolverError
from parcpm._heat.equation import Equation
from parcpm._march.linear.systems import Route
from parcpm._march.stepping import march
from parcpm._parallel.job import Job
from parcpm._parallel.ranks import Slab
from parcpm._space.tensor import dot, outer
from parcpm._types import Array, Stages

EXTREME = 500.0
"""The ratio of the principal conductivities from which an anisotropy counts as extreme."""
MOST_GROWTH = 3.0
"""The largest accepted growth factor of a disturbance's norm. A stable scheme may pass 1 for a
moment, since it is not symmetric."""


def anisotropy(equation: Equation) -> float:
    k11, k22, _ = equation.axes(equation.typical_time)
    return float(np.max(np.maximum(k11 / k22, k22 / k11)))


def is_extreme(equation: Equation) -> bool:
    """Whether the anisotropy is so strong, and so askew, that a mesh may fail unnoticed."""
    return anisotropy(equation) >= EXTREME and bool(
        np.abs(np.sin(2 * equation.axes(equation.typical_time)[2])).max() > 1e-3
    )


def may_grow(equation: Equation) -> bool:
    material = equation.material
    fields = material.k11, material.k22, material.k33, material.theta
    varies = any(field.names & set(equation.grid.space) for field in fields)
    return varies or not equation.closure.penalty or is_extreme(equation)


def _suspect(equation: Equation, slab: Slab, u: Stages) -> Array | None:
    """A recent change of temperature that M may not damp as diffusion would, or None."""
    grid, schedule, local = equation.grid, equation.schedule, equation.on_rows(slab.rows)
    masses, part = outer([axis.masses for axis in grid.axes]), local.closure.broken_rows
    weights = outer([axis.weights[nodes] for axis, nodes in grid.cut(part)])
    longest = schedule.stages - int(schedule.shifts[-2:0:-1].argmin())
    for stage in sorted({longest, schedule.stages}, reverse=True):
        change = equation.closure.unpin(u[stage] - u[stage - 1])
        if not (size := np.abs(change).max()) > 1e-9 * np.abs(u[stage]).max():
            continue
        change /= size
        if is_extreme(equation):
            return change
        slopes, k = grid.gradient(change, part), local.coefficients(float(schedule.t[stage])).tensor
        flux = [dot(row, slopes) for row in k]
        exact = np.vdot(weights, dot(flux, slopes))
        heat = np.vdot(local.capacity * masses[slab.rows], change[slab.rows] ** 2)
        found = -dot(flux, equation.closure.divergence_transposed(masses * change, part)).sum()
        exact, found, heat = slab.sum(np.array([exact, found, heat]))
        if abs(found - exact) > 0.5 * exact + 0.1 * heat / schedule.end:
            return change
    return None


def refuse_growth(equation: Equation, route: Route, slab: Slab, u: Stages, job: Job) -> None:
    """Raise if the trajectory u[stage] holds a mode that grows by itself. Collective over the
    slab's ranks."""
    start = _suspect(equation, slab, u) if may_grow(equation) else None
    if start is None:
        return
    grid, quiet = equation.grid, equation.unforced({})
    weights = (grid.shares * equation.capacity)[slab.rows]
    start = start[slab.rows]

    def heat(free: Array) -> float:
        return slab.sum(np.array([np.vdot(weights, free**2)]))[0]

    def watch(stage: int, free: Array) -> None:
        job.tick("forward", stage, quiet.schedule.stages)
        if heat(free) > most:
            raise SolverError(_explanation(equation))

    most = MOST_GROWTH**2 * heat(start)
    march(quiet, route, slab, 1e-8, start, watch)


def _explanation(equation: Equation) -> str:
    ratio = anisotropy(equation)
    cause = f"k11 and k22 differ by a factor of {ratio:.3g}" if ratio > 10 else "k varies sharply"
    remedy = (
        "Change mesh.n or mesh.breaks" if equation.closure.penalty else "Leave out mesh.closure"
    )
    return (
        f"the discretisation is unstable for experiment {equation.experiment.name}: a disturbance "
        f"grows without any source, so the temperatures would be wrong. This mesh cannot follow "
        f"the conductivity where {cause}. {remedy}"
    )
