"""The discretisation that a run starts from: what the case states, and a modest choice of the rest.

Panels end on the edges and steps on the switches. Both are halved towards narrow features.
"""

from collections.abc import Callable, Mapping
from itertools import groupby, pairwise
from math import prod

import numpy as np

from parcpm._case.fields.cells import Fineness, cells
from parcpm._case.setup import PRINCIPAL, Experiment, Setup
from parcpm._heat.mesh.anchors import anchors, found_edges, quantities, ranges_of, region_of
from parcpm._heat.mesh.discretisation import Discretisation, Partition
from parcpm._space.ranges import Range
from parcpm._space.sides import ENDS
from parcpm._types import Array

Widest = Callable[[float, float], float]
"""Gives the largest width allowed for an interval with this start and stop."""
DAMPED_STEPS = 2
_MOST_EDGES, _MOST_PANELS = 1000, 20_000
"""The most edges that are followed on one axis, and about the most panels on all together."""
_MOST_SWITCHES = 100
"""The most switches that get short steps before a measured error asks for any."""
_LOOSE = Fineness(8, 1e-2, 24)
_LOOSE_IN_TIME = Fineness(8, 1e-3, 200)
_NEIGHBOURS, _GROWTH = 4.0, 1 / 3
"""How fast panels, and steps, may widen with their distance from a narrow one."""
_MOST_TIMES = 100
_BESIDE_A_BORE = 4
"""The radius, over a bore's, up to which the first panel should reach."""
_SKIN, _LOOKS = 4.0, 16
"""A heated layer's depth over sqrt(diffusivity time); and the fewest times that a run is read."""
_STEPS, _STEPS_BETWEEN_SWITCHES, _STEPS_IN_CELL, _FIRST_STEP = 48, 8, 4, 1 / 8
_STEPS_IN_SPAN = 3
_DEGREES = (1, 12), (4, 8), (100, 6), (np.inf, 3)
_DEGREES_OF_A_BLOCK = (1, 12), (4, 8), (10, 6), (np.inf, 3)
"""The degree on an axis with up to so many panels."""
_LEVEL_DEGREE = 2
_FIELD_DEGREE = 20
"""The least degree of a plate of one panel with an unknown field."""


def first_discretisation(setup: Setup, constants: Mapping[str, float]) -> Discretisation:
    panels = tuple(_panels(setup, constants, variable) for variable in setup.mesh.space)
    steps, startup = setup.time.steps, setup.time.startup
    t, switches = (
        (Partition.of([0, setup.time.end], steps), ()) if steps else fitted_steps(setup, constants)
    )
    damped = (DAMPED_STEPS if startup is None else startup,) * len(setup.experiments)
    return Discretisation(panels, t, switches, damped, setup.mesh.shape == "cylinder", constants)


def _panels(setup: Setup, constants: Mapping[str, float], variable: str) -> Partition:
    mesh, whole = setup.mesh, ranges_of(setup, constants)[variable]
    axis = mesh.space.index(variable)
    if mesh.breaks is None:
        ends = fitted_ends(setup, constants, variable)
    else:
        stated = [anchor.place for anchor in anchors(setup, constants, variable).values()]
        ends = whole.cut_at(np.array(stated))
    return Partition.of(ends, mesh.n[axis] if mesh.n else first_degrees(setup, ends, axis))


def _is_level(setup: Setup, axis: int) -> bool:
    """Whether nothing makes the temperature vary along an axis, as along a well."""
    material, variable = setup.material, setup.mesh.space[axis]
    sides = [each.sides[side] for each in setup.experiments for side in ENDS[axis]]
    unknowns = setup.inverse.functions if setup.inverse else ()
    return not (
        any(variable in field.names for field, *_ in quantities(setup))
        or any(variable in each.variables or each.name == "theta" for each in unknowns)
        or any(side.kind != "flux" or side.value.terms() for side in sides)
        or (material.k11 is not material.k22 and material.theta.terms())
    )


def first_degrees(setup: Setup, ends: Array, axis: int) -> Array:
    inverse, parts = setup.inverse, np.diff(ends) / np.ptp(ends)
    if _is_level(setup, axis):
        return np.full(len(parts), _LEVEL_DEGREE)
    usual = _DEGREES_OF_A_BLOCK if setup.mesh.shape == "block" else _DEGREES
    degrees = np.full(len(parts), next(n for most, n in usual if len(parts) <= most))
    for field in inverse.fields if inverse else ():
        if field.prior != "sharp" and (variable := setup.mesh.space[axis]) in field.variables:
            stated = field.degrees[field.variables.index(variable)] if field.degrees else 0
            degrees = np.maximum(degrees, np.ceil(max(_FIELD_DEGREE, stated) * parts**0.75))
    return degrees


def all_edges(setup: Setup, constants: Mapping[str, float], variable: str) -> Array:
    found = (each.places for each in found_edges(setup, constants, variable))
    return ranges_of(setup, constants)[variable].within(np.concatenate([[], *found]))


def followed_edges(setup: Setup, constants: Mapping[str, float], variable: str) -> Array:
    """The edges or switches that the first choice follows: the material's first, and those of each
    comparison or table all together, for as long as they are not too many."""
    most, whole = _MOST_SWITCHES, ranges_of(setup, constants)[variable]
    if variable != "t":
        others = (other for other in setup.mesh.space if other != variable)
        across = prod(1 + len(all_edges(setup, constants, other)) for other in others)
        most = int(np.clip(_MOST_PANELS / across, _MOST_PANELS**0.5, _MOST_EDGES))
    places, found = np.zeros(0), found_edges(setup, constants, variable)
    for each in sorted(found, key=lambda each: (not each.of_material, len(each.places))):
        if len(more := whole.within(np.r_[places, each.places])) <= most:
            places = more
    return places


def narrow_cells(setup: Setup, constants: Mapping[str, float], variable: str) -> Array:
    """[cell, 2]: the starts and stops of the places where a quantity varies quickly."""
    along, fineness = (("t",), _LOOSE_IN_TIME) if variable == "t" else (setup.mesh.space, _LOOSE)
    found = [np.zeros((0, 2))]
    for field, side, _ in quantities(setup):
        for strength, shape in field.terms() if variable in field.names else ():
            factor = strength if variable == "t" and not field.opaque else shape or strength
            if factor and variable in (region := region_of(setup, constants, factor, side)).free(
                factor
            ):
                each = cells(factor, along, region, fineness)[variable]
                narrow = each.halved & (np.diff(each.cuts) < np.ptp(each.cuts) / 6)
                found.append(np.column_stack([each.cuts[:-1], each.cuts[1:]])[narrow])
    return np.concatenate(found)


def _skins(setup: Setup, constants: Mapping[str, float], variable: str) -> Array:
    """Like `narrow_cells`, under a block's heated faces: as deep as the heat has gone by the first
    reading after a switch, if that is a small part of the way. Other bodies find that out by
    refining, which costs them little."""
    axis, end, found = setup.mesh.space.index(variable), setup.time.end, [np.zeros((0, 2))]
    lengths = {v: each.length for v, each in ranges_of(setup, constants).items()}
    material = setup.material
    for experiment in setup.experiments if setup.mesh.shape == "block" else ():
        switches = np.r_[0, followed_edges(setup, constants, "t")]
        t = _times_read(experiment)
        t = np.append(t[t > 0], end / _LOOKS)
        delay = max(
            np.min(t - switches[np.searchsorted(switches, t - 1e-6 * end).clip(1) - 1]), 1e-4 * end
        )
        for side in ENDS[axis]:
            condition = experiment.sides[side]
            if not (condition.flux or (condition.kind == "flux" and condition.value.terms())):
                continue
            middle = {v: np.array([length / 2]) for v, length in lengths.items() if v != variable}
            k, capacity = (
                region_of(setup, constants, each, side).sample(each, **middle).item()
                for each in (getattr(material, PRINCIPAL[axis]), material.capacity)
            )
            if (
                k > 0 < capacity
                and (depth := _SKIN * (k / capacity * delay) ** 0.5) < lengths[variable] / 5
            ):
                found.append(np.abs(side.end * lengths[variable] + np.array([[0, depth]])))
    return np.sort(np.concatenate(found), axis=1)


def _times_read(experiment: Experiment) -> Array:
    t = experiment.readings.t if experiment.readings else experiment.planned_times
    return np.zeros(0) if t is None else t


def _halves(start: float, stop: float, allowed: Widest) -> list[float]:
    """Bisect an interval until each part is as narrow as allowed, and return the parts' stops."""
    if stop - start <= 1.0001 * allowed(start, stop):
        return [stop]
    middle = (start + stop) / 2
    return _halves(start, middle, allowed) + _halves(middle, stop, allowed)


def _widest(places: Array, widths: Array, beside: float, growth: float) -> Widest:
    """A limit on widths: widths[n] within the interval places[n], and outside it `beside` times
    that plus `growth` times the distance."""

    def widest(start: float, stop: float) -> float:
        distances = np.maximum(places[:, 0] - stop, start - places[:, 1])
        outside = beside * widths + growth * np.maximum(distances, 0)
        return float(np.where(distances > -widths / 8, outside, widths).min(initial=np.inf))

    return widest


def fitted_ends(setup: Setup, constants: Mapping[str, float], variable: str) -> Array:
    whole = ranges_of(setup, constants)[variable]
    ends, length = whole.cut_at(followed_edges(setup, constants, variable)), whole.length
    narrow = np.r_[narrow_cells(setup, constants, variable), _skins(setup, constants, variable)]
    if whole.start:  # around a bore the temperature goes with the radius's logarithm
        narrow = np.r_[narrow, [whole.start * np.array([1, _BESIDE_A_BORE])]]
    places = np.r_[narrow, np.column_stack([ends[:-1], ends[1:]])]
    widths = np.r_[1.5 * np.diff(narrow).ravel(), 2 * np.maximum(np.diff(ends), length / 256)]
    widest = _widest(places, np.maximum(widths, 1e-6 * length), 2.0, _NEIGHBOURS)
    return np.concatenate([ends[:1], *(_halves(a, b, widest) for a, b in pairwise(ends.tolist()))])


def _few_times(setup: Setup, switches: Array) -> Array:
    """The times of the readings if they are few, so that none needs to be interpolated."""
    end = setup.time.end
    times = Range(0, end).within(np.concatenate([[], *map(_times_read, setup.experiments)]), 1e-6)
    if len(times) > _MOST_TIMES:
        return times[:0]
    return times[np.abs(times[:, None] - switches).min(axis=1) > 1e-6 * end]


def fitted_steps(setup: Setup, constants: Mapping[str, float]) -> tuple[Partition, tuple[int, ...]]:
    """The chosen spans of equal steps, and the indices of those ends that are switches."""
    end, narrow = setup.time.end, narrow_cells(setup, constants, "t")
    in_cells = _widest(narrow, np.diff(narrow).ravel() / _STEPS_IN_CELL, 1.0, _GROWTH)
    switches = np.r_[0, followed_edges(setup, constants, "t"), end]
    times, ends, counts, numbers, before = _few_times(setup, switches), [0.0], [], [], end
    for switch, until in pairwise(switches.tolist()):
        longest = min(end / _STEPS, (until - switch) / _STEPS_BETWEEN_SWITCHES)
        rule = switch, _FIRST_STEP * min(longest, before), longest

        def widest(start: float, stop: float, rule: tuple[float, ...] = rule) -> float:
            grown = min(rule[1] + _GROWTH * (start - rule[0]), rule[2])
            return max(min(grown, in_cells(start, stop)), 1e-9 * end)

        between = times[(times > switch) & (times < until)].tolist()
        for start, stop in pairwise([switch, *between, until]):
            stops = np.array(_halves(start, stop, widest))
            depths = np.rint(np.log2(np.diff(stops, prepend=start) / (stop - start)))
            spans = [len(list(same)) for _, same in groupby(depths.tolist())]
            if setup.nonlinear:  # the run itself may change abruptly, at any time
                spans = [
                    len(part)
                    for n in spans
                    for part in np.array_split(range(n), -(-n // _STEPS_IN_SPAN))
                ]
            ends += stops[np.cumsum(spans) - 1].tolist()
            counts += spans
        numbers.append(len(counts))
        before = until - switch
    return Partition.of(ends, counts), tuple(numbers)
