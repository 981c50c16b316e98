"""The files of an output folder: which a result has, and which of an earlier one they displace."""

import contextlib
import dataclasses
import json
import os
import time
import warnings
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path

import numpy as np

from parcpm._case.geometry import Sensors
from parcpm._case.setup import Setup
from parcpm._errors import InputError
from parcpm._output.claim import Claim
from parcpm._output.contents import Contents, FunctionValues, SensorSeries
from parcpm._output.folder import flush_files, install, refuse_to_replace
from parcpm._output.store import FORMAT, RESULT, read_tree, reading, write_result
from parcpm._output.summary import SUMMARY, to_json
from parcpm._output.tables import holds_readings, write_readings
from parcpm._output.xdmf import write_xdmf
from parcpm._parallel import collector
from parcpm._types import Array

REPORT = "report.png"
XDMF = "result.xdmf"
FUNCTIONS = "functions"
_COLUMNS = ("value", "std", "lower", "upper")


def save(
    result: Contents, folder: str | os.PathLike[str], inputs: Iterable[Path], *, plot: bool
) -> None:
    """Write an output folder. Those who save into one folder at once take turns."""
    with Claim(folder) as claim:
        names = prepare(result, claim, plot=plot, warn=warnings.warn)
        replace_result(claim, names, inputs)


def prepare(
    result: Contents,
    claim: Claim,
    *,
    plot: bool,
    warn: Callable[[str], None],
    started: float | None = None,
) -> list[str]:
    """Write a result's files into the claim's own directory, and return their names.

    With `started`, a reading of `time.monotonic`, the total time is counted from then.
    """
    scratch = claim.scratch
    tables = _tables(result)
    with claim.writing():
        plot = plot and _draw(result, scratch / REPORT, warn)
        for name, series in tables.items():
            write_readings(scratch / name, series.names, series.t, series.model)
        curves = {_curve_name(n): f for n, f in result.functions.items() if f.value.ndim == 1}
        for name, function in curves.items():
            (scratch / FUNCTIONS).mkdir(exist_ok=True)
            write_readings(scratch / name, *_curve(function), *function.axes)
        write_xdmf(result, scratch / XDMF)
        names = _names([*tables, *curves], plot=plot)
        summary = {"format": FORMAT} | result.summary | {"format": FORMAT, "files": names}
        if started is not None:
            summary["seconds"] = result.summary["seconds"] | {"total": time.monotonic() - started}
        write_result(dataclasses.replace(result, summary=summary), scratch / RESULT)
        (scratch / SUMMARY).write_text(to_json(summary))
        flush_files(scratch)
    return names


def replace_result(claim: Claim, names: Sequence[str], protected: Iterable[Path]) -> None:
    """Put prepared files in the place of the folder's result."""
    claim.ask()
    stale = displaced(claim.folder, names, protected)
    claim.acquire()
    install(claim, names, stale)


def expected_names(setup: Setup, *, plot: bool, inverting: bool) -> list[str]:
    """The files that a run of this case is going to write."""
    tables = [
        _table_name(experiment.name, setup.experiments)
        for experiment in setup.experiments
        if isinstance(experiment.layout, Sensors)
    ]
    functions = setup.inverse.functions if setup.inverse and inverting else ()
    tables += [_curve_name(f.name) for f in functions if f.declared and len(f.variables) == 1]
    return _names(tables, plot=plot)


def displaced(folder: Path, names: Sequence[str], protected: Iterable[Path]) -> list[str]:
    """The files of an earlier result that these don't replace. Raises if data would be lost."""
    inputs = [path for path in protected if path.exists()]
    refuse_to_replace(folder, names, inputs)
    earlier = _earlier_names(folder)
    if earlier is None and (folder / XDMF).exists():  # a result that has lost its list of files
        earlier = names
    stale = []
    patterns = "readings*.csv", _curve_name("*"), REPORT
    for path in (path for pattern in patterns for path in folder.glob(pattern)):
        name = path.relative_to(folder).as_posix()
        ours = earlier is not None and name in (*earlier, REPORT)
        if ours and name != REPORT and _was_changed(folder, name):
            ours = False
        if name not in names:
            if ours and path.is_file() and not any(map(path.samefile, inputs)):
                stale.append(name)
        elif not ours and name != REPORT:
            raise InputError(
                f"{path}: is not as an earlier result wrote it, so it may hold measurements, and "
                "the output would replace it. Name another output folder, or move the file"
            )
    return stale


def _was_changed(folder: Path, table: str) -> bool:
    """Whether a table holds other numbers than the result beside it, if that can be read."""
    with contextlib.suppress(InputError), reading(folder / RESULT) as file:
        experiments = file["experiments"]
        for name in experiments:
            if _table_name(name, experiments) == table:
                series = experiments[name]["sensors"]
                return not holds_readings(folder / table, series["t"][...], series["model"][...])
        for name, group in file.get(FUNCTIONS, {}).items():
            if _curve_name(name) == table:
                return not holds_readings(
                    folder / table, *_curve(FunctionValues(**read_tree(group)))[1:]
                )
    return False


def _earlier_names(folder: Path) -> Sequence[str] | None:
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        return list(json.loads((folder / SUMMARY).read_bytes())["files"])
    with contextlib.suppress(InputError), reading(folder / RESULT) as file:
        return list(json.loads(read_tree(file["summary"]))["files"])
    return None


def _names(tables: Iterable[str], *, plot: bool) -> list[str]:
    """summary.json is the last to come and the first to go: with it, a folder is complete."""
    return [RESULT, XDMF, *tables, *([REPORT] if plot else []), SUMMARY]


def _table_name(experiment: str, experiments: Collection[object]) -> str:
    return "readings.csv" if len(experiments) == 1 else f"readings-{experiment}.csv"


def _curve_name(function: str) -> str:
    return f"{FUNCTIONS}/{function}.csv"


def _curve(function: FunctionValues) -> tuple[list[str], Array, Array]:
    """The headings, the points and the columns of a function of one variable."""
    columns = {key: each for key in _COLUMNS if (each := getattr(function, key)) is not None}
    (points,) = function.axes.values()
    return list(columns), points, np.column_stack([*columns.values()])


def _tables(result: Contents) -> dict[str, SensorSeries]:
    return {
        _table_name(name, result.experiments): experiment.sensors
        for name, experiment in result.experiments.items()
        if experiment.sensors is not None and not experiment.filmed
    }


def _draw(result: Contents, path: Path, warn: Callable[[str], None]) -> bool:
    """Draw the report if that can be done: a run is not lost for want of its picture."""
    try:
        with collector.paused():
            from parcpm._output.report.panels import write_report

            write_report(result, path)
    except OSError:
        raise
    except Exception as error:
        warn(f"{REPORT} could not be drawn ({type(error).__name__}: {error})")
        return False
    return True
