"""The first and last readings of an experiment as they were understood, for `parcpm check`."""

import numpy as np

from parcpm._case.geometry import Sensors
from parcpm._case.setup import Experiment

_ROWS_AT_EACH_END = 3
_SENSORS_AT_EACH_END = 4
_CORNERS = ("top left", "top right", "bottom left", "bottom right")


def preview(experiment: Experiment) -> list[str]:
    """The lines of a small table, with `-` for a gap. A film shows its corners and its centre."""
    if not (readings := experiment.readings):
        return []
    rows = _both_ends(readings.t.size, _ROWS_AT_EACH_END)
    layout, values = experiment.layout, readings.values
    if isinstance(layout, Sensors):
        names = [name[:16] for name in layout.names]
        columns, shown = _both_ends(len(names), _SENSORS_AT_EACH_END), values
    else:
        _, height, width = values.shape
        names, columns = [*_CORNERS, "centre"], list(range(len(_CORNERS) + 1))
        shown = values[:, [0, 0, -1, -1, height // 2], [0, -1, 0, -1, width // 2]]

    def cell(row: int | None, column: int | None) -> str:
        if row is None or column is None:
            return "..."
        return "-" if np.isnan(shown[row, column]) else f"{shown[row, column]:.6g}"

    table = [["t", *("..." if column is None else names[column] for column in columns)]]
    for row in rows:
        t = "..." if row is None else f"{readings.t[row]:.8g}"
        table.append([t, *(cell(row, column) for column in columns)])
    widths = [max(map(len, cells)) for cells in zip(*table, strict=True)]
    return ["  " + "  ".join(map(str.rjust, cells, widths)) for cells in table]


def _both_ends(count: int, some: int) -> list[int | None]:
    """The first and last few indices, with None for those between."""
    if count <= 2 * some + 1:
        return list(range(count))
    return [*range(some), None, *range(count - some, count)]
