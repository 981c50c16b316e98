"""An instrument's errors against a dense least-squares problem that has them as unknowns."""

import numpy as np
import pytest
from support.plates import (
    ALL_ERRORS,
    every_instrument,
    everything_moving,
    everything_unknown,
    linearised,
    normal_equations,
    opened,
    relative,
    turning_plate,
)

import parcpm


def filmed(uncertain, gaps=""):
    pictures = np.random.default_rng(1).normal(size=(13, 9, 11))
    if gaps:
        pictures[:, 2:5, :4] = pictures[6] = np.nan
    if gaps == "passing":
        pictures[3:6, 5:7, 5:8] = np.nan
    tables = turning_plate([4, 5], 5, degree=1)
    del tables["experiment"]["sensors"]
    frames = {"files": pictures, "rate": 14.0, "start": 0.05}
    tables["experiment"] |= {"frames": frames, "noise": 0.9, "uncertain": uncertain}
    return parcpm.Case(**tables)


def written_out(case):
    """The Schur complement of JᵀJ and the gradient, by differences in unknowns and errors alike."""
    from parcpm._instrument.probe import Probe

    with opened(case) as (problem, fit):
        (errors,), (seen,), count = problem.errors, fit.observations, len(fit.point)
        experiment, root = case._setup.experiments[0], fit.variance**0.5
        data = experiment.readings.values.reshape(errors.times, -1)

        def residuals(vector):
            near, (point, a) = fit, np.split(vector, [count])
            if (point != fit.point).any():
                near = problem.fit(fit.unknowns, point, fit.variance)
            (model,), (u,) = near.equations, near.trajectories
            probe = Probe(model, experiment.layout, experiment.readings.t, errors.calibration(a))
            priors = [
                (model.constants[name] - case._setup.constants[name]) / deviation
                for name, deviation in case._setup.uncertain.items()
            ]
            misfits = np.nan_to_num((probe(u) - data) / experiment.noise)
            return np.r_[misfits.ravel(), root * a, root * np.array(priors)]

        at = np.r_[fit.point, seen.fitted]
        rows = np.array([residuals(at + h) - residuals(at - h) for h in 1e-4 * np.eye(len(at))])
        rows /= 2e-4
        matrix, gradient = rows @ rows.T, rows @ residuals(at)
        assert np.sum(residuals(at) ** 2) == pytest.approx(fit.cost)
    own = np.linalg.solve(matrix[count:, count:], np.c_[matrix[count:, :count], gradient[count:]])
    assert gradient[count:] @ own[:, -1] < 1e-6 * fit.variance  # the errors are at their minimum
    return matrix[:count, :count] - matrix[:count, count:] @ own[:, :-1], gradient[:count]


def assert_same(case, expected, tolerance=1e-6):
    matrix, gradient = normal_equations(case)
    sizes = np.sqrt(np.diagonal(expected[0]))
    assert np.abs((matrix - expected[0]) / sizes / sizes[:, None]).max() < tolerance
    assert relative(gradient / sizes, expected[1] / sizes) < 1e-6


def test_sensors_with_ragged_readings_on_every_way():
    changes = {"experiment.uncertain": ALL_ERRORS, "uncertain": {"a": 0.05, "g": 0.2}}
    changes |= {"experiment.uncertain.offset": [0, 1, 2, 0.5, 1, 1, 3], "inverse.degree": 1}
    expected = written_out(everything_unknown().replace(changes))
    for way in ("columns", "rows", "products"):
        case = everything_unknown(jacobian=way, operator="assembled").replace(changes)
        assert_same(case, expected)


@pytest.mark.parametrize("shape", ["plate", "cylinder"])
def test_sensors_with_lags_and_spots_on_every_way(shape):
    changes = {"experiment.uncertain": ALL_ERRORS | {"lag": [0.01, 0, 0.02]}}
    changes |= {"experiment.uncertain.position": [0.01, 0, 0]}
    expected = written_out(every_instrument(shape).replace(changes))
    for way in ("columns", "rows", "products"):
        case = every_instrument(shape, jacobian=way, operator="assembled").replace(changes)
        assert_same(case, expected, 1e-5)


def test_a_lagging_camera_on_a_plate_and_on_a_cylinder():
    plate = filmed(ALL_ERRORS | {"lag": 0.01}).replace({"experiment.lag": 0.1})
    changes = {"mesh.shape": "cylinder", "experiment.left": None, "experiment.frames.face": "top"}
    for case in (plate, plate.replace(changes | {"experiment.uncertain.position": 0.001})):
        expected = written_out(case)
        for way in ("columns", "products"):
            solver = {"jacobian": way, "operator": "assembled"}
            assert_same(case.replace({"solver": solver}), expected, 1e-5)


def test_sensors_while_constants_move_the_mesh():
    case = everything_moving(steps=6).replace({"experiment.uncertain": ALL_ERRORS})
    case = case.replace({"experiment.uncertain.position": [0.01, 0.01, 0]})
    assert_same(case, written_out(case), 1e-4)


@pytest.mark.parametrize("gaps", ["", "lasting"])
@pytest.mark.parametrize(
    "uncertain",
    [ALL_ERRORS | {"flicker": 0.4}, {"offset": 2.0}, {"flicker": 2.0, "gain": 0.1}, {"drift": 1}],
    ids=lambda uncertain: "+".join(uncertain),
)
def test_a_camera(uncertain, gaps):
    case = filmed(uncertain, gaps)
    expected = written_out(case)
    for way in ("columns", "products"):
        assert_same(case.replace({"solver": {"jacobian": way, "operator": "assembled"}}), expected)


def test_passing_gaps_leave_the_errors_and_the_gradient_exact():
    case = filmed(ALL_ERRORS | {"flicker": 0.4}, "passing")
    assert_same(case, written_out(case), 0.1)


@pytest.mark.parametrize("case", [filmed(ALL_ERRORS | {"flicker": 0.4}), None])
def test_coarse_sensitivities_are_reduced_alike(case):
    case = case or everything_unknown().replace({"experiment.uncertain": ALL_ERRORS})
    case = case.replace({"mesh.n": 12, "time.steps": 40, "inverse.degree": 1})
    case = case.replace({"inverse.unknowns": ["k11"], "inverse.theta_degree": None})
    with opened(case) as (problem, fit), linearised(problem, fit, ((9,), (9,), (20,))) as normal:
        coarse = normal.matrix.columns
    exact = normal_equations(case)[0]
    assert relative(coarse, exact) < 0.03
    assert relative(normal_equations(case.replace({"experiment.uncertain": None}))[0], exact) > 0.2
