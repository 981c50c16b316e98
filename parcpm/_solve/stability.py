"""Watches for growing modes, which collocation can have under an extreme anisotropy.

With no source, the energy of a disturbance must not grow. A cheap test of the last changes of
temperature raises the suspicion, and a run without sources from such a change settles it.
"""

from dataclasses import replace

import numpy as np

from parcpm._case.fields.kinds import constant
from parcpm._errors import SolverError
from parcpm._parallel.job import Job
from parcpm._parallel.ranks import Slab
from parcpm._solve.linear.systems import Route
from parcpm._solve.model import Model
from parcpm._solve.stepping import march
from parcpm._spectral.operator import Operator
from parcpm._types import Array

EXTREME = 500.0
"""A ratio of the principal conductivities."""
MOST_GROWTH = 3.0
"""Of a disturbance's norm. A stable scheme may pass 1 for a moment, since it is not symmetric."""


def anisotropy(model: Model) -> float:
    k11, k22, _ = model.axes(model.typical_time)
    return float(np.max(np.maximum(k11 / k22, k22 / k11)))


def is_extreme(model: Model) -> bool:
    """Whether the anisotropy is so strong, and so askew, that a mesh may fail unnoticed."""
    return anisotropy(model) >= EXTREME and bool(
        np.abs(np.sin(2 * model.axes(model.typical_time)[2])).max() > 1e-3
    )


def _suspect(model: Model, u: Array) -> Array | None:
    """A recent change of temperature that M damps quite otherwise than diffusion would."""
    grid, schedule = model.grid, model.schedule
    longest = schedule.stages - int(schedule.shifts[-2:0:-1].argmin())
    for stage in sorted({longest, schedule.stages}, reverse=True):
        change = model.closure.unpin(u[stage] - u[stage - 1])
        if not (size := np.abs(change).max()) > 1e-9 * np.abs(u[stage]).max():
            continue
        change /= size
        if is_extreme(model):
            return change
        terms = model.terms(float(schedule.t[stage]))
        operator, image = Operator(model.closure), np.empty_like(change)
        operator.bind(replace(terms, loss=0.0, h=(0.0,) * 4), 1.0)
        operator(change, image)
        (ux, uy), (kxx, kxy, _, kyy) = grid.gradient(change), terms.tensor
        exact = grid.y.weights @ (kxx * ux**2 + 2 * kxy * ux * uy + kyy * uy**2) @ grid.x.weights
        found = -grid.y.masses @ (change * image) @ grid.x.masses
        heat = grid.y.masses @ (model.capacity * change**2) @ grid.x.masses
        if abs(found - exact) > 0.5 * exact + 0.1 * heat / schedule.end:
            return change
    return None


def _unforced(model: Model) -> Model:
    zero, experiment = constant(0.0, "0"), model.experiment
    left, right, bottom, top = (replace(side, value=zero) for side in experiment.sides)
    quiet = replace(experiment, source=zero, loss_value=zero, sides=(left, right, bottom, top))
    schedule = model.schedule
    if not model.steady:
        # Crank-Nicolson then bounds (1 - M dt / 2) u, not u. A damped step makes that the start.
        schedule = replace(schedule, damped_steps=max(1, schedule.damped_steps))
    return Model(model.closure, model.material, quiet, model.constants, schedule)


def refuse_growth(model: Model, route: Route, slab: Slab, u: Array, job: Job) -> None:
    """Raise if the trajectory u[stage] holds a mode that grows by itself. Collective."""
    material = model.material
    uniform = not any(
        field.names & {"x", "y"} for field in (material.k11, material.k22, material.theta)
    )
    if uniform and model.closure.penalty and not is_extreme(model):
        return
    start = job.comm.bcast(_suspect(model, u) if job.comm.rank == 0 else None)
    if start is None:
        return
    grid, quiet = model.grid, _unforced(model)
    free = np.empty((quiet.schedule.stages + 1, *grid.shape))
    free[0], before = start, grid.mean(model.capacity * start**2)

    def watch(stage: int) -> None:
        job.tick("forward", stage, quiet.schedule.stages)
        if job.comm.bcast(grid.mean(model.capacity * free[stage] ** 2) > MOST_GROWTH**2 * before):
            raise SolverError(_explanation(model))

    march(quiet, route, slab, 1e-8, free, watch)


def _explanation(model: Model) -> str:
    ratio = anisotropy(model)
    cause = f"k11 and k22 differ by a factor of {ratio:.3g}" if ratio > 10 else "k is rough"
    remedy = "Try another mesh.n, or breaks" if model.closure.penalty else "Leave out mesh.closure"
    return (
        f"the discretisation is unstable for experiment {model.experiment.name}: a disturbance "
        f"grows without any source, so the temperatures would be wrong. This mesh cannot follow "
        f"the conductivity where {cause}. {remedy}"
    )
