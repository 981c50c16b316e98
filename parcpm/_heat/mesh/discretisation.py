"""The panels and the steps of a run."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from parcpm._heat.schedule import Schedule
from parcpm._space.grid import Axis, Grid, shared
from parcpm._types import Array

Edges = tuple[tuple[float, ...], ...]
"""The edges of cells along x and y, scaled from 0 to 1 so that they stretch with the plate."""


@dataclass(frozen=True)
class Partition:
    ends: tuple[float, ...]
    counts: tuple[int, ...]
    """The degree of each panel, or the number of equal steps in each span of time."""

    @staticmethod
    def of(ends: Any, counts: Any) -> "Partition":
        counts = np.broadcast_to(counts, len(ends) - 1).astype(int)
        return Partition(tuple(np.asarray(ends, float).tolist()), tuple(counts.tolist()))

    @property
    def widths(self) -> Array:
        return np.diff(self.ends)

    @property
    def total(self) -> int:
        return sum(self.counts)

    def containing(self, other: "Partition") -> Array:
        """For each part of a finer partition, the number of the part that it lies in."""
        return np.searchsorted(self.ends[1:-1], other.ends[:-1] + other.widths / 2)


@dataclass(frozen=True)
class Discretisation:
    """The panels along x and y and the time steps, which all experiments share."""

    x: Partition
    y: Partition
    t: Partition
    switches: tuple[int, ...]
    """The indices into `t.ends` of the times at which a quantity may jump."""
    damped: tuple[int, ...]
    """For each experiment, the number of damped steps at the start and after each switch."""
    radial: bool
    constants: Mapping[str, float]
    """The values of the constants for which the panels' and the steps' ends were placed."""
    cells: Edges = ()
    """The edges of the unknown fields' cells, under the sharp prior."""
    tiled: bool = False
    """Whether the panels follow those cells, and so are many and of a low degree."""
    gradual_step: float = 0.0
    """As in `Schedule`."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.y.total + 1, self.x.total + 1

    @property
    def nodes(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def has_breaks(self) -> bool:
        return len(self.x.counts) * len(self.y.counts) > 1

    @property
    def least_raise(self) -> int:
        """The least increase of a panel's degree with which a finer mesh shows this one's error."""
        return 1 if self.tiled else 4

    @property
    def stages(self) -> int:
        """An upper bound on any experiment's number of stages. A damped step has two."""
        return self.t.total + min(max(self.damped) * (1 + len(self.switches)), self.t.total)

    @property
    def switch_times(self) -> list[float]:
        return [self.t.ends[number] for number in self.switches if number < len(self.t.counts)]

    def grid(self) -> Grid:
        x, y = Axis(self.x.ends, self.x.counts, self.radial), Axis(self.y.ends, self.y.counts)
        return Grid(shared(x), shared(y))

    def schedule(self, experiment: int) -> Schedule:
        damped = self.damped[experiment]
        return Schedule(self.t.ends, self.t.counts, damped, self.switches, self.gradual_step)

    def mesh_in_words(self) -> str:
        axes = [axis for axis in (self.x, self.y) if axis.total]
        degrees = [degree for axis in axes for degree in axis.counts]
        if not self.has_breaks:
            return f"degree {' x '.join(map(str, degrees))}, {self.nodes:,} nodes"
        span = " to ".join(map(str, sorted({min(degrees), max(degrees)})))
        panels = " x ".join(str(len(axis.counts)) for axis in axes)
        return f"{panels} panels of degree {span}, {self.nodes:,} nodes"

    def steps_in_words(self) -> str:
        lengths = np.sort(self.t.widths / self.t.counts)[[0, -1]]
        span = " to ".join(dict.fromkeys(f"{length:.4g}" for length in lengths))
        count = len(self.switch_times)
        switches = f", ending on {count:,} switch{'es' * (count > 1)}" if count else ""
        return f"{self.t.total:,} steps of {span}{switches}"

    def to_data(self) -> dict[str, Any]:
        """The discretisation as plain data for JSON."""
        parts = {name: vars(getattr(self, name)) for name in "xyt"}
        return vars(self) | parts | {"constants": dict(self.constants)}

    @staticmethod
    def from_data(data: Mapping[str, Any]) -> "Discretisation":
        x, y, t = (Partition.of(**data[name]) for name in "xyt")
        switches, damped = tuple(data["switches"]), tuple(data["damped"])
        cells = tuple(map(tuple, data.get("cells", ())))
        others = data["radial"], data["constants"], cells, data.get("tiled", False)
        return Discretisation(x, y, t, switches, damped, *others, data.get("gradual_step", 0.0))
