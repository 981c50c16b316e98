"""The built-in cases. Each is a case file beside this one; its readings are simulated on demand."""

import difflib
import math
import tomllib
from importlib.resources import files
from itertools import takewhile
from typing import Any

from parcpm._errors import InputError

DESCRIPTIONS = {
    "rod": "an aluminium rod with six imperfect thermocouples, heated in cycles",
    "flash": "a graphite disc after a flash: its radial and axial conductivities",
    "heater": "a foil heater on a steel sheet, with eight thermocouples",
    "joint": "brass brazed to steel: the conductivity of each metal",
    "laser": "a film of a laser spot on a laminate: two conductivities and the fibres' angle",
    "flaw": "a film of a steel sheet with a hidden flaw, which is drawn with sharp edges",
    "nematic": "a liquid crystal whose axes turn with a magnet: the fields k11 and k22",
    "history": "two thermocouples in a steel wall: the heat flux that it took, in time",
    "chip": "a film of a silicon die: the map of its power, with sharp edges",
    "quench": "a probe falls into oil: the heat transfer coefficient against the temperature",
    "furnace": "a steel rod that glows in a vacuum: k against the temperature, and the emissivity",
    "slab": "a film of a laser spot on a thick laminate: its three conductivities",
    "buried": "a film of a laminate after a flash: the depth and the outline of a buried flaw",
    "published": "Example 1 of Boos, Bazán and Luchesi (2023), without units",
    "isotropic": "a test plate without units: one field k with a soft inclusion",
    "orthotropic": "a test plate without units: k11 and k22 from two experiments",
    "turning": "a test plate without units: k11 and k22 while the axes make a quarter turn",
}


def _even(count: int) -> list[float]:
    return [round((i + 0.5) / count, 4) for i in range(count)]


_LATTICES = {
    "isotropic": _even(10),
    "orthotropic": _even(12),
    "turning": _even(12),
    "published": [math.sin(i * math.pi / 30) ** 2 for i in range(16)],
}
"""For the examples on the unit square: the x, and the y, of a square lattice of sensors."""


def refuse_unknown(name: str) -> None:
    if name not in list(DESCRIPTIONS):
        near = "".join(
            f" (is it {n}?)" for n in difflib.get_close_matches(str(name), DESCRIPTIONS, 1)
        )
        raise InputError(
            f"there is no example {name!r}{near}. Choose from: {', '.join(DESCRIPTIONS)}"
        )


def _text(name: str) -> str:
    refuse_unknown(name)
    return files(__name__).joinpath(f"{name}.toml").read_text("utf-8")


def example_tables(name: str) -> dict[str, Any]:
    tables = tomllib.loads(_text(name))
    if line := _LATTICES.get(name):
        listed = tables["experiment"]
        for experiment in listed if isinstance(listed, list) else [listed]:
            experiment["sensors"] = [[x, y] for y in line for x in line]
    return tables


def example_preface(name: str) -> str:
    """The comment at the top of the case file."""
    lines = _text(name).splitlines(keepends=True)
    return "".join(takewhile(lambda line: line.startswith("#"), lines))
