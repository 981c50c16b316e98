"""How coarse the sensitivities for JᵀJ are, and whether that is worth it.

The choice depends on sizes and one rank's operations, never on a clock or the number of ranks.
"""

from dataclasses import dataclass, replace
from math import ceil, prod
from typing import NamedTuple

import numpy as np

from parcpm._heat.equation import Equation
from parcpm._instrument.observation import Observation
from parcpm._inverse.bases import Spectral
from parcpm._inverse.plan import load_bytes, source_bytes
from parcpm._inverse.problem import Problem
from parcpm._inverse.unknowns import Unknowns
from parcpm._march.coarse import Counts
from parcpm._march.plate import Plate
from parcpm._march.work import READ, Work
from parcpm._space.grid import Axis

OF_FIELD_DEGREE, OF_MESH_DEGREE = 0.8, 0.2
"""The least coarse degree relative to that of the fields of `bayes`, and to that of the mesh."""
STEPS_A_MODE = 1.5
"""The least number of coarse steps for each mode of an unknown function of time."""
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
    """The least degrees of the coarse grid along each axis, and the least number of its steps."""

    degrees: tuple[float, ...] = (10, 10, 10)
    steps: float = 12

    def for_unknowns(self, plate: Plate, unknowns: Unknowns) -> "Level":
        least = {"t": self.steps}
        for (variable, axis), degree in zip(plate.grid.named.items(), self.degrees, strict=False):
            least[variable] = max(
                degree, OF_MESH_DEGREE * axis.size * (not plate.discretisation.tiled)
            )
        for basis in (
            basis for each in unknowns for basis in each.bases if basis.variable in least
        ):
            learnt = OF_FIELD_DEGREE * basis.degree * isinstance(basis, Spectral)
            wanted = STEPS_A_MODE * (basis.degree + 1) if basis.variable == "t" else learnt
            least[basis.variable] = max(least[basis.variable], wanted)
        return Level(tuple(least[variable] for variable in plate.grid.space), least["t"])

    def finer(self, space: bool, time: bool) -> "Level":
        degrees = tuple(DEGREE_GROWTH**space * degree for degree in self.degrees)
        return Level(degrees, self.steps * STEP_GROWTH**time)


@dataclass(frozen=True)
class Coarse:
    degrees: tuple[Counts, ...]
    """For each axis, the degree of each panel."""
    steps: Counts
    """The number of steps in each span of time."""

    def __str__(self) -> str:
        nodes = prod(sum(axis) + 1 for axis in self.degrees)
        return f"coarse, on {nodes:,} nodes with {sum(self.steps):,} steps"


def _degrees(axis: Axis, degree: float, tiled: bool) -> Counts:
    parts = np.diff(axis.ends) / axis.length
    wanted = np.ceil(
        degree * (parts + (_OF_A_CELL if tiled else _OF_ANY_PANEL) * (1 - parts)) - 1e-9
    )
    if tiled:
        wanted = np.maximum(wanted, np.array(axis.degrees) - 2)
    return tuple(np.minimum(wanted, axis.degrees).astype(int).tolist())


def coarse_at(level: Level, problem: Problem, unknowns: Unknowns) -> Coarse | None:
    """The coarse degrees and steps at a level, or None if the sensitivities are to be exact."""
    plate, level = problem.plate, level.for_unknowns(problem.plate, unknowns)
    wanted, grid, schedule = plate.setup.solver.sensitivities, plate.grid, plate.given[0].schedule
    pairs = zip(grid.axes, level.degrees, strict=True)
    degrees = tuple(_degrees(*pair, plate.discretisation.tiled) for pair in pairs)
    part = min(1.0, level.steps / schedule.steps)
    coarse = Coarse(degrees, tuple(ceil(count * part - 1e-9) for count in schedule.counts))
    exact = Coarse(tuple(axis.degrees for axis in grid.axes), schedule.counts)
    published = plate.setup.inverse and plate.setup.inverse.method == "published"
    depends = published or any(each.strength_is_searched or each.span for each in unknowns)
    if wanted == "exact" or coarse == exact or (depends and wanted == "auto"):
        return None
    if wanted == "coarse":
        return coarse
    # The coarse sources, and a change of the temperatures for each direction of the check.
    sizes = plate.discretisation
    held = sum(coarse.steps) / schedule.steps * source_bytes(sizes, unknowns)
    held /= plate.groups.slab.comm.size if problem.plan.products else 1
    held += (5 + len(unknowns.constants)) * load_bytes(plate.setup, sizes, plate.keeping)
    costs = np.zeros(2)
    for equation, seen in zip(plate.given, problem.observations, strict=True):
        costs += [_cost(problem, unknowns.count, equation, seen, each) for each in (coarse, exact)]
        costs[0] += sum(Work.of(equation, 1, n).least() for n in (1, 1 + len(unknowns.constants)))
    return coarse if costs[0] < WORTHWHILE * costs[1] and held < plate.room / 2 else None


def _cost(
    problem: Problem, count: int, equation: Equation, seen: Observation, sizes: Coarse
) -> float:
    """The operations to form JᵀJ, or to take one iteration's products with it."""
    work, schedule = Work.of(equation, 1, 1), equation.schedule
    stages = ceil(schedule.stages * sum(sizes.steps) / schedule.steps)
    work = Work(sizes.degrees, stages, min(stages, work.matrices), fields=1)
    if problem.plan.products:
        return 2 * USUAL_PRODUCTS * work.least()
    fields = count if seen.probe.filmed else min(count, seen.cost_of_rows)
    return replace(work, fields=fields).least() + summing(seen, work, count)


def summing(seen: Observation, work: Work, count: int) -> float:
    """The operations to sum JᵀJ over the rows of a sweep."""
    rows = min(np.count_nonzero(seen.observed), work.stages) * min(len(seen.by_place), work.nodes)
    return float(rows * count * (count + 2 * READ))
