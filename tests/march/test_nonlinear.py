"""Equations that depend on the temperature, against closed forms and finite volumes."""

import numpy as np
import pytest
import sympy
from scipy.optimize import brentq
from scipy.special import erf, erfc
from support.plates import ROUTES, final_error, manufactured, options, relative
from support.rigs import hot_rigs
from support.small_cases import refusal

import parcpm


def rod(material, experiment, end=20.0, length=0.1, **tables):
    return parcpm.Case(
        **{"mesh": {"shape": "rod", "size": [length]}, "time": {"end": end}} | tables,
        material=material,
        experiment=experiment,
    )


def held(value):
    return {"type": "dirichlet", "value": value}


@pytest.mark.parametrize(("unit", "zero"), [("K", 0), ("C", -273.15)])
def test_nafems_t2(unit, zero):
    right = {"type": "robin", "emissivity": 0.98, "value": 300 + zero}
    experiment = {"initial": 1000 + zero, "left": held(1000 + zero), "right": right}
    case = rod({"k": 55.6, "capacity": 3.6e6}, experiment, 2e4, units={"temperature": unit})
    assert parcpm.forward(case).temperature_at(2e4, 0.1) - zero == pytest.approx(927.004, abs=1e-3)


@pytest.mark.parametrize("b", [9.0, pytest.param(-0.9, marks=pytest.mark.slow)])
def test_kirchhoffs_transform(b):
    """At b = 9, the ripples after the jump take k below 0 for a while."""
    material = {"k": f"20*(1 + {b}*T)", "capacity": f"4e6*(1 + {b}*T)"}
    result = parcpm.forward(rod(material, {"initial": 0, "left": held(1)}))
    x = np.linspace(0, 0.06, 25)
    linear = (1 + b / 2) * erfc(x / 2 / np.sqrt(5e-6 * 20))
    assert relative(result.temperature_at(20, x), (np.sqrt(1 + 2 * b * linear) - 1) / b) < 1e-4
    assert not result.summary["warnings"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("peak", "solid"), [("6.6e8/sqrt(pi)*exp(-(T/0.5)^2)", 2.2), ("6.6e8*(abs(T) < 0.25)", 0.6)]
)
def test_neumanns_melting_front(peak, solid):
    material = {"k": f"0.6 + ({solid} - 0.6)*(1 - tanh(T/0.5))/2", "capacity": f"4e6 + {peak}"}
    case = rod(material, {"initial": -10, "left": held(40)}, 3600, 0.2, solver={"tolerance": 1e-3})
    result, ratio = parcpm.forward(case), (0.6 / solid) ** 0.5

    def balance(s):
        onwards = 10 * np.exp(-((s * ratio) ** 2)) / erfc(s * ratio) / ratio
        return 40 * np.exp(-s * s) / erf(s) - onwards - s * np.sqrt(np.pi) * 3.3e8 / 4e6

    for t in (900, 3600):
        front = brentq(lambda x, t=t: result.temperature_at(t, x), 0, 0.1)
        assert front == pytest.approx(2 * brentq(balance, 0.01, 2) * np.sqrt(1.5e-7 * t), rel=0.01)


def made_hot(u):
    """A plate whose every quantity depends on T, and whose solution is u."""
    laws = "1 + T/3", "0.4*exp(T/4)", "0.3 + T/5", "1 + T^2/2", "T/2"
    k11, k22, theta, capacity, loss = (
        str(sympy.sympify(law.replace("^", "**")).subs("T", sympy.sympify(u))) for law in laws
    )
    kinds = "dirichlet", "robin", "flux", "robin"
    tables, exact = manufactured(u, k11, k22, theta, kinds, capacity, loss)
    experiment = tables["experiment"]
    experiment["loss"]["h"] = laws[4]
    experiment["source"] += f" + (1 + t)*(T^2 - ({u})^2)"
    experiment["bottom"]["value"] += f" - T^3 + ({u})^3"
    experiment["top"]["flux"] = f"sin(T) - sin({u})"
    return {
        "material": dict(zip(tables["material"], laws, strict=False)),
        "experiment": experiment,
    }, exact


@pytest.fixture(scope="module")
def hot():
    return made_hot("2 + sin(2*t)*(x + y**2)/2")


def test_the_order_is_two(hot):
    tables, exact = hot
    case = parcpm.Case(mesh={"n": 10}, time={"end": 1}, solver={"verify": False}, **tables)
    errors = [final_error(parcpm.forward(case.replace({"time.steps": n})), exact) for n in (16, 32)]
    assert errors[1] < 5e-4 and np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("breaks", [{}, {"x": [0.4], "y": [0.7]}], ids=["one panel", "breaks"])
def test_every_route_gives_the_same(hot, breaks):
    case = parcpm.Case(mesh={"n": 5, "breaks": breaks}, time={"end": 1, "steps": 4}, **hot[0])
    first, *others = (
        parcpm.forward(case.replace({"solver": route | {"verify": False}})).experiments["main"].u
        for route in ROUTES.values()
    )
    assert max(relative(each, first) for each in others) < 1e-8


@pytest.mark.parametrize(
    "peak", ["90*(abs(T - 4) < 0.05)", "9*exp(-((T - 4)/0.05)^2)/0.05/sqrt(pi)"]
)
def test_long_steps_keep_a_latent_heat(peak):
    """An insulated body is even at the end, and has the heat that it was given."""
    experiment = {"initial": "where(x < 0.5, 1, 2)", "source": "400*x*(0.03 < t < 0.13)"}
    case = rod({"k": "1 + T/5", "capacity": f"1 + T/2 + {peak}"}, experiment, 60, 1)
    result = parcpm.forward(
        case.replace({"mesh.n": 6, "mesh.breaks": "auto", "time.steps": 30, "time.startup": 30})
    )
    heat = (1 + 1 / 4 + 2 + 1) / 2 + 20 - 9
    assert result.experiments["main"].u[-1] == pytest.approx(2 * (heat + 1) ** 0.5 - 2, rel=1e-7)


@pytest.mark.slow
def test_a_quench_against_finite_volumes():
    case, times = parcpm.example("quench"), np.arange(1.0, 31)
    changes = {"functions.boiling.value": case._tables["truth"]["boiling"], "time.end": 30}
    changes |= {"experiment.readings": None, "experiment.times": None, "solver.tolerance": 1e-3}
    result = parcpm.forward(case.replace(changes))
    laws = (lambda u: 14.5 + 0.016 * u), (lambda u: 3.7e6 + 1700 * u), np.zeros_like
    h = hot_rigs.BOILING["oil"]
    expected = hot_rigs.volumes(
        0.00625, True, 850.0, *laws, lambda t, u: h(u) * (40 - u), times, [0]
    )
    assert relative(result.temperature_at(times, 0, 0.015), expected[:, 0]) < 1e-3
    run = result.experiments["main"]
    before, boiling, after = np.histogram(run.t, [1, 2.5, 8, 30])[0] / [1.5, 5.5, 22]
    assert boiling > 1.5 * max(before, after)


def test_natural_convection_starts_at_the_airs_temperature():
    """The slope of its h is infinite there."""
    experiment = {"initial": 20, "source": 32, "loss": {"h": "max(T - 20, 0)^0.25", "value": 20}}
    result = parcpm.forward(rod({"k": 1, "capacity": 1}, experiment, 10))
    assert result.temperature_at(10, 0.05) == pytest.approx(36, abs=1e-3)


def test_a_python_function_may_take_the_temperature():
    experiment = {"initial": 1, "left": {"type": "flux", "value": "(3 - T)*t"}}
    case = rod({"k": "1 + T*x", "capacity": "1 + T"}, experiment, 1, 1)
    case = case.replace({"mesh.n": 8, "time.steps": 8})
    functions = {"material.k": lambda T, x: 1 + T * x, "material.capacity": lambda T: 1 + T}
    functions["experiment.left.value"] = lambda t, T: (3 - T) * t
    found, expected = (
        parcpm.forward(c).experiments["main"].u for c in (case.replace(functions), case)
    )
    assert relative(found, expected) < 1e-7


def test_a_constant_named_t_keeps_its_meaning_beside_radiation():
    experiment = {"initial": 900, "right": {"type": "robin", "emissivity": 1, "value": 0}}
    case = rod(
        {"k": "T", "capacity": 1e5}, experiment, units={"temperature": "K"}, constants={"T": 7}
    )
    case = case.replace({"mesh.n": 12, "time.steps": 10})
    found, expected = (parcpm.forward(c) for c in (case, case.replace({"material.k": 7})))
    assert np.array_equal(found.experiments["main"].u, expected.experiments["main"].u)


def test_a_chosen_step_is_shortened_where_newtons_method_fails():
    """A long step overshoots below 0, where this source has no value."""
    result = parcpm.forward(
        rod({"k": 1}, {"initial": 1, "source": "-3000*T^1.5*(1 + tanh(40*(t - 5)))"}, 10, 1)
    )
    expected = (1 + 1500 * 2 * 5) ** -2.0
    assert result.temperature_at(10, 0.5) == pytest.approx(expected, abs=1e-6)


def test_a_stated_step_that_fails_says_when_and_at_which_temperature():
    case = rod({"k": 1}, {"initial": 1, "source": "T^2"}, 2, 1).replace({"time.steps": 8})
    with pytest.raises(
        parcpm.SolverError, match=r"Newton's method.* t = 0\.[57]\d*, at T = [2-5]\."
    ):
        parcpm.forward(case)


def test_a_conductivity_that_turns_negative_is_named():
    case = rod({"k": "1 - T/50"}, {"initial": 0, "source": 10}, 10, 1)
    with pytest.raises(parcpm.SolverError, match=r"t = (5|4\.99).*material\.k: is .* at T = 50"):
        parcpm.forward(case)


def test_a_run_below_absolute_zero_is_refused():
    case = rod({"k": "300 + T/9"}, {"initial": 20, "source": -30}, units={"temperature": "C"})
    assert "T = -580, which is below absolute zero" in refusal(parcpm.forward, case)


def test_options_cannot_leave_a_step_unsolved(hot):
    case = parcpm.Case(mesh={"n": 4}, time={"end": 1, "steps": 4}, **hot[0])
    for text in ("-snes_type ksponly", "-snes_max_it 1"):
        with options(text), pytest.raises(parcpm.SolverError, match=text.split()[0]):
            parcpm.forward(case)
    with options("-ts_type bdf"):
        assert "depends on the temperature" in refusal(parcpm.forward, case)
    expected = parcpm.forward(case).experiments["main"].u
    with options("-snes_linesearch_type bt -ksp_rtol 1e-2"):
        assert relative(parcpm.forward(case).experiments["main"].u, expected) < 1e-7
