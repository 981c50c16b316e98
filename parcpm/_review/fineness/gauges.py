"""The error of a plain simulation, against the tolerance or against the noise."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from parcpm._case.geometry import Pixels, Sensors
from parcpm._case.setup import Setup
from parcpm._errors import SolverError
from parcpm._heat.equation import Equation
from parcpm._heat.mesh.discretisation import Discretisation, Partition
from parcpm._heat.mesh.finer import unsettled
from parcpm._heat.mesh.first import first_discretisation
from parcpm._march.budget import TooLarge, forward_bytes, keeping_of
from parcpm._march.trajectory import temperature_range
from parcpm._parallel.job import Job
from parcpm._review.fineness.refinement import (
    MemoryCheck,
    Refinement,
    causes_in_space,
    causes_in_time,
    chosen_parts,
    lasting,
)
from parcpm._review.shifts import root_mean_square
from parcpm._review.simulation import Simulation, reading_times, reference
from parcpm._space.quadrature import gauss
from parcpm._types import Array, Scalars, Stages

WITHOUT_NOISE = 1e-3
"""The fraction of the temperatures' range that stands for the noise where none is given."""
_FAINT = 0.01
"""The least part of the plate's range of temperatures that counts as the sensors' range."""
_MOST_PLACES, _MOST_TIMES, _LATTICE_TIMES = 100, 400, 16


def _thinned(values: Array, most: int) -> Array:
    return values[:: -(-len(values) // most)]


def _lattice(*lines: Array) -> Pixels:
    return Pixels(*[*lines, np.zeros(1)][: max(2, len(lines))])  # type: ignore[arg-type]


def _few(layout: Sensors | Pixels) -> Sensors | Pixels:
    if isinstance(layout, Sensors):
        return layout
    return replace(layout, x=_thinned(layout.x, _MOST_PLACES), y=_thinned(layout.y, _MOST_PLACES))


@dataclass(frozen=True, eq=False)
class _Sample:
    """Where and when an experiment is looked at."""

    experiment: int
    layout: Sensors | Pixels
    t: Array
    weights: Scalars = 1.0
    at_steps: bool = False
    """Whether it is looked at in every step, and not at `t`."""

    def of(self, simulation: Simulation) -> Array:
        probe, u = simulation.probe(self.experiment, self.layout, self.t)
        return probe(u) * self.weights


def has_early_readings(setup: Setup) -> bool:
    """Whether `forward` answers for sensors' readings soon after a switch."""
    return not setup.time.steps and any(isinstance(e.layout, Sensors) for e in setup.experiments)


def reported(setup: Setup, where: Discretisation, t: Array, part: float = 1.0) -> Array:
    """At which of some times `forward` reports temperatures; `part` is as for `unsettled`."""
    return ~(unsettled(where, t, part) & has_early_readings(setup))


def simulation_budget(setup: Setup, job: Job, ranks: int = 1) -> MemoryCheck:
    """The memory check of a simulation. A chosen mesh or step leaves room for a coarser run."""

    def check(where: Discretisation) -> float:
        keeping = keeping_of(where, job.sharers)
        spare = 0.8 * bool(chosen_parts(setup)) * keeping.trajectories(where)
        return forward_bytes(setup, where, ranks, job.memory, keeping, spare)

    return check


class Gauge(ABC):
    accepted: float
    """The error that the mesh may have, and likewise the steps."""

    def __init__(self, setup: Setup, job: Job, samples: list[_Sample]) -> None:
        self.setup, self.job, self._samples = setup, job, samples
        self._followed = setup

    @abstractmethod
    def _size(self, sample: _Sample, values: Array, difference: Array, u: Stages) -> Scalars:
        """The error measure of a difference [time, place], for each time or for all together."""

    def _profile(self, simulation: Simulation, where: Discretisation, part: str) -> Array:
        """The sampled times, and the error of the mesh or of the steps at each. Collective."""
        other, factor = reference(self.setup, where, part, self.job, followed=self._followed)
        found = []
        for sample in self._samples:
            number = sample.experiment
            equation, u = simulation.equations[number], simulation.trajectories[number]
            if sample.at_steps:
                sample = replace(sample, t=self._step_times(equation, where, part))
            values = sample.of(simulation)
            rounding = (equation.rounding + other.equations[number].rounding) * np.abs(values)
            difference = np.abs(sample.of(other) - values) - rounding
            sizes = abs(factor) * self._size(sample, values, difference.clip(0), u)
            found.append(np.broadcast_arrays(sample.t, sizes))
        return self.job.comm.bcast(np.concatenate(found, axis=1))

    def _step_times(self, equation: Equation, where: Discretisation, part: str) -> Array:
        """The ends and the middles of the reported steps. The mesh is judged from a little earlier,
        since shorter steps will end between those."""
        t = equation.schedule.step_times()
        t = t[reported(self.setup, where, t, 0.4 if part == "mesh" else 1.0)]
        middles = (t[1:] + t[:-1]) / 2
        return np.union1d(t[1:], middles[reported(self.setup, where, middles)])

    def error(self, simulation: Simulation, where: Discretisation, part: str) -> float:
        """The error of the mesh or of the steps, in the worst experiment. Collective."""
        return float(self._profile(simulation, where, part)[1].max())

    def refined(
        self, now: Refinement, simulation: Simulation, part: str, budget: MemoryCheck
    ) -> Refinement:
        """Measure the mesh or the steps, and give a finer round, or this one with their error."""
        after, error = self._round(now, simulation, part, budget)
        if after.discretisation != now.discretisation:
            return after
        after = replace(after, errors={**now.errors, part: error})
        return after.for_the_ripple() if part == "steps" and after.rippled else after

    def _round(
        self, now: Refinement, simulation: Simulation, part: str, budget: MemoryCheck
    ) -> tuple[Refinement, float]:
        """What follows from measuring a part, and its error."""
        try:
            t, errors = self._profile(simulation, now.discretisation, part)
        except (TooLarge, SolverError) as failure:
            return replace(now, limit=str(failure)), np.nan
        error, worst = float(errors.max()), np.unique(t[errors >= errors.max() / 3])
        causes = self.job.comm.bcast(
            causes_in_space(simulation, [worst] * len(simulation.equations))
        )
        causes = replace(causes, t=_blame(where := now.discretisation, t, errors / (error or 1.0)))
        if self.setup.nonlinear and part == "steps" and not now.idle.get(part):
            parts = self.job.comm.bcast(causes_in_time(simulation, where, lasting(where)))
            causes = replace(causes, t=np.minimum(2 * causes.t, 1) * parts)
        return now.after(self.setup, {part: error / self.accepted}, causes, budget), error


def _blame(where: Discretisation, t: Array, errors: Array) -> Array:
    """For each span of steps, the largest error that it answers for. Diffusion forgets, so an error
    counts in full only for the spans that end shortly before it. Those before the last switch
    answer only for the error that stood at the switch."""
    order, ends = np.argsort(t), np.array(where.t.ends)
    t, errors, starts, stops = t[order], np.r_[errors[order], 0], ends[:-1], ends[1:]

    def largest(after: Array, until: Array) -> Array:
        bounds = np.searchsorted(t, np.column_stack([after, until]), "right")
        return np.maximum.reduceat(errors, bounds.ravel())[::2] * (bounds[:, 0] < bounds[:, 1])

    switches = ends[sorted({*where.switches, len(starts)})]
    following = np.searchsorted(switches, stops)
    last = t[np.searchsorted(t, switches, "right").clip(1) - 1]
    carried = np.maximum.accumulate(largest(np.nextafter(last, 0), last)[::-1])[::-1]
    near = largest(starts, np.minimum(stops + 2 * (stops - starts), switches[following]))
    return np.max([near, largest(starts, switches[following]) / 2, carried[following] / 2], axis=0)


class ToleranceGauge(Gauge):
    """The largest error of any reading, relative to the range of their temperatures; and at some
    times twice the root mean square error on a lattice, relative to the plate's range.

    The lattice leaves out the panels' corners, where the temperature may be singular.
    """

    def __init__(self, setup: Setup, job: Job) -> None:
        self.accepted = setup.solver.tolerance / max(1, len(chosen_parts(setup)))
        super().__init__(setup, job, list(self._places(setup)))

    @staticmethod
    def _places(setup: Setup) -> Iterator[_Sample]:
        def line(part: Partition) -> tuple[Array, Array]:
            inner = gauss(np.array(part.ends), max(4, 16 // len(part.counts)))[0]
            return np.r_[inner, part.ends], np.repeat([0, 1], [len(inner), len(part.ends)])

        first, end = first_discretisation(setup, setup.constants), setup.time.end
        lines, on_ends = zip(*map(line, first.panels), strict=True)
        weights = reduce(np.add.outer, on_ends[::-1]).ravel() < 2
        switches = _thinned(np.take(first.t.ends, [*first.switches, -1]), _LATTICE_TIMES)
        some = np.unique(np.r_[end * (np.arange(_LATTICE_TIMES) + 1) / _LATTICE_TIMES, switches])
        for number, experiment in enumerate(setup.experiments):
            if isinstance(experiment.layout, Sensors):
                yield _Sample(number, experiment.layout, some, at_steps=True)
            yield _Sample(number, _lattice(*lines), some, weights)

    def _size(self, sample: _Sample, values: Array, difference: Array, u: Stages) -> Array:
        if isinstance(sample.layout, Sensors):
            return np.abs(difference).max(axis=1) / max(
                np.ptp(values), _FAINT * temperature_range(u)
            )
        return 2 * np.sqrt((difference**2).mean(axis=1)) / temperature_range(u)


class NodeGauge(Gauge):
    """The largest error at any node, relative to the range of the temperatures."""

    accepted = 0.01

    def __init__(self, setup: Setup, job: Job, simulation: Simulation) -> None:
        grid, t = simulation.equations[0].grid, simulation.equations[0].schedule.step_times()[:0:-1]
        nodes, times = _lattice(*(a.nodes for a in grid.axes)), np.union1d(_thinned(t, 32), t[-4:])
        super().__init__(
            setup, job, [_Sample(n, nodes, times) for n in range(len(setup.experiments))]
        )
        # A load's edge shows in the temperatures as it is. Breaks for it would only cost time.
        self._followed = replace(setup, experiments=())

    def _size(self, sample: _Sample, values: Array, difference: Array, u: Stages) -> float:
        finer = np.r_[u[0].ravel(), (values + difference).ravel()]
        return float(np.abs(difference).max()) / temperature_range(finer[None])


class NoiseGauge(Gauge):
    """The root mean square error at the readings, over their noise."""

    def __init__(self, setup: Setup, job: Job, accepted: float) -> None:
        self.accepted = accepted
        lattice = _lattice(*(each.evenly(21) for each in setup.mesh.ranges.values()))
        samples = [
            _Sample(
                n, _few(each.layout or lattice), _thinned(reading_times(setup, each), _MOST_TIMES)
            )
            for n, each in enumerate(setup.experiments)
        ]
        super().__init__(setup, job, samples)

    def _size(self, sample: _Sample, values: Array, difference: Array, u: Stages) -> float:
        noise = self.setup.experiments[sample.experiment].noise
        return root_mean_square(
            difference / (WITHOUT_NOISE * temperature_range(u) if noise is None else noise)
        )
