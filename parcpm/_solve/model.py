"""One experiment's coefficients on the grid, for given values of the unknowns."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from parcpm._case.setup import Experiment, Field, Material
from parcpm._errors import InputError
from parcpm._parallel.ranks import cuts
from parcpm._solve.schedule import Schedule
from parcpm._spectral.operator import Closure, Terms, tensor
from parcpm._types import Array, Scalars


class Inadmissible(InputError):
    """A coefficient is not finite, or has the wrong sign."""


class Model:
    """C u_t = M(t) u + b(t)."""

    def __init__(
        self,
        closure: Closure,
        material: Material,
        experiment: Experiment,
        constants: Mapping[str, float],
        schedule: Schedule,
    ) -> None:
        self.closure, self.grid, self.schedule = closure, closure.grid, schedule
        self.material, self.experiment, self._constants = material, experiment, constants
        x, y = self.grid.x.nodes[None, :], self.grid.y.nodes[:, None]
        mine = y[closure.rows]
        places = [(x[:, :1], mine), (x[:, -1:], mine), (x, y[:1]), (x, y[-1:]), (x, mine)]
        self._values: list[dict[str, Scalars]] = [{**constants, "x": x, "y": y} for x, y in places]
        self._fixed: dict[tuple[int, int, float | None], Scalars] = {}
        self._latest: tuple[float, Terms] | None = None
        in_matrix = [material.k11, material.k22, material.theta, experiment.loss_h]
        in_matrix += [side.h for side in experiment.sides]
        self.steady = not any("t" in field.names for field in in_matrix)
        """Whether M is the same at all times."""

    def on_rows(self, rows: slice) -> "Model":
        """The same model, evaluated on some grid rows only."""
        if rows == self.closure.rows:
            return self
        closure = self.closure.on_rows(rows)
        part = Model(closure, self.material, self.experiment, self._constants, self.schedule)
        part.pin = self.pin
        return part

    def sample(self, field: Field, t: float, side: int = -1, least: float | None = None) -> Scalars:
        """A field on the plate, or along one side; a number or an array that broadcasts."""
        key = id(field), side, least
        if key in self._fixed:
            return self._fixed[key]
        values = self._values[side]
        values["t"] = t
        value = field(values)
        low = high = value
        if isinstance(value, np.ndarray):
            low, high = (value.min(), value.max()) if value.size else (1.0, 1.0)
        if not (-np.inf < low <= high < np.inf and (least is None or low >= least)):
            raise self._refusal(field, values, value, least)
        if side >= 0 and isinstance(value, np.ndarray):
            value = value.ravel()
        if "t" not in field.names:
            self._fixed[key] = value
        return value

    def positive(self, field: Field, t: float) -> Scalars:
        return self.sample(field, t, least=1e-100)

    def slope(self, field: Field, name: str, t: float, side: int = -1) -> Scalars:
        """The derivative of `sample` with respect to a constant."""
        if name not in field.names:
            return 0.0
        values = self._values[side]
        values["t"] = t
        value = field.derivative(name, values)
        if not np.isfinite(value).all():
            raise Inadmissible(
                f"{field.label}: has no finite derivative with respect to {name} at "
                f"{name} = {values[name]:g}, t = {t:g}. Change the first guess, or set bounds"
            )
        return np.ravel(value) if side >= 0 else value

    def _refusal(
        self, field: Field, values: Mapping[str, Scalars], value: Scalars, least: float | None
    ) -> Inadmissible:
        value, x, y = np.broadcast_arrays(value, values["x"], values["y"])
        finite = np.isfinite(value)
        at = np.unravel_index(value.argmin() if finite.all() else finite.argmin(), value.shape)
        place = {"x": x[at], "y": y[at], "t": values["t"]}
        where = ", ".join(f"{name} = {place[name]:.6g}" for name in place if name in field.names)
        need = (
            "finite" if least is None or not finite.all() else "positive" if least else "0 or more"
        )
        return Inadmissible(
            f"{field.label}: is {value[at]:.6g}{' at ' + where if where else ''}. "
            f"It must be {need} on the whole plate and at all times"
        )

    def whole(self, value: Scalars) -> Array:
        out = np.empty(self.closure.shape)
        out[:] = value
        return out

    @cached_property
    def capacity(self) -> Array:
        return self.closure.unpin(self.whole(self.positive(self.material.capacity, 0.0)))

    @cached_property
    def pin(self) -> float:
        k = np.mean(self.positive(self.material.k11, 0.0))
        return float(k) * (self.closure.x.end_weight**2 + self.closure.y.end_weight**2)

    def axes(self, t: float) -> tuple[Scalars, Scalars, Scalars]:
        """k11, k22 and theta."""
        material = self.material
        k11, k22 = self.positive(material.k11, t), self.positive(material.k22, t)
        return k11, k22, self.sample(material.theta, t)

    def terms(self, t: float) -> Terms:
        """The same object for as long as M is the same."""
        if self._latest is None or not (self.steady or self._latest[0] == t):
            sides = self.experiment.sides
            h = tuple(self.sample(side.h, t, number, 0.0) for number, side in enumerate(sides))
            loss = self.sample(self.experiment.loss_h, t, least=0.0)
            self._latest = t, Terms(tensor(*self.axes(t), self.closure.shape), loss, h, self.pin)
        return self._latest[1]

    def forcing(self, t: float) -> Array:
        """b(t)."""
        experiment, terms = self.experiment, self.terms(t)
        b = self.whole(self.sample(experiment.source, t))
        b += terms.loss * self.sample(experiment.loss_value, t)
        values = [self.sample(side.value, t, n) for n, side in enumerate(experiment.sides)]
        for side in self.closure.open_sides:
            robin = experiment.sides[side].kind == "robin"
            self.closure.add_inflow(
                side, terms.h[side] * values[side] if robin else values[side], b
            )
        return self.impose(b, values, self.pin)

    def initial(self) -> Array:
        experiment = self.experiment
        values = [self.sample(side.value, 0.0, n) for n, side in enumerate(experiment.sides)]
        return self.impose(self.whole(self.sample(experiment.initial, 0.0)), values)

    def impose(self, field: Array, values: list[Scalars], factor: float = 1.0) -> Array:
        """Overwrite the Dirichlet nodes. Where two such sides meet, bottom and top win."""
        for side, edge in self.closure.edges.items():
            if self.closure.dirichlet[side]:
                field[edge] = factor * values[side]
        return field

    @cached_property
    def typical_time(self) -> float:
        """Of a few times, the one at which the axes lie most askew to the grid's."""

        def skew(t: float) -> float:
            kxx, kxy, _, kyy = self.terms(t).tensor
            return float((kxy * kxy / (kxx * kyy)).mean())

        return max(self._some_times(1 if self.steady else 4), key=skew)

    def validate(self) -> None:
        """Refuse at once what would otherwise fail late in the run."""
        _ = self.capacity, self.initial()
        for t in [0.0, *self._some_times(6)]:
            self.forcing(t)

    def _some_times(self, count: int) -> list[float]:
        return self.schedule.t[np.unique(cuts(self.schedule.stages, count)[1:])].tolist()
