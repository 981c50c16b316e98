"""The film among the arrays of a MATLAB, TDMS or HDF5 file."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from parcpm._errors import InputError
from parcpm._readers import limits
from parcpm._readers.messages import counted, listed
from parcpm._readers.pictures.listing import natural_key
from parcpm._readers.pictures.stacks import Hdf5Stack, InMemory, Stack, Transposed
from parcpm._readers.sources.formats import Format
from parcpm._readers.sources.variables import FORM_NAMES, Variable, list_variables, load_numbers
from parcpm._types import Array


def film_in(path: Path, form: Format, dataset: str | None, shape: Sequence[int] | None) -> Stack:
    """Open the film in a binary file. `shape` is that of one picture, if the case gives it."""
    variables = [each for each in list_variables(path, form, dataset) if not each.words]
    if form == "tdms":
        return _in_channels(path, variables, shape)
    chosen = _choose(path, variables, form, shape)
    first, notes = chosen[0], []
    if len(chosen) > 1:
        stack: Stack = InMemory(_stacked(chosen, path), path)
        notes.append(f"{counted(len(chosen), 'array')} are read as frames, from {first.name} on")
    elif form == "hdf5":
        return Hdf5Stack(path, str(first.dataset))
    else:
        is_time_last = len(first.shape) != 3 or _is_time_last(first, variables, shape)
        stack = _matlab_array(path, first, is_time_last, shape)
        if len(first.shape) == 3 and not shape:
            order = "row, column, time" if is_time_last else "time, row, column"
            notes.append(
                f"{first.name} is read as [{order}]; set shape = [rows, columns] if it is not"
            )
    stack.form, stack.notes = f"{FORM_NAMES[form]}, array {first.name!r}", notes
    return stack


def _choose(
    path: Path, variables: list[Variable], form: Format, shape: Sequence[int] | None
) -> list[Variable]:
    """The film's arrays: the only 3-D one, else the only picture or numbered series of them."""

    def axes(variable: Variable) -> int:
        return len(variable.sizes if form == "matlab" else variable.shape)

    if len(variables) == 1:
        return variables
    series = defaultdict(list)
    for each in [v for v in variables if axes(v) == 3] or [v for v in variables if axes(v) == 2]:
        series[re.sub(r"\d+", "0", each.name) if axes(each) == 2 else each.name, each.shape].append(
            each
        )
    found = [each for each in series.values() if len(each) > 2] or [
        [v] for s in series.values() for v in s
    ]
    if len(found) != 1:
        raise InputError(
            f"{path}: holds {len(found)} datasets of pictures among "
            f"[{listed(each.name for each in variables)}]; name the one to read with dataset"
        )
    return sorted(found[0], key=lambda each: natural_key(Path(each.name)))


def _stacked(variables: Sequence[Variable], path: Path) -> Array:
    if sum(math.prod(each.shape) for each in variables) > limits.FILM_VALUES:
        raise InputError(f"{path}: past the limit of {limits.FILM_VALUES:,} values; export fewer")
    arrays = [load_numbers(each, path) for each in variables]
    return arrays[0][None] if len(arrays) == 1 else np.stack(arrays)


def _is_time(variable: Variable) -> bool:
    return re.fullmatch(r"(?i)t|time\w*", variable.own_name) is not None


def _is_time_last(film: Variable, others: list[Variable], shape: Sequence[int] | None) -> bool:
    """Whether a film is [row, column, time], as is usual in MATLAB. It is, unless `shape` or a
    vector of times fits only [time, row, column]."""
    if shape:
        return tuple(shape) == film.shape[:2] or tuple(shape) != film.shape[1:]
    counts = {each.sizes for each in others if _is_time(each)}
    return film.shape[2:] in counts or film.shape[:1] not in counts


def _matlab_array(
    path: Path, variable: Variable, is_time_last: bool, shape: Sequence[int] | None
) -> Stack:
    is_flat = shape and len(variable.shape) == 2 and tuple(shape) != variable.shape
    if variable.dataset and is_time_last and len(variable.shape) <= 3 and not is_flat:
        return Transposed(Hdf5Stack(path, variable.dataset))
    (array,) = _stacked([variable], path)
    if array.ndim == 4 and array.shape[2] == 1:
        array = array[:, :, 0]
    if is_flat and shape and math.prod(shape) in array.shape:  # a picture as `frame(:)` lists it
        pixels_first = array if len(array) == math.prod(shape) else array.T
        array = pixels_first.reshape(*shape, -1, order="F")
    return InMemory(np.moveaxis(array, 2, 0) if is_time_last and array.ndim == 3 else array, path)


def _in_channels(path: Path, channels: list[Variable], shape: Sequence[int] | None) -> Stack:
    """The film in a TDMS file's channels. Those of the prevailing length hold the pixels."""
    by_length = defaultdict(list)
    for channel in channels:
        by_length[channel.shape[0]].append(channel)
    length = max(by_length, key=lambda each: each * len(by_length[each]))
    chosen = [channel for channel in by_length[length] if not _is_time(channel)]
    groups = len({channel.group for channel in chosen})
    values, count = _stacked(chosen or by_length[length], path), len(chosen)
    rows, columns = shape or (count // max(groups, 1), length)
    if groups > 1 and (groups * rows, columns) == (count, length) and rows > 1:
        film, how = values, "each group is a frame, and each channel a row"
    elif not shape:
        raise InputError(
            f"{path}: holds {counted(len(values), 'channel')} of {length:,} values; "
            "give the size of a picture as shape = [rows, columns]"
        )
    elif length == rows * columns or (len(values) == 1 and length % (rows * columns) == 0):
        film, how = values, "the channels hold one frame after the other, row by row"
    elif count == rows * columns:
        film, how = values.T, "each channel is a pixel, row by row"
    elif count == rows and length % columns == 0:
        film, how = values.reshape(rows, -1, columns).swapaxes(0, 1), "each channel is a row"
    else:
        raise InputError(
            f"{path}: {counted(len(values), 'channel')} of {length:,} values make no pictures of "
            f"{rows} x {columns}; correct shape, or choose a group with dataset"
        )
    stack = InMemory(film.reshape(-1, rows, columns), path, FORM_NAMES["tdms"])
    stack.notes = [how]
    return stack
