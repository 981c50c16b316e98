"""The panels that show the plate."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.colors import LogNorm, Normalize

from parcpm._output.contents import BAND, Contents, Temperatures, unknown_fields
from parcpm._output.report.page import COLOURS, GREY, INK, Panel, legend, shorten
from parcpm._types import Array

PIXELS = 240
MOST_MARKS, MOST_NAMES = 150, 20
_LABEL: dict[str, Any] = {
    "textcoords": "offset points",
    "size": 6,
    "va": "center",
    "parse_math": False,
}


def is_rod(result: Contents) -> bool:
    return result.y.size == 1


def isotropic(result: Contents) -> bool:
    return "k11" not in unknown_fields(result) and np.array_equal(result.k11, result.k22)


def components(result: Contents) -> dict[str, str]:
    """The fields to show, by their names in `Contents`, with their symbols."""
    names = {"k11": "k"} if isotropic(result) or is_rod(result) else {"k11": "k₁₁", "k22": "k₂₂"}
    if result.k33 is None or (len(names) == 1 and np.array_equal(result.k11, result.k33)):
        return names
    return names | {"k33": "k₃₃"}


def estimated(result: Contents) -> dict[str, str]:
    """Those of `components` that were unknown fields."""
    unknowns = unknown_fields(result)
    return {name: k for name, k in components(result).items() if {name, "k"} & unknowns}


def with_sharp_edges(result: Contents) -> Contents:
    """If it has cells: its fields on nodes that lie just inside both ends of each."""
    if not (cells := result.cells):
        return result
    centres = [(edges[:-1] + edges[1:]) / 2 for edges in (cells.x, cells.y)]
    x, y = (np.linspace(e[:-1], e[1:] - 1e-9 * e[-1], 2).T.ravel() for e in (cells.x, cells.y))
    x[-1], y[-1] = cells.x[-1], cells.y[-1]
    y, rows = (result.y, 1) if is_rod(result) else (y, 2)

    def doubled(name: str, values: Array) -> Array:
        values = getattr(cells, name) if name in vars(cells) else resample(result, values, *centres)
        return values.repeat(rows, axis=0).repeat(2, axis=1)

    fields: dict[str, Any] = {
        name: doubled(name, values)
        for name, values in vars(result).items()
        if name.startswith(("k11", "k22")) and values is not None
    }
    return replace(result, x=x, y=y, breaks={}, **fields)


def uniform_values(result: Contents) -> list[str]:
    """The conductivities in words, if maps of them would show nothing."""
    names = components(result)
    if estimated(result) or not all(_uniform(getattr(result, name)) for name in names):
        return []
    values = (f"{k} = {getattr(result, name).flat[0]:.5g}" for name, k in names.items())
    when = " at the start" * result.summary.get("nonlinear", False)
    return [f"{' and '.join(values)} throughout{when}."]


def conductivities(result: Contents) -> list[list[Panel]]:
    """The fields, then their errors, error bars and support, where the result has them."""
    if uniform_values(result):
        return []
    fields, errors, bars, supports = [], [], [], []
    doubt = "" if result.summary.get("trusted", True) else ", not to be trusted"
    for name, symbol in components(result).items():
        k, truth, std, support = parts(result, name)
        fields.append(_field(result, f"Conductivity {symbol}", k, "viridis", _scale(k)))
        if truth is not None and "stop" in result.summary:
            error = 100 * (k / truth - 1)
            limit = float(np.max(np.abs(error))) or 1.0
            title = f"Error of {symbol}, % of the truth"
            errors.append(_field(result, title, error, "RdBu_r", Normalize(-limit, limit)))
        if std is not None and std.any():
            bar = 100 * BAND * std / k
            title = f"95% band of {symbol}, ± %{doubt}"
            bars.append(_field(result, title, bar, "YlOrBr", _scale(bar)))
        if support is not None and name in estimated(result):
            title = f"Support of {symbol}: 0 prior, 1 data"
            supports.append(_field(result, title, support, "Greens", Normalize(0, 1)))
    return [pair for pair in (fields, errors, bars, supports) if pair]


def parts(result: Contents, name: str) -> list[Any]:
    """A field with its truth, deviation and support, each of which may be None."""
    return [getattr(result, name + part) for part in ("", "_truth", "_std", "_support")]


def ellipses_of_axes(result: Contents) -> Panel:
    """Ellipses with the semi-axes k11 and k22 at the start, and the k11 axis as it turns."""
    width, height = np.ptp(result.x), np.ptp(result.y)
    pitch = np.sqrt(width * height) / 4
    columns, rows = (int(np.clip(round(side / pitch), 1, 14)) for side in (width, height))
    x, y = _centres(result.x, columns), _centres(result.y, rows)
    centres = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    k11, k22 = (resample(result, k, x, y).ravel() for k in (result.k11, result.k22))
    diameter = 0.85 * min(width / columns, height / rows)
    scale = diameter / max(k11.max(), k22.max())
    # An axis has no sense, so it is twice the angle that is continuous.
    angles = [
        np.arctan2(*(resample(result, f(2 * theta), x, y).ravel() for f in (np.sin, np.cos))) / 2
        for theta in result.axes
    ]
    turning = not np.allclose(result.axes, result.axes[0])

    def draw(axes: Axes) -> None:
        ellipses = EllipseCollection(
            scale * k11,
            scale * k22,
            np.degrees(angles[0]),
            units="xy",
            offsets=centres,
            offset_transform=axes.transData,
            facecolors="#dcebf5",
            edgecolors=GREY,
            linewidths=0.5,
        )
        axes.add_collection(ellipses)
        entries = []
        moments = ("start", "middle", "end") if turning else ("",)
        for angle, moment, colour in zip(angles, moments, COLOURS, strict=False):
            arm = diameter / 2 * np.stack([np.cos(angle), np.sin(angle)], axis=-1)
            lines = LineCollection(list(np.stack([centres - arm, centres + arm], 1)), colors=colour)
            axes.add_collection(lines)
            entries.append((lines, moment))
        if turning:
            legend(
                axes,
                entries,
                loc="upper left",
                bbox_to_anchor=(1, 1),
                handlelength=0.8,
                borderpad=0,
            )
        _frame(axes, result)

    return Panel("Principal axes; lines along k₁₁", draw, is_map=True)


def temperatures(
    result: Contents, experiment: Temperatures, steps: list[int], prefix: str
) -> list[Panel]:
    return [temperature(result, experiment, step, prefix) for step in steps]


def temperature(result: Contents, experiment: Temperatures, step: int, prefix: str) -> Panel:
    u, sensors = experiment.u[step], experiment.sensors
    title = f"{prefix}Temperature at t = {experiment.t[step]:.4g}"
    if is_rod(result):
        return _profile(result, title, u)

    def draw(axes: Axes) -> Any:
        if sensors is not None and sensors.x.size <= MOST_MARKS:
            size = 10 if sensors.x.size <= 30 else 3
            axes.scatter(
                sensors.x, sensors.y, size, "white", ec=INK, lw=0.4, clip_on=False, zorder=3
            )
        return _paint(axes, result, u, "inferno", _linear(u))

    return Panel(title, draw, is_map=True)


def misfit_by_place(result: Contents, experiment: Temperatures, prefix: str) -> Panel:
    residuals, sensors = experiment.residuals, experiment.sensors
    assert residuals is not None
    x, y, misfit = residuals.x, residuals.y, residuals.by_place
    colours: dict[str, Any] = {
        "cmap": "YlOrRd",
        "norm": Normalize(0, np.max(misfit, initial=2.0, where=np.isfinite(misfit))),
    }

    def draw(axes: Axes) -> Any:
        if misfit.ndim == 2:
            axes.set_facecolor("#d9d9d9")
            drawn: Any = axes.pcolormesh(
                x, y, misfit, shading="nearest", rasterized=True, **colours
            )
        else:
            size = float(np.clip(6000 / x.size, 2, 60))
            drawn = axes.scatter(
                x, y, size, misfit, ec=INK, lw=0.3, clip_on=False, zorder=3, **colours
            )
            if sensors is not None and x.size <= MOST_NAMES:
                for name, place in zip(sensors.names, zip(x, y, strict=True), strict=True):
                    axes.annotate(shorten(name, 10), place, (5, 0), **_LABEL)
        if not (experiment.face and result.z is None):  # a cylinder's end has its own x and y
            _frame(axes, result)
        return drawn

    def draw_along_rod(axes: Axes) -> None:
        axes.plot(x, np.atleast_2d(misfit).T, "o", color=COLOURS[1])
        axes.set(xlabel="x", xlim=(0, result.x[-1]), ylim=(0, None))

    rod = is_rod(result)
    return Panel(f"{prefix}Where: misfit / noise", draw_along_rod if rod else draw, is_map=not rod)


def resample(result: Contents, values: Array, x: Array, y: Array) -> Array:
    """A field at [y, x], by cubics that don't overshoot: a rough k must not look negative."""
    finite = np.nan_to_num(values, posinf=np.max(values, initial=0, where=np.isfinite(values)))
    with np.errstate(all="ignore"):
        lines = _monotone(result.x, finite.T, x).T
        return lines.repeat(len(y), axis=0) if is_rod(result) else _monotone(result.y, lines, y)


def _monotone(nodes: Array, values: Array, points: Array) -> Array:
    """Hermite cubics through values[node, line], with the harmonic mean of the two secants as the
    slope. SciPy has them too, but importing it takes longer than drawing all maps."""
    widths = np.diff(nodes)[:, None]
    secants = np.diff(values, axis=0) / widths
    before, after = np.r_[secants[:1], secants], np.r_[secants, secants[-1:]]
    slopes = np.where(before * after > 0, 2 / (1 / before + 1 / after), 0)
    cell = np.searchsorted(nodes[1:-1], points)
    s, secant = (points - nodes[cell])[:, None] / widths[cell], secants[cell]
    bend = (1 - s) * (slopes[cell] - secant) - s * (slopes[cell + 1] - secant)
    return values[cell] + widths[cell] * s * (secant + (1 - s) * bend)


def _field(result: Contents, title: str, values: Array, cmap: str, norm: Normalize) -> Panel:
    if is_rod(result):
        return _profile(result, title, values)
    return Panel(title, lambda axes: _paint(axes, result, values, cmap, norm), is_map=True)


def _profile(result: Contents, title: str, values: Array) -> Panel:
    """What takes a map's place for a rod."""

    def draw(axes: Axes) -> None:
        x = np.linspace(0, result.x[-1], 4 * PIXELS)
        axes.plot(x, resample(result, values, x, result.y)[0], color=COLOURS[0])
        axes.set(xlabel="x", xlim=(0, result.x[-1]))
        axes.locator_params(axis="x", nbins=5)

    return Panel(title, draw)


def _paint(axes: Axes, result: Contents, values: Array, cmap: str, norm: Normalize) -> Any:
    x, y = (_centres(side, max(PIXELS, side.size)) for side in (result.x, result.y))
    image = axes.imshow(
        resample(result, values, x, y),
        cmap,
        norm,
        aspect="auto",
        interpolation="bilinear",
        origin="lower",
        extent=(result.x[0], result.x[-1], 0, result.y[-1]),
    )
    for name, mark in (("x", axes.axvline), ("y", axes.axhline)):
        for place in result.breaks.get(name, np.zeros(0))[1:-1]:
            mark(place, 0, 0.025, color="white", lw=0.6)
    _frame(axes, result)
    return image


def _frame(axes: Axes, result: Contents) -> None:
    axes.set_xlim(*result.x[[0, -1]])
    axes.set_ylim(0, result.y[-1])


def _scale(values: Array) -> Normalize:
    """Logarithmic for a quantity that spans more than a decade."""
    low, high = _range(values)
    return LogNorm(low, high) if high > 10 * low > 0 else _linear(values)


def _linear(values: Array) -> Normalize:
    low, high = _range(values)
    margin = (0.05 * abs(high) or 1.0) if _uniform(np.array([low, high])) else 0.0
    return Normalize(low - margin, high + margin)


def _range(values: Array) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    return (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)


def _uniform(values: Array) -> bool:
    return bool(np.ptp(values) <= 1e-9 * np.max(np.abs(values)))


def _centres(nodes: Array, count: int) -> Array:
    return nodes[0] + (np.arange(count) + 0.5) * np.ptp(nodes) / count
