"""The least-squares problem: simulate at given parameters, and compare with the readings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import hypot, log, sqrt

import numpy as np

from parcpm._case.geometry import Sensors
from parcpm._case.setup import Setup
from parcpm._heat.checks import Inadmissible
from parcpm._heat.equation import Equation
from parcpm._instrument.errors import Errors
from parcpm._instrument.observation import NONE_DROPPED, Mismatch, Observation
from parcpm._instrument.probe import Probe
from parcpm._inverse.plan import Plan, seen_nodes
from parcpm._inverse.unknowns import Degrees, Unknowns
from parcpm._march.linear.residual import changed_solvers
from parcpm._march.plate import Plate
from parcpm._space.grid import Grid
from parcpm._types import Array, Stages

_LOOSEST = 1e-6
_OFF_THE_PLATE = 0.01
"""How far beyond a side a sensor may stray during a fit, relative to the size."""
_RUNG = 1.25
"""With priors the fit depends on a reading's variance, which is rounded to a power of this."""


@dataclass(frozen=True, eq=False)
class Weighting:
    """What earlier rounds of an inversion have learnt of the noise."""

    inflation: float = 1.0
    """How many correlated readings are worth one independent reading."""
    scales: tuple[float, ...] = ()
    """The factor on each experiment's noise; empty unless one has been estimated anew."""
    rounds: int = 0
    dropped: Mapping[int, Array] = field(default_factory=dict)
    """By experiment, the outliers that are left out."""
    screenings: int = 0
    """How often those have changed."""


@dataclass(frozen=True, eq=False)
class Fit:
    """The simulation at one parameter vector, and its misfit to the readings."""

    plate: Plate
    setup: Setup
    """The case with the fitted functions. The fitted constants are in the equations."""
    unknowns: Unknowns
    point: Array
    equations: list[Equation]
    observations: list[Observation]
    trajectories: list[Stages]
    mismatches: list[Mismatch]
    variance: float
    """A reading's variance over the stated noise's. It weighs the priors against the readings."""

    @cached_property
    def departures(self) -> Array:
        """[2, parameter]: how many stated deviations an unknown constant lies from its first guess,
        and the derivative of that."""
        departures = np.zeros((2, len(self.point)))
        for each, p in self.unknowns.with_constants(self.point):
            if each.deviation:
                found = np.array([[each.value(p) - each.first], [each.slope(p)]])
                departures[:, self.unknowns.slices[each.name]] = found / each.deviation
        return departures

    @property
    def moves(self) -> list[Array]:
        """The fitted displacements of each experiment's sensors, or of its picture."""
        seen = self.observations
        return [
            each.fitted[each.error_fit.errors.moves] if each.error_fit else np.zeros(0)
            for each in seen
        ]

    @property
    def cost(self) -> float:
        """|F|², with the priors of the constants and of the instruments' errors."""
        vectors = self.departures[0], *(each.fitted for each in self.observations)
        return self.squares + self.variance * sum(float(each @ each) for each in vectors)

    def with_degrees(self, degrees: Degrees) -> "Fit":
        """The same simulation, by parameters of higher degrees."""
        finer = self.unknowns.with_degrees(degrees)
        return replace(self, unknowns=finer, point=self.unknowns.embedded(self.point, finer))

    def series(self, vector: Array) -> dict[str, Array]:
        return self.unknowns.series(vector, self.equations[0])

    def stride(self, step: Array) -> float:
        return self.unknowns.stride(step, self.plate.given[0])

    @property
    def grid(self) -> Grid:
        return self.equations[0].grid

    @property
    def count(self) -> int:
        return sum(observation.count for observation in self.observations)

    @property
    def squares(self) -> float:
        """|F|², in units of the noise."""
        return sum(each.squares for each in self.mismatches)

    @property
    def misfit(self) -> float:
        return sqrt(self.squares / self.count)

    @property
    def correlation(self) -> float:
        """The correlation of neighbouring residuals: near 0 for noise, near 1 for a model error."""
        return sum(each.lagged for each in self.mismatches) / (self.squares or 1.0)

    @property
    def readings_as_one(self) -> float:
        """How many readings are worth one independent one, if `correlation` is the noise's."""
        shared = min(max(self.correlation, 0.0), 0.98)
        return (1 + shared) / (1 - shared)

    @property
    def residual(self) -> float:
        """The root mean square of model - reading, in units of temperature."""
        return sqrt(sum(each.raw_squares for each in self.mismatches) / self.count)


class Problem:
    """Evaluates a `Fit`. All methods are collective, and give the same on every rank."""

    def __init__(self, plate: Plate, plan: Plan, weighting: Weighting) -> None:
        self.plate, self.job, self.plan, self.weighting = plate, plate.job, plan, weighting
        self._coarse: dict[int, tuple[object, Observation]] = {}
        with self.job.phase("misfit"):
            self.observations = self._observations(plate.given)
        self.errors = [Errors.stated(plate.setup, each.probe) for each in self.observations]
        self.has_priors = any(each.size for each in self.errors) or bool(
            plate.unknowns & plate.setup.uncertain.keys()
        )
        """Whether an unknown constant or an instrument's errors have a prior."""

    @property
    def moving(self) -> frozenset[str]:
        """The unknown constants that move the nodes, the steps or the sensors."""
        return self.plate.moving | self.plate.placing

    def _observations(self, equations: Sequence[Equation]) -> list[Observation]:
        observations, scales = [], self.weighting.scales or (1.0,) * len(equations)
        for number, (equation, scale) in enumerate(zip(equations, scales, strict=True)):
            layout, readings = equation.experiment.layout, equation.experiment.readings
            noise = equation.experiment.noise
            assert layout is not None and readings is not None and noise is not None
            probe, noise = Probe(equation, layout, readings.t), np.asarray(scale * noise)
            dropped = self.weighting.dropped.get(number, NONE_DROPPED)
            how = self.plan.condensed[number], self.job.comm, dropped
            observations.append(Observation(probe, readings.values, noise, *how))
        return observations

    def loosen_solves(self) -> None:
        """Let the iterative solves stop where their errors could move the answer by a hundredth of
        a standard error, if they all pulled one way. Solvers that options change stay as they are.
        """
        plate, spans = self.plate, (each.span * sqrt(each.count) for each in self.observations)
        tolerance = 0.01 / max(hypot(*spans), 0.01 / _LOOSEST)
        # GMRES sees its error through a preconditioner that knows the mean tensor only.
        tolerance /= max(1.0, *(equation.contrast / 10 for equation in plate.given))
        if tolerance > plate.tolerance and not changed_solvers():
            self.plate = replace(plate, tolerance=tolerance)

    def observation_through(self, number: int, fine: Observation, coarse: Equation) -> Observation:
        """An experiment's readings against a coarse model. The last one is kept, since condensing a
        film's pixels is expensive."""
        key = coarse.grid, coarse.schedule
        if self.moving or fine.error_fit or self._coarse.get(number, (None,))[0] != key:
            nodes = seen_nodes(fine.probe.layout, coarse.grid.shape)
            condense = self.plan.condenses(number, nodes, len(fine.by_place))
            self._coarse[number] = key, fine.through(coarse, condense)
        return self._coarse[number][1]

    def fit(
        self,
        unknowns: Unknowns,
        point: Array,
        variance: float = 0.0,
        moves: Sequence[Array] = (),
    ) -> Fit:
        """Simulate at `point`, and fit the instruments' errors from the `moves` of a fit nearby. If
        `variance` is left out, `settled` finds it."""
        fit = self._compared(replace(self.simulated(unknowns, point), variance=variance), moves)
        return fit if variance else self.settled(fit)

    def simulated(self, unknowns: Unknowns, point: Array) -> Fit:
        """The simulation at a point, before it is compared with the readings."""
        setup, constants = unknowns.realise(point, self.plate.setup)
        equations = self.plate.equations(setup, constants)
        for equation in equations if self.moving else ():
            _refuse_strays(equation, self.plate.setup.origin)
        trajectories = self.plate.simulate(equations)
        with self.job.phase("misfit"):
            seen = self._observations(equations) if self.moving else self.observations
        return Fit(self.plate, setup, unknowns, point, equations, seen, trajectories, [], 0.0)

    def _compared(self, fit: Fit, moves: Sequence[Array]) -> Fit:
        """The fit with its mismatches. At a variance of 0, the instruments' errors stay 0."""
        with self.job.phase("misfit"):
            given = [seen.uncalibrated or seen for seen in fit.observations]
            observations = list(given)
            for n, (errors, u) in enumerate(zip(self.errors, fit.trajectories, strict=True)):
                if errors.size and fit.variance:
                    near = moves[n] if moves else None
                    observations[n] = given[n].calibrated(errors, u, fit.variance, near)
            pairs = zip(observations, fit.trajectories, strict=True)
            mismatches = [observation.mismatch(u) for observation, u in pairs]
        return replace(fit, observations=observations, mismatches=mismatches)

    def settled(self, fit: Fit) -> Fit:
        """The fit with `variance` set from its misfit. A misfit above 1 counts as noise; otherwise,
        far from the answer, the instruments' errors would take up the model's."""
        inflation = self.weighting.inflation
        if not self.has_priors:
            return replace(fit, variance=inflation * max(1.0, fit.misfit**2))
        for _ in range(10):
            rungs = self.job.comm.bcast(log(np.clip(fit.misfit**2, 1, 1e200), _RUNG))
            if fit.variance and abs(rungs - log(fit.variance / inflation, _RUNG)) < 0.75:
                break
            fit = self._compared(replace(fit, variance=inflation * _RUNG ** round(rungs)), ())
        return fit


def _refuse_strays(equation: Equation, origin: str) -> None:
    layout = equation.experiment.layout
    if isinstance(layout, Sensors):
        placed = layout.at(equation.constants)
        pairs = zip(placed.places, equation.grid.axes, strict=False)
        places = np.stack([axis.range.fractions(each) for each, axis in pairs])
        for number in np.flatnonzero(~(np.abs(places - 0.5) < 0.5 + _OFF_THE_PLATE).all(axis=0)):
            raise Inadmissible(
                f"{origin}: sensor {layout.names[number]!r} would lie outside the plate. Write its "
                "place as a formula of the size, or set inverse.bounds"
            )
