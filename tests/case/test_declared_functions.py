"""The table [functions]: a name stands for its value, and what cannot work is refused."""

import pickle

import numpy as np
import pytest
from support.plates import every_function, relative
from support.small_cases import refusal

import parcpm

AREA = ["x", "y"]
VALUES = {
    "pulse": ("t", "gain*(0.1 < t < 0.35)"),
    "patch": (AREA, "(0.3 < x < 0.55)*(y < 0.4)"),
    "layers": ("x", "where(x < 0.55, 0.2, 0.6)"),
    "spot": (["t", "x"], "exp(-((x - t)/0.3)^2)"),
}


def tables(**names):
    return {
        "constants": {"gain": 3.0},
        "time": {"end": 0.5},
        "material": {"k": "{layers}".format(**names), "capacity": "1 + {layers}".format(**names)},
        "experiment": {
            "initial": "{layers}*y".format(**names),
            "source": "5*{pulse}*{patch}".format(**names),
            "top": {"type": "flux", "value": "{spot}".format(**names)},
            "left": {"type": "robin", "h": 2, "value": "{pulse}".format(**names)},
        },
        "solver": {"tolerance": 0.02},
    }


def with_functions():
    functions = {name: {"of": of, "value": value} for name, (of, value) in VALUES.items()}
    return parcpm.Case(functions=functions, **tables(**{name: name for name in VALUES}))


def test_a_given_function_is_its_formula_with_the_same_edges_and_switches():
    written = parcpm.Case(**tables(**{name: f"({value})" for name, (_, value) in VALUES.items()}))
    named, expected = (parcpm.forward(each) for each in (with_functions(), written))
    found, wanted = (each.summary["discretisation"] for each in (named, expected))
    assert found["switches"] == pytest.approx([0.1, 0.35])
    assert found["breaks"] == wanted["breaks"]
    at = np.array([[[0.3]], [[0.5]]]), np.linspace(0, 1, 9), np.linspace(0, 1, 7)[:, None]
    assert relative(named.temperature_at(*at), expected.temperature_at(*at)) < 2e-3


@pytest.mark.parametrize("form", ["formula", "file", "python", "scaled"])
def test_a_history_in_any_form_brings_its_heat(form, tmp_path):
    (tmp_path / "log.csv").write_text("t,other,drive\n0,7,0\n2,7,8\n")
    log = {"file": str(tmp_path / "log.csv")}
    value = {"formula": "4*t", "file": log, "python": lambda t: 4 * t, "scaled": 4}[form]
    source = log | {"column": "drive", "scale": "drive/4"} if form == "scaled" else "drive"
    case = parcpm.Case(
        functions={"drive": {"of": "t", "value": value}},
        mesh={"shape": "rod", "n": 4},
        time={"end": 2, "steps": 3},
        material={"k": 1},
        experiment={"initial": 0, "source": source},
    )
    assert parcpm.forward(case).temperature_at(2, 0.3) == pytest.approx(8)


def test_a_case_can_be_pickled_after_its_use():
    with parcpm.forward_map(case := every_function()) as model:
        expected = model(model.start)
    with parcpm.forward_map(pickle.loads(pickle.dumps(case))) as model:
        assert model(model.start) == pytest.approx(expected)


def unknown(name, **changes):
    return {"inverse.unknowns": [name]} | {f"functions.{name}.{k}": v for k, v in changes.items()}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"functions.idle": {"of": "t", "value": 0}}, "functions.idle: no formula uses it"),
        ({"functions.gain": {"of": "t", "value": 0}}, "a constant has this name too"),
        ({"functions.theta": {"of": "t", "value": 0}}, "[material] has this name too"),
        ({"functions.x": {"of": "t", "value": 0}}, "formulas use this name"),
        ({"functions": {"../up": {"of": "t", "value": 0}}}, "cannot stand in a formula"),
        ({"functions.Pulse": {"of": "t", "value": 0}}, "differ by more than their case"),
        ({"functions.pulse": 3}, 'such as { of = "t", value = 0 }'),
        ({"functions.pulse.of": None}, "functions.pulse.of: missing"),
        ({"functions.pulse.value": None}, "functions.pulse.value: missing"),
        ({"functions.pulse.off": "t"}, "unknown key"),
        ({"functions.pulse.of": "T"}, "a function of T only"),
        ({"functions.pulse.of": "xy"}, "has no 'xy'"),
        ({"functions.pulse.value": "x"}, "depends on x, but it is a function of t only"),
        ({"functions.patch.value": "layers"}, "unknown name 'layers'"),
        ({"functions.pulse.prior": "rough"}, 'should be "smooth", "sharp" or a table'),
        ({"truth.pulse": "y"}, "truth.pulse: its value depends on y"),
        ({"material.capacity": "1 + pulse"}, "may not depend on t"),
        ({"mesh.size": ["layers", 1]}, "unknown name 'layers'"),
        ({"experiment.source": "pulse(t)*patch"}, "or else pulse alone"),
        ({"inverse.unknowns": ["puls"]}, "pulse"),
        ({"inverse.unknowns": ["pulse", "gain"]}, "only in the first guess of an unknown function"),
        (unknown("pulse", positive=True), "first guess must be positive"),
        (unknown("layers", value=0), "first guess must be positive"),
        (unknown("spot", prior="sharp"), "not of two"),
        (unknown("pulse", prior={"std": 1}), "prior.length: missing"),
        (unknown("pulse", prior={"std": -1, "length": 1}), "prior.std"),
        (unknown("spot", prior={"std": 1, "length": 1}), "one entry for each in of"),
        (unknown("pulse", prior={"std": 1, "length": 1}, level_std=1), "leave it out"),
        (unknown("pulse", prior="sharp") | {"inverse.method": "lm"}, 'is for method = "bayes"'),
        (unknown("pulse", level_std=3) | {"inverse.method": "lm"}, 'is for method = "bayes"'),
        (unknown("pulse") | {"inverse.method": "published"}, "k22 only"),
        (unknown("pulse") | {"inverse.prior": "sharp"}, "takes a prior of its own"),
        (unknown("pulse") | {"inverse.bounds.pulse": [0, 1]}, "only unknown constants"),
        (unknown("patch") | {"experiment.source": "patch > 1"}, "stands in a condition"),
        (unknown("patch") | {"mesh.closure": "substitution"}, '"substitution" does not take'),
        (unknown("layers") | {"time.startup": 0}, "the first step must be damped"),
    ],
    ids=str,
)
def test_refusals(changes, words):
    assert words in refusal(with_functions().replace, changes)
