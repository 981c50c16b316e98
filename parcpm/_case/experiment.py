"""The tables [experiment]: the start, the sources, the sides, and what was measured."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from parcpm._case import schema
from parcpm._case.context import Context
from parcpm._case.field import TEMPERATURE, Field
from parcpm._case.fields.kinds import constant
from parcpm._case.fields.quantities import make_field
from parcpm._case.geometry import Mesh
from parcpm._case.measured.deviations import instrument_deviations
from parcpm._case.measured.measurements import make_measurements
from parcpm._case.setup import ABSOLUTE_ZERO, Condition, Experiment
from parcpm._errors import InputError
from parcpm._readers.messages import listed, shown
from parcpm._space.sides import sides_of

_ROBIN_KEYS = ("h", "value", "emissivity", "flux")
_SIDE_KEYS = {"robin": _ROBIN_KEYS, "flux": ("value",), "dirichlet": ("value",), "insulated": ()}
_FACES = {"plate": ("front", "back"), "rod": ("surface",)}
"""The sides that lie along a body's coordinates, and so act per volume."""


def make_experiments(
    tables: Sequence[schema.ExperimentKeys], context: Context
) -> tuple[Experiment, ...]:
    label = context.label("experiment.name")
    if len(tables) > 1 and any(table.name is None for table in tables):
        raise InputError(f"{label}: missing; each of several experiments needs a name")
    names = ["main" if table.name is None else table.name for table in tables]
    seen = set()
    for name in names:
        letters = name[:1] + "".join(c for c in name[1:] if unicodedata.category(c)[0] != "M")
        if not re.fullmatch(r"\w([\w .+-]{0,62}[\w+-])?", letters) or len(name.encode()) > 128:
            raise InputError(
                f"{label}: {shown(name)} cannot name a file; use up to 64 letters, digits, "
                "spaces and _ . + -, starting and ending with a letter or digit"
            )
        if (folded := unicodedata.normalize("NFC", name).casefold()) in seen:
            raise InputError(f"{label}: two experiments are named {name!r}; rename one")
        seen.add(folded)
    keys = [f"experiment.{name}" for name in names] if len(names) > 1 else ["experiment"]
    return tuple(
        _experiment(table, name, key, context)
        for table, name, key in zip(tables, names, keys, strict=True)
    )


def _check_sides(table: schema.ExperimentKeys, label: str, mesh: Mesh) -> None:
    faces, own = _FACES.get(mesh.shape, ()), [side.name for side in mesh.sides]
    for side in (*(each.name for each in sides_of(3)), "surface"):
        if (given := getattr(table, side)) is None or side in own:
            continue
        if side == "left":
            cause = (
                "this is the cylinder's axis, which takes no condition. Give mesh.inner for a tube"
            )
        elif side not in faces:
            cause = f"a {mesh.shape} has only the sides {listed([*own, *faces])}. Leave it out"
        elif not mesh.surface:
            key = "thickness" if mesh.shape == "plate" else "diameter"
            cause = f"a {mesh.shape} has this side once its {key} is known. Give mesh.{key}"
        elif given.type == "dirichlet":
            cause = (
                f'"dirichlet" would hold the whole {mesh.shape}. Give it a "robin" h, or set '
                f'mesh.shape = "{"block" if mesh.shape == "plate" else "cylinder"}"'
            )
        else:
            continue
        raise InputError(f"{label}.{side}: {cause}")


def _experiment(table: schema.ExperimentKeys, name: str, key: str, context: Context) -> Experiment:
    _check_sides(table, context.label(key), mesh := context.mesh)
    sides = {
        side: _condition(getattr(table, side.name), f"{key}.{side.name}", context)
        for side in sides_of(len(mesh.space))
    }
    source = make_field(table.source, f"{key}.source", context)
    loss = _loss(table.loss or schema.LossKeys.model_construct(h=0.0), f"{key}.loss", context)
    faces = {
        face: _condition(getattr(table, face), f"{key}.{face}", context, mesh.surface)
        for face in _FACES.get(mesh.shape, ())
        if getattr(table, face)
    }
    measured = make_measurements(table, key, context)
    initial = measured.initial or make_field(table.initial, f"{key}.initial", context)
    for each in (initial, *(side.value for side in sides.values() if side.kind == "dirichlet")):
        if TEMPERATURE in each.names:
            raise InputError(
                f"{each.label}: is the temperature itself, and cannot depend on T; write t for the "
                "time, or define T under [constants]"
            )
    return Experiment(
        name=name,
        initial=initial,
        source=source,
        losses={"loss": loss} | faces,
        sides=sides,
        layout=measured.layout,
        readings=measured.readings,
        noise=measured.noise,
        noise_estimated=measured.noise_estimated,
        planned_times=measured.planned_times,
        uncertain=instrument_deviations(
            table.uncertain, measured.layout, context.label(f"{key}.uncertain"), context
        ),
        absolute_zero=ABSOLUTE_ZERO.get(context.unit or ""),
        response=measured.response,
        window=measured.window,
    )


def _loss(table: schema.LossKeys, key: str, context: Context) -> Condition:
    if table.h is None and table.emissivity is None:
        raise InputError(f"{context.label(key)}.h: missing; loss needs h, an emissivity or both")
    if table.value is None and table.emissivity is not None:
        raise InputError(
            f"{context.label(key)}.value: missing; radiation needs the surroundings' temperature"
        )
    return Condition("robin", **_fields(table, key, context))


def _condition(
    table: schema.SideKeys | None, key: str, context: Context, area: Field | None = None
) -> Condition:
    """A side's condition; per volume if the side's `area` per volume is given."""
    kind = table.type if table else "insulated"
    given = [name for name in _ROBIN_KEYS if getattr(table, name, None) is not None]
    needed = [name for name in _SIDE_KEYS[kind] if name in ("h", "value")]
    for name in _ROBIN_KEYS:
        label = context.label(f"{key}.{name}")
        if name in needed and name not in given and not (name == "h" and "emissivity" in given):
            raise InputError(f"{label}: missing; a {kind} side needs {' and '.join(needed)}")
        if name in given and name not in _SIDE_KEYS[kind]:
            raise InputError(f'{label}: type "{kind}" takes no {name}; drop it or change the type')
    made = _fields(table, key, context, area)
    if table and (emissivity := made.get("emissivity")) and _above_one(table.emissivity, context):
        context.ledger.notes.append(f"{emissivity.label} is above 1, which no flat surface has")
    return Condition("flux" if kind == "insulated" else kind, **made)


def _above_one(value: Any, context: Context) -> bool:
    field = make_field(value, "", context) if isinstance(value, int | float | str) else None
    return bool(field and not field.names and field({}) > 1)


def _fields(
    table: schema.SideKeys | schema.LossKeys | None,
    key: str,
    context: Context,
    area: Field | None = None,
) -> dict[str, Field]:
    made = {name: constant(0.0, context.label(f"{key}.{name}")) for name in ("h", "value")}
    for name in _ROBIN_KEYS:
        if (value := getattr(table, name, None)) is not None:
            is_heat = name != "value" or getattr(table, "type", None) == "flux"
            made[name] = make_field(
                value, f"{key}.{name}", context, times=area if is_heat else None
            )
    if "emissivity" in made and not context.unit:
        raise InputError(
            f"{made['emissivity'].label}: radiation needs to know where absolute zero is; "
            'set units.temperature = "C" or "K"'
        )
    return made
