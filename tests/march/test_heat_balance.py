"""What a source or a flux gives arrives in the plate, and nothing grows without one."""

import contextlib
from itertools import pairwise

import numpy as np
import pytest
from numpy.polynomial import Chebyshev
from support.plates import ROUTES

import parcpm


def integral(values, nodes, breaks, radial=False):
    """Of each panel's polynomial along the last axis, without the package's own weights."""
    total = 0.0
    for start, stop in pairwise(breaks):
        mine = (nodes >= start) & (nodes <= stop)
        for_each = np.eye(mine.sum()) * (nodes[mine] if radial else 1)
        fits = (Chebyshev.fit(nodes[mine], row, len(row) - 1).integ(lbnd=start) for row in for_each)
        total = total + values[..., mine] @ [fit(stop) for fit in fits]
    return total


def heat(result, radial=False):
    lines = integral(result.experiments["main"].u[-1], result.x, result.breaks["x"], radial)
    return 2.0 * (integral(lines, result.y, result.breaks["y"]) if len(lines) > 1 else lines[0])


def insulated(mesh, steps=7, solver=None, **experiment):
    case = parcpm.Case(
        mesh=mesh,
        time={"end": 1.0, "steps": steps},
        material={"k11": "0.3 + 0.1*x", "k22": 0.05, "theta": "0.4 + t", "capacity": 2.0},
        experiment={"initial": 0} | experiment,
        solver=solver or {"operator": "assembled"},
    )
    return parcpm.forward(case)


@pytest.mark.parametrize(
    ("x", "y", "radius"), [(0.43, 0.57, 0.05), (0.213, 0.81, 0.01), (0.5, 0.5, 0.002)]
)
@pytest.mark.parametrize(
    "form",
    ["(r2 < a2)*(0.31 < t < 0.33)", "where((sqrt(r2) < sqrt(a2))*(abs(t - 0.32) < 0.01), 1, 0)"],
)
def test_a_small_disc_that_is_on_for_less_than_a_step(x, y, radius, form):
    source = form.replace("r2", f"((x - {x})**2 + (y - {y})**2)").replace("a2", f"{radius}**2")
    assert heat(insulated({"n": 16}, source=source)) == pytest.approx(
        np.pi * radius**2 * 0.02, rel=1e-3
    )


def test_a_disc_given_by_a_function_or_that_moves():
    def function(t, x, y):
        return ((x - 0.43) ** 2 + (y - 0.57) ** 2 < 0.03**2) * (0.31 < t < 0.33)

    moving = "((x - 0.2 - 0.6*t)**2 + (y - 0.57)**2 < 0.03**2)*(0.31 < t < 0.33)"
    for source in (function, moving):
        assert heat(insulated({"n": 16}, source=source)) == pytest.approx(
            np.pi * 0.03**2 * 0.02, rel=5e-3
        )


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("breaks", [{}, {"x": [0.2, 0.45], "y": [0.3]}])
def test_straight_edges_and_switches_balance_to_rounding(route, breaks):
    result = insulated(
        {"n": 7, "size": [1.5, 0.8], "breaks": breaks},
        solver=ROUTES[route],
        source="3*(0.2 < x < 0.45)*(y < 0.3)*(sin(9*pi*t) > 0) + x*y*t**2",
        left={"type": "flux", "value": "2*(y > 0.3)*max(0, 1 - abs(t - 0.4)/0.001)"},
        top={"type": "flux", "value": "-x*(t > 0.9)"},
    )
    given = 3 * 0.25 * 0.3 * 5 / 9 + 1.5**2 * 0.8**2 / 12 + 2 * 0.5 * 0.001 - 0.1 * 1.5**2 / 2
    assert heat(result) == pytest.approx(given, rel=1e-13 if route == "assembled" else 1e-8)


def test_narrow_smooth_loads_are_not_missed():
    spot = "exp(-((x - 0.3172)**2 + (y - 0.77)**2)/1e-7)/(pi*1e-7)"
    result = insulated({"n": 8}, source=f"1 + {spot}*exp(-((t - 0.4321)/1e-5)**2)/(1e-5*sqrt(pi))")
    assert heat(result) == pytest.approx(2.0, rel=1e-8)


def test_a_table_in_time_gives_the_area_under_its_lines(tmp_path):
    (tmp_path / "power.csv").write_text("t,value\n0,0\n0.3,0\n0.301,50\n0.302,50\n0.304,0\n1,0\n")
    source = {"file": str(tmp_path / "power.csv"), "scale": "x < 0.25"}
    assert heat(insulated({"n": 6}, source=source)) == pytest.approx(0.125 * 0.25, rel=1e-12)


def test_a_cylinder_keeps_its_heat():
    result = insulated(
        {"n": 6, "shape": "cylinder", "breaks": {"x": [0.4]}},
        source="x > 0.7",
        bottom={"type": "flux", "value": "(x < 0.4)*(t < 0.01)*100"},
        right={"type": "flux", "value": "y"},
    )
    assert heat(result, radial=True) == pytest.approx((1 - 0.7**2) / 2 + 0.4**2 / 2 + 0.5, rel=1e-6)


def strongly_anisotropic(n, end, steps, theta="0.2 + x - y*y", **experiment):
    return parcpm.Case(
        mesh={"n": n},
        time={"end": end, "steps": steps},
        material={"k11": 1e4, "k22": 1, "theta": theta},
        experiment={"initial": "cos(pi*x)*cos(2*pi*y)"} | experiment,
    )


@pytest.mark.parametrize(
    ("n", "theta"), [(6, "0.2 + x - y*y"), (7, "0.2 + x - y*y"), (10, "3*x*y")]
)
@pytest.mark.parametrize("experiment", [{}, {"initial": 0, "source": "x*y"}])
def test_a_growing_mode_is_refused_without_a_finer_run(n, theta, experiment):
    case = strongly_anisotropic(n, 1.0, 100, theta, **experiment).replace({"solver.verify": False})
    with pytest.raises(parcpm.SolverError, match=r"unstable .* a factor of 1e\+04"):
        parcpm.forward(case)


@pytest.mark.parametrize(("end", "steps"), [(1.0, 100), (0.01, 50), (10.0, 20)])
def test_an_anisotropy_that_overstrains_a_stable_mesh_is_refused(end, steps):
    """A corner would reach six times the largest temperature of the start."""
    with pytest.raises(parcpm.SolverError, match=r"cannot follow .* a factor of 1e\+04"):
        parcpm.forward(strongly_anisotropic(14, end, steps).replace({"time.startup": 0}))


@pytest.mark.parametrize(("end", "steps"), [(1.0, 100), (0.01, 50), (10.0, 20)])
def test_that_anisotropy_is_refused_or_keeps_the_maximum_principle_once_damped(end, steps):
    with contextlib.suppress(parcpm.SolverError):
        u = parcpm.forward(strongly_anisotropic(14, end, steps)).experiments["main"].u
        assert np.abs(u).max() < 1.01


def test_a_finer_mesh_keeps_the_maximum_principle_under_that_anisotropy():
    u = parcpm.forward(strongly_anisotropic(28, 0.1, 20, initial="x")).experiments["main"].u
    assert -0.01 < u.min() < u.max() < 1.01


@pytest.mark.slow
def test_turning_axes_are_not_taken_for_a_growing_mode():
    """What is rough across the axes at the end is stiff along them at the start."""
    case = parcpm.Case(
        mesh={"n": 32},
        time={"end": 1.0, "steps": 40},
        material={"k11": "0.3 + 0.1*x*y", "k22": 2e-4, "theta": "pi*t/2"},
        experiment={"initial": 0, "source": "t*exp(-((x - 0.4)**2 + (y - 0.3*t - 0.3)**2)/0.04)"},
    )
    coarse, fine = (
        parcpm.forward(each).experiments["main"].u[-1]
        for each in (case, case.replace({"time.steps": 160}))
    )
    assert np.abs(coarse - fine).max() < 0.01 * fine.max()


def test_a_growing_mode_is_refused_under_turning_axes_too():
    case = strongly_anisotropic(7, 1.0, 100, "0.2 + x - y*y + 1e-4*t")
    with pytest.raises(parcpm.SolverError, match="unstable"):
        parcpm.forward(case.replace({"solver.verify": False}))
