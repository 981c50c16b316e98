"""How the ranks divide into teams and groups: in the way that the cost model finds fastest."""

from math import ceil

from parcpm._case.setup import Setup
from parcpm._errors import InputError
from parcpm._parallel.ranks import Division
from parcpm._solve.budget import work_of
from parcpm._solve.mesh.discretisation import Discretisation

_MOST_FOR_TEAMS = 1000
"""The most columns of J for which there are several teams. Each team sums a JᵀJ of its own, and
more columns keep all ranks busy anyway."""


def _divisors(count: int) -> list[int]:
    return [number for number in range(1, count + 1) if count % number == 0]


def _fastest(
    setup: Setup, sizes: Discretisation, ranks: int, divisions: list[Division], fields: int | None
) -> Division:
    def seconds(division: Division) -> float:
        groups = ranks // division.teams // division.ranks_per_solve
        work = work_of(setup, sizes, division.ranks_per_solve, fields and ceil(fields / groups))
        return ceil(len(sizes.damped) / division.teams) * work.typical_seconds()

    return divisions[0] if len(divisions) == 1 else min(divisions, key=seconds)


def for_forward(setup: Setup, sizes: Discretisation, ranks: int) -> Division:
    """The division for a forward run. All ranks of a team share its system, except for a rod."""
    rod = setup.mesh.shape == "rod"
    teams = (n for n in _divisors(ranks) if rod or n == 1 or len(sizes.damped) > 1)
    return _fastest(
        setup, sizes, ranks, [Division(n, 1 if rod else ranks // n) for n in teams], None
    )


def for_sweeps(
    setup: Setup, sizes: Discretisation, ranks: int, stated: int | None = None, columns: int = 0
) -> Division:
    """The division for the temperature and a few sensitivities, or for so many `columns` of J."""
    if stated and ranks % stated:
        raise InputError(
            f"{setup.origin}: solver.ranks_per_solve: {stated} does not divide the "
            f'{ranks} ranks of this run. Use a number that does, or "auto"'
        )
    stated = 1 if setup.mesh.shape == "rod" else stated
    divisions = [
        Division(teams, sharing)
        for teams in (_divisors(ranks) if columns <= _MOST_FOR_TEAMS else [1])
        for sharing in _divisors(ranks // teams)
        if sharing == stated or (not stated and sharing * max(1, columns) <= max(ranks, columns))
    ]
    return _fastest(setup, sizes, ranks, divisions, columns or None)
