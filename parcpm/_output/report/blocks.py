"""The panels that show a block: cuts through it, each drawn like a plate."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from parcpm._output.contents import FIELDS, Contents, Temperatures, nodes_of
from parcpm._output.report import maps
from parcpm._output.report.page import Panel
from parcpm._space.sides import FRONT, Side, sides_of
from parcpm._space.tensor import LETTERS, lines_of
from parcpm._types import Array

_THINNEST = 0.4
"""The least ratio of height to width at which a section is drawn."""


class Cut:
    """The nodes of a block that have one index along an axis."""

    def __init__(self, result: Contents, axis: int, index: int) -> None:
        self._axis, self._index, self._nodes = axis, index, nodes_of(result)
        self._letters = across, up = [*LETTERS.replace(LETTERS[axis], "")]
        fields: dict[str, Any] = {
            name: self.of(each)
            for name in (*FIELDS, "axes")
            if (each := getattr(result, name)) is not None
        }
        breaks = {"x": result.breaks[across], "y": result.breaks[up]}
        self.plate = replace(
            result, x=self._nodes[across], y=self._nodes[up], z=None, breaks=breaks, **fields
        )
        self.where = f"{LETTERS[axis]} = {self._nodes[LETTERS[axis]][index]:.3g}"

    def of(self, fields: Array) -> Array:
        return fields.take(self._index, -1 - self._axis)

    def panel(self, panel: Panel, where: str | None = None) -> Panel:
        """A panel of the `plate`, with the block's axes. A section has the front on top."""
        shape, section = self.plate.y[-1] / self.plate.x[-1], self._axis != 2

        def draw(axes: Axes) -> Any:
            drawn = panel.draw(axes)
            if section:
                axes.invert_yaxis()
            return drawn

        return replace(
            panel,
            title=f"{panel.title}, {where or self.where}",
            draw=draw,
            labels=self._letters,
            shape=shape,
            least_shape=_THINNEST * section,
        )

    def seen(self, experiment: Temperatures, step: int, face: bool) -> Temperatures:
        """One step of an experiment. Sensors are marked where they lie above a `face`."""
        sensors = experiment.sensors if face else None
        if sensors:
            x, y = (getattr(sensors, letter) for letter in self._letters)
            sensors = replace(sensors, x=x, y=y)
        u = self.of(experiment.u[step : step + 1])
        return replace(experiment, t=experiment.t[step:], u=u, sensors=sensors)


def shown_face(experiment: Temperatures) -> Side:
    return next((side for side in sides_of(3) if side.name == experiment.face), FRONT)


def _most(values: Array, axis: int, size: Callable[..., Array]) -> int:
    """The middle one of the cuts across an axis on which the size of some values is largest."""
    sizes = size(lines_of(values, axis).reshape(-1, values.shape[-1 - axis]), axis=0)
    best = np.flatnonzero(sizes >= sizes.max() * (1 - 1e-6))
    return int(best[len(best) // 2])


def conductivities(result: Contents) -> list[list[Panel]]:
    """On the plane and on the section where they vary most, if they do. Their errors are shown only
    if more than constants were unknown."""
    if not (maps.estimated(result) or result.functions):
        result = replace(result, k11_truth=None, k22_truth=None, k33_truth=None)
    k = np.log([getattr(result, name) for name in maps.components(result)]).sum(axis=0)
    across = int(np.ptp(k, axis=2).max() >= np.ptp(k, axis=1).max())
    cuts = (Cut(result, axis, _most(k, axis, np.std)) for axis in (2, across))
    return [[*map(cut.panel, row)] for cut in cuts for row in maps.conductivities(cut.plate)]


def ellipses_of_axes(result: Contents) -> Panel:
    cut = Cut(result, 2, 0)
    return cut.panel(maps.ellipses_of_axes(cut.plate))


def temperatures(
    result: Contents, experiment: Temperatures, steps: list[int], prefix: str
) -> list[Panel]:
    """The filmed face, or else the front; and at the last of the steps, two sections through the
    point that has changed most."""
    face, change = shown_face(experiment), np.abs(experiment.u[steps[-1]] - experiment.u[0])
    shown = [(Cut(result, face.axis, face.end), step, face.name) for step in steps]
    for axis in (axis for axis in (1, 0, 2) if axis != face.axis):
        shown.append((Cut(result, axis, _most(change, axis, np.max)), steps[-1], ""))
    return [
        cut.panel(
            maps.temperature(cut.plate, cut.seen(experiment, step, bool(name)), 0, prefix), name
        )
        for cut, step, name in shown
    ]


def misfit_by_place(result: Contents, experiment: Temperatures, prefix: str) -> Panel:
    face = shown_face(experiment)
    cut = Cut(result, face.axis, face.end)
    return cut.panel(maps.misfit_by_place(cut.plate, experiment, prefix), face.name)
