"""The keys lag and spot: how an instrument blurs the temperature in time and in space."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from parcpm._case import schema
from parcpm._case.context import Context
from parcpm._case.field import Field
from parcpm._case.geometry import Mesh, Pixels, Response, Sensors, values_of
from parcpm._case.measured.deviations import for_each_sensor
from parcpm._case.mesh import make_place
from parcpm._errors import InputError

_ON_A_FACE = 1e-6
"""How far from a face a sensor on it may be written, as a fraction of the body's size."""


def make_response(
    table: schema.ExperimentKeys, layout: Sensors | Pixels | None, label: str, context: Context
) -> Response:
    if table.spot is not None and table.frames:
        raise InputError(f"{label}.spot: is for sensors; a pixel reads at its centre. Leave it out")
    lag, spot = (
        _formulas(getattr(table, key), layout, f"{label}.{key}", context.constants)
        for key in ("lag", "spot")
    )
    return Response(lag, spot)


def _formulas(
    value: Any, layout: Sensors | Pixels | None, label: str, constants: Mapping[str, float]
) -> tuple[Field, ...]:
    formulas = []
    for given, own in for_each_sensor(value, layout, label) if value is not None else ():
        formula, size = make_place(given, own, constants)
        if size < 0:
            raise InputError(f"{own}: is {size:g}; it must be 0 or more")
        formulas.append(formula)
    return tuple(formulas) if any(each.names or each({}) for each in formulas) else ()


def responding(sensors: Sensors, response: Response, mesh: Mesh) -> Sensors:
    """The sensors with that response. A spot lies in a face of a block or a cylinder; on an edge,
    in that across the later axis."""
    if not response.spot:
        return replace(sensors, response=response)
    across = np.full(len(sensors.x), 2)
    if mesh.shape in ("block", "cylinder"):
        across[:] = -1
        for axis, (whole, places) in enumerate(
            zip(mesh.ranges.values(), sensors.places, strict=True)
        ):
            on_ends = np.abs(whole.fractions(places) - [[0], [1]]) <= _ON_A_FACE
            on_ends[0] &= axis > 0 or mesh.shape == "block" or mesh.hollow
            across[on_ends.any(axis=0)] = axis
    is_point = (values_of(response.spot, mesh.constants) == 0) & [
        not f.names for f in response.spot
    ]
    for number in np.flatnonzero((across < 0) & ~is_point):
        raise InputError(
            f"{response.spot[number % len(response.spot)].label}: sensor "
            f"{sensors.names[number]!r} lies inside the {mesh.shape}, and a spot lies in a face; "
            "move the sensor, or give it a spot of 0"
        )
    return replace(sensors, response=response, across=across.clip(0))
