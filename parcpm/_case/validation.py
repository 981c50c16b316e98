"""Check tables against the schema, and put the first thing wrong into one plain message."""

import math
import typing
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

from pydantic import ValidationError

from parcpm._case import schema
from parcpm._errors import InputError
from parcpm._readers.messages import shown, suggestion
from parcpm._readers.options import Keys
from parcpm._space.sides import sides_of

Checked = TypeVar("Checked", bound=Keys)

_WANTED = {
    "model_type": "should be a table",
    "dict_type": "should be a table",
    "list_type": "should be a list in square brackets",
    "string_type": "should be text in quotes",
    "float_type": "should be a number",
    "int_type": "should be a whole number",
    "bool_type": "should be true or false",
}
_EXAMPLES = {
    "time": "a table [time] with end",
    "material": "a table [material] with k, or k11 and k22",
    "experiment": "a table [experiment] with initial and source",
    "initial": "the temperature at t = 0, as in initial = 20",
    "unknowns": 'what to estimate, as in unknowns = ["k11", "k22"]',
    "of": 'what it depends on, as in of = "t" or of = ["x", "y"]',
    "value": "its value or its first guess, as in value = 0",
    "type": 'type = "robin", "flux", "dirichlet" or "insulated"',
}


def validate(model: type[Checked], tables: Any, prefix: str) -> Checked:
    """Check tables against a model of the schema, and raise the first fault as an `InputError`.
    `prefix` starts the message: `case.toml: ` or `case.toml: material.k11.`."""
    try:
        return model.model_validate(tables)
    except ValidationError as failure:
        # A misspelt key is also a missing one: report the spelling.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
        key = _key(error["loc"], tables)
        raise InputError(f"{(prefix + key).rstrip('.: ')}: {_cause(model, error)}") from None


def number(value: Any, label: str, positive: bool = False) -> float:
    """Check that a value is a finite number, for keys whose schema allows other types too."""
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if not (is_number and abs(value) < 1e308 and math.isfinite(value)):
        raise InputError(f"{label}: should be a finite number, not {shown(value)}")
    if positive and value <= 0:
        raise InputError(f"{label}: should be greater than 0, not {shown(value)}")
    return float(value)


def _key(location: tuple[int | str, ...], tables: Any) -> str:
    """The dotted key as the user wrote it, with an experiment's name for its position."""
    parts = []
    for part in location:
        if isinstance(part, str):
            parts.append(part if part.isprintable() and len(part) < 60 else shown(part))
            tables = tables.get(part) if isinstance(tables, dict) else None
        elif isinstance(tables, list):
            tables = tables[part]
            if isinstance(tables, dict):
                parts.append(str(tables.get("name", part + 1))[:60])
    return ".".join(parts)


def _cause(model: type[Keys], error: Mapping[str, Any]) -> str:
    kind, found = error["type"], error["input"]
    keys = [part for part in error["loc"] if isinstance(part, str)]
    if kind == "extra_forbidden":
        return _unknown_key(model, keys)
    if kind == "missing":
        return f"missing; add {_EXAMPLES.get(keys[-1], 'this key')}"
    if kind == "too_short":
        return f"should hold {error['ctx']['min_length']} value(s), not {shown(found)}"
    if kind == "too_long":
        return f"should hold no more than {error['ctx']['max_length']} values, not {len(found)}"
    wanted = _WANTED.get(kind) or error["msg"].removeprefix("Input ").removeprefix("Value error, ")
    if kind == "model_type" and keys[-1:] == ["breaks"]:
        wanted += " such as { x = [0.01, 0.02] }"
    if keys and keys[-1] in ("n", "breaks", "steps", "startup", "ranks_per_solve"):
        wanted += ' or "auto"'
    if kind == "model_type" and keys and keys[-1] in {"surface", *(s.name for s in sides_of(3))}:
        wanted += ' such as { type = "robin", h = 1, value = 0 }'
    if kind == "model_type" and keys[:1] == ["functions"]:
        wanted += ' such as { of = "t", value = 0 }'
    if kind in ("float_type", "int_type") and isinstance(found, str):
        wanted += ", without quotes or units"
    return f"{wanted}, not {shown(found)}"


def _unknown_key(root: type[Keys], keys: list[str]) -> str:
    model = root
    for key in keys[:1] if keys[0] == "functions" and keys[1:] else keys[:-1]:
        model = next(_tables_in(model.model_fields[key].annotation))
    hint = suggestion(keys[-1], model.model_fields)
    if root is schema.CaseKeys and model is not schema.FunctionKeys:
        if keys[-1] in root.model_fields:
            return f"unknown key here; move it above the first table ({hint})"
        for name, field in root.model_fields.items():
            if any(keys[-1] in table.model_fields for table in _tables_in(field.annotation)):
                return f"unknown key here; it belongs under [{name}] ({hint})"
    return f"unknown key; {hint}"


def _tables_in(annotation: Any) -> Iterator[type[Keys]]:
    if arguments := typing.get_args(annotation):
        for argument in arguments:
            yield from _tables_in(argument)
    elif isinstance(annotation, type) and issubclass(annotation, Keys):
        yield annotation
