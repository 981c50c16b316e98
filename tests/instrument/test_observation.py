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
