"""The places that breaks and steps follow, and how those move with the constants."""

from bisect import bisect
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from parcpm._case.field import TEMPERATURE, VARIABLES, Field, written
from parcpm._case.fields.edges import Region, edges, jumps_with, roots, straight_levels
from parcpm._case.setup import Setup
from parcpm._errors import InputError
from parcpm._heat.checks import Inadmissible
from parcpm._heat.mesh.discretisation import Discretisation, Partition
from parcpm._space.ranges import APART, Range, Ranges
from parcpm._space.sides import Place
from parcpm._types import Array

_LEAST_GAP = {True: 1e-3, False: 2e-2}
"""The least fraction of its distance to a neighbour that a moving anchor must keep. Below it, a
firm anchor (True) is refused, and any other is no longer followed."""


@dataclass(frozen=True)
class Anchor:
    place: float
    firm: bool
    """Whether the run is wrong without a break here. A load's edge only slows its convergence."""
    label: str


def ranges_of(setup: Setup, constants: Mapping[str, float]) -> Ranges:
    ranges = setup.mesh.ranges_at(constants)
    for _, stop in ranges.values():
        if not 0 < stop < np.inf:
            raise Inadmissible(f"{setup.origin}: mesh.size: is {stop:g}; it must be positive")
    start, stop = ranges["x"]
    if setup.mesh.hollow and not 0 < start < stop:
        raise Inadmissible(
            f"{setup.origin}: mesh.inner: is {start:g}; it must lie between 0 and {stop:g}"
        )
    return {"t": Range(0.0, setup.time.end), **ranges}


def quantities(setup: Setup) -> Iterator[tuple[Field, Place, bool]]:
    """Each quantity of the case, where it applies, and whether it is the material's."""
    yield from ((field, None, True) for field in dict.fromkeys(vars(setup.material).values()))
    yield from ((*pair, False) for experiment in setup.experiments for pair in experiment.fields())


def region_of(setup: Setup, constants: Mapping[str, float], field: Field, side: Place) -> Region:
    return Region.on(ranges_of(setup, constants), side, constants, field)


class Found(NamedTuple):
    """Where one comparison of a quantity changes, or else where its table or function does."""

    field: Field
    level: int
    places: Array
    of_material: bool


def found_edges(setup: Setup, constants: Mapping[str, float], variable: str) -> Iterator[Found]:
    """The quantities' edges along an axis, or switches in t."""
    for field, side, material in quantities(setup):
        if variable in field.names:
            region = region_of(setup, constants, field, side)
            levels = straight_levels(field, variable, region)
            lists = [roots(level, variable, region.of(level)) for level in levels]
            if field.opaque or len(field.knots(variable)[0]):
                lists.append(edges(field, variable, region))
            yield from (Found(field, *each, material) for each in enumerate(lists))


def found_anchors(
    setup: Setup, constants: Mapping[str, float], variable: str
) -> dict[object, Anchor]:
    """The `found_edges`, under keys that no constant changes."""
    found: dict[object, Anchor] = {}
    for field, level, places, of_material in found_edges(setup, constants, variable):
        label = f"the edge in {field.label.removeprefix(f'{setup.origin}: ')}"
        for number, place in enumerate(places.tolist()):
            found[field, level, number] = Anchor(place, of_material and variable != "t", label)
    return found


def anchors(setup: Setup, constants: Mapping[str, float], variable: str) -> dict[object, Anchor]:
    """The anchors that the run follows: stated breaks, or else edges; switches for chosen steps."""
    if variable == "t":
        return {} if setup.time.steps else found_anchors(setup, constants, variable)
    if setup.mesh.breaks is None:
        return found_anchors(setup, constants, variable)
    return {
        field: Anchor(float(field(constants)), True, f"the break {field.label.rpartition(': ')[2]}")
        for field in setup.mesh.breaks[setup.mesh.space.index(variable)]
    }


def movers(setup: Setup, names: frozenset[str]) -> frozenset[str]:
    """Those of some constants on which a size, a break, an edge or a switch depends, or a jump
    at some temperature."""
    levels = (level for field, *_ in quantities(setup) for level in field.levels())
    placing = [level.names for level in levels if level.names & {*VARIABLES, TEMPERATURE}]
    for field, side, _ in quantities(setup):
        for name in sorted(field.names & names & setup.constants.keys()) if field.opaque else ():
            if _moves_a_jump(field, name, region_of(setup, setup.constants, field, side)):
                placing.append(frozenset([name]))
    return names & setup.mesh.names.union(*placing)


def _moves_a_jump(field: Field, name: str, region: Region) -> bool:
    """For a Python function. Only a jump along grid lines, or in time, can be followed."""
    if not (region.ranges and jumps_with(field, name, region)):
        return False
    value = dict(region.fixed)[name]
    other = region.with_constant(name, value + 1e-6 * (abs(value) or 1.0))
    pairs = ((edges(field, v, region), edges(field, v, other)) for v in region.free(field))
    if all(np.array_equal(*pair) for pair in pairs):
        raise InputError(
            f"{field.label}: {name} moves a curved or moving edge of a Python function, whose "
            "effect sampling cannot find. Write this quantity as a formula"
        )
    return True


def moved(given: Discretisation, setup: Setup, constants: Mapping[str, float]) -> Discretisation:
    """The same numbers of panels and steps, stretched between the anchors' new places."""
    ranges, parts = ranges_of(setup, constants), []
    for variable, partition in given.named.items():
        before, after = (anchors(setup, each, variable) for each in (given.constants, constants))
        pairs = [(anchor, after[key]) for key, anchor in before.items() if key in after]
        parts.append(_stretched(partition, pairs, ranges[variable], variable, setup.origin))
    return replace(given, panels=tuple(parts[:-1]), t=parts[-1], constants=constants)


def _stretched(
    partition: Partition,
    pairs: list[tuple[Anchor, Anchor]],
    whole: Range,
    variable: str,
    origin: str,
) -> Partition:
    ends = np.array(partition.ends)
    old, new, labels = [*partition.range], [*whole], ["the plate's side"] * 2
    for before, after in sorted(pairs, key=lambda pair: not pair[0].firm):
        end = ends[np.abs(ends - before.place).argmin()]
        if abs(end - before.place) > 2 * APART * ends[-1] or end in old:
            continue
        at, place = bisect(old, end), after.place + (end - before.place)
        gaps = [(place - new[n]) / (end - old[n]) for n in (at - 1, at)]
        if min(gaps) > _LEAST_GAP[after.firm]:
            old.insert(at, end)
            new.insert(at, place)
            labels.insert(at, after.label)
        elif after.firm:
            other = at - (gaps[0] < gaps[1])
            raise Inadmissible(
                f"{origin}: {after.label} would cross {labels[other]} at {written(variable)} = "
                f"{new[other]:.6g}. Breaks keep their order: change the first guess or the breaks, "
                "or set inverse.bounds"
            )
    return partition if old == new else Partition.of(np.interp(ends, old, new), partition.counts)
