"""How each unknown function is fitted: as a logarithm or not, and under which prior."""

from collections.abc import Sequence
from math import inf
from typing import Literal

from parcpm._case import schema
from parcpm._case.context import Context
from parcpm._case.field import TEMPERATURE, Field, written
from parcpm._case.fields.edges import Region
from parcpm._case.mesh import by_axis
from parcpm._case.setup import PROPERTIES, Experiment, Material, Matern, Sought, fields_of
from parcpm._case.validation import validate
from parcpm._errors import InputError
from parcpm._readers.messages import shown
from parcpm._space.ranges import Range
from parcpm._space.tensor import COORDINATES

_OF_AN_ANGLE = 0.5
"""The reach of an angle: K varies with twice it."""
_SPACE = frozenset(COORDINATES)


def of_material(
    name: str, table: schema.InverseKeys, material: Material, context: Context
) -> Sought:
    """One of the `PROPERTIES`."""
    guess, variables = getattr(material, PROPERTIES[name][0]), tuple(context.mesh.space[::-1])
    if name == "theta":
        stated = None if table.theta_degree is None else (table.theta_degree,)
        return Sought(name, ("t",), guess, False, stated, _OF_AN_ANGLE)
    degrees = _degrees(table, variables, context)
    return Sought(name, variables, guess, True, degrees, 1.0, table.prior, table.level_std)


def _degrees(
    table: schema.InverseKeys, variables: tuple[str, ...], context: Context
) -> tuple[int, ...] | None:
    if not _SPACE.issuperset(variables):
        return None
    axes = [COORDINATES.index(variable) for variable in variables]
    stated = by_axis(table.degree, max(2, max(axes) + 1), context.label("inverse.degree"))
    return stated and tuple(stated[axis] for axis in axes)


def of_functions(
    name: str,
    own: schema.FunctionKeys,
    table: schema.InverseKeys,
    material: Material,
    experiments: Sequence[Experiment],
    context: Context,
) -> Sought:
    """An entry of [functions]."""
    (variables, guess), label = context.functions[name], context.label(f"functions.{name}")
    _check_uses(name, material, experiments, context)
    if {"t", TEMPERATURE} <= {*variables}:
        raise InputError(
            f"{label}.of: an unknown function of both t and T is not supported, as a run has one "
            "temperature at each time and place; write a product of two functions"
        )
    if len(variables) > 3:
        raise InputError(
            f"{label}.of: an unknown function takes at most three variables; write a product of "
            "two functions"
        )
    prior, least = prior_of(own, variables, label), _least(guess, context)
    positives = [material.k11, material.k22, material.k33, material.capacity]
    if least > 0 and not isinstance(prior, Matern):  # no h may be negative
        positives += [
            f for e in experiments for _, c in e.conditions for f in (c.h, c.emissivity) if f
        ]
    positive = any(each.bare_name == name for each in positives)
    positive = positive if own.positive is None else own.positive
    if positive and not least > 0:
        raise InputError(
            f"{label}: is fitted as a logarithm, so its first guess must be positive everywhere; "
            "change value, or set positive = false"
        )
    reach = 1.0 if positive or any(name in each.names for each in vars(material).values()) else inf
    reach = _OF_AN_ANGLE if name in material.theta.names else reach
    degrees = None if prior == "sharp" else _degrees(table, variables, context)
    return Sought(name, variables, guess, positive, degrees, reach, prior, own.level_std)


def _least(field: Field, context: Context) -> float:
    ranges = {"t": Range(0.0, context.time.end), **context.mesh.ranges}
    points = {variable: each.evenly(41) for variable, each in ranges.items()}
    return float(Region.on(ranges, None, context.constants, field).sample(field, **points).min())


def prior_of(
    own: schema.FunctionKeys, variables: tuple[str, ...], label: str
) -> Literal["smooth", "sharp"] | Matern:
    mixed = len(variables) > 1 and not _SPACE.issuperset(variables)
    if isinstance(own.prior, str) and own.prior in ("smooth", "sharp"):
        if own.prior == "sharp" and mixed:
            raise InputError(
                f'{label}.prior: "sharp" is for a function of the time, of the temperature or of '
                'the place, and not of two of those; use "smooth", or a product of two functions'
            )
        return "sharp" if own.prior == "sharp" else "smooth"
    if not isinstance(own.prior, dict):
        raise InputError(
            f'{label}.prior: should be "smooth", "sharp" or a table such as '
            f"{{ std = 1.0, length = 0.3 }}, not {shown(own.prior)}"
        )
    stated = validate(schema.MaternKeys, own.prior, f"{label}.prior.")
    if own.level_std:
        raise InputError(f"{label}.level_std: a stated prior has its level's too; leave it out")
    lengths = stated.length * (len(own.of) if len(stated.length) == 1 and not mixed else 1)
    if len(lengths) != len(own.of):
        raise InputError(f"{label}.prior.length: should be a list with one entry for each in of")
    return Matern(stated.std, tuple(lengths[own.of.index(written(v))] for v in variables))


def _check_uses(
    name: str, material: Material, experiments: Sequence[Experiment], context: Context
) -> None:
    """Refuse an unknown function where the readings have no derivative with respect to it."""
    for field in fields_of(material, experiments):
        if name in field.compared():
            raise InputError(
                f"{field.label}: the unknown function {name} stands in a condition, which does "
                "not change gradually with it; write a smooth step such as tanh instead"
            )
    if _SPACE.isdisjoint(context.functions[name].variables):
        return
    if context.mesh.closure == "substitution":
        raise InputError(
            f'{context.label("mesh.closure")}: "substitution" does not take an unknown function '
            f"of the place such as {name}; leave it out"
        )
    held = (s.value for e in experiments for s in e.sides.values() if s.kind == "dirichlet")
    starts = [*held, *(each.initial for each in experiments)]
    if context.time.startup == 0 and any(name in each.names for each in starts):
        raise InputError(
            f"{context.label('time.startup')}: the unknown function {name} may make the start "
            "jump, so the first step must be damped; leave this key out"
        )
