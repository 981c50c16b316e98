"""The plan of a sweep: how the ranks divide, and on which route a step is solved.

1. The ranks divide so that most of them are busy: on experiments first, then on columns of J, and
   last on the rows of a grid that is large enough to share.
2. Of the routes that are allowed and fit in memory, the one with the fewest operations is taken.
3. GMRES's iterations follow from the contrast and the tolerance. Where that leaves the choice
   open, they are counted.

No rule reads a clock, so a run repeats.
"""

from math import ceil, inf, log, log10, prod

import numpy as np

from parcpm._case.setup import Setup, Solver
from parcpm._errors import InputError
from parcpm._heat.equation import Equation
from parcpm._heat.mesh.discretisation import Discretisation
from parcpm._march.linear.blocks import PREFIX
from parcpm._march.linear.systems import Route, open_system
from parcpm._march.work import USUAL_ITERATIONS, Work
from parcpm._parallel.options import given_options, leaving_no_mark
from parcpm._parallel.petsc import Owner
from parcpm._parallel.ranks import Division, Slab

_LEAST_NODES, _LEAST_ROWS = 5000, (16, 2)
"""The least share of a grid that is worth a rank: its nodes, and a plate's or a block's rows."""
_MOST_FOR_TEAMS = 1000
"""The most columns of J for which there are several teams, each of which sums a JᵀJ of its own."""
_OF_SOURCES = 0.6
"""The power of their number that ranks gain by sharing a block's column: each forms its sources."""
_MILD_CONTRAST = 30
_TRIAL_TOLERANCE, _TRIAL_ITERATIONS = 1e-7, 150


def useful_sharing(shape: tuple[int, ...]) -> int:
    """The most ranks among which it pays to divide a grid's rows."""
    return max(1, min(prod(shape) // _LEAST_NODES, shape[0] // _LEAST_ROWS[len(shape) == 3]))


def busy(sizes: Discretisation, ranks: int, division: Division, columns: int = 1) -> float:
    """How many of the ranks have work, on average."""
    experiments, groups = len(sizes.damped), ranks // division.teams // division.ranks_per_solve
    side_by_side = (
        experiments / ceil(experiments / division.teams) * columns / ceil(columns / groups)
    )
    sharing = min(division.ranks_per_solve, useful_sharing(sizes.shape))
    return side_by_side * sharing ** (_OF_SOURCES if columns > 1 and len(sizes.panels) == 3 else 1)


def divide(
    setup: Setup, sizes: Discretisation, ranks: int, stated: int | None = None, columns: int = 1
) -> Division:
    """The division for the temperature and a few sensitivities, or for so many `columns` of J."""
    if stated and ranks % stated:
        raise InputError(
            f"{setup.origin}: solver.ranks_per_solve: {stated} does not divide the "
            f'{ranks} ranks of this run. Use a number that does, or "auto"'
        )
    stated, divisors = 1 if setup.mesh.shape == "rod" else stated, _divisors(ranks)
    divisions = [
        Division(teams, sharing)
        for sharing in ([stated] if stated else divisors)
        for teams in (divisors if columns <= _MOST_FOR_TEAMS else [1])
        if ranks % (teams * sharing) == 0
    ]
    return max(divisions, key=lambda each: busy(sizes, ranks, each, columns))


def divide_for_forward(setup: Setup, sizes: Discretisation, ranks: int) -> Division:
    """In `forward` all ranks of a team share its system, even a small one, unless it is a rod's."""
    if setup.mesh.shape == "rod":
        return Division(ranks, 1)
    teams = _divisors(ranks)[::-1] if len(sizes.damped) > 1 else [1]
    return max((Division(n, ranks // n) for n in teams), key=lambda each: busy(sizes, ranks, each))


def _divisors(count: int) -> list[int]:
    return [number for number in range(1, count + 1) if count % number == 0]


def _direct(work: Work) -> list[Route]:
    """Dense factors solve many fields at once faster, even if M is sparse."""
    if work.entries > work.nodes**2 / 4:
        return ["assembled"]
    return ["sparse"] if work.fields is None else ["sparse", "assembled"]


def allowed(settings: Solver, work: Work) -> list[Route]:
    """The routes that the case and the PETSc options allow."""
    options = given_options("" if work.fields is None else PREFIX)
    needs_entries = options.get("pc_type", "none") not in ("none", "python")
    needs_entries |= options.get("ksp_type", "gmres") == "preonly"
    if settings.operator == "assembled" or (settings.operator == "auto" and needs_entries):
        return _direct(work)
    routes: list[Route] = ["diagonalisation", "elements"]
    if settings.preconditioner != "auto":
        routes = [settings.preconditioner]
    if len(work.degrees) == 3:  # a block's factors grow too fast
        return routes[:1]
    return routes if settings.operator == "matrix-free" else [*_direct(work), *routes]


def expected_iterations(equation: Equation, tolerance: float) -> float:
    return -log10(tolerance) * equation.contrast**0.5 / 2


def choose(
    settings: Solver, equation: Equation, slab: Slab, work: Work, tolerance: float, room: float
) -> Route:
    """The cheapest route within `room` bytes. Collective over the slab's ranks."""
    routes = allowed(settings, work)
    routes = [r for r in routes if work.bytes(r) <= room] or [min(routes, key=work.bytes)]
    if equation.nonlinear and len(work.degrees) == 1 and routes[0] in _direct(work):
        return routes[0]  # a rod's band is narrow, and GMRES's iterations cannot be foreseen
    best, least, mild = routes[0], inf, equation.contrast < _MILD_CONTRAST
    if work.fields is None:  # the steps before predict the next, the better the shorter they are
        tolerance *= min(work.stages, 100)
    for route in routes if len(routes) > 1 else ():
        iterations = expected_iterations(equation, tolerance)
        if route in ("diagonalisation", "elements"):
            if work.operations(route, 0) >= least or (mild and route == "elements"):
                continue
            if not mild or work.operations(route, iterations) >= least:
                iterations = _counted(equation, route, slab) * log(tolerance, _TRIAL_TOLERANCE)
        if (operations := work.operations(route, iterations)) < least:
            best, least = route, operations
    return best


def assembled_instead(settings: Solver, work: Work, room: float) -> Route | None:
    """The direct route to try after GMRES fails, if it fits and the user chose no solver."""
    given = given_options().keys() & {"ksp_type", "pc_type", "ksp_max_it", "ksp_rtol"}
    route = _direct(work)[0]
    return (
        route if settings.operator == "auto" and not given and work.bytes(route) <= room else None
    )


def patience(work: Work, route: Route, direct: Route) -> int:
    """The iterations at which a direct solve would be far cheaper. The plan knows the start
    only, and a run that depends on the temperature may become harder, as when it melts."""
    one, two = (work.operations(route, iterations) for iterations in (1, 2))
    return ceil(2 * max(USUAL_ITERATIONS, (work.operations(direct) - one) / (two - one or inf)))


def _counted(equation: Equation, route: Route, slab: Slab) -> float:
    """The iterations of a typical solve, from a short trial; 0 if the preconditioner is exact."""
    places = list(
        equation.grid.lattice(a.range.fractions(a.nodes) for a in equation.grid.axes).values()
    )
    away = sum((place - 0.35 * n) ** 2 for n, place in enumerate(places, 1))
    load = equation.capacity * (np.exp(-30 * away) + prod(places) / 4)
    with leaving_no_mark(), Owner() as owner:
        system = open_system(owner, route, equation, slab, _TRIAL_TOLERANCE, prefix="trial_")
        if not system.iterative:
            return 0.0
        system.ksp.setTolerances(max_it=_TRIAL_ITERATIONS)
        system.ksp.setInitialGuessNonzero(False)
        system.ksp.setConvergenceHistory()
        t, schedule = equation.typical_time, equation.schedule
        own = schedule.shifts[schedule.stage_at[t]]  # which a tangent's coefficients hold
        system.set_step(t, own if equation.nonlinear else schedule.typical_shift)
        solution, rhs = map(owner.own, system.A.createVecs())
        rhs.array[:] = load[slab.rows].ravel()
        system.solve(rhs, solution)
        norms = system.ksp.getConvergenceHistory()
        if system.ksp.getConvergedReason() > 0:
            return max(1.0, len(norms) - 1.0)
    # A slow convergence only gets slower, so the digits that it lacks count twice.
    gained = log(norms[0] / norms[-1]) if len(norms) and 0 < norms[-1] < norms[0] else 1e-3
    return _TRIAL_ITERATIONS * (log(_TRIAL_TOLERANCE) / gained) ** 2
