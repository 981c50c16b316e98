"""How long a case would take on any number of ranks, by the cost model and its sizes alone."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import ceil

from parcpm._case.setup import Setup
from parcpm._inverse.algebra.costs import Algebra
from parcpm._inverse.jacobian.coarsening import USUAL_PRODUCTS, Coarse
from parcpm._parallel import network
from parcpm._parallel.network import FLOPS, Traffic, reduction
from parcpm._parallel.ranks import Division
from parcpm._solve.budget import Storage, work_of
from parcpm._solve.division import for_forward, for_sweeps
from parcpm._solve.linear.costs import TYPICAL_ITERATIONS, Work
from parcpm._solve.mesh.discretisation import Discretisation

LEAST_EFFICIENCY, MOST_RANKS = 0.7, 4096
"""The least parallel efficiency at which a number of ranks is advised, and the most ranks."""
SWEEPS_BESIDE_COARSE = 2
"""Sweeps through the fine steps in an iteration: the gradient, and on average half a check."""
_FACTORISATIONS = 10
"""The factorisations in an iteration of `bayes`, to learn its prior or solve a convex problem."""


def usable_ranks(seconds: Callable[[int], float]) -> tuple[int, float]:
    """The largest worthwhile number of ranks, a power of two, and its speed-up over one rank."""
    gains = {2**n: seconds(1) / seconds(2**n) for n in range(MOST_RANKS.bit_length())}
    return max((ranks, gain) for ranks, gain in gains.items() if gain >= LEAST_EFFICIENCY * ranks)


def published(sizes: Discretisation, ranks: int) -> Traffic:
    """The traffic that gives each compute node its copy of the trajectories."""
    nodes = max(1, ranks // network.NODE)
    size = Storage(min(ranks, network.NODE)).whole(sizes)
    return Traffic(0, 0, 2 * size * (1 - 1 / nodes))


@dataclass(frozen=True)
class Forecast:
    setup: Setup
    sizes: Discretisation
    iterations: float = TYPICAL_ITERATIONS
    """The number of GMRES iterations in a solve."""

    def _turns(self, division: Division) -> int:
        return ceil(len(self.sizes.damped) / division.teams)

    def _sweep(self, division: Division) -> float:
        work = work_of(self.setup, self.sizes, division.ranks_per_solve)
        return self._turns(division) * work.typical_seconds(self.iterations)

    def forward(self, ranks: int) -> float:
        sweep = self._sweep(for_forward(self.setup, self.sizes, ranks))
        return (
            work_of(self.setup, self.sizes, 1).setup_seconds
            + sweep
            + published(self.sizes, ranks).seconds
        )

    def iteration(
        self, ranks: int, unknowns: int, coarse: Coarse | None, rows: float | None, fields: float
    ) -> float:
        """The seconds of an iteration, its simulation included. An experiment's J has `rows` rows,
        or None if it is known by products, and is swept as a block of `fields` fields."""
        few = for_sweeps(self.setup, self.sizes, ranks)
        seconds = self._sweep(few) * (1 + SWEEPS_BESIDE_COARSE * bool(coarse))
        seconds += published(self.sizes, ranks).seconds
        if rows is None:
            return seconds + USUAL_PRODUCTS * self._product(ranks, few, unknowns, coarse)
        many = for_sweeps(self.setup, self.sizes, ranks, columns=unknowns)
        sharing = 1 if coarse else many.ranks_per_solve
        groups = ranks // many.teams // sharing
        work = replace(self._work(coarse, sharing), fields=ceil(fields / groups), groups=groups)
        sources = self.sizes.stages * 2 * work_of(self.setup, self.sizes, 1).product()
        sweep = work.typical_seconds(self.iterations) + sources
        bayes = bool(self.setup.inverse and self.setup.inverse.method == "bayes")
        algebra = Algebra(unknowns, ranks, many.teams, bayes)
        seconds += self._turns(many) * sweep + algebra.sum_seconds(self._turns(many) * rows)
        return seconds + algebra.step_seconds * (_FACTORISATIONS if bayes else 1)

    def _work(self, coarse: Coarse | None, ranks: int) -> Work:
        work = work_of(self.setup, self.sizes, ranks, 1)
        if not coarse:
            return work
        shape, stages = (sum(coarse.y) + 1, sum(coarse.x) + 1), sum(coarse.steps) + 1
        return Work(
            shape, stages, min(stages, work.matrices), ranks, 1, degrees=(coarse.x, coarse.y)
        )

    def _product(self, ranks: int, few: Division, unknowns: int, coarse: Coarse | None) -> float:
        """The seconds of one JᵀJ v: two sweeps, their fine fluxes, and the vector operations."""
        sharing, nodes = few.ranks_per_solve, self.sizes.nodes
        works = [self._work(coarse, each) for each in ((1, sharing) if coarse else (sharing,))]
        solves = min(work.typical_seconds(self.iterations) for work in works)
        fluxes = nodes * (10e-9 + 2 * sum(works[0].shape) / FLOPS) / sharing
        stage = fluxes + reduction(sharing, 8 * works[0].nodes).seconds
        vectors = unknowns * (5e-9 + 150e-9 / ranks) + 3 * reduction(ranks, 8 * unknowns).seconds
        return 2 * self._turns(few) * (solves + works[0].stages * stage) + vectors
