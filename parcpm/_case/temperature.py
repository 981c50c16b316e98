"""What a case needs if anything in it depends on the temperature."""

from collections.abc import Sequence

import numpy as np

from parcpm._case.context import Context
from parcpm._case.field import TEMPERATURE, Field
from parcpm._case.fields.edges import Region, scattered
from parcpm._case.setup import Experiment
from parcpm._errors import InputError
from parcpm._space.ranges import Range


def examined_at(
    material: Sequence[Field], experiments: Sequence[Experiment], context: Context
) -> dict[str, float]:
    """A temperature at which to look for the formulas' features in time and space; none if the case
    is linear. It is a little off the start, where a factor such as T - 20 would hide them."""
    fields = [*material, *(field for each in experiments for field, _ in each.fields())]
    causes = [each for each in fields if TEMPERATURE in each.names]
    causes += [c.emissivity for e in experiments for _, c in e.conditions if c.emissivity]
    if not causes:
        return {}
    if context.mesh.closure == "substitution":
        raise InputError(
            f'{context.label("mesh.closure")}: "substitution" is for linear cases, and '
            f"{causes[0].label.removeprefix(f'{context.origin}: ')} makes this one depend on the "
            "temperature; leave it out"
        )
    ranges, initial = context.mesh.ranges, experiments[0].initial
    points = {variable: each.at(scattered(5)) for variable, each in ranges.items()}
    region = Region.on({"t": Range(0.0, 1.0), **ranges}, None, context.constants, initial)
    start = float(np.nan_to_num(region.sample(initial, t=np.zeros(1), **points)).mean())
    return {TEMPERATURE: start + 1e-3 * (abs(start) or 1.0)}
