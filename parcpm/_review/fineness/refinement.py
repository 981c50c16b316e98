"""Refines a chosen mesh and chosen steps, round by round, until their errors are accepted.

The choice depends on measured errors and on sizes, never on a clock or the number of ranks.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from parcpm._case.setup import Setup
from parcpm._heat.mesh import finer
from parcpm._heat.mesh.corners import on_corners
from parcpm._heat.mesh.discretisation import Discretisation
from parcpm._heat.mesh.first import first_discretisation
from parcpm._heat.mesh.tiling import tiled
from parcpm._march.budget import TooLarge
from parcpm._march.plate import with_start_settled
from parcpm._parallel.job import Job
from parcpm._review.simulation import Simulation
from parcpm._space.grid import Axis
from parcpm._space.ranges import APART
from parcpm._space.tensor import lines_of
from parcpm._types import Array, Scalars

MOST_ROUNDS, MOST_IDLE_ROUNDS = 24, {"mesh": 3, "steps": 2}
MOST_NODES, MOST_STEPS, MOST_VALUES = 100_000, 50_000, 50_000_000
"""The most nodes of a chosen mesh, the most chosen steps, and the most nodes times steps."""
_OF_A_BLOCK = 4
"""The factor on the first and the last of those for a block."""
_YOUNG = 0.2
"""The part of the time from one switch to the next in which errors are forgotten in part."""
_LEANING = 5.0
"""The ratio of the third derivatives at a panel's ends, from which one end counts as rough."""
MemoryCheck = Callable[[Discretisation], object]
"""Raises `TooLarge` for a discretisation that does not fit in memory."""


def chosen_parts(setup: Setup) -> list[str]:
    return [part for part, key in (("mesh", setup.mesh.n), ("steps", setup.time.steps)) if not key]


@dataclass(frozen=True, eq=False)
class Causes:
    """Where an error seems to come from."""

    axes: Sequence[Array]
    """For each, [2, panel]: the size of the highest modes, and the rough end (-1, 1 or 0)."""
    t: Scalars = 1.0
    """For each span of steps, the part of the largest error that it answers for."""


@dataclass(frozen=True)
class Refinement:
    discretisation: Discretisation
    rounds: int = 0
    best: Mapping[str, float] = field(default_factory=dict)
    """The least excess (error over accepted error) so far, of the mesh and of the steps."""
    idle: Mapping[str, int] = field(default_factory=dict)
    """For each part, the number of rounds since its least excess last fell by a quarter."""
    origin: Sequence[float] = ()
    """The nodes and the excess of the first mesh that was too coarse."""
    limit: str | None = None
    """What has ended the refinement early."""
    errors: Mapping[str, float] = field(default_factory=dict)
    """The final errors of the parts that a plain simulation has finished refining."""
    rippled: bool = False
    """Whether the steps have come to follow a ripple since the mesh's error was measured."""

    @staticmethod
    def first(setup: Setup, budget: MemoryCheck, inverting: bool = False) -> "Refinement":
        """The first choice, cut down to fit."""
        first = first_discretisation(setup, setup.constants)
        first = cut_to_fit(setup, tiled(setup, first) if inverting else first, budget)
        if inverting and setup.inverse and any(each.declared for each in setup.inverse.functions):
            return Refinement(first)  # which may make the start jump, whatever its first guess
        return Refinement(with_start_settled(setup, first))

    def announce(self, setup: Setup, job: Job) -> None:
        if not setup.mesh.n or self.discretisation.has_breaks:
            job.chose("mesh", self.discretisation.mesh_in_words())
        if not setup.time.steps:
            job.chose("steps", self.discretisation.steps_in_words())

    def after(
        self,
        setup: Setup,
        excess: Mapping[str, float],
        causes: Causes,
        budget: MemoryCheck,
    ) -> "Refinement":
        """The next round, given how many times too large each part's error is. It has the same
        discretisation if none is to follow."""
        wanting = {part: excess[part] for part in chosen_parts(setup) if excess.get(part, 0) > 1}
        if self.rounds >= MOST_ROUNDS:
            return replace(self, limit=f"{MOST_ROUNDS} rounds were not enough")
        best, idle, given = dict(self.best), dict(self.idle), self.discretisation
        for part, size in wanting.items():
            idle[part] = 0 if size < 0.75 * best.get(part, np.inf) else idle[part] + 1
            best[part] = min(size, best.get(part, size))
        now = replace(self, best=best, idle=idle)
        # A front that moves through the nodes has an error that falls unevenly.
        most_idle = {part: most + 2 * setup.nonlinear for part, most in MOST_IDLE_ROUNDS.items()}
        if "mesh" in wanting:
            now = replace(now, origin=self.origin or (given.nodes, wanting["mesh"]))
            if now._hopeless(wanting["mesh"]):
                idle["mesh"] = most_idle["mesh"]
        for part in [part for part in wanting if idle[part] >= most_idle[part]]:
            now = replace(now, limit="refining gains too little, as at a curved or moving edge")
            del wanting[part]
        following = on_corners(setup, given) if "steps" in wanting else given
        for candidate in now._candidates(setup, wanting, causes, following):
            try:
                budget(candidate)
            except TooLarge:
                now = replace(now, limit="there is no memory for a finer one")
                continue
            if (
                candidate.nodes <= max(self._room * MOST_NODES, given.nodes)
                and candidate.t.total <= max(MOST_STEPS, given.t.total)
                and candidate.nodes * candidate.stages <= self._room * MOST_VALUES
            ):
                if candidate.t == following.t != given.t:  # what went before says nothing of it
                    now = Refinement(given, errors=now.errors, rippled=True)
                return replace(now, discretisation=candidate, rounds=self.rounds + 1)
            now = replace(now, limit="a finer one exceeds the size limit of automatic refinement")
        return now

    def for_the_ripple(self) -> "Refinement":
        """With the mesh to be measured again, and unless a limit has been met, refined afresh."""
        errors = {part: error for part, error in self.errors.items() if part != "mesh"}
        fresh = self if self.limit else Refinement(self.discretisation, self.rounds)
        return replace(fresh, errors=errors, rippled=False)

    @property
    def _room(self) -> int:
        return _OF_A_BLOCK if len(self.discretisation.panels) == 3 else 1

    def _hopeless(self, excess: float) -> bool:
        """Whether a large mesh's error, falling as it has so far, would outlast `MOST_NODES`."""
        (first_nodes, first_excess), nodes = self.origin, self.discretisation.nodes
        if nodes < max((most := self._room * MOST_NODES) / 10, 2 * first_nodes):
            return False
        order = np.log(first_excess / excess) / np.log(nodes / first_nodes)
        return bool(order * np.log(most / nodes) < np.log(excess))

    def _candidates(
        self, setup: Setup, wanting: Mapping[str, float], causes: Causes, following: Discretisation
    ) -> list[Discretisation]:
        """Finer discretisations to try in turn: the full refinement, then smaller ones. `following`
        has steps that end on every corner."""
        given = meshed = self.discretisation
        if "mesh" in wanting:
            span = np.clip(wanting["mesh"], 5, 100) * 30.0 ** self.idle["mesh"]
            least = max(tails.max() for tails, _ in causes.axes) / span
            panels = tuple(
                finer.refined_panels(
                    part, tails >= least, leans, given.least_raise, setup.mesh.breaks is None
                )
                for part, (tails, leans) in zip(given.panels, causes.axes, strict=True)
            )
            meshed = replace(given, panels=panels)
        if "steps" not in wanting:
            return [meshed] if wanting else []
        largest = 16 if setup.costly else 8  # whose steps are refined span by span
        factor = 1.25 * np.sqrt(wanting["steps"] * causes.t)
        factor = np.clip(factor, 1.5 ** self.idle["steps"], largest)
        found = [finer.with_steps(meshed, factor)]
        if self.idle["steps"] and not np.ndim(causes.t):  # a reading may follow a switch closely
            found.insert(0, finer.graded_steps(found[0]))
        # Shorter steps gain nothing on a ripple, until they are about as many as its corners.
        if following is not given and (
            self.idle["steps"] or following.t.total < 2 * found[0].t.total
        ):
            found.insert(0, replace(following, panels=meshed.panels))
        if not self.limit:  # a limit is approached only once, as each round then gains little
            found += [finer.with_steps(meshed, np.minimum(factor, most)) for most in (3, 1.5)]
        return [*found, meshed] if "mesh" in wanting else found


def cut_to_fit(setup: Setup, given: Discretisation, budget: MemoryCheck) -> Discretisation:
    """The discretisation, with its chosen degrees and steps lowered until it fits in memory."""
    failure = None
    while True:
        try:
            budget(given)
        except TooLarge as error:
            failure = failure or error
        else:
            return given
        smaller = given if setup.mesh.n else finer.coarser_mesh(given)
        smaller = smaller if setup.time.steps else finer.with_steps(smaller, 0.7)
        if smaller == given:
            raise failure
        given = smaller


def causes_in_space(simulation: Simulation, times: Sequence[Array]) -> Causes:
    """Each panel's roughness, from every experiment's temperatures near the given times."""
    grid, some = simulation.equations[0].grid, []
    for equation, u, t in zip(simulation.equations, simulation.trajectories, times, strict=True):
        stages = np.searchsorted(equation.schedule.t, t[:: 1 + len(t) // 32]).clip(1, len(u) - 1)
        fields = u[stages]
        some.append(fields / (np.ptp(fields) or 1.0) / len(stages) ** 0.5)
    fields = np.concatenate(some) * grid.shares**0.5
    return Causes(
        [_roughness(a, lines_of(fields, n) / a.shares**0.5) for n, a in enumerate(grid.axes)]
    )


def lasting(where: Discretisation, readings: Array | None = None) -> Array:
    """For each span of steps, the part of its error that is left at the next of some readings, or
    else in the long run. Just after a switch it is of a thin layer, which the body soon forgets."""
    ends, switches = np.array(where.t.ends), np.r_[0, where.switch_times, where.t.ends[-1]]
    latest = np.searchsorted(switches, ends[1:]) - 1
    ages = ends[1:] - switches[latest]
    if readings is None:
        return np.minimum(ages / np.diff(switches)[latest] / _YOUNG, 1)
    seen = np.r_[np.sort(readings), ends[-1]]
    seen = seen[np.searchsorted(seen[:-1], ends[:-1] + APART * ends[-1])]
    return (ages / np.maximum(seen - switches[latest], ages)) ** 2


def causes_in_time(simulation: Simulation, where: Discretisation, left: Array) -> Array:
    """For each span of steps, its part in the error: that with which the fewest steps mend it, if
    a step's error follows the third derivative of the temperatures, and so much of it is `left`."""
    steps, errors = where.t, np.zeros(len(left))
    for equation, u in zip(simulation.equations, simulation.trajectories, strict=True):
        schedule, firsts = equation.schedule, np.cumsum([0, *steps.counts])
        for span in range(len(errors)):
            first = max(0, min(firsts[span], schedule.steps - 3))
            stages = schedule.whole[first : max(firsts[span + 1], first + 3) + 1]
            stages = stages[:: 1 + len(stages) // 8]
            t, fields = schedule.t[stages], u[stages].reshape(len(stages), -1)
            for order in range(1, min(len(t), 4)):
                fields = np.diff(fields, axis=0) / (t[order:] - t[:-order])[:, None]
            size = np.sqrt(np.mean(fields**2 @ equation.grid.shares.ravel()))
            errors[span] += size * (steps.widths[span] / steps.counts[span]) ** 3
    roots = np.cbrt(errors * left + 1e-12 * errors.max() + 1e-200)
    return roots**2 * (roots @ steps.counts) / (roots**3 @ steps.counts)


def _roughness(axis: Axis, lines: Array) -> Array:
    lines = lines.reshape(-1, axis.size)
    tails = np.linalg.norm(axis.tails(lines), axis=0) * np.sqrt(np.diff(axis.ends) / axis.length)
    leans = []
    for piece, panel in zip(axis.whole_slices, axis.panels, strict=True):
        third = np.linalg.matrix_power(panel.derivative, 3)[[0, -1]]
        start, end = np.linalg.norm(lines[:, piece] @ third.T, axis=0)
        leans.append(int(end > _LEANING * start) - int(start > _LEANING * end))
    return np.array([tails, leans])
