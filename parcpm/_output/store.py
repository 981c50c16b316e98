"""result.h5. Its groups and datasets bear the names of the fields of `Result` and of its parts.

HDF5 is handed an open file instead of a path. So it takes no lock, and a full disk is an OSError.
"""

import dataclasses
import io
import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from parcpm._errors import InputError
from parcpm._output.result import Angle, Residuals, Result, SensorSeries, Temperatures

FORMAT = 1
"""Of result.h5 and summary.json. It rises when a name is removed or changes its meaning."""
RESULT = "result.h5"
VIEWS = "views"


def write_result(result: Result, path: Path) -> None:
    with _ForgivingFile(path, "w+") as raw, h5py.File(raw, "w") as file:
        file.attrs["format"] = FORMAT
        _write(file, vars(result) | {"summary": to_json(result.summary)})
        for name in result.experiments:
            _write_views(file.create_group(f"{VIEWS}/{name}"), file[f"experiments/{name}/u"])
    if raw.error:
        raise raw.error


def open_result(folder: str | os.PathLike[str]) -> Result:
    """Read a result back from its output folder, or from its result.h5 under any name."""
    path = Path(folder) if Path(folder).is_file() else Path(folder, RESULT)
    try:
        raw = path.open("rb")
    except OSError as error:
        raise InputError(
            f"{path}: {error.strerror}. Name the output folder of a run that has finished"
        ) from None
    try:
        with raw, h5py.File(raw, "r") as file:
            version = int(file.attrs["format"])
            if version <= FORMAT:
                return _result({name: _read(file[name]) for name in file if name != VIEWS})
    except (OSError, KeyError, TypeError, ValueError, RuntimeError, OverflowError):
        raise InputError(
            f"{path}: is damaged, or is not a result of parcpm. Run the case again"
        ) from None
    raise InputError(
        f"{path}: is of format {version}, and this parcpm reads up to {FORMAT}. Upgrade parcpm"
    )


def read_summary(path: Path) -> Any:
    """The summary in a result.h5, without the arrays."""
    with path.open("rb") as raw, h5py.File(raw, "r") as file:
        return json.loads(file["summary"][()])


def to_json(summary: Mapping[str, Any]) -> str:
    """Strict JSON: a number that is not finite becomes null."""
    return json.dumps(_plain(summary), indent=2, allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(inner) for inner in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _write(group: h5py.Group, members: Mapping[str, Any]) -> None:
    for name, value in members.items():
        if dataclasses.is_dataclass(value):
            value = vars(value)
        if isinstance(value, Mapping):
            _write(group.create_group(name, track_order=True), value)
        elif isinstance(value, str | tuple):
            group.create_dataset(name, data=value, dtype=h5py.string_dtype())
        elif value is not None:
            group.create_dataset(name, data=value)


def _write_views(group: h5py.Group, u: h5py.Dataset) -> None:
    """Each time of u as a virtual dataset, which holds no copy.

    result.xdmf needs them: ParaView's Xdmf3 readers cannot take a slice of a dataset.
    """
    plate = (1, *u.shape[1:])
    whole, source = h5py.h5s.create_simple(plate), u.id.get_space()
    kind, name = u.id.get_type(), u.name.encode()
    for step in range(len(u)):
        source.select_hyperslab((step, 0, 0), plate)
        layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        layout.set_virtual(whole, b".", name, source)
        h5py.h5d.create(group.id, b"%d" % step, kind, whole, layout).close()


def _read(node: h5py.Group | h5py.Dataset) -> Any:
    if isinstance(node, h5py.Group):
        return {name: _read(inner) for name, inner in node.items()}
    if h5py.check_string_dtype(node.dtype):
        text = node.asstr()[()]
        return text if isinstance(text, str) else tuple(text)
    return node[...]


def _result(tree: dict[str, Any]) -> Result:
    experiments = {
        name: _build(
            Temperatures,
            members,
            sensors=_build(SensorSeries, members.get("sensors")),
            residuals=_build(Residuals, members.get("residuals")),
        )
        for name, members in tree["experiments"].items()
    }
    return _build(
        Result,
        tree,
        experiments=experiments,
        theta=_build(Angle, tree.get("theta")),
        summary=json.loads(tree["summary"]),
    )


def _build(kind: type, members: dict[str, Any] | None, **parts: Any) -> Any:
    """An instance from the members that it knows: a later release may have added others."""
    if members is None:
        return None
    known = {field.name for field in dataclasses.fields(kind)}
    return kind(**{name: value for name, value in (members | parts).items() if name in known})


class _ForgivingFile(io.FileIO):
    """Keeps a write error for later: HDF5 cannot close a file after one, and crashes at exit."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = error
            return 0
