"""What the parts of a case need to know of each other while they are read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from parcpm._case.field import TEMPERATURE, Declared
from parcpm._case.geometry import Mesh, Picture, Pixels
from parcpm._case.ledger import Ledger
from parcpm._case.setup import Time
from parcpm._errors import InputError
from parcpm._readers.messages import shown
from parcpm._space.ranges import Range
from parcpm._types import Array

Need = Literal["required", "if present", "unread"]
"""Whether a run needs the measured temperatures, reads those that exist, or leaves them unread."""


@dataclass(frozen=True)
class Context:
    origin: str
    constants: Mapping[str, float]
    mesh: Mesh
    time: Time
    ledger: Ledger
    readings: Need
    functions: Mapping[str, Declared] = field(default_factory=dict)
    unit: str | None = None
    """That of the temperature, if the case states one."""

    def label(self, key: str) -> str:
        return f"{self.origin}: {key}"

    @property
    def variables(self) -> list[str]:
        """Those that a formula may name. A rod's y is refused with a message of its own."""
        return ["t", "x", "y", *self.mesh.space[2:], TEMPERATURE]

    def edges_of(self, extent: list[float] | None, label: str) -> Picture | None:
        """What the key `extent` says of a picture. A rod's rows may be anywhere."""
        if extent is None:
            return None
        if len(extent) == 2 and self.mesh.shape != "rod":
            raise InputError(f"{label}: should hold 4 values, [x0, x1, y0, y1], not {extent}")
        return Range(*extent[:2]), Range(*extent[2:] or self.mesh.picture[1])

    def within(self, t: Array, label: str, noun: str) -> slice:
        """The slice of rising times that lie in [0, end], up to rounding. Notes the rest."""
        end = self.time.end
        first, last = np.searchsorted(t, [-1e-9 * end, (1 + 1e-9) * end])
        if first == last:
            raise InputError(
                f"{label}: the times run from {t[0]:g} to {t[-1]:g}, all outside [0, {end:g}]; "
                "set start, the time of the first of them, and check their unit and time.end"
            )
        if outside := t.size - (last - first):
            self.ledger.notes.append(
                f"{label}: {outside:,} of {t.size:,} {noun} lie outside [0, {end:g}] "
                "and are left out"
            )
        return slice(int(first), int(last))


def pixel_centres(rows: int, columns: int, edges: Picture) -> Pixels:
    (x0, x1), (y0, y1) = edges
    return Pixels(
        x0 + (x1 - x0) * (np.arange(columns) + 0.5) / columns,
        y1 - (y1 - y0) * (np.arange(rows) + 0.5) / rows,
    )


def resting(t: Array, period: list[float], label: str) -> Array:
    """The indices of the times that lie in the period given as `rest`."""
    rows = np.flatnonzero((t >= period[0]) & (t <= period[1]))
    if not rows.size:
        raise InputError(
            f"{label}: nothing was recorded in the period given as rest, up to {period[1]:g}; "
            f"the times run from {t[0]:g} to {t[-1]:g}"
        )
    return rows


def real_array(value: Any, dimensions: int, label: str, wanted: str) -> Array:
    """Numbers given in the case itself, as an array of floats."""
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.empty(0)
    if array.ndim != dimensions or array.dtype.kind not in "iuf" or not array.size:
        raise InputError(f"{label}: should be {wanted}, not {shown(value)}")
    return array if dimensions == 3 else array.astype(float)
