"""The fields that are not formulas: numbers, functions, and values to interpolate."""

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from parcpm._case.field import TEMPERATURE, VARIABLES, Factors, Field, written
from parcpm._errors import InputError
from parcpm._readers.messages import suggestion
from parcpm._space.chebyshev import Chebyshev
from parcpm._space.grid import ALL, Axis
from parcpm._space.panels import across_jumps
from parcpm._space.tensor import COORDINATES, DEPTH, along_each
from parcpm._types import Array, Scalars

Weights = Callable[[Array, Array], Array]
"""A function of nodes and points that gives the interpolation matrix [point, node]."""
SHARP_TURN = 0.05
"""How far the next row of a table must leave the line of the last two, relative to the table's
range, for the row between them to count as a switch or an edge."""
_STEP = 1e-6
"""A constant's relative change in the derivative of a Python function."""
_LOGGED, _OVER_JITTER = 20, 30.0
"""In a table of more rows than the first, a turn that is small beside the values must also be so
many times the mean turn."""


class _Constant(Field):
    def __init__(self, value: float, label: str) -> None:
        self.label, self.names, self._value = label, frozenset(), float(value)

    def __call__(self, values: Mapping[str, Scalars]) -> Scalars:
        return self._value

    def terms(self) -> Factors:
        return [(self, None)] if self._value else []


def constant(value: float, label: str) -> Field:
    return _Constant(value, label)


class Function(Field):
    """A Python callable. Its parameters say what it depends on: the `variables`, but T only
    if it has no default of its own, and likewise the `constants`."""

    opaque = True

    def __init__(
        self,
        function: Callable[..., Any],
        label: str,
        constants: Collection[str],
        variables: Collection[str],
    ) -> None:
        try:
            parameters = inspect.signature(function).parameters.values()
        except (TypeError, ValueError):
            raise InputError(
                f"{label}: the function's parameters have no names; wrap it, as in lambda x: f(x)"
            ) from None
        self._positional: list[str] = []
        self._keywords: dict[str, str] = {}
        meanings = {written(v): v for v in variables} | {name: name for name in constants}
        for parameter in parameters:
            needed = (
                parameter.default is parameter.empty and parameter.kind != parameter.VAR_KEYWORD
            )
            name = meanings.get(parameter.name)
            if name and (needed or name in VARIABLES):
                if parameter.kind is parameter.POSITIONAL_ONLY:
                    self._positional.append(name)
                else:
                    self._keywords[parameter.name] = name
            elif needed:
                raise InputError(
                    f"{label}: the function's parameter {parameter.name!r} is not "
                    f"{', '.join(map(written, variables))} or a constant; "
                    f"{suggestion(parameter.name, meanings)}"
                )
        self.label, self._function = label, function
        self.names = frozenset([*self._positional, *self._keywords.values()])

    def __call__(self, values: Mapping[str, Scalars]) -> Scalars:
        if "t" in self.names and np.ndim(values["t"]):
            times, u = np.ravel(values["t"]).tolist(), values.get(TEMPERATURE, 0.0)
            by_time = np.broadcast_arrays(u, values["t"])[0] if np.ndim(u) else [u] * len(times)
            pairs = zip(times, by_time, strict=True)
            answers = (self({**values, "t": t, TEMPERATURE: own}) for t, own in pairs)
            return np.stack(np.broadcast_arrays(*answers, np.zeros(np.shape(values["t"])[1:]))[:-1])
        arrays = {"x", "y"} | (self.names & {DEPTH, TEMPERATURE})
        axes = max(np.ndim(values.get(name, 0)) for name in arrays)
        # As in a formula, a division by a constant of 0 then gives no exception.
        values = {
            **values,
            **{n: np.asarray(values[n], float)[()] for n in self.names.difference(VARIABLES)},
            **{name: np.atleast_2d(values.get(name, 0.0)) for name in "xy"},
        }
        arguments = [values[name] for name in self._positional]
        shape = np.broadcast_shapes(*(np.shape(values[name]) for name in arrays))
        keywords = {key: values[name] for key, name in self._keywords.items()}
        try:
            with np.errstate(all="ignore"):
                result = self._function(*arguments, **keywords)
            answer = np.asarray(result).astype(float, casting="same_kind", copy=False)
            np.broadcast_to(answer, shape)
        except Exception as error:
            raise InputError(
                f"{self.label}: the function failed ({type(error).__name__}: {error}); it must "
                "take x as a row and y as a column, and return real numbers that broadcast to both"
            ) from error
        answer = answer.reshape(answer.shape[max(0, answer.ndim - axes) :])
        return answer if answer.ndim else float(answer)

    def derivative(self, name: str, values: Mapping[str, Scalars]) -> Scalars:
        """By a central difference. A size or a jump that moves is left to `anchors.movers`."""
        if name not in self.names:
            return 0.0
        step = _STEP * (float(np.abs(values[name]).max(initial=0)) or 1.0)
        above, below = (self({**values, name: values[name] + each}) for each in (step, -step))
        return (above - below) / (2 * step)


def polynomial_weights(nodes: Array, points: Array) -> Array:
    """The polynomial through Chebyshev nodes, level beyond the outermost."""
    axis = Chebyshev(nodes.size - 1, float(nodes[-1] - nodes[0]))
    return axis.interpolation(np.clip(points - nodes[0], 0, axis.length))


def linear_weights(nodes: Array, points: Array) -> Array:
    """Straight lines between rising nodes, level beyond the outermost."""
    position = np.interp(points, nodes, np.arange(nodes.size))
    return np.maximum(1 - np.abs(position[:, None] - np.arange(nodes.size)), 0)


class Gridded(Field):
    """Values [y, x] on a tensor grid."""

    def __init__(self, x: Array, y: Array, values: Array, weights: Weights, label: str) -> None:
        self._space = COORDINATES[: max(2, values.ndim)]
        self.label, self.names = label, frozenset(self._space)
        self._x, self._y, self._values, self._weights = x, y, values, weights
        self._latest: tuple[list[bytes], Array] | None = None

    def __call__(self, values: Mapping[str, Scalars]) -> Scalars:
        lines = [np.asarray(values.get(name, 0), dtype=float).ravel() for name in self._space]
        key = [line.tobytes() for line in lines]
        if self._latest is None or self._latest[0] != key:
            self._latest = key, self._interpolate(lines)
        return self._latest[1][ALL if "y" in values else 0].copy()

    def _interpolate(self, lines: Sequence[Array]) -> Array:
        x, y = lines
        return self._weights(self._y, y) @ self._values @ self._weights(self._x, x).T

    def knots(self, variable: str) -> tuple[Array, Array]:
        if (
            variable not in self.names
            or self._weights is not linear_weights
            or self._values.ndim == 1
        ):
            return super().knots(variable)
        nodes = self._x if variable == "x" else self._y
        return nodes, np.zeros(len(nodes), bool)


class PositiveGridded(Gridded):
    """Positive values on Chebyshev nodes. If their polynomial dips to 0, their log's is used."""

    def _interpolate(self, lines: Sequence[Array]) -> Array:
        (x, y), plain = lines, super()._interpolate(lines)
        if (plain > 0).all() or (self._values <= 0).any():
            return plain
        along_x, along_y = self._weights(self._x, x), self._weights(self._y, y)
        return np.exp(along_y @ np.log(self._values) @ along_x.T)


def on_grid(x: Array, y: Array, values: Array, label: str, positive: bool, inner: float) -> Field:
    """A polynomial through values on Chebyshev nodes, and bilinear pieces on any other grid. The
    body's x starts at `inner`."""
    for nodes, start in ((x, inner), (y, 0.0)):
        if nodes.size < 2 or not np.allclose(
            nodes, Axis((start, nodes[-1]), (nodes.size - 1,)).nodes, 0, 1e-9 * abs(nodes[-1])
        ):
            return Gridded(x, y, values, linear_weights, label)
    return (PositiveGridded if positive else Gridded)(x, y, values, polynomial_weights, label)


class Panelled(Gridded):
    """A polynomial on each panel. If it `jumps`, a break's node belongs to the later panel only."""

    def __init__(self, axes: list[Axis], values: Array, label: str, jumps: bool) -> None:
        super().__init__(axes[0].nodes, axes[-1].nodes, values, polynomial_weights, label)
        self._axes = dict(zip(COORDINATES, axes, strict=False))
        self._along = across_jumps if jumps else Axis.interpolation

    def _interpolate(self, lines: Sequence[Array]) -> Array:
        pairs = zip(self._axes.values(), lines, strict=False)
        matrices = [self._along(axis, np.clip(points, *axis.range)) for axis, points in pairs]
        return np.broadcast_to(along_each(matrices, self._values), [*map(len, lines)][::-1])

    def knots(self, variable: str) -> tuple[Array, Array]:
        ends = np.array(self._axes[variable].ends[1:-1] if variable in self._axes else ())
        return ends, np.ones(len(ends), bool)


class Scattered(Gridded):
    """Values at points anywhere: planes between them, and the nearest outside their hull."""

    def __init__(self, x: Array, y: Array, values: Array, label: str) -> None:
        from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator

        super().__init__(x, y, values, linear_weights, label)
        self._inside = LinearNDInterpolator((x, y), values)
        self._outside = NearestNDInterpolator((x, y), values)

    def _interpolate(self, lines: Sequence[Array]) -> Array:
        points = tuple(np.meshgrid(*lines))
        inside = self._inside(points)
        return np.where(np.isnan(inside), self._outside(points), inside)


class Curve(Field):
    """Straight lines between values along one variable, and level beyond their ends. If they have
    noise, the `log` names a change of them all."""

    def __init__(
        self, variable: str, nodes: Array, values: Array, label: str, log: str | None = None
    ) -> None:
        self.label, self.names = label, frozenset(filter(None, [variable, log]))
        self._variable, self._log = variable, log
        self._nodes, self._values = np.ascontiguousarray(nodes), np.ascontiguousarray(values)

    def __call__(self, values: Mapping[str, Scalars]) -> Scalars:
        return np.interp(values.get(self._variable, 0.0), self._nodes, self._values)

    def derivative(self, name: str, values: Mapping[str, Scalars]) -> Scalars:
        if name != self._variable:
            return float(name == self._log)
        return self._slopes[np.searchsorted(self._nodes, values[name], "right")]

    @cached_property
    def _slopes(self) -> Array:
        return np.r_[0, np.diff(self._values) / np.diff(self._nodes), 0]

    def knots(self, variable: str) -> tuple[Array, Array]:
        if variable != self._variable:
            return super().knots(variable)
        return self._nodes, self._sharp

    @cached_property
    def _sharp(self) -> Array:
        values, widths = self._values, np.maximum(np.diff(self._nodes), 1e-14 * np.ptp(self._nodes))
        turns = np.abs(np.diff(np.diff(values) / widths)) * np.minimum(widths[1:], widths[:-1])
        least = SHARP_TURN * np.ptp(values)
        if len(turns) > _LOGGED:  # the range of a steady signal is that of its jitter
            least = max(least, min(_OVER_JITTER * turns.mean(), SHARP_TURN * np.abs(values).max()))
        return np.r_[False, turns > least, False]
