"""The report: which panels a result gets, and what is written above them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import matplotlib.style
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from parcpm._output import outcome
from parcpm._output.contents import Contents, Temperatures
from parcpm._output.report import blocks, charts, maps
from parcpm._output.report.functions import functions
from parcpm._output.report.page import ALARM, INK, STYLE, Panel, compose, printable, shorten
from parcpm._parallel.streaming import extremes_by_stage

MOST_EXPERIMENTS = 3
MOST_WARNINGS = 4


def draw_report(result: Contents, figure: Figure) -> Figure:
    """Draw the report on an empty figure, which gets the page's size."""
    with report_style():
        _draw(result, figure)
        # Ticks are counted and made when they are drawn, which the caller does in another style.
        for axes in figure.axes:
            axes.tick_params(labelsize=STYLE["xtick.labelsize"])
        figure.draw_without_rendering()
    return figure


def write_report(result: Contents, path: Path) -> None:
    """Save the report as PNG, PDF or SVG, by the path's suffix.

    Its words are also stored in the file, as its description.
    """
    kind = path.suffix.lower()[1:]
    with report_style():
        figure = Figure()
        FigureCanvasAgg(figure)
        title, words = _draw(result, figure)
        metadata = {"Title": title, "Subject" if kind == "pdf" else "Description": words}
        options = {"pil_kwargs": {"compress_level": 2}} if kind == "png" else {}
        figure.savefig(path, format=kind, metadata=metadata, **options)


@contextmanager
def report_style() -> Iterator[None]:
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def _draw(result: Contents, figure: Figure) -> tuple[str, str]:
    """Returns the report's title, and the words of its heading and its captions."""
    title, lines = _heading(result)
    pairs, singles = _panels(result)
    compose(figure, title, lines, pairs, singles, result.y[-1] / np.ptp(result.x) or 1.0)
    panels = [*(panel for pair in pairs for panel in pair), *singles]
    words = [text for text, _ in lines] + [panel.title for panel in panels]
    return title, "\n".join(map(printable, words))


def _panels(result: Contents) -> tuple[list[list[Panel]], list[Panel]]:
    """The maps of k11 and k22 that stand side by side, and the panels that fill the rest."""
    summary, fields = result.summary, maps.with_sharp_edges(result)
    body = maps if result.z is None else blocks
    pairs = body.conductivities(fields)
    singles = [body.ellipses_of_axes(result)] if "k22" in maps.components(result) else []
    if summary.get("constants"):
        singles[:0] = [
            charts.constants(summary),
            *charts.budget(summary),
            *charts.correlations(summary),
        ]
    singles[:0] = functions(result)
    if result.theta is not None:
        singles.append(charts.angle(result.theta))
    if maps.estimated(result) and body is maps:
        singles += charts.sections(fields)
    for name, experiment in _shown(result):
        prefix = f"{shorten(name, 14)}: " if len(result.experiments) > 1 else ""
        singles += _experiment_panels(result, experiment, prefix)
    if "misfit" in result.history:
        singles += charts.convergence(result.history, summary.get("tau"))
    if result.spectrum is not None and result.spectrum.size:
        singles.append(charts.spectrum(result.spectrum, summary.get("effective_parameters")))
    return pairs, singles


def _experiment_panels(result: Contents, experiment: Temperatures, prefix: str) -> list[Panel]:
    residuals = experiment.residuals
    last, body = experiment.t.size - 1, maps if result.z is None else blocks
    if residuals is None:
        steps = sorted({last // 4, last // 2, last})
    else:  # the moment of the greatest contrast says most about k
        u = experiment.u[blocks.shown_face(experiment).nodes] if experiment.face else experiment.u
        steps = [last - int(np.argmax(np.ptp(extremes_by_stage(u), axis=0)[:0:-1]))]
    panels = body.temperatures(result, experiment, steps, prefix)
    if experiment.sensors is not None:
        panels.append(charts.series(experiment, prefix))
    if residuals is None:
        return [*panels, charts.temperature_range(experiment, prefix)]
    tau = result.summary["tau"]
    panels.append(charts.signed_residuals(experiment, prefix))
    if (
        not result.summary["succeeded"]
        or result.summary.get("diagnosis")
        or _misfit(experiment) > tau
    ):
        panels.append(body.misfit_by_place(result, experiment, prefix))
        panels.append(charts.misfit_by_time(residuals, tau, prefix))
    return panels


def _shown(result: Contents) -> list[tuple[str, Temperatures]]:
    """All experiments if they are few, and otherwise those that are explained worst."""
    experiments = list(result.experiments.items())
    if len(experiments) > MOST_EXPERIMENTS:
        experiments.sort(key=lambda item: -_misfit(item[1]))
    return experiments[:MOST_EXPERIMENTS]


def _misfit(experiment: Temperatures) -> float:
    if experiment.residuals is None:
        return 0.0
    by_time = experiment.residuals.by_time
    read = by_time[np.isfinite(by_time)]
    return float(np.sqrt(np.mean(read**2))) if read.size else 0.0


def _heading(result: Contents) -> tuple[str, list[tuple[str, str]]]:
    """The title, and the paragraphs below it with their colours."""
    summary = result.summary
    facts = outcome.size_and_misfit(result)
    facts[0] = facts[0].replace(" x ", " \N{MULTIPLICATION SIGN} ")
    facts += maps.uniform_values(result)
    if len(result.experiments) > MOST_EXPERIMENTS:
        facts.append(f"{MOST_EXPERIMENTS} of {len(result.experiments)} experiments are shown.")
    sound = summary.get("succeeded", True) and summary.get("trusted", True)
    lines = [(text, INK if sound else ALARM) for text in outcome.verdict(summary) if text[0] != " "]
    findings = outcome.structure(summary) + outcome.errors(summary)
    lines += [(" ".join(sentences), INK) for sentences in (facts, findings) if sentences]
    cautions = list(summary.get("warnings", ()))
    if len(cautions) > MOST_WARNINGS:
        cautions[MOST_WARNINGS - 1 :] = ["there are more in summary.json"]
    return outcome.title(summary), lines + [
        (f"Warning: {text.removeprefix('warning: ')}", ALARM) for text in cautions
    ]
