"""How coarse the sensitivities for JᵀJ are, and whether that is worth it.

The choice depends on sizes and one rank's cost model, never on a clock or the number of ranks.
"""

from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

import numpy as np

from parcpm._inverse.algebra.costs import Algebra
from parcpm._inverse.parameters import Parameters
from parcpm._inverse.plan import load_bytes, source_bytes
from parcpm._inverse.problem import Problem
from parcpm._inverse.readings.observation import Observation
from parcpm._solve.coarse import Counts
from parcpm._solve.linear.costs import Work
from parcpm._solve.model import Model
from parcpm._spectral.grid import Axis

OF_FIELD_DEGREE, OF_MESH_DEGREE = 0.8, 0.2
"""The least coarse degree relative to that of the fields of `bayes`, and to that of the mesh."""
STEPS_A_MODE = 1.5
"""The least number of coarse steps for each mode of an unknown theta."""
_OF_ANY_PANEL, _OF_A_CELL = 0.3, 0.04
"""The fraction of the plate's coarse degree that even the narrowest panel gets: in general, and
where the panels follow a field's cells."""
DEGREE_GROWTH, STEP_GROWTH = 1.25, 1.6
WORTHWHILE = 0.6
"""The cost of an iteration with coarse sensitivities relative to one with exact ones, below which
"auto" takes the coarse."""
USUAL_PRODUCTS = 30
"""The usual number of products JᵀJ v in an iteration that does not form JᵀJ."""


class Level(NamedTuple):
    """The least degrees of the coarse grid across the plate, and the least number of its steps."""

    x: float = 10
    y: float = 10
    steps: float = 12

    def for_unknowns(self, parameters: Parameters) -> "Level":
        layout, grid = parameters.layout, parameters.plate.grid
        steps = max(self.steps, STEPS_A_MODE * layout.angle_modes)
        if parameters.plate.discretisation.tiled:
            return self._replace(steps=steps)
        learnt = OF_FIELD_DEGREE * parameters.spectral * bool(layout.fields)
        return Level(
            max(self.x, learnt * layout.degree[0], OF_MESH_DEGREE * grid.x.size),
            max(self.y, learnt * layout.degree[1], OF_MESH_DEGREE * grid.y.size),
            steps,
        )

    def finer(self, space: bool, time: bool) -> "Level":
        factor = DEGREE_GROWTH**space
        return Level(factor * self.x, factor * self.y, self.steps * STEP_GROWTH**time)


@dataclass(frozen=True)
class Coarse:
    x: Counts
    y: Counts
    """The degree of each panel."""
    steps: Counts
    """The number of steps in each span of time."""

    def __str__(self) -> str:
        nodes = (sum(self.x) + 1) * (sum(self.y) + 1)
        return f"coarse, on {nodes:,} nodes with {sum(self.steps):,} steps"


def _degrees(axis: Axis, degree: float, tiled: bool) -> Counts:
    parts = np.diff(axis.ends) / axis.length
    wanted = np.ceil(
        degree * (parts + (_OF_A_CELL if tiled else _OF_ANY_PANEL) * (1 - parts)) - 1e-9
    )
    if tiled:
        wanted = np.maximum(wanted, np.array(axis.degrees) - 2)
    return tuple(np.minimum(wanted, axis.degrees).astype(int).tolist())


def coarse_at(level: Level, problem: Problem, parameters: Parameters) -> Coarse | None:
    """The coarse degrees and steps at a level, or None if the sensitivities are to be exact."""
    plate, layout, level = problem.plate, parameters.layout, level.for_unknowns(parameters)
    wanted, grid, schedule = plate.setup.solver.sensitivities, plate.grid, plate.given[0].schedule
    x, y = (
        _degrees(*pair, plate.discretisation.tiled)
        for pair in ((grid.x, level.x), (grid.y, level.y))
    )
    part = min(1.0, level.steps / schedule.steps)
    coarse = Coarse(x, y, tuple(ceil(count * part - 1e-9) for count in schedule.counts))
    exact = Coarse(grid.x.degrees, grid.y.degrees, schedule.counts)
    published = plate.setup.inverse and plate.setup.inverse.method == "published"
    if wanted == "exact" or coarse == exact or (published and wanted == "auto"):
        return None
    if wanted == "coarse":
        return coarse
    # The coarse sources, and a change of the temperatures for each direction of the check.
    sizes = plate.discretisation
    held = sum(coarse.steps) / schedule.steps * source_bytes(sizes, layout)
    held /= plate.groups.slab.comm.size if problem.plan.products else 1
    held += (5 + len(layout.names)) * load_bytes(plate.setup, sizes, plate.storage)
    seconds = np.zeros(2)
    for model, seen in zip(plate.given, problem.observations, strict=True):
        seconds += [_seconds(problem, layout.count, model, seen, each) for each in (coarse, exact)]
        sweep, probes = _work(model, exact, 1), _work(model, exact, 1 + len(layout.names))
        seconds[0] += sweep.typical_seconds() + probes.typical_seconds()
    return coarse if seconds[0] < WORTHWHILE * seconds[1] and held < plate.room / 2 else None


def _work(model: Model, sizes: Coarse, fields: float) -> Work:
    schedule = model.schedule
    stages = ceil(schedule.stages * sum(sizes.steps) / schedule.steps)
    shape = sum(sizes.y) + 1, sum(sizes.x) + 1
    matrices = schedule.lengths if model.steady else stages
    return Work(shape, stages, matrices, fields=fields, degrees=(sizes.x, sizes.y))


def _seconds(problem: Problem, count: int, model: Model, seen: Observation, sizes: Coarse) -> float:
    """The predicted seconds to form JᵀJ, or to take one iteration's products with it."""
    if problem.plan.products:
        return 2 * USUAL_PRODUCTS * _work(model, sizes, 1).typical_seconds()
    by_rows = count if seen.probe.filmed else seen.cost_of_rows
    work = _work(model, sizes, min(count, by_rows))
    times = min(np.count_nonzero(seen.observed), work.stages)
    rows = times * min(len(seen.by_place), work.nodes)
    return work.typical_seconds() + Algebra(count).sum_seconds(rows)
