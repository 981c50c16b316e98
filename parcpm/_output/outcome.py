"""A summary in words, for the log and for the head of the report."""

import math
from collections.abc import Mapping
from typing import Any

UNTRUSTED = "The error bars cannot be trusted."


def verdict(summary: Mapping[str, Any]) -> list[str]:
    """Why an inversion ended, and whether to believe its error bars."""
    if "stop" not in summary:
        return []
    steps = summary["iterations"]
    reason = summary["reason"].rstrip(".")
    lines = [f"Stopped after {steps} iteration{'s' * (steps != 1)} ({summary['stop']}): {reason}."]
    return lines if summary.get("trusted", True) else [*lines, UNTRUSTED]


def findings(summary: Mapping[str, Any]) -> list[str]:
    """The estimated constants, and the errors against the truth."""
    deviations = summary.get("constants_std") or {}
    lines = []
    for name, value in (summary.get("constants") or {}).items():
        text = with_error(value, deviations[name]) if name in deviations else formatted(value)
        lines.append(f"{name} = {text}")
    return lines + errors(summary)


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
    return f"{rounded(value, min(max(digits, 2), 15))} +/- {rounded(error, 2)}"


def rounded(value: float, digits: int) -> str:
    """So many digits, trailing zeros included; but 610 is not written as 6.1e+02."""
    text = f"{value:#.{digits}g}".removesuffix(".")
    return f"{float(text):.0f}" if "e+" in text and abs(value) < 1e6 else text
