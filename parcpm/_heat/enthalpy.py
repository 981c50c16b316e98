"""The heat that a change of temperature stores: the capacity's integral over that change.

The integral is cut at the capacity's jumps and around its peaks. So a step keeps a latent heat,
even if it crosses the whole of it at once.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from math import ceil, log2

import numpy as np

from parcpm._case.field import TEMPERATURE, Field
from parcpm._case.fields.cells import Fineness, cells
from parcpm._case.fields.edges import Region, sign_changes
from parcpm._heat.nodes import Nodes
from parcpm._space.quadrature import gauss
from parcpm._space.ranges import Range
from parcpm._types import Array, Scalars

_FINENESS = Fineness(8, 1e-6, 400)
_POINTS, _WEIGHTS = gauss(np.array([0.0, 1.0]), 7)
_CHUNK = 1 << 17
"""The number of values of the capacity that are computed at a time."""


def stored(
    at: Nodes, capacity: Field, before: Array, after: Array, name: str | None = None
) -> Array:
    """The heat per volume between two broken fields of temperatures; or its derivative by an
    unknown."""

    def integrand(nodes: Nodes) -> Scalars:
        return nodes.positive_slope(capacity, name, 0.0) if name else nodes.positive(capacity, 0.0)

    if TEMPERATURE not in capacity.names or not after.size:
        return integrand(at) * (after - before)
    new_axes = (..., *[None] * after.ndim)

    def across(starts: Array, widths: Array) -> Array:
        points = starts + _POINTS[(..., *[None] * widths.ndim)] * widths
        values = np.broadcast_to(integrand(at.taking({None: points})), points.shape)
        return widths * (_WEIGHTS @ values.reshape(len(_POINTS), -1)).reshape(widths.shape)

    low, high = np.minimum(before, after), np.maximum(before, after)
    cuts = _cuts(capacity, at.region(capacity), _beyond(-low.min()), _beyond(high.max()))
    if len(cuts) == 2:
        return across(before, after - before)
    first = np.searchsorted(cuts, low, "right") - 1
    pieces, total = int((np.searchsorted(cuts, high) - first).max()), np.zeros(low.shape)
    count = max(1, _CHUNK // (len(_POINTS) * low.size))
    for piece in range(0, pieces, count):
        numbers = first + np.arange(piece, min(piece + count, pieces) + 1)[new_axes]
        ends = np.minimum(np.maximum(cuts.take(numbers, mode="clip"), low), high)
        total += across(ends[:-1], ends[1:] - ends[:-1]).sum(axis=0)
    return np.where(after < before, -total, total)


def _beyond(value: float) -> float:
    """0, or a power of 2 that is at least the value: a few of them serve a whole run."""
    return 2.0 ** max(0, ceil(log2(value))) if value > 0 else 0.0


@lru_cache(maxsize=64)
def _cuts(capacity: Field, region: Region, below: float, above: float) -> Array:
    """Cuts from -below to above, between which the capacity is nearly a polynomial."""
    rise = "t", Range(0.0, below + above or 1.0)
    region = Region(region.space, (rise, *region.ranges), region.fixed)
    warming = _Warming(capacity, -below)
    cuts = cells(warming, ("t",), region, _FINENESS)["t"].cuts[1:-1]
    if region.free(warming) == ["t"]:  # under a ripple its magnitude counts, which has a kink at 0
        cuts = np.union1d(cuts, sign_changes(warming, "t", region))
    return np.r_[-np.inf, cuts - below, np.inf]


class _Warming(Field):
    """A quantity while the temperature rises from `start`, by 1 in a unit of time."""

    def __init__(self, field: Field, start: float) -> None:
        self._field, self._start, self.label, self.opaque = field, start, field.label, field.opaque
        self.names = frozenset("t" if name == TEMPERATURE else name for name in field.names)

    def __call__(self, values: Mapping[str, Scalars]) -> Scalars:
        return self._field({**values, TEMPERATURE: self._start + values.get("t", 0.0)})

    def slope(self, variable: str) -> Field | None:
        slope = self._field.slope(TEMPERATURE if variable == "t" else variable)
        return slope and _Warming(slope, self._start)

    def levels(self) -> Sequence[Field]:
        return [_Warming(each, self._start) for each in self._field.levels()]

    def peaks(self) -> Sequence[Field]:
        return [_Warming(each, self._start) for each in self._field.peaks()]

    def knots(self, variable: str) -> tuple[Array, Array]:
        if variable != "t":
            return self._field.knots(variable)
        rows = self._field.knots(TEMPERATURE)[0]
        return rows - self._start, np.ones(len(rows), bool)
