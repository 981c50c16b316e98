"""A result in words: for the log, for the head of the report, and for Python's `print`."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from parcpm._output.contents import Contents, conductivity, nodes_of, unknown_fields
from parcpm._types import Array

UNTRUSTED = "The error bars cannot be trusted."
MOST_SENSORS = 16
MOST_NOTES = 6
MOST_MOVED = 4
_MATTERS = (0.005, "is slight"), (0.05, "matters in a precise measurement"), (math.inf, "is grave")
_STRUCTURES = {
    "variation": ("a varying field", "a change of {} from side to side"),
    "anisotropy": ("anisotropy", "a difference of {} between k11 and k22"),
}


def title(summary: Mapping[str, Any]) -> str:
    if "stop" not in summary:
        return "Forward simulation"
    return f"Estimate of {', '.join(summary['unknowns'])} by {summary['method']}"


def size_and_misfit(result: Contents) -> list[str]:
    summary = result.summary
    stored = max(experiment.t.size for experiment in result.experiments.values()) - 1
    steps = summary.get("discretisation", {}).get("steps", stored)
    nodes = " x ".join(str(axis.size) for axis in nodes_of(result).values() if axis.size > 1)
    lines = [f"{nodes} nodes, {steps} time steps."]
    if "stop" in summary:
        lines.append(
            f"Misfit {formatted(summary['misfit'], 4)} times the noise; "
            f"root mean square residual {formatted(summary['residual'], 3)}."
        )
    return lines


def overview(result: Contents) -> list[str]:
    """What a result prints as: the verdict, the unknowns' values or ranges, notes and warnings."""
    summary = result.summary
    lines = [title(summary), " ".join(size_and_misfit(result)), *verdict(summary)]
    for name in summary.get("unknowns", ()):
        if name in unknown_fields(result):
            lines.append(f"{name} {_range(getattr(result, conductivity(name)))}")
        elif name == "theta" and result.theta:
            lines.append(f"theta {_range(result.theta.value)} rad")
        elif name in result.functions:
            lines.append(f"{name} {_range(result.functions[name].value)}")
    if "stop" not in summary:
        lines += [f"temperature of {name} {_range(e.u)}" for name, e in result.experiments.items()]
    lines += [*_constants(summary), *structure(summary), *errors(summary)]
    notes = list(summary.get("notes", ()))
    if len(notes) > MOST_NOTES:
        notes[MOST_NOTES - 1 :] = ['there are more in summary["notes"]']
    lines += [f"Note: {text}" for text in notes]
    return lines + [f"Warning: {text}" for text in summary.get("warnings", ())]


def _range(values: Array) -> str:
    low, high = (formatted(float(each), 4) for each in (np.min(values), np.max(values)))
    return f"= {low} throughout" if low == high else f"from {low} to {high}"


def verdict(summary: Mapping[str, Any]) -> list[str]:
    """Why an inversion ended, whether to believe it, and what is amiss."""
    if "stop" not in summary:
        return []
    steps = summary["iterations"]
    reason = summary["reason"].rstrip(".")
    lines = [f"Stopped after {steps} iteration{'s' * (steps != 1)} ({summary['stop']}): {reason}."]
    if not summary.get("trusted", True):
        has_bars = summary.get("constants_std") or summary.get("method") == "bayes"
        lines.append(UNTRUSTED if has_bars else "The fields cannot be trusted.")
    for found in summary.get("diagnosis", ()):
        lines += _diagnosed(summary, found)
    return lines + _consequence(summary)


def _diagnosed(summary: Mapping[str, Any], found: Mapping[str, Any]) -> Iterator[str]:
    alike, now = found.get("alike", ()), summary.get("constants", {})
    share = f"{found['share']:.0%} of the residual{_of(summary, found['experiment'])}"
    share += f"; the readings cannot tell it from {' or '.join(alike)}" if alike else ""
    moved = [(name, new) for name, new in found.get("constants", {}).items() if new != now[name]]
    then = ", ".join(f"{name} = {rounded(new, 4)}" for name, new in moved[:MOST_MOVED])
    yield f"Diagnosis: {found['cause']} ({share}): {found['advice']}." + f" Then {then}." * bool(
        then
    )
    yield from (f"    {line}" for line in found.get("lines", ()))


def _consequence(summary: Mapping[str, Any]) -> list[str]:
    """How much the model's error matters."""
    parts: dict[str, list[str]] = {}
    for name, value in [*summary.get("constants", {}).items()][:MOST_MOVED]:
        if value and (error := budget(summary, name).get("model")):
            words = next(words for most, words in _MATTERS if abs(error / value) < most)
            parts.setdefault(words, []).append(f"{name} by {rounded(abs(100 * error / value), 2)}%")
    clauses = (f"{', '.join(own)}, which {words}" for words, own in parts.items())
    return [
        f"What the model lacks could move {'; and '.join(clauses)}. The error bars include that."
    ] * bool(parts)


def _of(summary: Mapping[str, Any], experiment: str | None) -> str:
    return f" of {experiment}" if experiment and len(summary["noise"]) > 1 else ""


def findings(summary: Mapping[str, Any]) -> list[str]:
    """The instruments' errors, the constants with their budgets, and errors against the truth."""
    return [*_instruments(summary), *_constants(summary), *structure(summary), *errors(summary)]


def _constants(summary: Mapping[str, Any]) -> Iterator[str]:
    deviations = summary.get("constants_std") or {}
    for name, value in (summary.get("constants") or {}).items():
        yield f"{name} = {_with_its_error(value, deviations, name)}"
        if len(causes := budget(summary, name)) > 1:
            yield "    from " + ", ".join(f"{c} {rounded(v, 2)}" for c, v in causes.items())


def structure(summary: Mapping[str, Any]) -> list[str]:
    """Whether the readings call for a varying field, and for anisotropy."""
    lines = []
    for key, (what, size) in _STRUCTURES.items():
        if not (found := summary.get("structure", {}).get(key)):
            continue
        if found["called_for"] is None:
            lines.append(f"Whether the readings call for {what} is open: {found['reason']}.")
        elif found["called_for"]:
            lines.append(f"The readings call for {what}.")
        else:
            least = found["noticeable"]
            limit = (
                f"{size.format(f'{rounded(100 * least, 2)}%')} would show"
                if least is not None and least < 1
                else "they could hardly show it"
            )
            lines.append(f"The readings do not call for {what}; {limit}.")
    return lines


def budget(summary: Mapping[str, Any], name: str) -> dict[str, float]:
    """A constant's errors by cause, the largest first, and without those that are 0."""
    causes = summary.get("budget", {}).get(name, {})
    if not all(value is not None and math.isfinite(value) for value in causes.values()):
        return {}
    return {
        cause: causes[cause]
        for cause in sorted(causes, key=causes.get, reverse=True)
        if causes[cause]
    }


def _instruments(summary: Mapping[str, Any]) -> Iterator[str]:
    for experiment, sensors in summary.get("instrument", {}).items():
        for name, terms in list(sensors.items())[:MOST_SENSORS]:
            parts = [
                f"{term} {_with_its_error(value, terms, f'{term}_std')}"
                for term, value in terms.items()
                if not term.endswith("_std")
            ]
            yield f"errors of {name}{_of(summary, experiment)}: {', '.join(parts)}"
        if len(sensors) > MOST_SENSORS:
            yield f"those of {len(sensors) - MOST_SENSORS:,} more sensors are in summary.json"


def _with_its_error(value: float, deviations: Mapping[str, float], key: str) -> str:
    return with_error(value, deviations[key]) if key in deviations else formatted(value)


def errors(summary: Mapping[str, Any]) -> list[str]:
    parts = [
        f"{name} {formatted(error, 3)}" for name, error in (summary.get("errors") or {}).items()
    ]
    return [f"Errors against the truth: {', '.join(parts)}."] if parts else []


def formatted(value: float | None, digits: int = 6) -> str:
    return "undefined" if value is None else f"{value:.{digits}g}"


def with_error(value: float, error: float | None) -> str:
    """A value and its standard error, the value to the digit that the error's second one is at."""
    if error is None or not math.isfinite(error):
        return f"{formatted(value)} (not determined)"
    if value == 0 or error == 0:
        return f"{formatted(value)} +/- {error:.2g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    shown, bar = rounded(value, min(max(digits, 2), 15)), rounded(error, 2)
    if "e+" in shown and "e" not in bar:  # both are written in the same notation
        bar = f"{error:.1e}"
    elif "e-" in bar and "e" not in shown and "." in shown:
        bar = f"{error:.{1 - int(bar.partition('e')[2])}f}"
    return f"{shown} +/- {bar}"


def rounded(value: float, digits: int) -> str:
    """So many digits, trailing zeros included; but 610 is not written as 6.1e+02."""
    text = f"{value:#.{digits}g}".removesuffix(".")
    return f"{float(text):.0f}" if "e+" in text and abs(value) < 1e6 else text
