"""What an experiment measured: where, when, and with how much noise."""

from dataclasses import dataclass

import numpy as np

from parcpm._case import schema
from parcpm._case.context import Context
from parcpm._case.setup import Field, Pixels, Readings, Sensors
from parcpm._types import Array


@dataclass
class Measurements:
    layout: Sensors | Pixels | None = None
    readings: Readings | None = None
    noise: Array | None = None
    noise_estimated: bool = False
    planned_times: Array | None = None
    initial: Field | None = None


def make_measurements(
    table: schema.Experiment, key: str, context: Context, with_readings: bool
) -> Measurements:
    made = Measurements(noise=None if table.noise is None else np.array(float(table.noise)))
    if table.sensors is not None:
        path = context.ledger.find(table.sensors, context.label(f"{key}.sensors"))
        cells = np.loadtxt(path, dtype=str, delimiter=",", skiprows=1, ndmin=2)
        made.layout = Sensors(tuple(map(str, cells[:, 0])), *cells[:, 1:3].astype(float).T)
        context.ledger.record(table.sensors, path)
    if table.readings is not None and with_readings:
        path = context.ledger.find(table.readings.file, context.label(f"{key}.readings"))
        rows = np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2)
        rows = rows[context.within(rows[:, 0], str(path), "rows")]
        made.readings = Readings(rows[:, 0], rows[:, 1:])
        context.ledger.record(table.readings.file, path)
    return made
