"""One experiment's coefficients on the grid, for given values of the unknowns."""

from collections.abc import Mapping
from copy import copy
from functools import cached_property
from math import isfinite

import numpy as np

from parcpm._case.setup import Experiment, Field, Material
from parcpm._parallel.collectives import cuts
from parcpm._solve.checks import checked, checked_slope
from parcpm._solve.loads import Load, Setting
from parcpm._solve.schedule import Schedule
from parcpm._spectral.operator import Closure, Terms, tensor
from parcpm._types import Array, Scalars

_MOST_TABULATED = 100_000
"""The number of stages below which a field of t alone is evaluated for all of them at once."""
_MOST_KEPT = 1 << 20
"""The most values of the tensor, over all stages, that are cached for later sweeps."""


class Model:
    """C u_t = M(t) u + b(t) + the loads. b holds what comes through h and the Dirichlet sides.

    `blends` maps some quantities to versions with smoothed edges. The loads use the quadrature
    cells of the model `pattern`, if one is given.
    """

    def __init__(
        self,
        closure: Closure,
        material: Material,
        experiment: Experiment,
        constants: Mapping[str, float],
        schedule: Schedule,
        blends: Mapping[Field, Field] | None = None,
        pattern: "Model | None" = None,
    ) -> None:
        self.grid, self.schedule, self.blends = closure.grid, schedule, blends or {}
        self.material, self.experiment, self.constants = material, experiment, constants
        self._cover(closure)
        self._setting: Setting = Setting(self.grid, schedule, constants)
        given = {n: side.value for n, side in enumerate(experiment.sides) if side.kind == "flux"}
        given[-1] = experiment.source
        self.in_loads = frozenset[str]().union(*(field.names for field in given.values()))
        like = (pattern or self)._setting
        loads = {side: Load(field, side, self._setting, like) for side, field in given.items()}
        self._loads = {side: load for side, load in loads.items() if load}
        self.exchanges = {-1: (experiment.loss_h, experiment.loss_value)} | {
            n: (side.h, side.value)
            for n, side in enumerate(experiment.sides)
            if side.kind == "robin"
        }
        """h and the outside temperature, on the faces (-1) and on each Robin side."""
        self._steady_h = experiment.steady_h
        self.steady = self._steady_h and material.steady
        """Whether M is the same at all times."""
        in_b = [field for pair in self.exchanges.values() for field in pair]
        in_b += [side.value for side in experiment.sides if side.kind == "dirichlet"]
        self.steady_forcing = not any("t" in field.names for field in in_b)

    def _cover(self, closure: Closure) -> None:
        self.closure = closure
        x, y = self.grid.x.inside[None, :], self.grid.y.inside[:, None]
        mine = y[closure.broken_rows]
        places = [(x[:, :1], mine), (x[:, -1:], mine), (x, y[:1]), (x, y[-1:]), (x, mine)]
        self._values: list[dict[str, Scalars]] = [
            {**self.constants, "x": x, "y": y} for x, y in places
        ]
        spans = self.grid.x.spans, self.grid.y.spans[:, closure.broken_rows]
        self._values[-1] |= dict(zip(("x span", "y span"), spans, strict=True))
        self._fixed: dict[tuple[Field, int, float | None], Scalars] = {}
        self._in_time: dict[Field, dict[float, float]] = {}
        self._terms: dict[float, Terms] = {}
        self._parts: dict[tuple[int, int], Model] = {}
        self._h: tuple[Scalars, tuple[Scalars, ...]] | None = None
        vars(self).pop("capacity", None)

    def on_rows(self, rows: slice) -> "Model":
        """The same model, evaluated on some grid rows only."""
        if rows == self.closure.rows:
            return self
        if (key := (rows.start, rows.stop)) not in self._parts:
            self._parts[key] = part = copy(self)
            part.pin = self.pin
            part._cover(self.closure.on_rows(rows))
        return self._parts[key]

    def but_with(self, material: Material, constants: Mapping[str, float]) -> "Model":
        """The model with another material and constants, without moving its nodes or steps."""
        other = Model(self.closure, material, self.experiment, constants, self.schedule)
        for side, load in self._loads.items():
            if all(constants.get(name) == self.constants.get(name) for name in load.names):
                other._loads[side] = load
        return other

    def _values_at(self, t: float, side: int) -> dict[str, Scalars]:
        values = self._values[side]
        values["t"] = self.schedule.just_before.get(t, t)
        return values

    def sample(self, field: Field, t: float, side: int = -1, least: float | None = None) -> Scalars:
        """A quantity's values at time t on the broken nodes of the plate (-1) or of one side, as a
        number or an array that broadcasts."""
        key = field, side, least
        if key in self._fixed:
            return self._fixed[key]
        if (known := self._at_stages(field).get(t)) is not None and (
            least is None or known >= least
        ):
            return known
        value = checked(self.blends.get(field, field), self._values_at(t, side), least)
        if side >= 0 and isinstance(value, np.ndarray):
            value = value.ravel()
        if "t" not in field.names:
            self._fixed[key] = value
        return value

    def _at_stages(self, field: Field) -> dict[float, float]:
        """The finite values of a field of t alone, from one evaluation; empty for other fields."""
        if field not in self._in_time:
            schedule, table = self.schedule, {}
            plain = not (field.opaque or field in self.blends or field.names & {"x", "y"})
            if plain and "t" in field.names and schedule.stages < _MOST_TABULATED:
                times = schedule.t.tolist()
                taken = np.reshape([schedule.just_before.get(t, t) for t in times], (-1, 1, 1))
                values = np.broadcast_to(field({**self.constants, "t": taken}), taken.shape)
                pairs = zip(times, values.ravel().tolist(), strict=True)
                table = {t: value for t, value in pairs if isfinite(value)}
            self._in_time[field] = table
        return self._in_time[field]

    def positive(self, field: Field, t: float) -> Scalars:
        return self.sample(field, t, least=1e-100)

    def slope(self, field: Field, name: str, t: float, side: int = -1) -> Scalars:
        """The derivative of `sample` with respect to a constant."""
        if name not in field.names:
            return 0.0
        value = checked_slope(self.blends.get(field, field), name, self._values_at(t, side))
        return np.ravel(value) if side >= 0 else value

    def whole(self, value: Scalars) -> Array:
        """A broken field as a whole one."""
        out = np.empty(self.closure.shape)
        out[:] = self.closure.join(value)
        return out

    @cached_property
    def capacity(self) -> Array:
        return self.closure.unpin(self.whole(self.positive(self.material.capacity, 0.0)))

    @cached_property
    def pin(self) -> float:
        k = np.mean(self.positive(self.material.k11, 0.0))
        return float(k) * (self.closure.x.penalty_at(0) ** 2 + self.closure.y.penalty_at(0) ** 2)

    def axes(self, t: float) -> tuple[Scalars, Scalars, Scalars]:
        """k11, k22 and theta."""
        material = self.material
        k11, k22 = self.positive(material.k11, t), self.positive(material.k22, t)
        return k11, k22, self.sample(material.theta, t)

    def terms(self, t: float) -> Terms:
        """The coefficients of M at time t: the same object for as long as M is the same."""
        key, closure = 0.0 if self.steady else t, self.closure
        if key not in self._terms:
            if self._h is None or not self._steady_h:
                h = list[Scalars]([0.0] * 5)
                for side, (field, _) in self.exchanges.items():
                    h[side] = closure.join(self.sample(field, t, side, 0.0), side)
                self._h = h[-1], tuple(h[:4])
            k = tensor(*self.axes(t), closure.broken_shape)
            if k.size * self.schedule.stages > _MOST_KEPT:
                self._terms.clear()
            self._terms[key] = Terms(k, *self._h, self.pin)
        return self._terms[key]

    def add_heat(self, side: int, heat: Scalars, out: Array) -> None:
        """Add a whole field of heat on the plate (-1), or a flux through a side."""
        if side < 0:
            out += heat
        else:
            self.closure.add_inflow(side, heat, out)

    def forcing(self, t: float) -> Array:
        """b(t)."""
        b = np.zeros(self.closure.shape)
        for side, (h, value) in self.exchanges.items():
            heat = self.sample(h, t, side, 0.0) * self.sample(value, t, side)
            if isinstance(heat, np.ndarray) or heat:
                self.add_heat(side, self.closure.join(heat, side), b)
        return self.impose(b, t, self.pin)

    def load(self, stage: int, name: str | None = None) -> Array:
        """The loads' mean over a stage, or its derivative with respect to a constant."""
        out = np.zeros(self.closure.shape)
        for side, load in self._loads.items():
            heat = load.mean(stage, self.closure.rows, name)
            if isinstance(heat, np.ndarray):
                self.add_heat(side, heat if side < 0 else heat.ravel(), out)
        return self.closure.unpin(out)

    @cached_property
    def load_changes(self) -> Array:
        """For each stage, whether its load may differ from that of the stage before."""
        changes = np.zeros(self.schedule.stages + 1, bool)
        for load in self._loads.values():
            changes |= load.changes()
        return changes

    def initial(self) -> Array:
        """The initial temperature. On a break it is the mean that keeps the heat of both sides."""
        start, capacity = self.sample(self.experiment.initial, 0.0), self.material.capacity
        if self.grid.has_breaks and np.ndim(start):
            weights = self.positive(capacity, 0.0)
            return self.impose(self.whole(weights * start) / self.whole(weights), 0.0)
        return self.impose(self.whole(start), 0.0)

    def initial_slope(self, name: str) -> Array:
        """The derivative of `initial` with respect to a constant."""
        initial, capacity = self.experiment.initial, self.material.capacity
        start, weights = self.sample(initial, 0.0), self.positive(capacity, 0.0)
        mean = self.grid.split(self.whole(weights * start) / self.whole(weights))
        heat = weights * self.slope(initial, name, 0.0)
        if self.grid.has_breaks and np.ndim(start):
            heat = heat + self.slope(capacity, name, 0.0) * (start - mean)
        return self.impose(self.whole(heat) / self.whole(weights), 0.0, name=name)

    def impose(self, field: Array, t: float, factor: float = 1.0, name: str | None = None) -> Array:
        """Give the Dirichlet nodes their values times a factor, or the derivatives of those with
        respect to a constant. Where two such sides meet, bottom and top win."""
        for side, edge in self.closure.edges.items():
            if self.closure.dirichlet[side]:
                given = self.experiment.sides[side].value
                value = self.slope(given, name, t, side) if name else self.sample(given, t, side)
                field[edge] = factor * self.closure.join(value, side)
        return field

    @cached_property
    def typical_time(self) -> float:
        """The time, among a few, at which the principal axes lie most askew to the grid's."""

        def skew(t: float) -> float:
            kxx, kxy, _, kyy = self.terms(t).tensor
            return float((kxy * kxy / (kxx * kyy)).mean())

        return max(self._some_times(1 if self.steady else 4), key=skew)

    @cached_property
    def contrast(self) -> float:
        """The largest conductivity over the smallest, times the same ratio of the capacity."""
        k11, k22, _ = self.axes(self.typical_time)
        capacity = self.positive(self.material.capacity, 0.0)
        ratio = max(np.max(k11), np.max(k22)) / min(np.min(k11), np.min(k22))
        return float(ratio * np.max(capacity) / np.min(capacity))

    def validate(self) -> None:
        """Refuse at once what would otherwise fail late in the run."""
        _ = self.capacity, self.initial()
        for t in [0.0, *self._some_times(6)]:
            self.terms(t)
            self.forcing(t)
            for side in self._loads:
                given = self.experiment.source if side < 0 else self.experiment.sides[side].value
                self.sample(given, t, side)

    def _some_times(self, count: int) -> list[float]:
        return self.schedule.t[np.unique(cuts(self.schedule.stages, count)[1:])].tolist()
