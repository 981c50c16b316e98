"""What an experiment measured: where, when, and with how much noise.

Modules that only some cases need are imported where they are used, so other cases start faster.
"""

import os
import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from parcpm._case import schema
from parcpm._case.context import Context, real_array
from parcpm._case.field import Field
from parcpm._case.geometry import Pixels, Response, Sensors
from parcpm._case.measured.deviations import by_sensor
from parcpm._case.measured.readings import make_readings
from parcpm._case.measured.response import make_response, responding
from parcpm._case.measured.sensors import make_sensors
from parcpm._case.setup import WHOLE_RUN, Readings, rows_during
from parcpm._errors import InputError
from parcpm._readers import limits
from parcpm._space.ranges import Range
from parcpm._types import Array


@dataclass
class Measurements:
    layout: Sensors | Pixels | None = None
    readings: Readings | None = None
    noise: Array | None = None
    noise_estimated: bool = False
    planned_times: Array | None = None
    initial: Field | None = None
    """The initial temperature, if the experiment starts from its first frame."""
    response: Response = field(default_factory=Response)
    window: Range = WHOLE_RUN


def make_measurements(table: schema.ExperimentKeys, key: str, context: Context) -> Measurements:
    label = context.label(key)
    from_frame = isinstance(table.initial, str) and table.initial not in context.constants
    from_frame = from_frame and bool(re.fullmatch(r"(?i)first[ _-]frame", table.initial))
    times = _times(table.times, f"{label}.times", context)
    if table.frames is None:
        made = _from_sensors(table, times, label, context)
    elif table.sensors is None and table.readings is None:
        made = _from_frames(table.frames, times, label, context, from_frame)
    else:
        raise InputError(
            f"{label}.frames: given beside sensors or readings; "
            "make the camera and the sensors two experiments with the same sources and sides"
        )
    made.response, whole = make_response(table, made.layout, label, context), made.readings
    if isinstance(made.layout, Sensors):
        made.layout = responding(made.layout, made.response, context.mesh)
    elif made.layout:
        made.layout = replace(made.layout, response=made.response)
    if table.window:
        made.window = Range(*table.window)
        made.readings = _during(made, f"{label}.window", context)
    if table.noise is not None:
        made.noise = by_sensor(table.noise, made.layout, f"{label}.noise", positive=True)
    elif made.noise is None and made.readings and made.layout:
        made.noise = _estimated_noise(made.readings, made.layout, label, context)
        made.noise_estimated = True
    if from_frame:
        made.initial = _first_frame(replace(made, readings=whole), f"{label}.initial", context)
    return made


def _during(made: Measurements, label: str, context: Context) -> Readings | None:
    """The readings that lie in the window."""
    readings = made.readings and made.readings.during(made.window)
    t = made.readings.t if made.readings else made.planned_times
    if t is None:
        t, is_empty = np.array([0, context.time.end]), made.window.start >= context.time.end
        is_empty |= made.window.stop <= 0
    else:
        is_empty = not len(t[rows_during(t, made.window)])
    if is_empty or (readings and all(np.isnan(row).all() for row in readings.values)):
        raise InputError(
            f"{label}: holds no reading; the times run from {t[0]:g} to {t[-1]:g}. Give [from, to] "
            "in the unit of time.end"
        )
    if readings and (outside := len(t) - len(readings.t)):
        context.ledger.descriptions.append(
            f"{label}: {outside:,} of {len(t):,} times are not fitted"
        )
    return readings


def _times(value: Any, label: str, context: Context) -> Array | None:
    if value is None:
        return None
    if isinstance(value, int) and not isinstance(value, bool) and 1 <= value <= limits.TABLE_ROWS:
        return np.linspace(0, context.time.end, value + 1)[1:]
    times = real_array(value, 1, label, f"a list of times or a count up to {limits.TABLE_ROWS:,}")
    if not np.isfinite(times).all() or (np.diff(times) <= 0).any():
        raise InputError(f"{label}: the times should be finite and rise; sort them")
    return times


def _from_sensors(
    table: schema.ExperimentKeys,
    times: Array | None,
    label: str,
    context: Context,
) -> Measurements:
    made = Measurements()
    if times is not None:
        within = context.within(times, f"{label}.times", "times")
        made.planned_times = np.clip(times[within], 0, context.time.end)
    if table.sensors is None:
        if table.readings:
            raise InputError(f"{label}.sensors: missing; readings need a file of name,x,y")
        return made
    code_page = table.readings.encoding if table.readings else None
    sensors, made.noise = make_sensors(table.sensors, f"{label}.sensors", context, code_page)
    made.layout = sensors
    if made.noise is not None and table.noise is not None:
        context.ledger.notes.append(f"{label}.noise: takes the place of the sensor file's column")
    if table.readings and _to_be_read(table.readings.file, f"{label}.readings", context):
        made.readings = make_readings(table.readings, sensors, f"{label}.readings", context)
    return made


def _to_be_read(file: Any, label: str, context: Context) -> bool:
    if isinstance(file, str):
        path = context.ledger.locate(file)
        context.ledger.protect(path)
        if context.readings == "if present" and not os.path.lexists(path):
            context.ledger.note_absent(file, label)
            return False
    return context.readings != "unread"


def _from_frames(
    options: schema.Frames, times: Array | None, label: str, context: Context, from_frame: bool
) -> Measurements:
    from parcpm._case.measured.frames import Film

    need = "required" if from_frame else context.readings
    film = Film(options, times, f"{label}.frames", context, need)
    made = Measurements(layout=film.pixels)
    if film.times is not None:
        made.planned_times = np.clip(film.times[film.chosen()], 0, context.time.end)
    if need != "unread" and film.has_data:
        made.readings = film.read()
    return made


def _estimated_noise(
    readings: Readings, layout: Sensors | Pixels, label: str, context: Context
) -> Array:
    from parcpm._case.measured.noise import estimate_noise

    noise = estimate_noise(readings, layout)
    if noise is None:
        raise InputError(
            f"{label}.noise: missing, and the readings are too few or too smooth to estimate it; "
            "give the standard deviation of one reading"
        )
    doubt = "; they change fast, so the true noise may be far less: set it if you know it"
    context.ledger.notes.append(
        f"{label}.noise: not given; estimated from the readings as {noise.deviation:.3g}"
        + doubt * noise.doubtful
    )
    return np.array(noise.deviation)


def _first_frame(made: Measurements, label: str, context: Context) -> Field:
    from parcpm._case.measured.first_frame import fit_picture

    if not (isinstance(made.layout, Pixels) and made.readings and made.noise is not None):
        raise InputError(f"{label}: there is no first frame without frames.files; give a formula")
    pixels, picture, start = made.layout, made.readings.values[0], made.readings.t[0]
    if pixels.face and pixels.face.axis != 2:
        raise InputError(f"{label}: takes a film of the front or the back; give a formula")
    if start > 1e-9 * context.time.end:
        raise InputError(
            f"{label}: the first frame is at t = {start:g}, not 0; shift frames.start so that "
            "a frame falls on t = 0"
        )
    if np.isnan(picture).all():
        raise InputError(f"{label}: the first frame holds no reading; start from a later one")
    field, degree, misfit = fit_picture(picture, pixels, label)
    notes = context.ledger.notes
    context.ledger.descriptions.append(
        f"{label}: a polynomial of degree {degree}, within {misfit:.3g} (rms) of the first frame"
    )
    if pixels.face:
        notes.append(f"{label}: the first frame is taken to hold at every depth")
    if misfit > 1.2 * made.noise:
        notes.append(
            f"{label}: a smooth fit misses the first frame by {misfit:.3g} (rms), more than the "
            "noise; mask bad pixels, or start from a later, smoother frame"
        )
    for centres, whole in zip((pixels.x, pixels.y), context.mesh.picture, strict=True):
        if np.ptp(centres) * (centres.size + 1) < 0.99 * whole.length * (centres.size - 1):
            notes.append(
                f"{label}: the picture does not cover the plate, so its edge values are extended"
            )
    return field
