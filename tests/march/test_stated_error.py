"""The error that `forward` states covers what it writes, and what it cannot measure is said."""

import warnings

import numpy as np
import pytest
from scipy.special import erfc
from support.hard_cases import bath
from support.plates import NORMALS
from support.rigs import galerkin

import parcpm


def assert_covered(result, exact):
    series, stated = result.experiments["main"].sensors, result.summary["discretisation"]["error"]
    error = np.abs(series.model - exact).max() / np.ptp(exact)
    assert error < min(1e-4, 2 * stated)
    assert not result.summary["warnings"]


@pytest.mark.parametrize("side", ["dirichlet", "flux"])
@pytest.mark.parametrize("start", [0.0, 37.0])
def test_every_reading_after_a_step_is_within_the_tolerance(start, side):
    result = parcpm.forward(bath(start, side))
    run = result.experiments["main"]
    depth = np.sqrt(4e-5 * np.maximum(run.t[:, None] - start, 1e-30))
    z = run.sensors.x / depth
    if side == "flux":
        rise = 100 * depth * (np.exp(-(z**2)) / np.pi**0.5 - z * erfc(z))
    else:
        rise = 40 * erfc(z) * ((run.t[:, None] > start) | (start == 0))
    assert_covered(result, 20 + rise)
    assert run.t[run.t > start][0] - start < 0.03
    assert len(run.t) == len(run.u) == result.summary["discretisation"]["steps"] + 1


def heated_rod(source, **tables):
    return parcpm.Case(
        mesh={"shape": "rod", "size": [0.1]},
        time={"end": 60.0},
        material={"k": 15.0, "capacity": 3.9e6},
        experiment={"initial": 0, "source": source, "sensors": [0.04, 0.06]},
        **tables,
    )


def rise_of_rod(history, t):
    body = galerkin.Body((0.1, 0.1), [(15.0, 15.0)], [3.9e6])
    load = galerkin.Load(1e6, profiles=(galerkin.Profile(0.03, 0.05), galerkin.Profile()))
    return galerkin.Solution(body, [(history, [load])], 60.0, [(0.04, 0), (0.06, 0)])(t)


def test_the_ripple_of_a_relay_is_within_the_tolerance():
    result = parcpm.forward(heated_rod("1e6*(0.03 < x < 0.05)*(sin(2*pi*t/0.25) > 0)"))
    relay = galerkin.History(np.repeat(np.arange(480) / 8, 2), np.tile([0, 1, 1, 0], 240))
    assert_covered(result, rise_of_rod(relay, result.experiments["main"].t))
    assert result.summary["discretisation"]["steps"] < 4 * 480


@pytest.mark.parametrize("off", [None, 40.0])
def test_the_jitter_of_a_log_is_no_switch(off, tmp_path):
    t = np.linspace(0, 60, 81)
    power = (1 + 0.004 * np.random.default_rng(0).standard_normal(len(t))) * (t < (off or 99))
    np.savetxt(tmp_path / "log.csv", np.c_[t, power], delimiter=",", header="t,value", comments="")
    source = {"file": tmp_path / "log.csv", "scale": "1e6*(0.03 < x < 0.05)"}
    result = parcpm.forward(heated_rod(source))
    assert result.summary["discretisation"]["switches"] == ([39.75, 40.5] if off else [])
    assert_covered(result, rise_of_rod(galerkin.History(t, power), result.experiments["main"].t))


def test_switches_beyond_the_limit_leave_the_error_unmeasured():
    summary = parcpm.forward(heated_rod("1e6*(sin(2*pi*t/0.002) > 0)")).summary
    assert "could not be measured: the case has 59,999 switches" in summary["warnings"][0]


@pytest.mark.parametrize("axis", ["x", "y"])
@pytest.mark.slow
def test_many_layers_are_followed(axis):
    """In the steady state 150 layers in series carry the flux of their harmonic mean."""
    first, second = ("left", "right") if axis == "x" else ("bottom", "top")
    case = parcpm.Case(
        mesh={"shape": "rod"} if axis == "x" else {},
        time={"end": 20.0, "steps": 10, "startup": 10},
        material={"k": f"where(cos(150*pi*{axis}) > 0, 10, 1)"},
        experiment={
            "initial": 0,
            first: {"type": "flux", "value": 1},
            second: {"type": "dirichlet", "value": 0},
        },
    )
    result = parcpm.forward(case)
    assert result.experiments["main"].u[-1, 0, 0] == pytest.approx(0.55, rel=1e-5)
    assert not result.summary["warnings"]


def test_edges_beyond_the_limit_leave_the_error_unmeasured():
    case = heated_rod("1e6*x").replace({"material.k": "where(sin(3e4*pi*x) > 0, 10, 1)"})
    assert "2,999 edges along x" in parcpm.forward(case).summary["warnings"][0]


@pytest.mark.parametrize(
    ("shape", "k", "level"), [("rod", 15.0, 20.0), ("plate", 4000.0, 295.0), ("cylinder", 1.0, 1e5)]
)
@pytest.mark.parametrize("loss", [0, 100])
def test_a_body_at_rest_is_not_refined(shape, k, level, loss):
    case = parcpm.Case(
        mesh={"shape": shape, "size": [0.05] * (1 if shape == "rod" else 2)},
        time={"end": 20000.0},
        material={"k": k, "capacity": 3.9e6},
        experiment={
            "initial": level,
            "loss": {"h": loss, "value": level},
            "sensors": [[0.05] * (1 if shape == "rod" else 2)],
        },
    )
    result = parcpm.forward(case, max_time=60)
    assert result.experiments["main"].u == pytest.approx(level, rel=1e-8)
    assert result.summary["discretisation"]["n"]["x"] == [2]
    assert result.summary["discretisation"]["steps"] < 100 and not result.summary["warnings"]


def barrier(n, as_function=False):
    """A slanted layer that conducts a hundred times less, in its exact steady state, as in test 7
    of the benchmark FVCA5."""
    across = "(y - 0.2*(x - 0.5) - 0.475)"
    exact = f"-{across} - 99*min(max({across}, 0), 0.05)"

    def function(x, y):
        return np.where(np.abs(y - 0.2 * (x - 0.5) - 0.5) < 0.025, 0.01, 1.0)

    sides = {side: {"type": "dirichlet", "value": exact} for side in NORMALS}
    return parcpm.Case(
        mesh={"n": n},
        time={"end": 50, "steps": 5, "startup": 5},
        material={"k": function if as_function else f"where(0 < {across} < 0.05, 0.01, 1)"},
        experiment={"initial": exact} | sides,
    )


@pytest.mark.parametrize("as_function", [False, True])
@pytest.mark.slow
def test_a_stated_mesh_that_misses_a_slanted_layer_is_warned_of(as_function):
    result = parcpm.forward(barrier(48, as_function))
    u = result.experiments["main"].u
    assert np.abs(u[-1] - u[0]).max() > 0.05 * np.ptp(u)
    assert "on a finer one, temperatures change by" in result.summary["warnings"][0]


def test_a_stated_mesh_that_passes_over_a_thin_layer_is_warned_of():
    case = bath().replace({"mesh.n": 40, "material.k": "where(0.0502 < x < 0.0504, 0.1, 40)"})
    assert "the mesh does not resolve" in parcpm.forward(case).summary["warnings"][0]


def test_a_function_that_may_hide_a_pulse_is_named():
    def switched(t):
        return 1e3 * (t < 5) + 1e6 * (33.3 < t < 33.3001)

    (warning,) = parcpm.forward(heated_rod(switched)).summary["warnings"]
    assert warning.startswith("experiment.source is a Python function") and "0.06" in warning
    summary = parcpm.forward(heated_rod(lambda t: 1e3 * t)).summary
    assert "a pulse shorter than 0.06" in summary["notes"][0] and not summary["warnings"]


def test_huge_values_leak_no_warning_of_numpy():
    with warnings.catch_warnings(), pytest.raises(parcpm.InputError, match="finite"):
        warnings.simplefilter("error")
        parcpm.forward(heated_rod("exp(x*1e4)*exp(20*t)"))


def test_a_refusal_names_the_memory_that_there_is():
    with pytest.raises(parcpm.InputError, match=r"and there is \d"):
        parcpm.forward(
            heated_rod(1).replace(
                {"mesh.breaks": {"x": list(np.arange(1, 999) / 1e4)}, "time.steps": 10**7}
            )
        )
