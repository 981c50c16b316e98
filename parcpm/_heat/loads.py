"""A source or a flux as the scheme takes it: projected in space, and averaged over each stage.

Both integrals are cut at the quantity's edges and switches, so no heat is lost between the nodes
or between the steps. Only a `gradual` term is not averaged, but taken at the times of the scheme.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from parcpm._case.field import Field
from parcpm._case.fields.cells import Fineness, cells
from parcpm._case.fields.edges import Region, curved_levels, edges
from parcpm._heat.checks import checked, checked_slope
from parcpm._heat.gradual import longest_step
from parcpm._heat.schedule import Schedule
from parcpm._space.grid import ALL, Axis, Grid
from parcpm._space.quadrature import gauss, projection
from parcpm._space.ranges import Range
from parcpm._space.sides import Place
from parcpm._space.tensor import along, lying
from parcpm._types import Array, Scalars

_IN_SPACE = {False: Fineness(16, 1e-8, 48), True: Fineness(12, 1e-4, 32)}
"""The accuracy of the quadrature in space. True is for a smooth moving load, which is integrated
anew at each step."""
_IN_TIME = Fineness(12, 1e-10, 400)
_POINTS_IN_TIME = 7
_MOST_KNOTS = 1000
_RESOLVED = 1e-3
"""The size of the highest modes, relative to the peak, up to which a moving load is sampled at the
nodes. Its integral is then right to about the square of that."""
_MOST_LINES = 160
"""About the most grid lines along which a moving load's resolution is tested."""
_CHUNK = 1 << 16
"""Values of a moving load that are computed at a time."""


@dataclass(frozen=True, eq=False)
class Setting:
    grid: Grid
    schedule: Schedule
    constants: Mapping[str, float]

    def region(self, field: Field, side: Place) -> Region:
        ranges = {"t": Range(0.0, self.schedule.end), **self.grid.ranges}
        return Region.on(ranges, side, self.constants, field)


class Load:
    """A source in the body, or a flux through a side. Its quadrature has the cells that
    the setting `pattern` gives."""

    def __init__(self, field: Field, side: Place, setting: Setting, pattern: Setting) -> None:
        self._terms = [_Product(*pair, side, setting, pattern) for pair in field.terms()]

    @cached_property
    def gradual_steps(self) -> list[float]:
        """For each gradual term, the longest step that resolves it."""
        return [term.longest_step for term in self._terms if term.gradual]

    def changes(self) -> Array:
        return np.any([term.changes() for term in self._terms], axis=0)

    def _summands(self, gradual: bool, name: str | None) -> Iterator["_Summand"]:
        for term in (term for term in self._terms if term.gradual == gradual):
            if name is None:
                yield term, (None, None)
            for pair, factor in zip(((name, None), (None, name)), term.factors, strict=True):
                if factor and name in factor.names:
                    yield term, pair

    def mean(self, stage: int, rows: slice, name: str | None = None) -> Scalars:
        """The mean over a stage of the terms that are not gradual, on some grid rows; or its
        derivative by a constant."""
        return sum((term.mean(stage, rows, *by) for term, by in self._summands(False, name)), 0.0)

    def at(self, t: float, rows: slice, name: str | None = None) -> Scalars:
        """The gradual terms at a time, like `mean`."""
        return sum((term.at(t, rows, *by) for term, by in self._summands(True, name)), 0.0)


_Summand = tuple["_Product", tuple[str | None, str | None]]
"""A term, and the constants if any by which its strength and its shape are differentiated."""


def _evaluated(field: Field | None, name: str | None, values: Mapping[str, Scalars]) -> Scalars:
    if field is None:
        return 1.0
    return checked(field, values) if name is None else checked_slope(field, name, values)


class _Product:
    """One term of a load: a strength, which does not depend on the place, times a shape."""

    def __init__(
        self,
        strength: Field | None,
        shape: Field | None,
        side: Place,
        setting: Setting,
        pattern: Setting,
    ) -> None:
        self.factors, self._side = (strength, shape), side
        self._setting, self._pattern, self._space = setting, pattern, setting.grid.space
        self._moves = shape is not None and "t" in shape.names
        self._amounts: dict[str | None, Array] = {}
        self._strengths: dict[str | None, Array] = {}
        self._shapes: dict[tuple[str | None, int, int], tuple[int, Array]] = {}

    @cached_property
    def longest_step(self) -> float:
        """The longest step that resolves the term; 0 if it is constant, or all are averaged."""
        schedule, steps = self._pattern.schedule, []
        for factor, fineness in zip(self.factors, (_IN_TIME, None), strict=True):
            if schedule.gradual_step and factor and "t" in factor.names:
                t = np.linspace(0, schedule.end, round(schedule.end / schedule.gradual_step) + 1)
                region = self._pattern.region(factor, self._side)
                steps.append(longest_step(factor, region, t, self._cuts(factor, "t", t, fineness)))
        return min(steps, default=0.0)

    @cached_property
    def gradual(self) -> bool:
        return self.longest_step > self._pattern.schedule.gradual_step

    def _cuts(self, field: Field, variable: str, ends: Array, fineness: Fineness | None) -> Array:
        """The quadrature's cuts: `ends`, the field's edges and knots, and any adaptive cells."""
        region, found = self._setting.region(field, self._side), [ends]
        if variable in region.free(field):
            knots = field.knots(variable)[0]
            few = variable == "t" or len(knots) <= _MOST_KNOTS
            found += [edges(field, variable, region), knots if few else knots[:0]]
            if fineness:
                among = ("t",) if variable == "t" else self._space
                cuts = cells(field, among, self._pattern.region(field, self._side), fineness)
                found.append(cuts[variable].cuts[:-1])
        return np.unique(np.clip(np.concatenate(found), ends[0], ends[-1]))

    @cached_property
    def _pieces(self) -> tuple[Array, Array]:
        """The ends of the time intervals with a frozen shape, and each stage's first interval."""
        cuts = t = self._setting.schedule.t
        if self._moves:  # a shape frozen for a whole step would double the scheme's error
            cuts = np.union1d(t, (t[1:] + t[:-1]) / 2)
        for factor in self.factors if self._moves else ():
            if factor:
                switches = edges(factor, "t", self._setting.region(factor, self._side))
                cuts = np.union1d(cuts, switches)
        return cuts, np.searchsorted(cuts, t)

    def _amount(self, name: str | None) -> Array:
        """The strength's integral over each piece, divided by the length of the piece's stage."""
        if name not in self._amounts:
            (pieces, firsts), strength = self._pieces, self.factors[0]
            values: dict[str, Scalars] = dict(self._setting.constants)
            if strength and "t" in strength.names:
                cuts = self._cuts(strength, "t", pieces, _IN_TIME)
                points, weights = gauss(cuts, _POINTS_IN_TIME)
                values["t"] = lying("t", points, self._space)
                products = np.ravel(_evaluated(strength, name, values)) * weights
                starts = _POINTS_IN_TIME * np.searchsorted(cuts, pieces[:-1])
                integrals = np.add.reduceat(products, starts)
            else:
                integrals = _evaluated(strength, name, values) * np.diff(pieces)
            lengths = np.repeat(np.diff(self._setting.schedule.t), np.diff(firsts))
            self._amounts[name] = integrals / lengths
        return self._amounts[name]

    def changes(self) -> Array:
        """For each stage, whether the term may differ from that of the stage before."""
        if self._moves or self.gradual:
            return np.full(self._setting.schedule.stages + 1, not self.gradual)
        amounts = self._amount(None)
        return np.r_[True, True, np.abs(np.diff(amounts)) > 1e-15 * np.abs(amounts[1:])]

    @cached_property
    def _nodes_suffice(self) -> bool:
        shape, pattern = self.factors[1], self._pattern
        assert shape is not None
        region = pattern.region(shape, self._side)
        rough = any(set(region.free(level)) - {"t"} for level in shape.levels())
        rough |= any(len(shape.knots(variable)[0]) for variable in self._space)
        if not self._moves or rough or shape.opaque:
            return False
        axes = {v: axis for v, axis in pattern.grid.named.items() if v in region.free(shape)}
        points = {v: axis.nodes[:: 1 + axis.size // _MOST_LINES] for v, axis in axes.items()}
        points["t"] = pattern.schedule.end * np.array([0.07, 0.23, 0.41, 0.58, 0.79, 0.97])
        for variable, axis in axes.items():
            lines = region.lines(shape, variable, points | {variable: axis.nodes})
            if not axis.tails(lines).max() < _RESOLVED * np.abs(lines).max():
                return False
        return True

    @cached_property
    def _rule(self) -> tuple[Field | None, dict[str, Scalars], dict[str, Array]]:
        """The shape, the points at which it is evaluated, and the maps from them to the nodes."""
        shape, setting = self.factors[1], self._setting
        values: dict[str, Scalars] = dict(setting.constants)
        maps: dict[str, Array] = {}
        if shape is None:
            return shape, values, maps
        region = setting.region(shape, self._side)
        for variable, axis in setting.grid.named.items():
            if variable not in region.free(shape):
                points = np.array([dict(region.fixed).get(variable, 0.0)])
            elif self._nodes_suffice:
                points = axis.nodes
            else:
                points, maps[variable] = self._quadrature(shape, variable, axis)
            values[variable] = lying(variable, points, self._space)
        return shape.blended() if curved_levels(shape, region) else shape, values, maps

    def _quadrature(self, shape: Field, variable: str, axis: Axis) -> tuple[Array, Array]:
        cheap = self._moves and not (shape.levels() or shape.opaque)
        fineness = _IN_SPACE[cheap]
        cuts = self._cuts(shape, variable, np.array(axis.ends), fineness)
        cuts = axis.range.cut_at(cuts, 1e-14)
        panel = axis.panel_of((cuts[1:] + cuts[:-1]) / 2)
        degree, part = np.take(axis.degrees, panel), np.diff(cuts) / np.diff(axis.ends)[panel]
        # Points for the load's own degree, and for the panel's, of which a short piece sees less.
        tabulated = len(cuts) > 2 * fineness.most and len(shape.knots(variable)[0])
        own = 2 if tabulated else 6 if cheap else 10
        counts = own + np.minimum(degree // 2, np.ceil(degree * part**0.5).astype(int))
        return projection(axis, tuple(cuts.tolist()), tuple(counts.tolist()))

    def _projected(self, t: Array, rows: slice, name: str | None) -> Array:
        """The shape at some times, on some grid rows."""
        (shape, values, maps), space = self._rule, self._space
        values, last = values | {"t": lying("t", t, space)}, space[-1]
        if last not in maps and np.size(values.get(last, 0)) > 1:
            values[last] = np.asarray(values[last])[rows]
        sizes = [np.size(values.get(variable, 0)) for variable in ("t", *space[::-1])]
        found = np.broadcast_to(_evaluated(shape, name, values), sizes)
        for variable, matrix in reversed(maps.items()):
            found = along(matrix[rows if variable == last else ALL], found, space.index(variable))
        return found

    @cached_property
    def _moments(self) -> Array:
        """The times at which the scheme needs the shape: one, unless it moves."""
        t = self._setting.schedule.t
        if not self._moves:
            return t[:1]
        return t if self.gradual else (self._pieces[0][1:] + self._pieces[0][:-1]) / 2

    def _shape(self, moment: int, rows: slice, name: str | None) -> Array:
        count = max(1, _CHUNK // prod(np.size(self._rule[1].get(v, 0)) for v in self._space))
        chunk, place = divmod(moment, count) if self._moves else (0, 0)
        key = name, rows.start, rows.stop
        if key not in self._shapes or self._shapes[key][0] != chunk:
            moments = self._moments[chunk * count : (chunk + 1) * count]
            self._shapes[key] = chunk, self._projected(moments, rows, name)
        return self._shapes[key][1][place]

    def mean(
        self, stage: int, rows: slice, in_strength: str | None, in_shape: str | None
    ) -> Scalars:
        """The term's mean over a stage, with the strength or the shape differentiated with respect
        to a constant, if one is named."""
        amounts, firsts = self._amount(in_strength), self._pieces[1]
        total: Scalars = 0.0
        for piece in range(firsts[stage - 1], firsts[stage]):
            if amounts[piece]:
                total = total + amounts[piece] * self._shape(piece, rows, in_shape)
        return total

    def _strength(self, t: Array, name: str | None) -> Array:
        values: dict[str, Scalars] = {**self._setting.constants, "t": lying("t", t, self._space)}
        return np.resize(_evaluated(self.factors[0], name, values), len(t))

    def at(self, t: float, rows: slice, in_strength: str | None, in_shape: str | None) -> Array:
        schedule = self._setting.schedule
        if (stage := schedule.stage_at.get(t)) is None:  # some integrators ask within a step
            time = np.array([t])
            return self._strength(time, in_strength) * self._projected(time, rows, in_shape)[0]
        if in_strength not in self._strengths:
            self._strengths[in_strength] = self._strength(schedule.t, in_strength)
        return self._strengths[in_strength][stage] * self._shape(stage, rows, in_shape)
