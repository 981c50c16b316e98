import pickle

import h5py
import numpy as np
import pytest
from support.small_cases import build, refusal, sample, with_experiment

from parcpm._space.chebyshev import Chebyshev


@pytest.fixture
def source(tmp_path):
    def source(content, **options):
        (tmp_path / "f.csv").write_text(content)
        setup = with_experiment(tmp_path, source={"file": "f.csv", **options})
        assert "f.csv" in setup.checksums
        return pickle.loads(pickle.dumps(setup.experiments[0].source))

    return source


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("t,P\n0,0\n4,8\n6,NaN\n10,8\n", {}),
        ("Time (s);U;P (W)\n0;1;0\n4;1;8,0\n10;1;8\n", {"column": "P"}),
        ("0 0\n4 8\n10 8\n", {"along": "t"}),
        ("0\n4\n8\n8\n8\n8\n", {"rate": 0.5}),
        ("clock,P\n10:00:00,0\n10:00:04,8\n10:00:10,8\n", {}),
    ],
)
def test_series_in_time(source, content, options):
    field = source(content, **options)
    assert field.names == {"t"} and [field({"t": t}) for t in (0, 1, 7)] == [0, 2, 8]


def test_series_times_a_shape_with_constants(source):
    field = source("t,P\n0,0\n10,10\n", scale="power**2*x")
    values = {"t": 3.0, "x": 0.5, "power": 2.0}
    assert (field(values), field.derivative("power", values)) == (6, 6)


@pytest.mark.parametrize(
    "content",
    [
        "x,y,T\n0,0,1\n2,0,3\n0,1,4\n2,1,6\n",
        "value,y,x\n1,0,0\n6,1,2\n3,0,2\n4,1,0\n3.5,0.5,1\n",
        "3.5,4,4.5,5\n2,2.5,3,3.5\n",
    ],
)
def test_maps_reproduce_a_plane(source, content):
    np.testing.assert_allclose(sample(source(content), [0.5, 1.5], [0.3]), [[2.4, 3.4]])


@pytest.mark.parametrize("name", ["T_in", "T_s", "T (K)"])
def test_a_temperature_is_the_value_and_not_the_time(source, name):
    assert source(f"time,{name}\n0,1\n10,3\n")({"t": 5}) == 2
    assert sample(source(f"x,{name}\n0,1\n2,3\n"), [1]) == 2


def test_a_marked_gap_in_a_picture_is_not_a_value(tmp_path):
    np.save(tmp_path / "f.npy", np.array([[1, 2], [-999.9, 4]], "f4"))
    options = {"file": "f.npy", "missing": -999.9}
    assert "row 2, column 1" in refusal(with_experiment, tmp_path, source=options)


def test_angles_in_degrees_need_a_scale(tmp_path):
    (tmp_path / "a.csv").write_text("t,angle (deg)\n0,0\n10,180\n")
    keys = {"material.theta": {"file": "a.csv"}}
    assert "pi/180" in refusal(build, keys, tmp_path)
    theta = build(keys | {"material.theta.scale": "pi/180"}, tmp_path).material.theta
    assert theta({"t": 10}) == pytest.approx(np.pi)


def test_profile_along_a_side(source):
    np.testing.assert_allclose(sample(source("y,u\n1,5\n0,1\n"), [0], [0.25, 1]), [[2], [5]])


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        ("t,P\n0,1\n5,1\n", {}, "covers t from 0 to 5"),
        ("t,P,U\n0,1,1\n10,1,1\n", {}, "column = 2"),
        ("0,1\n10,1\n", {}, "does not say what its values depend on"),
        ("t,x,P\n0,0,1\n10,2,1\n", {}, "both time and place"),
        ("x,k\n0,1\n0.002,1\n", {}, "check the unit"),
        ("x,k\n0,1\n500,1\n1000,1\n2000,1\n", {}, "check the unit"),
        ("x,k\n0,1\n2,1\n2,3\n", {}, "twice"),
        ("x,y,k\n0,0,1\n1,0.5,1\n2,1,1\n", {}, "one line"),
        ("1.5,2,3\n4,,6\n", {}, "row 2, column 2"),
        ("1.5,2,3\n4,5,6\n", {"extent": [0, 1, 0, 1]}, "does not cover"),
        ("t,P\n0,1\n10,1\n", {"colum": 2}, "source.colum: unknown key; did you mean 'column'"),
    ],
)
def test_refusals(source, content, options, words):
    assert words in refusal(source, content, **options)


@pytest.fixture
def earlier(tmp_path):
    x, y = Chebyshev(5, 2.0).nodes, Chebyshev(4, 1.0).nodes[:, None]
    (tmp_path / "out").mkdir()
    with h5py.File(tmp_path / "out/result.h5", "w") as file:
        file.update({"x": x, "y": y[:, 0], "k11": 1 + x**3 * y, "k22": 2 + x * y**2})
        file.update({"experiments/a/t": [0, 1.0], "experiments/a/u": [x + 0 * y, x * y]})
        file.update({"theta/t": [0, 10.0], "theta/value": [0, 1.0], "axes": np.ones((5, 6, 3))})
    return tmp_path


def test_fields_of_an_earlier_result(earlier):
    keys = ["material.k11", "material.k22", "material.theta", "experiment.initial"]
    overrides = {key: {"file": "out"} for key in keys}
    setup = build(overrides | {"experiment.source": {"file": "out", "dataset": "/k22"}}, earlier)
    material, (experiment,) = setup.material, setup.experiments
    fields = (material.k11, material.k22, material.theta, experiment.initial, experiment.source)
    values = [sample(field, t=5).item() for field in fields]
    assert values == pytest.approx([1.0625, 2.125, 0.5, 0.25, 2.125])
    start = with_experiment(earlier, initial={"file": "out/result.h5", "at": 0}).experiments[0]
    assert sample(start.initial).item() == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"material": {"k": {"file": "out"}}}, "say with dataset"),
        ({"material.k11": {"file": "out"}, "mesh.size": 1}, "plate of size [2, 1]"),
        ({"material.k11": {"file": "out", "dataset": "k1"}}, "did you mean 'k11'"),
        ({"experiment.initial": {"file": "out", "at": 0.9}}, "nearest are at 1"),
        ({"material.theta": {"file": "out"}, "time.end": 20}, "does not last"),
    ],
)
def test_unsuitable_results(earlier, overrides, words):
    assert words in refusal(build, overrides, earlier)
