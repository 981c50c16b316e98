"""Panels, shapes and the chosen mesh and steps against classical solutions."""

import numpy as np
import pytest
from support import closed_forms
from support.plates import ROUTES, relative

import parcpm

SLABS = {"joint": 0.035, "length": 0.08, "k": (110.0, 15.0), "capacity": (3.2e6, 3.9e6)}


def slabs(axis="x", shape="plate", **tables):
    size = {
        "plate": [0.08, 0.03][:: 1 if axis == "x" else -1],
        "rod": [0.08],
        "cylinder": [0.01, 0.08],
    }
    return parcpm.Case(
        **{
            "mesh": {"size": size[shape], "shape": shape},
            "time": {"end": 100.0},
            "material": {
                "k": f"where({axis} < 0.035, 110, 15)",
                "capacity": f"where({axis} < 0.035, 3.2e6, 3.9e6)",
            },
            "experiment": {"initial": f"where({axis} < 0.035, 80, 20)"},
        }
        | tables
    )


def slab_error(result, axis="x"):
    run = result.experiments["main"]
    exact = closed_forms.bonded_slabs(getattr(result, axis), [100.0], **SLABS, start=(80, 20))[0]
    return np.abs((run.u[-1] if axis == "x" else run.u[-1].T) - exact).max() / 60


def test_two_bonded_slabs_converge_spectrally_on_both_sides_of_a_break():
    case = slabs(shape="rod").replace({"mesh.breaks": {"x": [0.035]}, "time.steps": 3000})
    errors = [slab_error(parcpm.forward(case.replace({"mesh.n": n}))) for n in (3, 6, 12)]
    assert errors[1] < errors[0] / 30
    assert errors[2] < min(errors[1] / 100, 1e-7)


@pytest.mark.parametrize(
    ("axis", "shape", "route"),
    [
        ("x", "rod", "diagonalisation"),
        ("y", "cylinder", "assembled"),
        *(("x", "plate", r) for r in ROUTES),
    ],
)
def test_two_bonded_slabs_find_their_own_break(axis, shape, route):
    result = parcpm.forward(slabs(axis, shape, solver=ROUTES[route] | {"tolerance": 1e-3}))
    assert 0.035 in result.breaks[axis]
    assert slab_error(result, axis) < 1e-3


def test_parkers_flash_curve():
    """The pulse lasts a thousandth of the half-time."""
    case = parcpm.Case(
        mesh={"shape": "rod", "size": [0.002]},
        time={"end": 0.3},
        material={"k": 25, "capacity": 1.3e6},
        experiment={
            "initial": 20,
            "left": {"type": "flux", "value": "2600*(0.01 < t < 0.01003)/0.00003"},
            "sensors": {"rear": 0.002},
        },
    )
    series = parcpm.forward(case).experiments["main"].sensors
    exact = closed_forms.parker(series.t - 0.010015, 0.002, 25 / 1.3e6)
    assert np.abs(series.model[:, 0] - 20 - exact).max() < 1e-4
    half_time = np.interp(20.5, series.model[:, 0], series.t) - 0.010015
    assert half_time == pytest.approx(0.13879 * 0.002**2 * 1.3e6 / 25, rel=1e-3)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5])
def test_angstroms_rod_meets_the_tolerance(tolerance):
    rod = {"length": 0.3, "k": 160.0, "capacity": 2.43e6, "loss": 2600.0, "period": 300.0}
    places = np.array([0, 0.05, 0.12, 0.3])
    case = parcpm.Case(
        mesh={"shape": "rod", "size": 0.3},
        time={"end": 1000.0},
        material={"k": 160, "capacity": 2.43e6},
        experiment={
            "initial": lambda x: closed_forms.angstrom(x.ravel(), [0.0], **rod),
            "left": {"type": "flux", "value": "sin(2*pi*t/300)"},
            "loss": {"h": 2600},
            "sensors": places.tolist(),
        },
        solver={"tolerance": tolerance},
    )
    result = parcpm.forward(case)
    series = result.experiments["main"].sensors
    exact = closed_forms.angstrom(places, series.t, **rod)
    error = np.abs(series.model - exact).max() / np.ptp(exact)
    assert tolerance / 100 < error < tolerance
    assert result.summary["discretisation"]["error"] < tolerance
    assert result.experiments["main"].u.shape[1:] == (1, result.x.size)


@pytest.mark.parametrize("route", ROUTES)
def test_a_quenched_cylinder_follows_its_bessel_series(route):
    case = parcpm.Case(
        mesh={"shape": "cylinder", "size": [0.02, 0.01]},
        time={"end": 30.0},
        material={"k11": 15, "k22": 400, "capacity": 3.9e6},
        experiment={"initial": 1, "right": {"type": "dirichlet", "value": 0}},
        solver=ROUTES[route],
    )
    result = parcpm.forward(case)
    run = result.experiments["main"]
    exact = closed_forms.quenched_cylinder(result.x, run.t[run.t > 2], 0.02, 15 / 3.9e6)
    assert np.abs(run.u[run.t > 2] - exact[:, None]).max() < 1e-4


@pytest.mark.slow
def test_a_narrow_pulse_off_the_nodes_and_between_the_steps_spreads_as_a_gaussian():
    x, y = np.array([0, 0.001, -0.003, 0.002]), np.array([0, 0.0005, -0.001, -0.001])
    spot = "exp(-((x - 0.0371)**2 + (y - 0.0213)**2)/0.0005**2)/(pi*0.0005**2)"
    case = parcpm.Case(
        mesh={"size": [0.06, 0.04]},
        time={"end": 1.5},
        material={"k11": 6.2, "k22": 0.8, "theta": 0.52, "capacity": 1.5e6},
        experiment={
            "initial": 0,
            "source": f"{spot}*exp(-((t - 0.2137)/1e-4)**2)/(1e-4*sqrt(pi))",
            "sensors": np.column_stack([x + 0.0371, y + 0.0213]),
        },
        solver={"tolerance": 3e-3},
    )
    series = parcpm.forward(case).experiments["main"].sensors
    later = series.t > 0.25
    exact = closed_forms.spot_on_a_sheet(
        x, y, series.t[later] - 0.2137, (6.2, 0.8), 0.52, 1.5e6, 5e-4
    )
    assert relative(series.model[later], exact) < 3e-3
