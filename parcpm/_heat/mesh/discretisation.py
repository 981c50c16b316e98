"""The panels and the steps of a run."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from parcpm._case.field import written
from parcpm._heat.schedule import Schedule
from parcpm._space.grid import Axis, Grid, shared
from parcpm._space.ranges import Range
from parcpm._space.tensor import COORDINATES, LETTERS
from parcpm._types import Array

Edges = tuple[tuple[float, ...], ...]
"""The edges of cells along each axis, scaled from 0 to 1 so that they stretch with the body."""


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
    def range(self) -> Range:
        return Range(self.ends[0], self.ends[-1])

    @property
    def widths(self) -> Array:
        return np.diff(self.ends)

    @property
    def total(self) -> int:
        return sum(self.counts)

    def containing(self, other: "Partition") -> Array:
        """For each part of a finer partition, the number of the part that it lies in."""
        return np.searchsorted(self.ends[1:-1], other.ends[:-1] + other.widths / 2)

    def cut_at(self, places: Array) -> tuple[Array, Array]:
        """The ends of these panels with more breaks, and the degrees that resolve as much."""
        ends = self.range.cut_at(np.r_[self.ends, places])
        within = self.containing(Partition.of(ends, 0))
        return ends, np.take(self.counts, within) * (np.diff(ends) / self.widths[within]) ** 0.75


@dataclass(frozen=True)
class Discretisation:
    """The panels along each axis and the time steps, which all experiments share."""

    panels: tuple[Partition, ...]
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
    def named(self) -> dict[str, Partition]:
        """The panels along each coordinate, and the steps along t."""
        return dict(zip(COORDINATES, self.panels, strict=False)) | {"t": self.t}

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(part.total + 1 for part in reversed(self.panels))

    @property
    def nodes(self) -> int:
        return prod(self.shape)

    @property
    def has_breaks(self) -> bool:
        return any(len(part.counts) > 1 for part in self.panels)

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
        axes = (Axis(p.ends, p.counts, self.radial and n == 0) for n, p in enumerate(self.panels))
        return Grid(tuple(map(shared, axes)))

    def schedule(self, experiment: int) -> Schedule:
        damped = self.damped[experiment]
        return Schedule(self.t.ends, self.t.counts, damped, self.switches, self.gradual_step)

    def mesh_in_words(self) -> str:
        degrees = [degree for axis in self.panels for degree in axis.counts]
        if not self.has_breaks:
            return f"degree {' x '.join(map(str, degrees))}, {self.nodes:,} nodes"
        span = " to ".join(map(str, sorted({min(degrees), max(degrees)})))
        panels = " x ".join(str(len(axis.counts)) for axis in self.panels)
        return f"{panels} panels of degree {span}, {self.nodes:,} nodes"

    def steps_in_words(self) -> str:
        lengths = np.sort(self.t.widths / self.t.counts)[[0, -1]]
        span = " to ".join(dict.fromkeys(f"{length:.4g}" for length in lengths))
        count = len(self.switch_times)
        switches = f", ending on {count:,} switch{'es' * (count > 1)}" if count else ""
        return f"{self.t.total:,} steps of {span}{switches}"

    def to_data(self) -> dict[str, Any]:
        """The discretisation as plain data for JSON."""
        data = vars(self) | {written(name): vars(part) for name, part in self.named.items()}
        del data["panels"]
        return data | {"constants": dict(self.constants)}

    @staticmethod
    def from_data(data: Mapping[str, Any]) -> "Discretisation":
        """Checkpoint format 1 gives a rod a y, of degree 0."""
        parts = (Partition.of(**data[name]) for name in f"t{LETTERS}" if name in data)
        t, *panels = (part for part in parts if part.total)
        switches, damped = tuple(data["switches"]), tuple(data["damped"])
        cells = tuple(map(tuple, data.get("cells", ())[: len(panels)]))
        others = data["radial"], data["constants"], cells, data.get("tiled", False)
        return Discretisation(
            tuple(panels), t, switches, damped, *others, data.get("gradual_step", 0.0)
        )
