"""A known log and a known film, to be written as instruments do and read back."""

import datetime

import numpy as np

from support.small_cases import build

START = datetime.datetime(2025, 5, 14, 10, 21, 56)
ROWS = np.arange(12)
LOG = np.round(np.c_[21.3 + 0.37 * ROWS + 0.011 * ROWS**2, 20.8 + 0.13 * ROWS + 0.006 * ROWS**2], 2)
_FRAME, _ROW, _COLUMN = np.ogrid[:7, :6, :8]
FILM = np.round(21.07 + 0.53 * _FRAME + 0.21 * _ROW + (0.034 + 0.012 * _ROW) * _COLUMN, 2)


def save(folder, name, content):
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())


def log_text(heading, line, step=1.0, start=START, values=LOG):
    """`line` is a template, or a function, of the fields below."""
    lines = [heading] if heading else []
    for row, (a, b) in enumerate(values.tolist()):
        t = round(row * step, 6)
        clock = start + datetime.timedelta(seconds=t)
        fields = {"n": row + 1, "t": t, "c": clock, "ms": clock.microsecond // 1000, "a": a, "b": b}
        lines.append(line(**fields) if callable(line) else line.format(**fields))
    return "\n".join(lines) + "\n"


def read_log(folder, content, end=12.0, names=("centre", "edge"), file="log.csv", **options):
    """The times, the readings and the notes. No `content` means that the file is there."""
    if content is not None:
        save(folder, file, content)
    keys = {
        "time.end": end,
        "experiment.sensors": dict.fromkeys(names, (1, 0.5)),
        "experiment.readings": {"file": file, **options},
    }
    return _loaded(build(keys, folder))


def matrix_text(frame, separator=",", before=""):
    return "".join(before + separator.join(f"{v:.2f}" for v in row) + "\n" for row in frame)


def read_film(folder, files, end=12.0, **options):
    frames = {"files": files, "rate": 1} | options
    keys = {"time.end": end, "mesh.size": [0.08, 0.06], "experiment.frames": frames}
    return _loaded(build(keys, folder))


def _loaded(setup):
    readings = setup.experiments[0].readings
    return readings.t, readings.values, " ".join(setup.notes)


def assert_read(read, t, values):
    np.testing.assert_allclose(read[0], t, rtol=1e-9, atol=2e-6)
    np.testing.assert_allclose(read[1], values, rtol=1e-12)
    assert read[1].shape == np.shape(values)
