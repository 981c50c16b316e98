"""The public result: what a run hands back, and how it is saved and opened."""

import contextlib
import dataclasses
import hashlib
import json
from os import PathLike
from pathlib import Path, PureWindowsPath
from typing import Any
from weakref import WeakKeyDictionary

from parcpm._output import saving
from parcpm._output.contents import (
    Angle,
    CellFields,
    Contents,
    Residuals,
    SensorSeries,
    Temperatures,
)
from parcpm._output.store import RESULT, VIEWS, read_tree, reading


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Result(Contents):
    """The outcome of `forward` or `invert`. Fields are [y, x] on the nodes `x` and `y`."""

    def save(self, folder: str | PathLike[str], *, plot: bool = True) -> None:
        """Write the output folder, in the place of an earlier result that it may hold.

        This is not collective: one rank may call it, or all of them. It raises `InputError`
        instead of replacing a file that the case reads.
        """
        inputs = _INPUTS[self] if self in _INPUTS else _inputs_by_checksum(self, Path(folder))
        saving.save(self, folder, inputs, plot=plot)


_INPUTS: WeakKeyDictionary[Result, tuple[Path, ...]] = WeakKeyDictionary()
"""Kept beside the results, whose attributes are just what result.h5 holds."""


def protecting(result: Result, inputs: tuple[Path, ...]) -> Result:
    """The same result, whose `save` now spares these files."""
    _INPUTS[result] = inputs
    return result


def _inputs_by_checksum(result: Result, folder: Path) -> list[Path]:
    """The folder's files that an opened or copied result was computed from."""
    found = []
    for written, checksum in result.summary.get("checksums", {}).items():
        path = folder / PureWindowsPath(written).name  # this splits at both kinds of slash
        with contextlib.suppress(OSError), path.open("rb") as file:
            if hashlib.file_digest(file, "sha256").hexdigest() == checksum:
                found.append(path)
    return found


def open_result(folder: str | PathLike[str]) -> Result:
    """Read a result back from its output folder, or from its result.h5 under any name."""
    with reading(Path(folder) if Path(folder).is_file() else Path(folder, RESULT)) as file:
        return _result({name: read_tree(file[name]) for name in file if name != VIEWS})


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
        cells=_build(CellFields, tree.get("cells")),
        summary=json.loads(tree["summary"]),
    )


def _build(kind: type, members: dict[str, Any] | None, **parts: Any) -> Any:
    """An instance from the members that it knows: a later release may have added others."""
    if members is None:
        return None
    known = {field.name for field in dataclasses.fields(kind)}
    return kind(**{name: value for name, value in (members | parts).items() if name in known})
