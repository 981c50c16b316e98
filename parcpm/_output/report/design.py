"""The picture of a design: the sensors, on a map of where one more would help most."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from parcpm._output.design import Patch, Placement
from parcpm._output.report.maps import MOST_NAMES
from parcpm._output.report.page import COLOURS, INK, Panel, compose
from parcpm._output.report.panels import report_style
from parcpm._types import Array


def _panel(placement: Placement, patch: Patch, gain: Array) -> Panel:
    free = {axis: line for axis, line in enumerate(patch.lines.values()) if len(line) > 1}
    labels = [[*patch.lines][axis] for axis in free]
    values, most = np.full(patch.open.shape, np.nan), np.nanmax(np.r_[placement.gain, 1e-6])
    values[patch.open] = 100 * gain
    own = {
        name: np.take(place, [*free])
        for name, place in placement.sensors.items()
        if (patch.places == place).all(axis=1).any()
    }

    def draw_map(axes: Axes) -> Any:
        axes.set_facecolor("#d9d9d9")
        across, up = free.values()
        colours: dict[str, Any] = {"cmap": "viridis", "vmin": 0, "vmax": 100 * most}
        drawn = axes.pcolormesh(across, up, values.squeeze().T, shading="nearest", **colours)
        for name, place in own.items():
            axes.scatter(*place, 18, "white", ec=INK, lw=0.6, clip_on=False, zorder=3)
            if len(placement.sensors) <= MOST_NAMES:
                axes.annotate(name, place, (4, 3), textcoords="offset points", size=7, color="red")
        axes.set(xlim=across[[0, -1]], ylim=up[[0, -1]])
        return drawn

    def draw_line(axes: Axes) -> None:
        (line,) = free.values()
        axes.plot(line, values.ravel(), color=COLOURS[0])
        for (place,) in own.values():
            axes.axvline(place, color=COLOURS[1], lw=0.8, clip_on=False)
        axes.set(xlabel=labels[0], xlim=line[[0, -1]], ylim=(0, 105 * most))

    title = (
        f"{patch.face.capitalize()}: gain from one more, %"
        if patch.face
        else "Gain from one more, %"
    )
    if len(free) == 1:
        return Panel(title, draw_line)
    width, height = map(np.ptp, free.values())
    return Panel(
        title, draw_map, is_map=True, labels=labels, shape=height / width, least_shape=0.15
    )


def draw_map(placement: Placement, figure: Figure) -> Figure:
    ends = np.cumsum([len(patch.places) for patch in placement.patches])
    pairs = zip(placement.patches, np.split(placement.gain, ends), strict=False)
    lines = [("; ".join(placement.errors()), INK), (placement.one_more(), INK)]
    with report_style():
        panels = [_panel(placement, *pair) for pair in pairs]
        shape = 0.0 if len(panels) == 1 else 1.0  # one map may take the page's width
        compose(figure, "Where the sensors should go", lines, [], panels, shape)
    return figure


def write_map(placement: Placement, path: Path) -> None:
    FigureCanvasAgg(figure := Figure())
    with report_style():
        draw_map(placement, figure).savefig(path, bbox_inches="tight")
