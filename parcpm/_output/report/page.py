"""The report's page: its style, and rows of panels below a heading. Lengths are in inches."""

import itertools
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import log10
from string import ascii_lowercase
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

INK, GREY, ALARM = "#1a1a1a", "#8c8c8c", "#b3261e"
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
"""Okabe and Ito's, which readers with any kind of colour vision can tell apart."""

STYLE: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8.5,
    "axes.titley": 1.0,
    "axes.linewidth": 0.6,
    "axes.labelpad": 2,
    "axes.formatter.limits": (-3, 4),
    "axes.formatter.useoffset": False,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "xtick.major.size": 2.5,
    "ytick.major.size": 2.5,
    "lines.linewidth": 1.1,
    "lines.markersize": 3,
    "legend.fontsize": 6.5,
    "legend.framealpha": 0.85,
    "legend.edgecolor": "none",
    "legend.handlelength": 1.4,
    "legend.labelspacing": 0.25,
    "legend.columnspacing": 0.9,
    "savefig.dpi": 200,
    "pdf.fonttype": 42,  # many journals refuse the default, Type 3 fonts
}

WIDTH, COLUMNS = 9.6, 3
LEFT, RIGHT, ABOVE, BELOW, COLOUR_BAR = 0.6, 0.15, 0.32, 0.42, 0.5
CHART_HEIGHT, LINE = 1.8, 0.16
MAP_HEIGHTS, LEAST_MAP_WIDTH = (0.6, 2.8), 0.5
POINTS_BY_LETTERS = 130
"""The font size times the number of letters that fit into an inch."""
LONG_PLATE = 0.4
"""Below this ratio of height to width, the maps get rows of their own."""
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class Panel:
    title: str
    draw: Callable[[Axes], Any]
    """Fills the axes. What a map returns, unless None, gets a colour bar."""
    is_map: bool = False
    height: float = CHART_HEIGHT
    """The height of a chart. That of a map follows from the plate's shape."""
    shrinks: bool = True
    labels: Sequence[str] = "xy"
    shape: float | None = None
    """A map's height over its width, if it is not the plate's."""
    least_shape: float = 0.0
    """A map that is flatter than this is stretched."""


def compose(
    figure: Figure,
    title: str,
    lines: Sequence[tuple[str, str]],
    pairs: Sequence[list[Panel]],
    singles: Sequence[Panel],
    shape: float,
) -> None:
    """Fill the figure for a plate whose height is `shape` times its width. `lines` have colours."""
    rows = [
        (row, WIDTH / columns, [_size(panel, WIDTH / columns, shape) for panel in row])
        for row, columns in _rows(pairs, singles, shape)
    ]
    text = [(part, colour) for line, colour in lines for part in _wrap(line, 150)]
    top = 0.42 + LINE * len(text)
    page = top + sum(ABOVE + max(h for _, h in sizes) + BELOW for _, _, sizes in rows) + 0.05
    figure.set_size_inches(WIDTH, page)
    figure.set(layout_engine="none", facecolor="white")
    words: dict[str, Any] = {"parse_math": False, "transform": figure.dpi_scale_trans}
    figure.text(0.2, page - 0.3, shorten(title, 95), size=11, weight="bold", **words)
    for number, (part, colour) in enumerate(text):
        figure.text(0.2, page - 0.52 - LINE * number, part, color=colour, **words)

    def add_axes(x: float, y: float, width: float, height: float) -> Axes:
        return figure.add_axes((x / WIDTH, y / page, width / WIDTH, height / page))

    letters = itertools.cycle(ascii_lowercase)
    y = page - top
    for row, cell, sizes in rows:
        y -= ABOVE
        for column, (panel, (width, height)) in enumerate(zip(row, sizes, strict=True)):
            x = column * cell + LEFT
            caption = shorten(panel.title, 48)
            size = min(8.5, (cell - LEFT) * POINTS_BY_LETTERS / len(caption))
            figure.text(x - 0.4, y + 0.14, f"({next(letters)})", size=8.5, weight="bold", **words)
            figure.text(x - 0.11, y + 0.14, caption, size=size, **words)
            axes = add_axes(x, y - height, width, height)
            colours = panel.draw(axes)
            if panel.is_map:
                _label_map(axes, panel, width, height, panel.shape or shape)
                if colours is not None:
                    _colour_bar(add_axes(x + width + 0.06, y - height, 0.09, height), colours)
            else:
                axes.spines[["top", "right"]].set_visible(False)
            # Left to itself, matplotlib would lay out all ticks once more to place the label.
            axes.xaxis.set_label_coords(0.5, -0.22 / height)
        y -= max(height for _, height in sizes) + BELOW


def printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def shorten(text: str, length: int) -> str:
    text = printable(text)
    return text if len(text) <= length else text[: length - 1] + "…"


def legend(axes: Axes, entries: Sequence[tuple[Any, str]], **settings: Any) -> None:
    """A legend that shows names as they are: matplotlib reads `$` and a leading `_` as commands."""
    box = axes.legend([handle for handle, _ in entries], ["-"] * len(entries), **settings)
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        text.set_parse_math(False)
        text.set_text(shorten(label, 24))


def logarithmic(axis: Any) -> None:
    """Plain numbers on a logarithmic axis of a few decades, where powers of ten are too sparse.

    Minor ticks and matplotlib's typesetting of exponents would take a third of the report's time.
    """
    low, high = axis.get_view_interval()
    axis.set_minor_locator(NullLocator())
    if high > 1e3 * low:
        axis.set_major_formatter(FuncFormatter(_power_of_ten))
        return
    if high < 4 * low:
        axis.set_major_locator(MaxNLocator(5))
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1, 3)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))


def _power_of_ten(value: float, _: object) -> str:
    return "10" + str(round(log10(value))).translate(_SUPERSCRIPTS)


def _wrap(text: str, length: int) -> list[str]:
    return textwrap.wrap(shorten(text, 6 * length), length)


def _rows(
    pairs: Sequence[list[Panel]], singles: Sequence[Panel], shape: float
) -> list[tuple[list[Panel], int]]:
    """Each row's panels, and into how many columns it is divided."""
    paired = [panel for pair in pairs for panel in pair]
    if shape < LONG_PLATE:
        plates = paired + [panel for panel in singles if panel.is_map]
        across = 1 if len(plates) <= 4 and shape < LONG_PLATE / 2 else 2
        return _flow(plates, across) + _flow([p for p in singles if not p.is_map], COLUMNS)
    if len(paired) == len(pairs):
        return _flow([*paired, *singles], COLUMNS)
    rest = iter(singles)
    rows = [([*pair, *itertools.islice(rest, COLUMNS - len(pair))], COLUMNS) for pair in pairs]
    return rows + _flow([*rest], COLUMNS)


def _flow(panels: Sequence[Panel], columns: int) -> list[tuple[list[Panel], int]]:
    """Rows of so many panels. One that would be left alone is squeezed into the row before."""
    rows = [(list(panels[i : i + columns]), columns) for i in range(0, len(panels), columns)]
    last = list(panels[-COLUMNS - 1 :])
    if (
        len(rows) > 1
        and len(rows[-1][0]) == 1
        and columns == COLUMNS
        and all(p.shrinks for p in last)
    ):
        rows[-2:] = [(last, COLUMNS + 1)]
    return rows


def _size(panel: Panel, cell: float, shape: float) -> tuple[float, float]:
    """A map is to scale, unless that would leave a sliver."""
    if not panel.is_map:
        return cell - LEFT - RIGHT, panel.height
    room, shape = cell - LEFT - COLOUR_BAR - RIGHT, max(panel.shape or shape, panel.least_shape)
    height = min(max(room * shape, MAP_HEIGHTS[0]), MAP_HEIGHTS[1])
    if room * shape > 0.75 * MAP_HEIGHTS[0]:
        height = min(height, room * shape)
    return min(room, max(height / shape, LEAST_MAP_WIDTH)), height


def _label_map(axes: Axes, panel: Panel, width: float, height: float, shape: float) -> None:
    to_scale = abs(height / width / shape - 1) < 0.01
    across, up = panel.labels
    to_scale |= not {across, up} <= {*"xyz"}
    axes.set(xlabel=across if to_scale else f"{across} (not to scale)", ylabel=up)
    axes.ticklabel_format(scilimits=(-5, 5))  # a factor above the axes would hit the caption
    axes.xaxis.set_major_locator(MaxNLocator(min(max(int(width * 2.2), 1), 10), steps=[1, 2, 5]))
    axes.yaxis.set_major_locator(MaxNLocator(min(max(int(height * 2.2), 2), 6), steps=[1, 2, 5]))


def _colour_bar(axes: Axes, colours: Any) -> None:
    bar = axes.figure.colorbar(colours, cax=axes)
    bar.outline.set_linewidth(0.6)
    axes.xaxis.set_visible(False)
    axes.yaxis.set_label_coords(0, 0)
    if axes.get_yscale() == "log":
        logarithmic(axes.yaxis)
    else:
        axes.yaxis.set_offset_position("left")
