"""Fields taken from the result file of an earlier run."""

from pathlib import Path
from typing import Any

import numpy as np

from parcpm._case import schema
from parcpm._case.context import Context
from parcpm._case.field import TEMPERATURE, Field
from parcpm._case.fields import kinds
from parcpm._errors import InputError
from parcpm._readers import limits
from parcpm._readers.messages import listed
from parcpm._readers.sources.hdf5 import dataset_names, find_dataset, open_hdf5
from parcpm._space.grid import Axis
from parcpm._space.panels import axis_through
from parcpm._space.tensor import DEPTH, LETTERS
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
        space = LETTERS[: 2 + ("z" in file)]
        timed = dimensions == len(space) + 1
        if dimensions == 1 or timed:
            t = _numbers(file, f"{name.rpartition('/')[0]}/t", path)
        if dimensions == 1:
            values = _numbers(file, name, path)
            if t.shape != values.shape or t[-1] < (1 - 1e-9) * context.time.end:
                raise InputError(f"{label}: /{name} of {path} does not last until time.end")
            return kinds.Curve("t", t, values, label)
        moment = (_moment(t, options.at, path, label),) if timed else ()
        values = _numbers(file, name, path, moment)
        lines = [_numbers(file, axis, path) for axis in space]
        ends = [_numbers(file, f"breaks/{axis}", path) for axis in space if "breaks" in file]
    (x, y, *_), mesh, named = lines, context.mesh, " and ".join(f"/{axis}" for axis in space)
    if values.shape[::-1] != tuple(map(len, lines)) or any((np.diff(a) <= 0).any() for a in lines):
        order = ", ".join(space[::-1])
        raise InputError(f"{label}: /{name} of {path} is not [{order}] on rising {named}")
    size = [(each if each.size > 1 else x)[[0, -1]] for each in lines]
    own = mesh.tabulated[: len(lines)]
    if len(own) < len(size) or not np.allclose(size, own, rtol=1e-6, atol=0):
        raise InputError(
            f"{label}: {path} is of a {'block' if 'z' in space else 'plate'} of size "
            f"[{', '.join(f'{each[-1]:g}' for each in lines)}]"
            + f" with the bore {x[0]:g}"
            * bool(x[0])
            + f"; give the same mesh.size{' and mesh.inner' * bool(x[0] or mesh.hollow)}, or "
            "another file"
        )
    if y.size > 1 and "z" not in space and all(each.size == 2 for each in ends):
        return kinds.on_grid(x, y, values, label, positive, x[0])
    lines = lines if y.size > 1 else [x]
    axes = [axis for axis in map(_axis, lines, ends) if axis]
    if len(axes) < len(lines):
        raise InputError(f"{label}: {named} of {path} are not the nodes of the panels in /breaks")
    return kinds.Panelled(axes, values, label, jumps=not timed)


def _function(file: Any, name: str, path: Path, label: str, context: Context) -> Field:
    group, known = name.rpartition("/")[0], dataset_names(file)
    axes = {v: _numbers(file, f"{group}/{v}", path) for v in "tTzyx" if f"{group}/{v}" in known}
    values, mesh = _numbers(file, name, path), context.mesh
    rising = all(each.ndim == 1 and (np.diff(each) > 0).all() for each in axes.values())
    if not (rising and values.shape == tuple(map(len, axes.values())) != ()):
        raise InputError(f"{label}: /{name} of {path} does not lie on rising axes")
    if axes.keys() & {"t", "T"} and len(axes) > 1:
        other = "time" if "t" in axes else "temperature"
        raise InputError(
            f"{label}: /{name} of {path} depends on {other} and place; a file gives one"
        )
    if "z" in axes and len(axes) > 1:
        raise InputError(f"{label}: /{name} of {path} depends on more than z; a file gives z alone")
    if "T" in axes:
        return kinds.Curve(TEMPERATURE, axes["T"], values, label)
    lengths = {"t": context.time.end} | dict(zip(LETTERS, mesh.size, strict=False))
    for variable, points in axes.items():
        if points[-1] < (1 - 1e-6) * lengths.get(variable, np.inf):
            raise InputError(f"{label}: /{name} of {path} does not cover this case's {variable}")
    if len(axes) == 1:
        variable, points = axes.popitem()
        return kinds.Curve(DEPTH if variable == "z" else variable, points, values, label)
    return kinds.Gridded(axes["x"], axes["y"], values, kinds.linear_weights, label)


def _axis(nodes: Array, ends: Array) -> Axis | None:
    """The axis of a file's nodes and breaks; None if the two do not belong together."""
    axis = axis_through(nodes, ends)
    sound = axis.degrees and min(axis.degrees) > 0 and max(axis.degrees) <= limits.DEGREE
    return axis if sound and axis.size == nodes.size and np.allclose(axis.nodes, nodes) else None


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
    fields = [name for name in known if known[name] > 1 and "/" not in name]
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
