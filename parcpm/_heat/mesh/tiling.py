"""The cells on which the sharp prior holds a field, and the panels that follow them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from parcpm._case.fields.edges import distinct
from parcpm._case.setup import Setup
from parcpm._heat.mesh.anchors import anchors, lengths_of
from parcpm._heat.mesh.discretisation import Discretisation, Edges, Partition
from parcpm._types import Array

FIRST_CELLS, ROD_CELLS, _FEWEST = 24**2, 48, 4
_MORE, _MOST_PARTS = 0.5, 6
"""The fraction by which an axis's cells may grow in number, and the most parts of a split cell."""
_SNAP = 0.4
"""How far a cell's edge moves to meet one of the case's own, relative to a cell."""


def _counts(setup: Setup, given: Discretisation) -> tuple[int, int]:
    """The first numbers of cells in x and y: nearly square cells, or on a stated mesh about one for
    each interval between nodes."""
    assert setup.inverse
    mesh, (width, height) = setup.mesh, setup.mesh.size
    y = round(np.clip((FIRST_CELLS * height / width) ** 0.5, _FEWEST, FIRST_CELLS / _FEWEST))
    x = ROD_CELLS if mesh.shape == "rod" else round(FIRST_CELLS / y)
    if mesh.n:
        x, y = (
            min(round((1 + _MORE) * x), given.x.total),
            min(round((1 + _MORE) * y), given.y.total),
        )
    x, y = setup.inverse.cells or (x, y)
    return x, 1 if mesh.shape == "rod" else y


def _first_edges(setup: Setup, variable: str, count: int) -> tuple[float, ...]:
    edges, length = np.linspace(0, 1, count + 1), lengths_of(setup, setup.constants)[variable]
    for anchor in sorted(anchors(setup, setup.constants, variable).values(), key=lambda a: a.firm):
        nearest = round(place := anchor.place / length * count)
        if 0 < nearest < count and abs(place - nearest) < _SNAP:
            edges[nearest] = anchor.place / length
    return tuple(edges.tolist())


def split(edges: Sequence[float], needs: Array) -> tuple[float, ...]:
    """The edges after splitting cells, so that the largest of needs[cell] / its parts is least."""
    parts = np.ones(len(needs), int)
    for _ in range(round(_MORE * len(needs))):
        if (wanting := needs * (parts < _MOST_PARTS) / parts).any():
            parts[wanting.argmax()] += 1
    pieces = (np.linspace(*ends, n + 1)[1:] for ends, n in zip(pairwise(edges), parts, strict=True))
    return 0.0, *np.concatenate(list(pieces)).tolist()


def may_split(setup: Setup, given: Discretisation) -> bool:
    """Whether the cells may still be split: once, and only if both cells and mesh are chosen."""
    chosen = given.tiled and setup.inverse and not setup.inverse.cells
    return bool(chosen) and tuple(len(each) - 1 for each in given.cells) == _counts(setup, given)


def tiled(setup: Setup, given: Discretisation, cells: Edges = ()) -> Discretisation:
    """Under the sharp prior, the discretisation with these cells or the first ones. A chosen mesh
    gets a break on each of their edges."""
    if not (setup.inverse and setup.inverse.prior == "sharp"):
        return given
    cells = cells or tuple(map(partial(_first_edges, setup), "xy", _counts(setup, given)))
    if setup.mesh.n:
        return replace(given, cells=cells)
    parts = []
    for edges, part in zip(cells, (given.x, given.y), strict=True):
        length = part.ends[-1]
        ends = np.r_[0, distinct(np.r_[part.ends, length * np.array(edges)], length), length]
        within = part.containing(Partition.of(ends, 0))
        degrees = np.take(part.counts, within) * (np.diff(ends) / part.widths[within]) ** 0.75
        parts.append(Partition.of(ends, np.maximum(degrees.round(), 2)) if part.total else part)
    return replace(given, x=parts[0], y=parts[1], cells=cells, tiled=True)
