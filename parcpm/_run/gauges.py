"""The error of a plain simulation, against the tolerance or against the noise."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from parcpm._case.fields.edges import scattered
from parcpm._case.setup import Pixels, Sensors, Setup
from parcpm._errors import SolverError
from parcpm._inverse.shifts import root_mean_square
from parcpm._parallel.job import Job
from parcpm._run.refinement import MemoryCheck, Refinement, causes_in_space, chosen_parts
from parcpm._run.simulation import Simulation, reading_times, reference
from parcpm._solve.budget import Storage, TooLarge, forward_bytes
from parcpm._solve.mesh.discretisation import Discretisation, Partition
from parcpm._solve.mesh.first import first_discretisation
from parcpm._solve.trajectory import limits
from parcpm._spectral.quadrature import gauss
from parcpm._types import Array, Scalars, Stages

WITHOUT_NOISE = 1e-3
"""The fraction of the temperatures' range that stands for the noise where none is given."""
_FAINT = 0.01
"""The least part of the plate's range of temperatures that counts as the sensors' range."""
_MOST_PLACES, _MOST_TIMES, _LATTICE_TIMES = 100, 400, 16


def _thinned(values: Array, most: int) -> Array:
    return values[:: -(-len(values) // most)]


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

    def of(self, simulation: Simulation) -> Array:
        probe, u = simulation.probe(self.experiment, self.layout, self.t)
        return probe(u) * self.weights


def simulation_budget(setup: Setup, job: Job, ranks: int = 1) -> MemoryCheck:
    """The memory check of a simulation. A chosen mesh or step leaves room for a coarser run."""
    spare, storage = 0.8 * bool(chosen_parts(setup)), Storage(job.sharers)
    return lambda where: forward_bytes(
        setup, where, ranks, job.memory - spare * storage.whole(where), storage
    )


class Gauge(ABC):
    accepted: float
    """The error that the mesh may have, and likewise the steps."""

    def __init__(self, setup: Setup, job: Job, samples: list[_Sample]) -> None:
        self._setup, self._job, self._samples = setup, job, samples

    @abstractmethod
    def _size(self, sample: _Sample, values: Array, difference: Array, u: Stages) -> Scalars:
        """The error measure of a difference [time, place], for each time or for all together."""

    def _profile(self, simulation: Simulation, where: Discretisation, part: str) -> Array:
        """The sampled times, and the error of the mesh or of the steps at each. Collective."""
        (other, factor), found = reference(self._setup, where, part, self._job), []
        for sample in self._samples:
            values, u = sample.of(simulation), simulation.trajectories[sample.experiment]
            sizes = abs(factor) * self._size(sample, values, sample.of(other) - values, u)
            found.append(np.broadcast_arrays(sample.t, sizes))
        return self._job.comm.bcast(np.concatenate(found, axis=1))

    def error(self, simulation: Simulation, where: Discretisation, part: str) -> float:
        """The error of the mesh or of the steps, in the worst experiment. Collective."""
        return float(self._profile(simulation, where, part)[1].max())

    def settle(
        self, refinement: Refinement, run: Callable[[Refinement], Simulation], budget: MemoryCheck
    ) -> tuple[Refinement, Simulation]:
        """Refine the mesh, and then the steps. Gives the last round and its run."""
        simulation = run(refinement)
        for part in chosen_parts(self._setup):
            while part not in refinement.errors:
                before = refinement
                try:
                    t, errors = self._profile(simulation, before.discretisation, part)
                except (TooLarge, SolverError) as failure:
                    unknown = {**before.errors, part: np.nan}
                    refinement = replace(before, errors=unknown, limit=str(failure))
                    break
                error, worst = float(errors.max()), np.unique(t[errors >= errors.max() / 3])
                causes = self._job.comm.bcast(
                    causes_in_space(simulation, [worst] * len(simulation.models))
                )
                causes = replace(
                    causes, t=_blame(before.discretisation.t, t, errors / (error or 1.0))
                )
                refinement = before.after(
                    self._setup, {part: error / self.accepted}, causes, budget
                )
                if refinement.discretisation == before.discretisation:
                    refinement = replace(refinement, errors={**before.errors, part: error})
                else:
                    del simulation
                    simulation = run(refinement)
        return refinement, simulation


def _blame(spans: Partition, t: Array, errors: Array) -> Array:
    """For each span of steps, the largest error from its start on. Diffusion forgets, so an error
    counts in full only for the spans that end shortly before it."""
    starts, stops = np.array(spans.ends[:-1])[:, None], np.array(spans.ends[1:])[:, None]
    near = t <= stops + 2 * (stops - starts)
    return ((t > starts) * np.where(near, errors, errors / 2)).max(axis=1)


def _range(u: Stages) -> float:
    low, high = limits(u)
    return max(high - low, 1e-8 * max(high, -low), 1e-300)


class ToleranceGauge(Gauge):
    """The largest error at the sensors, relative to the range of their temperatures; and at some
    times twice the root mean square error on a lattice, relative to the plate's range.

    The lattice leaves out the panels' corners, where the temperature may be singular.
    """

    def __init__(self, setup: Setup, job: Job) -> None:
        self.accepted = setup.solver.tolerance / max(1, len(chosen_parts(setup)))
        super().__init__(setup, job, list(self._places(setup)))

    @staticmethod
    def _places(setup: Setup) -> Iterator[_Sample]:
        def line(part: Partition) -> tuple[Array, Array]:
            if not part.total:
                return np.zeros(1), np.ones(1, bool)
            inner = gauss(np.array(part.ends), max(4, 16 // len(part.counts)))[0]
            return np.r_[inner, part.ends], np.arange(len(inner) + len(part.ends)) < len(inner)

        first, end = first_discretisation(setup, setup.constants), setup.time.end
        (x, inner_x), (y, inner_y) = line(first.x), line(first.y)
        switches = _thinned(np.take(first.t.ends, [*first.switches, -1]), _LATTICE_TIMES)
        some = np.unique(np.r_[end * (np.arange(_LATTICE_TIMES) + 1) / _LATTICE_TIMES, switches])
        steps = _thinned(first.schedule(0).step_times()[1:], _MOST_TIMES)
        many = np.sort(np.r_[steps, end * scattered(_MOST_TIMES // 4)])
        for number, experiment in enumerate(setup.experiments):
            if isinstance(experiment.layout, Sensors):
                yield _Sample(number, experiment.layout, many)
            yield _Sample(number, Pixels(x, y), some, (inner_y[:, None] | inner_x).ravel())

    def _size(self, sample: _Sample, values: Array, difference: Array, u: Stages) -> Array:
        if isinstance(sample.layout, Sensors):
            return np.abs(difference).max(axis=1) / max(np.ptp(values), _FAINT * _range(u))
        return 2 * np.sqrt((difference**2).mean(axis=1)) / _range(u)


class NodeGauge(Gauge):
    """The largest error at any node, relative to the range of the temperatures."""

    accepted = 0.05

    def __init__(self, setup: Setup, job: Job, simulation: Simulation) -> None:
        grid, t = simulation.models[0].grid, simulation.models[0].schedule.step_times()[:0:-1]
        nodes, times = Pixels(grid.x.nodes, grid.y.nodes), np.union1d(_thinned(t, 32), t[-4:])
        super().__init__(
            setup, job, [_Sample(n, nodes, times) for n in range(len(setup.experiments))]
        )

    def _size(self, sample: _Sample, values: Array, difference: Array, u: Stages) -> float:
        finer = np.r_[u[0].ravel(), (values + difference).ravel()]
        return float(np.abs(difference).max()) / _range(finer[None, None])


class NoiseGauge(Gauge):
    """The root mean square error at the readings, over their noise."""

    def __init__(self, setup: Setup, job: Job, accepted: float) -> None:
        self.accepted = accepted
        lattice = Pixels(
            np.linspace(0, setup.mesh.size[0], 21), np.linspace(0, setup.mesh.size[1], 21)
        )
        samples = [
            _Sample(
                n, _few(each.layout or lattice), _thinned(reading_times(setup, each), _MOST_TIMES)
            )
            for n, each in enumerate(setup.experiments)
        ]
        super().__init__(setup, job, samples)

    def _size(self, sample: _Sample, values: Array, difference: Array, u: Stages) -> float:
        noise = self._setup.experiments[sample.experiment].noise
        return root_mean_square(
            difference / (WITHOUT_NOISE * _range(u) if noise is None else noise)
        )
