"""Stated steps take each load in the way that suits it, and are damped where they ring."""

import numpy as np
import pytest
from support.hard_cases import jointed, second_problem
from support.plates import final_error, manufactured, options

import parcpm


def rod(steps, k, **experiment):
    return parcpm.Case(
        mesh={"shape": "rod", "n": 14},
        time={"end": 1.0, "steps": steps},
        material={"k": k},
        experiment=experiment,
    )


COLD = {side: {"type": "dirichlet", "value": 0} for side in ("left", "right")}


@pytest.mark.parametrize(("rate", "steps"), [(3, 10), (40, 150)])
@pytest.mark.parametrize("as_function", [False, True])
def test_a_body_that_follows_its_source_takes_it_at_the_ends(rate, steps, as_function):
    """The steps' means would be off by (rate dt)² / 12, and the ends by rate / decay times that."""
    decay = 100 * np.pi**2
    source = f"sin(pi*x)*({rate}*cos({rate}*t) + {decay}*sin({rate}*t))"

    def function(t, x):
        return np.sin(np.pi * x) * (rate * np.cos(rate * t) + decay * np.sin(rate * t))

    result = parcpm.forward(
        rod(steps, 100, initial=0, source=function if as_function else source, **COLD)
    )
    run = result.experiments["main"]
    error = np.abs(run.u[:, 0] - np.sin(rate * run.t[:, None]) * np.sin(np.pi * result.x)).max()
    assert error < 2.2 * rate / decay * (rate / steps) ** 2 / 12


def test_a_body_that_stores_its_heat_takes_the_means():
    run = parcpm.forward(rod(10, 100, initial=0, source="exp(-3*t)")).experiments["main"]
    assert run.u[:, 0, 0] == pytest.approx(-np.expm1(-3 * run.t) / 3, abs=1e-10)


def test_a_pulse_keeps_its_heat_beside_a_gradual_source():
    gradual = "cos(pi*x)*sin(3*t)*1000"
    case = rod(10, 100, initial=0, source=f"{gradual} + x*exp(-((t - 0.33)/1e-3)**2)/1e-3")
    u = parcpm.forward(case).experiments["main"].u[-1, 0]
    assert u[7] == pytest.approx(np.pi**0.5 / 2, abs=2e-3)


def test_the_second_example_is_simulated_as_well_as_by_its_authors_scheme():
    tables, exact = second_problem()
    result = parcpm.forward(parcpm.Case(mesh={"n": 15}, time={"end": 1, "steps": 10}, **tables))
    run = result.experiments["main"]
    assert np.abs(run.u - exact(run.t[:, None, None], result.x, result.y[:, None])).max() < 2.5e-3


@pytest.mark.parametrize("integrator", ["bdf", "rosw"])
def test_other_integrators_take_a_gradual_load_at_their_own_times(integrator):
    tables, exact = manufactured("sin(3*t)*(x*x + y)", "50", "50", "0", ("dirichlet",) * 4)
    with options(f"-ts_type {integrator}"):
        case = parcpm.Case(mesh={"n": 4}, time={"end": 1, "steps": 20}, **tables)
        assert final_error(parcpm.forward(case), exact) < 2e-4


@pytest.mark.parametrize(("axis", "contrast"), [("x", 100), ("y", 3)])
def test_a_jump_of_the_flux_at_a_joint_is_damped(axis, contrast):
    result = parcpm.forward(jointed(axis, contrast))
    readings = result.experiments["main"].sensors.model[10:, 0]
    assert readings == pytest.approx(contrast / (contrast + 1), abs=1e-4)
    assert not result.summary["warnings"]


def test_ringing_that_the_case_asks_for_is_warned_of():
    (warning,) = parcpm.forward(jointed().replace({"time.startup": 0})).summary["warnings"]
    assert "alternate from step to step" in warning and "time.startup" in warning


@pytest.mark.parametrize("switch", [0.3, 0.337])
def test_a_switch_in_mid_run_is_damped(switch):
    """The rod is so fast that it is steady a step later."""
    flux = {"type": "flux", "value": f"500*(t > {switch})"}
    result = parcpm.forward(rod(20, 500, initial=0, left=flux, right=COLD["right"]))
    run = result.experiments["main"]
    assert run.t == pytest.approx(np.linspace(0, 1, 21))
    assert np.abs(run.u[9:, 0] - (1 - result.x)).max() < 1e-3


@pytest.mark.parametrize("theta", ["2*pi*t", "4*pi*t + pi/2"])
def test_turning_axes_keep_the_maximum_principle(theta):
    case = parcpm.Case(
        mesh={"n": 10},
        time={"end": 1.0, "steps": 40},
        material={"k11": 1e4, "k22": 1, "theta": theta},
        experiment={"initial": "cos(pi*x)*cos(2*pi*y)"},
        solver={"operator": "assembled"},
    )
    assert np.abs(parcpm.forward(case).experiments["main"].u[1:]).max() < 0.1


@pytest.mark.parametrize("half_turns", [2, 4, 6, 12])
def test_whole_turns_are_not_taken_for_fixed_axes(half_turns):
    from parcpm._case.load import build_case
    from parcpm._heat.mesh.first import first_discretisation
    from parcpm._march.plate import _equations

    material = {"k11": 100, "k22": 1, "theta": f"{half_turns}*pi*t"}
    time, experiment = {"end": 1.0, "steps": 120}, {"initial": 0}
    setup = build_case({"time": time, "material": material, "experiment": experiment})
    (model,) = _equations(setup, first_discretisation(setup, {}))
    assert abs(np.sin(2 * model.axes(model.typical_time)[2])) > 0.5
