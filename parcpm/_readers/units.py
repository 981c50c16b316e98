"""What a unit in a column's heading measures."""

import re

_SECONDS_IN = {
    r"s|secs?|seconds?": 1.0,
    r"ms|msec|millis(econds?)?": 1e-3,
    r"[u\u03bc]s|microseconds?": 1e-6,
    r"ns": 1e-9,
    r"min|mins|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"d|days?": 86400.0,
}
_TEMPERATURE = re.compile(r"(?:.*[\W_]|o|deg\w*?)?(?:([cfk])|(c)elsius|(f)ahrenheit|(k)elvin)")


def seconds_in(unit: str) -> float | None:
    """The size of a unit of time; None for any other unit."""
    unit = unit.casefold()
    return next((size for name, size in _SECONDS_IN.items() if re.fullmatch(name, unit)), None)


def temperature_scale(unit: str) -> str | None:
    """`c`, `f` or `k` for a unit of temperature; None for any other unit."""
    match = _TEMPERATURE.fullmatch(unit.casefold())
    return "".join(match.groups("")) if match else None
