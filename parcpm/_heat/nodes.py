"""Where the equation's terms meet the grid: their quantities at the nodes, and their heat."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import isfinite

import numpy as np

from parcpm._case.field import TEMPERATURE, Field
from parcpm._case.fields.edges import Region
from parcpm._heat.checks import Inadmissible, checked, checked_slope
from parcpm._heat.loads import Load
from parcpm._heat.schedule import Schedule
from parcpm._space.operator import Closure
from parcpm._space.ranges import Range
from parcpm._space.sides import Place, Side
from parcpm._space.tensor import COORDINATES, lying
from parcpm._types import Array, Scalars

_TINY = 1e-100


class Nodes:
    """Evaluates quantities on the broken nodes of a closure's rows, for given constants.

    A time is a number, or `Run.t` for several stages at once. A value is a number or an array that
    broadcasts. `blends` maps some quantities to versions with smoothed edges. Those that depend on
    the temperature take the one that `about` has given.
    """

    def __init__(
        self,
        closure: Closure,
        schedule: Schedule,
        constants: Mapping[str, float],
        blends: Mapping[Field, Field],
        loads: Mapping[tuple[Place, Field], Load],
    ) -> None:
        self.closure, self.schedule, self.loads = closure, schedule, loads
        self._constants, self._blends, grid = constants, blends, closure.grid
        cut, whole = grid.cut(closure.broken_rows), grid.lattice(a.inside for a in grid.axes)
        mine: dict[str, Scalars] = {**constants, **grid.lattice(a.inside[part] for a, part in cut)}
        self._places: dict[Place, dict[str, Scalars]] = {
            side: mine | {side.variable: whole[side.variable][side.nodes]} for side in grid.sides
        }
        spans = zip(grid.space, cut, strict=True)
        self._places[None] = mine | {f"{v} span": axis.spans[:, part] for v, (axis, part) in spans}
        self._fixed: dict[tuple[Field, Place, float | str | None], Scalars] = {}
        self._in_time: dict[Field, dict[float, float]] = {}
        self._regions: dict[Field, Region] = {}
        self.temperatures: dict[Place, Array] = {}
        self.strayed: set[Field] | None = None
        self._at_these: dict[tuple[Field, Place, float | str | None], Scalars] = {}

    def about(self, u: Array, strict: bool = False) -> "Nodes":
        """The same nodes at some temperatures: a broken field on all rows, or a block of them.

        After a jump those ripple beyond the true ones. So unless it is `strict`, a quantity that
        they take out of its range is only noted in `strayed`.
        """
        closure = self.closure
        mine, last = closure.grid.on_rows(u, closure.broken_rows), len(closure.shape) - 1
        on_sides: dict[Place, Array] = {
            s: (u if s.axis == last else mine)[s.nodes] for s in closure.grid.sides
        }
        other = self.taking({None: mine} | on_sides)
        other.strayed = None if strict else set()
        return other

    def taking(self, temperatures: dict[Place, Array]) -> "Nodes":
        other = object.__new__(Nodes)
        vars(other).update(vars(self), temperatures=temperatures, _at_these={})
        return other

    def _kept(self, field: Field) -> dict[tuple[Field, Place, float | str | None], Scalars]:
        return self._at_these if TEMPERATURE in field.names else self._fixed

    def variables(self, t: Scalars, place: Place) -> dict[str, Scalars]:
        values = self._places[place]
        values["t"] = t if isinstance(t, np.ndarray) else self.schedule.just_before.get(t, t)
        if self.temperatures:
            values[TEMPERATURE] = self.temperatures[place]
        return values

    def value(
        self, field: Field, t: Scalars, place: Place = None, least: float | None = None
    ) -> Scalars:
        """A quantity's values, if they are finite and at least `least`."""
        if (key := (field, place, least)) in (kept := self._kept(field)):
            return kept[key]
        known = None if isinstance(t, np.ndarray) else self._at_stages(field).get(t)
        if known is not None and (least is None or known >= least):
            return known
        blended, values = self._blends.get(field, field), self.variables(t, place)
        try:
            value = checked(blended, values, least)
        except Inadmissible:
            if self.strayed is None or TEMPERATURE not in field.names:
                raise
            value = checked(blended, values)
            self.strayed.add(field)
        if "t" not in field.names:
            kept[key] = value
        return value

    def positive(self, field: Field, t: Scalars) -> Scalars:
        """A quantity that must be positive; where it has strayed, its magnitude."""
        value = self.value(field, t, least=_TINY)
        return np.abs(value) + _TINY if self.strayed and field in self.strayed else value

    def positive_slope(self, field: Field, name: str, t: Scalars) -> Scalars:
        value, slope = self.value(field, t, least=_TINY), self.slope(field, name, t)
        return np.sign(value) * slope if self.strayed and field in self.strayed else slope

    def slope(self, field: Field, name: str, t: Scalars, place: Place = None) -> Scalars:
        """The derivative of `value` with respect to an unknown's value at the same point."""
        if name not in field.names:
            return 0.0
        if (key := (field, place, name)) in (kept := self._kept(field)):
            return kept[key]
        slope = checked_slope(self._blends.get(field, field), name, self.variables(t, place))
        if "t" not in field.names:
            kept[key] = slope
        return slope

    def _at_stages(self, field: Field) -> dict[float, float]:
        """The finite values of a field of t alone, from one evaluation; empty for other fields."""
        if field not in self._in_time:
            schedule, table = self.schedule, {}
            others = field.names & {*COORDINATES, TEMPERATURE}
            plain = not (field.opaque or field in self._blends or others)
            if plain and "t" in field.names:
                middles = schedule.middles[1:] if field.fitted else ()
                times = np.r_[schedule.taken, middles]
                values = np.broadcast_to(field({**self._constants, "t": times}), times.shape)
                pairs = zip(np.r_[schedule.t, middles].tolist(), values.tolist(), strict=True)
                table = {t: value for t, value in pairs if isfinite(value)}
            self._in_time[field] = table
        return self._in_time[field]

    def region(self, field: Field) -> Region:
        """The body, on which to examine a quantity that does not depend on the time."""
        if field not in self._regions:
            ranges = {"t": Range(0.0, 1.0), **self.closure.grid.ranges}
            self._regions[field] = Region.on(ranges, None, self._constants, field)
        return self._regions[field]

    def split(self, value: Scalars) -> Array:
        """A whole field as a broken one."""
        return self.closure.grid.split(
            np.array(value, ndmin=len(self.closure.shape)), self.closure.rows
        )

    def whole(self, value: Scalars) -> Array:
        """A broken field as a whole one."""
        out = np.empty(self.closure.shape)
        out[:] = self.closure.join(value)
        return out


def between(before: Array, after: Array, damped: Array) -> Array:
    """The middle of a Crank-Nicolson step, or the end of a damped one."""
    return after + (before - after) * (0.5 * ~damped)


@dataclass(frozen=True, eq=False)
class Run:
    """The temperatures u[stage] of some consecutive stages, on all grid rows."""

    nodes: Nodes
    stages: range
    u: Array

    def _by_stage(self, values: Array) -> Array:
        return lying(
            "t", values[self.stages.start : self.stages.stop], self.nodes.closure.grid.space
        )

    @cached_property
    def t(self) -> Array:
        """The times at which the stages take their quantities."""
        return self._by_stage(self.nodes.schedule.taken)

    @cached_property
    def middles(self) -> Array:
        """The middle of each stage after the first."""
        return self._by_stage(self.nodes.schedule.middles)[1:]

    def stacked(self, values: Iterable[Scalars]) -> Array:
        """Some stages' whole fields as one broken array."""
        fields = (np.array(each, ndmin=self.u.ndim - 1) for each in values)
        return self.nodes.split(np.stack(np.broadcast_arrays(*fields)))

    @cached_property
    def ends(self) -> Nodes:
        """The nodes at the stages' temperatures."""
        return self.nodes.about(self.nodes.closure.grid.split(self.u))

    @cached_property
    def midway(self) -> Nodes:
        """The nodes at the temperatures that the mean loads of the stages after the first take."""
        if not self.nodes.temperatures:
            return self.nodes
        damped = self._by_stage(self.nodes.schedule.damped)[1:]
        return self.nodes.about(
            self.nodes.closure.grid.split(between(self.u[:-1], self.u[1:], damped))
        )

    @cached_property
    def gradient(self) -> list[Array]:
        return self.nodes.closure.grid.gradient(self.u, self.nodes.closure.broken_rows)

    @property
    def durations(self) -> Array:
        """The length of each stage after the first."""
        return self._by_stage(self.nodes.schedule.durations)[1:]


class Inflow:
    """Sums the heat that terms bring to the nodes, in whole fields."""

    def __init__(self, closure: Closure) -> None:
        self._closure, self._shape = closure, closure.shape
        self._heat: Array | None = None
        self._held: dict[Side, Scalars] = {}

    def add(self, place: Place, heat: Scalars) -> None:
        """Add heat per volume, or per area of a side."""
        if not (isinstance(heat, np.ndarray) or heat):
            return
        if self._heat is None:
            self._heat = np.zeros(self._shape)
        if place is None:
            self._heat += heat
        else:
            self._closure.add_inflow(place, heat, self._heat)

    def hold(self, side: Side, value: Scalars) -> None:
        """Hold a side at some temperatures."""
        self._held[side] = value

    def heat(self, pin: float) -> Array:
        """The sum, with `pin` times their temperatures on the sides that are held."""
        heat = self._closure.unpin(np.zeros(self._shape) if self._heat is None else self._heat)
        for side in self._closure.held if self._held else ():
            heat[side.nodes] = pin * self._held.get(side, 0.0)
        return heat


class Change(Inflow):
    """Sums the derivatives of the terms' heat at so many stages. They are kept in broken fields, so
    that an unknown's modes can multiply them."""

    def __init__(self, closure: Closure, stages: int) -> None:
        super().__init__(closure)
        self._shape = stages, *closure.broken_shape
        self.flux: Array | None = None
        """[axis, stage, ...]: the vector field whose divergence is part of the sum."""

    def conduct(self, size: Scalars, direction: Sequence[Scalars]) -> None:
        """Add the divergence of a vector field, of which the body's axes count."""
        if self.flux is None:
            self.flux = np.zeros((len(self._shape) - 1, *self._shape))
        for total, component in zip(self.flux, direction, strict=False):
            if isinstance(component, np.ndarray) or component:
                total += size * component

    def total(self, pin: float) -> Array:
        """The sum as a whole field."""
        if self._heat is None and not self._held:
            heat = np.zeros((self._shape[0], *self._closure.shape))
        else:
            heat = np.asarray(self._closure.join(self.heat(pin)))
        return heat if self.flux is None else heat + self._closure.divergence(self.flux)
