"""The temperature in a case: its unit, tables against it, and where it may not stand."""

import numpy as np
import pytest
from support.small_cases import build, refusal

import parcpm
from parcpm._case.field import TEMPERATURE

CELSIUS = {"units.temperature": "C"}
ROBIN = {"type": "robin", "value": 20}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"experiment.left": ROBIN | {"emissivity": 0.5}}, 'set units.temperature = "C" or "K"'),
        ({"experiment.loss": {"emissivity": 5, "value": 1}}, "loss.emissivity: radiation needs"),
        ({"experiment.loss": {"emissivity": 5}} | CELSIUS, "loss.value: missing"),
        ({"experiment.loss": {"value": 5}}, "loss.h: missing"),
        ({"experiment.left": ROBIN | {"flux": 5}}, "left.h: missing"),
        ({"experiment.left": {"type": "flux", "value": 1, "emissivity": 1}}, "takes no emissivity"),
        ({"units.temperature": "F"}, "units.temperature"),
        ({"experiment.initial": "T"}, "initial: is the temperature itself"),
        ({"experiment.left": {"type": "dirichlet", "value": "T/2"}}, "left.value: is the temp"),
        ({"experiment.source": "Temp"}, "write T for the temperature"),
        ({"mesh.size": ["T", 1]}, "this cannot depend on the temperature"),
        ({"material.k11": "T", "mesh.closure": "substitution"}, "material.k11 makes this one"),
        ({"functions.f": {"of": "t", "value": "T"}}, "add T to its key of"),
        (
            {"functions.f": {"of": ["t", "T"], "value": 1}, "experiment.source": "f"}
            | {"inverse.unknowns": ["f"]},
            "both t and T",
        ),
    ],
)
def test_refusals(changes, words):
    assert words in refusal(build, changes)


def test_surroundings_below_absolute_zero_are_refused():
    tables = build({"experiment.left": {**ROBIN, "emissivity": 1, "value": -300}} | CELSIUS).tables
    assert "is -300. It must be -273.15 or more" in refusal(parcpm.forward, parcpm.Case(**tables))


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("T [K],k [W/(m K)]\n473.15,30\n273.15,50\n", {}),
        ("Temperature (°F);k\n32;50\n392;30\n", {}),
        ("T,k\n0,50\n200,30\n", {}),
        ("0 50\n200 30\n", {"along": "T"}),
        ("cp,k,Temp_K\n1,5,273.15\n1,3,473.15\n", {"along": "T", "column": "k", "scale": 10}),
    ],
)
def test_a_data_sheet_is_read_in_the_cases_unit(tmp_path, text, keys):
    (tmp_path / "k.csv").write_text(text, "utf-8")
    k = build({"material.k11": {"file": "k.csv"} | keys} | CELSIUS, tmp_path).material.k11
    at = {TEMPERATURE: np.array([-9.0, 50, 300])}
    assert k(at) == pytest.approx([50, 45, 30])
    assert k.derivative(TEMPERATURE, at) == pytest.approx([0, -0.1, 0])


def test_a_bare_t_stays_the_time_without_a_unit(tmp_path):
    (tmp_path / "k.csv").write_text("T,k\n0,50\n200,30\n")
    setup = build({"material.k11": {"file": "k.csv"}}, tmp_path)
    assert setup.material.k11.names == {"t"} and 'set along = "T"' in " ".join(setup.notes)


def test_columns_of_temperatures_are_converted(tmp_path):
    (tmp_path / "log.csv").write_text(
        "t,a [K],b [°F],air [K]\n0,300,50,290\n10,310,68,280\n", "utf-8"
    )
    changes = {"experiment.sensors": {"a": [0, 0], "b": [1, 1]}, "experiment.readings": "log.csv"}
    changes |= {
        "experiment.left": {"type": "dirichlet", "value": {"file": "log.csv", "column": "air"}}
    }
    (experiment,) = build(changes | CELSIUS, tmp_path).experiments
    assert experiment.readings.values == pytest.approx(np.array([[26.85, 10], [36.85, 20]]))
    assert next(iter(experiment.sides.values())).value({"t": 5.0}) == pytest.approx(11.85)
    assert "different units" in refusal(build, changes, tmp_path)


@pytest.mark.parametrize("as_function", [False, True])
def test_a_table_that_the_run_leaves(tmp_path, as_function):
    (file := tmp_path / "c.csv").write_text("T [C],c\n0,1\n100,1\n", "utf-8")
    case = parcpm.Case(
        mesh={"shape": "rod"},
        time={"end": 1},
        material={"k": 1, "capacity": {"file": str(file)}},
        experiment={"initial": 20, "source": 83},
    )
    if as_function:
        function = {"of": "T", "value": {"file": str(file)}}
        case = case.replace({"functions.c": function, "material.capacity": "c"})
    assert "covers T from 0 to 100, but the run goes from 20 to 103" in str(
        parcpm.forward(case).summary["notes"]
    )
    assert "to 220. Add rows" in refusal(parcpm.forward, case.replace({"experiment.source": 200}))


def test_a_table_need_cover_its_own_layer_only(tmp_path):
    (file := tmp_path / "k.csv").write_text("T,k\n0,1\n51,1\n")
    case = parcpm.Case(
        functions={"cool": {"of": "T", "value": {"file": str(file)}}},
        mesh={"shape": "rod", "n": 4},
        time={"end": 1, "steps": 2},
        material={"k": "where(x < 0.5, cool, 1)"},
        experiment={"initial": "100*x", "left": {"type": "flux", "value": -100}}
        | {"right": {"type": "flux", "value": 100}},
    )
    assert not parcpm.forward(case).summary["notes"]
