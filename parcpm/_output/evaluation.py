"""A result's fields and temperatures between its nodes and its steps."""

from collections.abc import Callable, Mapping
from itertools import product
from typing import Any

import numpy as np

from parcpm._errors import InputError
from parcpm._output.contents import (
    FIELDS,
    Contents,
    FunctionValues,
    Temperatures,
    conductivity,
    nodes_of,
    unknown_fields,
)
from parcpm._space.grid import Axis
from parcpm._space.panels import across_jumps, axis_through
from parcpm._space.tensor import at_points, lines_of
from parcpm._types import Array

ROUGH = 1e-3
"""A field is rough if a panel's highest Chebyshev coefficients exceed this part of its values."""
_ROUNDING = 1e-9
"""How far outside its range a coordinate may lie, as a part of that range."""
_JUST_BEYOND = 0.01
_UNKNOWN = {"std": np.inf, "lower": -np.inf, "upper": np.inf, "truth": np.nan}
_CHUNK = 1 << 20
"""The entries of an interpolation matrix."""


def field_at(result: Contents, name: str, x: Any, y: Any = None, z: Any = None) -> Array:
    present = [each for each in FIELDS if getattr(result, each) is not None]
    if name not in present:
        raise InputError(f"this result has no field {name!r}. It has {', '.join(present)}")
    shape, points = _places(result, x=x, y=y, z=z)
    cells, unknowns = result.cells, set(result.summary.get("unknowns", ()))
    if cells and name in vars(cells) and unknowns & {name[:3], "k"}:
        on_cells = getattr(cells, name)[
            _interval(cells.y, points[1]), _interval(cells.x, points[0])
        ]
        return on_cells.reshape(shape)[()]
    nodal, axes = getattr(result, name), _axes(result)
    with np.errstate(invalid="ignore"):  # an error bar may be infinite
        values = _interpolated(nodal, axes, across_jumps, *points)
        if _is_rough(nodal, axes):  # a polynomial would ripple, and might be negative
            lines = zip(nodes_of(result).values(), points, strict=True)
            ends = [
                (_interval(a, p) + np.arange(2)[:, None]).clip(max=a.size - 1) for a, p in lines
            ]
            around = np.array([nodal[corner] for corner in product(*ends[::-1])])
            values = np.fmax(np.fmin(values, around.max(axis=0)), around.min(axis=0))
    return values.reshape(shape)[()]


def function_at(result: Contents, name: str, part: str, where: Mapping[str, Any]) -> Array:
    from scipy.interpolate import interpn

    functions: dict[str, FunctionValues | None] = dict(result.functions)
    functions |= dict.fromkeys(unknown_fields(result))
    if theta := result.theta:
        functions["theta"] = FunctionValues(
            value=theta.value, std=theta.std, truth=theta.truth, t=theta.t
        )
    if name not in functions:
        present = ", ".join(sorted(functions)) or "none"
        raise InputError(f"this result has no unknown function {name!r}. It has {present}")
    function = functions[name]
    axes = function.axes if function else {v: a for v, a in nodes_of(result).items() if a.size > 1}
    if set(where) != set(axes):
        raise InputError(f"{name} is a function of {' and '.join(sorted(axes))}; give just that")
    if function is None:
        field = conductivity(name) + (f"_{part}" if part != "value" else "")
        return field_at(result, field, **where)
    parts = [key for key, each in vars(function).items() if each is not None and key not in axes]
    if part not in parts:
        raise InputError(f"this result has no {part!r} of {name}. It has {', '.join(parts)}")
    ranges = axes | {"T": np.array([-1e300, 1e300])}
    shape, points = _points(ranges, {variable: where[variable] for variable in axes})
    inside = [np.clip(each, a[0], a[-1]) for each, a in zip(points, axes.values(), strict=True)]
    values = interpn(tuple(axes.values()), getattr(function, part), np.column_stack(inside))
    if part in _UNKNOWN:  # nothing is known of temperatures that the run has not reached
        margin = _JUST_BEYOND * np.ptp(next(iter(axes.values())))
        values[np.abs(inside[0] - points[0]) > margin] = _UNKNOWN[part]
    return values.reshape(shape)[()]


def temperature_at(result: Contents, name: str | None, t: Any, x: Any, y: Any, z: Any) -> Array:
    experiment, axes = _experiment(result, name), _axes(result)
    shape, (t, *places) = _places(result, experiment, t=t, x=x, y=y, z=z)
    steps = _interval(experiment.t, t)
    later = (t - experiment.t[steps]) / np.diff(experiment.t)[steps]
    all_kept = experiment.t.size > result.summary.get("discretisation", {}).get("steps", 0)
    if not all_kept and (between := np.abs(later - later.round()) > _ROUNDING).any():
        raise InputError(
            f"t = {t[between][0]:g}: this run was too long to keep the temperatures of all its "
            "steps. Choose from the times in the experiment's t"
        )
    values, order = np.empty(t.size), np.argsort(steps, kind="stable")
    distinct, starts = np.unique(steps[order], return_index=True)
    for step, points in zip(distinct, np.split(order, starts[1:]), strict=False):
        ends = experiment.u[step : step + 2]
        before, after = _interpolated(ends, axes, Axis.interpolation, *(p[points] for p in places))
        values[points] = before + later[points] * (after - before)
    return values.reshape(shape)[()]


def _experiment(result: Contents, name: str | None) -> Temperatures:
    if name is None and len(result.experiments) == 1:
        (name,) = result.experiments
    if name not in result.experiments:
        names = ", ".join(map(repr, result.experiments))
        raise InputError(f"experiment: {name!r} names no experiment. Choose from {names}")
    return result.experiments[name]


def _places(
    result: Contents, experiment: Temperatures | None = None, **given: Any
) -> tuple[tuple[int, ...], list[Array]]:
    if given["y"] is None:
        if result.y.size > 1:
            raise InputError("y is missing: only a rod has none")
        given["y"] = 0.0
    if result.z is None and given.pop("z") is not None:
        raise InputError("z is given, but only a block has one")
    if given.get("z", 0) is None:
        raise InputError("z is missing: a block has three coordinates")
    return _points({v: getattr(experiment if v == "t" else result, v) for v in given}, given)


def _points(
    axes: Mapping[str, Array], given: Mapping[str, Any]
) -> tuple[tuple[int, ...], list[Array]]:
    """The shape that the coordinates broadcast to, and each of them flat. Refuses any outside."""
    try:
        arrays = np.broadcast_arrays(*(np.asarray(each, float) for each in given.values()))
    except (TypeError, ValueError):
        names = ", ".join(given)
        raise InputError(f"{names}: give numbers, or arrays that broadcast together") from None
    flat = []
    for name, array in zip(given, arrays, strict=True):
        low, high = axes[name][[0, -1]]
        inside = np.clip(array.ravel(), low, high)
        if (outside := ~(np.abs(array.ravel() - inside) <= _ROUNDING * (high - low))).any():
            raise InputError(
                f"{name} = {array.ravel()[outside][0]:.9g} is outside the result, "
                f"whose {name} runs from {low:.9g} to {high:.9g}"
            )
        flat.append(inside)
    return arrays[0].shape, flat


def _axes(result: Contents) -> list[Axis]:
    return [
        axis_through(nodes, result.breaks.get(name, nodes[[0, -1]]))
        for name, nodes in nodes_of(result).items()
        if nodes.size > 1
    ]


def _interval(ends: Array, points: Array) -> Array:
    """The number of each point's interval; of the later one, for a point between two."""
    return np.searchsorted(ends[1:-1], points, "right")


def _interpolated(
    nodal: Array, axes: list[Axis], weights: Callable[[Axis, Array], Array], *points: Array
) -> Array:
    """Fields on the nodes -> [..., point]."""
    entries = max(*nodal.shape, nodal.size // nodal.shape[-1])
    chunks = (np.array_split(each, 1 + each.size * entries // _CHUNK) for each in points)
    found = [at_points([*map(weights, axes, some)], nodal) for some in zip(*chunks, strict=True)]
    return np.concatenate(found, axis=-1).reshape(*nodal.shape[: -len(points)], points[0].size)


def _is_rough(nodal: Array, axes: list[Axis]) -> bool:
    """Whether the field has an edge within a panel, or more detail than its degree resolves."""
    for number, axis in enumerate(axes):
        broken = lines_of(nodal, number).reshape(-1, axis.size) @ across_jumps(axis, axis.inside).T
        for panel, piece in zip(axis.panels, axis.broken_slices, strict=True):
            highest = np.arange(max(panel.degree - 2, 1), panel.degree + 1)
            tails = np.abs(panel.coefficients(broken[:, piece], highest)).max(axis=1)
            if not (tails <= ROUGH * np.abs(broken[:, piece]).min(axis=1)).all():
                return True
    return False
