"""Chooses between the assembled matrix and the two matrix-free routes."""

from dataclasses import dataclass
from math import inf, log

import numpy as np

from parcpm._case.setup import Solver
from parcpm._parallel.options import given_options, mark_unused, unused_options
from parcpm._parallel.petsc import Owner
from parcpm._parallel.ranks import Slab
from parcpm._solve.linear.blocks import PREFIX
from parcpm._solve.linear.costs import Work
from parcpm._solve.linear.systems import Route, open_system
from parcpm._solve.model import Model

_PROBE_TOLERANCE = 1e-7
_MILD_CONTRAST = 30
_SPARSE_BELOW = 0.25
"""The largest fraction of non-zero entries at which M is assembled as a sparse matrix."""
_FEWEST = {"assembled": 0.0, "sparse": 0.0, "diagonalisation": 0.0, "elements": 6.0}
"""Iterations that a route needs at best."""


@dataclass(frozen=True)
class Choice:
    route: Route
    seconds: float
    bytes: float
    """The seconds and the bytes are the cost model's predictions."""

    def __str__(self) -> str:
        return route_in_words(self.route)


def route_in_words(route: Route) -> str:
    direct = {"assembled": "assembled, dense LU", "sparse": "assembled, sparse LU"}
    return direct.get(route, f"matrix-free, GMRES preconditioned by {route}")


def _direct(work: Work) -> list[Route]:
    """The direct routes. Dense factors solve many fields at once faster, even if M is sparse."""
    if work.entries > _SPARSE_BELOW * work.nodes**2:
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
    if work.shape[0] == 1:  # a rod has no cells for the elements
        routes = ["diagonalisation"]
    elif settings.preconditioner != "auto":
        routes = [settings.preconditioner]
    return routes if settings.operator == "matrix-free" else [*_direct(work), *routes]


def choose(
    settings: Solver,
    model: Model,
    slab: Slab,
    work: Work,
    tolerance: float,
    room: float,
    estimate: bool = False,
) -> Choice:
    """The cheapest route within `room` bytes. Collective over the slab's ranks.

    A route's iterations are counted in a trial solve, unless it could not win even at its best,
    and only for as long as it still could. With a clear winner, only `estimate` asks for a trial.
    """
    routes = allowed(settings, work)
    routes = [r for r in routes if work.bytes(r) <= room] or [min(routes, key=work.bytes)]
    if "diagonalisation" in routes and not estimate:
        rivals = (work.seconds(r, _FEWEST[r]) for r in routes if r != "diagonalisation")
        most = work.seconds("diagonalisation", _most_iterations(model, tolerance))
        if most < min(rivals, default=0):
            return Choice("diagonalisation", most, work.bytes("diagonalisation"))
    best = Choice(routes[0], inf, work.bytes(routes[0]))
    for route in routes:
        least = work.seconds(route, _FEWEST[route])
        if least >= best.seconds:
            continue
        if route in ("assembled", "sparse") or (len(routes) == 1 and not estimate):
            best = Choice(route, least, work.bytes(route))
        else:
            each = work.seconds(route, _FEWEST[route] + 2) - work.seconds(route, _FEWEST[route] + 1)
            limit = min(_FEWEST[route] + (best.seconds - least) / each, 1000)
            iterations = _count_iterations(model, route, slab, work, tolerance, limit)
            if (seconds := work.seconds(route, iterations)) < best.seconds:
                best = Choice(route, seconds, work.bytes(route))
    return best


def assembled_instead(settings: Solver, work: Work, room: float) -> Route | None:
    """The direct route to try after GMRES fails, if it fits and the user chose no solver."""
    given = given_options().keys() & {"ksp_type", "pc_type", "ksp_max_it", "ksp_rtol"}
    route = _direct(work)[0]
    return (
        route if settings.operator == "auto" and not given and work.bytes(route) <= room else None
    )


def _most_iterations(model: Model, tolerance: float) -> float:
    """A bound on the iterations under fast diagonalisation: that of CG for the model's contrast."""
    contrast = model.contrast
    return contrast**0.5 * log(2 / tolerance) / 2 if contrast < _MILD_CONTRAST else 1e6


def _count_iterations(
    model: Model, route: Route, slab: Slab, work: Work, tolerance: float, limit: float
) -> float:
    """The iterations of a typical solve, extrapolated from the convergence of a short trial."""
    grid = model.grid
    x, y = grid.x.nodes / grid.x.length, grid.y.nodes[:, None] / grid.y.length
    load = model.capacity * (np.exp(-30 * ((x - 0.35) ** 2 + (y - 0.7) ** 2)) + x * y / 4)
    # Earlier steps predict the temperature's change the better the shorter they are. Sensitivities
    # take two digits fewer than this trial does.
    predicted = min(max(work.stages / 12, 1) ** 3, 300) if work.fields is None else 100
    digits = -log(tolerance * predicted)
    with Owner() as owner:
        owner.callback(mark_unused, unused_options())  # a trial must not mark any option as used
        system = open_system(owner, route, model, slab, _PROBE_TOLERANCE, prefix="trial_")
        if not system.iterative:
            return 0.0
        system.ksp.setTolerances(max_it=max(2, min(int(limit) + 2, 150)))
        system.ksp.setInitialGuessNonzero(False)
        system.ksp.setConvergenceHistory()
        system.set_step(model.typical_time, model.schedule.typical_shift)
        solution, rhs = map(owner.own, system.A.createVecs())
        rhs.array[:] = load[slab.rows].ravel()
        system.solve(rhs, solution)
        norms = system.ksp.getConvergenceHistory()
    if len(norms) < 2 or not 0 < norms[-1] < norms[0]:
        return 1.0 if len(norms) and norms[-1] == 0 else 1e6
    if route == "elements" and norms[-1] > _PROBE_TOLERANCE * norms[0]:
        return 1e6  # a slow convergence only gets slower here, and each iteration is costly
    if len(norms) <= 3:
        return max(1.0, (len(norms) - 1) * digits / log(norms[0] / norms[-1]))
    # The first iterations gain more than the later ones.
    half = len(norms) // 2
    pace = max(log(norms[half - 1] / norms[-1]) / (len(norms) - half), 1e-5)
    count = max(1.0, len(norms) - 1 + (digits - log(norms[0] / norms[-1])) / pace)
    return count * max(1, count / 70)  # where GMRES is slow, real steps are slower than this trial
