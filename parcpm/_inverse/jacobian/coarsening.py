"""How coarse the sensitivities for JᵀJ are, and whether that is worth it.

It goes by sizes and by the cost model of one rank, never by a clock or the number of ranks.
"""

from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

import numpy as np

from parcpm._inverse.observation import Observation
from parcpm._inverse.parameters import Parameters
from parcpm._inverse.problem import Problem
from parcpm._solve.coarse import Counts
from parcpm._solve.linear import costs
from parcpm._solve.linear.costs import Work
from parcpm._solve.model import Model
from parcpm._spectral.grid import Axis
from parcpm._spectral.sampling import Points

FIRST_DEGREE, FIRST_STEPS = 10, 12
"""The least degree of the coarse grid across the plate, and the least number of its steps."""
OF_FIELD_DEGREE, OF_MESH_DEGREE = 0.8, 0.2
"""The least coarse degree relative to that of the fields of `bayes`, and to that of the mesh."""
DEGREE_GROWTH, STEP_GROWTH = 1.25, 1.6
WORTHWHILE = 0.6
"""The cost of an iteration with coarse sensitivities relative to one with exact ones, below which
"auto" takes the coarse."""
USUAL_PRODUCTS = 30
"""With JᵀJ, in one iteration that works from products."""


class Level(NamedTuple):
    """How often the coarse grid has been refined, and how often its steps."""

    space: int = 0
    time: int = 0

    def finer(self) -> tuple["Level", "Level"]:
        return Level(self.space + 1, self.time), Level(self.space, self.time + 1)


@dataclass(frozen=True)
class Coarse:
    x: Counts
    y: Counts
    """The degree of each panel."""
    steps: Counts
    """In each span of time."""

    def __str__(self) -> str:
        nodes = (sum(self.x) + 1) * (sum(self.y) + 1)
        return f"coarse, on {nodes:,} nodes with {sum(self.steps):,} steps"


def _degrees(axis: Axis, degree: float, level: int) -> Counts:
    """A panel needs a few degrees however narrow it is."""
    parts = np.diff(axis.ends) / axis.length
    wanted = np.ceil((degree * parts + 3 * (1 - parts)) * DEGREE_GROWTH**level - 1e-9)
    return tuple(np.minimum(wanted, axis.degrees).astype(int).tolist())


def coarse_at(level: Level, problem: Problem, parameters: Parameters) -> Coarse | None:
    """None stands for the exact sensitivities."""
    plate, layout = problem.plate, parameters.layout
    wanted, grid, schedule = plate.setup.solver.sensitivities, plate.grid, plate.given[0].schedule
    learnt = OF_FIELD_DEGREE * parameters.spectral * bool(layout.fields)
    x, y = (
        _degrees(axis, max(FIRST_DEGREE, learnt * n, OF_MESH_DEGREE * axis.size), level.space)
        for axis, n in zip((grid.x, grid.y), layout.degree, strict=True)
    )
    steps = max(FIRST_STEPS, 1.5 * layout.angle_modes) * STEP_GROWTH**level.time
    part = min(1.0, steps / schedule.steps)
    coarse = Coarse(x, y, tuple(ceil(count * part - 1e-9) for count in schedule.counts))
    exact = Coarse(grid.x.degrees, grid.y.degrees, schedule.counts)
    if wanted == "exact" or coarse == exact:
        return None
    if wanted == "coarse":
        return coarse
    seconds = np.zeros(2)
    for model, seen in zip(plate.given, problem.observations, strict=True):
        seconds += [_seconds(problem, layout.count, model, seen, each) for each in (coarse, exact)]
        sweep, probes = _work(model, exact, 1), _work(model, exact, 1 + len(layout.names))
        seconds[0] += sweep.typical_seconds() + probes.typical_seconds()
    return coarse if seconds[0] < WORTHWHILE * seconds[1] else None


def _work(model: Model, sizes: Coarse, fields: float) -> Work:
    schedule = model.schedule
    stages = ceil(schedule.stages * sum(sizes.steps) / schedule.steps)
    shape = sum(sizes.y) + 1, sum(sizes.x) + 1
    matrices = schedule.lengths if model.steady else stages
    return Work(shape, stages, matrices, fields=fields, degrees=(sizes.x, sizes.y))


def _seconds(problem: Problem, count: int, model: Model, seen: Observation, sizes: Coarse) -> float:
    """Of JᵀJ, or of an iteration's products with it."""
    if problem.plan.products:
        return 2 * USUAL_PRODUCTS * _work(model, sizes, 1).typical_seconds()
    by_rows = seen.cost_of_rows if isinstance(seen.probe.sampler, Points) else count
    work = _work(model, sizes, min(count, by_rows))
    times = min(np.count_nonzero(seen.observed), work.stages)
    rows = times * min(len(seen.by_place), work.nodes)
    return work.typical_seconds() + costs.normal_seconds(count, rows, 1)
