"""The fields that are not formulas: numbers, functions, and values to interpolate."""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from parcpm._case.setup import Field
from parcpm._errors import InputError
from parcpm._readers.messages import suggestion
from parcpm._spectral.grid import Axis
from parcpm._types import Array, Scalars

Weights = Callable[[Array, Array], Array]
"""From nodes and points to the matrix [point, node] that interpolates between them."""


class _Constant(Field):
    def __init__(self, value: float, label: str) -> None:
        self.label, self.names, self._value = label, frozenset(), float(value)

    def __call__(self, values: Mapping[str, Scalars]) -> Scalars:
        return self._value


def constant(value: float, label: str) -> Field:
    return _Constant(value, label)


class Function(Field):
    """A Python callable. Its parameters say what it depends on."""

    def __init__(self, function: Callable[..., Any], label: str, known: Collection[str]) -> None:
        try:
            parameters = inspect.signature(function).parameters.values()
        except (TypeError, ValueError):
            raise InputError(
                f"{label}: the function's parameters have no names; wrap it, as in lambda x: f(x)"
            ) from None
        self._positional: list[str] = []
        self._keywords: list[str] = []
        for parameter in parameters:
            if parameter.name in known:
                positional = parameter.kind is parameter.POSITIONAL_ONLY
                (self._positional if positional else self._keywords).append(parameter.name)
            elif parameter.default is parameter.empty and parameter.kind != parameter.VAR_KEYWORD:
                raise InputError(
                    f"{label}: the function's parameter {parameter.name!r} is not t, x or y; "
                    f"{suggestion(parameter.name, known)}"
                )
        self.label, self._function = label, function
        self.names = frozenset(self._positional + self._keywords)

    def __call__(self, values: Mapping[str, Scalars]) -> Scalars:
        arguments = [values[name] for name in self._positional]
        shape = np.broadcast_shapes(*(np.shape(values.get(name, 0)) for name in "xy"))
        try:
            with np.errstate(all="ignore"):
                result = self._function(*arguments, **{key: values[key] for key in self._keywords})
            answer = np.asarray(result).astype(float, casting="same_kind", copy=False)
            np.broadcast_to(answer, shape or (1, 1))
        except Exception as error:
            raise InputError(
                f"{self.label}: the function failed ({type(error).__name__}: {error}); it must "
                "take x as a row and y as a column, and return real numbers that broadcast to both"
            ) from error
        return answer if answer.ndim else float(answer)


def polynomial_weights(nodes: Array, points: Array) -> Array:
    """The polynomial through Chebyshev nodes, level beyond the outermost."""
    axis = Axis(nodes.size - 1, float(nodes[-1] - nodes[0]))
    return axis.interpolation(np.clip(points - nodes[0], 0, axis.length))


def linear_weights(nodes: Array, points: Array) -> Array:
    """Straight lines between rising nodes, level beyond the outermost."""
    position = np.interp(points, nodes, np.arange(nodes.size))
    return np.maximum(1 - np.abs(position[:, None] - np.arange(nodes.size)), 0)


class Gridded(Field):
    """Values [y, x] on a tensor grid."""

    def __init__(self, x: Array, y: Array, values: Array, weights: Weights, label: str) -> None:
        self.label, self.names = label, frozenset("xy")
        self._x, self._y, self._values, self._weights = x, y, values, weights
        self._latest: tuple[tuple[bytes, bytes], Array] | None = None

    def __call__(self, values: Mapping[str, Scalars]) -> Scalars:
        x, y = (np.asarray(values[name], dtype=float).ravel() for name in "xy")
        key = (x.tobytes(), y.tobytes())
        if self._latest is None or self._latest[0] != key:
            self._latest = key, self._interpolate(x, y)
        return self._latest[1].copy()

    def _interpolate(self, x: Array, y: Array) -> Array:
        return self._weights(self._y, y) @ self._values @ self._weights(self._x, x).T


class PositiveGridded(Gridded):
    """Positive values on Chebyshev nodes. If their polynomial dips to 0, their log's is used."""

    def _interpolate(self, x: Array, y: Array) -> Array:
        plain = super()._interpolate(x, y)
        if (plain > 0).all() or (self._values <= 0).any():
            return plain
        along_x, along_y = self._weights(self._x, x), self._weights(self._y, y)
        return np.exp(along_y @ np.log(self._values) @ along_x.T)


def on_grid(x: Array, y: Array, values: Array, label: str, positive: bool) -> Field:
    """A polynomial through values on Chebyshev nodes, and bilinear pieces on any other grid."""
    for nodes in (x, y):
        if nodes.size < 2 or not np.allclose(
            nodes, Axis(nodes.size - 1, nodes[-1]).nodes, rtol=0, atol=1e-9 * abs(nodes[-1])
        ):
            return Gridded(x, y, values, linear_weights, label)
    return (PositiveGridded if positive else Gridded)(x, y, values, polynomial_weights, label)


class Scattered(Gridded):
    """Values at points anywhere: planes between them, and the nearest outside their hull."""

    def __init__(self, x: Array, y: Array, values: Array, label: str) -> None:
        from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator

        super().__init__(x, y, values, linear_weights, label)
        self._inside = LinearNDInterpolator((x, y), values)
        self._outside = NearestNDInterpolator((x, y), values)

    def _interpolate(self, x: Array, y: Array) -> Array:
        points = tuple(np.meshgrid(x, y))
        inside = self._inside(points)
        return np.where(np.isnan(inside), self._outside(points), inside)


class Curve(Field):
    """Straight lines between values along one of t, x and y."""

    def __init__(self, variable: str, nodes: Array, values: Array, label: str) -> None:
        self.label, self.names = label, frozenset(variable)
        self._variable = variable
        self._nodes, self._values = np.ascontiguousarray(nodes), np.ascontiguousarray(values)

    def __call__(self, values: Mapping[str, Scalars]) -> Scalars:
        return np.interp(values[self._variable], self._nodes, self._values)


class Scaled(Field):
    """Tabulated values times a formula."""

    def __init__(self, table: Field, scale: Field) -> None:
        self.label, self.names = table.label, table.names | scale.names
        self._table, self._scale = table, scale

    def __call__(self, values: Mapping[str, Scalars]) -> Scalars:
        with np.errstate(all="ignore"):
            return self._table(values) * self._scale(values)

    def derivative(self, name: str, values: Mapping[str, Scalars]) -> Scalars:
        if name not in self.names:
            return 0.0
        with np.errstate(all="ignore"):
            return self._table(values) * self._scale.derivative(name, values)
