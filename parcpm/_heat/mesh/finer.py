"""Finer and coarser discretisations, to measure a run's error and to refine it."""

from bisect import bisect
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from parcpm._case.field import written
from parcpm._case.setup import Setup
from parcpm._heat.mesh import first
from parcpm._heat.mesh.corners import MOST_SWITCHES, missed, on_corners
from parcpm._heat.mesh.discretisation import Discretisation, Partition
from parcpm._space.ranges import APART
from parcpm._types import Array, Scalars

_HIGHEST, _HIGHEST_IF_LEANING = 48, {False: 30, True: 15}
"""The degree beyond which a panel is split instead of raised; and that for a panel that is rough at
one end, by whether its axis has breaks."""
_FEWEST_STEPS = 32
_SHORTEST = 1e-6
"""The step, relative to the run, below which none is tried when Newton's method fails."""
_SETTLING = 1 / 2000
"""The time after a switch that is `unsettled`, over that to the next switch. The first of the
`graded_steps` takes from half of that time to all of it."""


def finer_degrees(degrees: Any, least: int = 4) -> Array:
    """Degrees raised by half, but by at least `least` and at most 12 plus a quarter."""
    degrees = np.asarray(degrees)
    return degrees + np.clip(degrees // 2, least, 12 + degrees // 4)


def _misses(partition: Partition, edges: Array, narrow: Array, least: float) -> bool:
    """Whether an edge is not an end of the partition, or a narrow cell has under `least` nodes."""
    density = (partition.counts / partition.widths)[
        np.searchsorted(partition.ends[1:-1], narrow.mean(axis=1))
    ]
    return bool(len(missed(partition, edges)) or (density * np.diff(narrow).ravel() < least).any())


def beyond_following(setup: Setup, given: Discretisation, variable: str) -> str | None:
    """Which edges or switches no finer discretisation follows, if there are any."""
    count = len(first.all_edges(setup, given.constants, variable))
    if variable == "t":
        return f"{count:,} switches" if count > MOST_SWITCHES else None
    followed = first.followed_edges(setup, given.constants, variable)
    return f"{count:,} edges along {written(variable)}" if count > len(followed) else None


def misses_features(setup: Setup, given: Discretisation, variable: str) -> bool:
    """Whether stated panels, or stated steps, pass over an edge or a narrow feature."""
    if not (setup.time.steps if variable == "t" else setup.mesh.n or setup.mesh.breaks):
        return False
    edges = first.followed_edges(setup, given.constants, variable)
    if variable == "t" and len(edges):
        return True  # even on a switch, equal steps are neither short nor damped after it
    narrow = first.narrow_cells(setup, given.constants, variable)
    return _misses(given.named[variable], edges, narrow, 3.0)


def finer_mesh(setup: Setup, given: Discretisation, least: int = 4) -> Discretisation:
    """The mesh with degrees higher by `least` or more, and the breaks that a stated mesh lacks."""
    parts = []
    for axis, variable in enumerate(setup.mesh.space):
        old = part = given.panels[axis]
        if misses_features(setup, given, variable):
            ends, degrees = old.cut_at(first.fitted_ends(setup, given.constants, variable))
            usual = np.maximum(first.first_degrees(setup, ends, axis), 8)
            part = Partition.of(ends, np.maximum(np.ceil(degrees), usual))
        parts.append(
            Partition.of(part.ends, finer_degrees(part.counts, 4 if part != old else least))
        )
    return replace(given, panels=tuple(parts))


def finer_steps(setup: Setup, given: Discretisation) -> Discretisation:
    """The discretisation with steps of half the length or less, which end on every corner."""
    if not misses_features(setup, given, "t"):
        return on_corners(setup, with_steps(given, max(2, -(-_FEWEST_STEPS // given.t.total))))
    t, switches = first.fitted_steps(setup, given.constants)
    counts = np.maximum(t.counts, np.ceil(t.widths * given.t.total / t.ends[-1]))
    damped = (first.DAMPED_STEPS,) * len(given.damped)
    halved = replace(given, t=Partition.of(t.ends, 2 * counts), switches=switches, damped=damped)
    return on_corners(setup, halved)


def graded_steps(given: Discretisation) -> Discretisation:
    """The steps, with the first one after each switch cut into shorter ones. On the first choice,
    the first of those ends just within the `unsettled` times."""
    old, firsts = given.t, {0, *given.switches}
    ends, counts, numbers = [0.0], list[int](), [0]
    for number, ((start, stop), count) in enumerate(
        zip(pairwise(old.ends), old.counts, strict=True)
    ):
        if number in firsts:
            step = (stop - start) / count
            ends += [*(start + step / np.array([8, 4, 2])), start + step if count > 1 else stop]
            counts += [4, 2, 2, 2]
        if rest := count - (number in firsts):
            ends.append(stop)
            counts.append(rest)
        numbers.append(len(counts))
    switches = tuple(numbers[number] for number in given.switches)
    return replace(given, t=Partition.of(ends, counts), switches=switches)


def unsettled(given: Discretisation, t: Array, part: float = 1.0) -> Array:
    """Which of some times follow a switch, or the start, too closely to be reported. A jump begins
    as a layer of no thickness, which no mesh and no step resolves. It may be asked for a `part` of
    that time."""
    starts = np.r_[0, given.switch_times]
    gaps, last = np.diff(starts, append=given.t.ends[-1]), np.searchsorted(starts, t).clip(1) - 1
    delays = _SETTLING * np.minimum(
        gaps, np.minimum(given.t.ends[-1] / 6, 8 * np.r_[np.inf, gaps[:-1]])
    )
    return (t > 0) & (t - starts[last] < part * delays[last])


def with_steps(given: Discretisation, factor: Scalars) -> Discretisation:
    """The discretisation with `factor` times as many steps: one factor, or one for each span."""
    return replace(
        given, t=Partition.of(given.t.ends, np.ceil(np.multiply(given.t.counts, factor)))
    )


def shortened(given: Discretisation, t: float) -> Discretisation:
    """The discretisation with up to eight steps from a time on cut in four, and the rest of their
    span in two. Unchanged, if they are as short as can help."""
    old = given.t
    span = min(bisect(old.ends, t + APART * old.ends[-1]), len(old.counts)) - 1
    count, step = old.counts[span], old.widths[span] / old.counts[span]
    if step < _SHORTEST * old.ends[-1]:
        return given
    at = int((t - old.ends[span]) / step + 1e-6)
    numbers = sorted({0, at, min(at + 8, count), count})
    counts = [(b - a) * (1 if b <= at else 4 if a <= at else 2) for a, b in pairwise(numbers)]
    inner = old.ends[span] + step * np.array(numbers[1:-1])
    t_new = Partition.of(
        np.insert(old.ends, span + 1, inner), [*old.counts[:span], *counts, *old.counts[span + 1 :]]
    )
    switches = tuple(number + len(inner) * (number > span) for number in given.switches)
    return replace(given, t=t_new, switches=switches)


def doubled(given: Discretisation, variable: str) -> Discretisation:
    """The discretisation with twice the steps, or twice the degrees along one axis."""
    parts = given.named
    parts[variable] = Partition.of(parts[variable].ends, np.multiply(parts[variable].counts, 2))
    return replace(given, t=parts.pop("t"), panels=tuple(parts.values()))


def coarser_mesh(given: Discretisation) -> Discretisation:
    parts = (
        Partition.of(part.ends, [min(n, max(2, 3 * n // 4)) for n in part.counts])
        for part in given.panels
    )
    return replace(given, panels=tuple(parts))


def refined_panels(
    part: Partition, marked: Array, leans: Array, least: int, may_split: bool
) -> Partition:
    """Raise the degree of the marked panels, or split them if it is high.

    A panel that `leans` (-1 or 1) is rough at its start or its end, as at a singular corner. There,
    a short panel gains more than a higher degree does.
    """
    ends, degrees = [part.ends[0]], []
    wanted = np.where(marked, finer_degrees(part.counts, least), part.counts).tolist()
    for (start, stop), old, new, lean in zip(
        pairwise(part.ends), part.counts, wanted, leans, strict=True
    ):
        highest = _HIGHEST_IF_LEANING[len(part.counts) > 1] if lean else _HIGHEST
        if may_split and new > max(old, highest):
            ends.append(start + (stop - start) * (0.5 + 0.25 * lean))
            new = max(12, 3 * old // 4)
            degrees.append(new)
        ends.append(stop)
        degrees.append(new)
    return Partition.of(ends, degrees)
