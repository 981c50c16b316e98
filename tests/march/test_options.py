"""PETSc's own options reach its objects, and those that would spoil an answer are refused."""

import re

import numpy as np
import pytest
from support.plates import (
    LAG,
    ROUTES,
    TRUTH,
    final_error,
    manufactured,
    options,
    relative,
    turning_plate,
    with_readings,
)

import parcpm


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
        ("-startup_ts_dt 0.1", "assembled"),
        ("-startup_ts_type rk", "assembled"),
        ("-snes_lag_jacobian 7 -ts_type rosw", "assembled"),
        ("-ksp_type preonly -pc_type redundant -redundant_pc_type jacobi", "assembled"),
        ("-ts_adapt_type basic", "assembled"),
        ("-ksp_type preonly -pc_type jacobi", "assembled"),
        ("-ksp_type preonly", "diagonalisation"),
        ("-pc_type lu", "elements"),
    ],
)
def test_options_that_would_give_a_wrong_answer_are_refused(plate, text, route):
    with options(text), pytest.raises(parcpm.InputError, match=text.split()[0]):
        parcpm.forward(on(plate[0], route))


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    "text",
    [
        LAG,
        f"{LAG} -ts_type bdf",
        f"{LAG} -ts_type theta",
        f"{LAG} -snes_type newtonls -snes_rtol 0.5",
        "-startup_snes_lag_jacobian -2",
        "-ksp_type gmres -pc_type none -ksp_rtol 0.1",
        "-ksp_type gmres -pc_type none -ksp_rtol 0.1 -ts_type rosw",
        "-ksp_type gmres -pc_type none -ksp_atol 1e9",
        "-ksp_type gmres -pc_type none -ksp_convergence_test skip -ksp_max_it 3",
    ],
)
def test_a_step_that_petsc_calls_solved_is_checked(plate, route, text):
    case = on(plate[0], route).replace({"time.startup": 2})
    with options(text), pytest.raises(parcpm.SolverError, match="true residual"):
        parcpm.forward(case)


def test_an_old_factor_is_no_solver(plate):
    with (
        options("-snes_lag_preconditioner -2"),
        pytest.raises(parcpm.SolverError, match="change -snes_lag_preconditioner"),
    ):
        parcpm.forward(on(plate[0], "assembled"))


@pytest.mark.parametrize(
    ("text", "change", "within"),
    [
        (
            LAG,
            {"material.theta": 1, "experiment.left.h": 1, "experiment.top.h": 1},
            1e-8,
        ),
        ("-snes_lag_jacobian 7", {}, 1e-8),
        (f"{LAG} -snes_type newtonls", {}, 1e-6),
        ("-snes_fd", {"solver": ROUTES["assembled"]}, 1e-5),
        ("-pc_type redundant -redundant_pc_type jacobi", {}, 1e-7),
        ("-ksp_rtol 1e-4", {"solver": ROUTES["diagonalisation"]}, 1e-3),
    ],
)
def test_options_that_do_no_harm_pass(plate, text, change, within):
    case = plate[0].replace(change)
    expected = parcpm.forward(case).experiments["main"].u
    with options(text):
        assert relative(parcpm.forward(case).experiments["main"].u, expected) < within


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("k", [1e-8, 1, 1e7])
def test_rounding_is_not_taken_for_a_failed_step(route, k):
    """Far from 0, at rest, and with steps up to ten million times the time of diffusion."""
    case = parcpm.Case(
        mesh={"n": 24},
        time={"end": 3, "steps": 3},
        material={"k11": 3 * k, "k22": k, "theta": 0.4},
        experiment={"initial": 1e6, "left": {"type": "robin", "h": 1e6 * k, "value": 1e6}},
        solver=ROUTES[route],
    )
    assert parcpm.forward(case).experiments["main"].u == pytest.approx(1e6, rel=1e-8)


@pytest.fixture(scope="module")
def inversion():
    return with_readings(turning_plate(6, 4, degree=1, max_iterations=1), TRUTH, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["columns", "rows", "products"])
@pytest.mark.parametrize("route", ROUTES)
def test_sensitivity_options_reach_every_route_and_are_checked(inversion, route, way):
    case = on(inversion, route).replace({"solver.jacobian": way})
    expected, solver = parcpm.invert(case), "-sensitivity_ksp_type gmres -sensitivity_pc_type none"
    with options(solver):
        found = parcpm.invert(case)
    assert relative(found.k11, expected.k11) < 1e-5
    assert not ignored(found)
    with (
        options(f"{solver} -sensitivity_ksp_rtol 0.1"),
        pytest.raises(parcpm.SolverError, match=r"sensitivity solve.*true residual"),
    ):
        parcpm.invert(case)


def test_options_reach_the_damped_step_and_are_checked(inversion):
    with options("-lm_pc_type jacobi"):
        found = parcpm.invert(inversion)
    assert relative(found.k11, parcpm.invert(inversion).k11) < 1e-7
    assert not ignored(found)
    with (
        options("-lm_pc_type jacobi -lm_ksp_max_it 1"),
        pytest.raises(parcpm.SolverError, match=r"true residual.*-lm_pc_type"),
    ):
        parcpm.invert(inversion)


def ignored(result):
    return re.findall(r"option (-\w+) had no effect", " ".join(result.summary["warnings"]))


@pytest.mark.parametrize(
    ("text", "used_on", "idle_on"),
    [
        ("-sensitivity_ksp_rtol 1e-9", "diagonalisation", "assembled"),
        ("-ksp_rtol 1e-9", "elements", "assembled"),
        ("-elements_pc_type cholesky", "elements", "diagonalisation"),
    ],
)
def test_an_option_is_reported_on_the_routes_that_ignore_it(inversion, text, used_on, idle_on):
    with options(text):
        found = [ignored(parcpm.invert(on(inversion, r))) for r in (used_on, idle_on, used_on)]
    assert found == [[], text.split()[:1], []]


@pytest.mark.parametrize("name", ["-kps_type", "-startup_ksp_type", "-lm_ksp_type", "-eps_type"])
def test_an_option_that_nothing_takes_is_reported(plate, name):
    with options(f"{name} gmres"):
        assert ignored(parcpm.forward(plate[0].replace({"time.startup": 2}))) == [name]


def test_a_trial_solve_does_not_count_as_a_use(plate):
    changes = {"solver.operator": "matrix-free", "material.k11": 1, "material.k22": 0.01}
    with options("-elements_pc_type cholesky"):
        result = parcpm.forward(plate[0].replace(changes | {"material.theta": "x + t"}))
    assert "diagonalisation" in result.summary["route"]["operator"]
    assert ignored(result) == ["-elements_pc_type"]


@pytest.mark.parametrize("text", ["-startup_ts_type cn", "-ts_theta_theta 1"])
def test_invert_takes_no_variant_of_its_scheme(inversion, text):
    with options(text), pytest.raises(parcpm.InputError, match=text):
        parcpm.invert(inversion)


def test_invert_takes_crank_nicolson_only():
    case = with_readings(turning_plate(4, 2), {"material.k11": 0.3}, 0.01)
    with options("-ts_type bdf"), pytest.raises(parcpm.InputError, match="Crank-Nicolson"):
        parcpm.invert(case)


def test_an_unknown_solver_is_bad_input(plate):
    with options("-ksp_type gmrse"), pytest.raises(parcpm.InputError, match="gmrse"):
        parcpm.forward(plate[0])


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize(("theta", "forward", "jacobian"), [("0.4", 2, 2), ("t", 14, 8)])
def test_factorisations_are_shared_and_not_repeated(launch, tmp_path, theta, forward, jacobian):
    """One iteration of seven steps on two ranks: two simulations and two Jacobians."""
    (tmp_path / "case.toml").write_text(f"""
        mesh = {{ n = 5 }}
        time = {{ end = 1, steps = 7, startup = 0 }}
        material = {{ k11 = 1, k22 = 2, theta = "{theta}" }}
        inverse = {{ unknowns = ["k11"], max_iterations = 1, method = "bayes" }}
        solver = {{ operator = "assembled", verify = false }}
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
    assert set(stages) == {"forward", "misfit", "jacobian", "step", "verify"}, job.stderr
    assert re.search(rf"MatLUFactor +{forward} ", stages["forward"])
    assert re.search(rf"MatLUFactor +{jacobian} ", stages["jacobian"])
    assert "TSStep" in stages["forward"]
    assert "EPSSolve" in stages["step"]
