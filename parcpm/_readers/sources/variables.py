"""The named arrays of a MATLAB, TDMS, HDF5 or NumPy file. Each is unpacked only when asked for."""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from parcpm._errors import InputError
from parcpm._readers import limits
from parcpm._readers.files import parsing
from parcpm._readers.messages import shown, suggestion
from parcpm._readers.sources.formats import Format
from parcpm._readers.sources.hdf5 import checked_dataset, open_hdf5
from parcpm._readers.sources.matlab_tags import check_tags
from parcpm._types import Array

FORM_NAMES = {"matlab": "MATLAB file", "tdms": "TDMS file", "hdf5": "HDF5", "npy": "NumPy array"}
_MATLAB_NUMBERS = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_DEEPEST = 8


@dataclass(frozen=True)
class Variable:
    name: str
    """The full name, with the groups or structures that hold the array, as in `run/centre`."""
    shape: tuple[int, ...]
    load: Callable[[], Array]
    unit: str = ""
    timing: tuple[float, float] | None = None
    """The time of a waveform's first value and its step."""
    words: tuple[str, ...] = ()
    """The strings of a variable that is a list of names. Such a variable has no numbers."""
    dataset: str | None = None
    """The array's path if it is a dataset of an HDF5 file, and so can be read in parts."""
    group: str | None = None
    """The TDMS group. It is kept apart since a channel's name may hold a slash: `Dev1/ai0`."""

    @property
    def own_name(self) -> str:
        return self.name[len(self.group or self.name.rpartition("/")[0]) :].removeprefix("/")

    @property
    def sizes(self) -> tuple[int, ...]:
        """The shape without its axes of length 1."""
        return tuple(size for size in self.shape if size != 1)


def list_variables(path: Path, form: Format, chosen: str | None) -> list[Variable]:
    """The arrays of real numbers in a file, or those in or under the name `chosen`."""
    with parsing(path, f"a {FORM_NAMES[form]}"):
        with path.open("rb") as stream:
            is_hdf5 = form == "hdf5" or stream.read(9) == b"MATLAB 7."
        if is_hdf5:
            found = _in_hdf5(path, form == "matlab")
        elif form == "npy":
            array = np.load(path, mmap_mode="r")
            found = [Variable("array", array.shape, partial(np.asarray, array))]
        else:
            found = _in_matlab(path) if form == "matlab" else _in_tdms(path)
    found = [each for each in found if 0 not in each.shape]
    if not any(each.sizes and not each.words for each in found):
        advice = "export the data again"
        if form == "matlab":
            advice = "only MATLAB can open its tables and other objects, so save plain arrays"
        raise InputError(f"{path}: holds no array of real numbers; {advice}")
    if chosen is None:
        return found
    prefix = chosen.strip("/") + "/"
    inside = [
        each for each in found if f"{each.name}/".startswith((prefix, prefix.replace(".", "/")))
    ]
    if not inside:
        hint = suggestion(chosen, (each.name for each in found))
        raise InputError(f"{path}: there is no dataset {shown(chosen)}; {hint}")
    return inside


def load_numbers(variable: Variable, path: Path) -> Array:
    """A variable's values. Dates become seconds after the first."""
    with parsing(path, f"the array {shown(variable.name)}"):
        array = variable.load()
        if array.dtype.kind == "M":
            array = (array - array.flat[0]) / np.timedelta64(1, "s")
        if array.dtype.kind not in "biuf":
            raise InputError(f"{path}: {variable.name} should hold real numbers, not {array.dtype}")
        return array.reshape(variable.shape)


def _in_matlab(path: Path) -> list[Variable]:
    """The variables of a MATLAB file of a format before 7.3. Structures and cell arrays are loaded
    here, since SciPy unpacks them only as a whole."""
    from scipy.io import loadmat, whosmat

    def load(name: str) -> Any:
        with path.open("rb") as stream:
            return loadmat(stream, variable_names=[name])[name]

    with path.open("rb") as stream:
        check_tags(stream, path.stat().st_size)
        stream.seek(0)
        listed = whosmat(stream)
    found: list[Variable] = []
    for name, shape, kind in listed:
        if math.prod(shape) > (limits.FILM_VALUES if kind in _MATLAB_NUMBERS else limits.FRAMES):
            if kind in ("struct", "cell"):
                raise InputError(f"{path}: {name} has too many parts; save plain arrays")
            if kind not in _MATLAB_NUMBERS:
                continue
        if kind in _MATLAB_NUMBERS and not name.startswith("__"):
            found.append(Variable(name, tuple(shape), partial(load, name)))
        elif kind in ("struct", "cell", "char"):
            found += _parts(name, load(name), 0)
    return found


def _parts(name: str, value: Any, depth: int) -> Iterator[Variable]:
    if type(value) is not np.ndarray or depth > _DEEPEST:
        return
    items = list(value.flatten("F")) if value.dtype.kind in "OVU" else []
    if value.dtype.kind in "biuf":
        yield Variable(name, value.shape, partial(np.asarray, value))
    elif items and all(np.asarray(item).dtype.kind == "U" and item.size == 1 for item in items):
        words = tuple(str(item.item()).strip() for item in items)
        yield Variable(name, (len(words),), partial(np.empty, 0), words=words)
    else:
        for number, item in enumerate(items, 1):
            inner = name if len(items) == 1 and value.dtype.names else f"{name}/{number}"
            for field in value.dtype.names or ():
                yield from _parts(f"{inner}/{field}", item[field], depth + 1)
            if not value.dtype.names:
                yield from _parts(inner, item, depth + 1)


def _in_hdf5(path: Path, is_matlab: bool) -> list[Variable]:
    """The variables of an HDF5 file, or of MATLAB's format 7.3, which is HDF5 with the axes in
    reverse order and references for cell arrays."""
    found: list[Variable] = []

    def load(dataset: str) -> Array:
        with open_hdf5(path) as file:
            array = checked_dataset(file[dataset], dataset, path)[()]
        return array.T if is_matlab else array

    def kind_of(item: Any) -> str:
        kind = item.attrs.get("MATLAB_class", "double")
        return kind.decode() if isinstance(kind, bytes) else str(kind)

    def enter(name: str, item: Any) -> None:
        if not getattr(item, "shape", None) or name.startswith("#"):
            return
        if "MATLAB_empty" in item.attrs or "MATLAB_sparse" in item.parent.attrs:
            return
        if item.dtype.kind in "biuf" and kind_of(item) in _MATLAB_NUMBERS:
            shape = item.shape[::-1] if is_matlab else item.shape
            found.append(Variable(name, shape, partial(load, item.name), dataset=item.name))
        elif is_matlab and kind_of(item) == "cell" and item.size <= limits.FRAMES:
            cells = [item.file[reference] for reference in item[()].ravel()]
            if all(kind_of(cell) == "char" and cell.size < 1000 for cell in cells):
                words = tuple("".join(map(chr, cell[()].ravel())).strip() for cell in cells)
                found.append(Variable(name, (len(words),), partial(np.empty, 0), words=words))
            for number, cell in enumerate(cells, 1):
                if kind_of(cell) != "cell":
                    enter(f"{name}/{number}", cell)

    with open_hdf5(path) as file:
        file.visititems(enter)
    return found


def _in_tdms(path: Path) -> list[Variable]:
    """The channels of a TDMS file. One that was cut short is refused: npTDMS only logs that."""
    from nptdms import TdmsFile
    from nptdms.log import log_manager

    log_manager.set_level(logging.CRITICAL)
    unpacked: list[Any] = []

    def load(group: str, name: str) -> Array:
        if not unpacked:
            unpacked.append(TdmsFile.read(path))
        return unpacked[0][group][name][:]

    file = TdmsFile.read_metadata(path)
    if file.file_status.incomplete_final_segment:
        raise EOFError("its last segment is incomplete")
    channels = [channel for group in file.groups() for channel in group.channels()]
    if sum(map(len, channels)) > min(limits.FILM_VALUES, 8 * path.stat().st_size):
        raise InputError(f"{path}: past the limit of {limits.FILM_VALUES:,} values; shorten it")
    found = []
    for channel in channels:
        if not len(channel) or channel.dtype.kind not in "biufM":
            continue
        given, timing = channel.properties, None
        if 0 < float(given.get("wf_increment", 0)) < math.inf:
            timing = (float(given.get("wf_start_offset", 0)), float(given["wf_increment"]))
        name = f"{channel.group_name}/{channel.name}"
        unit = "s" if channel.dtype.kind == "M" else str(given.get("unit_string", ""))
        loader = partial(load, channel.group_name, channel.name)
        found.append(
            Variable(name, (len(channel),), loader, unit, timing, group=channel.group_name)
        )
    return found
