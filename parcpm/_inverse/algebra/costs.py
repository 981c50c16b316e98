"""The cost model of JᵀJ and of the step, on one of the ranks that share them."""

from parcpm._inverse.algebra.factors import ITERATED_FROM, SHARED_FROM, has_scalapack
from parcpm._inverse.algebra.tiles import DEPTH, grid_of_ranks


def _copied(unknowns: int, bayes: bool) -> bool:
    """Whether each rank factors a copy."""
    return unknowns < SHARED_FROM or (not has_scalapack() and (bayes or unknowns < ITERATED_FROM))


def matrix_bytes(unknowns: int, ranks: int, team: int, bayes: bool) -> float:
    """A `team` of so many ranks sums a JᵀJ of its own."""
    gathered = sum(1 / each for each in grid_of_ranks(team)) / 2 * (team > 1)
    copies = (4 + 3 * bayes) / ranks + (1 / team - 1 / ranks)
    copies += (1 + 2 * bayes) * (ranks > 1 and _copied(unknowns, bayes))
    return 8 * unknowns * (copies * unknowns + DEPTH * (1 / team + gathered))
