"""The forward solver against closed forms and published values."""

import numpy as np
import pytest
from support import REFERENCE_CASES
from support.plates import ROUTES, final_error, manufactured, relative

import parcpm

K11, K22 = "1 + 0.4*sin(x + y)", "0.3 + 0.1*x*y"
DIRECT = ROUTES["assembled"]


def run(tables, n, steps, size=(1.0, 1.0), closure="penalty", end=1.0, startup=0, solver=None):
    mesh, time = (
        {"n": n, "size": list(size), "closure": closure},
        {"end": end, "steps": steps, "startup": startup},
    )
    return parcpm.forward(parcpm.Case(mesh=mesh, time=time, solver=solver or {}, **tables))


@pytest.mark.parametrize("closure", ["penalty", "substitution"])
@pytest.mark.parametrize("kinds", [("robin",) * 4, ("dirichlet", "robin", "flux", "dirichlet")])
def test_space_converges_spectrally(closure, kinds):
    # The steps are exact for a temperature that is quadratic in time, if they take its loads at
    # their ends.
    u = "(1 + t + t**2)*exp(x/2)*sin(5*x + 8*y)"
    tables, exact = manufactured(u, K11, K22, "2*t + 0.3*x*y", kinds, "1 + x/3", "0.5 + y")
    errors = [
        final_error(run(tables, [n + 2, n], 5, (1.6, 0.9), closure, solver=DIRECT), exact)
        for n in (6, 12, 18, 24)
    ]
    assert errors[1] < errors[0] / 300
    assert errors[2] < errors[1] / 300
    assert errors[3] < 1e-8


@pytest.mark.parametrize("startup", [0, 2])
def test_time_converges_at_order_two(startup):
    tables, exact = manufactured(
        "sin(3*t + x)*cos(y - t)", K11, K22, "pi*t/2", ("robin", "dirichlet", "flux", "robin")
    )
    errors = [final_error(run(tables, 14, steps, startup=startup), exact) for steps in (20, 40, 80)]
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("theta", ["0", "pi/4", "pi/2", "-2.5", "pi"])
def test_every_angle_is_exact_for_a_polynomial(theta):
    tables, exact = manufactured(
        "x**3*y + t*y**2*x", "2", "0.1", theta, ("robin", "flux", "flux", "robin")
    )
    assert final_error(run(tables, 5, 3, solver=DIRECT), exact) < 1e-11


@pytest.mark.parametrize("closure", ["penalty", "substitution"])
@pytest.mark.parametrize("route", ["diagonalisation", "elements"])
def test_matrix_free_matches_assembled(closure, route):
    tables, _ = manufactured(
        "sin(3*t + 4*x)*cos(y)", K11, K22, "2*t", ("robin", "dirichlet", "flux", "robin")
    )
    first, second = (
        run(tables, [15, 12], 8, (2, 1), closure, startup=2, solver=ROUTES[r])
        for r in (route, "assembled")
    )
    assert route in first.summary["route"]["operator"]
    assert "assembled" in second.summary["route"]["operator"]
    assert relative(first.experiments["main"].u, second.experiments["main"].u) < 1e-8


@pytest.mark.parametrize("route", ["diagonalisation", "elements"])
def test_iterations_stay_flat_in_n(route):
    tables, _ = manufactured("sin(3*t + 4*x)*cos(y)", K11, K22, "0.6 + t")
    counts = [
        run(tables, n, 3, solver=ROUTES[route]).summary["counts"]["ksp_iterations"]
        for n in (24, 96)
    ]
    assert counts[1] <= 1.2 * counts[0]


def test_anisotropy_of_a_million_does_not_leak_across_curved_field_lines():
    """Sovinec's test: the source is constant along the lines, so k11 must have no effect."""
    psi = "sin(pi*x)*sin(pi*y)"
    cold = {"type": "dirichlet", "value": 0}
    tables = {
        "material": {
            "k11": 1e6,
            "k22": 1,
            "theta": "atan2(-cos(pi*x)*sin(pi*y), sin(pi*x)*cos(pi*y))",
        },
        "experiment": {"initial": 0, "source": f"2*pi**2*{psi}", "sensors": [(0.5, 0.5)]}
        | dict.fromkeys(("left", "right", "bottom", "top"), cold),
    }
    centre = run(tables, 19, 40, startup=40, end=2.0).experiments["main"].sensors.model[-1, 0]
    assert centre == pytest.approx(1, abs=1e-6)


def test_a_narrow_spot_stays_bounded():
    cooled = {"type": "robin", "h": 1, "value": 0}
    tables = {
        "material": {"k11": 0.3, "k22": 0.1, "theta": 0.6},
        "experiment": {
            "initial": 0,
            "source": "exp(-((x - 0.5)**2 + (y - 0.5)**2)/0.04**2)/(pi*0.04**2)",
        }
        | dict.fromkeys(("left", "right", "bottom", "top"), cooled),
    }
    coarse, fine = (
        run(tables, n, 400, end=1000, startup=4).experiments["main"].u for n in (40, 72)
    )
    assert coarse[-1].min() > 0
    assert coarse[-1].max() == pytest.approx(fine[-1].max(), rel=0.02)
    assert relative(coarse[-1], coarse[200]) < 0.01


def test_an_insulated_plate_keeps_its_heat():
    tables = {
        "material": {"k11": K11, "k22": K22, "theta": "t"},
        "experiment": {"initial": "x**2*y"},
    }
    u = run(tables, 20, 60, end=60, startup=60).experiments["main"].u
    assert u[-1] == pytest.approx(1 / 6, abs=2e-5)


@pytest.mark.parametrize(
    ("name", "published", "within"), [("nafems_t3", 36.60, 0.01), ("nafems_t4", 18.25, 0.02)]
)
def test_nafems(name, published, within):
    result = parcpm.forward(parcpm.load(REFERENCE_CASES / name / "case.toml"))
    assert result.experiments["main"].sensors.model[-1, 0] == pytest.approx(published, abs=within)


def test_the_answer_does_not_depend_on_the_units():
    def solve(metre, second, kelvin):
        k, h = 1 / (metre * kelvin), 1 / (metre**2 * kelvin)
        tables = {
            "material": {
                "k11": 40 * k,
                "k22": 9 * k,
                "theta": 0.4,
                "capacity": 3e6 * k * second / metre**2,
            },
            "experiment": {
                "initial": 20 * kelvin,
                "left": {"type": "dirichlet", "value": 90 * kelvin},
                "top": {"type": "robin", "h": 700 * h, "value": 0},
            },
        }
        size = 0.1 * metre, 0.05 * metre
        result = run(
            tables, 12, 10, size, end=60 * second, startup="auto", solver=ROUTES["diagonalisation"]
        )
        return result.experiments["main"].u / kelvin

    assert relative(solve(1e6, 1e-4, 1e-3), solve(1, 1, 1)) < 1e-8


ROBIN = {"type": "robin", "h": 2}


@pytest.mark.parametrize(
    ("experiment", "damped"),
    [
        ({"initial": 300, "source": "x"}, 0),
        ({"initial": 0, "left": {"type": "dirichlet", "value": "t"}}, 0),
        ({"initial": 0, "left": {"type": "dirichlet", "value": 1}}, 2),
        ({"initial": 300, "left": ROBIN | {"value": 300}}, 0),
        ({"initial": 300, "left": ROBIN | {"value": 301}}, 2),
        ({"initial": 0, "top": {"type": "flux", "value": 1e-9}}, 2),
        ({"initial": "x"}, 2),
        ({"initial": "cos(pi*x)*cos(pi*y)"}, 0),
        ({"initial": "where(x < 0.5, 1, 0)"}, 2),
        # Some K carries this heat from right to left, whatever the first guess; none the other way.
        ({"initial": "x", "left": ROBIN | {"value": -5}, "right": ROBIN | {"value": 3}}, 0),
        ({"initial": "x", "left": ROBIN | {"value": 5}, "right": ROBIN | {"value": 3}}, 2),
    ],
)
def test_the_start_is_damped_only_after_a_jump(experiment, damped):
    result = run({"material": {"k": 1}, "experiment": experiment}, 14, 4, startup="auto")
    assert result.summary["counts"]["steps"] == 4 + damped


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"material.k11": "x - 0.5"}, r"material.k11: is -0.5 at x = 0\. It must be positive"),
        ({"material.capacity": 0}, "material.capacity.*positive"),
        ({"experiment.source": "sqrt(0.6 - t)"}, "experiment.source: is nan at t = "),
        ({"experiment.left.h": "y - 1"}, "experiment.left.h.*0 or more"),
        ({"mesh.n": 4000, "time.steps": 10**5}, "needs about .* of memory"),
        ({"mesh.n": 1000, "solver.operator": "assembled"}, 'solver.operator = "matrix-free"'),
    ],
)
def test_bad_coefficients_and_sizes_are_refused(change, message):
    tables, _ = manufactured("x", "1", "1", "0")
    with pytest.raises(parcpm.InputError, match=message):
        parcpm.forward(
            parcpm.Case(mesh={"n": 6}, time={"end": 1, "steps": 30}, **tables).replace(change)
        )


def test_an_unresolved_temperature_is_warned_of():
    tables = {
        "material": {"k": 0.01},
        "experiment": {"initial": 0, "source": "exp(-((x - 0.5)/0.06)**2)"},
    }
    assert "in x:" in run(tables, 12, 5).summary["warnings"][0]
    assert not run(tables, [60, 4], 5).summary["warnings"]


def test_auto_goes_on_assembled_when_gmres_fails(monkeypatch):
    tables, exact = manufactured("x**3*y + t*y**2*x", "2", "0.1", "0.7")
    run(tables, 4, 1)
    from parcpm._march.linear.systems import _MatrixFree

    update = _MatrixFree._update_a

    def give_up_late(system, t, shift):
        update(system, t, shift)
        if t > 0.8:
            system.ksp.setConvergenceTest(lambda *_: -3)

    monkeypatch.setattr(_MatrixFree, "_update_a", give_up_late)
    monkeypatch.setattr("parcpm._heat.equation.Equation.typical_time", 0.5)
    result = run(tables, 20, 10)
    assert result.summary["route"]["operator"].startswith("assembled")
    assert result.summary["counts"] == {"steps": 10, "ksp_iterations": 2}
    assert final_error(result, exact) < 1e-8
