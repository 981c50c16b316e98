import copy
import math
import pickle
import subprocess
import sys
import tomllib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import REFERENCE_CASES
from support.small_cases import TABLES, build, quick, refusal, sample

from parcpm import Case, InputError, load
from parcpm._case import schema
from parcpm._case.document import parse_override, to_toml
from parcpm._case.load import build_case, read_case
from parcpm._space.chebyshev import Chebyshev
from parcpm._space.sides import LEFT

TWO = {"experiment": [{"name": "left", "initial": 0}, {"name": "b", "initial": 1}]}


@pytest.fixture
def case_file(tmp_path):
    path = tmp_path / "case.toml"
    path.write_text(to_toml(TABLES))
    return path


def test_defaults():
    setup = build({"mesh.size": None, "inverse.unknowns": ["k11"]})
    (experiment,) = setup.experiments
    assert (setup.mesh.size, setup.mesh.n, setup.mesh.closure) == ((1, 1), (6, 6), "penalty")
    assert (setup.time.startup, setup.solver.operator, setup.truth) == (None, "auto", None)
    assert (setup.inverse.method, setup.inverse.scaling, setup.inverse.tau) == ("lm", "first", 1.1)
    assert (experiment.name, experiment.layout, experiment.readings) == ("main", None, None)
    assert [(side.kind, side.value({})) for side in experiment.sides.values()] == [("flux", 0)] * 4
    assert (setup.material.theta({}), setup.material.capacity({})) == (0, 1)


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"mesh.closur": "penalty"}, "mesh.closur: unknown key; did you mean 'closure'?"),
        ({"material": None, "materail.k": 1}, "did you mean 'material'?"),
        ({"material.noise": 1}, "belongs under [experiment]"),
        ({"experiment.left": {"type": "robin", "hh": 1}}, "left.hh: unknown key; did you mean 'h'"),
        ({"time.end": None}, "time.end: missing"),
        ({"mesh.n": 4097}, "mesh.n: should be less than or equal to 4096"),
        ({"mesh.n": 2.5}, "whole number"),
        ({"mesh.n": True}, "not true"),
        ({"mesh.n": [4, 4, 5]}, "should hold 2 value"),
        ({"mesh.size": [1, 0]}, "mesh.size: should be greater than 0"),
        ({"time.end": math.nan}, "finite"),
        ({"time.steps": 10**9}, "time.steps"),
        ({"time.startup": "yes"}, 'or "auto"'),
        ({"format": 2, "novelty": 1}, "upgrade parcpm"),
        ({"constants.x": 1}, "formulas use this name"),
        ({"constants.a-b": 1}, "cannot stand in a formula"),
        ({"constants.power": math.inf}, "finite number"),
        ({"constants.b": "2*power"}, "numbers and pi only"),
        ({"material.k": 1}, "beside k11"),
        ({"material.k22": None}, "material.k22: missing"),
        ({"material.k11": True}, "finite number"),
        ({"material.k11": "sqrt(-1)"}, "gives nan"),
        ({"material.k11": "k.csv"}, "{ file = 'k.csv' }"),
        ({"material.k11": [[1, 2], [3]]}, "should be a number, a formula"),
        ({"material.capacity": "1 + t"}, "may not depend on t"),
        ({"experiment.source": "powr"}, "did you mean 'power'"),
        ({"experiment.left": "insulated"}, "such as { type"),
        ({"experiment.left": {"type": "robin", "value": 1}}, "left.h: missing"),
        ({"experiment.left": {"type": "flux", "value": 1, "h": 1}}, "takes no h"),
        ({"experiment.noise": 0}, "greater than 0"),
        ({"experiment.name": "a/b"}, "cannot name a file"),
        ({"experiment.name": ".."}, "cannot name a file"),
        ({"experiment.other.noise": 1}, "no experiment is named 'other'"),
        ({"experiment.readings": "r.csv"}, "sensors: missing"),
        ({"experiment.sensors": "absent.csv"}, "experiment.sensors: no such file"),
        ({"experiment.sensors": "."}, "not a regular file"),
        ({"experiment.sensors": [[2.1, 0]]}, "outside the plate"),
        ({"experiment": [{"initial": 0}] * 2}, "needs a name"),
        (TWO | {"experiment.b.name": "LEFT"}, "two experiments are named"),
        ({"experiment": [{"name": n, "initial": 0} for n in ("\xe9", "e\u0301")]}, "two exper"),
        (TWO | {"experiment.b.sorce": 1}, "experiment.b.sorce: unknown key"),
        ({"time.end.x": 1}, "not a table"),
        ({"truth.k33": 1}, "truth.k33: a plate has no z"),
        ({"inverse.unknowns": ["k12"]}, "neither k, k11"),
        ({"inverse.unknowns": []}, "should hold 1"),
        ({"inverse.unknowns": ["k11", "k11"]}, "listed twice"),
        ({"inverse.unknowns": ["k"]}, "needs material.k"),
        ({"inverse.unknowns": ["k11"], "constants.k11": 1}, "the field or the constant"),
        ({"inverse.unknowns": ["k11"], "material.k11": "1 + t"}, "may not depend on t"),
        ({"inverse.unknowns": ["theta"], "material": {"k": 1}}, "isotropic"),
        ({"inverse.unknowns": ["theta"], "material.theta": "x"}, "function of t alone"),
        ({"inverse.unknowns": ["a"], "constants.a": 1}, "in no formula"),
        ({"inverse.unknowns": ["a", "k11"], "constants.a": 1, "material.k11": "a"}, "first guess"),
        ({"inverse": {"unknowns": "power", "bounds": {"power": [3, 4]}}}, "outside [3, 4]"),
        ({"inverse": {"unknowns": "power", "bounds": {"power": [3, 1]}}}, "lower end"),
        ({"inverse": {"unknowns": "k11", "bounds": {"k11": [0, 4]}}}, "only unknown constants"),
    ],
)
def test_refusals(overrides, words):
    message = refusal(build, overrides)
    assert message.startswith("case: ") and words in message


KEYS = [
    f"{prefix}{key}"
    for prefix, table in {
        "": schema.CaseKeys,
        "mesh.": schema.MeshKeys,
        "time.": schema.TimeKeys,
        "material.": schema.MaterialKeys,
        "truth.": schema.MaterialKeys,
        "inverse.": schema.InverseKeys,
        "solver.": schema.SolverKeys,
        "experiment.": schema.ExperimentKeys,
        "experiment.frames.": schema.Frames,
    }.items()
    for key in table.model_fields
]
ODD_VALUES = [True, -1, 0, 3, 10**400, 0.5, 1e308, math.nan, "", "a\0", "x", [], {}, [1], [1, 2]]
ODD_VALUES += [[[1, 2]], [[]], ["a"], [{}], {"file": 1}, {"file": "a"}, {"a": [1]}, [0, 9, 0, 9]]


def test_any_value_under_any_key_is_taken_or_refused_in_words(tmp_path):
    film = {"experiment.frames": {"files": np.ones((2, 3, 4)), "rate": 1}}
    points = {"experiment.sensors": [[1, 1]], "inverse.unknowns": "k11"}
    for key in KEYS:
        for value in ODD_VALUES:
            try:
                setup = build((film if "frames." in key else points) | {key: value}, tmp_path)
            except InputError as error:
                assert "\n" not in str(error)
            else:
                assert tomllib.loads(to_toml(setup.tables)).keys() == setup.tables.keys()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("a = 0,5", "decimal mark"),
        ("a = .5", "digits on both sides"),
        ("a = 2*pi", "in quotes"),
        ("a = \u201cx\u201d", "straight quotes"),
        ('a = "C:\\data\\x.csv"', "single quotes"),
        pytest.param("a = " + "[" * 5000, "nest more than", id="arrays"),
        pytest.param("a." * 100_000 + "a = 1", "nest more than", id="keys"),
        pytest.param("a = " + "1" * 5000, "too many digits", id="digits"),
    ],
)
def test_syntax_errors_come_with_advice(case_file, line, words):
    case_file.write_text(line + "\n", encoding="utf-8")
    assert words in refusal(read_case, case_file)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_case_file_as_other_systems_save_it(case_file, encoding, newline):
    case_file.write_text("# 20 \u00b0C\n" + to_toml(TABLES), encoding=encoding, newline=newline)
    assert read_case(case_file).tables == TABLES


@pytest.mark.parametrize("heading", ["", "[mesh]\n"])
def test_mesh_file_is_inlined_and_can_be_overridden(tmp_path, heading):
    (tmp_path / "plate.toml").write_text(heading + "size = [3, 4]\nn = 8\n")
    setup = build({"mesh": "plate.toml", "mesh.n": [1024, 2]}, tmp_path)
    assert setup.tables["mesh"] == {"size": [3, 4], "n": [1024, 2]}
    assert setup.inputs == (tmp_path / "plate.toml",)


@pytest.mark.parametrize(
    ("text", "value"),
    [("[4, 6]", [4, 6]), ("1e-3", 1e-3), ("bayes", "bayes"), ('"2"', "2"), ("x<=1", "x<=1")],
)
def test_overrides_are_toml_or_words(text, value):
    assert parse_override(f"a.b={text}") == ("a.b", value)
    assert "table.key=value" in refusal(parse_override, "a.b")


@pytest.mark.parametrize("name", ["e\u0301te\u0301", "\u0924\u093e\u092a"])
def test_a_name_may_hold_combining_marks(name):
    assert build({"experiment.name": name}).experiments[0].name == name


def test_overrides_reach_one_experiment_or_all():
    side = {"type": "robin", "h": 1, "value": 0}
    changes = {"experiment.left": side, "experiment.left.h": 2, "experiment.b.left.h": 3}
    first, second = build(TWO | changes | {"experiment.left.noise": 0.5}).experiments
    assert (first.sides[LEFT].h({}), second.sides[LEFT].h({}), side["h"]) == (2, 3, 1)
    assert (first.noise, second.noise) == (0.5, None)


def test_isotropic_guess_for_two_unknown_fields():
    one, two = (build({"material": {"k": 3}, "inverse.unknowns": u}).material for u in ("k", "k22"))
    assert one.k11 is one.k22
    assert two.k11 is not two.k22 and two.k11({}) == two.k22({}) == 3


def test_truth_falls_back_on_the_material():
    truth = build({"truth": {"k11": "power", "power": "pi/2"}}).truth
    assert truth.given == {"k11", "power"}
    assert truth.material.k11(truth.constants) == math.pi / 2 and truth.material.k22({}) == 2


@quick
@given(st.integers(3, 12), st.integers(2, 12))
def test_array_is_the_polynomial_through_its_nodes(nx, ny):
    def cubic(x, y):
        return x**3 - x * y**2

    values = cubic(Chebyshev(nx, 2.0).nodes, Chebyshev(ny, 1.0).nodes[:, None])
    from_array = build({"experiment.initial": values}).experiments[0].initial
    from_function = build({"experiment.initial": cubic}).experiments[0].initial
    points = ([0, 0.3, 1, 2], [0.1, 1])
    np.testing.assert_allclose(
        sample(from_array, *points), sample(from_function, *points), 0, 1e-12
    )


def test_rough_conductivity_stays_positive_between_nodes():
    values = np.full((7, 7), 0.01)
    values[3, 3] = 100
    field = build({"material.k11": values}).material.k11
    assert sample(field, np.linspace(0, 2, 50), np.linspace(0, 1, 50)).min() > 0


def test_functions_name_their_variables():
    source = build({"experiment.source": lambda y, t, gain=2: gain * t + y}).experiments[0].source
    assert source.names == {"t", "y"} and sample(source, t=3) == 6.5
    assert "'z' is not t, x, y, T or a constant" in refusal(
        build, {"experiment.source": lambda z: z}
    )
    scalar_only = build({"experiment.source": lambda x: math.sin(x)}).experiments[0].source
    assert "x as a row" in refusal(sample, scalar_only, [0, 1])


def test_recorded_tables_tell_arrays_and_functions_apart():
    def recorded(source):
        return to_toml(build({"experiment.source": source}).tables)

    sources = [np.ones((3, 3)), np.zeros((3, 3)), lambda x: x + 1, lambda x: x + 2]
    assert len(set(map(recorded, sources * 2))) == 4


def test_case_is_unchanged_by_replace_and_by_its_arguments(case_file, monkeypatch):
    tables = copy.deepcopy(TABLES)
    case = Case(**tables)
    tables["time"]["steps"] = 99
    finer = case.replace({"mesh.n": np.int64(32)})._setup
    assert (case._setup.mesh.n, finer.mesh.n, finer.time.steps) == ((6, 6), (32, 32), 5)

    (case_file.parent / "s.csv").write_text("name,x,y\na,1,1\n")
    monkeypatch.chdir(case_file.parent)
    loaded = load("case.toml", {"experiment.sensors": "s.csv"})
    monkeypatch.chdir("..")
    assert loaded.replace({"mesh.n": 8})._setup.inputs == loaded._setup.inputs
    assert "should be a table" in refusal(Case, **TABLES | {"time": 3})
    assert "mapping of tables" in refusal(build_case, "case.toml")


def test_loading_imports_no_heavy_library(case_file):
    script = (
        "import sys; from parcpm import load; load(sys.argv[1]);"
        "print({'scipy', 'h5py', 'openpyxl', 'tifffile', 'mpi4py', 'petsc4py'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, case_file]).strip() == b"set()"


def test_reference_cases_load_and_pickle():
    paths = sorted(REFERENCE_CASES.glob("*/*.toml"))
    assert len(paths) >= 4
    for path in paths:
        setup = pickle.loads(pickle.dumps(read_case(path)))
        assert setup.notes == () and setup.inputs[0] == path
        assert (setup.material.k11 is setup.material.k22) == ("k" in setup.tables["material"])
