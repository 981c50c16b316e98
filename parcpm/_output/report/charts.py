"""The panels that show curves and numbers."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from parcpm._output import outcome
from parcpm._output.contents import BAND, Angle, Contents, Residuals, Temperatures
from parcpm._output.report import maps
from parcpm._output.report.page import (
    CHART_HEIGHT,
    COLOURS,
    GREY,
    INK,
    LINE,
    Panel,
    legend,
    logarithmic,
    shorten,
)
from parcpm._parallel.streaming import extremes_by_stage
from parcpm._types import Array

MOST_CURVES = 5
MOST_TRACES = 12
MOST_DOTS = 300
MOST_CONSTANTS = 24
MOST_WRITTEN = 6
_REFERENCE: dict[str, Any] = {"color": INK, "linestyle": "--", "linewidth": 0.8}


def series(experiment: Temperatures, prefix: str) -> Panel:
    """A few sensors, from the one that changes most to the one that changes least."""
    sensors = experiment.sensors
    assert sensors is not None
    by_swing = np.argsort(-np.ptp(sensors.model, axis=0), kind="stable")
    chosen = by_swing[np.unique(np.linspace(0, by_swing.size - 1, MOST_CURVES).round().astype(int))]
    every = slice(None, None, 1 + sensors.t.size // MOST_DOTS)

    def draw(axes: Axes) -> None:
        entries = []
        for sensor, colour in zip(chosen, COLOURS, strict=False):
            if sensors.readings is not None:
                dots = sensors.readings[every, sensor]
                size = 3 if dots.size < 40 else 1.8
                axes.plot(sensors.t[every], dots, "o", color=colour, ms=size, mew=0, alpha=0.6)
            mark = "_" if sensors.t.size == 1 else ""
            (line,) = axes.plot(sensors.t, sensors.model[:, sensor], color=colour, marker=mark)
            entries.append((line, _short_name(experiment, sensor)))
        low, high = axes.get_ylim()
        room = 0.1 * -(-len(entries) // 2) * (high - low)
        axes.set(xlabel="t", ylabel="temperature", ylim=(low, high + room))
        legend(axes, entries, loc="upper left", ncols=2, borderpad=0.1)

    title = "The model at sensors" if sensors.readings is None else "Readings (dots) and model"
    return Panel(prefix + ("Pixels (row, column) and model" if experiment.filmed else title), draw)


def _short_name(experiment: Temperatures, sensor: int) -> str:
    """A sensor's name; for a pixel, just the numbers of its row and its column."""
    assert experiment.sensors is not None
    name = experiment.sensors.names[sensor]
    return name.replace("row ", "").replace(" column", "") if experiment.filmed else name


def signed_residuals(experiment: Temperatures, prefix: str) -> Panel:
    """One trace a sensor, each about its own line; of many sensors, those explained worst."""
    sensors = experiment.sensors
    assert sensors is not None and sensors.readings is not None
    residuals = sensors.readings - sensors.model
    sizes = np.sqrt(np.nansum(residuals**2, axis=0) / np.maximum(np.isfinite(residuals).sum(0), 1))
    chosen = np.sort(np.argsort(-sizes, kind="stable")[:MOST_TRACES])
    gap = float(f"{5 * sizes.max() or 1:.1g}")

    def draw(axes: Axes) -> None:
        levels = -gap * np.arange(len(chosen))
        for sensor, level, colour in zip(chosen, levels, cycle(COLOURS)):
            axes.axhline(level, color=GREY, linewidth=0.4)
            style = ".-" if sensors.t.size < 40 else "-"
            axes.plot(sensors.t, level + residuals[:, sensor], style, color=colour, linewidth=0.5)
        names = [shorten(_short_name(experiment, sensor), 8) for sensor in chosen]
        axes.set_yticks(levels, names, parse_math=False)
        axes.set_xlabel(f"t (the lines are {gap:g} apart)")

    some = f", worst {len(chosen)}" if len(chosen) < len(sizes) else ""
    return Panel(f"{prefix}Reading - model{some}", draw)


def budget(summary: Mapping[str, Any]) -> list[Panel]:
    """Each cause's share of each constant's variance."""
    budgets = {
        name: outcome.budget(summary, name) for name in list(summary["constants"])[:MOST_TRACES]
    }
    budgets = {name: causes for name, causes in budgets.items() if causes}
    causes = list(dict.fromkeys(cause for each in budgets.values() for cause in each))

    def draw(axes: Axes) -> None:
        shares = np.array([[each.get(cause, 0) for each in budgets.values()] for cause in causes])
        shares = (shares / shares.max(axis=0)) ** 2
        shares *= 100 / shares.sum(axis=0)
        rows, entries = np.arange(len(budgets)), []
        for number, (cause, share) in enumerate(zip(causes, shares, strict=True)):
            colour, hatch = COLOURS[number % len(COLOURS)], "//" * (number // len(COLOURS))
            bars = axes.barh(
                rows, share, 0.7, shares[:number].sum(axis=0), color=colour, hatch=hatch
            )
            entries.append((bars, cause))
        axes.set_yticks(rows, [shorten(name, 8) for name in budgets], parse_math=False)
        room = 0.16 * -(-len(causes) // 3) * (len(rows) + 1)
        axes.set(xlabel="% of the variance", xlim=(0, 100), ylim=(len(rows) - 0.5, -0.5 - room))
        legend(axes, entries, loc="upper center", ncols=3)

    return [Panel("Where the errors come from", draw, shrinks=False)] if causes else []


def correlations(summary: Mapping[str, Any]) -> list[Panel]:
    """How the constants' errors go together, if there are several. A few are written out."""
    found = summary.get("constants_correlation", {})
    names = list(found)[:MOST_CONSTANTS]
    matrix = np.array([[found[row][column] for column in names] for row in names])

    def draw(axes: Axes) -> None:
        axes.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto", interpolation="none")
        size, labels = min(7.5, 110 / len(names)), [shorten(name, 8) for name in names]
        turn = 90 * (len(names) > 3)
        axes.set_xticks(range(len(names)), labels, size=size, rotation=turn, parse_math=False)
        axes.set_yticks(range(len(names)), labels, size=size, parse_math=False)
        for (row, column), value in np.ndenumerate(matrix) if len(names) <= MOST_WRITTEN else ():
            colour = "white" if abs(value) > 0.6 else INK
            text = "1" if row == column else f"{np.clip(value, -0.99, 0.99):.2f}"
            axes.text(column, row, text, ha="center", va="center", size=6.5, color=colour)

    return [Panel("Correlation: red +1, blue -1", draw, shrinks=False)] if len(names) > 1 else []


def temperature_range(experiment: Temperatures, prefix: str) -> Panel:
    def draw(axes: Axes) -> None:
        lowest, highest = extremes_by_stage(experiment.u)
        axes.plot(experiment.t, highest, color=COLOURS[1], label="highest")
        axes.plot(experiment.t, lowest, color=COLOURS[0], label="lowest")
        axes.set(xlabel="t", ylabel="temperature")
        axes.legend()

    return Panel(f"{prefix}Extremes over the plate", draw)


def misfit_by_time(residuals: Residuals, tau: float, prefix: str) -> Panel:
    t, misfit = residuals.t, residuals.by_time

    def draw(axes: Axes) -> None:
        axes.plot(t, misfit, "o-" if t.size < 40 else "-", color=COLOURS[1])
        above = np.fmax(misfit, tau)
        axes.fill_between(t, tau, above, color=COLOURS[1], alpha=0.2, linewidth=0)
        axes.axhline(tau, label=f"τ = {tau:g}", **_REFERENCE)
        axes.set(xlabel="t", ylim=(0, None))
        axes.legend()

    return Panel(f"{prefix}When: misfit / noise", draw)


def convergence(history: Mapping[str, Array], tau: float | None) -> list[Panel]:
    """The misfit by iteration, and the conditioning if a normal matrix was ever formed."""
    iteration = history["iteration"]

    def curve(axes: Axes, key: str, style: str, colour: str, label: str) -> None:
        shown = np.isfinite(history[key]) & (history[key] > 0)
        if shown.any():
            axes.semilogy(iteration[shown], history[key][shown], style, color=colour, label=label)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        axes.set_xlabel("iteration")

    def misfit(axes: Axes) -> None:
        curve(axes, "misfit", "o-", COLOURS[0], "misfit")
        if tau is not None:
            axes.axhline(tau, label=f"τ = {tau:g}", **_REFERENCE)
        logarithmic(axes.yaxis)
        axes.legend()

    def conditioning(axes: Axes) -> None:
        curve(axes, "condition", "o-", COLOURS[0], "condition number")
        curve(axes, "eigenvalue_max", "^:", COLOURS[1], "largest eigenvalue")
        curve(axes, "eigenvalue_min", "v:", COLOURS[2], "smallest eigenvalue")
        low, high = axes.get_ylim()
        axes.set_ylim(top=high * (high / low) ** 0.3)  # room for the legend
        logarithmic(axes.yaxis)
        axes.legend(loc="upper right")

    panels = [Panel("Misfit / noise", misfit)]
    if np.isfinite(history["condition"]).any():
        panels.append(Panel("The damped normal matrix", conditioning))
    return panels


def sections(result: Contents) -> list[Panel]:
    """The unknown fields along the plate's long middle line, if there is a band or a truth."""
    along_x = np.ptp(result.x) >= result.y[-1]
    long, short = (result.x, result.y) if along_x else (result.y, result.x)
    line, middle = np.linspace(long[0], long[-1], 300), (short[:1] + short[-1:]) / 2

    def cut(values: Array) -> Array:
        return maps.resample(
            result, values, *((line, middle) if along_x else (middle, line))
        ).ravel()

    def draw(axes: Axes) -> None:
        curves: dict[str, Any] = {}
        others: dict[str, Any] = {}
        for (name, symbol), colour in zip(maps.estimated(result).items(), COLOURS, strict=False):
            k, truth, std, _ = maps.parts(result, name)
            (curves[symbol],) = axes.plot(line, cut(k), color=colour)
            if std is not None:  # the deviation is that of log k, times k
                factor = np.exp(np.minimum(BAND * cut(std / k), 5))
                band = axes.fill_between(
                    line, cut(k) / factor, cut(k) * factor, fc=colour, alpha=0.25
                )
                others.setdefault("95% band", band)
            if truth is not None:
                others.setdefault("truth", *axes.plot(line, cut(truth), **_REFERENCE))
        axes.set(xlabel="x" if along_x else "y", ylabel="conductivity")
        legend(axes, [(artist, label) for label, artist in (curves | others).items()])

    extras = (part for name in maps.estimated(result) for part in maps.parts(result, name)[1:3])
    if all(part is None for part in extras):
        return []
    where = "the rod" if maps.is_rod(result) else f"{'y' if along_x else 'x'} = {middle[0]:.3g}"
    return [Panel(f"Along {where}", draw)]


def angle(theta: Angle) -> Panel:
    t, value = theta.t, np.degrees(theta.value)

    def draw(axes: Axes) -> None:
        axes.plot(t, value, color=COLOURS[0], label="estimate")
        if theta.truth is not None:
            axes.plot(t, np.degrees(theta.truth), label="truth", **_REFERENCE)
        if theta.std is not None:
            half = np.minimum(BAND * np.degrees(theta.std), 90)  # beyond, every angle is inside
            axes.fill_between(
                t, value - half, value + half, fc=COLOURS[0], alpha=0.25, label="95% band"
            )
        if not theta.determined.all():
            edges = np.concatenate([t[:1], (t[1:] + t[:-1]) / 2, t[-1:]])
            axes.fill_between(
                np.repeat(edges, 2)[1:-1],
                0,
                1,
                where=np.repeat(~theta.determined.astype(bool), 2).tolist(),
                transform=axes.get_xaxis_transform(),
                fc=GREY,
                alpha=0.25,
                label="not determined",
            )
        axes.set(xlabel="t", ylabel="θ, degrees")
        axes.legend()

    return Panel("The angle of the k₁₁ axis", draw)


def spectrum(eigenvalues: Array, effective: float | None) -> Panel:
    def draw(axes: Axes) -> None:
        number = np.arange(1, eigenvalues.size + 1)
        data, prior = eigenvalues >= 1, (eigenvalues < 1) & (eigenvalues > 1e-6)
        axes.axhline(1, **_REFERENCE)
        axes.plot(number[data], eigenvalues[data], ".", color=COLOURS[2], label="the data decide")
        axes.plot(number[prior], eigenvalues[prior], ".", color=GREY, label="the prior decides")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        axes.set(xlabel="eigenvector", ylabel="eigenvalue of JᵀJ / prior", yscale="log")
        logarithmic(axes.yaxis)
        axes.legend(loc="upper right")

    return Panel(
        "Spectrum" if effective is None else f"The data determine {effective:.1f} numbers", draw
    )


def constants(summary: Mapping[str, Any]) -> Panel:
    """A table, with the standard error also relative to the value."""
    deviations = summary.get("constants_std") or {}
    rows = [("", "value ± standard error", "relative")]
    for name, value in summary["constants"].items():
        error = deviations.get(name)
        text = outcome.with_error(value, error) if name in deviations else outcome.formatted(value)
        relative = f"{outcome.rounded(100 * error / abs(value), 2)}%" if error and value else ""
        rows.append((shorten(name, 11), text.replace("+/-", "±"), relative))
    if len(rows) > MOST_CONSTANTS + 1:
        rows[MOST_CONSTANTS:] = [("…", "more in summary.json", "")]
    height = max(CHART_HEIGHT, LINE * (len(rows) + 0.5))

    def draw(axes: Axes) -> None:
        axes.set(xlim=(0, 1), ylim=(height / LINE, 0))
        axes.set_axis_off()
        for row, cells in enumerate(rows):
            for x, align, text in zip(
                (-0.15, 0.15, 1), ("left", "left", "right"), cells, strict=True
            ):
                y = row + (1.0 if row else 0.75)
                axes.text(x, y, text, ha=align, size=7.5, parse_math=False)
        for y in (0, 1.1, len(rows) + 0.4):
            axes.plot((-0.16, 1.01), (y, y), color=INK, linewidth=0.6, clip_on=False)

    return Panel("Constants", draw, height=height, shrinks=False)
