"""Shapes, sizes and breaks as a case states them, and what is found in its quantities."""

import h5py
import numpy as np
import pytest
from support.small_cases import build, refusal

from parcpm._case.fields.edges import Region, edges
from parcpm._space.ranges import Range
from parcpm._space.sides import RIGHT

ROD = {"mesh.shape": "rod", "mesh.size": [2.0], "material": {"k": 1}}
FLUX = {"type": "flux", "value": 1}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"mesh.breaks": {"x": [2.5]}}, "mesh.breaks.x: 2.5 is not inside the body"),
        ({"mesh.breaks": {"y": [0]}}, "mesh.breaks.y: 0 is not inside the body"),
        ({"mesh.breaks": {"x": ["power"]}}, "'power' = 2 is not inside"),
        ({"mesh.breaks": {"x": [1, 0.5, "power/2"]}}, "1 and 'power/2' = 1 are the same place"),
        ({"mesh.breaks": {"x": ["x/2"]}}, "may not depend on x"),
        ({"mesh.breaks": {"x": ["edge"]}}, "unknown name 'edge'"),
        ({"mesh.breaks": {"x": [True]}}, "should be a finite number"),
        ({"mesh.breaks": {"z": [1]}}, "mesh.breaks.z: a plate has no z"),
        ({"mesh.breaks": [0.5]}, 'should be a table such as { x = [0.01, 0.02] } or "auto"'),
        ({"mesh.breaks": {"x": list(range(1001))}}, "no more than 1000"),
        ({"mesh.breaks": {"x": 1}, "mesh.closure": "substitution"}, "one panel only"),
        ({"mesh.shape": "cylinder", "mesh.closure": "substitution"}, "one panel only"),
        ({"mesh.shape": "disc"}, "'rod', 'cylinder' or 'block'"),
        ({"mesh.size": ["1 - power", 1]}, "mesh.size: should be greater than 0"),
        ({"mesh.size": [1]}, "[width, height] for a plate"),
        ({"mesh.shape": "rod"}, "[length] for a rod"),
        ({"mesh.n": "fine"}, 'or "auto"'),
        ({"time.steps": "many"}, 'or "auto"'),
        ({"solver.tolerance": 0}, "solver.tolerance"),
        ({"solver.verify": "no"}, "true or false"),
        ({**ROD, "experiment.top": FLUX}, "experiment.top: a rod has only"),
        ({**ROD, "experiment.source": "y"}, "a rod has no y"),
        ({**ROD, "mesh.breaks": {"y": [0.5]}}, "a rod has no y"),
        ({**ROD, "experiment.sensors": [[0.5, 0.5]]}, "a list of x"),
        ({**ROD, "experiment.sensors": {"far": "2*power"}}, "at (4) lies outside the rod [0, 2]"),
        ({"mesh.shape": "cylinder", "experiment.left": FLUX}, "the cylinder's axis"),
        (
            {"constants.a": 1, "mesh.breaks": {"x": "a"}, "inverse.unknowns": "a"},
            "a appears only in mesh.breaks",
        ),
    ],
)
def test_refusals(changes, words):
    assert words in refusal(build, changes)


def test_breaks_are_chosen_with_the_degree_unless_the_case_says_otherwise():
    assert build().mesh.breaks == ((), ())
    assert build({"mesh.breaks": "auto"}).mesh.breaks is None
    for changes in ({"mesh.n": "auto", "time.steps": "auto"}, {"mesh": None, "time.steps": None}):
        setup = build(changes)
        assert (setup.mesh.n, setup.mesh.breaks, setup.time.steps) == (None, None, None)


@pytest.mark.parametrize(
    "sensors", [[0.5, "power"], [[0.5], ["power"]], {"a": 0.5, "b": ["power"]}]
)
def test_a_rods_sensors_have_one_coordinate(sensors):
    layout = build({**ROD, "experiment.sensors": sensors}).experiments[0].layout
    assert (layout.x.tolist(), layout.y.tolist()) == ([0.5, 2.0], [0, 0])
    assert layout.at({"power": 1.5}).x.tolist() == [0.5, 1.5]


def found(source, variable, side=None):
    field = build({"experiment.source": source}).experiments[0].source
    ranges = {"t": Range(0, 10), "x": Range(0, 2), "y": Range(0, 1)}
    return edges(field, variable, Region.on(ranges, side, {"power": 2.0}, field))


@pytest.mark.parametrize(
    ("source", "variable", "expected"),
    [
        ("(0.3 < x < power/2)*(y > 0.1)", "x", [0.3, 1]),
        ("(x > 0)*(x <= 2)*(x < 7)", "x", []),
        ("abs(x - 1.1) < 1e-6", "x", [1.1 - 1e-6, 1.1, 1.1 + 1e-6]),
        ("(t - 3)**2 < 1e-10", "t", [3 - 1e-5, 3 + 1e-5]),
        ("min(t, 4)*max(0, 1 - y/0.25)", "y", [0.25]),
        ("sin(pi*t/2.5) > 0", "t", [2.5, 5, 7.5]),
        ("sin(2*pi*256*t) > 0", "t", np.arange(1, 5120) / 512),
        ("x**2 + y**2 < 0.25", "x", []),
        (lambda t, x: (x < 0.7) * (1.0 if t < 2.25 else 0.0), "t", [2.25]),
        (lambda x, y: (x < 0.7) * (y < 0.3) + np.sin(5 * x), "x", [0.7]),
        (lambda x, y: (x - 1) ** 2 + (y - 0.5) ** 2 < 0.1, "x", []),
    ],
)
def test_edges_and_switches_are_found(source, variable, expected):
    assert found(source, variable) == pytest.approx(expected, abs=1e-11)


def test_a_curved_edge_is_a_straight_one_on_a_side():
    assert found("(x - 2)**2 + y**2 < 0.25", "y", side=RIGHT) == pytest.approx([0.5])


@pytest.mark.parametrize(
    "source",
    [
        "power*x*(t < 3) - y*exp(-t)/(2 + x) + 4 - sin(x*t)",
        "where((t > 1)*(x > 0.5), sqrt(t - 1)*sqrt(x - 0.5), 0)",
        "(x + t)*(y - t)*(x*y + t**2)*(1 + t*x)*(2 - y*t)*(x - t)",
        "-(x - t)/(power*(1 + t)*(1 + y))",
        "0*x",
    ],
)
def test_a_formulas_terms_add_up_to_it(source):
    field = build({"experiment.source": source}).experiments[0].source
    rng = np.random.default_rng(0)
    values = {
        "power": 2.0,
        "t": 5 * rng.random((7, 1, 1)),
        "x": rng.random((1, 5)),
        "y": rng.random((3, 1)),
    }
    total = sum((a(values) if a else 1) * (b(values) if b else 1) for a, b in field.terms())
    assert np.abs(total - field(values)).max() < 1e-10
    assert not any(a and a.names & {"x", "y"} for a, _ in field.terms())


@pytest.mark.parametrize("ends", [1.0, [0.0], [1, 0.5, 0], [0, 0.4, 1], [0, 0.5, 0.5, 1]])
def test_an_earlier_result_whose_breaks_do_not_match_its_nodes_is_refused(ends, tmp_path):
    with h5py.File(tmp_path / "result.h5", "w") as file:
        file.attrs["format"] = 1
        file["x"], file["y"], file["k11"] = np.linspace(0, 1, 5), [0, 0.5, 1], np.ones((3, 5))
        file["breaks/x"], file["breaks/y"] = ends, [0.0, 1.0]
    changes = {"mesh.size": [1.0, 1.0], "material.k11": {"file": str(tmp_path)}}
    assert "not the nodes of the panels" in refusal(build, changes)
