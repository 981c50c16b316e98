"""result.h5. Its groups and datasets bear the names of the fields of `Contents` and its parts.

HDF5 is handed an open file instead of a path. So it takes no lock, and a full disk is an OSError.
"""

import contextlib
import dataclasses
import io
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from parcpm._errors import InputError
from parcpm._output.contents import Contents
from parcpm._output.summary import to_json
from parcpm._parallel.streaming import is_shared, streamed

FORMAT = 1
"""The version of result.h5 and summary.json. It rises if a name goes or changes its meaning."""
RESULT = "result.h5"
VIEWS = "views"


def write_result(result: Contents, path: Path) -> None:
    with _ForgivingFile(path, "w+") as raw, h5py.File(raw, "w") as file:
        file.attrs["format"] = FORMAT
        _write(file, vars(result) | {"summary": to_json(result.summary)})
        for name in result.experiments:
            _write_views(file.create_group(f"{VIEWS}/{name}"), file[f"experiments/{name}/u"])
    if raw.error:
        raise raw.error


@contextlib.contextmanager
def reading(path: Path) -> Iterator[h5py.File]:
    """An open result.h5. Whatever damage raises within the block becomes bad input."""
    try:
        raw = path.open("rb")
    except OSError as error:
        raise InputError(
            f"{path}: {error.strerror}. Name the output folder of a run that has finished"
        ) from None
    try:
        with raw, h5py.File(raw, "r") as file:
            if (version := int(file.attrs["format"])) <= FORMAT:
                yield file
                return
    except (OSError, KeyError, TypeError, ValueError, RuntimeError, OverflowError):
        raise InputError(
            f"{path}: is damaged, or is not a result of parcpm. Run the case again"
        ) from None
    raise InputError(
        f"{path}: is of format {version}, and this parcpm reads up to {FORMAT}. Upgrade parcpm"
    )


def _write(group: h5py.Group, members: Mapping[str, Any]) -> None:
    for name, value in members.items():
        if dataclasses.is_dataclass(value):
            value = vars(value)
        if isinstance(value, Mapping):
            _write(group.create_group(name, track_order=True), value)
        elif isinstance(value, str | tuple):
            group.create_dataset(name, data=value, dtype=h5py.string_dtype())
        elif isinstance(value, np.ndarray) and is_shared(value):
            dataset = group.create_dataset(name, value.shape, value.dtype)
            for piece in streamed(value):
                dataset[piece] = value[piece]
        elif value is not None:
            group.create_dataset(name, data=value)


def _write_views(group: h5py.Group, u: h5py.Dataset) -> None:
    """Each time of u as a virtual dataset, which holds no copy.

    result.xdmf needs them: ParaView's Xdmf3 readers cannot take a slice of a dataset.
    """
    plate = (1, *u.shape[1:])
    whole, source = h5py.h5s.create_simple(plate[-3:]), u.id.get_space()
    kind, name = u.id.get_type(), u.name.encode()
    for step in range(len(u)):
        source.select_hyperslab((step, *[0] * (u.ndim - 1)), plate)
        layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        layout.set_virtual(whole, b".", name, source)
        h5py.h5d.create(group.id, b"%d" % step, kind, whole, layout).close()


def read_tree(node: h5py.Group | h5py.Dataset) -> Any:
    """A group as nested dicts, or a dataset as an array or text."""
    if isinstance(node, h5py.Group):
        return {name: read_tree(inner) for name, inner in node.items()}
    if h5py.check_string_dtype(node.dtype):
        text = node.asstr()[()]
        return text if isinstance(text, str) else tuple(text)
    return node[...]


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
