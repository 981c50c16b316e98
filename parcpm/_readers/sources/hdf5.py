"""The datasets of an HDF5 file."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from parcpm._errors import InputError
from parcpm._readers import limits
from parcpm._readers.files import parsing
from parcpm._readers.messages import shown, suggestion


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
    known = dataset_names(file)
    if name.strip("/") not in known:
        hint = suggestion(name.strip("/"), known)
        raise InputError(f"{path}: there is no dataset {shown(name)}; {hint}")
    return checked_dataset(file[name], name, path)


def checked_dataset(dataset: Any, name: str, path: Path) -> Any:
    """Return the dataset, or refuse it if it is stored in other files or has huge chunks."""
    if dataset.external or dataset.is_virtual:
        raise InputError(f"{path}: {name} is stored in other files; copy it into this one")
    if math.prod(dataset.chunks or ()) > limits.FIELD_VALUES:
        raise InputError(f"{path}: the chunks of {name} are too large; use one picture per chunk")
    return dataset
