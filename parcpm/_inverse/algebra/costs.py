"""The cost model of JᵀJ and of the step, on one of the ranks that share them."""

from dataclasses import dataclass
from math import log2

from parcpm._inverse.algebra.factors import ITERATED_FROM, SHARED_FROM, has_scalapack
from parcpm._inverse.algebra.tiles import DEPTH, grid_of_ranks
from parcpm._parallel.network import FLOPS, STREAM, Traffic


@dataclass(frozen=True)
class Algebra:
    unknowns: int
    ranks: int = 1
    teams: int = 1
    """The number of teams of ranks, each of which sums a JᵀJ of its own."""
    bayes: bool = False

    @property
    def _team(self) -> int:
        return self.ranks // self.teams

    @property
    def _factoring(self) -> int:
        """The ranks that share a factorisation."""
        copied = not has_scalapack() and (self.bayes or self.unknowns < ITERATED_FROM)
        return 1 if copied or self.unknowns < SHARED_FROM else self.ranks

    def sum_flops(self, rows: float) -> float:
        """A rank's flops to add `rows` rows of J into its team's JᵀJ."""
        return rows * self.unknowns**2 / self._team

    def sum_traffic(self, rows: float) -> Traffic:
        team, (height, width) = self._team, grid_of_ranks(self._team)
        size = 8 * rows * self.unknowns / team
        gathered = Traffic.among(team, 4 * log2(team) * rows / DEPTH, size * (height - 1))
        gathered = gathered.plus(Traffic.among(width, 0, size * (width - 1)))
        dealt = 12 * self.unknowns**2 / team * (self.ranks > 1)
        return gathered.plus(Traffic.among(self.ranks, 150 * log2(self.ranks), dealt))

    def sum_seconds(self, rows: float) -> float:
        passes = 8 * self.unknowns * (2 * rows + 3 * self.unknowns) / self._team / STREAM
        return self.sum_flops(rows) / FLOPS + passes + self.sum_traffic(rows).seconds

    @property
    def step_flops(self) -> float:
        """A rank's flops for the factorisation, and for the passes over it that SLEPc needs."""
        return self.unknowns**2 * (self.unknowns / 3 + 140) / self._factoring

    @property
    def step_traffic(self) -> Traffic:
        ranks, size, messages = self.ranks, 8 * self.unknowns**2, 500 * log2(self.ranks)
        if self._factoring == 1:
            return Traffic.among(ranks, messages, size * (1 - 1 / ranks))
        panels = 0.55 * size * sum(grid_of_ranks(ranks)) / ranks
        return Traffic.among(ranks, messages + 0.86 * self.unknowns, panels)

    @property
    def step_seconds(self) -> float:
        factor = self.unknowns**3 / 3 / (0.7 * FLOPS) + 45 * 8 * self.unknowns**2 / STREAM
        return factor / self._factoring + self.step_traffic.seconds

    def bytes(self, block: float) -> float:
        """A rank's peak bytes, given those of a `block` of sensitivities freed before the step."""
        matrix, team, shared = 8 * self.unknowns**2, self._team, self.ranks > 1
        gathered = sum(1 / each for each in grid_of_ranks(team)) / 2 * (team > 1)
        summing = matrix * (1 / team + shared / self.ranks)
        summing += 8 * self.unknowns * DEPTH * (1 / team + gathered)
        copied = (1 + 2 * self.bayes) * (shared and self._factoring == 1)
        return max(block + summing, matrix * ((4 + 3 * self.bayes) / self.ranks + copied))
