"""The table and the plot of a scaling study, from the summaries of its runs."""

import itertools
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from parcpm._cli.rows import Record, to_columns, to_csv
from parcpm._cli.scale.study import Point, Study
from parcpm._errors import SolverError
from parcpm._output.folder import publish
from parcpm._output.summary import SUMMARY, read_summary
from parcpm._parallel.watch import PHASES

TABLE = "scaling.csv"
PLOT = "scaling.png"
_COLOURS = ("#56b4e9", "#009e73", "#0072b2", "#e69f00", "#cc79a7", "#bbbbbb")


def report(study: Study, folder: Path) -> int:
    """Print and write what the finished runs show. The exit code is 1 if some are missing."""
    fastest = {}
    for point in study.points:
        runs = [folder / run for run in study.folders(point)]
        if summaries := [read_summary(run) for run in runs if (run / SUMMARY).exists()]:
            fastest[point] = min(summaries, key=lambda summary: summary["seconds"]["total"])
        else:
            print(f"parcpm: a run failed or has not ended; see {runs[0]}.log", file=sys.stderr)
    if not fastest:
        raise SolverError(f"{folder}: no run of the study has a result yet")
    rows = tabulate(study, fastest)
    print(to_columns([{key: row[key] for key in row if key != "route"} for row in rows]))
    for route, same in itertools.groupby(rows, lambda row: row["route"]):
        row = next(same)
        print(f"from ranks = {row['ranks']}, n = {row['n']}: {route}", flush=True)
    with publish(folder) as staging:
        (staging / TABLE).write_text(to_csv(rows), encoding="utf-8", newline="")
        _draw(study, rows, staging / PLOT)
    print(f"wrote {folder / TABLE} and {folder / PLOT}", file=sys.stderr)
    return int(len(fastest) < len(study.points))


def tabulate(study: Study, summaries: dict[Point, dict[str, Any]]) -> list[Record]:
    """The table's rows. Efficiency is a rank's work in a second, relative to the first run's."""
    rows: list[Record] = []
    points = list(summaries)
    first = points[0]
    timed = [p for p in PHASES if any(each["seconds"].get(p) for each in summaries.values())]
    main = {point: _main_seconds(study, summary) for point, summary in summaries.items()}
    for before, point in zip([first, *points], points, strict=False):
        summary, seconds = summaries[point], summaries[point]["seconds"]
        phases = {phase: seconds[phase] for phase in timed}
        row = {"ranks": point.ranks, "n": point.nx, "total": seconds["total"], **phases}
        row["other"] = max(0.0, seconds["total"] - sum(phases.values()))
        if study.command == "invert":
            row["jacobians"] = summary["jacobians"]
        if study.kind == "size":
            growth = _ratio(main[point], main[before]) if point != first else None
            row["exponent"] = growth and math.log(growth) / math.log(point.side / before.side)
        else:
            ideal = (point.side / first.side) ** study.exponent * first.ranks / point.ranks
            row["efficiency"] = ideal * summaries[first]["seconds"]["total"] / seconds["total"]
            row[f"{_main_phase(study)}_efficiency"] = _ratio(ideal * main[first], main[point])
        row["peak_MiB"] = summary["peak_memory"] / 2**20
        row["route"] = "; ".join(f"{key}: {value}" for key, value in summary["route"].items())
        rows.append(row)
    return rows


def _main_phase(study: Study) -> str:
    return "jacobian" if study.command == "invert" else "forward"


def _main_seconds(study: Study, summary: dict[str, Any]) -> float:
    """The seconds of the time stepping, or of one Jacobian, since their number may vary."""
    return summary["seconds"][_main_phase(study)] / max(1, summary.get("jacobians", 1))


def _ratio(above: float, below: float) -> float | None:
    return above / below if above > 0 and below > 0 else None


def _draw(study: Study, rows: Sequence[Record], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 3.8), layout="constrained")
    figure.suptitle(f"{study.kind.capitalize()} scaling of parcpm {study.command}")
    times, rates, memory = figure.subplots(1, 3)
    places = range(len(rows))

    def column(name: str) -> list[float]:
        return [math.nan if row.get(name) is None else row[name] for row in rows]

    bottom = [0.0] * len(rows)
    for phase, colour in zip((*PHASES, "other"), _COLOURS, strict=True):
        heights = [row.get(phase, 0.0) for row in rows]
        if any(heights):
            times.bar(places, heights, 0.6, bottom=bottom, label=phase, color=colour)
            bottom = [low + height for low, height in zip(bottom, heights, strict=True)]
    times.set(title="Time by phase", ylabel="seconds", ylim=(0, 1.3 * max(bottom)))
    times.legend(frameon=False, ncols=3, loc="upper center")

    phase = _main_phase(study)
    if study.kind == "size":
        rates.plot(places, column("exponent"), "o-", label=f"{phase}, since the last size")
        rates.axhline(study.exponent, color="grey", linestyle=":", label="cost model")
        rates.set(title="Growth of time", ylabel="power of n + 1")
    else:
        rates.plot(places, column(f"{phase}_efficiency"), "o-", label=phase)
        rates.plot(places, column("efficiency"), "s-", label="whole run")
        rates.axhline(1, color="grey", linestyle=":", label="ideal")
        rates.set(title="Parallel efficiency")
    rates.set_ylim(min(0, rates.get_ylim()[0]), 1.1 * rates.get_ylim()[1])
    rates.legend(frameon=False)

    memory.bar(places, column("peak_MiB"), 0.6, color=_COLOURS[2])
    memory.set(title="Peak memory of the largest rank", ylabel="MiB")
    for axes in (times, rates, memory):
        axes.set_xticks(places, [f"{row['ranks']}\n{row['n']}" for row in rows])
        axes.set(xlabel="ranks (above) and n (below)", xlim=(-0.6, len(rows) - 0.4))
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=150)
