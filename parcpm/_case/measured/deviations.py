"""Standard deviations that a case states: of the noise, of the instrument, and of constants."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parcpm._case import schema
from parcpm._case.context import Context
from parcpm._case.geometry import Mesh, Pixels, Sensors
from parcpm._case.validation import number
from parcpm._errors import InputError
from parcpm._readers.messages import counted, listed, shown, suggestion
from parcpm._types import Array

_LARGEST = 1e100
_UNITS = {"gain": "is a fraction, such as 0.01 for 1%", "position": "has the unit of mesh.size"}


def largest_errors(mesh: Mesh) -> dict[str, float]:
    """The deviations beyond which an instrument's error is no longer small."""
    return {"gain": 0.3, "position": 0.2 * max(mesh.size)}


def _deviation(value: Any, label: str, positive: bool) -> float:
    if not 0 <= (deviation := number(value, label, positive)) < _LARGEST:
        raise InputError(
            f"{label}: a standard deviation lies between 0 and {_LARGEST:g}, not at {shown(value)}"
        )
    return deviation


def by_sensor(value: Any, layout: Sensors | Pixels | None, label: str, positive: bool) -> Array:
    """Standard deviations: one number, or one for each sensor."""
    found = np.array(
        [_deviation(*each, positive) for each in for_each_sensor(value, layout, label)]
    )
    return found if isinstance(value, list | dict) else found.reshape(())


def for_each_sensor(
    value: Any, layout: Sensors | Pixels | None, label: str
) -> list[tuple[Any, str]]:
    """Values and their labels: from one value, a list with one for each sensor, or a table by
    name."""
    if not isinstance(value, list | dict):
        return [(value, label)]
    if not isinstance(layout, Sensors):
        raise InputError(f"{label}: without sensors it should be one number, not {shown(value)}")
    names = layout.names
    if isinstance(value, dict):
        for name in sorted(set(value) - {*names, "default"}):
            hint = suggestion(name, [*names, "default"])
            raise InputError(f"{label}: no sensor is named {shown(name)}; {hint}")
        if "default" not in value and (absent := [name for name in names if name not in value]):
            raise InputError(f"{label}: none is given for {listed(absent)}; add it, or a default")
        value = [value.get(name, value.get("default")) for name in names]
    if len(value) != len(names):
        raise InputError(
            f"{label}: {counted(len(value), 'value')} for {counted(len(names), 'sensor')}; "
            "give one for each, or one number for all"
        )
    return [(each, f"{label} of {name}") for name, each in zip(names, value, strict=True)]


def instrument_deviations(
    table: schema.ErrorKeys | None, layout: Sensors | Pixels | None, label: str, context: Context
) -> dict[str, Array]:
    """The standard deviations under `experiment.uncertain`, by kind, without those that are 0."""
    given = {
        kind: by_sensor(value, layout, f"{label}.{kind}", positive=False)
        for kind, value in table or ()
        if value is not None
    }
    if "flicker" in given and isinstance(layout, Sensors):
        raise InputError(
            f"{label}.flicker: only a camera has one. Leave it out: noise that sensors share is "
            "found from the residuals"
        )
    for kind, largest in largest_errors(context.mesh).items():
        if kind in given and given[kind].max() > largest:
            raise InputError(
                f"{label}.{kind}: {given[kind].max():g} is above the limit of {largest:g}. "
                f"It {_UNITS[kind]}"
            )
    return {kind: deviations for kind, deviations in given.items() if deviations.any()}


def constant_deviations(table: Mapping[str, Any], context: Context) -> dict[str, float]:
    """The standard deviations under `[uncertain]`, by constant, without those that are 0."""
    given = {}
    for name, value in table.items():
        label = context.label(f"uncertain.{name[:60]}")
        if name in schema.ErrorKeys.model_fields and name not in context.constants:
            raise InputError(f"{label}: is not a constant; it belongs in experiment.uncertain")
        if name not in context.constants:
            raise InputError(
                f"{label}: is not a name under [constants] ({suggestion(name, context.constants)})"
                "; define it there and use it in a formula"
            )
        given[name] = _deviation(value, label, positive=False)
    return {name: deviation for name, deviation in given.items() if deviation}
