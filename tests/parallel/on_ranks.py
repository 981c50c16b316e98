"""Run by test_ranks.py under mpirun: all ranks together must find what each finds alone."""

import numpy as np
import pytest
from support.plates import (
    ROUTES,
    TRUTH,
    everything_unknown,
    manufactured,
    normal_equations,
    relative,
    self_comm,
    turning_plate,
    with_readings,
)

import parcpm
from parcpm._parallel import runtime

WORLD, SELF = runtime.start(), self_comm()


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("closure", "n"), [("penalty", [9, 10]), ("substitution", [8, 7]), ("penalty", [2, 2])]
)
def test_forward(route, closure, n):
    tables, _ = manufactured(
        "sin(3*t + x)*y", "1 + x", "0.3", "t", ("dirichlet", "robin", "robin", "flux")
    )
    mesh, time = {"n": n, "closure": closure}, {"end": 1, "steps": 4, "startup": 1}
    case = parcpm.Case(mesh=mesh, time=time, solver=ROUTES[route], **tables)
    together, alone = parcpm.forward(case, WORLD), parcpm.forward(case, SELF)
    assert together.summary["ranks"] == WORLD.size
    assert relative(together.experiments["main"].u, alone.experiments["main"].u) < 1e-8


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("way", ["columns", "rows"])
@pytest.mark.parametrize("sharing", sorted({1, 2 if WORLD.size == 4 else WORLD.size}))
def test_normal_equations(route, way, sharing):
    closure = "substitution" if way == "rows" else "penalty"
    case = everything_unknown(
        closure, sensors=3, jacobian=way, ranks_per_solve=sharing, **ROUTES[route]
    )
    found = normal_equations(case, WORLD)
    expected = normal_equations(everything_unknown(closure, sensors=3, operator="assembled"), SELF)
    assert max(map(relative, found, expected)) < 1e-9


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"mesh.n": 17, "time.steps": 4, "inverse.max_iterations": 1},
        {"inverse.method": "bayes"},
        {"inverse.unknowns": ["k11", "k22", "theta"], "inverse.degree": 3},
        {"inverse.unknowns": ["a"], "constants.a": 0.1, "material.k11": "a"},
        {"solver.jacobian": "products", "inverse.degree": 2, "inverse.max_iterations": 2},
        {
            "solver.jacobian": "products",
            "inverse.degree": 2,
            "inverse.max_iterations": 2,
            "solver.ranks_per_solve": WORLD.size,
        },
    ],
    ids=[
        "lm",
        "shared Cholesky",
        "bayes",
        "theta",
        "fewer columns than ranks",
        "products",
        "products on slabs",
    ],
)
def test_inversion(change):
    case = with_readings(turning_plate(8, 8), TRUTH, 0.02).replace(change)
    together, alone = (
        parcpm.invert(case, WORLD),
        parcpm.invert(case.replace({"solver.ranks_per_solve": 1}), SELF),
    )
    assert together.summary["iterations"] == alone.summary["iterations"] > 0
    assert relative(together.k11, alone.k11) < 1e-7
    assert relative(together.k22, alone.k22) < 1e-7
    assert together.summary["condition"] == pytest.approx(alone.summary["condition"], rel=1e-3)
    assert all(np.array_equal(k, together.k11) for k in WORLD.allgather(together.k11))


def test_ranks_per_solve_must_divide_the_ranks():
    with pytest.raises(parcpm.InputError, match="does not divide"):
        parcpm.invert(everything_unknown(ranks_per_solve=WORLD.size + 1))


def test_a_matrix_that_is_not_positive_fails_on_every_rank():
    from parcpm._inverse.methods.cholesky import Cholesky

    matrix = np.eye(700)
    matrix[400, 400] = -1
    with pytest.raises(np.linalg.LinAlgError):
        Cholesky(matrix, WORLD)


def test_a_late_fault_on_one_ranks_rows_is_refused_on_all():
    source = "where(y > 0.9, where(0.05 < t < 0.1, log(-1 - x), 0), 0)"
    case = parcpm.Case(**turning_plate(8, 40)).replace({"experiment.source": source})
    with pytest.raises(parcpm.InputError, match=r"experiment.source: is nan at .* t = 0.075"):
        parcpm.forward(case.replace({"solver": ROUTES["diagonalisation"]}), WORLD)
