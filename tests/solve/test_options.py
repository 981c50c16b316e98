"""PETSc's own options reach its objects, and those that would spoil an answer are refused."""

import contextlib
import re

import numpy as np
import pytest
from support.plates import ROUTES, final_error, manufactured, relative, turning_plate, with_readings

import parcpm
from parcpm._parallel import runtime


@contextlib.contextmanager
def options(text):
    runtime.start()
    from petsc4py import PETSc

    database = PETSc.Options()
    database.insertString(text)
    try:
        yield
    finally:
        for word in text.split():
            if word.startswith("-"):
                database.delValue(word)


@pytest.fixture(scope="module")
def plate():
    kinds = ("robin", "dirichlet", "flux", "robin")
    tables, exact = manufactured("sin(2*t + x)*cos(y)", "1 + x", "0.3", "t", kinds, "2 + x")
    return parcpm.Case(mesh={"n": 10}, time={"end": 1, "steps": 20, "startup": 0}, **tables), exact


def on(case, route):
    return case.replace({"solver": ROUTES[route]})


@pytest.mark.parametrize("route", ["assembled", "diagonalisation"])
@pytest.mark.parametrize(("kind", "order"), [("beuler", 1), ("theta", 2), ("bdf", 2), ("rosw", 1)])
def test_other_integrators_converge_at_their_order_or_better(plate, route, kind, order):
    case, exact = plate
    with options(f"-ts_type {kind}"):
        results = [parcpm.forward(on(case, route).replace({"time.steps": n})) for n in (20, 40)]
    coarse, fine = (final_error(result, exact) for result in results)
    assert np.log2(coarse / fine) > order - 0.15
    assert coarse != pytest.approx(final_error(parcpm.forward(case), exact), rel=1e-3)


@pytest.mark.parametrize(
    "text",
    ["-ksp_type bcgs", "-ksp_type fgmres", "-pc_type jacobi", "-ksp_type preonly -pc_type lu"],
)
def test_other_solvers_give_the_same_answer(plate, text):
    expected = parcpm.forward(plate[0]).experiments["main"].u
    with options(text):
        assert relative(parcpm.forward(plate[0]).experiments["main"].u, expected) < 1e-7


@pytest.mark.parametrize("route", ["assembled", "diagonalisation"])
def test_a_failed_solve_is_reported(plate, route):
    with (
        options("-ksp_type gmres -pc_type none -ksp_max_it 2"),
        pytest.raises(parcpm.SolverError, match="KSP DIVERGED"),
    ):
        parcpm.forward(on(plate[0], route))


@pytest.mark.parametrize(
    ("text", "route"),
    [
        ("-ts_type rk", "assembled"),
        ("-ts_type arkimex", "assembled"),
        ("-ts_dt 0.1", "assembled"),
        ("-ts_adapt_type basic", "assembled"),
        ("-ksp_type preonly -pc_type jacobi", "assembled"),
        ("-ksp_type preonly", "diagonalisation"),
        ("-pc_type lu", "elements"),
    ],
)
def test_options_that_would_give_a_wrong_answer_are_refused(plate, text, route):
    with options(text), pytest.raises(parcpm.InputError, match=text.split()[0]):
        parcpm.forward(on(plate[0], route))


def test_invert_takes_crank_nicolson_only():
    case = with_readings(turning_plate(4, 2), {"material.k11": 0.3}, 0.01)
    with options("-ts_type bdf"), pytest.raises(parcpm.InputError, match="Crank-Nicolson"):
        parcpm.invert(case)


def test_an_unknown_solver_is_bad_input(plate):
    with options("-ksp_type gmrse"), pytest.raises(parcpm.InputError, match="gmrse"):
        parcpm.forward(plate[0])


@pytest.mark.mpi
@pytest.mark.parametrize(("theta", "forward", "jacobian"), [("0.4", 2, 1), ("t", 14, 4)])
def test_factorisations_are_shared_and_not_repeated(launch, tmp_path, theta, forward, jacobian):
    """One iteration of seven steps on two ranks: two simulations and one Jacobian."""
    (tmp_path / "case.toml").write_text(f"""
        mesh = {{ n = 5 }}
        time = {{ end = 1, steps = 7, startup = 0 }}
        material = {{ k11 = 1, k22 = 2, theta = "{theta}" }}
        inverse = {{ unknowns = ["k11"], max_iterations = 1 }}
        solver = {{ operator = "assembled" }}
        [experiment]
        initial = "x*y"
        sensors = "sensors.csv"
        readings = "readings.csv"
        noise = 1e-9
    """)
    (tmp_path / "sensors.csv").write_text("name,x,y\na,0.1,0.2\n")
    (tmp_path / "readings.csv").write_text("t,a\n0.3,0.23\n1,0.25\n")
    job = launch(
        2,
        "-m",
        "parcpm",
        "invert",
        "case.toml",
        "-o",
        "out",
        "--no-plot",
        "-log_view",
        cwd=tmp_path,
    )
    stages = dict(
        re.findall(
            r"(?s)Event Stage \d+: parcpm (\w+)(.*?)(?=--- Event|$)",
            job.stdout.split("Object Type")[0],
        )
    )
    assert set(stages) == {"forward", "misfit", "jacobian", "step"}, job.stderr
    assert re.search(rf"MatLUFactor +{forward} ", stages["forward"])
    assert re.search(rf"MatLUFactor +{jacobian} ", stages["jacobian"])
    assert "TSStep" in stages["forward"]
    assert "EPSSolve" in stages["step"]
