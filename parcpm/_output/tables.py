"""Sensor and readings files, written so that they read back exactly."""

import csv
import math
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from parcpm._case.geometry import Sensors
from parcpm._readers.tables.headings import FORMULA_START
from parcpm._types import Array


def write_sensors(path: Path, sensors: Sensors, axes: int = 2) -> None:
    with open(path, "w", encoding="utf-8", newline="") as stream:
        stream.write(",".join(["name", *"xyz"[:axes]]) + "\n")
        places = np.column_stack(sensors.places[:axes]).tolist()
        for name, place in zip(sensors.names, places, strict=True):
            stream.write(",".join([_as_text(name), *map(repr, place)]) + "\n")


def write_readings(
    path: Path, names: Sequence[str], t: Array, values: Array, variable: str = "t"
) -> None:
    """`values` is [time, sensor], with NaN where there is no reading; or columns along another
    `variable`."""
    with open(path, "w", encoding="utf-8", newline="") as stream:
        stream.write(",".join([variable, *map(_as_text, names)]) + "\n")
        writer = csv.writer(stream, lineterminator="\n")
        for time, row in zip(t, values, strict=True):
            writer.writerow([float(time), *("NaN" if math.isnan(v) else v for v in row.tolist())])


def holds_readings(path: Path, t: Array, values: Array) -> bool:
    """Whether a file has these readings below its heading, and nothing else."""
    try:
        with warnings.catch_warnings(action="ignore"):  # of a file without rows
            rows = np.loadtxt(path, float, None, ",", skiprows=1, ndmin=2, encoding="utf-8")
    except (OSError, ValueError):
        return False
    return np.array_equal(rows, np.column_stack([t, values]), equal_nan=True)


def _as_text(name: str) -> str:
    if re.fullmatch(r"\w+", name):
        return name
    guard = "'" if FORMULA_START.match(name) else ""
    return '"' + guard + name.replace('"', '""') + '"'
