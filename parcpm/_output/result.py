"""The public result: what a run hands back, and how it is saved and opened."""

import dataclasses
import json
from os import PathLike
from pathlib import Path
from typing import Any

from parcpm._output import saving
from parcpm._output.contents import Angle, Contents, Residuals, SensorSeries, Temperatures
from parcpm._output.store import RESULT, VIEWS, read_tree, reading


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Result(Contents):
    """The outcome of `forward` or `invert`. Fields are [y, x] on the nodes `x` and `y`."""

    def save(self, folder: str | PathLike[str], *, plot: bool = True) -> None:
        """Write the output folder, in the place of an earlier result that it may hold.

        This is not collective: one rank may call it, or all of them.
        """
        saving.save(self, folder, plot=plot)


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
        summary=json.loads(tree["summary"]),
    )


def _build(kind: type, members: dict[str, Any] | None, **parts: Any) -> Any:
    """An instance from the members that it knows: a later release may have added others."""
    if members is None:
        return None
    known = {field.name for field in dataclasses.fields(kind)}
    return kind(**{name: value for name, value in (members | parts).items() if name in known})
