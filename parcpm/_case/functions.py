"""The table [functions]: quantities of t, T and the place that formulas use by name."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from parcpm._case import schema
from parcpm._case.context import Context
from parcpm._case.field import TEMPERATURE, Declared, Field, written
from parcpm._case.fields.formula import check_name
from parcpm._case.fields.quantities import make_field
from parcpm._case.setup import PROPERTIES
from parcpm._errors import InputError
from parcpm._readers.messages import shown


def make_functions(
    tables: Mapping[str, schema.FunctionKeys], context: Context
) -> dict[str, Declared]:
    functions: dict[str, Declared] = {}
    for name, table in tables.items():
        check_name(name, context.label("functions"))
        key = f"functions.{name}"
        if name in context.constants or name in PROPERTIES:
            other = "a constant" if name in context.constants else "a property under [material]"
            raise InputError(f"{context.label(key)}: {other} has this name too; rename one")
        if name.casefold() in map(str.casefold, functions) or len(name.encode()) > 128:
            raise InputError(
                f"{context.label(key[:70])}: cannot name a file of its own; use up to 64 "
                "characters, and let names differ by more than their case"
            )
        variables = _variables(table.of, context.label(f"{key}.of"), context)
        functions[name] = Declared(variables, value_of(table.value, key, variables, context))
    return functions


def _variables(given: list[str], label: str, context: Context) -> tuple[str, ...]:
    possible = {written(each): each for each in ("t", TEMPERATURE, *context.mesh.space[::-1])}
    for variable in given:
        if variable not in possible:
            raise InputError(
                f"{label}: a {context.mesh.shape} has no {shown(variable)}; choose from "
                f'{", ".join(sorted(possible))}, as in of = ["t", "x"]'
            )
    return tuple(variable for name, variable in possible.items() if name in given)


def value_of(value: Any, key: str, variables: tuple[str, ...], context: Context) -> Field:
    """A function's value, which may use constants but no other function."""
    if isinstance(value, dict) and len(variables) == 1 and not {"along", "extent"} & value.keys():
        value = value | {"along": written(variables[0])}
    field = make_field(value, key, replace(context, functions={}))
    if others := field.names.intersection(["t", TEMPERATURE, *context.mesh.space]) - {*variables}:
        other, own = written(min(others)), sorted(map(written, variables))
        raise InputError(
            f"{field.label}: its value depends on {other}, but it is a function of "
            f"{' and '.join(own)} only; add {other} to its key of"
        )
    return field
