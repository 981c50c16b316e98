"""report.png: which panels a result gets, and what is written above them."""

import warnings
from pathlib import Path

import matplotlib.style
import numpy as np

from parcpm._output import outcome
from parcpm._output.contents import Contents, Temperatures
from parcpm._output.report import charts, maps
from parcpm._output.report.page import ALARM, INK, STYLE, Panel, compose, shorten
from parcpm._parallel.streaming import extremes_by_stage

MOST_EXPERIMENTS = 3
MOST_WARNINGS = 4


def write_report(result: Contents, path: Path) -> None:
    """Draw the report. Its words are also stored in the file, as the PNG's description."""
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        title, lines = _heading(result)
        pairs, singles = _panels(result)
        figure = compose(title, lines, pairs, singles, result.y[-1] / result.x[-1] or 1.0)
        panels = [*(panel for pair in pairs for panel in pair), *singles]
        words = [text for text, _ in lines] + [panel.title for panel in panels]
        metadata = {"Title": title, "Description": "\n".join(words)}
        figure.savefig(path, format="png", metadata=metadata, pil_kwargs={"compress_level": 2})


def _panels(result: Contents) -> tuple[list[list[Panel]], list[Panel]]:
    """The maps of k11 and k22 that stand side by side, and the panels that fill the rest."""
    summary, fields = result.summary, maps.with_sharp_edges(result)
    pairs = maps.conductivities(fields)
    singles = [] if len(maps.components(result)) == 1 else [maps.ellipses_of_axes(result)]
    if summary.get("constants"):
        singles[:0] = [charts.constants(summary), *charts.budget(summary)]
    if result.theta is not None:
        singles.append(charts.angle(result.theta))
    if maps.estimated(result):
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
    last = experiment.t.size - 1
    if residuals is None:
        steps = sorted({last // 4, last // 2, last})
    else:  # the moment of the greatest contrast says most about k
        steps = [last - int(np.argmax(np.ptp(extremes_by_stage(experiment.u), axis=0)[:0:-1]))]
    panels = [maps.temperature(result, experiment, step, prefix) for step in steps]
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
        panels.append(maps.misfit_by_place(result, experiment, prefix))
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
    steps = max(experiment.t.size for experiment in result.experiments.values()) - 1
    facts = [f"{result.x.size} \N{MULTIPLICATION SIGN} {result.y.size} nodes, {steps} time steps."]
    title = "Forward simulation"
    if "stop" in summary:
        title = f"Estimate of {', '.join(summary['unknowns'])} by {summary['method']}"
        facts.append(
            f"Misfit {outcome.formatted(summary['misfit'], 4)} times the noise; "
            f"root mean square residual {outcome.formatted(summary['residual'], 3)}."
        )
    facts += maps.uniform_values(result) + outcome.structure(summary) + outcome.errors(summary)
    if len(result.experiments) > MOST_EXPERIMENTS:
        facts.append(f"{MOST_EXPERIMENTS} of {len(result.experiments)} experiments are shown.")
    sound = summary.get("succeeded", True) and summary.get("trusted", True)
    lines = [(text, INK if sound else ALARM) for text in outcome.verdict(summary)]
    lines.append((" ".join(facts), INK))
    cautions = list(summary.get("warnings", ()))
    if len(cautions) > MOST_WARNINGS:
        cautions[MOST_WARNINGS - 1 :] = ["there are more in summary.json"]
    return title, lines + [
        (f"Warning: {text.removeprefix('warning: ')}", ALARM) for text in cautions
    ]
