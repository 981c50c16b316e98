"""The line search and the rules for stopping, on problems small enough to follow by hand."""

from types import SimpleNamespace

import numpy as np
import pytest
from support.plates import TRUTH, self_comm, turning_plate, with_readings

import parcpm


@pytest.fixture(autouse=True)
def started():
    self_comm()


def test_a_step_must_gain_a_hundredth_of_what_its_slope_promises():
    """On 1000 p²/2 from p = 1, a step of -d passes Armijo's rule for d up to 1.98."""
    from parcpm._inverse.optimiser.driver import _search

    parameters = SimpleNamespace(bounds=np.array([[-np.inf], [np.inf]]))

    def fit(_, point, variance=1.0, moves=()):
        return SimpleNamespace(unknowns=parameters, point=point, variance=variance, moves=moves)

    def accepted_trial(step):
        proposal = SimpleNamespace(
            gradient=np.array([1000.0]),
            merit=lambda fit: 500 * fit.point[0] ** 2,
            trial=lambda number: (np.array([step]) * 0.7**number, 0.7**number),
            accepted=lambda fit, number: (fit, number),
        )
        problem = SimpleNamespace(fit=fit, job=SimpleNamespace(comm=self_comm()))
        found = _search(problem, fit(None, np.ones(1)), proposal, [])
        return found and found[1]

    assert [accepted_trial(step) for step in (-1, -1.97, -1.99, -3, 0.1)] == [0, 0, 1, 2, None]


@pytest.mark.parametrize(
    ("needed", "max_iterations", "expected"),
    [(90, 10, False), (110, 10, True), (110, 60, False), (130, 60, True)],
)
def test_a_run_has_stalled_if_the_noise_is_too_many_iterations_away(
    needed, max_iterations, expected
):
    from parcpm._inverse.optimiser.driver import stalled

    settings = SimpleNamespace(tau=1.1, max_iterations=max_iterations)
    misfits = tuple(1.1 + 0.01 * (needed + back) for back in (4, 3, 2, 1, 0))
    assert stalled(misfits, settings) == expected
    assert not stalled(misfits[1:], settings)
    assert not stalled((1.05,) * 5, settings)


def test_a_bound_holds_only_what_would_cross_it():
    from parcpm._inverse.optimiser.damped import held_by_bounds

    point, gradient = np.repeat([0, 0.5, 1], 2), np.tile([1, -1], 3)
    fit = SimpleNamespace(point=point, unknowns=SimpleNamespace(bounds=(0, 1)))
    assert held_by_bounds(fit, gradient).tolist() == [True, False, False, False, False, True]


@pytest.mark.parametrize(
    ("stop", "misfit", "succeeded", "words"),
    [
        ("discrepancy", 1.09, True, "are explained"),
        ("converged", 1.09, True, "are explained"),
        ("converged", 1.11, False, "best fit"),
        ("stalled", 1.09, False, "no step improves"),
        ("stalled", 1.11, False, "all but stopped"),
        ("max_iterations", 1.09, False, "Raise inverse.max_iterations"),
    ],
)
def test_success_needs_both_convergence_and_the_noise_level(stop, misfit, succeeded, words):
    from parcpm._run.answer import _outcome

    fit = SimpleNamespace(misfit=misfit, residual=0.1)
    last = SimpleNamespace(fit=fit, row={}, stop=stop, number=3, jacobians=3, obstacle=None)
    inverse = SimpleNamespace(tau=1.1, method="lm", unknowns=["k"])
    outcome = _outcome(inverse, last, too_coarse=False, scales=[1.0], diagnosed=False)
    assert outcome["succeeded"] == succeeded
    assert words in outcome["reason"]
    assert ("does not explain" in outcome["reason"]) == (misfit > 1.1)


def test_correlated_residuals_count_as_fewer_readings():
    """The mean of a long AR(1) series has (1 + rho) / (1 - rho) times the variance."""
    from parcpm._inverse.optimiser.bayes import noise_variance
    from parcpm._inverse.problem import Fit

    def fit(misfit):
        made = SimpleNamespace(misfit=misfit, variance=max(1, misfit**2), correlation=0.6)
        made.readings_as_one = Fit.readings_as_one.fget(made)
        return made

    variances = [noise_variance(fit(misfit), 1.1, True) for misfit in (0.5, 1.05, 2)]
    assert variances == pytest.approx([1, 1.05**2, 4 * 4])
    assert noise_variance(fit(0.8), 1.1, False) == pytest.approx(0.64 * 4)


def test_bayes_takes_damped_steps_until_it_is_near_and_then_converges():
    case = with_readings(turning_plate(8, 12, method="bayes", degree=3), TRUTH, 0.01)
    result = parcpm.invert(case.replace({"material.k11": 3, "material.k22": 2}))
    before, damping = result.history["misfit"][:-1], result.history["damping"][1:]
    count = result.experiments["main"].sensors.readings.size
    assert (before[:2] > 3).all() and before[-1] < 3
    assert np.isclose(damping, 0.2 * count * before**2).tolist() == (before > 3).tolist()
    assert result.summary["stop"] == "converged"
