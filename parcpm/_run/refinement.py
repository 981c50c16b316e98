"""Refines a chosen mesh and chosen steps, round by round, until their errors are accepted.

It goes by measured errors and by sizes, never by a clock or the number of ranks.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from parcpm._case.setup import Setup
from parcpm._parallel.job import Job
from parcpm._run.simulation import Simulation
from parcpm._solve.budget import TooLarge
from parcpm._solve.mesh import finer
from parcpm._solve.mesh.discretisation import Discretisation
from parcpm._solve.mesh.first import first_discretisation
from parcpm._solve.plate import with_start_settled
from parcpm._types import Array

MOST_ROUNDS, MOST_IDLE_ROUNDS = 24, {"mesh": 3, "steps": 2}
MOST_NODES, MOST_VALUES = 100_000, 50_000_000
"""Of a chosen mesh, and of its nodes times its steps."""
Budget = Callable[[Discretisation], object]
"""Raises `TooLarge` for a discretisation that does not fit in memory."""


def chosen_parts(setup: Setup) -> list[str]:
    return [part for part, key in (("mesh", setup.mesh.n), ("steps", setup.time.steps)) if not key]


@dataclass(frozen=True)
class Refinement:
    discretisation: Discretisation
    rounds: int = 0
    best: Mapping[str, float] = field(default_factory=dict)
    """The least excess of each part so far."""
    idle: Mapping[str, int] = field(default_factory=dict)
    """Rounds since that last fell."""
    limit: str | None = None
    """What has ended the refinement early."""
    errors: Mapping[str, float] = field(default_factory=dict)
    """Of the parts that a plain simulation has finished with."""

    @staticmethod
    def start(
        setup: Setup, budget: Budget, state: Mapping[str, Array] | None = None
    ) -> "Refinement":
        """From a checkpoint's state, or else from the first choice, cut down until it fits."""
        if state and "refinement" in state:
            data = json.loads(state["refinement"].tobytes())
            found = Discretisation.from_data(data.pop("discretisation"))
            budget(found)
            return Refinement(found, **data)
        first = first_discretisation(setup, setup.constants)
        return Refinement(with_start_settled(setup, cut_to_fit(setup, first, budget)))

    def state(self) -> dict[str, Array]:
        data: dict[str, Any] = vars(self) | {"discretisation": self.discretisation.to_data()}
        return {"refinement": np.frombuffer(json.dumps(data).encode(), np.uint8)}

    def announce(self, setup: Setup, job: Job) -> None:
        if not setup.mesh.n or self.discretisation.has_breaks:
            job.chose("mesh", self.discretisation.mesh_in_words())
        if not setup.time.steps:
            job.chose("steps", self.discretisation.steps_in_words())

    def after(
        self,
        setup: Setup,
        excess: Mapping[str, float],
        tails: tuple[Array, Array],
        budget: Budget,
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
        for part in [part for part in wanting if idle[part] >= MOST_IDLE_ROUNDS[part]]:
            now = replace(now, limit="finer ones gain too little, as at a curved or moving edge")
            del wanting[part]
        for candidate in now._candidates(setup, wanting, tails):
            try:
                budget(candidate)
            except TooLarge:
                now = replace(now, limit="there is no memory for a finer one")
                continue
            if (
                candidate.nodes <= max(MOST_NODES, given.nodes)
                and candidate.nodes * candidate.stages <= MOST_VALUES
            ):
                return replace(now, discretisation=candidate, rounds=self.rounds + 1)
            now = replace(now, limit="a finer one is larger than is chosen unasked")
        return now

    def _candidates(
        self, setup: Setup, wanting: Mapping[str, float], tails: tuple[Array, Array]
    ) -> list[Discretisation]:
        """All that is wanted, and then less, for the part that matters more."""
        given = meshed = self.discretisation
        if "mesh" in wanting:
            x, y = tails
            span = np.clip(wanting["mesh"], 5, 100) * 30.0 ** self.idle["mesh"]
            marked = x >= (least := max(x.max(), y.max()) / span), y >= least
            meshed = finer.with_panels_refined(given, marked, setup.mesh.breaks is None)
        if "steps" not in wanting:
            return [meshed] if wanting else []
        factor = float(np.clip(1.25 * wanting["steps"] ** 0.5, 1.25, 8))
        less = (
            meshed if wanting.get("mesh", 0) > wanting["steps"] else finer.with_steps(given, 1.25)
        )
        return [finer.with_steps(meshed, factor), finer.with_steps(meshed, min(factor, 1.5)), less]


def cut_to_fit(setup: Setup, given: Discretisation, budget: Budget) -> Discretisation:
    """With lower chosen degrees and fewer chosen steps, if it must be."""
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


def panel_tails(simulation: Simulation, times: Sequence[Array]) -> tuple[Array, Array]:
    """For each panel in x and in y, the size of its highest modes around some times."""
    grid, found = simulation.models[0].grid, []
    for model, u, t in zip(simulation.models, simulation.trajectories, times, strict=True):
        stages = np.searchsorted(model.schedule.t, t[:: 1 + len(t) // 32]).clip(1, len(u) - 1)
        fields = u[stages] / (np.ptp(u[stages]) or 1.0)
        found.append(
            [
                other.shares
                @ (axis.tails(lines) ** 2).mean(axis=0)
                * np.diff(axis.ends)
                / axis.length
                for axis, other, lines in (
                    (grid.x, grid.y, fields),
                    (grid.y, grid.x, fields.swapaxes(1, 2)),
                )
            ]
        )
    x, y = (np.sqrt(np.max(each, axis=0)) for each in zip(*found, strict=True))
    return x, y
