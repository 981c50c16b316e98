"""What a run says of the mistakes that a new user makes with units and unknowns."""

import numpy as np
import pytest

import parcpm


@pytest.fixture(scope="module")
def rod():
    """A source that is a cosine in x gives u = q (1 - exp(-r t)) cos(pi x / L) / (r C)."""
    t, x, rate = np.linspace(5, 300, 60), np.array([0.0, 0.03, 0.1]), 15 / 4e6 * (np.pi / 0.1) ** 2
    u = 1e5 * (1 - np.exp(-rate * t[:, None])) * np.cos(np.pi * x / 0.1) / (rate * 4e6)
    u += 0.01 * np.random.default_rng(1).standard_normal(u.shape)
    return parcpm.Case(
        constants={"a": 20.0, "q": 8e4, "c": 4e6},
        mesh={"shape": "rod", "size": [0.1], "n": 8},
        time={"end": 300, "steps": 60},
        material={"k": "a", "capacity": "c"},
        experiment={
            "initial": 0,
            "source": "q*cos(pi*x/0.1)",
            "sensors": x,
            "readings": (t, u),
            "noise": 0.01,
        },
        inverse={"unknowns": ["a", "q"]},
    )


def said(case, changes):
    summary = parcpm.invert(case.replace(changes)).summary
    return summary["notes"] + summary["warnings"]


def test_a_source_in_watts_is_named(rod):
    words = said(rod, {"constants.q": 1.0, "inverse.unknowns": ["a"]})
    assert sum("a source in W/m³" in each for each in words) == 1


def test_a_capacity_that_is_left_out_is_named(rod):
    words = said(rod, {"material.capacity": None, "inverse.max_iterations": 1})
    assert "material.capacity is left out" in words[0]


def test_unknowns_that_cannot_be_told_apart_get_one_warning(rod):
    (warning,) = said(rod, {"inverse.unknowns": ["a", "q", "c"]})
    assert "cannot tell a, q and c apart" in warning


def test_an_uncertain_capacity_is_no_confusion_of_the_unknowns(rod):
    assert said(rod, {"uncertain.c": 8e5}) == []
