"""Fields taken from the result file of an earlier run."""

from pathlib import Path
from typing import Any

import numpy as np

from parcpm._case import schema
from parcpm._case.context import Context
from parcpm._case.fields import kinds
from parcpm._case.setup import TEMPERATURE, Field
from parcpm._errors import InputError
from parcpm._readers import limits
from parcpm._readers.messages import listed
from parcpm._readers.sources.hdf5 import dataset_names, find_dataset, open_hdf5
from parcpm._space.grid import Axis
from parcpm._space.panels import across_jumps, axis_through
from parcpm._space.tensor import along_each
from parcpm._types import Array


def is_result(path: Path) -> bool:
    with open_hdf5(path) as file:
        known = dataset_names(file)
    return known.get("x") == known.get("y") == 1


def read_result_field(
    path: Path, options: schema.FieldFile, key: str, context: Context, positive: bool
) -> Field:
    label = context.label(key)
    with open_hdf5(path) as file:
        name = (options.dataset or _usual_dataset(file, path, key, label)).strip("/")
        context.ledger.descriptions.append(f"{path}: an earlier result; {key} from /{name}")
        dimensions = find_dataset(file, name, path).ndim
        if name.startswith("functions/"):
            return _function(file, name, path, label, context)
        if dimensions in (1, 3):
            t = _numbers(file, f"{name.rpartition('/')[0]}/t", path)
        if dimensions == 1:
            values = _numbers(file, name, path)
            if t.shape != values.shape or t[-1] < (1 - 1e-9) * context.time.end:
                raise InputError(f"{label}: /{name} of {path} does not last until time.end")
            return kinds.Curve("t", t, values, label)
        moment = (_moment(t, options.at, path, label),) if dimensions == 3 else ()
        values = _numbers(file, name, path, moment)
        x, y = _numbers(file, "x", path), _numbers(file, "y", path)
        ends = [_numbers(file, f"breaks/{axis}", path) for axis in "xy" if "breaks" in file]
    if values.shape != (y.size, x.size) or (np.diff(x) <= 0).any() or (np.diff(y) <= 0).any():
        raise InputError(f"{label}: /{name} of {path} is not [y, x] on rising /x and /y")
    if not np.allclose([x[-1], y[-1] or x[-1]], context.mesh.picture, rtol=1e-6, atol=0):
        raise InputError(
            f"{label}: {path} is of a plate of size [{x[-1]:g}, {y[-1]:g}]; "
            "give the same mesh.size, or another file"
        )
    if y.size > 1 and all(each.size == 2 for each in ends):
        return kinds.on_grid(x, y, values, label, positive)
    lines = [x, y] if y.size > 1 else [x]
    axes = [axis for axis in map(_axis, lines, ends) if axis]
    if len(axes) < len(lines):
        raise InputError(f"{label}: /x and /y of {path} are not the nodes of the panels in /breaks")
    return _Panelled(axes, values, label, jumps=dimensions == 2)


def _function(file: Any, name: str, path: Path, label: str, context: Context) -> Field:
    group, known = name.rpartition("/")[0], dataset_names(file)
    axes = {v: _numbers(file, f"{group}/{v}", path) for v in "tTyx" if f"{group}/{v}" in known}
    values, mesh = _numbers(file, name, path), context.mesh
    rising = all(each.ndim == 1 and (np.diff(each) > 0).all() for each in axes.values())
    if not (rising and values.shape == tuple(map(len, axes.values())) != ()):
        raise InputError(f"{label}: /{name} of {path} does not lie on rising axes")
    if axes.keys() & {"t", "T"} and len(axes) > 1:
        other = "time" if "t" in axes else "temperature"
        raise InputError(
            f"{label}: /{name} of {path} depends on {other} and place; a file gives one"
        )
    if "T" in axes:
        return kinds.Curve(TEMPERATURE, axes["T"], values, label)
    lengths = {"t": context.time.end} | dict(zip(mesh.space, mesh.size, strict=True))
    for variable, points in axes.items():
        if points[-1] < (1 - 1e-6) * lengths.get(variable, np.inf):
            raise InputError(f"{label}: /{name} of {path} does not cover this case's {variable}")
    if len(axes) == 1:
        return kinds.Curve(*axes.popitem(), values, label)
    return kinds.Gridded(axes["x"], axes["y"], values, kinds.linear_weights, label)


def _axis(nodes: Array, ends: Array) -> Axis | None:
    """The axis of a file's nodes and breaks; None if the two do not belong together."""
    axis = axis_through(nodes, ends)
    sound = axis.degrees and min(axis.degrees) > 0 and max(axis.degrees) <= limits.DEGREE
    return axis if sound and axis.size == nodes.size and np.allclose(axis.nodes, nodes) else None


class _Panelled(kinds.Gridded):
    """A polynomial on each panel. If it `jumps`, a break's node belongs to the later panel only."""

    def __init__(self, axes: list[Axis], values: Array, label: str, jumps: bool) -> None:
        super().__init__(axes[0].nodes, axes[-1].nodes, values, kinds.polynomial_weights, label)
        self._axes = dict(zip("xy", axes, strict=False))
        self._along = across_jumps if jumps else Axis.interpolation

    def _interpolate(self, x: Array, y: Array) -> Array:
        pairs = zip(self._axes.values(), (x, y), strict=False)
        matrices = [self._along(axis, np.clip(points, 0, axis.length)) for axis, points in pairs]
        return np.broadcast_to(along_each(matrices, self._values), (len(y), len(x)))

    def knots(self, variable: str) -> tuple[Array, Array]:
        ends = np.array(self._axes[variable].ends[1:-1] if variable in self._axes else ())
        return ends, np.ones(len(ends), bool)


def _usual_dataset(file: Any, path: Path, key: str, label: str) -> str:
    known, quantity = dataset_names(file), key.split(".")[-1]
    if key.startswith(("functions.", "truth.")) and f"functions/{quantity}/value" in known:
        return f"functions/{quantity}/value"
    if quantity in ("k11", "k22") or quantity in known:
        return quantity
    if quantity == "theta":
        return "theta/value"
    if quantity == "k" and np.array_equal(_numbers(file, "k11", path), _numbers(file, "k22", path)):
        return "k11"
    histories = [name for name in known if name.startswith("experiments/") and name.endswith("/u")]
    experiment = key.removeprefix("experiment.").removesuffix(".initial")
    own = [name for name in histories if name == f"experiments/{experiment}/u"]
    if quantity == "initial" and len(own or histories) == 1:
        return (own or histories)[0]
    fields = [name for name in known if known[name] == 2 and "/" not in name]
    fields += [name for name in known if name.startswith("functions/") and name.endswith("/value")]
    choices = listed(fields + histories)
    raise InputError(f"{label}: say with dataset which field of {path} to take; it has {choices}")


def _moment(t: Array, wanted: float | None, path: Path, label: str) -> int:
    if wanted is None:
        return t.size - 1
    nearest = int(np.abs(t - wanted).argmin())
    if abs(t[nearest] - wanted) > 1e-5 * t[-1]:
        raise InputError(
            f"{label}.at: {path} has no temperatures at t = {wanted:g}; "
            f"the nearest are at {t[nearest]:.9g}"
        )
    return nearest


def _numbers(file: Any, name: str, path: Path, index: tuple[int, ...] = ()) -> Array:
    dataset = find_dataset(file, name, path)
    size = np.prod(dataset.shape[len(index) :], dtype=float)
    if not 0 < size <= limits.FIELD_VALUES or dataset.dtype.kind not in "iuf":
        raise InputError(f"{path}: {name} should hold 1 to {limits.FIELD_VALUES:,} real numbers")
    values = np.asarray(dataset[index], dtype=float)
    if not np.isfinite(values).all():
        raise InputError(f"{path}: {name} holds values that are not finite; use another result")
    return values
