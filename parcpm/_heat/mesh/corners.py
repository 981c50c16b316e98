"""The times at which an input has a corner and no step ends: a fast relay's switches, a log's rows.

A step and its halves average the same ripple away, so comparing them says nothing of it. Only steps
that end on the corners show whether it matters.
"""

from dataclasses import replace

import numpy as np

from parcpm._case.setup import Setup
from parcpm._heat.mesh.anchors import found_edges, quantities
from parcpm._heat.mesh.discretisation import Discretisation, Partition
from parcpm._heat.mesh.first import all_edges
from parcpm._space.ranges import APART
from parcpm._types import Array

MOST_SWITCHES = 50_000
_MOST_ROWS = 10_000
"""The most rows of a table that count as corners. The denser a log is, the more of its jitter
averages out, and unlike a relay's ripple it does so differently on halved steps."""


def missed(partition: Partition, places: Array) -> Array:
    """The places at which no part ends."""
    ends = np.array(partition.ends)
    return places[np.abs(ends[_nearest(ends, places)] - places) > 2 * APART * ends[-1]]


def _nearest(ends: Array, places: Array) -> Array:
    return np.rint(np.interp(places, ends, np.arange(len(ends)))).astype(int)


def on_corners(setup: Setup, given: Discretisation) -> Discretisation:
    """The discretisation with steps that are no longer than before and end on every corner; or
    unchanged, if the switches are too many."""
    run, switches = given.t.range, all_edges(setup, given.constants, "t")
    tables = (field.knots("t")[0] for field, *_ in quantities(setup))
    rows = [t for t in map(run.within, tables) if len(t) <= _MOST_ROWS]
    new = missed(given.t, run.within(np.concatenate([switches, *rows])))
    if not len(new) or len(switches) > MOST_SWITCHES:
        return given
    ends = np.union1d(given.t.ends, new)
    density = (given.t.counts / given.t.widths)[given.t.containing(Partition.of(ends, 0))]
    # A source's switch leaves the temperature's slope in space continuous, and needs no damping.
    sources = [experiment.source for experiment in setup.experiments]
    faces = (face for experiment in setup.experiments for face in experiment.losses.values())
    sources += filter(None, (each.heating for each in faces))
    found = found_edges(setup, given.constants, "t")
    abrupt = [run.within(each.places) for each in found if each.field not in sources]
    damped = _nearest(ends, np.concatenate([given.switch_times, *abrupt]))
    return replace(
        given,
        t=Partition.of(ends, np.ceil(density * np.diff(ends) - 1e-6).clip(1)),
        switches=tuple(np.unique(damped).tolist()),
    )
