"""Where the equation's terms meet the grid: their quantities at the nodes, and their heat."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import isfinite

import numpy as np

from parcpm._case.setup import Field
from parcpm._heat.checks import checked, checked_slope
from parcpm._heat.loads import Load
from parcpm._heat.schedule import Schedule
from parcpm._space.operator import Closure
from parcpm._space.sides import SIDES, Place, Side
from parcpm._types import Array, Scalars


class Nodes:
    """Evaluates quantities on the broken nodes of a closure's rows, for given constants.

    A time is a number, or `Run.t` for several stages at once. A value is a number or an array that
    broadcasts. `blends` maps some quantities to versions with smoothed edges.
    """

    def __init__(
        self,
        closure: Closure,
        schedule: Schedule,
        constants: Mapping[str, float],
        blends: Mapping[Field, Field],
        loads: Mapping[Place, Load],
    ) -> None:
        self.closure, self.schedule, self.loads = closure, schedule, loads
        self._constants, self._blends, grid, rows = (
            constants,
            blends,
            closure.grid,
            closure.broken_rows,
        )
        whole = {"x": grid.x.inside[None, :], "y": grid.y.inside[:, None]}
        mine: dict[str, Scalars] = {**constants, **whole, "y": whole["y"][rows]}
        self._places: dict[Place, dict[str, Scalars]] = {
            side: mine | {side.variable: whole[side.variable][side.nodes]} for side in SIDES
        }
        self._places[None] = mine | {"x span": grid.x.spans, "y span": grid.y.spans[:, rows]}
        self._fixed: dict[tuple[Field, Place, float | str | None], Scalars] = {}
        self._in_time: dict[Field, dict[float, float]] = {}

    def _at(self, t: Scalars, place: Place) -> dict[str, Scalars]:
        values = self._places[place]
        values["t"] = t if isinstance(t, np.ndarray) else self.schedule.just_before.get(t, t)
        return values

    def value(
        self, field: Field, t: Scalars, place: Place = None, least: float | None = None
    ) -> Scalars:
        """A quantity's values, if they are finite and at least `least`."""
        if (key := (field, place, least)) in self._fixed:
            return self._fixed[key]
        known = None if isinstance(t, np.ndarray) else self._at_stages(field).get(t)
        if known is not None and (least is None or known >= least):
            return known
        value = checked(self._blends.get(field, field), self._at(t, place), least)
        if "t" not in field.names:
            self._fixed[key] = value
        return value

    def positive(self, field: Field, t: Scalars) -> Scalars:
        return self.value(field, t, least=1e-100)

    def slope(self, field: Field, name: str, t: Scalars, place: Place = None) -> Scalars:
        """The derivative of `value` with respect to an unknown's value at the same point."""
        if name not in field.names:
            return 0.0
        if (key := (field, place, name)) in self._fixed:
            return self._fixed[key]
        slope = checked_slope(self._blends.get(field, field), name, self._at(t, place))
        if "t" not in field.names:
            self._fixed[key] = slope
        return slope

    def _at_stages(self, field: Field) -> dict[float, float]:
        """The finite values of a field of t alone, from one evaluation; empty for other fields."""
        if field not in self._in_time:
            schedule, table = self.schedule, {}
            plain = not (field.opaque or field in self._blends or field.names & {"x", "y"})
            if plain and "t" in field.names:
                values = field({**self._constants, "t": schedule.taken})
                values = np.broadcast_to(values, schedule.taken.shape).ravel()
                pairs = zip(schedule.t.tolist(), values.tolist(), strict=True)
                table = {t: value for t, value in pairs if isfinite(value)}
            self._in_time[field] = table
        return self._in_time[field]

    def whole(self, value: Scalars) -> Array:
        """A broken field as a whole one."""
        out = np.empty(self.closure.shape)
        out[:] = self.closure.join(value)
        return out


@dataclass(frozen=True, eq=False)
class Run:
    """The temperatures u[stage, y, x] of some consecutive stages, on all grid rows."""

    nodes: Nodes
    stages: range
    u: Array

    @property
    def t(self) -> Array:
        """[stage, 1, 1]: the times at which the stages take their quantities."""
        return self.nodes.schedule.taken[self.stages.start : self.stages.stop]

    def at(self, place: Place) -> Array:
        """u on the broken nodes of the body or of a side, as far as they are among the `nodes`."""
        closure = self.nodes.closure
        broken = closure.grid.split(self.u)
        broken = broken if place is None else broken[place.nodes]
        return broken if place and place.variable == "y" else broken[:, closure.broken_rows]

    @cached_property
    def gradient(self) -> tuple[Array, Array]:
        return self.nodes.closure.grid.gradient(self.u, self.nodes.closure.broken_rows)

    @cached_property
    def rate(self) -> Array:
        """The mean of du/dt in each stage after the first, on the `nodes`' rows."""
        schedule, later = self.nodes.schedule, slice(self.stages.start + 1, self.stages.stop)
        lengths = np.where(schedule.damped[later], 1, 2) / schedule.shifts[later]
        return np.diff(self.u[:, self.nodes.closure.rows], axis=0) / lengths[:, None, None]


class Inflow:
    """Sums the heat that terms bring to the nodes, at one time or at so many `stages`."""

    def __init__(self, closure: Closure, *stages: int) -> None:
        self._closure, self._stages = closure, stages
        self._heat: Array | None = None
        self._held: dict[Side, Scalars] = {}
        self.flux: Array | None = None
        """[x or y, ..., broken node]: the vector field whose divergence is part of the sum."""

    def conduct(self, size: Array, direction: tuple[Scalars, Scalars]) -> None:
        """Add the divergence of a broken vector field."""
        if self.flux is None:
            self.flux = np.zeros((2, *self._stages, *self._closure.broken_shape))
        for total, component in zip(self.flux, direction, strict=True):
            total += size * component

    def add(self, place: Place, heat: Scalars) -> None:
        """Add a whole field of heat per volume, or per area of a side."""
        if not (isinstance(heat, np.ndarray) or heat):
            return
        if self._heat is None:
            self._heat = np.zeros((*self._stages, *self._closure.shape))
        if place is None:
            self._heat += heat
        else:
            self._closure.add_inflow(place, heat, self._heat)

    def hold(self, side: Side, value: Scalars) -> None:
        """Hold a side at a whole field of temperatures."""
        self._held[side] = value

    def total(self, pin: float) -> Array:
        """The sum, with `pin` times their temperatures on the sides that are held."""
        closure = self._closure
        total = np.zeros((*self._stages, *closure.shape)) if self._heat is None else self._heat
        closure.unpin(total)
        if self.flux is not None:
            total += closure.divergence(*self.flux)
        for side in closure.held if self._held else ():
            total[side.nodes] = pin * self._held.get(side, 0.0)
        return total
