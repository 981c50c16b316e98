import numpy as np
import pytest
from support.plates import opened, turning_plate

import parcpm


@pytest.mark.parametrize("startup", [0, 2])
@pytest.mark.parametrize("times", [[0, 0.03, 0.4, 0.61, 1], np.linspace(0.01, 1, 40)])
def test_readings_between_steps_and_nodes_are_interpolated(startup, times):
    """u = x² (3 - 2 x) + 2 t is exact in the scheme, and linear between its steps."""
    x, t = np.array([0.13, 0.7]), np.array(times)[:, None]
    exact = x**2 * (3 - 2 * x) + 2 * t
    case = parcpm.Case(
        constants={"rate": 1.0},
        mesh={"n": [4, 2]},
        time={"end": 1, "steps": 3, "startup": startup},
        material={"k": 1},
        experiment={
            "initial": "x**2*(3 - 2*x)",
            "source": "rate - 6 + 12*x",
            "sensors": [(each, 0.4) for each in x],
            "readings": (times, exact),
            "noise": 1e-6,
        },
        inverse={"unknowns": ["rate"]},
    )
    result = parcpm.invert(case)
    assert result.summary["constants"]["rate"] == pytest.approx(2, abs=1e-7)
    assert result.experiments["main"].sensors.model == pytest.approx(exact, abs=1e-7)


@pytest.mark.parametrize(("gap", "rows"), [(False, 25), (True, 70)])
def test_sensors_are_condensed_to_the_nodes_unless_their_gaps_are_scattered(gap, rows):
    tables, values = turning_plate(4, 3), np.ones((3, 70))
    values[1, 5] = np.nan if gap else 1
    tables["experiment"] |= {
        "sensors": np.random.default_rng(0).random((70, 2)),
        "readings": ([0.2, 0.5, 1], values),
        "noise": 1,
    }
    with opened(parcpm.Case(**tables)) as (problem, fit):
        assert problem.observations[0].space[0](fit.trajectories[0]).shape[1] == rows


@pytest.mark.parametrize("way", ["columns", "rows"])
@pytest.mark.parametrize("offset", [0, 0.05])
@pytest.mark.parametrize("drift", [-0.013, -0.002, 0.001, 0.004, 0.011, 0.03])
@pytest.mark.slow
def test_the_error_bar_holds_for_readings_that_drift_against_the_steps(way, offset, drift):
    """u = rate t, so the error bar is that of a straight line's slope."""
    t, noise = 0.0083 + (1 + drift) * np.arange(96) / 100, 0.01
    values = 2 * t + noise * np.random.default_rng(1).standard_normal(len(t))
    experiment = {"initial": 0, "source": "rate", "sensors": [0.3], "noise": noise}
    case = parcpm.Case(
        constants={"rate": 1.0},
        mesh={"shape": "rod", "n": 2},
        time={"end": 1, "steps": 100},
        material={"k": 1},
        experiment=experiment | {"readings": (t, values[:, None]), "uncertain": {"offset": offset}},
        inverse={"unknowns": ["rate"]},
        solver={"jacobian": way},
    )
    covariance = noise**2 * np.eye(len(t)) + offset**2
    summary = parcpm.invert(case).summary
    expected = (t @ np.linalg.solve(covariance, t)) ** -0.5
    assert summary["budget"]["rate"]["discretisation"] < 1e-6 * expected
    assert summary["constants_std"]["rate"] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_the_condensed_rows_keep_all_inner_products_over_a_long_drift(seed):
    rng, steps = np.random.default_rng(seed), 400
    t = np.arange(rng.random(), steps, 1 + 10 ** rng.uniform(-3.5, -1.5))
    readings = {"readings": (t, rng.normal(size=(len(t), 1))), "noise": 1}
    case = parcpm.Case(
        constants={"rate": 1.0},
        mesh={"shape": "rod", "n": 2},
        time={"end": steps, "steps": steps, "startup": 0},
        material={"k": 1},
        experiment={"initial": 0, "source": "rate", "sensors": [0.3]} | readings,
        inverse={"unknowns": ["rate"]},
    )
    with opened(case) as (_, fit):
        seen = fit.observations[0]
    hats = np.maximum(1 - np.abs(t[:, None] - np.arange(steps + 1)), 0)
    rows = np.diag(seen.alpha[:, 0]) + np.diag(seen.beta[:-1, 0], 1)
    factors = hats.T @ rng.normal(size=(len(t), 1))
    assert np.abs(rows.T @ rows - hats.T @ hats).max() < 1e-10
    assert np.abs(rows.T @ seen.as_rows(factors) - factors).max() < 1e-6
