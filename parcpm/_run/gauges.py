"""The error of a plain simulation, against the tolerance or against the noise."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from parcpm._case.fields.edges import scattered
from parcpm._case.setup import Pixels, Sensors, Setup
from parcpm._parallel.job import Job
from parcpm._run.refinement import Budget, Refinement, chosen_parts, panel_tails
from parcpm._run.simulation import Simulation, reading_times, reference
from parcpm._solve.mesh.discretisation import Discretisation, Partition
from parcpm._solve.mesh.first import first_discretisation
from parcpm._spectral.quadrature import gauss
from parcpm._types import Array, Scalars

WITHOUT_NOISE = 1e-3
"""Of the temperatures' range: what stands for the noise where none is given."""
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


class Gauge(ABC):
    accepted: float
    """The error that the mesh may have, and likewise the steps."""

    def __init__(self, setup: Setup, job: Job, samples: list[_Sample]) -> None:
        self._setup, self._job, self._samples = setup, job, samples

    @abstractmethod
    def _size(self, sample: _Sample, values: Array, difference: Array, u: Array) -> float: ...

    def error(self, simulation: Simulation, where: Discretisation, part: str) -> float:
        """Of the mesh or of the steps, in the worst experiment. Collective."""
        other, factor = reference(self._setup, where, part, self._job)
        sizes = []
        for sample in self._samples:
            values, u = sample.of(simulation), simulation.trajectories[sample.experiment]
            sizes.append(self._size(sample, values, sample.of(other) - values, u))
        return self._job.comm.bcast(abs(factor) * max(sizes))

    def tails(self, simulation: Simulation) -> tuple[Array, Array]:
        times = {sample.experiment: sample.t for sample in self._samples}
        return self._job.comm.bcast(panel_tails(simulation, list(times.values())))

    def settle(
        self, refinement: Refinement, run: Callable[[Refinement], Simulation], budget: Budget
    ) -> tuple[Refinement, Simulation]:
        """Refine the mesh, and then the steps. Gives the last round and its run."""
        simulation = run(refinement)
        for part in chosen_parts(self._setup):
            while part not in refinement.errors:
                error = self.error(simulation, refinement.discretisation, part)
                excess, before = {part: error / self.accepted}, refinement
                refinement = before.after(self._setup, excess, self.tails(simulation), budget)
                if refinement.discretisation == before.discretisation:
                    refinement = replace(refinement, errors={**before.errors, part: error})
                else:
                    del simulation
                    simulation = run(refinement)
        return refinement, simulation


def _range(u: Array) -> float:
    low, high = float(u.min()), float(u.max())
    return max(high - low, 1e-8 * max(high, -low), 1e-300)


class ToleranceGauge(Gauge):
    """The largest error relative to the range of the temperatures: at the sensors all the time,
    and on a lattice at some times. That leaves out the panels' corners, which may be singular."""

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

    def _size(self, sample: _Sample, values: Array, difference: Array, u: Array) -> float:
        scale = _range(u)
        if isinstance(sample.layout, Sensors):
            scale = max(float(np.ptp(values)), _FAINT * scale)
        return float(np.abs(difference).max()) / scale


class NodeGauge(Gauge):
    """The largest error at any node, relative to the range of the temperatures."""

    accepted = 0.05

    def __init__(self, setup: Setup, job: Job, simulation: Simulation) -> None:
        grid, t = simulation.models[0].grid, simulation.models[0].schedule.step_times()[:0:-1]
        nodes, times = Pixels(grid.x.nodes, grid.y.nodes), np.union1d(_thinned(t, 32), t[-4:])
        super().__init__(
            setup, job, [_Sample(n, nodes, times) for n in range(len(setup.experiments))]
        )

    def _size(self, sample: _Sample, values: Array, difference: Array, u: Array) -> float:
        return float(np.abs(difference).max()) / _range(
            np.r_[u[0].ravel(), (values + difference).ravel()]
        )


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

    def _size(self, sample: _Sample, values: Array, difference: Array, u: Array) -> float:
        noise = self._setup.experiments[sample.experiment].noise
        return float(
            np.mean((difference / (WITHOUT_NOISE * _range(u) if noise is None else noise)) ** 2)
            ** 0.5
        )
