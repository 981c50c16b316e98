"""The places that are open to a sensor: all of a plate or a rod, and any other body's surface."""

from math import prod

import numpy as np

from parcpm._case.fields.formula import Formula
from parcpm._case.setup import Setup
from parcpm._errors import InputError
from parcpm._output.design import Patch
from parcpm._space.ranges import Range
from parcpm._space.tensor import LETTERS
from parcpm._types import Array

_PITCHES = np.array([1, 2, 2.5, 5, 10])
_MOST_ON_A_LINE = 500


def _line(whole: Range, pitch: float) -> Array:
    inner = pitch * np.arange(np.ceil(whole.start / pitch), whole.stop / pitch)
    return whole.cut_at(np.array([float(f"{each:.12g}") for each in inner]), 1e-6)


def patches_of(setup: Setup, count: float, where: str | None) -> list[Patch]:
    """About so many places, at round coordinates; with `where`, those that meet that condition."""
    mesh, ranges = setup.mesh, [*setup.mesh.ranges_at(setup.constants).values()]
    faces = [*mesh.sides] if mesh.shape in ("block", "cylinder") else [None]
    lengths = [[r.length for n, r in enumerate(ranges) if not f or n != f.axis] for f in faces]
    pitch = (sum(map(prod, lengths)) / count) ** (1 / len(lengths[0]))
    pitch = max(pitch, max(map(max, lengths)) / _MOST_ON_A_LINE)
    round_ones = _PITCHES * 10 ** np.floor(np.log10(pitch))
    pitch = round_ones[np.abs(np.log(round_ones / pitch)).argmin()]
    condition = Formula(where or "1", "where", [*mesh.space, *setup.constants])
    patches = []
    for face in faces:
        lines = {letter: _line(each, pitch) for letter, each in zip(LETTERS, ranges, strict=False)}
        if face:
            lines[LETTERS[face.axis]] = lines[LETTERS[face.axis]][[face.end]]
        places = np.stack(np.meshgrid(*lines.values(), indexing="ij"), axis=-1)
        values = {
            **setup.constants,
            **dict(zip(mesh.space, np.moveaxis(places, -1, 0), strict=True)),
        }
        if (is_open := np.abs(np.broadcast_to(condition(values), places.shape[:-1])) > 0).any():
            patches.append(Patch(face.name if face else "", lines, places[is_open], is_open))
    if not patches:
        raise InputError(
            f"where: holds nowhere on the {mesh.shape}. Write a condition such as x > 0.02"
        )
    return patches
