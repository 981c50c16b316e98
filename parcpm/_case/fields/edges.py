"""Where a field jumps or has a kink along t or an axis: its switches and its straight edges."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np

from parcpm._case.field import Field
from parcpm._space.ranges import APART, Range, Ranges
from parcpm._space.sides import Place
from parcpm._space.tensor import DEPTH, Space, lying
from parcpm._types import Array, Scalars

_MOST_SAMPLES = 2**21


@dataclass(frozen=True)
class Region:
    """The domain on which a field is examined: the body or a side, over the run's time."""

    space: Space
    """The body's coordinates."""
    ranges: tuple[tuple[str, Range], ...]
    """Those of the variables that are not fixed."""
    fixed: tuple[tuple[str, float], ...]
    """The names and values of the constants, and of the coordinate that is fixed on a side."""

    @staticmethod
    def on(ranges: Ranges, side: Place, constants: Mapping[str, float], field: Field) -> "Region":
        """The region of a side, or of the body. It holds only what the field
        depends on, so that cached results stay valid when other constants change."""
        fixed = dict(constants)
        if side:
            fixed[side.variable] = ranges[side.variable][side.end]
        free = tuple(pair for pair in ranges.items() if pair[0] not in fixed)
        return Region(tuple(v for v in ranges if v != "t"), free, (*fixed.items(),)).of(field)

    def of(self, field: Field) -> "Region":
        """This region without the variables and constants that a field does not depend on."""
        ranges = tuple(pair for pair in self.ranges if pair[0] in field.names)
        return Region(self.space, ranges, tuple(p for p in self.fixed if p[0] in field.names))

    def with_constant(self, name: str, value: float) -> "Region":
        return replace(self, fixed=tuple((dict(self.fixed) | {name: value}).items()))

    @property
    def order(self) -> Space:
        """The variables, as the axes of a `sample`."""
        return "t", *self.space[::-1]

    def range(self, variable: str) -> Range:
        return dict(self.ranges)[variable]

    def scattered(self, variable: str, count: int) -> Array:
        return self.range(variable).at(scattered(count))

    def free(self, field: Field) -> list[str]:
        return [variable for variable, _ in self.ranges if variable in field.names]

    def sample(self, field: Field, **points: Array) -> Array:
        """A field's values [t, z, y, x] on the grid of `points`; an axis not given has length 1."""
        values: dict[str, Scalars] = {**dict(self.fixed), **points}
        for variable in values.keys() & {*self.space, *points}:
            values[variable] = lying(variable, values[variable], self.space)
        shape = [len(points[variable]) if variable in points else 1 for variable in self.order]
        return np.broadcast_to(field(values), shape)

    def lines(self, field: Field, variable: str, points: Mapping[str, Array]) -> Array:
        """A field's values as [line, point along `variable`], with 0 for any not finite."""
        values = np.moveaxis(self.sample(field, **points), self.order.index(variable), -1)
        return np.where(np.isfinite(values), values, 0.0).reshape(-1, len(points[variable]))


@cache
def scattered(count: int) -> Array:
    """Rising points in (0, 1), one in each equal part, jittered to catch periodic fields."""
    return (np.arange(count) + np.random.default_rng(0).uniform(0.25, 0.75, count)) / count


def sign_changes(level: Field, variable: str, region: Region, also: Array | None = None) -> Array:
    """Where a field of one variable changes sign, by bisection between samples and `also`."""
    ends, count = region.range(variable), 512

    def positive(points: Array) -> Array:
        return region.sample(level, **{variable: points}).ravel() > 0

    while True:
        points = np.sort(np.r_[ends, ends.at(scattered(count)), [] if also is None else also])
        signs = positive(points)
        changes = np.flatnonzero(signs[1:] != signs[:-1])
        if 16 * len(changes) < count or count >= _MOST_SAMPLES:
            break
        count *= 8
    low, high = points[changes], points[changes + 1]
    for _ in range(46 * bool(len(changes))):
        middle = (low + high) / 2
        before = positive(middle) == signs[changes]
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return (low + high) / 2


@lru_cache(maxsize=4096)
def roots(level: Field, variable: str, region: Region) -> Array:
    """The sorted roots of a field of one variable. The root of a linear field is returned even
    outside the axis, so that it can be followed when a constant moves it."""
    slope = level.slope(variable)
    if slope is None or variable in slope.names or level.levels():
        # A narrow pulse has its two roots on both sides of a turning point.
        turns = sign_changes(slope, variable, region) if slope else None
        return region.range(variable).within(sign_changes(level, variable, region, turns))
    start, rate = (region.sample(each, **{variable: np.zeros(1)}).item() for each in (level, slope))
    return np.array([-start / rate] if rate and np.isfinite(start / rate) else [])


def straight_levels(field: Field, variable: str, region: Region) -> list[Field]:
    return [level for level in field.levels() if region.free(level) == [variable]]


def curved_levels(field: Field, region: Region) -> list[Field]:
    """The field's levels of several variables: their edges follow no grid line, or they move."""
    return [level for level in field.levels() if len(region.free(level)) > 1]


@lru_cache(maxsize=256)
def edges(field: Field, variable: str, region: Region) -> Array:
    """The sorted places inside the axis where a field jumps or has a kink along `variable`."""
    if variable not in region.free(field):
        return np.zeros(0)
    knots, sharp = field.knots(variable)
    levels = straight_levels(field, variable, region)
    found = [roots(level, variable, region.of(level)) for level in levels]
    if field.opaque:
        found.append(_jumps(field, variable, region))
    return region.range(variable).within(np.concatenate([knots[sharp], *found]))


def _jumps(field: Field, variable: str, region: Region) -> Array:
    """The jumps of a Python function that sampling finds at one place on several lines."""
    counts = {"t": 16, "x": 48, "y": 48, DEPTH: 12}
    others = {v: region.scattered(v, counts[v]) for v, _ in region.ranges if v != variable}

    def lines(points: Array) -> Array:
        return region.lines(field, variable, {**others, variable: points})

    fractions = np.r_[APART, scattered(2048 if variable == "t" else 512), 1 - APART]
    values = lines(points := region.range(variable).at(fractions))
    steps = np.abs(np.diff(values)).max(axis=0)
    beside = np.minimum(np.r_[steps[1:], np.inf], np.r_[np.inf, steps[:-1]])
    found = np.flatnonzero((steps > 1e-2 * np.ptp(values)) & (steps > 4 * beside))[:256]
    if not len(found):
        return np.zeros(0)
    low, high = points[found], points[found + 1]
    first, last = values[:, found], values[:, found + 1]
    jumping = np.abs(last - first) > steps[found] / 4
    for _ in range(42):
        middle = lines(at := (low + high) / 2)
        before = np.abs(middle - first).sum(axis=0) < np.abs(last - middle).sum(axis=0)
        low, first = np.where(before, at, low), np.where(before, middle, first)
        high, last = np.where(before, high, at), np.where(before, last, middle)
    still = np.abs(last - first) > steps[found] / 4
    # A curved edge crosses each line at a place of its own.
    across = [len(line) for v, line in others.items() if v != "t"]
    least = 1 if variable == "t" or not across else 1 + still.size // len(found) // max(across)
    straight = (still.sum(axis=0) >= least) & (still.sum(axis=0) > 0.9 * jumping.sum(axis=0))
    return ((low + high) / 2)[straight]


@lru_cache(maxsize=256)
def jumps_with(field: Field, name: str, region: Region) -> bool:
    """Whether a Python function jumps at some point as a constant changes a little: whether the
    largest change on a lattice survives the bisection of that constant's range."""
    value, counts = dict(region.fixed)[name], {"t": 61, "x": 97, "y": 89, DEPTH: 23}
    points = {v: region.scattered(v, counts[v]) for v, _ in region.ranges}
    low, high = value + (abs(value) or 1.0) * np.array([-0.1, 0.1])

    def at(constant: float) -> Array:
        return np.nan_to_num(region.with_constant(name, constant).sample(field, **points))

    first, middle, last = map(at, (low, value, high))
    worst = np.unravel_index(np.abs(first - 2 * middle + last).argmax(), first.shape)
    points = {v: points[v][[n]] for v, n in zip(region.order, worst, strict=True) if v in points}
    size, first, last = np.abs(last - first).max(), first[worst], last[worst]
    for _ in range(30):
        middle = at(halfway := (low + high) / 2).item()
        if abs(middle - first) > abs(last - middle):
            high, last = halfway, middle
        else:
            low, first = halfway, middle
    return bool(abs(last - first) > 1e-4 * size)
