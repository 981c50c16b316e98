"""Inversions of blocks: their derivatives against differences, and their answers against series."""

import numpy as np
import pytest
from support import REFERENCE_CASES
from support.blocks import FACES, SIZE, block_of_everything, filmed_block, heated_face, thin_always
from support.plates import (
    ALL_ERRORS,
    adjoint_gap,
    by_differences,
    normal_equations,
    nudged,
    relative,
)

import parcpm

KINDS = ["constants", "moving", "fields", "functions", "hot"]
CAMERA = {"offset": 0.7, "gain": 0.2, "position": 0.01, "flicker": 0.3}


@pytest.mark.parametrize(
    ("kind", "face", "uncertain"),
    [
        ("constants", None, ALL_ERRORS),
        ("constants", "top", CAMERA),
        ("moving", None, {}),
        ("moving", "left", {}),
        ("fields", "back", {}),
        ("functions", "front", {}),
        ("hot", None, {}),
    ],
)
def test_the_jacobian_is_the_derivative_and_has_an_exact_transpose(kind, face, uncertain):
    case = block_of_everything(kind, face).replace({"experiment.uncertain": uncertain})
    with parcpm.forward_map(case) as model:
        point = model.start + (nudged(model.start) - model.start) / 3
        directions = np.random.default_rng(0).normal(size=(2, len(point)))
        jacobian, expected = model.jacobian(point), by_differences(model, point, directions, 3e-4)
        assert relative(jacobian @ directions.T, expected.T) < 1e-5
        assert adjoint_gap(jacobian) < 1e-7


@pytest.mark.parametrize("kind", KINDS)
def test_columns_rows_and_products_give_the_same_normal_equations(kind):
    ways = ["columns", "rows"] + ["products"] * (kind == "fields")
    first, *others = (normal_equations(block_of_everything(kind, jacobian=way)) for way in ways)
    assert all(max(map(relative, other, first)) < 1e-6 for other in others)


@pytest.mark.parametrize(
    ("face", "uncertain"),
    [pytest.param(None, ALL_ERRORS, marks=pytest.mark.slow), ("right", CAMERA), ("back", {})],
)
def test_normal_equations_without_whole_trajectories(monkeypatch, face, uncertain):
    changes = {"time.steps": 16, "experiment.uncertain": uncertain}
    case = block_of_everything("moving", face).replace(changes)
    expected = normal_equations(case)
    thin_always(monkeypatch)
    assert max(map(relative, normal_equations(case), expected)) < 1e-6


def standard_errors_off(summary, truth):
    return max(abs(summary["constants"][n] - truth[n]) / summary["constants_std"][n] for n in truth)


@pytest.mark.parametrize(
    "face",
    [face if face == "front" else pytest.param(face, marks=pytest.mark.slow) for face in FACES],
)
@pytest.mark.slow
def test_the_constants_are_found_from_any_face(face):
    summary = parcpm.invert(filmed_block(face)).summary
    assert summary["trusted"] and not summary["diagnosis"]
    assert standard_errors_off(summary, {"a": 0.3, "b": 0.05, "c": 0.12, "power": 2}) < 3
    assert summary["errors"]["c"] < 0.01


def test_sensors_at_depths_find_a_profile_of_k():
    places = np.array([[0.3, 0.2, depth] for depth in (0.02, 0.1, 0.2, 0.35, 0.5)])
    times = np.linspace(0.02, 1, 50)
    values = heated_face((0.3, 0.05, 0.12), 2, times, *places.T)
    values += 0.003 * np.random.default_rng(1).normal(size=values.shape)
    known = filmed_block()._tables["experiment"]["front"]
    case = parcpm.Case(
        constants={"power": 2},
        functions={"through": {"of": "z", "value": 0.2}},
        mesh={"shape": "block", "size": SIZE},
        time={"end": 1},
        material={"k11": 0.3, "k22": 0.05, "k33": "through"},
        experiment={"initial": 0, "front": known, "noise": 0.003}
        | {"sensors": places, "readings": (times, values)},
        inverse={"unknowns": ["through"]},
    )
    result = parcpm.invert(case)
    assert result.summary["trusted"]
    assert result.function_at("through", z=[0.05, 0.2, 0.3]) == pytest.approx(0.12, rel=0.02)


@pytest.mark.slow
def test_a_field_of_three_variables_is_fitted_by_products():
    changes = {"constants": {"power": 2}, "material": {"k11": 0.3, "k22": 0.05, "k33": 0.2}}
    changes |= {"inverse": {"unknowns": ["k33"], "degree": 3}, "truth": {"k33": 0.12}}
    result = parcpm.invert(filmed_block().replace(changes))
    assert "products" in result.summary["route"]["jacobian"]
    assert result.k33.shape == (result.z.size, result.y.size, result.x.size)
    assert result.field_at("k33", 0.4, 0.3, 0.1) == pytest.approx(0.12, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["smooth", "sharp"])
def test_a_map_of_a_bond_at_a_known_depth(prior):
    true = {"smooth": "0.02*(1 + 0.6*sin(2*x + 2*y))", "sharp": "where(x < 0.75, 0.01, 0.03)"}
    case = parcpm.Case(
        functions={"bond": {"of": ["x", "y"], "value": 0.02, "prior": prior, "positive": True}},
        mesh={"shape": "block", "size": SIZE},
        time={"end": 1},
        material={"k11": 0.05, "k22": 0.05, "k33": "where(0.1 < z < 0.12, bond, 0.2)"},
        experiment={
            "initial": 0,
            "front": {"type": "flux", "value": "5*(t < 0.2)"},
            "frames": {"shape": [12, 20], "rate": 10.0, "count": 10, "start": 0.1},
            "noise": 0.01,
        },
        inverse={"unknowns": ["bond"]} | ({"cells": [6, 3]} if prior == "sharp" else {}),
        truth={"bond": true[prior]},
    )
    result = parcpm.invert(parcpm.synth(case))
    found = result.functions["bond"]
    assert result.summary["trusted"] and result.summary["errors"]["bond"] < 0.03
    assert np.mean((found.lower <= found.truth) & (found.truth <= found.upper)) > 0.85


@pytest.mark.slow
def test_the_reference_slab():
    """Its heat hardly reaches the back, so the film fixes little more than watts over the root of
    k33. A least-squares fit of the closed form gives 0.5617 and 0.4838 for those two."""
    summary = parcpm.invert(parcpm.load(REFERENCE_CASES / "slab" / "case.toml")).summary
    assert summary["trusted"] and any("cannot tell" in each for each in summary["warnings"])
    assert max(summary["errors"][name] for name in ("along", "across", "angle")) < 0.005
    assert standard_errors_off(summary, {"through": 0.5617, "watts": 0.4838}) < 0.2
