"""`operator = "auto"` against every route.

Runs on as many ranks as it is started on.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from common import fastest, table

# isort: split
import numpy as np

import parcpm
from parcpm._parallel import runtime
from parcpm._parallel.watch import Watch

COMM = runtime.start()

from parcpm._examples import example_tables  # noqa: E402
from parcpm._inverse.jacobian.linearisation import Linearisation, way_of  # noqa: E402
from parcpm._parallel.job import Job  # noqa: E402
from parcpm._parallel.ranks import Division  # noqa: E402
from parcpm._review.fineness.refinement import Refinement  # noqa: E402
from parcpm._review.simulation import plate_for  # noqa: E402
from parcpm._run.fitting import open_problem  # noqa: E402

Contender = tuple[Callable[[], object], str]
"""The work, and the route that it takes."""
ROUTES = {
    "auto": {},
    "assembled": {"operator": "assembled"},
    "diagonalisation": {"operator": "matrix-free", "preconditioner": "diagonalisation"},
    "elements": {"operator": "matrix-free", "preconditioner": "elements"},
}
EXACT = {"sensitivities": "exact"}
FORWARD = [
    (8, "turning", 3),
    (12, "turning", 3),
    (16, "turning", 3),
    (32, "turning", 3),
    (128, "turning", 3),
]
FORWARD += [
    (12, "fixed", 3),
    (20, "fixed", 3),
    (28, "fixed", 3),
    (40, "fixed", 3),
    (128, "fixed", 3),
]
FORWARD += [(20, "turning", 1e3), (32, "turning", 1e3), (64, "fixed", 1e3)]
JACOBIAN = [
    (20, "turning", 0),
    (20, "turning", 3),
    (20, "turning", 8),
    (32, "turning", 3),
    (32, "turning", 7),
]
JACOBIAN += [
    (32, "turning", 12),
    (32, "fixed", 0),
    (48, "fixed", 0),
    (48, "fixed", 3),
    (48, "turning", 8),
]


def case_of(n: int, axes: str, ratio: float, route: str, **more: Any) -> parcpm.Case:
    tables = example_tables("turning")
    tables["experiment"]["readings"] = np.linspace(0.05, 1, 20), np.zeros((20, 144))
    material = {"k11": tables["truth"]["k11"], "k22": f"{3 / ratio}*({tables['truth']['k22']})"}
    material["theta"] = 0.6 if axes == "fixed" else "pi*t/2"
    return parcpm.Case(**tables).replace(
        {"mesh.n": n, "material": material, "solver": ROUTES[route] | EXACT} | more
    )


@contextmanager
def forward(n: int, axes: str, ratio: float, route: str) -> Iterator[Contender]:
    setup = case_of(n, axes, ratio, route, **{"time.steps": 40})._setup
    where = Refinement.first(setup, lambda _: None).discretisation
    with plate_for(setup, where, Job(COMM, Watch()), Division(1, COMM.size)) as plate:
        yield lambda: plate.simulate(plate.given), plate.route(plate.given[0])


@contextmanager
def jacobian(n: int, axes: str, degree: int, route: str) -> Iterator[Contender]:
    setup = case_of(n, axes, 3, route, **{"time.steps": 20, "inverse.degree": degree})._setup
    with open_problem(setup, Job(COMM, Watch())) as (problem, parameters):
        fit, count = problem.fit(parameters, parameters.start), parameters.count
        route = way_of(problem, fit.equations[0], problem.observations[0], count).route

        def form() -> None:
            with Linearisation(problem, fit).normal():
                pass

        yield form, route


def compare(contender: Any, cases: list[Any]) -> Iterator[list[object]]:
    """The routes take turns, so that a slow spell of the machine hits all alike."""
    for n, axes, third in cases:
        with ExitStack() as stack:
            routes = [route for route in ROUTES if route != "assembled" or n <= 48]
            found = {r: stack.enter_context(contender(n, axes, third, r)) for r in routes}
            chosen = found["auto"][1]
            seconds = {r: fastest(work, 1) for r, (work, _) in found.items()}
            close = COMM.bcast([r for r in routes if seconds[r] < 2.5 * min(seconds.values())])
            for route in close * (9 if COMM.bcast(seconds["auto"]) < 0.3 else 2):
                seconds[route] = min(seconds[route], fastest(found[route][0], 1))
        auto = seconds.pop("auto")
        cells = [f"{seconds[r]:.3g}" if r in found else "" for r in list(ROUTES)[1:]]
        yield [n, axes, f"{third:g}", *cells, chosen, f"{auto / min(seconds.values()):.2f}"]


if __name__ == "__main__":
    for title, third, measure, cases in (
        ("forward, 40 steps", "k11 : k22", forward, FORWARD),
        ("JᵀJ, 20 steps, 144 sensors", "degree", jacobian, JACOBIAN),
    ):
        rows = compare(measure, cases)
        if COMM.rank:
            list(rows)
        else:
            heads = ["n", "axes", third, *list(ROUTES)[1:], "auto takes", "auto / best"]
            table(f"{title}, on {COMM.size}: seconds", heads, rows)
