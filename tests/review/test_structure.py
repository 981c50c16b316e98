"""Fields show no structure that is not there, and the summary says which the readings call for."""

import numpy as np
import pytest
from support.plates import turning_plate, with_readings
from support.rigs import causes, rigs

import parcpm
from parcpm._output.outcome import structure

BUMP = "0.2 + 0.1*exp(-10*((x - 0.6)**2 + (y - 0.4)**2))"


def plate(k11, k22, **changes):
    truth = {"material.k11": k11, "material.k22": k22}
    return with_readings(turning_plate(12, 40), truth, 0.01, 2).replace(changes)


def called_for(summary):
    return [each["called_for"] for each in summary["structure"].values()]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_lm_finds_a_uniform_rod_uniform(seed):
    result = parcpm.invert(parcpm.Case(**rigs.uniform_rod(seed)))
    assert np.abs(result.k11 / 205 - 1).max() < 0.01
    assert result.summary["trusted"] and called_for(result.summary) == [False]
    (line,) = structure(result.summary)
    assert line.startswith("The readings do not call for a varying field; a change of")


@pytest.mark.parametrize("seed", [2, 3])
@pytest.mark.slow
def test_a_field_that_mimics_offsets_is_not_trusted(seed):
    case = parcpm.Case(**rigs.uniform_rod(seed, offset=0.3)).replace({"experiment.noise": 0.4})
    summary = parcpm.invert(case).summary
    assert summary["succeeded"] and causes(summary) and not summary["trusted"]
    assert called_for(summary) == [None] and "is open" in structure(summary)[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes", [{}, {"inverse.method": "bayes"}, {"solver.jacobian": "products"}], ids=str
)
@pytest.mark.parametrize(
    ("k11", "k22", "expected"),
    [
        (0.2, 0.2, [False, False]),
        (0.2, 0.19, [False, True]),
        (BUMP, BUMP, [True, False]),
        (BUMP, f"0.8*({BUMP})", [True, True]),
    ],
)
def test_variation_and_anisotropy_are_told_apart(k11, k22, expected, changes):
    assert called_for(parcpm.invert(plate(k11, k22, **changes)).summary) == expected


@pytest.mark.slow
def test_what_is_said_to_be_noticeable_is_noticed_and_a_fifth_of_it_is_not():
    found = parcpm.invert(plate(0.2, 0.2)).summary["structure"]
    slope, ratio = (found[key]["noticeable"] for key in ("variation", "anisotropy"))
    for factor, expected in ((1.3, True), (0.2, False)):
        graded = f"0.2*(1 + {factor * slope}*y)"
        assert called_for(parcpm.invert(plate(0.2, graded)).summary)[0] is expected
        assert (
            called_for(parcpm.invert(plate(0.2, 0.2 * (1 + factor * ratio))).summary)[1] is expected
        )


@pytest.mark.parametrize(
    ("guess", "expected"), [("0.2 + 0.1*x", False), ("where(x < 0.4, 0.2, 0.204)", None)]
)
def test_it_is_k_that_is_tested_and_not_its_ratio_to_the_first_guess(guess, expected):
    changes = {"material.k11": guess, "inverse.method": "bayes", "inverse.degree": 4}
    assert called_for(parcpm.invert(plate(0.2, 0.1, **changes)).summary)[0] is expected


def test_fields_of_degree_0_cannot_say_whether_they_vary():
    summary = parcpm.invert(plate(0.2, 0.1, **{"inverse.degree": 0})).summary
    assert called_for(summary) == [None, True]
