"""A block through the commands: its files going in, and its result coming out."""

import numpy as np
import pytest
from support.commands import PARCPM, execute, resumed_on_other_ranks, rows_of, summary_of
from support.samples import assert_same

import parcpm

PLAN = """
[constants]
c = 0.2
power = 1.5

[mesh]
shape = "block"
size = [1.5, 0.8, 0.5]

[time]
end = 1

[material]
k11 = 0.3
k22 = 0.1
k33 = "where(z < 0.2, c, 0.3)"
theta = "where(z < 0.2, 0.4, 0)"

[[experiment]]
name = "filmed"
initial = 0
front = { type = "flux", value = "power*(1 + cos(pi*x/1.5))*t" }
frames = { shape = [5, 8], rate = 8, count = 8, start = 0.125, face = "top" }
noise = 0.01

[[experiment]]
name = "wired"
initial = 0
back = { type = "flux", value = "t" }
sensors = "sensors.csv"
noise = 0.003

[inverse]
unknowns = ["c", "power"]

[truth]
c = 0.12
power = 2
"""
SENSORS = "name,z,x,y\nnear,0.1,0.3,0.2\nfar,0.45,1.2,0.7\n"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("block")
    (folder / "plan.toml").write_text(PLAN)
    (folder / "sensors.csv").write_text(SENSORS)
    execute(*PARCPM, "synth", "plan.toml", "-o", "data", cwd=folder)
    execute(*PARCPM, "invert", "data/case.toml", "-o", "out", cwd=folder)
    return folder


@pytest.fixture(scope="module")
def result(folder):
    return parcpm.open_result(folder / "out")


def test_synth_and_invert(folder, result):
    assert result.summary["trusted"] and max(result.summary["errors"].values()) < 0.01
    assert (folder / "out/report.png").stat().st_size > 50_000
    (sensors,) = (folder / "data").glob("sensors*.csv")
    assert [row["z"] for row in rows_of(sensors)] == ["0.1", "0.45"]
    assert result.experiments["filmed"].face == "top"
    assert result.experiments["wired"].sensors.z.tolist() == [0.1, 0.45]


def test_the_fields_have_three_axes_and_their_edges(result):
    shape = result.z.size, result.y.size, result.x.size
    assert result.k33.shape == shape == result.experiments["wired"].u.shape[1:]
    expected = [result.summary["constants"]["c"], 0.3]
    assert result.field_at("k33", 1, 0.5, [0.199, 0.201]) == pytest.approx(expected)
    series = result.experiments["wired"].sensors
    found = result.temperature_at(1, series.x, series.y, series.z, experiment="wired")
    assert found == pytest.approx(series.model[-1])
    with pytest.raises(parcpm.InputError, match="z is missing"):
        result.field_at("k33", 1, 0.5)


def test_the_result_comes_back_whole(result, tmp_path):
    result.save(tmp_path, plot=False)
    back = parcpm.open_result(tmp_path)
    back.summary["files"] = result.summary["files"]
    assert_same(back, result)


def test_vtk_reads_the_volume(folder, result):
    xdmf = pytest.importorskip("vtkmodules.vtkIOXdmf2")
    from vtkmodules.util.numpy_support import vtk_to_numpy

    reader = xdmf.vtkXdmfReader()
    reader.SetFileName(str(folder / "out/result.xdmf"))
    reader.UpdateTimeStep(1.0)
    grid = reader.GetOutputDataObject(0)
    while grid.IsA("vtkMultiBlockDataSet"):
        grid = grid.GetBlock(grid.GetNumberOfBlocks() - 1)
    assert np.array_equal(vtk_to_numpy(grid.GetZCoordinates()), result.z)
    for name, values in (("u", result.experiments["wired"].u[-1]), ("k33", result.k33)):
        assert np.array_equal(vtk_to_numpy(grid.GetPointData().GetArray(name)), values.ravel())


def test_a_result_a_table_along_z_and_a_function_are_inputs(folder, result, tmp_path):
    (tmp_path / "k.csv").write_text("z,k\n0,1\n0.5,2\n")
    earlier = {"file": str(folder / "out/result.h5")}
    later = parcpm.forward(
        parcpm.Case(
            mesh={"shape": "block", "size": [1.5, 0.8, 0.5], "n": 6, "breaks": "auto"},
            time={"end": 0.1, "steps": 2},
            material={"k11": {"file": str(tmp_path / "k.csv")}, "k33": earlier}
            | {"k22": lambda z, y: 1 + z * y},
            experiment={"initial": earlier | {"dataset": "experiments/filmed/u"}},
        )
    )
    place = 0.4, 0.3, np.array([0.1, 0.3])
    assert later.field_at("k11", *place) == pytest.approx([1.2, 1.6])
    assert later.field_at("k22", *place) == pytest.approx([1.03, 1.09])
    assert later.field_at("k33", *place) == pytest.approx(result.field_at("k33", *place))
    before = result.temperature_at(1, *place, experiment="filmed")
    assert later.temperature_at(0, *place) == pytest.approx(before, rel=1e-3)


@pytest.mark.slow
@pytest.mark.mpi
def test_an_inversion_resumes_on_other_ranks(launch, folder, result):
    parts = resumed_on_other_ranks(launch, folder / "data/case.toml", folder / "parts")
    expected = result.summary["constants"]
    assert summary_of(parts)["constants"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
@pytest.mark.mpi
def test_check_and_scale(folder):
    assert "x 1 x 2 panels" in execute(*PARCPM, "check", "data/case.toml", cwd=folder).stdout
    words = "--n", "4,6", "--ranks", "1", "--set", "time.steps=4", "-o", "study"
    execute(*PARCPM, "scale", "size", "data/case.toml", "--run", "forward", *words, cwd=folder)
    runs = sorted((folder / "study").glob("runs-1/*/summary.json"))
    assert [summary_of(run.parent)["discretisation"]["n"]["z"][0] for run in runs] == [4, 6]
