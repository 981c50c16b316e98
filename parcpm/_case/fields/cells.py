"""Cells along t and the axes on which a field is nearly a polynomial: small at narrow features."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from parcpm._case.field import Field
from parcpm._case.fields.edges import (
    Region,
    curved_levels,
    edges,
    sign_changes,
)
from parcpm._space.chebyshev import Chebyshev
from parcpm._space.quadrature import gauss
from parcpm._space.ranges import Range
from parcpm._space.tensor import Space
from parcpm._types import Array

_MOST_PEAKS, _HALVINGS, _TIMES, _MOST_LINES = 64, 24, 7, 200


@dataclass(frozen=True)
class Fineness:
    degree: int
    tolerance: float
    """The largest accepted error of one cell, relative to the integral of the field's variation."""
    most: int
    """The most cells that halving may add."""


@dataclass(frozen=True, eq=False)
class Cells:
    cuts: Array
    """The cells' boundaries, rising from end to end of the axis. They include the field's edges."""
    halved: Array
    """For each cell, whether the field's variation has set its width."""


@lru_cache(maxsize=256)
def cells(field: Field, variables: Space, region: Region, fineness: Fineness) -> dict[str, Cells]:
    """A field's cells along each of `variables`, t or the space, that it depends on. If a narrow
    feature may move with time, the cells in space are equal, and about as small as it needs."""
    free = region.free(field)
    along = [variable for variable in variables if variable in free]
    peaks, found = _peaks(field, region), {}
    lines = {v: np.r_[region.scattered(v, _TIMES), peaks[v]] for v in free}
    for variable in along + along[:-1]:
        cuts = region.range(variable).cut_at(np.r_[edges(field, variable, region), peaks[variable]])
        found[variable] = _halved(field, variable, region, fineness, cuts, lines)
        points = gauss(found[variable].cuts, 3 if len(found[variable].halved) > 8 else 9)[0]
        most = _MOST_LINES if len(along) < 3 else _MOST_LINES // 5
        lines[variable] = np.r_[points[:: 1 + len(points) // most], peaks[variable]]
    if "t" in free and "t" not in along:
        return {v: _swept(each, edges(field, v, region), fineness) for v, each in found.items()}
    return found


def _halved(
    field: Field,
    variable: str,
    region: Region,
    fineness: Fineness,
    cuts: Array,
    lines: dict[str, Array],
) -> Cells:
    unit, halved = Chebyshev(fineness.degree, 1.0), np.zeros(len(cuts) - 1, bool)
    nodes, most = np.clip(unit.nodes, 1e-7, 1 - 1e-7), len(halved) + fineness.most
    for _ in range(_HALVINGS):
        widths = np.diff(cuts)
        points = (cuts[:-1, None] + widths[:, None] * nodes).ravel()
        values = region.lines(field, variable, {**lines, variable: points})
        values = values.reshape(len(values), len(widths), -1) / (np.abs(values).max() or 1.0)
        tails = np.abs(unit.coefficients(values, fineness.degree - np.arange(2))).sum(axis=-1)
        level = (values @ unit.weights @ widths)[:, None, None] / np.ptp(cuts)
        variation = np.abs(values - level) + 1e-5 * np.abs(level)
        errors = tails.sum(axis=0) * widths
        limit = fineness.tolerance * (variation @ unit.weights @ widths).sum()
        worst = np.argsort(-errors, kind="stable")[: most - len(widths)]
        worst = np.sort(worst[errors[worst] > max(limit, errors.max() / 16)])
        if not len(worst):
            break
        halved[worst] = True
        cuts = np.insert(cuts, worst + 1, cuts[worst] + widths[worst] / 2)
        halved = np.insert(halved, worst, True)
    return Cells(cuts, halved)


def _swept(found: Cells, fixed: Array, fineness: Fineness) -> Cells:
    if not found.halved.any():
        return found
    ends = Range(found.cuts[0], found.cuts[-1])
    widths = np.diff(found.cuts)[found.halved]
    count = min(int(np.ceil(ends.length / np.quantile(widths, 0.25))), fineness.most)
    cuts = ends.cut_at(np.r_[ends.evenly(count + 1), fixed])
    return Cells(cuts, np.diff(cuts) > 0.99 * ends.length / count)


def _peaks(field: Field, region: Region) -> dict[str, Array]:
    """Coordinates of places where the field may have a feature that samples would miss."""
    found: dict[str, list[float]] = {variable: [] for variable in region.free(field)}
    closed = [(level, sign) for level in curved_levels(field, region) for sign in (1, -1)]
    sampled = [(field, sign) for sign in (1, -1) if field.opaque or len(field.knots("x")[0])]
    for peak, sign in [*((each, 1) for each in field.peaks()), *closed, *sampled][:_MOST_PEAKS]:
        free = region.free(peak)
        if len(free) == 1 and (slope := peak.slope(free[0])):
            if free[0] in slope.names:
                found[free[0]] += sign_changes(slope, free[0], region)[:2000].tolist()
        elif free:
            count = 32 if peak is not field else 64 if len({*free} - {"t"}) > 2 else 256
            for variable, places in _summits(peak, sign, region, count):
                found[variable] += places
    return {variable: np.unique(places) for variable, places in found.items()}


def _summits(peak: Field, sign: int, region: Region, count: int) -> list[tuple[str, list[float]]]:
    """Where `sign * peak` is largest in space at a few times, found on ever finer lattices."""
    free = region.free(peak)
    searched = [variable for variable in free if variable != "t"] or ["t"]
    moments: list[dict[str, Array]] = [{}]
    if len(searched) < len(free):
        moments = [{"t": t[None]} for t in region.scattered("t", _TIMES)]
    found: dict[str, list[float]] = {variable: [] for variable in searched}
    for moment in moments:
        lines = {v: region.range(v).evenly(count + 1) for v in searched}
        for _ in range(5):
            values = np.nan_to_num(sign * region.sample(peak, **lines, **moment), nan=-np.inf)
            best = dict(
                zip(region.order, np.unravel_index(values.argmax(), values.shape), strict=True)
            )
            for variable, line in lines.items():
                around = line[np.clip([best[variable] - 1, best[variable] + 1], 0, len(line) - 1)]
                lines[variable] = np.linspace(around[0], around[1], 17)
        for variable, line in lines.items():
            if 1e-5 < region.range(variable).fractions(line[8]) < 1 - 1e-5:
                found[variable].append(float(line[8]))
    return list(found.items())
