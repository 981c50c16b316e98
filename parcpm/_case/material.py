"""The tables [constants], [material] and [truth]."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from parcpm._case import schema
from parcpm._case.context import Context
from parcpm._case.field import TEMPERATURE, Field
from parcpm._case.fields.formula import Formula, check_name
from parcpm._case.fields.kinds import constant
from parcpm._case.fields.quantities import make_field
from parcpm._case.functions import value_of
from parcpm._case.setup import PRINCIPAL, Material, Truth
from parcpm._case.validation import number
from parcpm._errors import InputError
from parcpm._readers.messages import suggestion
from parcpm._space.tensor import lying

_PROPERTIES = tuple(schema.MaterialKeys.model_fields)
_INSTANT = 300
"""The Fourier number of a run above which a capacity that is left out gets a note."""


def make_constants(table: Mapping[str, Any], origin: str) -> dict[str, float]:
    for name in table:
        check_name(name, f"{origin}: constants")
    return {name: _constant(value, f"{origin}: constants.{name}") for name, value in table.items()}


def _constant(value: Any, label: str) -> float:
    """The value of a number, or of a formula of numbers such as pi/6."""
    return number(float(Formula(value, label, ())({})) if isinstance(value, str) else value, label)


def make_material(table: schema.MaterialKeys, unknowns: list[str], context: Context) -> Material:
    given = {key: value for key, value in table if value is not None}
    if "k" not in given and not {"k11", "k22"} <= given.keys():
        missing = "k" if not {"k11", "k22"} & given.keys() else "k22" if "k11" in given else "k11"
        raise InputError(
            f"{context.label('material')}.{missing}: missing; "
            "give k11 and k22, or k alone for an isotropic plate"
        )
    block = context.mesh.shape == "block"
    if block and not {"k", "k33"} & given.keys():
        raise InputError(
            f"{context.label('material')}.k33: missing; a block needs its conductivity along z"
        )
    material = Material(**{"k33": constant(1.0, "k33")} | _properties(given, "material", context))
    if (
        unknowns
        and "capacity" not in table.model_fields_set
        and TEMPERATURE not in material.k11.names
    ):
        _note_lacking_capacity(material, context)
    if material.k33 is material.k11 and set(PRINCIPAL) & set(unknowns):
        material = replace(material, k33=copy.copy(material.k33))
    if material.k11 is material.k22 and {"k11", "k22"} & set(unknowns):
        return replace(material, k22=copy.copy(material.k22))
    return material


def _note_lacking_capacity(material: Material, context: Context) -> None:
    """A conductivity in SI units beside the default capacity of 1 makes diffusion instantaneous."""
    mesh = context.mesh
    middle = {v: lying(v, each.at(0.5), mesh.space) for v, each in mesh.ranges.items()}
    k = float(np.max(material.k11({**context.constants, "t": 0.0, **middle})))
    if k * context.time.end > _INSTANT * max(mesh.size) ** 2:
        context.ledger.notes.append(
            f"{context.label('material')}.capacity is left out, so it is 1, and heat crosses the "
            "plate almost at once. In SI units, give density times specific heat"
        )


def make_truth(table: Mapping[str, Any], material: Material, context: Context) -> Truth:
    constants, properties = dict(context.constants), {}
    functions = dict(context.functions)
    for key, value in table.items():
        if key in functions:
            true = value_of(value, f"truth.{key}", functions[key].variables, context)
            functions[key] = functions[key]._replace(value=true)
        elif key in _PROPERTIES and not (key in ("capacity", "k33") and key in constants):
            properties[key] = value
        elif key in constants:
            constants[key] = _constant(value, context.label(f"truth.{key}"))
        else:
            hint = suggestion(key, [*_PROPERTIES, *constants, *functions])
            raise InputError(f"{context.label('truth')}.{key[:60]}: unknown key; {hint}")
    made = _properties(properties, "truth", context)
    if "k33" not in properties and material.k33.label != context.label("material.k"):
        made.pop("k33", None)  # the case has a k33 of its own
    true_material = replace(material, **made)
    return Truth(true_material, constants, functions, frozenset(table))


def _properties(table: Mapping[str, Any], name: str, context: Context) -> dict[str, Field]:
    if "k" in table and {"k11", "k22"} & table.keys():
        raise InputError(
            f"{context.label(name)}.k: given beside k11 or k22; "
            "keep k alone for an isotropic plate, or else k11 and k22"
        )
    if "k33" in table and context.mesh.shape != "block":
        raise InputError(
            f"{context.label(name)}.k33: a {context.mesh.shape} has no z; leave it out, or set "
            'mesh.shape = "block"'
        )
    made = {
        key: make_field(value, f"{name}.{key}", context, positive=key != "theta")
        for key, value in table.items()
    }
    if "capacity" in made and "t" in made["capacity"].names:
        raise InputError(f"{made['capacity'].label}: may not depend on t; use T and the place only")
    if "k" in made:
        made = dict.fromkeys(PRINCIPAL[: max(2, len(context.mesh.size))], made.pop("k")) | made
    return made
