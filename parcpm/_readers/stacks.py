"""Stacks of pictures in their file formats, read a few pictures at a time."""

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from parcpm._errors import InputError
from parcpm._readers import limits
from parcpm._readers.files import parsing, signature
from parcpm._readers.messages import listed, shown, suggestion
from parcpm._readers.options import TextOptions
from parcpm._readers.table import Table
from parcpm._types import Array

Window = tuple[slice, slice]


class Stack(ABC):
    """Its shape, [picture, row, column], is known and checked before any picture is unpacked."""

    shape: tuple[int, int, int]
    dtype: np.dtype[Any]
    """The type in which the values are stored."""
    form: str

    def _declare(self, shape: Sequence[int], dtype: Any, label: object) -> None:
        if len(shape) not in (2, 3) or 0 in shape or np.dtype(dtype).kind not in "biuf":
            raise InputError(
                f"{label}: holds {dtype} of shape {tuple(shape)}; "
                "it should hold real numbers as [time, row, column] or [row, column]"
            )
        count, rows, columns = (1, *shape)[-3:]
        if count > limits.FRAMES or rows * columns > limits.FRAME_PIXELS:
            raise InputError(
                f"{label}: {count:,} pictures of {rows:,} x {columns:,} are past the limit of "
                f"{limits.FRAMES:,} pictures of {limits.FRAME_PIXELS:,} pixels; export fewer"
            )
        self.shape, self.dtype = (count, rows, columns), np.dtype(dtype)

    @abstractmethod
    def read(self, indices: Array, window: Window, out: Array) -> None:
        """Put the window of the pictures with these rising indices into `out`."""

    def picture(self, label: str) -> Array:
        """The stack's only picture."""
        if self.shape[0] != 1:
            raise InputError(f"{label}: should be one picture, not {self.shape[0]}")
        out = np.empty(self.shape)
        self.read(np.arange(1), (slice(0, self.shape[1]), slice(0, self.shape[2])), out)
        return out[0]


class InMemory(Stack):
    def __init__(self, array: Array, label: object, form: str = "array") -> None:
        self._declare(array.shape, array.dtype, label)
        self._array, self.form = array.reshape(self.shape), form

    def read(self, indices: Array, window: Window, out: Array) -> None:
        for index, target in zip(indices, out, strict=True):
            target[...] = self._array[index][window]


class _Npy(Stack):
    form = "NumPy array"

    def __init__(self, path: Path) -> None:
        self._path = path
        with parsing(path, "a .npy file of numbers"), path.open("rb") as stream:
            npy = np.lib.format
            old = npy.read_magic(stream) == (1, 0)
            header = npy.read_array_header_1_0(stream) if old else npy.read_array_header_2_0(stream)
            (shape, self._fortran, dtype), self._offset = header, stream.tell()
            self._declare(shape, dtype, path)
            if path.stat().st_size < self._offset + math.prod(shape) * self.dtype.itemsize:
                raise EOFError(f"too short for its shape {shape}")

    def read(self, indices: Array, window: Window, out: Array) -> None:
        count, rows, columns = self.shape
        if self._fortran:
            for target, column in enumerate(range(columns)[window[1]]):
                out[:, :, target] = self._slab(column, rows, count).T[indices, window[0]]
        else:
            for index, picture in zip(indices, out, strict=True):
                picture[...] = self._slab(int(index), rows, columns)[window]

    def _slab(self, index: int, *shape: int) -> Array:
        size = math.prod(shape)
        offset = self._offset + index * size * self.dtype.itemsize
        return np.fromfile(self._path, self.dtype, size, offset=offset).reshape(shape)


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    import h5py

    with parsing(path, "HDF5"), path.open("rb") as stream, h5py.File(stream, "r") as file:
        yield file


def dataset_names(file: Any) -> dict[str, int]:
    """The number of dimensions of each dataset, by its name."""
    found: dict[str, int] = {}
    file.visititems(lambda name, item: found.update({name: getattr(item, "ndim", -1)}))
    return {name: ndim for name, ndim in found.items() if ndim >= 0}


def find_dataset(file: Any, name: str, path: Path) -> Any:
    """A dataset that the file itself holds, in chunks small enough to unpack."""
    known = dataset_names(file)
    if name.strip("/") not in known:
        hint = suggestion(name.strip("/"), known)
        raise InputError(f"{path}: there is no dataset {shown(name)}; {hint}")
    dataset = file[name]
    if dataset.external or dataset.is_virtual:
        raise InputError(f"{path}: {name} is stored in other files; copy it into this one")
    if math.prod(dataset.chunks or ()) > limits.FIELD_VALUES:
        raise InputError(f"{path}: the chunks of {name} are too large; store a picture to a chunk")
    return dataset


class _Hdf5(Stack):
    def __init__(self, path: Path, name: str | None) -> None:
        self._path = path
        with open_hdf5(path) as file:
            if name is None:
                known = dataset_names(file)
                films = [each for each, ndim in known.items() if ndim == 3]
                films = films or [each for each, ndim in known.items() if ndim == 2]
                if len(films) != 1:
                    raise InputError(
                        f"{path}: holds {len(films)} datasets of pictures among "
                        f"[{listed(known)}]; name the one to read with dataset"
                    )
                name = films[0]
            dataset = find_dataset(file, name, path)
            self._declare(dataset.shape, dataset.dtype, f"{path}: {name}")
        self._name, self.form = name, f"HDF5 dataset {name!r}"

    def read(self, indices: Array, window: Window, out: Array) -> None:
        """Go by whole chunks, so that none is unpacked twice."""
        rows, columns = window
        with open_hdf5(self._path) as file:
            dataset = file[self._name]
            if dataset.ndim == 2:
                out[0] = dataset[window]
                return
            depth, height, _ = dataset.chunks or (1, *self.shape[1:])
            height *= max(1, limits.MIB // (depth * height * self.shape[2]))
            breaks = np.flatnonzero(np.diff(indices // depth)) + 1
            for group in np.split(np.arange(indices.size), breaks):
                first, last = indices[group[0]], indices[group[-1]]
                for band in range(rows.start - rows.start % height, rows.stop, height):
                    top, bottom = max(band, rows.start), min(band + height, rows.stop)
                    slab = dataset[first : last + 1, top:bottom, columns]
                    out[group, top - rows.start : bottom - rows.start] = slab[
                        indices[group] - first
                    ]


class _Complaints(logging.Handler):
    """tifffile logs the damage that it steps over, such as a list of pages that breaks off."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.serious: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if any(sign in message for sign in ("page offset", "corrupt", "circular")):
            self.serious.append(message)


class _Tiff(Stack):
    form = "TIFF"

    def __init__(self, path: Path) -> None:
        self._path = path
        self._places: list[tuple[int, int]] = []
        with self._open() as file:
            first = file.pages[0]
            if first.axes not in ("YX", "SYX") or first.photometric == 3:
                raise InputError(
                    f"{path}: a colour picture holds no temperatures; export radiometric values"
                )
            self._declare(first.shape, first.dtype, path)
            planes = self.shape[0]
            for number, page in enumerate(file.pages):
                if page.is_reduced:
                    continue
                if page.shape != first.shape:
                    raise InputError(f"{path}: page {number + 1} has another size; remove it")
                self._places += [(number, plane) for plane in range(planes)]
                self._declare((len(self._places), *first.shape[-2:]), first.dtype, path)
            if (file.imagej_metadata or {}).get("images", 0) > len(self._places):
                raise InputError(f"{path}: not every picture has a page; save it as HDF5 or .npy")

    @contextmanager
    def _open(self) -> Iterator[Any]:
        import tifffile

        logger, complaints = logging.getLogger("tifffile"), _Complaints()
        logger.addHandler(complaints)
        try:
            with parsing(self._path, "TIFF"), tifffile.TiffFile(self._path) as file:
                yield file
                if complaints.serious:
                    raise ValueError(complaints.serious[0])
        finally:
            logger.removeHandler(complaints)

    def read(self, indices: Array, window: Window, out: Array) -> None:
        import tifffile

        with self._open() as file:
            first = file.pages[0]
            if first.compression not in tifffile.TIFF.DECOMPRESSORS or first.predictor > 2:
                return self._read_with_pillow(indices, window, out)
            for index, target in zip(indices, out, strict=True):
                number, plane = self._places[index]
                planes = file.pages[number].asarray(maxworkers=1).reshape(-1, *self.shape[1:])
                target[...] = planes[plane][window]

    def _read_with_pillow(self, indices: Array, window: Window, out: Array) -> None:
        """For compressions such as LZW, which tifffile alone cannot undo."""
        from PIL import Image

        with Image.open(self._path) as image:
            for index, target in zip(indices, out, strict=True):
                image.seek(self._places[index][0])
                target[...] = np.asarray(image)[window]


class Series(Stack):
    """One picture to a file."""

    def __init__(self, paths: Sequence[Path], options: TextOptions, dataset: str | None) -> None:
        self._paths, self._options, self._dataset = paths, options, dataset
        first = open_stack(paths[0], options, dataset)
        self._declare((len(paths), *first.shape[1:]), first.dtype, paths[0])
        self.form = f"{paths[0].name} to {paths[-1].name}, the first read as {first.form}"

    def read(self, indices: Array, window: Window, out: Array) -> None:
        for position, index in enumerate(indices):
            stack = open_stack(self._paths[index], self._options, self._dataset)
            if stack.shape != (1, *self.shape[1:]):
                raise InputError(
                    f"{self._paths[index]}: has the shape {stack.shape} as [picture, row, column] "
                    f"where {(1, *self.shape[1:])} is due; export it again or narrow the pattern"
                )
            stack.read(np.arange(1), window, out[position : position + 1])


def binary_format(path: Path) -> str | None:
    start = signature(path)
    if start.startswith(b"\x93NUMPY"):
        return "npy"
    if start.startswith(b"\x89HDF") or path.suffix.lower() in (".h5", ".hdf5"):
        return "hdf5"
    if start[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
        return "tiff"
    if start.startswith((b"\x89PNG", b"\xff\xd8\xff")):
        raise InputError(f"{path}: PNG and JPEG are not read; export text, .npy, HDF5 or TIFF")
    return None


def open_stack(path: Path, options: TextOptions, dataset: str | None = None) -> Stack:
    match binary_format(path):
        case "npy":
            return _Npy(path)
        case "hdf5":
            return _Hdf5(path, dataset)
        case "tiff":
            return _Tiff(path)
    return matrix_in(Table(path, options))


def matrix_in(table: Table) -> Stack:
    """A table as one picture, less its row and column numbers if it has them."""
    values = table.read(range(table.width)).numbers
    form = table.description.removeprefix(f"{table.path}: ")
    labelled = values[0, 1:] if np.isnan(values[0, 0]) else values[0]
    if len(values) > 2 and _counts(labelled):
        values, form = values[1:], form + ", less a row of column numbers"
    if values.shape[1] > 2 and _counts(values[:, 0]):
        values, form = values[:, 1:], form + ", less a column of row numbers"
    return InMemory(values, table.path, form)


def _counts(line: Array) -> bool:
    return line.size > 3 and line[0] in (0, 1) and bool((np.diff(line) == 1).all())
