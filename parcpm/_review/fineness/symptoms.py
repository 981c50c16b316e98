"""What a run shows by itself of whether it resolves its case."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parcpm._case.field import Field
from parcpm._case.fields.edges import Region, curved_levels, edges
from parcpm._case.setup import Setup
from parcpm._heat.equation import Equation
from parcpm._heat.mesh.anchors import quantities, region_of
from parcpm._heat.mesh.discretisation import Discretisation
from parcpm._heat.mesh.finer import beyond_following, misses_features
from parcpm._march.trajectory import at_hand, limits, temperature_range
from parcpm._parallel.streaming import by_pieces
from parcpm._space.grid import Grid
from parcpm._space.tensor import LETTERS
from parcpm._types import Array, Stages

_DOUBTFUL, _ROUGH = 3e-3, 1e-3
"""The size of the highest modes on any grid line that raises a doubt: in the temperatures, over
their range, and in the logarithm of a conductivity."""


def may_be_unresolved(
    setup: Setup, used: Discretisation, runs: Sequence[tuple[Equation, Stages]]
) -> bool:
    """Whether the mesh's error may be large. Where the mesh misses a feature of the material, it
    solves another problem, whose temperatures may well be smooth."""
    material = replace(setup, experiments=())
    if any(
        misses_features(material, used, v) or beyond_following(material, used, v)
        for v in setup.mesh.space
    ):
        return True
    for field, side, _ in quantities(material):
        if curved_levels(field, region_of(setup, used.constants, field, side)):
            return True
    equation = runs[0][0]
    k, theta = equation.principal(t := equation.typical_time), equation.axes(t)[2]
    nodal = map(equation.grid.beyond_breaks, filter(np.ndim, (*map(np.log, k), np.cos(2 * theta))))
    if not equation.grid.has_breaks and any(_tail(equation.grid, each) > _ROUGH for each in nodal):
        return True
    for equation, u in runs:
        stages = at_hand(u, equation.schedule.whole[:0:-1])
        tail = max(_tail(equation.grid, u[stage]) for stage in stages[:: 1 + len(stages) // 16])
        if tail > _DOUBTFUL * temperature_range(u) + equation.rounding * np.abs(u[0]).max():
            return True
    return False


def _tail(grid: Grid, field: Array) -> float:
    return max(each.max() for each in grid.tails(field))


def sampled_functions(setup: Setup) -> tuple[list[str], list[str]]:
    """The notes and the warnings on the experiments' Python functions, whose features only sampling
    finds. One that is ever level in time is likely to switch, and gets a warning."""
    remarks: dict[str, bool] = {}
    for field, side, of_material in quantities(setup):
        region = region_of(setup, setup.constants, field, side)
        if of_material or not (field.opaque and (free := region.free(field))):
            continue
        feature = "a pulse shorter than" if "t" in free else "a feature narrower than"
        size = region.range(free[0]).length / (1000 if "t" in free else 250)
        text = (
            f"{field.label.removeprefix(f'{setup.origin}: ')} is a Python function, which can only "
            f"be sampled: {feature} {size:.2g} "
            "may be missed. A formula or a table is searched exactly"
        )
        remarks[text] = "t" in free and _switches(field, region)
    warnings = [text for text, grave in remarks.items() if grave]
    return [text for text in remarks if text not in warnings], warnings


def _switches(field: Field, region: Region) -> bool:
    points = {v: region.scattered(v, 64 if v == "t" else 8) for v in region.free(field)}
    changes = np.diff(region.lines(field, "t", points)).any(axis=0)
    return bool(len(edges(field, "t", region)) or not changes.all())


def resolution_warnings(equation: Equation, u: Array) -> list[str]:
    """Warns if the highest Chebyshev modes of u[t] stand out from its range and from the noise."""
    experiment, grid = equation.experiment, equation.grid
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
    coarse = [name for name, tail in zip(LETTERS, tails, strict=False) if tail > least]
    if not coarse:
        return []
    return [
        f"the mesh does not resolve the temperature of experiment {experiment.name} in "
        f"{' and '.join(coarse)}: its highest modes are as large as {tails.max():.2g}. "
        "Leave out mesh.n, or raise it; `parcpm check` says by how much"
    ]
