"""What unknown functions ask of a discretisation: a history's steps, and a sharp field's cells."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from parcpm._case.setup import Setup
from parcpm._heat.mesh.anchors import anchors, ranges_of
from parcpm._heat.mesh.discretisation import Discretisation, Edges, Partition
from parcpm._types import Array

FIRST_CELLS, ROD_CELLS, _FEWEST = 24**2, 48, 4
_MORE, _MOST_PARTS, _THINNEST = 0.5, 6, 0.1
"""The fraction by which an axis's cells may grow in number; the most parts of a split cell; and
the thinnest."""
_SNAP = 0.4
"""How far a cell's edge moves to meet one of the case's own, relative to a cell."""
_MOMENTS = 64
"""The fewest intervals in time that a history may have."""
_FIRST_STEPS = {True: 256, False: 1024}
"""The most steps that a history starts with, by whether its basis can be refined later."""


def moments(setup: Setup) -> int:
    """How many values of a history the readings could tell apart at best."""
    times = [each.readings.t for each in setup.experiments if each.readings]
    return max(len(np.unique(np.concatenate([[], *times]))), _MOMENTS)


def _counts(setup: Setup, given: Discretisation) -> tuple[int, ...]:
    """The first numbers of cells along each axis: nearly square cells, or on a stated mesh about
    one for each interval between nodes."""
    assert setup.inverse
    used = [any(v in each.variables for each in setup.inverse.sharp) for v in setup.mesh.space]
    counts = [ROD_CELLS] * len(used)
    if sum(used) > 1:
        first, second = np.flatnonzero(used)[:2]
        height = given.panels[second].range.length / given.panels[first].range.length
        y = round(np.clip((FIRST_CELLS * height) ** 0.5, _FEWEST, FIRST_CELLS / _FEWEST))
        counts[first], counts[second] = round(FIRST_CELLS / y), y
    if setup.mesh.n:
        pairs = zip(counts, given.panels, strict=True)
        counts = [min(round((1 + _MORE) * count), part.total) for count, part in pairs]
    pairs_used = zip(setup.inverse.cells or counts, used, strict=True)
    return tuple(count if is_used else 1 for count, is_used in pairs_used)


def _first_edges(setup: Setup, variable: str, count: int) -> tuple[float, ...]:
    edges, whole = np.linspace(0, 1, count + 1), ranges_of(setup, setup.constants)[variable]
    for anchor in sorted(anchors(setup, setup.constants, variable).values(), key=lambda a: a.firm):
        nearest = round(place := float(whole.fractions(anchor.place)) * count)
        if 0 < nearest < count and abs(place - nearest) < _SNAP:
            edges[nearest] = whole.fractions(anchor.place)
    return tuple(edges.tolist())


def _split(edges: Sequence[float], needs: Array, aimed: bool) -> tuple[float, ...]:
    """The edges after splitting cells, given how much the fields jump at each one's start and end
    as needs[2, cell]. The largest need of a cell over its parts is then least.

    If a cut cell has the mean of its two sides, those jumps also tell where it is cut. A split that
    is `aimed` goes there, and a cell needs only that one.
    """
    total, most = (needs.min(axis=0), 2) if aimed else (needs.sum(axis=0), _MOST_PARTS)
    parts, found = np.ones(len(total), int), [0.0]
    for _ in range(round(_MORE * len(total))):
        if (wanting := total * (parts < most) / parts).any():
            parts[wanting.argmax()] += 1
    for (start, stop), count, own in zip(pairwise(edges), parts, needs.T, strict=True):
        found += np.linspace(start, stop, count + 1)[1:].tolist()
        if aimed and count > 1:
            found[-2] = start + (stop - start) * np.clip(
                own[1] / own.sum(), _THINNEST, 1 - _THINNEST
            )
    return tuple(map(float, found))


def split(setup: Setup, cells: Edges, needs: Sequence[Array]) -> Edges:
    assert setup.inverse
    aimed = not any(each.positive for each in setup.inverse.sharp if each.in_space)
    return tuple(map(partial(_split, aimed=aimed), cells, needs))


def may_split(setup: Setup, given: Discretisation) -> bool:
    """Whether the cells may still be split: once, and only if both cells and mesh are chosen."""
    chosen = given.tiled and setup.inverse and not setup.inverse.cells
    return bool(chosen) and tuple(len(each) - 1 for each in given.cells) == _counts(setup, given)


def tiled(setup: Setup, given: Discretisation, cells: Edges = ()) -> Discretisation:
    """The discretisation of an inversion. Under the sharp prior it has these cells or the first
    ones, and a chosen mesh gets a break on each of their edges."""
    assert setup.inverse
    steps = [
        _FIRST_STEPS[each.in_space or (setup.inverse.method == "bayes" and each.prior != "sharp")]
        for each in setup.inverse.functions
        if each.declared and "t" in each.variables
    ]
    if steps and not setup.time.steps:
        least = np.ceil(given.t.widths / setup.time.end * min(moments(setup), max(steps)) - 1e-9)
        given = replace(given, t=Partition.of(given.t.ends, np.maximum(given.t.counts, least)))
    if not any(each.in_space for each in setup.inverse.sharp):
        return given
    cells = cells or tuple(
        map(partial(_first_edges, setup), setup.mesh.space, _counts(setup, given))
    )
    if setup.mesh.n:
        return replace(given, cells=cells)
    parts = []
    for edges, part in zip(cells, given.panels, strict=True):
        ends, degrees = part.cut_at(part.range.at(edges))
        parts.append(Partition.of(ends, np.maximum(degrees.round(), 2)))
    return replace(given, panels=tuple(parts), cells=cells, tiled=True)
