"""Refuses values of a quantity with which the equation has no meaning."""

from collections.abc import Mapping

import numpy as np

from parcpm._case.field import TEMPERATURE, Field, written
from parcpm._errors import InputError, SolverError
from parcpm._space.tensor import COORDINATES
from parcpm._types import Scalars


class Inadmissible(InputError):
    """A coefficient is not finite or has the wrong sign, or the plate's parts are out of order."""


class StepFailed(SolverError):
    """Newton's method has failed in the step from the time `t`. A shorter one may succeed."""

    t: float


def checked(field: Field, values: Mapping[str, Scalars], least: float | None = None) -> Scalars:
    """The field's values, if they are finite and at least `least`."""
    low = high = value = field(values)
    if isinstance(value, np.ndarray):
        low, high = (value.min(), value.max()) if value.size else (1.0, 1.0)
    if -np.inf < low <= high < np.inf and (least is None or low >= least):
        return value
    names = [v for v in (TEMPERATURE, *COORDINATES, "t") if v in field.names and v in values]
    value, *places = np.broadcast_arrays(value, *(values[name] for name in names))
    finite = np.isfinite(value)
    at = np.unravel_index(value.argmin() if finite.all() else finite.argmin(), value.shape)
    point = {name: z[at] for name, z in zip(names, places, strict=True)}
    where = ", ".join(f"{written(name)} = {z:.6g}" for name, z in point.items())
    need = "finite"
    if least is not None and finite.all():
        need = "positive" if least > 0 else f"{least:g} or more"
    is_radius = value[at] == 0 == point.get("x") and value.max() > 0
    advice = '. If x stands for a radius, set mesh.shape = "cylinder" and leave that factor out'
    everywhere = "on the whole plate and at all times"
    if TEMPERATURE in names:
        everywhere = "at every temperature of the run"
        everywhere += ", and a little beyond; abs or max can see to that" * (not finite.all())
    raise Inadmissible(
        f"{field.label}: is {value[at]:.6g}{' at ' + where if where else ''}. "
        f"It must be {need} {everywhere}{advice * bool(is_radius)}"
    )


def checked_slope(field: Field, name: str, values: Mapping[str, Scalars]) -> Scalars:
    """The field's derivative with respect to an unknown, if it is finite."""
    value = field.derivative(name, values)
    if not (finite := np.isfinite(value)).all():
        if name == TEMPERATURE:  # at single points, as for natural convection's (T - 20)^0.25
            return np.where(finite, value, 0.0)
        at = f" at {name} = {values[name]:g}" if name in values else ""
        raise Inadmissible(
            f"{field.label}: has no finite derivative with respect to {name}{at}. Change the "
            f"first guess{', or set inverse.bounds' * bool(at)}"
        )
    return value
