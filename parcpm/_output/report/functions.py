"""The panels that show the unknowns of [functions]."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from parcpm._output.contents import Contents, FunctionValues
from parcpm._output.report.page import COLOURS, INK, Panel, shorten
from parcpm._types import Array

MOST_FUNCTIONS = 6


def functions(result: Contents) -> list[Panel]:
    """A curve for one variable, and maps for two. Of three, the maps where it has changed most."""
    panels = []
    doubt = "" if result.summary.get("trusted", True) else ", not to be trusted"
    for name, function in list(result.functions.items())[:MOST_FUNCTIONS]:
        name = shorten(name, 14)
        if function.value.ndim == 1:
            panels.append(_curve(f"{name}{doubt}", function))
            continue
        if function.value.ndim == 3:
            step = int(np.abs(function.value - function.value[0]).mean(axis=(1, 2)).argmax())
            first, points = next(iter(function.axes.items()))
            name, parts = f"{name} at {first} = {points[step]:.3g}", vars(function).items()
            cut: dict[str, Any] = {key: each[step] for key, each in parts if np.ndim(each) == 3}
            cut[first] = None
            function = replace(function, **cut)
        panels.append(_map(name, function, function.value, cmap="viridis"))
        if function.truth is not None:
            limit = np.abs(error := function.value - function.truth).max() or 1.0
            panels.append(
                _map(f"Error of {name}", function, error, cmap="RdBu_r", vmin=-limit, vmax=limit)
            )
        if function.upper is not None:
            half = (function.upper - function.lower) / 2
            panels.append(_map(f"95% band of {name}, ±{doubt}", function, half, cmap="YlOrBr"))
    return panels


def _curve(title: str, function: FunctionValues) -> Panel:
    ((variable, points),) = function.axes.items()

    def draw(axes: Axes) -> None:
        axes.plot(points, function.value, color=COLOURS[0], label="estimate")
        if function.truth is not None:
            axes.plot(points, function.truth, "--", color=INK, linewidth=0.8, label="truth")
        if function.lower is not None and function.upper is not None:
            band = function.lower, function.upper
            axes.fill_between(points, *band, fc=COLOURS[0], alpha=0.25, label="95% band")
        axes.set(xlabel=variable, xlim=points[[0, -1]])
        axes.locator_params(axis="x", nbins=5)
        axes.legend()

    return Panel(title, draw)


def _map(title: str, function: FunctionValues, values: Array, **colours: Any) -> Panel:
    (up, rows), (across, columns) = function.axes.items()

    def draw(axes: Axes) -> Any:
        return axes.pcolormesh(columns, rows, values, shading="gouraud", rasterized=True, **colours)

    shape = rows[-1] / columns[-1] if up == "z" else None
    return Panel(title, draw, is_map=True, labels=(across, up), shape=shape)
