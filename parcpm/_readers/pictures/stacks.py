"""Stacks of pictures in their file formats, read a few pictures at a time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from parcpm._errors import InputError
from parcpm._readers import limits
from parcpm._readers.files import parsing
from parcpm._readers.sources.hdf5 import checked_dataset, open_hdf5
from parcpm._types import Array

Window = tuple[slice, slice]


@dataclass(frozen=True)
class Recorded:
    """The times that a film's files state for its frames."""

    seconds: Array
    resolution: float
    """The time that one unit of the last written digit stands for, in seconds."""
    names: Sequence[str]
    """The name of each frame in messages."""


class Stack(ABC):
    """Pictures as [picture, row, column]. The shape is checked before any is unpacked."""

    shape: tuple[int, int, int]
    dtype: np.dtype[Any]
    """The type in which the values are stored."""
    form: str
    notes: Sequence[str] = ()
    """Notes for the user on what was left out or assumed."""
    recorded: Recorded | None = None
    blank_columns = 0
    """How many empty columns at the right were taken for separators at the ends of lines."""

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


class NpyStack(Stack):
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


class Hdf5Stack(Stack):
    def __init__(self, path: Path, name: str) -> None:
        with open_hdf5(path) as file:
            dataset = checked_dataset(file[name], name, path)
            self._declare(dataset.shape, dataset.dtype, f"{path}: {name}")
        self._path, self._name, self.form = path, name, f"HDF5 dataset {name.strip('/')!r}"

    def read(self, indices: Array, window: Window, out: Array) -> None:
        """Read whole HDF5 chunks at a time, so that none is unpacked twice."""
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


class Transposed(Stack):
    """Another stack with its rows and columns exchanged."""

    def __init__(self, stack: Stack) -> None:
        count, columns, rows = stack.shape
        self._stack, self.shape, self.dtype = stack, (count, rows, columns), stack.dtype

    def read(self, indices: Array, window: Window, out: Array) -> None:
        self._stack.read(indices, (window[1], window[0]), out.transpose(0, 2, 1))
